"""A CCD's sky level and noise, each on a coarse mesh."""

import itertools
import warnings
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import sep
from numpy.lib.stride_tricks import sliding_window_view

from egljax.errors import InputError, InputWarning
from egljax.io.images.ccd_pixels import Pixels

#: A weight map is rescaled when the noise measured differs from its claim by more than this.
_TRUSTED_FACTOR = 2.0
#: Neighbouring pixels of a noisy image differ by more than this share of its scatter.
_LEAST_ROUGHNESS = 0.2
_LEAST_FREE_SHARE = 0.2
#: Objects are kept out of the sky by whole blocks of this many pixels, and one block more.
_BLOCK = 4
#: Whole-CCD arithmetic goes by so many rows at a time, which stay in the cache.
_BAND = 32


class Frame(NamedTuple):
    """Rows of a CCD, with the sky removed."""

    image: np.ndarray
    inverse_rms: np.ndarray
    good: np.ndarray
    saturated: np.ndarray
    first_row: int


@dataclass(frozen=True)
class Sky:
    """Values at the centres of equal cells, interpolated linearly."""

    level: np.ndarray
    precision: np.ndarray
    """1/rms, or the factor on the weight map's 1/rms if there is one."""
    zero_is_blank: bool

    def subtract(self, pixels: Pixels, height: int, first_row: int = 0) -> Frame:
        """Remove the sky from rows of a CCD that has ``height`` rows in all."""
        rows, width = pixels.counts.shape
        down = _interpolation(len(self.level), height)[first_row : first_row + rows]
        across = _interpolation(self.level.shape[1], width).T
        # The bulk of the level goes first, so that float32 is enough for the rest.
        bulk = np.float32(np.median(self.level))
        level, precision = (
            (down @ mesh).astype(np.float32) for mesh in (self.level - bulk, self.precision)
        )
        least = np.float32(self.precision.min() / 2)
        image, inverse_rms = (np.empty((rows, width), np.float32) for _ in range(2))
        for band in (slice(start, start + _BAND) for start in range(0, rows, _BAND)):
            np.subtract(pixels.counts[band] - bulk, level[band] @ across, out=image[band])
            np.maximum(precision[band] @ across, least, out=inverse_rms[band])
            if pixels.inverse_rms is not None:
                inverse_rms[band] *= pixels.inverse_rms[band]
        good = pixels.good & (pixels.counts != 0) if self.zero_is_blank else pixels.good
        return Frame(image, inverse_rms, good, pixels.saturated, first_row)


