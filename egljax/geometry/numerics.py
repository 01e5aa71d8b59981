"""Array operations that every layer above wants done the same way."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from egljax.backend.arrays import Tree as Tree
from egljax.backend.arrays import each as each

#: sin(2π t) / t / (1/4 − t²) for |t| ≤ 1/2, as a polynomial in t², to 4e-9.
_SINE: list[Any] = (
    np.polynomial.Chebyshev.interpolate(
        lambda square: np.sin(2 * np.pi * square**0.5) / square**0.5 / (0.25 - square), 5, (0, 0.25)
    )
    .convert(kind=np.polynomial.Polynomial)
    .coef.tolist()
)


def contract(subscripts: str, *operands: Array | np.ndarray) -> Array:
    """einsum at full precision, which a GPU does not use unasked. Tables take the data's type."""
    dtype = jnp.result_type(float, *(x for x in operands if not isinstance(x, np.ndarray)))
    # numpy does the casting, since JAX remembers a table as float32 once it has seen it so.
    cast = [jnp.asarray(x.astype(dtype)) for x in operands]
    return jnp.einsum(subscripts, *cast, precision=jax.lax.Precision.HIGHEST)


def total(values: Array) -> Array:
    """The sum of an image, columns first. A boolean image gives its count, in float32."""
    return (values.astype(jnp.float32) if values.dtype == bool else values).sum(0).sum()


@jax.custom_jvp
def invert(matrix: Float[Array, "n n"]) -> tuple[Float[Array, "n n"], Float[Array, " n"]]:
    """The inverse and the pivots, by Gauss-Jordan elimination in the given order.

    For a symmetric matrix the pivots are the squares of Cholesky's. Plain array operations
    batch well on any device, which LAPACK's calls on tiny matrices do not.
    """
    n = len(matrix)
    index = np.arange(n, dtype=np.uint32)

    def eliminate(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        table, pivots = state
        row, column = (jax.lax.dynamic_index_in_dim(table, k, axis, False) for axis in (0, 1))
        here, pivot = index == k, jax.lax.dynamic_index_in_dim(row, k, 0, False)
        row = jnp.where(here, 1, row) / pivot
        rest = jnp.where(here, 0, table) - column[:, None] * row
        return jnp.where(here[:, None], row, rest), jnp.where(here, pivot, pivots)

    first, last = np.uint32(0), np.uint32(n)  # unsigned, so nothing checks for a negative index
    return jax.lax.fori_loop(first, last, eliminate, (matrix, jnp.zeros_like(matrix[0])))


@invert.defjvp
def _invert_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    inverse, pivots = invert(*primals)
    change = -contract("ij,jk,kl->il", inverse, tangents[0], inverse)
    return (inverse, pivots), (change, jnp.zeros_like(pivots))


def sine(turns: Array) -> Array:
    """sin(2π turns). In float32 by a series, since a CPU's library takes one number at a time."""
    if turns.dtype != jnp.float32:
        return jnp.sin(2 * math.pi * turns)
    return _sine(turns)


@jax.jit  # traced once for each shape
def _sine(turns: Array) -> Array:
    part = turns - jnp.floor(turns + 0.5)
    square = part * part
    series: Array | float = _SINE[-1]
    for factor in reversed(_SINE[:-1]):
        series = series * square + factor
    # With its zeros as factors, it is as precise at half a turn as at none.
    return part * (0.25 - square) * series


def cos_sin(angle: Array) -> tuple[Array, Array]:
    """The cosine and sine of an angle in radians."""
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
