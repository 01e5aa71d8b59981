"""Deep, blended scenes drawn by GalSim, with the shear applied to the whole sky."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

import numpy as np

from egljax.errors import import_extra
from egljax.experiments.deep_sky import (
    DETECTABLE,
    accuracy,
    band_fluxes,
    galaxies_per_arcmin2,
    galaxy,
    galaxy_magnitudes,
    half_light_radii,
    star_magnitudes,
)
from egljax.experiments.harness import Run

if TYPE_CHECKING:
    from galsim import GSObject

SIDE = 1024
#: The σ of a pixel of 0.2″ at a zero point of 30, as in a ten-year Rubin i-band coadd.
NOISE = 0.5
#: Galaxies fill a square this many times as wide as the image, so that a shear empties no edge.
_PADDED_SIDE = 1.05
_STARS_PER_ARCMIN2 = 8


@dataclass(frozen=True)
class Conditions:
    """What a scene holds, and the telescope that sees it."""

    psf: Literal["moffat", "varying", "space"] = "moffat"
    fwhms: tuple[float, ...] = (0.8,)
    """The PSF's FWHM in each band, in arcseconds."""
    jacobian: tuple[float, float, float, float] = (0.2, 0.0, 0.0, 0.2)
    shear: tuple[float, float] = (0.02, 0.0)
    clustered: bool = False

    @property
    def matrix(self) -> np.ndarray:
        """The Jacobian, in arcseconds a pixel."""
        return np.reshape(self.jacobian, (2, 2))

    @property
    def pixel(self) -> float:
        """The side of a square pixel of the same area."""
        return float(np.sqrt(abs(np.linalg.det(self.matrix))))

    @property
    def oversampling(self) -> int:
        """PSF samples to a pixel."""
        return 3 if self.psf == "space" else 1

    def lens(self, sign: int) -> np.ndarray:
        """The matrix that the shear, with this sign, applies to positions in pixels."""
        g1, g2 = np.multiply(sign, self.shear)
        world = np.array([[1 + g1, g2], [g2, 1 - g1]]) / np.sqrt(1 - g1**2 - g2**2)
        return np.linalg.solve(self.matrix, world @ self.matrix)

    def profile(self, band: int, x: float = SIDE / 2, y: float = SIDE / 2) -> "GSObject":
        """The PSF at a pixel, without the pixel's response. Its distortion is 0.05."""
        galsim = import_extra("galsim", "bench")
        fwhm, e1, e2 = self.fwhms[band], 0.04, 0.03
        if self.psf == "space":
            return galsim.Airy(fwhm / 1.03, obscuration=0.3).shear(e1=e1, e2=e2)
        if self.psf == "varying":
            u, v = 2 * x / SIDE - 1, 2 * y / SIDE - 1
            fwhm, e1, e2 = fwhm * (1 + 0.04 * u + 0.02 * v * v), e1 + 0.02 * v, e2 + 0.02 * u * v
        return galsim.Moffat(2.5, fwhm=fwhm).shear(e1=e1, e2=e2)

    def psf_image(self, band: int, x: float = SIDE / 2, y: float = SIDE / 2) -> np.ndarray:
        """The PSF as egljax takes it."""
        galsim, fine = import_extra("galsim", "bench"), self.oversampling
        seen = galsim.JacobianWCS(*self.jacobian).toImage(self.profile(band, x, y))
        stamp = {"nx": 49 * fine, "ny": 49 * fine, "scale": 1 / fine, "method": "no_pixel"}
        return galsim.Convolve(seen, galsim.Pixel(1)).drawImage(**stamp).array


@dataclass(frozen=True)
class Sources:
    """Profiles before lensing, their places in arcseconds, and their fluxes in each band."""

    profiles: list["GSObject"]
    places: np.ndarray
    fluxes: np.ndarray


