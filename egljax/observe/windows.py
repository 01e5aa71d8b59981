"""Sums over the part of a stamp that an ellipse covers."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from egljax.backend.arrays import Tree, loops_are_free
from egljax.observe.exposures import Footprint

_SIDE = 32


def sum_near(
    function: Callable[..., Tree], footprint: Footprint, radius: float, *images: Array
) -> Tree:
    """Σ function(x, y, owned, *windows), over windows that hold all within ``radius`` σ.

    x and y are those of a window's columns and rows, and ``owned`` leaves out what another
    window has. Where a loop of any length is free, this cost does not grow with the stamp.
    """
    (height, width), dtype = images[0].shape, images[0].dtype
    if not loops_are_free() or min(height, width) <= _SIDE:
        return function(
            jnp.arange(width, dtype=dtype), jnp.arange(height, dtype=dtype), True, *images
        )
    room = jnp.array([width, height], dtype)
    reach = radius * jnp.sqrt(jnp.stack([footprint.xx, footprint.yy]))
    first = jnp.clip(jnp.nan_to_num(jnp.ceil(footprint.center - reach)), 0, room - _SIDE)
    last = jnp.minimum(jnp.nan_to_num(footprint.center + reach), room - 1)
    counts = jnp.floor(jnp.maximum(last - first, 0) / _SIDE) + 1

    @jax.jit  # traced once, for its shapes and for the loop
    def one(index: Array, first: Array, counts: Array, *images: Array) -> Tree:
        row = jnp.floor((index + 0.5) / counts[0])
        start = first + _SIDE * jnp.stack([index - row * counts[0], row])
        corner = jnp.minimum(start, room - _SIDE)
        x, y = (corner[k] + jnp.arange(_SIDE, dtype=dtype) for k in range(2))
        place = (corner[1].astype(jnp.uint32), corner[0].astype(jnp.uint32))
        windows = [jax.lax.dynamic_slice(image, place, (_SIDE, _SIDE)) for image in images]
        return function(x, y, (x >= start[0]) & (y >= start[1])[:, None], *windows)

    def add(state: tuple[Array, Tree]) -> tuple[Array, Tree]:
        index, total = state
        return index + 1, jax.tree.map(jnp.add, total, one(index, first, counts, *images))

    zero = jnp.zeros((), dtype)
    nothing = jax.tree.map(jnp.zeros_like, one.eval_shape(zero, first, counts, *images))
    return jax.lax.while_loop(lambda state: state[0] < counts.prod(), add, (zero, nothing))[1]
