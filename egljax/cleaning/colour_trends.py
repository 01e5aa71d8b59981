"""How each image's PSF changes with the colour of what is seen through it, as its stars show."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from egljax.cleaning.colours import Locus
from egljax.cleaning.landmarks import Picture
from egljax.cleaning.psf_changes import (
    COUNT,
    SHAPE,
    SHIFT,
    SIZE,
    Changes,
    mean_places,
    star_light,
    with_shifts,
)
from egljax.data.image import Image
from egljax.data.offset import Offset
from egljax.psf.model import monomials, powers_up_to

#: Fainter stars are not told from small galaxies, which are larger and of other colours.
_LEAST_SNR = 40
_FEWEST_STARS, _STARS_PER_TERM = 10, 4
#: The middle 80% of the stars must span so many magnitudes of colour.
_LEAST_SPAN = 0.2
#: Beyond their noise, stars scatter about the PSF by at least this.
_LEAST_SCATTER = 1e-4
#: Each kind of change; a trend in a magnitude that biases no shear by 10⁻⁴; and how often the
#: images repeat its noise. A star's shift in one is counted from its place in the others.
#: Last, how far its χ² must stand out, in σ and in units. Chance passes the first once in 20 times:
#: all real PSFs' sizes have a trend, and one that is missed biases the shear. It passes the others
#: once in 1,000.
_KINDS = ((SIZE, 3e-5, 1, (2, 0)), (SHAPE, 3e-5, 1, (3, 6)), (SHIFT, 0.01, 2, (3, 6)))
#: A further term of a change is expected to be at most about this share of the leading one.
_FURTHER_TERM = 0.2
#: The bend of a trend is expected to be about this share of its slope, in a magnitude.
_BEND = 0.15
#: A trend with the stars' flux is allowed for if it is over so many times its error.
_WITH_FLUX = 3.0


class Trend(NamedTuple):
    """One image's PSF for a colour c is its model, changed by ``level + slope c + bend c²``."""

    changes: Changes
    level: np.ndarray
    slope: np.ndarray
    bend: np.ndarray

    def applied(self, psfs: np.ndarray, oversampling: float, colours: np.ndarray) -> np.ndarray:
        """(n, H, W) images of the model, each as it is for its own colour."""
        amounts = self.level + (self.slope + self.bend * colours[:, None]) * colours[:, None]
        return self.changes.made(psfs, oversampling, amounts)


class ChromaticPsfs(NamedTuple):
    """What is needed to give each object the PSFs of its own colour."""

    locus: Locus
    trends: list[Trend]
    """One for each image."""


def from_bands(bands: Sequence[Image], xy: np.ndarray) -> ChromaticPsfs | None:
    """The trends of the stars at (n, 2) positions on the bands' grid; None if they show none."""
    if len(bands) < 2 or len(xy) < _FEWEST_STARS:
        return None
    pictures = [Picture.of(band) for band in bands]
    offsets = [band.offset or Offset(band.shape) for band in bands]
    changes = [Changes.of(picture.typical) for picture in pictures]
    stars = list(map(star_light, pictures, changes, (xy + offset.at(xy) for offset in offsets)))
    xy = mean_places(np.stack(list(map(Offset.on_grid, offsets, (s["xy"] for s in stars))), 1))
    expected = (xy + offset.at(xy) for offset in offsets)
    table = np.stack(list(map(with_shifts, stars, changes, expected)), 1)
    return from_stars(table, changes, table["flux"], table["error"])


