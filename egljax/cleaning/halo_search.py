"""All the halos of a map, in turn from the brightest, each fitted with the others taken out."""

from collections.abc import Iterator

import numpy as np

from egljax.cleaning.halos import RESOLVED, Halos, fit_halos
from egljax.cleaning.isophotes import Outlines, outlines_of, peaks, with_halos, with_holes_filled

#: Another object's model is taken to be uncertain by this share.
_MODEL_ERROR = 0.15
#: Objects are fitted together in boxes of about so many bins in all.
_BINS_AT_ONCE = 2**17


def find_halos(
    light: np.ndarray, left: np.ndarray, variance: np.ndarray, least: float
) -> Iterator[tuple[Halos, np.ndarray]]:
    """Groups of halos, and their peaks. They are fitted to ``left``, and taken from it.

    ``light`` is that map before any sky was put back, and ``least`` the least radius of a core.
    """
    filled = with_holes_filled(light)
    # Holes keep their filling for the rays, and have none in the fits.
    rays, centers, large = filled + np.nan_to_num(left - light), peaks(filled), []
    whole = rays.copy()
    noise, variance = variance, variance.copy()

    def taken(halos: Halos, sign: int = 1) -> Halos:
        for box, model in zip(halos.boxes(), halos.light, strict=True):
            left[box] -= sign * model
            variance[box] = np.maximum(
                variance[box] + sign * (_MODEL_ERROR * model) ** 2, noise[box]
            )
        return halos

    while len(centers := with_halos(rays, centers, least)):
        outlines = outlines_of(rays, centers, least)
        first = _foremost(outlines, light.shape)
        for group in _alike(outlines.take(first)):
            halos = taken(fit_halos(left, variance, group))
            for box, model in zip(halos.boxes(), halos.light, strict=True):
                rays[box] -= model
                # What a core's model misses is no guide to the level about it.
                rays[box][(model > 10) & (rays[box] < -0.1 * model)] = np.nan
            x, y = _bins(group.center, light.shape)
            if group.core.max() > 2 * RESOLVED:
                large.append((halos, filled[y, x]))
            else:
                yield halos, filled[y, x]
        # A spiral's arms and knots are its own, but a companion outshines the halo under it.
        x, y = _bins(centers[~first], light.shape)
        centers = centers[~first][(2 * rays[y, x] > whole[y, x]) & np.isfinite(light[y, x])]
    # A large halo was fitted with the smaller ones on it.
    for halos, peak in large:
        yield taken(fit_halos(left, variance, taken(halos, -1).outlines)), peak


def _bins(centers: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """(2, n): the x and y of the bin that is nearest to each centre."""
    return np.rint(centers).astype(int).clip(0, np.array(shape[::-1]) - 1).T


def _foremost(outlines: Outlines, shape: tuple[int, ...]) -> np.ndarray:
    """Which objects lie clear of those before them. The others may be only peaks on a halo."""
    covered, first = np.zeros(shape, bool), []
    places = _bins(outlines.center, shape).T
    halves = np.maximum(1.5 * outlines.core * outlines.stretch, outlines.reach / 3)
    halves = (halves * np.where(outlines.core > RESOLVED, 1.6, 1)).astype(int)
    for (x, y), half in zip(places.tolist(), halves.tolist(), strict=True):
        first.append(not covered[y, x])
        if first[-1]:
            covered[max(y - half, 0) : y + half + 1, max(x - half, 0) : x + half + 1] = True
    return np.array(first)


def _alike(outlines: Outlines) -> Iterator[Outlines]:
    """Groups of about one size, the largest first."""
    spans = outlines.reach * outlines.stretch
    order, start = np.argsort(-spans, kind="stable"), 0
    while start < len(order):
        widest = spans[order[start]]
        count = min(
            np.sum(spans[order[start:]] > 0.62 * widest), 1 + int(_BINS_AT_ONCE / (2 * widest) ** 2)
        )
        yield outlines.take(order[start : start + count])
        start += count
