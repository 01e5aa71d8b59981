"""The inverse of a small matrix, with no library call."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from egljax.backend.products import contract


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