def from_stars(
    stars: np.ndarray, changes: Sequence[Changes], flux: np.ndarray, error: np.ndarray
) -> ChromaticPsfs | None:
    """From STAR_LIGHT rows as (stars, images), with NaN for the unseen, and (stars, bands) fluxes.

    Sizes, shapes and places each get a trend only if all the images together show one.
    """
    if (found := Locus.of_stars(flux, error)) is None:
        return None
    locus, colours = found
    values, variances = np.stack([_regression(own, colours) for own in stars.T], 1)
    kept = np.zeros_like(values)
    for (leading, *further), negligible, repeats, (sigmas, margin) in _KINDS:
        slopes, noise = values[:, 1, leading], variances[:, 1, leading]
        count = np.isfinite(noise).sum() / repeats
        if np.sum(slopes**2 / noise) / repeats < count + sigmas * math.sqrt(2 * count) + margin:
            continue
        if (strongest := np.max(slopes**2 - noise)) < negligible**2:
            continue
        kept[..., leading] = values[..., leading] * (strongest / (strongest + noise))[:, None]
        for own in further:
            shares = np.minimum([one.novelty[own] for one in changes], _FURTHER_TERM)[:, None]
            expected = shares**2 * np.mean(kept[..., leading] ** 2, -1, keepdims=True)
            kept[..., own] = values[..., own] * expected / (expected + variances[..., own])
    trends = [Trend(own, *each) for own, each in zip(changes, kept, strict=True)]
    return ChromaticPsfs(locus, trends) if kept.any() else None


def _regression(stars: np.ndarray, colours: np.ndarray) -> np.ndarray:
    """(2, 3, 11): the level, slope and bend of one image's changes, and their variances."""
    usable = (stars["flux"] > _LEAST_SNR * stars["error"]) & np.isfinite(colours)
    stars, colours = stars[usable], colours[usable]
    if len(stars) < _FEWEST_STARS or np.ptp(np.quantile(colours, [0.1, 0.9])) < _LEAST_SPAN:
        return np.stack([np.zeros((3, COUNT)), np.full((3, COUNT), np.inf)])
    # A model that was fitted to these stars has taken up part of the trend, as a polynomial.
    degree = next(n for n in (2, 1, 0) if _STARS_PER_TERM * len(powers_up_to(n)) <= len(stars))
    places = (stars["xy"] - stars["xy"].mean(0)) / (stars["xy"].std(0) + 1)
    design = monomials(places, powers_up_to(degree))[:, 1:]
    changes, noise = stars["change"], (stars["error"] / stars["flux"]) ** 2
    # Bright stars may be larger, and of other colours too. Galaxies see the PSF of faint ones.
    flux = stars["flux"] / stars["flux"].max()
    values, variances = _robust_fit(np.column_stack([colours, flux, design]), changes, noise, 2)
    others = np.column_stack([flux, design])
    if not (with_flux := int(values[2, 0] ** 2 > _WITH_FLUX**2 * variances[2, 0])):
        others = design
    powers = np.column_stack([colours, colours**2])
    line, parabola = (
        np.stack(_robust_fit(np.hstack([powers[:, :n], others]), changes, noise, n + with_flux))
        for n in (1, 2)
    )
    # Galaxies are bluer than most stars, so a bend counts, as far as it is known.
    found = np.stack([line[:, 0], line[:, 1], parabola[:, 2] * [[0], [1]]], 1)
    expected = (_BEND * line[0, 1]) ** 2
    found[0] += (parabola[0, :3] - found[0]) * expected / (expected + parabola[1, 2])
    return found


def _robust_fit(
    design: np.ndarray, values: np.ndarray, noise: np.ndarray, uncentred: int
) -> tuple[np.ndarray, np.ndarray]:
    """A constant and the design's coefficients for each column of values, and their variances.

    The constant holds where the first ``uncentred`` terms are zero, and the others at their means.
    """
    weight, freedom = 1 / (noise + np.median(noise)), len(values) - design.shape[1] - 1
    for _ in range(8):
        terms = np.column_stack([np.ones(len(design)), design])
        terms[:, 1 + uncentred :] -= np.average(design[:, uncentred:], 0, weight)
        solver = np.linalg.pinv(terms.T * weight @ terms, hermitian=True) @ (terms.T * weight)
        square = (values - terms @ (solver @ values)) ** 2 * len(values) / freedom
        scatter = np.median(square / 0.455 - noise[:, None], 0).clip(_LEAST_SCATTER**2)
        variance = noise[:, None] + scatter
        # A double star or a galaxy departs in size and in shape at once.
        misfit = np.sum(square[:, :3] / variance[:, :3], 1)
        weight = 1 / (variance[:, :3].mean(1) * (1 + (misfit / 12) ** 2))
    stated, shown = solver**2 @ variance, solver**2 @ square
    return solver @ values, np.maximum(stated, shown) * (freedom + 4) / freedom
