"""The galaxies and stars of a deep field, as GalSim's profiles. Lengths are in arcseconds."""

from typing import TYPE_CHECKING

import numpy as np

from egljax.errors import import_extra

if TYPE_CHECKING:
    from galsim import GSObject, GSParams

ZERO_POINT = 30
#: The i magnitudes of the galaxies that a ten-year Rubin coadd detects, or nearly does.
DETECTABLE = (19.0, 27.5)
#: There are 46 × 10^(0.31 (i − 25)) galaxies per square arcminute brighter than i.
_COUNT_AT_25, _COUNT_SLOPE = 46.0, 0.31
_LARGEST_RADIUS = 2.5


def _brighter_than(magnitude: float) -> float:
    return _COUNT_AT_25 * 10 ** (_COUNT_SLOPE * (magnitude - 25))


def galaxies_per_arcmin2(brightest: float, faintest: float) -> float:
    """The density of the galaxies between two i magnitudes."""
    return _brighter_than(faintest) - _brighter_than(brightest)


def galaxy_magnitudes(
    count: int, brightest: float, faintest: float, random: np.random.Generator
) -> np.ndarray:
    """Random i magnitudes that follow the counts."""
    rank = random.uniform(_brighter_than(brightest), _brighter_than(faintest), count)
    return 25 + np.log10(rank / _COUNT_AT_25) / _COUNT_SLOPE


def half_light_radii(magnitude: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Random radii of the discs, which are smaller for fainter galaxies."""
    return 0.38 * 10 ** (-0.11 * (magnitude - 24) + random.normal(0, 0.2, len(magnitude)))


def galaxy(radius: float, random: np.random.Generator) -> "GSObject":
    """A disc with knots around a bulge, of unit flux and a random shape."""
    galsim, radius = import_extra("galsim", "bench"), min(radius, _LARGEST_RADIUS)
    g, angle = 0.8 * np.tanh(random.rayleigh(0.36)), random.uniform(0, 360) * galsim.degrees
    bulge, knotty = random.beta(0.6, 2), random.uniform(0, 0.3)
    seed = galsim.BaseDeviate(int(random.integers(1, 2**31)))
    knots = galsim.RandomKnots(5, half_light_radius=radius, flux=knotty, rng=seed)
    disc = galsim.Exponential(half_light_radius=radius, flux=1 - knotty) + knots
    core = galsim.DeVaucouleurs(half_light_radius=0.5 * radius, flux=bulge)
    return disc.shear(g=g, beta=angle) * (1 - bulge) + core.shear(g=0.6 * g, beta=angle)


def star_magnitudes(count: int, random: np.random.Generator) -> np.ndarray:
    """Random i magnitudes from 15 to 25."""
    return 15 + 10 * random.uniform(size=count) ** 0.6


def band_fluxes(magnitude: np.ndarray, bands: int, random: np.random.Generator) -> np.ndarray:
    """Fluxes (objects, bands). The last band is i, and each object has one colour between bands."""
    colour = random.normal(0.3, 0.35, (len(magnitude), 1)) * np.arange(bands)[::-1]
    return 10 ** (0.4 * (ZERO_POINT - magnitude[:, None] - colour))


def accuracy(flux: float) -> "GSParams":
    """GalSim's settings, with which an object's wings do not end or fold back above the noise."""
    folding = 5e-3 if flux < 3e3 else 1e-3 if flux < 1e5 else 1e-4
    return import_extra("galsim", "bench").GSParams(folding_threshold=folding, minimum_fft_size=48)
