"""Stars and galaxies of many colours, which GalSim draws one wavelength at a time.

Lengths are in pixels, and wavelengths in microns. Each spectrum is a power law.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from egljax.errors import import_extra

#: The objects lie on a grid with this step, and each is drawn twice as wide.
STEP = 40
NOISE = 0.83
#: Colours in magnitudes, the first band's less the second's. A given PSF is that of the first.
STAR_COLOURS = (1.13, 0.31, 0.58, 0.87, 1.42, 1.71, 1.94)
GALAXY_COLOURS = (-0.12, 0.37, 0.96)

_RADII, _TURNS, _SHAPE = (1.9, 3.4), 4, 0.31
_STAR_SHARE, _STAR_FLUXES = 0.2, (2.1e3, 2.3e4)
_NODES, _QUADRATURE = np.polynomial.legendre.leggauss(5)
_PSF_SIDE = 63


def _galsim() -> Any:
    return import_extra("galsim", "bench")


def _diffraction(wavelength: float, _: float) -> Any:
    galsim = _galsim()
    airy = galsim.Airy(lam_over_diam=3.3 * wavelength, obscuration=0.3)
    return galsim.Convolve(airy, galsim.Gaussian(sigma=0.6)).shear(e1=0.03, e2=-0.02)


def _refraction(wavelength: float, middle: float) -> Any:
    """Seeing of 0.75″ on pixels of 0.2″, at 40° from the zenith."""
    moved = 1.4 * (wavelength**-2 - middle**-2)
    seeing = _galsim().Kolmogorov(fwhm=3.7 * (wavelength / 0.6) ** -0.2)
    return seeing.shift(moved * np.cos(0.4), moved * np.sin(0.4))


@dataclass(frozen=True)
class Telescope:
    """Two bands, and the PSF at a wavelength in the band with a given middle."""

    bands: tuple[tuple[str, float, float], ...]
    psf: Callable[[float, float], Any]

    def spectrum(self, band: int, colour: float) -> tuple[np.ndarray, np.ndarray]:
        """Wavelengths across a band, and the flux at each. The bands' mean flux is about 1."""
        first, second = (np.sqrt(blue * red) for _, blue, red in self.bands)
        _, blue, red = self.bands[band]
        wavelengths = (blue + red + _NODES * (red - blue)) / 2
        power = 0.4 * np.log(10) * colour / np.log(second / first)
        return wavelengths, _QUADRATURE / 2 * (wavelengths / np.sqrt(first * second)) ** power

    def psf_of(self, band: int, colour: float) -> Any:
        """The PSF of a source of this colour, with unit flux."""
        wavelengths, fluxes = self.spectrum(band, colour)
        each = (self.psf(wavelength, wavelengths[2]) for wavelength in wavelengths)
        parts = [one * flux for one, flux in zip(each, fluxes / fluxes.sum(), strict=True)]
        return _galsim().Sum(parts)

    def psf_image(self, band: int) -> np.ndarray:
        """The PSF of the first of the stars' colours."""
        psf = self.psf_of(band, STAR_COLOURS[0])
        return psf.drawImage(nx=_PSF_SIDE, ny=_PSF_SIDE, scale=1).array


#: The first is like the two halves of Euclid's VIS band, and the second like Rubin's g and r.
TELESCOPES = {
    "diffraction": Telescope((("r", 0.55, 0.72), ("z", 0.72, 0.93)), _diffraction),
    "refraction": Telescope((("g", 0.40, 0.55), ("r", 0.55, 0.69)), _refraction),
}


@dataclass(frozen=True)
class ColourScene:
    """Objects on a square grid. The galaxies come in rings, which have no shape noise."""

    telescope: Telescope
    cells: int
    seed: int
    galaxy_flux: tuple[float, float] = (170.0, 1900.0)

    @property
    def galaxies(self) -> int:
        """How many of the objects are galaxies. They come first."""
        return int(self.cells**2 * (1 - _STAR_SHARE)) // _TURNS * _TURNS

    @property
    def places(self) -> np.ndarray:
        """Each object's (x, y), to within half a pixel."""
        order = np.random.default_rng([self.seed, 1]).permutation(self.cells**2)
        return STEP * (1 + np.stack(np.divmod(order, self.cells), -1)) - 0.5

    def draw(self, shear: complex, *, chromatic: bool = True) -> np.ndarray:
        """(2, H, W), with noise. Unless ``chromatic``, every object has the PSF that is given."""
        random = np.random.default_rng(self.seed)
        images = random.normal(0, NOISE, (2, *[(self.cells + 1) * STEP] * 2))
        ranges = np.log([self.galaxy_flux, _STAR_FLUXES])
        counts = self.galaxies // _TURNS, self.cells**2 - self.galaxies
        rings, stars = map(random.uniform, ranges[:, 0], ranges[:, 1], counts)
        fluxes = np.exp(np.append(rings.repeat(_TURNS), stars))
        for number, (x, y) in enumerate((self.places + 0.5).astype(int) - STEP):
            ring, turn = divmod(number, _TURNS)
            kind = (0.0, number % 3, 0j, STAR_COLOURS[number % len(STAR_COLOURS)])
            if number < self.galaxies:
                kind = (_RADII[ring % 2], turn, shear, GALAXY_COLOURS[ring % 3])
            for band, image in enumerate(images):
                stamp = _stamp(self.telescope, band, *kind, chromatic)
                image[y : y + 2 * STEP, x : x + 2 * STEP] += fluxes[number] * stamp
        return images.astype(np.float32)

    def write(self, images: np.ndarray, folder: Path) -> tuple[list[Path], list[Path]]:
        """The files of the bands, and those of their PSFs."""
        cards = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRPIX1": 211.0, "CRPIX2": 187.0}
        cards |= {"CRVAL1": 41.3, "CRVAL2": -7.9, "CD1_1": -0.2 / 3600, "CD2_2": 0.2 / 3600}
        names = [name for name, *_ in self.telescope.bands]
        files, psfs = ([folder / f"{stem}{name}.fits" for name in names] for stem in ("", "psf-"))
        for band, name in enumerate(names):
            header = fits.Header(cards | {"FILTER": name, "MAGZERO": 28.7})
            fits.writeto(files[band], images[band], header, overwrite=True)
            fits.writeto(psfs[band], self.telescope.psf_image(band), overwrite=True)
        return files, psfs


@cache
def _stamp(
    telescope: Telescope,
    band: int,
    radius: float,
    turn: int,
    shear: complex,
    colour: float,
    chromatic: bool,
) -> np.ndarray:
    """A star, or an exponential disc. Each ``turn`` has its own place within a pixel."""
    galsim, psf = _galsim(), telescope.psf_of(band, colour if chromatic else STAR_COLOURS[0])
    if radius:
        disc = galsim.Exponential(half_light_radius=radius)
        disc = disc.shear(g=_SHAPE, beta=(0.3 + np.pi * turn / _TURNS) * galsim.radians)
        psf = galsim.Convolve(disc.shear(g1=shear.real, g2=shear.imag), psf)
    offset = (0.23 * turn - 0.31, 0.37 - 0.19 * turn)
    image = psf.drawImage(nx=2 * STEP, ny=2 * STEP, scale=1, offset=offset).array
    return image * telescope.spectrum(band, colour)[1].sum()
