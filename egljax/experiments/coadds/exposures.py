"""Dithered exposures of a sky, each with its own pointing, PSF and photon noise."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from astropy.io import fits
from scipy.signal import oaconvolve

from egljax.errors import import_extra
from egljax.experiments.coadds.sky import BLUR, STEP
from egljax.experiments.deep_sky import ZERO_POINT

#: The coadd's pixel, in arcseconds.
PIXEL = 0.2


class Filter(NamedTuple):
    """A band's conditions. Fluxes are at a zero point of 30, in a pixel of the coadd."""

    name: str
    fwhm: float
    """In arcseconds."""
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
    """In radians."""
    offset: tuple[float, float] = (0.0, 0.0)
    """Of its middle, in arcseconds west and north."""

    @property
    def jacobian(self) -> np.ndarray:
        """Arcseconds west and north for each pixel."""
        cos, sin = math.cos(self.angle), math.sin(self.angle)
        return self.pixel * np.array([[cos, -sin], [sin, cos]])

    def header(self, center: tuple[float, float]) -> fits.Header:
        """Its WCS, with the scene's middle at this (ra, dec) in degrees."""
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
    """Of its Moffat PSF at the sky's left and right edges, in arcseconds."""
    shape: tuple[complex, complex]
    """The PSF's distortion there."""
    beta: float

    def light(self, sky: np.ndarray) -> np.ndarray:
        """What each of its pixels receives of a (bands, side, side) sky, with no noise."""
        galsim = import_extra("galsim", "bench")
        left, right = (oaconvolve(sky[self.band], self._psf(k), "same") for k in (0, 1))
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
            smooth.shift(*np.negative(self.grid.offset)).drawImage(image, method="no_pixel").array
        )

    def _psf(self, edge: int) -> np.ndarray:
        """On the sky's grid, with the response of this exposure's pixels."""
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
        """As a FITS file, with the sky's light and the photon noise of both."""
        band, area = FILTERS[self.band], (self.grid.pixel / PIXEL) ** 2
        gain = band.sky / (_EXPOSURES * band.noise**2)
        # So many electrons are Gaussian, and then one seed gives the same noise at +g and at −g.
        mean = gain * (light + area * band.sky)
        electrons = mean + np.sqrt(mean) * np.random.default_rng(seed).standard_normal(mean.shape)
        cards = {"FILTER": band.name, "MAGZERO": ZERO_POINT + 2.5 * math.log10(_UNIT)}
        counts = np.float32(electrons * (_UNIT / gain))
        fits.writeto(path, counts, self.grid.header(center) + fits.Header(cards), overwrite=True)


def sky_side(side: int) -> int:
    """That of a sky which fills every exposure of a coadd with this side."""
    return math.ceil(_width(_width(side * PIXEL)) / STEP)


def _width(inner: float) -> float:
    """Of a square that holds another, however that is dithered and turned."""
    return inner * (1 + math.radians(_TURN)) + 2 * _DITHER + 8 * PIXEL


def visits(number: int, side: int) -> list[Visit]:
    """The exposures of scene ``number``. Each covers the whole coadd."""
    random, planned = np.random.default_rng([number, 6]), []
    pixel, turn = (_OTHER_PIXEL, _TURN) if number % 2 else (PIXEL, 0.0)
    for band in np.repeat(np.arange(len(FILTERS)), _EXPOSURES).tolist():
        x, y = random.uniform(-_DITHER, _DITHER, 2).tolist()
        angle = math.radians(random.uniform(-turn, turn))
        grid = Grid(math.ceil(_width(side * PIXEL) / pixel), pixel, angle, (x, y))
        fwhm = FILTERS[band].fwhm * random.lognormal(0, 0.1) * random.lognormal(0, 0.02, 2)
        shape = (0.031 - 0.022j) + random.normal(0, 0.025, (2, 2)) @ [1, 1j]
        planned.append(Visit(band, grid, tuple(fwhm), tuple(shape), random.uniform(2.5, 4)))
    return planned