def galaxies(sky: Conditions, random: np.random.Generator) -> Sources:
    """The galaxies of one scene."""
    side = _PADDED_SIDE * SIDE * sky.pixel
    count = random.poisson(galaxies_per_arcmin2(*DETECTABLE) * (side / 60) ** 2)
    magnitude = galaxy_magnitudes(count, *DETECTABLE, random)
    radius = half_light_radii(magnitude, random)
    places = random.uniform(-side / 2, side / 2, (count, 2))
    if sky.clustered:  # half of them in groups of about ten, 4″ across
        members = count // 2
        centres = places[-(count // 20) :][random.integers(count // 20, size=members)]
        places[:members] = centres + random.normal(0, 4.0, (members, 2))
    places = places @ (sky.matrix / sky.pixel).T if sky.jacobian[1] else places
    profiles = [galaxy(r, random) for r in radius]
    return Sources(profiles, places, band_fluxes(magnitude, len(sky.fwhms), random))


def stars(sky: Conditions, random: np.random.Generator) -> Sources:
    """Point sources from i = 15 to 25."""
    galsim, side = import_extra("galsim", "bench"), SIDE * sky.pixel
    count = random.poisson(_STARS_PER_ARCMIN2 * (side / 60) ** 2)
    magnitude = star_magnitudes(count, random)
    places = random.uniform(-side / 2, side / 2, (count, 2))
    fluxes = band_fluxes(magnitude, len(sky.fwhms), random)
    return Sources([galsim.DeltaFunction()] * count, places, fluxes)


def in_pixels(sky: Conditions, sources: Sources, sign: int, turned: bool = False) -> np.ndarray:
    """The pixel positions (x, y) at which the sources are seen."""
    places = sources.places @ [[0, 1], [-1, 0]] if turned else sources.places
    return places @ (sky.lens(sign) @ np.linalg.inv(sky.matrix)).T + (SIDE - 1) / 2


def draw(sky: Conditions, sources: Sources, sign: int, turned: bool = False) -> np.ndarray:
    """Noise-free images (bands, SIDE, SIDE). The sky is ``turned`` by 90° before it is sheared."""
    galsim = import_extra("galsim", "bench")
    to_pixels = sky.lens(sign) @ np.linalg.inv(sky.matrix)
    to_pixels = to_pixels @ [[0, -1], [1, 0]] if turned else to_pixels
    wcs, pixel = galsim.JacobianWCS(*sky.jacobian), galsim.Pixel(1)
    bounds = galsim.BoundsI(0, SIDE - 1, 0, SIDE - 1)
    images = [galsim.ImageF(bounds, scale=1) for _ in sky.fwhms]
    psfs = [wcs.toImage(sky.profile(band)) for band in range(len(images))]
    places = in_pixels(sky, sources, sign, turned)
    for profile, (x, y), fluxes in zip(sources.profiles, places, sources.fluxes, strict=True):
        lensed = profile.transform(*to_pixels.ravel()) * sky.pixel**2  # its flux stays the same
        for band, (image, flux) in enumerate(zip(images, fluxes, strict=True)):
            psf = wcs.toImage(sky.profile(band, x, y)) if sky.psf == "varying" else psfs[band]
            seen = galsim.Convolve(lensed, psf, pixel, gsparams=accuracy(flux))
            stamp = seen.drawImage(center=galsim.PositionD(x, y), scale=1, method="no_pixel")
            if (common := stamp.bounds & bounds).isDefined():
                image[common].array[...] += flux * stamp[common].array
    return np.stack([image.array for image in images])


def drawn_pair(run: Run, sky: Conditions, number: int, turned: bool = False) -> np.ndarray:
    """A scene's galaxies at +g and at −g. Drawing is slow, so they are kept in the run's folder."""

    def both() -> list[np.ndarray]:
        return [draw_both(sky, galaxies(sky, np.random.default_rng(number)), turned)]

    return run.saved("scene", (sky, number, turned), both)[0]


def draw_both(sky: Conditions, sources: Sources, turned: bool = False) -> np.ndarray:
    """(2, bands, SIDE, SIDE): the sources at +g and at −g."""
    return np.stack([draw(sky, sources, sign, turned) for sign in (1, -1)])
