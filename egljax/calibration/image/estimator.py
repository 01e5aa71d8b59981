"""A peak's shape and weight, as smooth functions of the sums about it.

Any smooth functions would be calibrated alike, so long as the weight falls to zero wherever a peak
can be lost. These are chosen to make the shear noise low.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from egljax.calibration.image.derivatives import newton_step
from egljax.calibration.image.layout import DETECTING, MAIN, WIDE, Windows
from egljax.calibration.image.network import TUNED, Network
from egljax.calibration.image.sums import Place
from egljax.calibration.stamps.estimator import Estimate, positive

#: The S/N in the window that detects, with the added noise, at which the weight is 0 and full.
FLOOR, _ABOVE_FLOOR = 4.5, 9.0
#: The range of 4 det / trace² of the curvature in which the weight rises. It is 0
#: where a maximum meets a saddle.
_ROUNDNESS = (0.05, 0.9)
#: The range of the curvature over its noise in which the weight rises.
_SHARPNESS = (0.5, 3.5)
#: The weight is halved where the main window would move the peak by this many σ.
_DRIFT = 0.35
#: Curvatures this small, in units of the window's, are not trusted however bright the object.
_LEAST_CURVATURE = 0.02
_SHAPE_NOISE = 0.35
#: Shapes level off at this size, so that no peak on a bright neighbour's wing dominates.
_LARGEST_SHAPE = 3.0
#: The shares of its windows that are masked, and that are holes, at which a weight is 0 and full.
_MASKED, _HOLED = (0.13, 0.04), (0.01, 0.001)


class PeakNoise(NamedTuple):
    """The rms of the sums about each peak."""

    detection: Float[Array, " peaks"]
    curvature: Float[Array, "windows peaks"]
    flux: Float[Array, " peaks"]  # in the main window, without the added noise


def estimate(
    sums: Float[Array, "windows low peaks"],
    noise: PeakNoise,
    star: Float[Array, "2"],
    windows: Windows,
    network: Network = TUNED,
) -> Estimate:
    """Each peak's shape and weight. A bright Gaussian galaxy gets its distortion, size and flux.

    ``star`` holds F and −∇²F/2 of a point source of unit flux, in the main window.
    """
    peak = sums[DETECTING, 0]
    f, x, y, xx, xy, yy = (sums / peak).swapaxes(0, 1)
    height = positive(f, 1e-3)
    curvature = -(xx + yy) / 2 / height  # σ²(window) / σ²(object and window)
    quadrupole = jnp.stack([(xx - yy) / 2, xy], 1) / height[:, None]
    scatter = (noise.curvature / (peak * height)) ** 2 + _LEAST_CURVATURE**2
    sensitivity = positive(curvature, scatter) * positive(1 - curvature, scatter)
    each = quadrupole / sensitivity[:, None]
    each /= jnp.sqrt(1 + jnp.sum(each**2, 1, keepdims=True) / _LARGEST_SHAPE**2)

    faintness = noise.detection / peak
    log_weight, inward, outward = network(
        [
            *(8 * faintness - 1, jnp.log(faintness + 0.02) + 2),
            *(5 * curvature - 3.5),
            *(8 * height[MAIN] - 6, 6 * height[WIDE] - 3),
            jnp.sum(each[MAIN] ** 2, 0),
            jnp.sum((each[DETECTING] - each[WIDE]) ** 2, 0),
            8 * (x[WIDE] ** 2 + y[WIDE] ** 2) / height[WIDE] ** 2,
        ]
    )
    e = each[MAIN] + inward * (each[DETECTING] - each[MAIN]) + outward * (each[WIDE] - each[MAIN])
    weight = jnp.exp(log_weight) / (1 + scatter[MAIN] / (_SHAPE_NOISE * sensitivity[MAIN]) ** 2)

    first = jnp.maximum(curvature[DETECTING], 1e-4)
    weight *= _rise(1 / faintness, FLOOR, _ABOVE_FLOOR)
    weight *= _rise(1 - jnp.sum(quadrupole[DETECTING] ** 2, 0) / first**2, *_ROUNDNESS)
    # A peak that a wider window would move far is one that a small shear would merge away.
    drift = newton_step(sums[DETECTING] / peak, jnp.stack([x[MAIN], y[MAIN]]))
    weight /= 1 + (jnp.sum(drift**2, 0) / _DRIFT**2) ** 2
    weight *= _rise(first / jnp.sqrt(scatter[DETECTING]), *_SHARPNESS)

    # A star's own curvature differs from 1 only if the window had to end early.
    variance = star[0] / star[1]
    exact = curvature[MAIN] * height[MAIN] / positive(f[MAIN], 1e-6)
    relative = positive(exact * variance / windows.sigma[MAIN] ** 2, 1e-4)
    return Estimate(
        e=e,
        weight=weight,
        snr=sums[MAIN, 0] / noise.flux,
        size=(1 / relative - 1) * variance / windows.psf_sigma**2,
        flux=sums[MAIN, 0] / (star[0] * relative),
    )


def clearance(place: Place) -> Array:
    """A factor of the weight for masks and edges. They do not shear, so it has no response."""
    return _rise(place.masked, *_MASKED) * _rise(place.holed, *_HOLED)


def _rise(value: Array, zero: float, full: float) -> Array:
    part = jnp.clip((value - zero) / (full - zero), 0, 1)
    return part * part * (3 - 2 * part)
