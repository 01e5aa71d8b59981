"""The linear fit at a fixed basis ellipse, and its derivative with respect to the ellipse."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from egljax.backend.kernel import stored
from egljax.basis.generators import generators_with_rotation
from egljax.basis.packing import labels, order_of
from egljax.geometry.numerics import contract
from egljax.geometry.shear import eta_to_g
from egljax.observe.operator import Sums

#: A coefficient is poorly constrained when the others explain all but this share of its α.
_SMALLEST_PIVOT = 1e-4


class LinearFit(NamedTuple):
    """The best b for one basis ellipse. Coefficients above the order in use are zero."""

    b: Float[Array, " n"]
    covariance: Float[Array, "n n"]
    db_dE: Float[Array, "n 5"]  # for a change given to Ellipse.step
    explained: Float[Array, ""]  # the drop in χ², which is the matched-filter S/N squared
    supported_order: Int[Array, ""]  # the highest that the data constrain


def linear_fit(sums: Sums, eta: Array, order: Array | int | None = None) -> LinearFit:
    """Solve α b = β up to ``order``, for a basis ellipse of shape ``eta``."""
    n = sums.alpha.shape[1]
    top = order_of(n)
    # Inert rows and columns fill whole vectors, which is several times quicker on a CPU.
    rows, width = (_whole_vectors(length) for length in sums.alpha.shape)
    augmented = stored(jnp.pad(sums.alpha, ((0, rows - len(sums.beta)), (0, width - n))))
    beta = jnp.pad(sums.beta, (0, rows - len(sums.beta)))
    degree = np.pad(labels(top).n, (0, width - n), constant_values=top + 1).astype(np.int32)
    active = stored(jnp.asarray(degree <= (top if order is None else order), beta.dtype))
    both, diagonal = active[:, None] * active > 0, np.eye(width, dtype=beta.dtype)
    alpha = jnp.where(both, augmented[:width], diagonal * augmented[0, 0])
    covariance, pivots = invert(alpha)
    covariance = jnp.where(both, covariance, 0)
    scale = contract("i,ij->j", np.ones(width), alpha * diagonal)
    poor = ~(pivots > _SMALLEST_PIVOT * jnp.maximum(scale, 1e-3 * alpha[0, 0]))
    b = contract("j,ji->i", beta[:width], covariance)

    table = np.zeros((6, width, rows))
    table[:, :n, : len(sums.beta)] = generators_with_rotation(top)
    residual = beta - contract("aj,j->a", augmented, b)
    moved = contract("i,ika->ka", b, table.transpose(1, 0, 2))
    change = contract("a,aki->ki", residual, table.transpose(2, 0, 1))
    change = change - contract("ka,ai->ki", moved, augmented)
    db = stored(contract("kj,ji->ki", change, covariance)).T[:n]
    # Two shears compose to a shear and a rotation, and an ellipse's frame drops the rotation.
    g = eta_to_g(eta)
    turn = g[1] * np.array([0, 0, 0, 0.5, 0], b.dtype) - g[0] * np.array([0, 0, 0, 0, 0.5], b.dtype)
    return LinearFit(
        b=b[:n],
        covariance=covariance[:n, :n],
        db_dE=db[:, :5] + db[:, 5:] * turn,
        explained=jnp.sum(b * beta[:width]),
        supported_order=jnp.where(poor, degree - 1, top).min(),
    )


def _whole_vectors(length: int) -> int:
    return length + -length % 16 if length > 8 else length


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
        row, column = stored((row, column))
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
