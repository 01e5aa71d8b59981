"""One sky that GalSim draws in several images, each through its own PSF and at its own place."""

from functools import cache

import galsim
import numpy as np
from astropy.io import fits

SHAPE = (430, 510)
MIDDLE = (np.array(SHAPE[::-1]) - 1) / 2
NOISE = 0.73
MOFFAT = galsim.Moffat(3, fwhm=3.6).shear(e1=0.04)
WIDE = galsim.Moffat(4, fwhm=6.7).shear(e2=-0.05)
#: Its peak and its centroid lie 0.3 pixels apart.
LOPSIDED = 0.8 * galsim.Gaussian(fwhm=3.3) + 0.2 * galsim.Gaussian(fwhm=5.1).shift(1.7, -1.1)
_SIDE = 40


def moved(shift=(0, 0), turn=0.0, scale=0.0, shear=0.0, bend=0.0):
    """The offset at (n, 2) positions. ``turn`` is in radians, and ``bend`` in pixels at an edge."""

    def at(xy):
        z = (xy - MIDDLE) @ [1, 1j]
        offset = z * (scale + 1j * turn) + shear * z.conj() + bend * (z.real / MIDDLE[0]) ** 2
        return np.stack([offset.real, offset.imag], -1) + shift

    return at


@cache
def objects(seed=0, stars=0.25):
    """Positions, and profiles: stars, and galaxies with a knot off their middle."""
    random = np.random.default_rng(seed)
    xy = np.mgrid[35 : SHAPE[1] - 30 : 37, 35 : SHAPE[0] - 30 : 37].reshape(2, -1).T
    xy, profiles = xy + random.uniform(-7, 7, xy.shape), []
    for is_star in random.random(len(xy)) < stars:
        disc = galsim.Gaussian(sigma=random.uniform(1.2, 2.2)).shear(g1=random.normal(0, 0.15))
        knot = galsim.Gaussian(sigma=0.8, flux=0.1).shift(*random.normal(0, 1.3, 2))
        flux = np.exp(random.uniform(6, 7.7))
        profiles.append(
            galsim.Gaussian(sigma=1e-3, flux=4 * flux) if is_star else (disc + knot) * flux
        )
    return xy, profiles


@cache
def _modes(psf, seed, stars, jacobian):
    """Each object's stamp in Fourier space, where it can be moved exactly."""
    stamps = [
        galsim.Convolve(profile.transform(*jacobian).withFlux(profile.flux), psf)
        .drawImage(nx=_SIDE, ny=_SIDE, scale=1)
        .array
        for profile in objects(seed, stars)[1]
    ]
    return np.fft.rfft2(stamps)


def drawn(psf=MOFFAT, offset=None, *, noise=1, level=NOISE, seed=0, stars=0.25):
    """An image of the sky, mapped from each position to that plus its ``offset``."""
    xy, image = objects(seed, stars)[0], np.zeros(np.add(SHAPE, 2 * _SIDE))
    corners = xy + (offset(xy) if offset else 0) + (_SIDE + 1) / 2
    ky, kx = np.fft.fftfreq(_SIDE)[:, None], np.fft.rfftfreq(_SIDE)
    slopes = offset(MIDDLE + np.eye(2)) - offset(MIDDLE - np.eye(2)) if offset else 0
    jacobian = tuple((np.eye(2) + slopes / 2).T.round(5).ravel())
    for modes, corner in zip(_modes(psf, seed, stars, jacobian), corners, strict=True):
        (x, y), (dx, dy) = corner.astype(int), corner % 1
        stamp = np.fft.irfft2(modes * np.exp(-2j * np.pi * (kx * dx + ky * dy)))
        image[y : y + _SIDE, x : x + _SIDE] += stamp
    sky = np.random.default_rng(noise).normal(0, level, SHAPE)
    return np.float32(image[_SIDE:-_SIDE, _SIDE:-_SIDE] + sky)


def psf_image(psf=MOFFAT, offset=(0, 0), oversampling=1):
    """With the pixel's response, and ``offset`` pixels off its middle."""
    side, whole = 41 * oversampling, galsim.Convolve(psf.shift(*offset), galsim.Pixel(1))
    return whole.drawImage(nx=side, ny=side, scale=1 / oversampling, method="no_pixel").array


def write(path, pixels, band="", reference=(0, 0)):
    """A file whose WCS expects the objects ``reference`` pixels from their positions."""
    x, y = MIDDLE + 1 + reference
    cards = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRPIX1": x, "CRPIX2": y, "FILTER": band}
    cards |= {"CRVAL1": 213.7, "CRVAL2": 11.3, "CD1_1": -0.2 / 3600, "CD2_2": 0.2 / 3600}
    fits.writeto(path, pixels, fits.Header(cards if band else {}), overwrite=True)
    return path


def paired(found, expected, within=0.5):
    """The rows of two catalogues that lie at each of the objects."""
    xy, rows = objects()[0], []
    for table in (found, expected):
        apart = np.hypot(table["x"].data - xy[:, :1], table["y"].data - xy[:, 1:])
        assert np.nanmin(apart, 1).max() < 1 + within
        rows.append(table[np.nanargmin(apart, 1)])
    return rows


def assert_same_shapes(found, expected, names=("cal_e1", "cal_e2"), places=0.02):
    """Apart from their noise. A pixel between two bands changes e1 by about 0.05."""
    ours, theirs = paired(found, expected)
    used = (theirs["cal_size"] > 0.3) & (theirs["cal_weight"] > 0)
    assert used.sum() > 80 and np.all(ours["cal_weight"][used] > 0)
    for name in names:
        assert abs(np.mean((ours[name] - theirs[name])[used])) < 0.003, name
    for name in "xy":
        assert np.sqrt(np.mean((ours[name] - theirs[name])[used] ** 2)) < places, name
