"""A shape and its weight, as smooth functions of the windowed sums.

Any smooth functions would be calibrated alike. These are chosen to make the shear noise low.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from egljax.basis.generators import generators
from egljax.calibration.stamps.copies import Variances
from egljax.calibration.stamps.response import WindowSums
from egljax.calibration.stamps.window import Window
from egljax.geometry.numerics import contract

#: The scatter of each component of galaxies' shapes, which sets where the weight levels off.
_SHAPE_NOISE = 0.3
#: Second moments this small, in units of the window's, are not trusted however bright the object.
_LEAST_MOMENT = 0.02
#: The weight fades as the determinant of the peak's curvature falls below this.
_FLATTEST_PEAK = 0.06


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
