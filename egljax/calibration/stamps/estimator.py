"""An object's windowed sums about its centroid, their response to a shear, and its shape.

The shape and its weight are smooth functions of the sums. Any such functions would be calibrated
alike: these are chosen to make the shear noise low.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from egljax.basis.packing import size
from egljax.basis.transforms import generators
from egljax.calibration.stamps.copies import Copies, Variances
from egljax.calibration.stamps.projection import TOP_ORDER
from egljax.calibration.stamps.window import Window
from egljax.geometry.ellipse import apply, inverse, product
from egljax.geometry.numerics import contract, each
from egljax.solver.newton import System, newton_step

#: The centroid is found in a wider window, in which even a large, faint galaxy has one peak.
WIDER = 1.4
_TOLERANCE, _MOST_STEPS = 2e-3, 24
#: How far the centroid may end from its start, in σ of the window.
_FURTHEST = 2.0
_CENTROID_ONLY = np.arange(5) < 2
#: The scatter of each component of galaxies' shapes, which sets where the weight levels off.
_SHAPE_NOISE = 0.3
#: Second moments this small, in units of the window's, are not trusted however bright the object.
_LEAST_MOMENT = 0.02
#: The weight fades as the determinant of the peak's curvature falls below this.
_FLATTEST_PEAK = 0.06


class WindowSums(NamedTuple):
    """Projections to order 2 of the deconvolved object, in the window and in the wider one."""

    narrow: Float[Array, "6"]
    wide: Float[Array, "6"]


def _changes(order: int, sums: Array) -> Float[Array, "5 n"]:
    """How the projections to ``order`` change with the basis ellipse."""
    return contract("kia,a->ki", generators(order), sums[: size(order + 2)])


def _gradient_and_curvature(sums: Array) -> tuple[Array, Array]:
    """The windowed flux's derivatives by the window's position. The first is the null test b10."""
    gradient = generators(0)[:2, 0, : size(1)]
    curvature = np.einsum("ki,lia->kla", gradient, generators(1)[:2, :, : size(2)])
    return contract("ka,a->k", gradient, sums[: size(1)]), contract(
        "kla,a->kl", curvature, sums[:6]
    )


def find_centroid(copies: Copies, start: Array) -> tuple[Float[Array, "2"], Bool[Array, ""]]:
    """The root of the centroid's null tests in the measured copy, and whether it was found.

    Positions are from the window's place, in units of its size.
    """

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        center, _, steps = state
        sums = copies.axes.project(copies.measured, center, WIDER, 2)
        gradient, curvature = _gradient_and_curvature(sums / abs(sums[0]))
        system = System(jnp.pad(gradient, (0, 3)), jnp.pad(-curvature, (0, 3)))
        change, _ = newton_step(system.holding(jnp.asarray(_CENTROID_ONLY)))
        return center + WIDER * change[:2], abs(change).max(), steps + 1

    def within(center: Array, distance: float) -> Array:
        return jnp.sum((center - start) ** 2) < distance**2

    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        center, length, steps = state
        return (length > _TOLERANCE) & (steps < _MOST_STEPS) & within(center, 2 * _FURTHEST)

    center, length, _ = jax.lax.while_loop(
        unfinished,
        step,
        (start, jnp.ones_like(start[0]), jnp.int32(0)),
    )
    return center, (length <= _TOLERANCE) & within(center, _FURTHEST)


class Response(NamedTuple):
    """The sums, and derivatives by g₁ and g₂ along a first axis."""

    sums: WindowSums
    changes: WindowSums
    d_log_weight: Float[Array, "2"]  # beyond what follows from the sums
    shift: Float[Array, "2 2"]  # of the centroid, in units of the window


def sums_and_response(copies: Copies, center: Array) -> Response:
    """The sums about the centroid, and how a shear changes them.

    The shear is applied about the measured centroid, where it should be about the true one.
    For an object that could lie anywhere, the difference is that of a change of weight.
    """
    measured, other = (
        WindowSums(*(copies.axes.project(waves, center, scale, TOP_ORDER) for scale in (1, WIDER)))
        for waves in (copies.measured, copies.sheared)
    )
    # Shearing the light by g is shearing the basis by η = −2g.
    sheared = WindowSums(*(-2 * _changes(2, sums)[3:] for sums in other))

    stiffness = inverse(_gradient_and_curvature(measured.wide)[1])
    shift = -apply(stiffness, jax.vmap(_gradient_and_curvature)(sheared.wide)[0])
    response = WindowSums(
        sheared.narrow + WIDER * contract("gk,ki->gi", shift, _changes(2, measured.narrow)[:2]),
        sheared.wide + contract("gk,ki->gi", shift, _changes(2, measured.wide)[:2]),
    )
    follows = product(stiffness, _gradient_and_curvature(other.wide)[1])
    d_log_weight = -jnp.stack([follows[0, 0] - follows[1, 1], follows[0, 1] + follows[1, 0]])
    sums = WindowSums(*(sums[: size(2)] for sums in measured))
    return Response(sums, response, d_log_weight, WIDER * shift)


def exposure_fluxes(copies: Copies, center: Array, shift: Array) -> Float[Array, "exposures 3"]:
    """Each exposure's part of the flux in the window, and its derivatives by g₁ and g₂."""

    def one(measured: Array, other: Array) -> Array:
        moved = contract("gk,k->g", shift, _changes(0, measured)[:2, 0])
        return jnp.concatenate([measured[:1], moved - 2 * _changes(0, other)[3:, 0]])

    both = (copies.measured, copies.sheared)
    return each(one)(*(copies.axes.project_each(waves, center, 1, 2) for waves in both))


