"""An object's coefficients about its centroid, and how a shear changes them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from egljax.basis.generators import generators
from egljax.basis.packing import size
from egljax.calibration.copies import Copies
from egljax.calibration.window import Window
from egljax.geometry.ellipse import Ellipse, apply, inverse, product
from egljax.geometry.numerics import contract
from egljax.solver.newton import System, newton_step

#: The centroid is found in a wider window, in which even a large, faint galaxy has one peak.
WIDER = 1.4
_TOLERANCE, _MOST_STEPS = 2e-3, 24
#: How far the centroid may end from its start, in σ of the wider window.
_FURTHEST = 1.5
_CENTROID_ONLY = np.arange(5) < 2


class Sums(NamedTuple):
    """Projections to order 2 of the deconvolved object, in the window and in the wider one."""

    narrow: Float[Array, "6"]
    wide: Float[Array, "6"]


def _circle(center: Array, sigma: Array) -> Ellipse:
    return Ellipse(center, jnp.log(sigma), jnp.zeros_like(center))


def _changes(order: int, sums: Array) -> Float[Array, "5 n"]:
    """How the projections to ``order`` change with the basis ellipse."""
    return contract("kia,a->ki", generators(order), sums[: size(order + 2)])


def _gradient_and_curvature(sums: Array) -> tuple[Array, Array]:
    """Those of the windowed flux, as the window moves. The first is the null test b10."""
    gradient = generators(0)[:2, 0, : size(1)]
    curvature = np.einsum("ki,lia->kla", gradient, generators(1)[:2, :, : size(2)])
    return contract("ka,a->k", gradient, sums[: size(1)]), contract(
        "kla,a->kl", curvature, sums[:6]
    )


def find_centroid(copies: Copies, window: Window) -> tuple[Float[Array, "2"], Bool[Array, ""]]:
    """The root of the centroid's null tests in the measured copy, and whether it was found."""

    def step(state: tuple[Ellipse, Array, Array]) -> tuple[Ellipse, Array, Array]:
        ellipse, _, steps = state
        sums = copies.project(copies.measured, ellipse, 2)
        gradient, curvature = _gradient_and_curvature(sums / abs(sums[0]))
        system = System(jnp.pad(gradient, (0, 3)), jnp.pad(-curvature, (0, 3)))
        change, _ = newton_step(system.holding(jnp.asarray(_CENTROID_ONLY)))
        moved = ellipse._replace(center=ellipse.center + ellipse.sigma * change[:2])
        return moved, abs(change).max(), steps + 1

    first = _circle(window.start, WIDER * window.sigma)
    ellipse, length, _ = jax.lax.while_loop(
        lambda state: (state[1] > _TOLERANCE) & (state[2] < _MOST_STEPS),
        step,
        (first, jnp.ones_like(window.sigma), jnp.int32(0)),
    )
    near = jnp.sum((ellipse.center - window.start) ** 2) < (_FURTHEST * first.sigma) ** 2
    return ellipse.center, (length <= _TOLERANCE) & near


def sums_and_response(copies: Copies, center: Array, sigma: Array) -> tuple[Sums, Sums, Array]:
    """The sums; their derivatives by g₁ and g₂, on a new first axis; and a weight's extra one.

    The shear is applied about the measured centroid, where it should be about the true one.
    For an object that could lie anywhere, the difference is that of a change of weight.
    """
    narrow, wide = _circle(center, sigma), _circle(center, WIDER * sigma)
    measured = Sums(*(copies.project(copies.measured, basis, 4) for basis in (narrow, wide)))
    other = Sums(*(copies.project(copies.sheared, basis, 4) for basis in (narrow, wide)))
    # Shearing the light by g is shearing the basis by η = −2g.
    sheared = Sums(*(-2 * _changes(2, sums)[3:] for sums in other))

    stiffness = inverse(_gradient_and_curvature(measured.wide)[1])
    shift = -apply(stiffness, jax.vmap(_gradient_and_curvature)(sheared.wide)[0])
    response = Sums(
        sheared.narrow + WIDER * contract("gk,ki->gi", shift, _changes(2, measured.narrow)[:2]),
        sheared.wide + contract("gk,ki->gi", shift, _changes(2, measured.wide)[:2]),
    )
    follows = product(stiffness, _gradient_and_curvature(other.wide)[1])
    d_log_weight = -jnp.stack([follows[0, 0] - follows[1, 1], follows[0, 1] + follows[1, 0]])
    return Sums(*(sums[: size(2)] for sums in measured)), response, d_log_weight
