"""Array operations that every layer above wants done the same way."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from egljax.backend.kernel import dot_in_blocks, in_kernel

Tree = TypeVar("Tree")


def contract(subscripts: str, *operands: Array | np.ndarray) -> Array:
    """einsum at full precision, which a GPU does not use unasked. Tables take the data's type."""
    dtype = jnp.result_type(float, *(x for x in operands if not isinstance(x, np.ndarray)))
    # numpy does the casting, since JAX remembers a table as float32 once it has seen it so.
    cast = [jnp.asarray(x.astype(dtype)) for x in operands]
    options: dict[str, Any] = {"_dot_general": dot_in_blocks} if in_kernel.value else {}
    return jnp.einsum(subscripts, *cast, precision=jax.lax.Precision.HIGHEST, **options)


def column_sums(values: Array) -> Array:
    """The sum down each column. In a kernel, XLA vectorises it only as a product."""
    if in_kernel.value:
        return contract("y,yx->x", np.ones(len(values)), values)
    return values.sum(0)


def total(values: Array) -> Array:
    """The sum of an image. Of a mask, its count in float32."""
    return column_sums(values.astype(jnp.float32) if values.dtype == bool else values).sum()


def each(function: Callable[..., Any]) -> Callable[..., Any]:
    """``function`` over an object's exposures: vmap, or a loop where that is quicker."""

    def over(*data: Any) -> Any:
        if len(jax.tree.leaves(data)[0]) == 1:
            only = jax.tree.map(lambda leaf: jax.lax.squeeze(leaf, (0,)), data)
            return jax.tree.map(lambda leaf: jax.lax.expand_dims(leaf, (0,)), function(*only))
        if in_kernel.value:
            return jax.lax.map(lambda one: function(*one), data)
        return jax.vmap(function)(*data)

    return over


def sine(turns: Array) -> Array:
    """sin(2π turns). In float32 by a series, since XLA's own does not vectorise on a CPU."""
    if turns.dtype != jnp.float32:
        return jnp.sin(2 * math.pi * turns)
    nearest = jnp.floor(2 * turns + 0.5)
    angle = 2 * math.pi * (turns - nearest / 2)
    series: Any = 1 / math.factorial(11)
    for power in range(9, 0, -2):
        series = 1 / math.factorial(power) - angle * angle * series
    return angle * series * (1 - 2 * (nearest - 2 * jnp.floor(nearest / 2)))


def cos_sin(angle: Array) -> tuple[Array, Array]:
    """cos and sin, by ``sine``."""
    turns = angle * (0.5 / math.pi)
    return sine(turns + 0.25), sine(turns)


def select(condition: Array, chosen: Tree, otherwise: Tree) -> Tree:
    """``jnp.where`` on every leaf of a pytree, for one condition."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), chosen, otherwise)


def power_of_two_below(value: Array) -> Array:
    """The largest power of two that is at most ``value``. Scaling by it rounds nothing."""
    value = jax.lax.stop_gradient(value)
    info = jnp.finfo(value.dtype)
    bits = jax.lax.bitcast_convert_type(value, jnp.dtype(f"int{info.bits}"))
    return jax.lax.bitcast_convert_type((bits >> info.nmant) << info.nmant, value.dtype)
