"""Drawing many objects on one image, in NumPy, since no two scenes have as many objects.

Each object is drawn from its Fourier transform, on a stamp that is wide enough for its wings.
"""

import functools
from typing import NamedTuple

import numpy as np
from scipy import fft

from egljax.sim.radial import (
    DE_VAUCOULEURS_B,
    DE_VAUCOULEURS_PEAK,
    EXPONENTIAL_HALF_LIGHT,
    de_vaucouleurs_table,
)

MOFFAT_BETA = 3.5
#: A bulge's half-light radius over its disc's.
BULGE_RADIUS = 0.5
PSF_SIDE = 48

_SIDES = np.array([32, 48, 64, 96, 128, 192, 256, 384, 512])
#: A stamp follows the wings down to this many counts in a pixel.
_FAINTEST_WING = 0.01
_PIXELS_AT_ONCE = 2**17
_FWHM_PER_SCALE = 2 * np.sqrt(2 ** (1 / MOFFAT_BETA) - 1)


class SceneObjects(NamedTuple):
    """Objects as one band sees them, in pixels. Shapes are reduced shears g1 + i g2."""

    xy: np.ndarray
    flux: np.ndarray
    radius: np.ndarray
    bulge: np.ndarray
    g: np.ndarray
    psf_g: np.ndarray


def paint(shape: tuple[int, int], objects: SceneObjects, fwhm: float) -> np.ndarray:
    """The objects through a Moffat PSF, integrated over the pixels."""
    image = np.zeros(shape, np.float32)
    sides = _SIDES.take(np.searchsorted(_SIDES, 2 * _extent(objects, fwhm)), mode="clip")
    corners = np.rint(objects.xy).astype(int) - sides[:, None] // 2
    seen = np.all((corners < shape[::-1]) & (corners + sides[:, None] > 0), 1)
    for side in np.unique(sides[seen]).tolist():
        rows = np.flatnonzero(seen & (sides == side))
        for part in np.array_split(
            rows, min(len(rows), 1 + len(rows) * side**2 // _PIXELS_AT_ONCE)
        ):
            some = SceneObjects(*(values[part] for values in objects))
            stamps = _stamps(some._replace(xy=some.xy - corners[part]), fwhm, side)
            for (x, y), stamp in zip(corners[part].tolist(), stamps, strict=True):
                target = image[max(y, 0) : y + side, max(x, 0) : x + side]
                target += stamp[max(-y, 0) :, max(-x, 0) :][: len(target), : target.shape[1]]
    return image


def psf_image(fwhm: float, g: complex) -> np.ndarray:
    """The PSF with the pixel's response, centred on its image."""
    middle, none = np.full((1, 2), (PSF_SIDE - 1) / 2), np.zeros(1)
    return _stamps(SceneObjects(middle, none + 1, none, none, none + 0j, none + g), fwhm, PSF_SIDE)[
        0
    ]


def _extent(objects: SceneObjects, fwhm: float) -> np.ndarray:
    """How far from its centre each object's light has fallen to the faintest that is drawn."""
    light = objects.flux / _FAINTEST_WING
    scale = fwhm / _FWHM_PER_SCALE
    wings = scale * (light * (MOFFAT_BETA - 1) / (np.pi * scale**2)) ** (0.5 / MOFFAT_BETA)
    disc, bulge = (
        np.maximum(objects.radius * share, 1e-3)
        for share in (1 / EXPONENTIAL_HALF_LIGHT, BULGE_RADIUS)
    )
    disc_peak = light / (2 * np.pi * disc**2)
    bulge_peak = light * objects.bulge * DE_VAUCOULEURS_PEAK / bulge**2
    own = np.maximum(
        disc * np.log1p(disc_peak), bulge * (np.log1p(bulge_peak) / DE_VAUCOULEURS_B) ** 4
    )
    return np.hypot(wings, own * np.exp(np.arctanh(abs(objects.g))))


@functools.cache
def _modes(side: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """kx, ky, the three products of the two, and the pixel's transform."""
    kx, ky = 2 * np.pi * fft.rfftfreq(side), 2 * np.pi * fft.fftfreq(side)
    x, y = np.meshgrid(kx, ky)
    products = np.stack([x**2 + y**2, x**2 - y**2, 2 * x * y]).astype(np.float32)
    pixel = np.sinc(x / (2 * np.pi)) * np.sinc(y / (2 * np.pi))
    return kx, ky, products, pixel.astype(np.float32)


def _stamps(objects: SceneObjects, fwhm: float, side: int) -> np.ndarray:
    kx, ky, products, pixel = _modes(side)

    def squared_wavenumber(size: np.ndarray | float, g: np.ndarray) -> np.ndarray:
        form = np.stack([1 + abs(g) ** 2, 2 * g.real, 2 * g.imag], -1)
        form *= (size**2 / (1 - abs(g) ** 2))[:, None]
        return np.tensordot(form.astype(np.float32), products, 1)

    k2 = squared_wavenumber(objects.radius / EXPONENTIAL_HALF_LIGHT, objects.g)
    modes = 1 / ((1 + k2) * np.sqrt(1 + k2))
    if len(rows := np.flatnonzero(objects.bulge)):
        k = np.sqrt(k2[rows]) * (BULGE_RADIUS * EXPONENTIAL_HALF_LIGHT)
        share = objects.bulge[rows, None, None]
        modes[rows] += share * (np.interp(k, *de_vaucouleurs_table()) - modes[rows])

    one_psf = np.all(objects.psf_g == objects.psf_g[0])
    k2 = squared_wavenumber(fwhm / _FWHM_PER_SCALE, objects.psf_g[: 1 if one_psf else None])
    k = np.minimum(np.sqrt(k2), 40)  # the cap keeps slow subnormal numbers out
    modes *= (1 + k + k2 / 3) * np.exp(-k) * pixel

    across = objects.flux[:, None] * np.exp(-1j * kx * objects.xy[:, :1])
    down = np.exp(-1j * ky * objects.xy[:, 1:])
    shifted = modes * across.astype(np.complex64)[:, None] * down.astype(np.complex64)[..., None]
    return fft.irfft2(shifted, (side, side), overwrite_x=True)
