"""The linear fit at a fixed basis ellipse, and its derivative with respect to the ellipse."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from egljax.basis.packing import labels, order_of, size
from egljax.basis.transforms import generators_with_rotation
from egljax.geometry.numerics import contract, invert
from egljax.geometry.shear import eta_to_g
from egljax.observe.operator import Sums
from egljax.solver import bands

#: A coefficient is poorly constrained when the others explain all but this share of its α.
_SMALLEST_PIVOT = 1e-4


class LinearFit(NamedTuple):
    """The best b for one basis ellipse. Coefficients above the order in use are zero."""

    b: Float[Array, " n"]
    covariance: Float[Array, "n n"]
    db_dE: Float[Array, "n 5"]  # for a change given to Ellipse.step
    explained: Float[Array, ""]  # the drop in χ², which is the matched-filter S/N squared
    supported_order: Int[Array, ""]  # the highest that the data constrain
    alpha: Float[Array, "augmented n"]  # α̂, from which it was solved

    def extended(self, order: int) -> "LinearFit":
        """The fit padded with zeros, as ``linear_fit`` gives it from sums to a higher order."""
        more, whole = (0, size(order) - len(self.b)), self.supported_order == order_of(len(self.b))
        return LinearFit(
            jnp.pad(self.b, more),
            jnp.pad(self.covariance, more),
            jnp.pad(self.db_dE, (more, (0, 0))),
            self.explained,
            jnp.where(whole, order, self.supported_order),
            jnp.pad(self.alpha, ((0, size(order + 2) - len(self.alpha)), more)),
        )


def linear_fit(sums: Sums, eta: Array, order: Array | int | None = None) -> LinearFit:
    """Solve α b = β up to ``order``, for a basis ellipse of shape ``eta``."""
    top = order_of(sums.alpha.shape[-1])
    degree = labels(top).n.astype(np.int32)
    active = jnp.asarray(degree <= (top if order is None else order), sums.beta.dtype)
    if sums.beta.ndim == 2:
        sums = bands.combined(sums, bands.amplitudes(sums, active))
    b, covariance, explained, poor, db = _solve(*sums, generators_with_rotation(top), active)
    # Two shears compose to a shear and a rotation, and an ellipse's frame drops the rotation.
    g, along = eta_to_g(eta), np.eye(5, dtype=b.dtype)
    turn = (g[1] * along[3] - g[0] * along[4]) / 2
    return LinearFit(
        b=b,
        covariance=covariance,
        db_dE=db[:5].T + db[5:].T * turn,
        explained=explained,
        supported_order=jnp.where(poor, degree - 1, top).min(),
        alpha=sums.alpha,
    )


def _solve(
    augmented: Float[Array, "augmented n"],
    beta: Float[Array, " augmented"],
    generators: Float[np.ndarray, "6 n augmented"],
    active: Float[Array, " n"],
) -> tuple[Array, Array, Array, Bool[Array, " n"], Array]:
    """b = α⁻¹ β, α⁻¹, the drop in χ², which b are poorly constrained, and db for each generator."""
    n = len(active)
    both, identity = active[:, None] * active > 0, np.eye(n, dtype=beta.dtype)
    alpha = jnp.where(both, augmented[:n], identity * augmented[0, 0])
    inverse, pivots = invert(alpha)
    covariance = jnp.where(both, inverse, 0)
    b = contract("j,ji->i", beta[:n], covariance)
    diagonal = contract("i,ij->j", np.ones(n), alpha * identity)
    poor = ~(pivots > _SMALLEST_PIVOT * jnp.maximum(diagonal, 1e-3 * alpha[0, 0]))

    # α db = G (β̂ − α̂ b) − α̂ᵀ Gᵀ b: the basis moves against the residual, and the model with it.
    residual = beta - contract("aj,j->a", augmented, b)
    moved = contract("i,ika->ka", b, generators.transpose(1, 0, 2))
    change = contract("a,aki->ki", residual, generators.transpose(2, 0, 1))
    change -= contract("ka,ai->ki", moved, augmented)
    return b, covariance, jnp.sum(b * beta[:n]), poor, contract("kj,ji->ki", change, covariance)
