"""Array operations that every layer above wants done the same way."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array

from egljax.backend.arrays import Tree, each, sine
from egljax.backend.inverse import invert
from egljax.backend.products import column_sums, contract, total

__all__ = [
    "Tree",
    "column_sums",
    "contract",
    "cos_sin",
    "each",
    "invert",
    "power_of_two_below",
    "select",
    "sine",
    "total",
]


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
