"""Sums over the part of a stamp that an ellipse covers."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from egljax.backend.kernel import in_kernel, stored
from egljax.observe.exposures import Footprint

_SIDE = 32


def sum_near(
    function: Callable[..., Any], footprint: Footprint, radius: float, *images: Array
) -> Any:
    """Σ function(x, y, owned, *windows), over windows that hold all within ``radius`` σ.

    x and y are those of a window's columns and rows, and ``owned`` leaves out what another
    window has. Where a loop of any length is free, this cost does not grow with the stamp.
    """
    (height, width), dtype = images[0].shape, images[0].dtype
    if not in_kernel.value or min(height, width) <= _SIDE:
        return function(
            jnp.arange(width, dtype=dtype), jnp.arange(height, dtype=dtype), True, *images
        )
    room = jnp.array([width, height], dtype)
    reach = radius * jnp.sqrt(jnp.stack([footprint.xx, footprint.yy]))
    first = jnp.clip(jnp.nan_to_num(jnp.ceil(footprint.center - reach)), 0, room - _SIDE)
    last = jnp.minimum(jnp.nan_to_num(footprint.center + reach), room - 1)
    first, counts = stored((first, jnp.floor(jnp.maximum(last - first, 0) / _SIDE) + 1))

    @jax.jit  # traced once, for its shapes and for the loop
    def one(index: Array, first: Array, counts: Array, *images: Array) -> Any:
        row = jnp.floor((index + 0.5) / counts[0])
        start = first + _SIDE * jnp.stack([index - row * counts[0], row])
        start, corner = stored((start, jnp.minimum(start, room - _SIDE)))
        x, y = (corner[k] + jnp.arange(_SIDE, dtype=dtype) for k in range(2))
        place = (corner[1].astype(jnp.uint32), corner[0].astype(jnp.uint32))
        windows = stored([jax.lax.dynamic_slice(image, place, (_SIDE, _SIDE)) for image in images])
        return function(x, y, (x >= start[0]) & (y >= start[1])[:, None], *windows)

    def add(state: tuple[Array, Any]) -> tuple[Array, Any]:
        index, total = state
        return index + 1, jax.tree.map(jnp.add, total, one(index, first, counts, *images))

    zero = jnp.zeros((), dtype)
    nothing = jax.tree.map(jnp.zeros_like, one.eval_shape(zero, first, counts, *images))
    return jax.lax.while_loop(lambda state: state[0] < counts.prod(), add, (zero, nothing))[1]
