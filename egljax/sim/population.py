"""The galaxies and stars of a deep field, before any shear."""

from typing import NamedTuple

import numpy as np

from egljax.errors import InputError

ZERO_POINT = 30.0

_MOST_OBJECTS = 10**7
#: Galaxies brighter than i per square arcminute: 46 × 10^(0.31 (i − 25)).
_COUNT, _COUNT_SLOPE, _BRIGHTEST = 46.0, 0.31, 19.5
_STAR_RANGE, _STAR_SLOPE = (17.0, 24.0), 0.1
#: The median half-light radius in arcseconds at i = 23, its slope, and the scatter of its log.
_RADIUS, _RADIUS_SLOPE, _RADIUS_SCATTER = 0.55, -0.12, 0.35
_SHAPE_SCATTER, _FLATTEST = 0.24, 0.75
_WITH_BULGE = 0.3
#: The mean and the scatter of the colour between one band and the next.
_COLOUR = (0.45, 0.35)


class Population(NamedTuple):
    """One entry for each object. A star has a radius of zero."""

    place: np.ndarray
    """x + iy, in arcseconds from the middle."""
    mag: np.ndarray
    colour: np.ndarray
    radius: np.ndarray
    """The disc's half-light radius, in arcseconds."""
    bulge: np.ndarray
    """The bulge's share of the flux."""
    g: np.ndarray
    """The object's own shape, g1 + i g2."""


def populate(
    random: np.random.Generator, size: tuple[float, float], faintest: float, stars: float
) -> Population:
    """Objects at random places in a (width, height) of arcseconds."""
    area = size[0] * size[1] / 3600
    brighter = _COUNT * 10 ** (_COUNT_SLOPE * (np.array([_BRIGHTEST, faintest]) - 25))
    galaxies = random.poisson(area * (brighter[1] - brighter[0]))
    count = galaxies + random.poisson(area * stars)
    if count > _MOST_OBJECTS:
        raise InputError(f"a scene has at most {_MOST_OBJECTS:,} objects: draw several")
    is_galaxy = np.arange(count) < galaxies
    share = random.random(count)
    mag = np.where(
        is_galaxy,
        _power_law(share, _COUNT_SLOPE, _BRIGHTEST, faintest),
        _power_law(share, _STAR_SLOPE, *_STAR_RANGE),
    )
    radius = _RADIUS * 10 ** (_RADIUS_SLOPE * (mag - 23))
    radius *= random.lognormal(0, _RADIUS_SCATTER, count)
    modulus = _FLATTEST * np.tanh(random.rayleigh(_SHAPE_SCATTER, count) / _FLATTEST)
    bulge = random.random(count) ** 2 * (random.random(count) < _WITH_BULGE)
    return Population(
        place=((random.random((count, 2)) - 0.5) * size) @ np.array([1, 1j]),
        mag=mag,
        colour=random.normal(*_COLOUR, count),
        radius=radius * is_galaxy,
        bulge=bulge * is_galaxy,
        g=modulus * np.exp(2j * np.pi * random.random(count)) * is_galaxy,
    )


def _power_law(share: np.ndarray, slope: float, bright: float, faint: float) -> np.ndarray:
    least = 10 ** (slope * (bright - faint))
    return faint + np.log10(least + share * (1 - least)) / slope
