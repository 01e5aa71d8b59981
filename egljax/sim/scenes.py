"""Whole images of a deep, blended field, in the form that ``egljax.calibrate_image`` takes."""

import functools
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from egljax.errors import InputError
from egljax.sim.painting import SceneObjects, paint, psf_image

if TYPE_CHECKING:
    from astropy.io import fits
    from astropy.table import Table

#: One pair for the whole image, or a function from (n, 2) pixel positions to (n, 2) pairs.
Pairs = ArrayLike | Callable[[np.ndarray], ArrayLike]
PsfAt = Callable[[float, float], np.ndarray]

_BANDS = "ugri"
_MOST_PIXELS = 2**28
#: The PSF's FWHM in pixels. A sharper one has modes past the Nyquist frequency, which are lost.
_FWHM_RANGE = (3.0, 10.0)
#: The same objects are drawn for any constant shear up to this.
_ROOM_FOR_SHEAR = 0.1
_MARGIN = 40
_EVERYTHING = slice(None)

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


@dataclass(frozen=True, repr=False)
class Scene:
    """A simulated field and its truth. Measure it with ``egljax.calibrate_image(**scene.data)``."""

    image: np.ndarray
    """Sky-subtracted pixels at a zero point of 30: (H, W), or (bands, H, W)."""
    weight: np.ndarray
    """The true inverse variance, like ``image``. It is 1 if there is no noise."""
    psf: np.ndarray | PsfAt | list[PsfAt]
    """The PSF as an image, or a function of (x, y) that gives one; with bands, one for each."""
    clean: np.ndarray
    """``image`` before the noise."""
    truth: "Table"
    """The objects on the image: x, y, star, mag (of the last band), flux (by band), the disc's
    half-light radius in arcseconds, the bulge's share of the flux, the shape before lensing
    (own_g1, own_g2) and the shear there (g1, g2)."""
    pixel_scale: float
    """Arcseconds for each pixel."""

    @property
    def data(self) -> dict[str, np.ndarray | PsfAt | list[PsfAt]]:
        """What an observer would have, as keywords of ``egljax.calibrate_image``."""
        return {"image": self.image, "weight": self.weight, "psf": self.psf}

    def hdu(
        self,
        band: int = -1,
        *,
        center: tuple[float, float] = (150.0, 2.0),
        rows: slice = _EVERYTHING,
        columns: slice = _EVERYTHING,
    ) -> "fits.PrimaryHDU":
        """One band, or a tile of it, for ``egljax shear``: x points west and y north.

        ``center`` is the (ra, dec) of the whole scene's middle, in degrees.
        """
        from astropy.io import fits

        height, width = self.image.shape[-2:]
        bands = self.image.reshape(-1, height, width)
        cards = {
            "CTYPE1": "RA---TAN",
            "CTYPE2": "DEC--TAN",
            "CRVAL1": center[0],
            "CRVAL2": center[1],
            "CRPIX1": (width + 1) / 2 - columns.indices(width)[0],
            "CRPIX2": (height + 1) / 2 - rows.indices(height)[0],
            "CDELT1": -self.pixel_scale / 3600,
            "CDELT2": self.pixel_scale / 3600,
            "MAGZERO": ZERO_POINT,
            "FILTER": _BANDS[-len(bands) :][band],
        }
        return fits.PrimaryHDU(bands[band, rows, columns].copy(), fits.Header(cards))

    def __repr__(self) -> str:
        size = "×".join(map(str, self.image.shape))
        return f"<Scene of {len(self.truth):,} objects on {size} pixels>"


