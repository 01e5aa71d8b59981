"""Pixel values of a convolved profile, as a sum over Fourier modes.

For an analytic PSF the modes are not evenly spaced. They crowd toward k = 0, where the wings live,
so that no wing wraps round; further out they are only as close as a compact core needs.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from egljax.sim.radial import RADIAL
from egljax.sim.source import Component, Source

#: Pixels between the stamp and the nearest periodic copy of a core that sits on its far edge.
MARGIN = 24
_CROWDING, _CROWD_WIDTH = 0.9, 12.0


class FftGrid(NamedTuple):
    """The pixels to fill, and how finely."""

    shape: tuple[int, int]
    bandwidth: float
    pixel_response: bool


def _modes(side: int, grid: FftGrid) -> tuple[np.ndarray, np.ndarray]:
    """Positive wavenumbers along one axis, and their weights."""
    spacing = 2 * np.pi / (side + MARGIN)
    count = grid.bandwidth * np.pi / spacing + _CROWDING * _CROWD_WIDTH
    u = np.arange(8 * np.ceil(count / 8)) + 0.5
    crowd = np.tanh(u / _CROWD_WIDTH)
    k = spacing * (u - _CROWDING * _CROWD_WIDTH * crowd)
    width = spacing * (1 - _CROWDING * (1 - crowd**2))
    return k, width * np.sinc(k / (2 * np.pi)) if grid.pixel_response else width


def _transform(part: Component, kx: np.ndarray, ky: np.ndarray) -> Array:
    a = part.linear
    kx, ky = kx.astype(a.dtype), ky.astype(a.dtype)
    k2 = (a[0, 0] * kx + a[1, 0] * ky) ** 2 + (a[0, 1] * kx + a[1, 1] * ky) ** 2
    return part.flux * RADIAL[part.kind].transform(jnp.maximum(k2, 1e-20), part.beta)


def spectrum(part: Component, grid: FftGrid) -> Float[Array, "2 ky kx"]:
    """The transform about the component's own centre, at (kx, ky) and at (kx, −ky)."""
    ky, kx = (_modes(side, grid)[0] for side in grid.shape)
    return _transform(part, kx, np.stack([ky, -ky])[..., None])


def _waves(side: int, grid: FftGrid, center: Array) -> Float[Array, "2 k side"]:
    """Weighted cos and sin of k (x − center), by angle addition to spare most of the sines."""
    k, weight = _modes(side, grid)
    phase = k[:, None] * (np.arange(side) - (side - 1) / 2)
    cos, sin = ((weight[:, None] * wave(phase)).astype(center.dtype) for wave in (np.cos, np.sin))
    shift = k.astype(center.dtype)[:, None] * (center - (side - 1) / 2)
    return np.stack([cos, sin]) * jnp.cos(shift) + np.stack([sin, -cos]) * jnp.sin(shift)


def synthesise(
    modes: Float[Array, "2 ky kx"], center: Float[Array, " 2"], grid: FftGrid
) -> Float[Array, "H W"]:
    """The image of a point-symmetric profile at ``center``, from its ``spectrum``."""
    signs = np.array([1, -1], modes.dtype)[:, None, None]
    by_parity = (modes[1] + signs * modes[0]) / (2 * np.pi**2)
    rows = jnp.matmul(by_parity, _waves(grid.shape[1], grid, center[0]), precision="highest")
    columns = _waves(grid.shape[0], grid, center[1])
    return jnp.einsum("pky,pkx->yx", columns, rows, precision="highest")


def convolve_with_image(
    source: Source, psf: Float[Array, "h w"], center: Float[Array, " 2"], shape: tuple[int, int]
) -> Float[Array, "H W"]:
    """The image of ``source`` through a well-sampled PSF image that includes the pixel."""
    period = [
        16 * -(-(max(2 * side, side + psf_side) + MARGIN) // 16)
        for side, psf_side in zip(shape, psf.shape, strict=True)
    ]
    ky = (2 * np.pi * np.fft.fftfreq(period[0])[:, None]).astype(psf.dtype)
    kx = (2 * np.pi * np.fft.rfftfreq(period[1])).astype(psf.dtype)
    origin = center - ((np.array(psf.shape[::-1]) - 1) / 2).astype(psf.dtype)
    modes = sum(
        _transform(part, kx, ky)
        * jnp.exp(-1j * kx * (origin + part.offset)[0])
        * jnp.exp(-1j * ky * (origin + part.offset)[1])
        for part in source.components
    )
    image = jnp.fft.irfft2(modes * jnp.fft.rfft2(psf / psf.sum(), period), period)
    return image[: shape[0], : shape[1]]
