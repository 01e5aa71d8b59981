"""The linear fit at a fixed basis ellipse, and its derivative with respect to the ellipse."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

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
    degree = jnp.asarray(labels(top).n, jnp.int32)
    active = degree <= (top if order is None else order)
    both = active[:, None] & active
    alpha = jnp.where(both, sums.alpha[:n], jnp.eye(n, dtype=sums.alpha.dtype) * sums.alpha[0, 0])
    covariance, pivots = invert(alpha)
    covariance = jnp.where(both, covariance, 0)
    poor = ~(pivots > _SMALLEST_PIVOT * jnp.maximum(jnp.diagonal(alpha), 1e-3 * alpha[0, 0]))
    b = contract("ij,j->i", covariance, sums.beta[:n])

    table = generators_with_rotation(top)
    residual = sums.beta - contract("aj,j->a", sums.alpha, b)
    moved = contract("kia,i->ka", table, b)
    change = contract("kia,a->ki", table, residual) - contract("ka,ai->ki", moved, sums.alpha)
    db = contract("ij,kj->ik", covariance, change)
    # Two shears compose to a shear and a rotation, and an ellipse's frame drops the rotation.
    g = eta_to_g(eta)
    turn = g[1] * np.array([0, 0, 0, 0.5, 0], b.dtype) - g[0] * np.array([0, 0, 0, 0, 0.5], b.dtype)
    return LinearFit(
        b=b,
        covariance=covariance,
        db_dE=db[:, :5] + db[:, 5:] * turn,
        explained=jnp.sum(b * sums.beta[:n]),
        supported_order=jnp.where(poor, degree - 1, top).min(),
    )


@jax.custom_jvp
def invert(matrix: Float[Array, "n n"]) -> tuple[Float[Array, "n n"], Float[Array, " n"]]:
    """The inverse and the pivots, by Gauss-Jordan elimination in the given order.

    For a symmetric matrix the pivots are the squares of Cholesky's. Plain array operations
    batch well on any device, which LAPACK's calls on tiny matrices do not.
    """
    index = jnp.arange(len(matrix))

    def eliminate(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        table, pivots = state
        here, row, column = index == k, table[k], table[:, k]
        pivot = row[k]
        row = jnp.where(here, 1, row) / pivot
        rest = jnp.where(here, 0, table) - column[:, None] * row
        return jnp.where(here[:, None], row, rest), jnp.where(here, pivot, pivots)

    return jax.lax.fori_loop(0, len(matrix), eliminate, (matrix, jnp.zeros_like(matrix[0])))


@invert.defjvp
def _invert_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    inverse, pivots = invert(*primals)
    change = -contract("ij,jk,kl->il", inverse, tangents[0], inverse)
    return (inverse, pivots), (change, jnp.zeros_like(pivots))
