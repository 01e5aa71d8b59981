"""Two small pictures of a tile as it was measured, with which the report opens."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from egljax.survey.pieces import Arrays
from egljax.survey.shear.coadd import CoaddBand

#: What a pixel was to the measurement.
MEASURED, FEWER_BANDS, MASKED = range(3)
#: A shade and a state share one byte of a saved piece.
SHADES = 64

#: The most samples along a side of the whole tile's picture.
_WHOLE_SIDE = 384
#: The piece that is shown in detail is so many squares wide, each of so many pixels.
_SQUARES, _SQUARE = 10, 32
#: A piece that is half masked is as telling as one whose count of rows is 4σ off.
_MASK_INTEREST = 8.0
#: The S/N of a pixel that is drawn white, and the least that is drawn black.
_WHITE, _BLACK = -2.0, 30.0


class View(NamedTuple):
    """A picture of some of a tile's pixels."""

    shade: np.ndarray
    """From 0 to SHADES − 1: the S/N of the bands' weighted mean, on an asinh scale."""
    state: np.ndarray
    """MEASURED, FEWER_BANDS or MASKED."""
    extent: tuple[float, float, float, float]
    """Its left, right, bottom and top, in the tile's pixels."""

    def to_arrays(self, name: str) -> Arrays:
        """The view as arrays of a saved piece."""
        return {name: self.state * SHADES + self.shade, f"{name}_extent": np.array(self.extent)}

    @classmethod
    def from_arrays(cls, arrays: Arrays, name: str) -> "View":
        """The inverse of ``to_arrays``."""
        state, shade = np.divmod(arrays[name], SHADES)
        return cls(shade, state, tuple(arrays[f"{name}_extent"].tolist()))


@dataclass(frozen=True, kw_only=True)
class Preview:
    """One tile of a run, for ``egljax.plot.check_report``. Positions are (n, 2), in its pixels."""

    name: str
    number: int
    tiles: int
    """How many the run has."""
    whole: View
    detail: View
    weighted: np.ndarray
    unweighted: np.ndarray
    of_other_tiles: np.ndarray
    """The weighted rows that its neighbours give in its outline."""


def preview_arrays(bands: Sequence[CoaddBand], good: np.ndarray, xy: np.ndarray) -> Arrays:
    """A tile's two views and their interest. ``xy`` are the positions of its weighted rows."""
    # A band counts by its depth for point sources, which allows for its seeing and correlations.
    merit = np.array([band.depth / band.image.typical_weight for band in bands], np.float32)[
        :, None, None
    ]

    def view(region: tuple[slice, slice], binning: int) -> View:
        image = np.array([band.image.counts[region] for band in bands])
        weight = merit * np.array([band.image.noise.inverse_variance[region] for band in bands])
        total = _binned(np.sum(np.where(weight > 0, image, 0) * weight, 0), binning)
        variance = _binned(np.sum(merit * weight, 0), binning)
        level = np.arcsinh(total / np.sqrt(np.where(variance > 0, variance, np.inf)))
        low, high = np.arcsinh(_WHITE), max(np.arcsinh(_BLACK), np.quantile(level, 0.998))
        shade = np.interp(level, [low, high], [0, SHADES - 1]).astype(np.uint8)
        lacking = (weight == 0).any(0)
        state = np.where(good[region], lacking * FEWER_BANDS, MASKED)[::binning, ::binning]
        (bottom, top, _), (left, right, _) = map(slice.indices, region, good.shape)
        return View(
            shade, state.astype(np.uint8), (left - 0.5, right - 0.5, bottom - 0.5, top - 0.5)
        )

    binning = 1 if max(good.shape) <= _WHOLE_SIDE else 2
    step = -(-max(good.shape) // (binning * _WHOLE_SIDE))
    region, interest = _telling_piece(good, xy)
    arrays = view(np.s_[::step, ::step], binning).to_arrays("whole")
    return arrays | view(region, 1).to_arrays("detail") | {"interest": np.array(interest)}


def _telling_piece(good: np.ndarray, xy: np.ndarray) -> tuple[tuple[slice, slice], float]:
    """Where a fault would show: at a mask's edge, or with too many or too few rows for its area."""
    stride = _SQUARE // 4
    area = _binned(good[::stride, ::stride].astype(float), 4) / 16
    edges = [np.arange(count + 1) * _SQUARE - 0.5 for count in area.shape]
    rows = np.histogram2d(xy[:, 1], xy[:, 0], edges)[0]
    density, size = len(xy) / max(area.sum(), 1), np.minimum(_SQUARES, area.shape)
    area, rows = (sliding_window_view(x, tuple(size)).sum((2, 3)) for x in (area, rows))
    share = area / size.prod()
    interest = abs(rows - density * area) / np.sqrt(density * size.prod() + 1)
    interest += _MASK_INTEREST * np.minimum(share, 1 - share)
    side = _SQUARES * _SQUARE
    corner = np.multiply(np.unravel_index(interest.argmax(), interest.shape), _SQUARE)
    bottom, left = np.clip(corner, 0, np.maximum(np.subtract(good.shape, side), 0)).tolist()
    return np.s_[bottom : bottom + side, left : left + side], float(interest.max())


def _binned(values: np.ndarray, factor: int) -> np.ndarray:
    """Sums over squares of this side."""
    padded = np.pad(values, [(0, -side % factor) for side in values.shape])
    rows = sum((padded[start::factor] for start in range(1, factor)), padded[::factor])
    return sum((rows[:, start::factor] for start in range(1, factor)), rows[:, ::factor])
