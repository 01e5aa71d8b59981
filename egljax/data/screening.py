"""What is wrong with a stamp: unusable input, a blank, a flat top, or shot noise in its weights.

Each exposure is judged alone, so that no result depends on the batch. Most are cleared by the
pixels around their brightest one, which is all that they cost.
"""

import enum
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

_Planes = Float[np.ndarray, "planes height width"]

#: Flat fields spread a detector's saturation level by about this share.
_FLAT = 0.02
#: A flat top has so many pixels, and this share of those above half of it. A Gaussian's is 0.03.
_FEWEST_FLAT, _FLAT_SHARE = 5, 0.2
#: The area between 0.8 and the top, over that between 0.5 and 0.8, is 0.4 for a clipped star. The
#: PSF rounds the shoulder of a flat disc, which makes it over 1.
_SHOULDER = 0.7
#: No detector fills up at fewer times its noise than this.
_LEAST_CEILING = 100.0
#: Shot noise matters once it adds this share to the variance in an object's core.
_LEAST_SHOT_NOISE = 0.04
#: A pixel with this many times the variance that sky and light explain keeps that excess.
_OWN_EXCESS = 3.0
_AROUND = np.array([(y, x) for y in (-1, 0, 1) for x in (-1, 0, 1) if x or y])


class Problem(enum.IntFlag):
    """Why an object has the flag BadInput."""

    WEIGHT = 1
    PSF = 2
    GEOMETRY = 4
    PHOTOMETRY = 8
    NOISE_LEVEL = 16
    NOISE_MODEL = 32

    @property
    def words(self) -> str:
        """The fault, as words that follow "the object comes with"."""
        return _WORDS[self]


_WORDS = {
    Problem.WEIGHT: "a negative weight",
    Problem.PSF: "an empty PSF, or one with NaN or no positive flux",
    Problem.GEOMETRY: "a singular or non-finite Jacobian or offset",
    Problem.PHOTOMETRY: "a non-finite sky, or a flux_scale that is not positive",
    Problem.NOISE_LEVEL: "noise that cannot be estimated from the pixels (give a weight)",
    Problem.NOISE_MODEL: "an empty noise image, power spectrum or correlation",
}


