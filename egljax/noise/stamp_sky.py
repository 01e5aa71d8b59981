"""The sky around the objects of small stamps, made ready for ``measure_noise``.

One stamp has too few pixels for that estimator, and its object's wings may fill it. So the wings
are fitted and taken out, and each stamp is put on one scale by its second differences.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from egljax.noise.covariance import STAMP_LAG, covariance_of_image, significant_lags, to_lags
from egljax.noise.measure import measure_noise
from egljax.noise.spectrum import NoiseFit
from egljax.psf.size import TypicalPsf

#: Noise is taken to be independent this many pixels apart. Differences at that lag lose slopes.
_LAG = 4
#: Objects are found in boxes of this side, at this significance, and given this margin.
_BOX, _LIT, _MARGIN = 5, 4.0, 4
_FEWEST_PIXELS = 150
#: Scatter below this share of the peak may be the PSF's rings, or the rounding of a model.
_FAINTEST_NOISE = 3e-4
#: Noise does not have so many times the σ near the object that it has far from it.
_FADING = 1.4
#: With fewer pixels of sky, noise cannot be told from faint galaxies, and its lags are taken as
#: they are. It is white unless adjacent pixels are correlated by this much, beyond their error.
_FEWEST_POOLED, _LEAST_CORRELATION = 20_000, 0.02
#: The pixels between the stamps of a mosaic, and the longest lag that is measured in one.
_GAP = 12


class StampSky(NamedTuple):
    """A stamp, less its sky's level, in units of its sky's noise."""

    light: np.ndarray
    claimed: np.ndarray  # 1/rms as the weights have it, and zero where there is no pixel
    free: np.ndarray  # usable, and far from any object
    rms: float  # the unit of ``light``
    excess: float  # the noise's σ over what the weights claim
    adjacent: float  # the correlation of adjacent pixels

    @property
    def error(self) -> float:
        """The standard error of ln ``excess``."""
        return 1.2 / np.sqrt(np.count_nonzero(self.free))


def read_sky(image: np.ndarray, weight: np.ndarray | None) -> StampSky | None:
    """A stamp's sky, given its inverse variances. None if it shows too little, or has no noise."""
    if min(image.shape) < 4 * _LAG:
        return None
    image = np.asarray(image, float)
    weight = np.broadcast_to(np.asarray(1.0 if weight is None else weight, float), image.shape)
    good = np.isfinite(image) & np.isfinite(weight) & (weight > 0)
    # Padding, or the filled part of a cut-out, is one value.
    good[:, 1:-1] &= (image[:, 1:-1] != image[:, 2:]) | (image[:, 1:-1] != image[:, :-2])
    if np.count_nonzero(good) < _FEWEST_PIXELS:
        return None
    claimed = np.sqrt(np.where(good, weight, 0))
    light = np.where(good, image - np.median(image[good]), 0)
    smooth = box_sums(light, _BOX // 2)
    lit = smooth > _LIT * _scatter(_differences(smooth, good, _BOX, 2))
    free = good & (box_sums(lit, _MARGIN) == 0)
    if np.count_nonzero(free) < _FEWEST_PIXELS:
        return None
    wings = _smooth_part(light, lit & good, free)
    light = np.where(good, light - wings, 0)
    rms, rough = (_scatter(_differences(light, free, lag, 2)) for lag in (_LAG, 1))
    if not (rough > 0.1 * rms and rms > _FAINTEST_NOISE * abs(light).max()):
        return None
    if wings[free].std() > 2 * rms:  # a bright object fills the stamp
        return None
    pulls = light * claimed
    # A PSF's rings and spikes are rough too, but fade away from the object.
    y, x = np.unravel_index(smooth.argmax(), smooth.shape)
    distance = np.hypot(np.arange(image.shape[1]) - x, np.arange(len(image))[:, None] - y)
    inner = distance < np.median(distance[free])
    fading = (
        _scatter(_differences(one, free & inner, 1, 2))
        / _scatter(_differences(one, free & ~inner, 1, 2))
        for one in (pulls, light)
    )
    if all(ratio > _FADING for ratio in fading):
        return None
    near, far = (_scatter(_differences(pulls, free, lag, 1)) for lag in (1, _LAG))
    excess = _scatter(_differences(pulls, free, _LAG, 2))
    return StampSky(light / rms, claimed, free, rms, excess, 1 - (near / far) ** 2)


def pooled_noise(skies: Sequence[StampSky], psf: TypicalPsf | None = None) -> NoiseFit:
    """The noise that stamps have in common, with its σ over each one's ``excess``.

    The ``psf`` tells it more surely from the galaxies that are too faint to detect.
    """
    pulls = [np.where(s.free, s.light * s.claimed * (s.rms / s.excess), np.nan) for s in skies]
    whole = mosaic(pulls, np.nan)
    count = int(np.isfinite(whole).sum())
    if count >= _FEWEST_POOLED and (fit := measure_noise(whole.__getitem__, whole.shape, psf)):
        return fit
    return NoiseFit(1.0, _few_stamps_correlation(whole, count), False)


def _few_stamps_correlation(pulls: np.ndarray, count: int) -> np.ndarray | None:
    """The correlation of so many pixels, less what the objects' wings add; or None if white."""
    covariance = covariance_of_image(pulls, _GAP)
    lags = abs(np.arange(-_GAP, _GAP + 1))
    rings, radius = np.maximum(lags, lags[:, None]), np.hypot(lags, lags[:, None])
    covariance -= np.median(covariance[rings > STAMP_LAG])
    # Wings leave a tail that falls far slower than that of noise.
    inner, outer = (covariance[abs(radius - lag) < 0.5].mean() for lag in (4, 6))
    if outer > 0.3 * inner > 0.3 * _LEAST_CORRELATION * covariance.max():
        covariance -= inner + (inner - outer) * (4 - radius) / 2
        covariance[radius > 3.5] = 0
    correlation = covariance / covariance.max()
    # Light is as wide as the PSF, so it adds about as much at two pixels as at one.
    light = np.clip(correlation[rings == 2].mean(), 0, 0.1)
    if abs(correlation[rings == 1]).max() < _LEAST_CORRELATION + light + 3 / count**0.5:
        return None
    return significant_lags(to_lags(correlation), count)


def mosaic(planes: Sequence[np.ndarray], fill: float = 0) -> np.ndarray:
    """Images side by side in a square, with ``fill`` between them."""
    height, width = np.max([plane.shape for plane in planes], 0) + _GAP
    across = int(np.ceil(np.sqrt(len(planes))))
    whole = np.full((-(-len(planes) // across) * height, across * width), fill, planes[0].dtype)
    for number, plane in enumerate(planes):
        y, x = number // across * height, number % across * width
        whole[y : y + len(plane), x : x + plane.shape[1]] = plane
    return whole[:-_GAP, :-_GAP]


def rim_noise(image: np.ndarray, weight: np.ndarray | None) -> tuple[float, float]:
    """``excess`` and ``adjacent`` roughly, from the rim, in a tenth of ``read_sky``'s time."""
    weight = np.broadcast_to(np.asarray(1.0 if weight is None else weight, float), image.shape)
    good = np.isfinite(image) & np.isfinite(weight) & (weight > 0)
    good[tuple(slice(side // 4, side - side // 4) for side in image.shape)] = False
    pulls = np.where(good, image, 0) * np.sqrt(np.where(good, weight, 0))
    near, far = (_scatter(_differences(pulls, good, lag, 2)) for lag in (1, _LAG))
    return far, 0.75 * (1 - (near / far) ** 2)


def _smooth_part(light: np.ndarray, lit: np.ndarray, free: np.ndarray) -> np.ndarray:
    """The sky's level and the objects' wings, which are fitted by ever wider blurs of the cores."""
    shapes = [np.ones_like(light), box_sums(light * lit / (abs(light).max() or 1), _MARGIN)]
    for reach in (2, _MARGIN, 2 * _MARGIN):
        shapes.append(box_sums(shapes[-1], reach) / (2 * reach + 1) ** 2)
    basis = np.stack([shapes[0], *shapes[2:]], -1)
    return basis @ np.linalg.lstsq(basis[free], light[free], 1e-6)[0]


def box_sums(image: np.ndarray, reach: int) -> np.ndarray:
    """The sum of the square that reaches so far from each pixel, cut at the image's edges."""
    # Importing scipy.ndimage takes 0.14 s, which is more than all of a command's box sums.
    for _ in range(2):
        sums, place = np.cumsum(image, 0), np.arange(len(image))
        before = np.where((place > reach)[:, None], sums[np.maximum(place - reach - 1, 0)], 0)
        image = (sums[np.minimum(place + reach, len(image) - 1)] - before).T
    return image


def _differences(image: np.ndarray, usable: np.ndarray, lag: int, order: int) -> np.ndarray:
    """First or second differences along both axes, with the variance of independent pixels."""
    parts = []
    for values, kept in ((image, usable), (image.T, usable.T)):
        for _ in range(order):
            values, kept = values[lag:] - values[:-lag], kept[lag:] & kept[:-lag]
        parts.append(values[kept])
    return np.concatenate(parts) / np.sqrt(2 if order == 1 else 6)


def _scatter(values: np.ndarray) -> float:
    """The σ of values about zero, without outliers. NaN if there are too few."""
    if len(values) < _FEWEST_PIXELS // 3:
        return np.nan
    sizes = abs(values)
    middle = np.partition(sizes, 3 * len(sizes) // 4)[3 * len(sizes) // 4]
    # Three quarters lie within 1.15σ. An RMS is finer than that if the pixels are whole numbers.
    return float(np.sqrt(np.mean(sizes[sizes <= 3.5 * middle] ** 2))) or np.nan