def rough_sky(pixels: Pixels, box: int, level: float | None, noise: float | None, name: str) -> Sky:
    """A sky good enough for detection. A ``level`` or ``noise`` that is given is kept."""
    stride = 2 if min(pixels.counts.shape) >= 512 else 1
    counts, good = pixels.counts[::stride, ::stride], pixels.good[::stride, ::stride]
    noise_unknown = noise is None and pixels.inverse_rms is None
    # Resampled images are padded with zeros. True counts of 0 come with counts of 1.
    zero_is_blank = noise_unknown and (counts == 0).sum() > 100 * (counts == 1).sum()
    good = good & (counts != 0) if zero_is_blank else good
    if not good.any():
        raise InputError(f"{name} has no usable pixel: all are blank, masked or of zero weight")
    if pixels.good.mean() < 0.1:
        _warn(f"{name}: over 90% of the pixels are bad; in a mask, zero marks the good ones")

    sample = counts[good]
    low, middle, high = np.percentile(sample[:: 1 + sample.size // 20_000], [10, 50, 90])
    unit = float(high - low) or 1.0
    scaled = np.ascontiguousarray((counts - middle) / unit, np.float32)
    background = sep.Background(scaled, mask=~good, bw=box // stride, bh=box // stride)
    cells = [max(1, round(side / box)) for side in pixels.counts.shape]
    nodes = np.ix_(
        *(_centers(n, side).astype(int) for n, side in zip(cells, counts.shape, strict=True))
    )
    smooth = background.back()
    residual = (scaled - smooth) * unit
    mesh = middle + unit * smooth[nodes].astype(float) if level is None else np.full(cells, level)
    noisy = _is_noisy(residual, good, background.globalrms * unit)

    precision = np.full(cells, 1 / (noise or 1.0))
    if noise_unknown:
        if not noisy:
            raise InputError(f"{name} shows no noise to measure: give --noise or --weight")
        rms = background.rms()[nodes].astype(float)
        precision = 1 / (unit * np.maximum(rms, background.globalrms / 4))
    elif pixels.inverse_rms is not None and noisy:
        deviations = (residual * pixels.inverse_rms[::stride, ::stride])[good]
        excess = 1.4826 * float(np.median(np.abs(deviations[:: 1 + deviations.size // 100_000])))
        if excess and not 1 / _TRUSTED_FACTOR < excess < _TRUSTED_FACTOR:
            _warn(
                f"{name}: its noise is {excess:.3g} times what its weight map says, so the weights "
                "are taken as relative and rescaled; check --weight-type"
            )
            precision /= excess
    return Sky(mesh.astype(float), precision, bool(zero_is_blank))


def refine_sky(sky: Sky, frame: Frame, occupied: np.ndarray, *, level: bool, noise: bool) -> Sky:
    """Measure the ``level`` and the ``noise`` again, from the pixels far from any object."""
    free = frame.good & ~_surroundings(occupied)
    edges = [
        np.linspace(0, side, cells + 1).astype(int)
        for side, cells in zip(free.shape, sky.level.shape, strict=True)
    ]

    unit = float(frame.inverse_rms[::8, ::8].max()) or 1.0

    def sums(band: slice) -> list[np.ndarray]:
        root_weight = frame.inverse_rms[band] * free[band]
        deviation = frame.image[band] * root_weight
        root_weight /= unit
        pairs = ((deviation, root_weight), (root_weight, root_weight), (deviation, deviation))
        products = (np.einsum("yx,yx->x", *pair) for pair in pairs)
        return [free[band].sum(0, np.int32), deviation.sum(0), *products]

    bands = np.array([sums(slice(*edge)) for edge in itertools.pairwise(edges[0])], float)
    count, total, weighted, weight, squares = np.add.reduceat(bands, edges[1][:-1], 2).swapaxes(
        0, 1
    )
    enough = count > _LEAST_FREE_SHARE * np.outer(*map(np.diff, edges))
    with np.errstate(all="ignore"):
        if level:
            shift = np.where(enough, weighted / weight / unit, 0)
            sky = replace(sky, level=_median_filter(sky.level + shift))
        if noise:
            excess = np.sqrt(squares / count - (total / count) ** 2)
            excess = np.where(enough & (excess > 0), excess, 1)
            sky = replace(sky, precision=_median_filter(sky.precision / excess))
    return sky


def grow(mask: np.ndarray, *, diagonal: bool = True) -> np.ndarray:
    """A mask, one pixel wider along its last two axes."""
    tall = mask.copy()
    tall[..., 1:, :] |= mask[..., :-1, :]
    tall[..., :-1, :] |= mask[..., 1:, :]
    source, wide = (tall, tall.copy()) if diagonal else (mask, tall)
    wide[..., 1:] |= source[..., :-1]
    wide[..., :-1] |= source[..., 1:]
    return wide


def _surroundings(occupied: np.ndarray) -> np.ndarray:
    height, width = occupied.shape
    blocks = np.zeros((-(-height // _BLOCK), -(-width // _BLOCK)), bool)
    rows, columns = np.divmod(np.flatnonzero(occupied), width)
    blocks[rows // _BLOCK, columns // _BLOCK] = True
    return grow(blocks).repeat(_BLOCK, 1).repeat(_BLOCK, 0)[:height, :width]


def _is_noisy(residual: np.ndarray, good: np.ndarray, rms: float) -> bool:
    steps = np.abs(np.diff(residual[::4], axis=1))[good[::4, 1:] & good[::4, :-1]]
    if not steps.size or not rms > 0:
        return False
    return bool(np.mean(steps < 3 * rms) > 0.5 and np.mean(steps > _LEAST_ROUGHNESS * rms) > 0.4)


def _centers(cells: int, side: int) -> np.ndarray:
    return (np.arange(cells) + 0.5) * side / cells - 0.5


def _interpolation(cells: int, side: int) -> np.ndarray:
    """(side, cells): linear between the cells' centres, and beyond the outer ones."""
    if cells == 1:
        return np.ones((side, 1), np.float32)
    place = (np.arange(side) + 0.5) * cells / side - 0.5
    left = np.clip(np.floor(place).astype(int), 0, cells - 2)
    matrix = np.zeros((side, cells), np.float32)
    matrix[np.arange(side), left] = 1 - (place - left)
    matrix[np.arange(side), left + 1] = place - left
    return matrix


def _median_filter(mesh: np.ndarray) -> np.ndarray:
    """3×3. The odd reflection keeps a gradient up to the edge."""
    padded = np.pad(mesh, 1, "reflect", reflect_type="odd")
    return np.median(sliding_window_view(padded, (3, 3)), (-2, -1))


def _warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=3)
