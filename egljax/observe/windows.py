"""Sums over the part of a stamp that an ellipse covers."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from egljax.backend.arrays import Tree, loops_are_free
from egljax.observe.exposures import OUTERMOST, Exposures, Footprint

#: Windows for sums over pixels, and for transforms, which cost more to begin.
SMALL, LARGE = 32, 48


def sum_masked(
    function: Callable[..., Tree], exposure: Exposures, mask: Footprint, radius: float, side: int
) -> Tree:
    """Σ function(x, y, image, weight, share), where ``share`` is the mask, on usable pixels."""

    def window(x: Array, y: Array, owned: Array, image: Array, weight: Array) -> Tree:
        share = mask.share(x - mask.center[0], y - mask.center[1], radius)
        return function(x, y, image, weight, jnp.where(owned & (weight > 0), share, 0))

    return sum_near(window, mask, OUTERMOST * radius, exposure.image, exposure.weight, side=side)


def sum_near(
    function: Callable[..., Tree],
    footprint: Footprint,
    radius: float,
    *images: Array,
    side: int = SMALL,
) -> Tree:
    """Σ function(x, y, owned, *windows), over windows that hold all within ``radius`` σ.

    x and y are those of a window's columns and rows, and ``owned`` leaves out what another
    window has. Where a loop of any length is free, this cost does not grow with the stamp.
    """
    (height, width), dtype = images[0].shape, images[0].dtype
    if not loops_are_free() or 3 * min(height, width) <= 4 * side:
        return function(
            jnp.arange(width, dtype=dtype), jnp.arange(height, dtype=dtype), True, *images
        )
    room = jnp.array([width, height], dtype)
    reach = radius * jnp.sqrt(jnp.stack([footprint.xx, footprint.yy]))
    first = jnp.clip(jnp.nan_to_num(jnp.ceil(footprint.center - reach)), 0, room - side)
    last = jnp.minimum(jnp.nan_to_num(footprint.center + reach), room - 1)
    counts = jnp.floor(jnp.maximum(last - first, 0) / side) + 1

    @jax.jit  # traced once, for its shapes and for the loop
    def one(index: Array, first: Array, counts: Array, *images: Array) -> Tree:
        row = jnp.floor((index + 0.5) / counts[0])
        start = first + side * jnp.stack([index - row * counts[0], row])
        corner = jnp.minimum(start, room - side)
        x, y = (corner[k] + jnp.arange(side, dtype=dtype) for k in range(2))
        place = (corner[1].astype(jnp.uint32), corner[0].astype(jnp.uint32))
        windows = [jax.lax.dynamic_slice(image, place, (side, side)) for image in images]
        return function(x, y, (x >= start[0]) & (y >= start[1])[:, None], *windows)

    def add(state: tuple[Array, Tree]) -> tuple[Array, Tree]:
        index, total = state
        return index + 1, jax.tree.map(jnp.add, total, one(index, first, counts, *images))

    zero = jnp.zeros((), dtype)
    nothing = jax.tree.map(jnp.zeros_like, one.eval_shape(zero, first, counts, *images))
    return jax.lax.while_loop(lambda state: state[0] < counts.prod(), add, (zero, nothing))[1]
