"""A lensed sky before the atmosphere, on a fine grid that every exposure is drawn from."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from egljax.errors import import_extra
from egljax.experiments import deep_sky

if TYPE_CHECKING:
    from galsim import GSObject

#: The grid's step, in arcseconds.
STEP = 0.13
#: The σ of the Gaussian that keeps the grid from aliasing, in arcseconds. It is part of every PSF.
BLUR = 0.125

_STARS_PER_ARCMIN2 = 2.5
#: These are never detected, yet at the largest scales they add as much power as the noise has.
_UNDETECTABLE = (deep_sky.DETECTABLE[1], 30.0)
#: They are so many that they share this many profiles.
_SHARED_PROFILES = 200


class _Copies(NamedTuple):
    """One profile, and the objects that have it."""

    profile: "GSObject"
    xy: np.ndarray
    """(objects, 2), in the grid's pixels. They share the first one's place within a pixel."""
    fluxes: np.ndarray
    """(objects, bands)."""


def draw_sky(number: int, side: int, bands: int, shear: complex) -> np.ndarray:
    """(bands, side, side): the light in each pixel of scene ``number``, at a reduced shear.

    Each galaxy is sheared in its place. A shear leaves random places random, so that is a fair
    sample of a sheared sky, and it has the same blends at +g and at −g.
    """
    galsim = import_extra("galsim", "bench")
    sky = np.zeros((bands, side, side), np.float32)
    for profile, xy, fluxes in _objects(side, bands, np.random.default_rng([number, 5])):
        seen = galsim.Convolve(
            profile.shear(g1=shear.real, g2=shear.imag),
            galsim.Gaussian(sigma=BLUR),
            gsparams=deep_sky.accuracy(fluxes.max()),
        )
        stamp = seen.drawImage(center=galsim.PositionD(*xy[0] % 1), scale=STEP, method="no_pixel")
        light = stamp.array
        corners = np.floor(xy).astype(int) + np.array([stamp.xmin, stamp.ymin])
        for (x, y), flux in zip(corners, fluxes.astype(np.float32), strict=True):
            inside = light[max(-y, 0) : side - y, max(-x, 0) : side - x]
            place = sky[:, max(y, 0) :, max(x, 0) :][:, : len(inside), : inside.shape[1]]
            place += flux[:, None, None] * inside
    return sky


def _objects(side: int, bands: int, random: np.random.Generator) -> Iterator[_Copies]:
    galsim, area = import_extra("galsim", "bench"), (side * STEP / 60) ** 2

    def placed(profile: "GSObject", magnitudes: np.ndarray) -> _Copies:
        xy = random.uniform(0, side - 1, (len(magnitudes), 2))
        return _Copies(profile, xy, deep_sky.band_fluxes(magnitudes, bands, random))

    for limits, most in ((deep_sky.DETECTABLE, None), (_UNDETECTABLE, _SHARED_PROFILES)):
        count = random.poisson(deep_sky.galaxies_per_arcmin2(*limits) * area)
        magnitudes = np.sort(deep_sky.galaxy_magnitudes(count, *limits, random))
        for alike in np.array_split(magnitudes, min(count, most or count)):
            (radius,) = deep_sky.half_light_radii(alike[:1], random)
            yield placed(deep_sky.galaxy(radius, random), alike)
    for magnitude in deep_sky.star_magnitudes(random.poisson(_STARS_PER_ARCMIN2 * area), random):
        yield placed(galsim.DeltaFunction(), np.array([magnitude]))