def in_words(problems: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """Each problem that occurs, with the rows that have it."""
    for problem in Problem:
        if len(rows := np.flatnonzero(problems & int(problem))):
            yield problem.words, rows


class Peaks(NamedTuple):
    """The brightest usable pixel of each plane."""

    place: Int[np.ndarray, " planes"]  # in the flattened plane
    value: Float[np.ndarray, " planes"]  # NaN if there is none
    level: Bool[np.ndarray, " planes"]  # it is as bright as the pixels around it


def find_peaks(images: _Planes, weights: _Planes | None, sky: np.ndarray) -> Peaks:
    """The brightest usable pixel of each plane. ``weights`` is None if all pixels count."""
    count, height, width = images.shape
    flat, rows = images.reshape(count, -1), np.arange(count)
    place = flat.argmax(1)
    value = flat[rows, place].astype(float)
    unusable = ~np.isfinite(value)
    if weights is not None:
        unusable |= ~(weights[rows, place // width, place % width] > 0)
    if len(again := np.flatnonzero(unusable)):
        some = slice(None) if len(again) == count else again
        usable = flat[some] < np.inf
        if weights is not None:
            usable &= weights[some].reshape(len(again), -1) > 0
        kept = np.where(usable, flat[some], -np.inf)
        place[again] = kept.argmax(1)
        value[again] = kept[np.arange(len(again)), place[again]]
        value[~np.isfinite(value)] = np.nan
    y, x = (axis[:, None] + _AROUND[:, k] for k, axis in enumerate(np.divmod(place, width)))
    around = (rows[:, None], y.clip(0, height - 1), x.clip(0, width - 1))
    lower = images[around] < (value - _FLAT * abs(value - sky))[:, None]
    if weights is not None:
        lower &= weights[around] > 0
    # The tip of a bleed trail has only one such neighbour.
    level = (np.count_nonzero(~lower, 1) >= 2) | (images[around] == value[:, None]).any(1)
    return Peaks(place, value, np.isfinite(value) & level)


def blank_or_clipped(
    images: _Planes, weights: _Planes | None, sky: np.ndarray, peaks: Peaks
) -> tuple[Bool[np.ndarray, " planes"], Bool[np.ndarray, " planes"]]:
    """Which planes have one value throughout, and which have a flat top at their peak."""
    blank, clipped = np.zeros((2, len(images)), bool)
    rows = np.flatnonzero(peaks.level)
    usable = np.isfinite(images[rows]) & (True if weights is None else weights[rows] > 0)
    values = np.where(usable, images[rows], np.nan).reshape(len(rows), images[0].size)
    peak = peaks.value[rows].astype(values.dtype)[:, None]
    height = abs(peak - sky[rows, None].astype(values.dtype))
    top = np.count_nonzero(values >= peak - _FLAT * height, 1)
    half = np.count_nonzero(values >= peak - height / 2, 1)
    for k in np.flatnonzero((top >= 3) & (top >= _FLAT_SHARE / 2 * half)):
        ordered = np.sort(values[k][usable[k].ravel()]).astype(float)
        blank[rows[k]] = ordered[0] == ordered[-1]
        clipped[rows[k]] = not blank[rows[k]] and _has_flat_top(ordered)
    return blank, clipped


def _has_flat_top(ordered: np.ndarray) -> bool:
    """Whether a plane with these values, in rising order, is clipped at its peak."""
    floor = ordered[len(ordered) // 10]
    light = (ordered - floor) / (ordered[-1] - floor or 1)
    # The lowest third of Gaussian noise scatters by half its σ.
    dark = light[: 1 + len(light) // 3]
    if 2 * dark.std() * _LEAST_CEILING > 1:
        return False
    levels = [1, 1 - _FLAT, 0.8, 0.5, 0.1]
    ties, top, high, half, tenth = len(light) - np.searchsorted(light, levels)
    # A hot patch has no wings.
    if tenth < half + 4 or high - top > _SHOULDER * (half - high) + 2:
        return False
    if top >= max(_FEWEST_FLAT, _FLAT_SHARE * half):
        return True
    # Coarse whole numbers make ties too. So does symmetry, but then in the next pixels as well.
    if len(np.unique(dark)) < 15:
        return False
    steps = np.diff(light[-ties - 2 : len(light) - ties + 1])
    return bool(ties >= max(3, _FLAT_SHARE / 2 * half) and steps.min() > 1e-3)


def without_shot_noise(
    images: _Planes, weights: _Planes, sky: np.ndarray, peaks: Peaks
) -> tuple[Int[np.ndarray, " found"], _Planes]:
    """The planes whose variance follows their light, and their weights for the sky alone.

    Weights that fall in an object's core change what is fitted, and so bias its shape.
    """
    flat = weights.reshape(len(weights), -1)
    sample = flat[:, :: 1 + 2 * (flat.shape[1] // 400)]
    typical = sample.sum(1, float) / np.maximum(np.count_nonzero(sample, 1), 1)
    at_peak = flat[np.arange(len(flat)), peaks.place]
    lowered = ~(at_peak * (1 + _LEAST_SHOT_NOISE / 2) > typical) & (peaks.value > sky)
    found, evened = [], []
    for row in np.flatnonzero(lowered):
        light = (images[row] - sky[row]) / (peaks.value[row] - sky[row])
        if (even := _evened(light, weights[row].astype(float))) is not None:
            found.append(row)
            evened.append(even)
    return np.array(found, int), np.reshape(evened, (-1, *weights.shape[1:]))


def _evened(light: np.ndarray, weight: np.ndarray) -> np.ndarray | None:
    """The sky's weights; or None if they hold no shot noise. ``light`` is 1 at the peak."""
    usable = np.isfinite(light) & np.isfinite(weight) & (weight > 0)
    core, dark = usable & (light > 0.5), usable & (light < 0.1)
    if np.count_nonzero(dark) < 16:
        return None
    level = np.median(weight[dark])
    excess = level / np.where(usable, weight, level) - 1
    inner, skirt = excess[core], excess[usable & (light > 0.1) & (light < 0.3)]
    mean, chance = inner.mean(), 5 * abs(excess[dark]).mean() / np.sqrt(len(inner))
    if mean < max(_LEAST_SHOT_NOISE, chance) or np.mean(inner > mean / 4) < 0.8:
        return None
    # A shallower part of the image is as noisy in the object's skirt as in its core.
    if len(skirt) and skirt.mean() > 0.6 * mean:
        return None
    from scipy.ndimage import maximum_filter

    nearby = maximum_filter(np.where(usable, light, 0).clip(0), 3)
    beyond = (1 + excess) / (1 + mean / light[core].mean() * nearby)
    return np.where(usable, level / np.where(beyond > _OWN_EXCESS, beyond, 1), weight)
