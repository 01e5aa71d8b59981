"""The null tests M b = 0, and the Newton step that meets them."""

from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from egljax.basis.packing import labels, order_of
from egljax.basis.transforms import generators
from egljax.geometry.ellipse import apply, inverse, product
from egljax.geometry.numerics import contract, invert
from egljax.solver.linear import LinearFit

#: The coefficients that vanish for x, y, μ, η₁ and η₂: b10, b11 and b20.
_TESTED = np.array([1, 2, 5, 3, 4])
LARGEST_STEP = 0.5
#: The share of a step that damping leaves when it has nothing to go by, and at the least.
_FIRST_PACE, _SLOWEST_PACE = 0.5, 0.1


@cache
def _plain_tests(order: int) -> np.ndarray:
    """M, scaled so that M b / b00 is the step to a Gaussian that nearly matches the basis."""
    tests = np.eye(len(labels(order).n))[_TESTED]
    return tests / generators(0)[np.arange(5), 0, _TESTED][:, None]


def shape_test_variance(covariance: Array) -> Array:
    """The variance of each component of η for a slope of one, from the covariance of b / b00."""
    return (covariance[3, 3] + covariance[4, 4]) * float(_plain_tests(2)[3, 3] ** 2 / 2)


def null_tests(linear: LinearFit, optimal: bool) -> Float[Array, "5 n"]:
    """The matrix M. The optimal shape test weighs all quadrupoles by their response and noise."""
    order = order_of(len(linear.b))
    plain = jnp.asarray(_plain_tests(order).astype(linear.b.dtype))
    if not optimal:
        return plain
    m = labels(order).m
    quadrupoles = np.flatnonzero(m == 2)
    # Only the round part responds to first order, and using it alone keeps noise out of M.
    response = contract("kiq,i->qk", generators(order)[3:][..., quadrupoles], linear.b * (m == 0))
    response = response / linear.b[0]
    noise = linear.covariance[np.ix_(quadrupoles, quadrupoles)] / linear.covariance[0, 0]
    unused = jnp.diagonal(noise) == 0
    weighted = contract(
        "qr,rk->kq", invert(noise + jnp.diag(unused))[0], response * ~unused[:, None]
    )
    information = contract("kq,ql->kl", weighted, response) + 1e-12 * jnp.eye(2, dtype=noise.dtype)
    like_b20 = product(
        contract("kq,ql->kl", plain[3:, quadrupoles], response), inverse(information)
    )
    spread = np.eye(len(m))[quadrupoles]
    return jnp.concatenate([plain[:3], contract("kl,lq,qi->ki", like_b20, weighted, spread)])


class System(NamedTuple):
    """The tests to first order: they vanish after the step δ for which slope δ = tests.

    The slope is the identity for a Gaussian that matches the basis. A parameter that is held
    has a test of zero and a slope of one.
    """

    tests: Float[Array, "5"]
    slope: Float[Array, "5 5"]

    @classmethod
    def of(cls, linear: LinearFit, optimal: bool, free: Bool[Array, "5"]) -> "System":
        """The system at a linear fit."""
        tests = null_tests(linear, optimal) / linear.b[0]
        slope = -contract("ki,il->kl", tests, linear.db_dE)
        return cls(contract("ki,i->k", tests, linear.b), slope).holding(free)

    def holding(self, free: Bool[Array, "5"]) -> "System":
        """The system with all parameters held but those that are ``free``."""
        identity = jnp.eye(5, dtype=self.slope.dtype)
        return System(
            jnp.where(free, self.tests, 0), jnp.where(free[:, None] & free, self.slope, identity)
        )


class Damping(NamedTuple):
    """Aitken's rule for the share of each step to take: less if the last one overshot.

    Newton's slope neglects that the mask moves. In faint data the true one can be over twice
    as steep, and full steps then circle the root for ever.
    """

    pace: Float[Array, ""]  # the last share; zero while damping is off
    proposed: Float[Array, "5"]  # the last step, in full

    @property
    def on(self) -> Bool[Array, ""]:
        """Whether steps are shortened."""
        return self.pace > 0

    def switched(self, on: Array) -> "Damping":
        """The damping of a new attempt."""
        return self._replace(pace=on.astype(self.pace.dtype))

    def shorten(self, step: Array, first: Array) -> tuple[Float[Array, "5"], "Damping"]:
        """The step to take, and the damping of the next."""
        change = self.proposed - step
        pace = self.pace * jnp.sum(self.proposed * change) / (jnp.sum(change**2) + 1e-30)
        pace = jnp.where(first | ~(pace > 0), _FIRST_PACE, jnp.clip(pace, _SLOWEST_PACE, 1))
        return step * jnp.where(self.on, pace, 1), Damping(jnp.where(self.on, pace, 0), step)


def newton_step(system: System) -> tuple[Float[Array, "5"], Float[Array, ""]]:
    """The change of basis ellipse that zeroes the tests, and the weakest response met.

    Centroid, size and shape are eliminated in turn. A response too weak to keep its step
    within the cap is raised, so that far from the root the step still heads for it.
    """
    table = jnp.concatenate([system.slope, system.tests[:, None]], 1)
    centroid, first = _damped_solve(table[:2, :2], table[:2, 2:])
    table = table[2:, 2:] - product(table[2:, :2], centroid)
    second = table[0, 0]
    dilation = table[0, 1:] / jnp.maximum(second, abs(table[0, -1]) / LARGEST_STEP + 1e-6)
    table = table[1:, 1:] - table[1:, :1] * dilation
    shear, third = _damped_solve(table[:, :2], table[:, 2:])
    d_eta = shear[:, 0]
    d_mu = dilation[2] - dilation[0] * d_eta[0] - dilation[1] * d_eta[1]
    d_center = centroid[:, 3] - centroid[:, 0] * d_mu - apply(centroid[:, 1:3], d_eta)
    step = jnp.concatenate([d_center, d_mu[None], d_eta])
    step = step * jnp.minimum(1, LARGEST_STEP / abs(step).max())
    return step, jnp.minimum(jnp.minimum(first, second), third)


def _damped_solve(block: Array, right: Array) -> tuple[Array, Array]:
    """block⁻¹ right, the last column of which holds the tests; and the least response."""
    mean, plus = (block[0, 0] + block[1, 1]) / 2, (block[0, 0] - block[1, 1]) / 2
    least = mean - jnp.sqrt(plus**2 + ((block[0, 1] + block[1, 0]) / 2) ** 2)
    needed = jnp.sqrt(right[0, -1] ** 2 + right[1, -1] ** 2) / LARGEST_STEP + 1e-6
    raised = block + jnp.maximum(needed - least, 0) * jnp.eye(2, dtype=block.dtype)
    return product(inverse(raised), right), least
