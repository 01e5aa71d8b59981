"""A lensed sky on a fine grid, and its dithered exposures, each with its own PSF and noise."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from astropy.io import fits
from scipy import fft

from egljax.errors import import_extra
from egljax.experiments import deep_sky
from egljax.experiments.coadds.blemishes import Blemishes

if TYPE_CHECKING:
    from galsim import GSObject

#: The grid's step, in arcseconds.
STEP = 0.13
#: The σ of the Gaussian that keeps the grid from aliasing, in arcseconds. It is part of every PSF.
BLUR = 0.125

_STARS_PER_ARCMIN2 = 2.5
#: Galaxies of these magnitudes are not detected, yet at large scales have the noise's power.
_UNDETECTABLE = (deep_sky.DETECTABLE[1], 30.0)
#: The undetected galaxies are so many that they share this many profiles.
_SHARED_PROFILES = 200
#: The faintest that may be detected share a profile among so many, to save time.
_FAINT, _ALIKE = 25.5, 4
#: With a colour term, the PSF's variance in square arcseconds grows by this for each magnitude of
#: r − i, which is about 2% of it. Stars are redder than galaxies by so much.
_COLOUR_TERM, _REDDER = 0.0024, 0.35
#: The rms of each component of the offset between the bands, in arcseconds.
_MISPLACED = 0.06


class _Copies(NamedTuple):
    """One profile, and the objects that have it."""

    profile: "GSObject"
    xy: np.ndarray
    """(objects, 2), in the grid's pixels. They share the first one's place within a pixel."""
    fluxes: np.ndarray
    """(objects, bands), at a zero point of 30."""


def draw_sky(
    number: int, side: int, bands: int, shear: complex, *, chromatic: bool = False
) -> np.ndarray:
    """The light in each pixel (bands, side, side) of scene ``number``, at a reduced shear.

    Each galaxy is sheared in its place. A shear leaves random places random, so that is a fair
    sample of a sheared sky, and it has the same blends at +g and at −g. The PSF of a
    ``chromatic`` sky follows each object's colour.
    """
    galsim = import_extra("galsim", "bench")
    sky = np.zeros((bands, side, side), np.float32)
    for profile, xy, fluxes in _objects(side, bands, np.random.default_rng([number, 5])):
        colour = 2.5 * np.log10(fluxes[:, -1] / fluxes[:, 0]).mean()
        seen = galsim.Convolve(
            profile.shear(g1=shear.real, g2=shear.imag),
            galsim.Gaussian(sigma=math.sqrt(BLUR**2 + chromatic * _COLOUR_TERM * colour)),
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

    brightest, faintest = deep_sky.DETECTABLE
    for limits, sharing in (
        ((brightest, _FAINT), 1),
        ((_FAINT, faintest), _ALIKE),
        (_UNDETECTABLE, 0),
    ):
        count = random.poisson(deep_sky.galaxies_per_arcmin2(*limits) * area)
        magnitudes = np.sort(deep_sky.galaxy_magnitudes(count, *limits, random))
        for alike in np.array_split(magnitudes, count // sharing if sharing else _SHARED_PROFILES):
            (radius,) = deep_sky.half_light_radii(alike[:1], random)
            yield placed(deep_sky.galaxy(radius, random), alike)
    for magnitude in deep_sky.star_magnitudes(random.poisson(_STARS_PER_ARCMIN2 * area), random):
        star = placed(galsim.DeltaFunction(), np.array([magnitude]))
        yield star._replace(fluxes=star.fluxes * 10 ** (-0.4 * _REDDER * np.arange(bands)[::-1]))


class SkyModes(NamedTuple):
    """A sky's Fourier transform, which all its exposures share."""

    modes: np.ndarray
    side: int
    padded: int

    @classmethod
    def of(cls, sky: np.ndarray) -> "SkyModes":
        """The transform of (bands, side, side), with room for the PSF's wings."""
        padded = fft.next_fast_len(sky.shape[-1] + round(_WINGS / STEP) + 1, real=True)
        return cls(fft.rfft2(sky, (padded, padded)), sky.shape[-1], padded)

    def through(self, band: int, psf: np.ndarray) -> np.ndarray:
        """One band, convolved with an image of odd side."""
        transfer = fft.fft(fft.rfft(psf, self.padded), self.padded, 0)
        transfer *= self.modes[band]
        inside = slice(len(psf) // 2, len(psf) // 2 + self.side)
        return fft.irfft2(transfer, (self.padded,) * 2, overwrite_x=True)[inside, inside]


#: The coadd's pixel, in arcseconds.
PIXEL = 0.2


class Filter(NamedTuple):
    """A band's conditions. Fluxes are at a zero point of 30, in a pixel of the coadd."""

    name: str
    fwhm: float
    """The PSF's typical FWHM, in arcseconds."""
    sky: float
    noise: float
    """The σ of the mean of its exposures."""


#: i is about as deep as Rubin's ten-year coadd.
FILTERS = (Filter("r", 0.93, 131.0, 0.83), Filter("i", 0.74, 252.0, 0.47))

_EXPOSURES = 3
#: In arcseconds: the largest dither along each axis, and how far the PSF's wings are drawn.
_DITHER, _WINGS = 4.0, 14.0
#: Every other scene is seen through larger pixels, turned by up to this many degrees.
_OTHER_PIXEL, _TURN = 0.227, 2.0
#: The pixels' unit, over that of a zero point of 30.
_UNIT = 0.731


@dataclass(frozen=True)
class Grid:
    """Square pixels on the tangent plane at the scene's middle."""

    side: int
    pixel: float = PIXEL
    angle: float = 0.0
    """The grid's rotation, in radians."""
    offset: tuple[float, float] = (0.0, 0.0)
    """The place of the grid's middle, in arcseconds west and north."""

    @property
    def jacobian(self) -> np.ndarray:
        """Arcseconds west and north for each pixel."""
        cos, sin = math.cos(self.angle), math.sin(self.angle)
        return self.pixel * np.array([[cos, -sin], [sin, cos]])

    def header(self, center: tuple[float, float]) -> fits.Header:
        """The grid's WCS, with the scene's middle at this (ra, dec) in degrees."""
        matrix = self.jacobian * [[-1], [1]] / 3600
        reference = (self.side + 1) / 2 - np.linalg.solve(self.jacobian, self.offset)
        header = fits.Header({"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "RADESYS": "ICRS"})
        for i in (0, 1):
            header[f"CRVAL{i + 1}"], header[f"CRPIX{i + 1}"] = center[i], reference[i]
            header[f"CD{i + 1}_1"], header[f"CD{i + 1}_2"] = matrix[i]
        return header


@dataclass(frozen=True)
class Visit:
    """One exposure's pointing and seeing."""

    band: int
    grid: Grid
    fwhm: tuple[float, float]
    """The Moffat PSF's FWHM at the sky's left and right edges, in arcseconds."""
    shape: tuple[complex, complex]
    """The PSF's distortion at those two edges."""
    beta: float
    blemishes: Blemishes

    def light(self, sky: SkyModes) -> np.ndarray:
        """What each of its pixels receives of a sky, with no noise."""
        galsim = import_extra("galsim", "bench")
        left, right = (sky.through(self.band, self._psf(k)) for k in (0, 1))
        seen = left + (right - left) * np.linspace(0, 1, len(left), dtype=np.float32)
        smooth = galsim.InterpolatedImage(
            galsim.Image(seen, scale=STEP),
            x_interpolant="quintic",
            calculate_stepk=False,
            calculate_maxk=False,
            pad_factor=1,
        )
        image = galsim.ImageF(
            *[self.grid.side] * 2, wcs=galsim.JacobianWCS(*self.grid.jacobian.flat)
        )
        return (
            smooth.shift(*np.subtract(self.blemishes.misplaced, self.grid.offset))
            .drawImage(image, method="no_pixel")
            .array
        )

    def _psf(self, edge: int) -> np.ndarray:
        """The PSF on the sky's grid, with the response of this exposure's pixels."""
        galsim, shape = import_extra("galsim", "bench"), self.shape[edge]
        fwhm = math.sqrt(self.fwhm[edge] ** 2 - (2.355 * BLUR) ** 2)
        atmosphere = galsim.Moffat(self.beta, fwhm=fwhm).shear(e1=shape.real, e2=shape.imag)
        pixel = galsim.Pixel(self.grid.pixel).rotate(self.grid.angle * galsim.radians)
        side = 2 * round(_WINGS / STEP) + 1
        stamp = {"nx": side, "ny": side, "scale": STEP, "method": "no_pixel"}
        return galsim.Convolve(atmosphere, pixel).drawImage(**stamp).array

    def write(
        self, path: Path, light: np.ndarray, center: tuple[float, float], seed: list[int]
    ) -> None:
        """Write the exposure as FITS, with the sky background and the photon noise of both."""
        band, area = FILTERS[self.band], (self.grid.pixel / PIXEL) ** 2
        gain = band.sky / (_EXPOSURES * band.noise**2)
        # So many electrons are Gaussian, and then one seed gives the same noise at +g and at −g.
        light = self.blemishes.recorded(light, math.sqrt(area * band.sky / gain))
        mean = gain * np.maximum(light + area * band.sky, 0)
        electrons = mean + np.sqrt(mean) * np.random.default_rng(seed).standard_normal(mean.shape)
        cards = {"FILTER": band.name, "MAGZERO": deep_sky.ZERO_POINT + 2.5 * math.log10(_UNIT)}
        counts = np.float32(electrons * (_UNIT / gain))
        fits.writeto(path, counts, self.grid.header(center) + fits.Header(cards), overwrite=True)


def sky_side(side: int) -> int:
    """The side, in steps, of a sky that fills every exposure of a coadd with this side."""
    return math.ceil(_width(_width(side * PIXEL)) / STEP)


def _width(inner: float) -> float:
    """The width in arcseconds of a square that holds another, however dithered and turned."""
    return inner * (1 + math.radians(_TURN)) + 2 * _DITHER + 8 * PIXEL


def visits(number: int, side: int, *, blemished: bool = False) -> list[Visit]:
    """The exposures of scene ``number``. Each covers the whole coadd, unless ``blemished``.

    Then r is striped and misplaced, and one exposure in i ends within the coadd, whose PSF jumps.
    """
    random, planned = np.random.default_rng([number, 6]), []
    amiss = np.random.default_rng([number, 10])
    (west, north), covered = amiss.normal(0, _MISPLACED, 2).tolist(), amiss.uniform(0.5, 0.9)
    pixel, turn = (_OTHER_PIXEL, _TURN) if number % 2 else (PIXEL, 0.0)
    for place, band in enumerate(np.repeat(np.arange(len(FILTERS)), _EXPOSURES).tolist()):
        x, y = random.uniform(-_DITHER, _DITHER, 2).tolist()
        angle = math.radians(random.uniform(-turn, turn))
        grid = Grid(math.ceil(_width(side * PIXEL) / pixel), pixel, angle, (x, y))
        fwhm = FILTERS[band].fwhm * random.lognormal(0, 0.1) * random.lognormal(0, 0.02, 2)
        shape = (0.031 - 0.022j) + random.normal(0, 0.025, (2, 2)) @ [1, 1j]
        blemishes = Blemishes(seed=(number, 11, place) if blemished else None)
        if blemished and band == 0:
            blemishes = replace(blemishes, misplaced=(west, north), striped=True)
        elif blemished and place == _EXPOSURES:
            blemishes = replace(blemishes, covered=covered)
        beta = random.uniform(2.5, 4)
        planned.append(Visit(band, grid, tuple(fwhm), tuple(shape), beta, blemishes))
    return planned
