"""From sources to noise-free stamps."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from egljax.errors import InputError
from egljax.geometry.ellipse import inverse
from egljax.sim import direct, fourier
from egljax.sim.checks import as_floats, as_jacobian, as_pairs, common_shape, require
from egljax.sim.radial import RADIAL
from egljax.sim.source import Component, Source, broadcast, transform

MAX_SIDE = 2048
_REACH_OUTSIDE = fourier.MARGIN // 3
_PIXELS_AT_ONCE = 2**15  # keeps a block's modes in a CPU's cache


def draw(
    source: Source,
    shape: int | tuple[int, int],
    *,
    psf: Any = None,
    center: Any = None,
    jacobian: Any = None,
    pixel_response: bool = True,
    bandwidth: float = 2.0,
) -> Float[Array, "... H W"]:
    """The flux that falls in each pixel, with no noise. ``draw(psf, shape)`` gives a PSF image.

    The leading axes of ``source``, ``psf``, ``center`` and ``jacobian`` broadcast.

    Args:
        source: What to draw, in world units.
        shape: The stamp's side, or (height, width).
        psf: What to convolve it with: a profile, or a well-sampled PSF image as ``egljax.fit``
            takes it, which includes the pixel's response.
        center: The pixel position (x, y) of the source's origin; by default the stamp's middle.
        jacobian: [[du/dx, du/dy], [dv/dx, dv/dy]]; by default world units are pixels.
        pixel_response: Integrate over each pixel. If false, sample at its centre.
        bandwidth: The highest frequency of a convolution, in units of the Nyquist frequency.
            2 serves a PSF whose FWHM is 2 pixels or more; raise it for a sharper one.
    """
    shape = stamp_shape(shape)
    if not isinstance(source, Source):
        raise InputError("source must be a profile from egljax.sim, such as sim.exponential(3.0)")
    if not 0 < bandwidth <= 16:
        raise InputError(f"bandwidth must be above 0 and at most 16, not {bandwidth}")
    psf = as_psf(psf)
    middle = (np.array(shape[::-1]) - 1) / 2
    center = as_pairs("center", middle if center is None else center)
    if jacobian is not None:
        to_pixels = inverse(as_jacobian(jacobian))
        source = transform(source, to_pixels)
        psf = transform(psf, to_pixels) if isinstance(psf, Source) else psf
    batches = (source.batch_shape, psf_batch_shape(psf), center.shape[:-1])
    batch = common_shape("source, psf and center", *batches)
    for part in source.components:
        require(
            lambda center, offset: abs(center + offset - middle) <= middle + _REACH_OUTSIDE,
            f"the source's centre must lie in the stamp, or within {_REACH_OUTSIDE} pixels of it",
            center,
            part.offset,
        )
    grid = fourier.FftGrid(shape, float(bandwidth), bool(pixel_response))
    return _draw(source, psf, center, batch, grid)


def as_psf(psf: Any) -> Source | Array | None:
    if psf is None or isinstance(psf, Source):
        return psf
    if np.ndim(psf) < 2:
        raise InputError(
            "psf must be a profile from egljax.sim, such as sim.moffat(3.0), or an image"
        )
    image = as_floats("psf", psf)
    require(
        lambda p: np.isfinite(p).all() and p.sum((-2, -1)) > 0,
        "a PSF image must be finite and have a positive sum",
        image,
    )
    return image


def psf_batch_shape(psf: Source | Array | None) -> tuple[int, ...]:
    if psf is None:
        return ()
    return psf.batch_shape if isinstance(psf, Source) else psf.shape[:-2]


def stamp_shape(shape: Any) -> tuple[int, int]:
    sides = np.asarray(shape)
    if sides.dtype.kind not in "iu" or sides.shape not in ((), (2,)):
        raise InputError(f"shape must be a whole number or (height, width), not {shape!r}")
    if sides.min() < 1 or sides.max() > MAX_SIDE:
        raise InputError(f"a stamp's sides must be from 1 to {MAX_SIDE} pixels, not {shape!r}")
    height, width = np.broadcast_to(sides, 2).tolist()
    return height, width


def over_objects(one: Callable[[Any], Any], objects: Any, batch: tuple[int, ...], size: int) -> Any:
    """Apply ``one`` to each object, a block at a time. Every leaf's leading axes are ``batch``."""
    count = math.prod(batch)
    block = max(1, min(count, _PIXELS_AT_ONCE // size))
    # The last block is filled with repeats, so that it needs no code of its own.
    index = np.minimum(np.arange(-(-count // block) * block), count - 1).reshape(-1, block)
    blocks = jax.tree.map(lambda a: a.reshape(count, *a.shape[len(batch) :])[index], objects)
    return jax.tree.map(
        lambda a: a.reshape(index.size, *a.shape[2:])[:count].reshape(*batch, *a.shape[2:]),
        jax.lax.map(jax.vmap(one), blocks),
    )


@functools.partial(jax.jit, static_argnums=(3, 4))
def _draw(
    source: Source,
    psf: Source | Array | None,
    center: Array,
    batch: tuple[int, ...],
    grid: fourier.FftGrid,
) -> Array:
    dtype = jnp.result_type(*jax.tree.leaves((source, psf, center)), jnp.float32)
    source, psf, center = jax.tree.map(lambda a: a.astype(dtype), (source, psf, center))
    own_psf: Source | Array | None = None
    if isinstance(psf, Source) and psf.batch_shape:
        own_psf = broadcast(psf, batch)
    elif isinstance(psf, Array) and psf.ndim > 2:
        own_psf = jnp.broadcast_to(psf, batch + psf.shape[-2:])
    # A PSF that all objects share is transformed once.
    shared = _renderer(psf, grid) if own_psf is None else None

    def one(arguments: tuple[Source, Any, Array]) -> Array:
        source, own_psf, center = arguments
        return (shared or _renderer(own_psf, grid))(source, center)

    objects = (broadcast(source, batch), own_psf, jnp.broadcast_to(center, (*batch, 2)))
    return over_objects(one, objects, batch, math.prod(grid.shape))


def _renderer(psf: Source | Array | None, grid: fourier.FftGrid) -> Callable[[Source, Array], Any]:
    """A function from one source and its position to its image through this PSF."""

    def unconvolved(part: Component, position: Array) -> Array:
        if RADIAL[part.kind].within is None:
            return fourier.synthesise(fourier.spectrum(part, grid), position, grid)
        return (direct.integrate if grid.pixel_response else direct.sample)(
            part, position, grid.shape
        )

    if psf is None:
        return lambda source, center: sum(
            unconvolved(part, center + part.offset) for part in source.components
        )
    if not isinstance(psf, Source):
        return lambda source, center: fourier.convolve_with_image(source, psf, center, grid.shape)
    kernels = [(fourier.spectrum(part, grid), part.offset) for part in psf.components]
    return lambda source, center: sum(
        fourier.synthesise(
            kernel * fourier.spectrum(part, grid), center + part.offset + shift, grid
        )
        for kernel, shift in kernels
        for part in source.components
    )