class Estimate(NamedTuple):
    """What is measured of one object."""

    e: Float[Array, "2"]
    weight: Float[Array, ""]
    snr: Float[Array, ""]
    size: Float[Array, ""]
    flux: Float[Array, ""]


def second_moments(sums: Float[Array, "6"]) -> tuple[Array, Float[Array, "2"]]:
    """⟨x² + y²⟩/2 and (⟨x² − y²⟩/2, ⟨xy⟩) of the windowed light, in units of the window."""
    dilation, *shear = contract("ka,a->k", generators(0)[2:, 0], sums) / sums[0]
    return 1 + dilation / 2, jnp.stack(shear)


def peak_curvature(sums: WindowSums) -> Array:
    """The determinant of the peak's curvature: 1 for a star, and 0 where two peaks merge."""
    trace, quadrupole = second_moments(sums.wide)
    return (1 - trace) ** 2 - jnp.sum(quadrupole**2)


def estimate(sums: WindowSums, rms: Variances, window: Window) -> Estimate:
    """For a bright Gaussian galaxy, its distortion, size and flux. ``rms`` holds square roots."""
    flux = sums.narrow[0]
    trace, quadrupole = second_moments(sums.narrow)
    scatter = (rms.quadrupole / flux) ** 2 + _LEAST_MOMENT**2
    inner, outer = positive(trace, scatter), positive(1 - trace, scatter)
    sensitivity = inner * outer
    flat = peak_curvature(sums) ** 2
    weight = flat / (flat + _FLATTEST_PEAK**2) / (1 + scatter / (_SHAPE_NOISE * sensitivity) ** 2)
    e = quadrupole / sensitivity
    # A distortion saturates under shear. This keeps weight × e nearly linear in it, as η is.
    weight *= 1 + jnp.sum(e**2) / (2 + jnp.sum(e**2))
    outer = positive(1 - trace, _LEAST_MOMENT**2 / 4)
    return Estimate(
        e=e,
        weight=weight,
        snr=flux / rms.flux,
        size=trace / outer * (window.sigma / window.psf_sigma) ** 2,
        flux=flux / outer,
    )


def positive(value: Array, variance: Array | float) -> Array:
    """The value, kept away from zero by its own noise."""
    return (value + jnp.sqrt(value**2 + 8 * variance)) / 2