def scene(
    seed: int,
    shape: int | tuple[int, int] = 1024,
    *,
    shear: Pairs = (0.0, 0.0),
    fwhm: ArrayLike = 0.8,
    psf_e: Pairs = (0.04, 0.02),
    noise: ArrayLike = 0.5,
    stars: float = 2.0,
    faintest: float = 27.0,
    pixel_scale: float = 0.2,
) -> Scene:
    """Draw a field of blended galaxies and stars, by default like a ten-year Rubin i-band coadd.

    The same seed gives the same objects and the same noise, whatever the shear and the PSF. Use it
    to try ``calibrate_image`` or the commands on a sky whose shear is known.

    ```python
    field = sim.scene(0, 400, shear=(0.02, 0), fwhm=[0.9, 0.7])
    field.hdu(1).writeto("i.fits")
    ```

    Args:
        seed: A whole number.
        shape: The image's side, or (height, width).
        shear: The reduced shear (g1, g2) of the whole scene, which moves the objects too. Or a
            function from (n, 2) pixel positions to (n, 2) shears, each applied in place.
        fwhm: The Moffat PSF's, in arcseconds. A list of up to four makes bands, blue to red.
        psf_e: The PSF's distortion (e1, e2), or a function like that of ``shear``.
        noise: The standard deviation of a pixel: one for all bands, or one for each.
        stars: The number of stars per square arcminute, from magnitude 17 to 24.
        faintest: The magnitude of the faintest galaxies, from 20 to 30.
        pixel_scale: Arcseconds for each pixel.
    """
    if not (isinstance(seed, numbers.Integral) and seed >= 0):
        raise InputError(f"seed must be a whole number, 0 or more, not {seed!r}")
    scale = _within("pixel_scale", pixel_scale, 0.01, 5).item()
    widths = _within("fwhm, in pixels,", _floats("fwhm", fwhm) / scale + 1e-9, *_FWHM_RANGE)
    sigma = _within("noise", noise, 0, 1e15)
    if widths.ndim > 1 or not 0 < widths.size <= len(_BANDS):
        raise InputError(f"fwhm must be a number, or one for each of up to {len(_BANDS)} bands")
    if sigma.shape not in ((), widths.shape):
        raise InputError("noise must be a number, or one for each band that fwhm has")
    height, width = _image_shape(shape, widths.size)
    sky_seed, noise_seed = np.random.SeedSequence(int(seed)).spawn(2)

    constant = 0j if callable(shear) else _at("shear", shear, np.zeros((1, 2)))[0]
    room = max(_ROOM_FOR_SHEAR, abs(constant))
    padded = np.array([width, height]) + 2 * _MARGIN
    size = (padded + 1.5 * room * padded.max()) / np.sqrt(1 - room**2) * scale
    depth = _within("faintest", faintest, 20, 30).item(), _within("stars", stars, 0, 1000).item()
    objects = populate(np.random.default_rng(sky_seed), (size[0], size[1]), *depth)
    place = (objects.place + constant * objects.place.conj()) / np.sqrt(1 - abs(constant) ** 2)
    xy = np.stack([place.real, place.imag], -1) / scale + (np.array([width, height]) - 1) / 2
    beyond = np.maximum(-0.5 - xy, xy + 0.5 - [width, height]).max(1)
    near = beyond < _MARGIN
    objects, xy, inside = Population(*(part[near] for part in objects)), xy[near], beyond[near] < 0

    g, own = _at("shear", shear, xy), objects.g
    lensed = (own + g) / (1 + g.conj() * own)
    bluer = np.arange(widths.size)[::-1]
    flux = 10 ** (0.4 * (ZERO_POINT - objects.mag - np.outer(bluer, objects.colour)))
    looks = (objects.radius / scale, objects.bulge, lensed, _psf_shear(psf_e, xy))
    bands = zip(flux, widths.ravel(), strict=True)
    clean = np.stack([paint((height, width), SceneObjects(xy, f, *looks), w) for f, w in bands])
    clean = clean.reshape(*widths.shape, height, width)

    sigma = sigma.astype(np.float32)[..., None, None]
    deviates = np.random.default_rng(noise_seed).standard_normal(clean.shape, np.float32)
    weight = np.broadcast_to(1 / np.where(sigma > 0, sigma, 1) ** 2, clean.shape)
    truth = _truth(objects, xy, flux.T.reshape(len(xy), *widths.shape), g)[inside]
    return Scene(clean + sigma * deviates, weight, _psf(widths, psf_e), clean, truth, scale)


def _floats(name: str, value: ArrayLike) -> np.ndarray:
    try:
        return np.asarray(value, float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a number or an array of numbers") from None


def _within(name: str, value: ArrayLike, low: float, high: float) -> np.ndarray:
    values = _floats(name, value)
    if not np.all((values >= low) & (values <= high)):
        raise InputError(f"{name} must be from {low:g} to {high:g}, not {values.round(6)}")
    return values


def _image_shape(shape: int | tuple[int, int], bands: int) -> tuple[int, int]:
    sides = np.asarray(shape)
    if sides.dtype.kind not in "iu" or sides.shape not in ((), (2,)) or sides.min() < 1:
        raise InputError(f"shape must be a whole number above 0 or (height, width), not {shape!r}")
    height, width = np.broadcast_to(sides, 2).tolist()
    if bands * height * width > _MOST_PIXELS:
        raise InputError(f"a scene has at most {_MOST_PIXELS:,} pixels: draw several")
    return height, width


def _at(name: str, pairs: Pairs, xy: np.ndarray) -> np.ndarray:
    """A pair at each position, as complex numbers."""
    values = _floats(name, pairs(xy) if callable(pairs) else pairs)
    if values.shape not in ((2,), xy.shape if callable(pairs) else (2,)):
        raise InputError(f"{name} must be a pair, or a function that gives one for each position")
    if not np.all(np.sum(values**2, -1) < 1):
        raise InputError(f"|{name}| must be below 1 everywhere")
    return np.broadcast_to(values, xy.shape) @ np.array([1, 1j])


def _psf_shear(psf_e: Pairs, xy: np.ndarray) -> np.ndarray:
    e = _at("psf_e", psf_e, xy)
    return e / (1 + np.sqrt(1 - abs(e) ** 2))


def _psf_at(fwhm: float, psf_e: Pairs, x: float, y: float) -> np.ndarray:
    return psf_image(fwhm, _psf_shear(psf_e, np.array([[x, y]], float))[0])


def _psf(widths: np.ndarray, psf_e: Pairs) -> np.ndarray | PsfAt | list[PsfAt]:
    models: list[PsfAt] = [functools.partial(_psf_at, fwhm, psf_e) for fwhm in widths.ravel()]
    if callable(psf_e):
        return models if widths.ndim else models[0]
    images = np.stack([model(0, 0) for model in models])
    return images if widths.ndim else images[0]


def _truth(objects: "Population", xy: np.ndarray, flux: np.ndarray, g: np.ndarray) -> "Table":
    from astropy.table import Table

    columns = {"x": xy[:, 0], "y": xy[:, 1], "star": objects.radius == 0, "mag": objects.mag}
    columns |= {"flux": flux, "radius": objects.radius, "bulge": objects.bulge}
    columns |= {"own_g1": objects.g.real, "own_g2": objects.g.imag, "g1": g.real, "g2": g.imag}
    return Table(columns)


class Population(NamedTuple):
    """The galaxies and stars of a field before any shear. A star has a radius of zero."""

    place: np.ndarray
    """The position x + iy, in arcseconds from the middle."""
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
