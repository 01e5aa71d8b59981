"""An image's landmarks: bright, compact objects, with positions that do not depend on the PSF."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from egljax.cleaning.binning import Binned, Pixels
from egljax.cleaning.deconvolved import Deconvolved, Window
from egljax.data.image import Image
from egljax.noise.covariance import aperture_factor
from egljax.noise.level import Region
from egljax.psf.model import FunctionPsf, PsfModel, varies
from egljax.psf.size import TypicalPsf

#: One row for each object. ``variance`` is that of x and of y, in square pixels.
LANDMARK = np.dtype([("xy", float, 2), ("variance", float)])

#: An image is searched in up to so many patches along each axis, of up to this side.
_MOST_PATCHES, _PATCH = 8, 560
#: The least S/N of a bin above its neighbours, and of a landmark's flux.
_LEAST_CONTRAST, _LEAST_SNR = 3.5, 7.0
#: Objects are taken until they are worth so many of this contrast, or more: in all, and in a patch.
_ENOUGH, _FEWEST_IN_PATCH, _BRIGHT = 96, 8, 60.0
_MOST, _MOST_IN_PATCH = 400, 24
#: Beyond the noise, centroids differ between images by so many pixels, and by this share of a
#: galaxy's σ, since its parts differ in colour.
_LEAST_ERROR, _LOPSIDED = 0.005, 0.02
#: Anything whose σ² is below this share of the window's is sharper than a star: a cosmic ray.
_SHARPEST = -0.15
#: A PSF that varies is drawn so many times at once, and for landmarks once in so many pixels.
_AT_ONCE, _PSF_STEP = 128, 128


@dataclass(frozen=True)
class Picture:
    """What is needed to measure an image's objects through its PSF."""

    pixels: Pixels
    unit: float
    """That of the ``pixels``, in counts."""
    shape: tuple[int, int]
    psf: PsfModel
    typical: TypicalPsf
    correlation: np.ndarray | None

    @classmethod
    def of(cls, image: Image) -> "Picture":
        """An image, in units of its noise."""
        unit, psfs = image.typical_rms, (image.psf_model, image.typical_psf())
        pixels = partial(image.pixels, unit=unit)
        return cls(pixels, unit, image.shape, *psfs, image.noise.correlation)

    @cached_property
    def psf_peak(self) -> np.ndarray:
        """(x, y) pixels from the middle of the PSF's image to the middle of its core."""
        return psf_peak(self.typical.image) / self.typical.oversampling

    def landmarks(self, window: Window, share: float = 1) -> np.ndarray:
        """LANDMARK rows from all over the image, or from strips that hold a ``share`` of it."""
        patches, parts = list(_patches(self.shape, share)), []
        for rows, columns in patches:
            counts, rms = self.pixels((rows, columns))
            places = _brightest(counts, rms, round(1.5 * window.sigma), len(patches), share)
            cut = _cut(counts, rms, places, window.side)
            parts.append((places + np.array([columns.start, rows.start]), *cut))
        places, counts, rms = map(np.concatenate, zip(*parts, strict=True))
        nodes = np.minimum(
            (places // _PSF_STEP + 0.5) * _PSF_STEP, np.subtract(self.shape[::-1], 1)
        )
        stamps = self._deconvolved(nodes, counts, rms, window)
        peaks = stamps.peaks(np.broadcast_to(-self.psf_peak, places.shape))
        flux, error = stamps.centred(peaks.xy).flux()
        found = np.zeros(len(places), LANDMARK)
        found["xy"] = places + peaks.xy
        found["variance"] = peaks.variance + _LEAST_ERROR**2 + _LOPSIDED**2 * peaks.size.clip(0)
        return found[(flux > _LEAST_SNR * error) & (peaks.size > _SHARPEST * window.sigma**2)]

    def stamps(self, xy: np.ndarray, window: Window) -> tuple[Deconvolved, np.ndarray]:
        """The stamps of the sources at (n, 2) positions, and the pixels at their middles."""
        places, reach = np.rint(xy + self.psf_peak).astype(int), window.side // 2
        counts, rms = np.zeros((2, len(xy), window.side, window.side), np.float32)
        for k in np.flatnonzero(np.all((places >= 0) & (places < self.shape[::-1]), 1)):
            x, y = places[k] - reach
            counts[k], rms[k] = self._square(x, y, window.side)
        return self._deconvolved(places, counts, rms, window), places

    def covers(self, xy: np.ndarray) -> np.ndarray:
        """Whether the image has data at each of (n, 2) positions."""
        return np.array([self._square(x, y, 1)[1].all() for x, y in np.rint(xy).astype(int)], bool)

    def _square(self, x: int, y: int, side: int) -> np.ndarray:
        """(2, side, side): the counts and their σ from a corner on, with zeros off the image."""
        square = np.zeros((2, side, side), np.float32)
        left, right = max(x, 0), min(x + side, self.shape[1])
        bottom, top = max(y, 0), min(y + side, self.shape[0])
        if left < right and bottom < top:
            own = square[:, bottom - y : top - y, left - x : right - x]
            own[0], own[1] = self.pixels(np.s_[bottom:top, left:right])
        return square

    def _deconvolved(
        self, xy: np.ndarray, counts: np.ndarray, rms: np.ndarray, window: Window
    ) -> Deconvolved:
        """Stamps over the PSFs at (n, 2) positions."""
        transform = partial(window.transfer, oversampling=self.psf.oversampling, peak=self.psf_peak)
        if varies(self.psf) and len(xy):
            xy, which = np.unique(xy.astype(float), axis=0, return_inverse=True)
            # A user's function may give images of several sizes.
            step = 1 if isinstance(self.psf, FunctionPsf) else _AT_ONCE
            parts = (self.psf.draw(xy[k : k + step]) for k in range(0, len(xy), step))
            transfer = np.concatenate([*map(transform, parts)])[which.ravel()]
        else:
            transfer = transform(self.typical.image[None])
        factor = aperture_factor(self.correlation, self.typical.sigma)
        return Deconvolved.of(counts, rms * np.float32(factor), transfer, window)


def psf_peak(psf: np.ndarray) -> np.ndarray:
    """(x, y) samples from the middle of a PSF's image to that of its brighter half."""
    core = np.maximum(psf - psf.max() / 2, 0)
    sums = (core.sum(0), core.sum(1))
    return np.array([own @ (np.arange(len(own)) - (len(own) - 1) / 2) for own in sums]) / core.sum()


def _patches(shape: tuple[int, int], share: float) -> Iterator[Region]:
    def spans(length: int, share: float) -> list[slice]:
        count = min(-(-length // _PATCH), _MOST_PATCHES)
        side = min(-(-length // count), _PATCH)
        starts = np.linspace(0, length - side, count) + side * (1 - share) / 2
        return [slice(start, start + math.ceil(side * share)) for start in map(int, starts)]

    return itertools.product(spans(shape[0], share), spans(shape[1], 1))


def _brightest(
    counts: np.ndarray, rms: np.ndarray, side: int, patches: int, share: float
) -> np.ndarray:
    """The pixels (x, y) of the peaks that stand furthest above their surroundings."""
    binned = Binned.of(lambda at: (counts[at], rms[at] if rms.ndim else rms), counts.shape, side)
    mean = binned.mean
    if min(mean.shape) < 3:
        return np.zeros((0, 2), int)
    rows = mean[:-2] + mean[1:-1] + mean[2:]
    around = (rows[:, :-2] + rows[:, 1:-1] + rows[:, 2:]) / 9
    contrast = (mean[1:-1, 1:-1] - around) * np.sqrt(binned.weight[1:-1, 1:-1])
    y, x = np.divmod(np.flatnonzero(contrast > _LEAST_CONTRAST), contrast.shape[1])
    near = sliding_window_view(mean, (3, 3))[y, x]
    peaks = np.flatnonzero(near.reshape(-1, 9).argmax(1) == 4)
    peaks = peaks[np.argsort(-contrast[y, x][peaks], kind="stable")]
    worth = np.cumsum(np.minimum(contrast[y, x][peaks] / _BRIGHT, 1) ** 2)
    count = np.searchsorted(worth, max(_ENOUGH / patches, _FEWEST_IN_PATCH))
    peaks = peaks[: min(count + 1, int(share * max(_MOST / patches, _MOST_IN_PATCH)))]
    light = (near[peaks] - around[y, x][peaks, None, None]).clip(1e-30)
    within = np.stack([light.sum(axis) @ np.arange(3) for axis in (1, 2)], -1)
    bins = np.stack([x, y], -1)[peaks] + within / light.sum((1, 2))[:, None]
    return np.rint(binned.to_pixels(bins)).astype(int)


def _cut(
    counts: np.ndarray, rms: np.ndarray, places: np.ndarray, side: int
) -> tuple[np.ndarray, np.ndarray]:
    """The stamps about pixels (x, y), and their σ, which is zero beyond the arrays."""
    x, y = places.T[..., None] + np.arange(side) - side // 2
    across, down = x.clip(0, counts.shape[1] - 1), y.clip(0, len(counts) - 1)
    flat = down[:, :, None] * counts.shape[1] + across[:, None]
    inside = (y == down)[:, :, None] & (x == across)[:, None]
    return counts.take(flat), inside * (rms.take(flat) if rms.ndim else rms)
