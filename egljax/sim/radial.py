"""Round profiles of unit flux and unit scale, in the three forms that drawing needs.

``transform`` is the Fourier transform, as a function of k². ``brightness`` is the profile itself
and ``within`` the flux inside radius r divided by r², both as functions of r². All take the Moffat
index β, which the other profiles ignore.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

#: Half-light radius of exp(−r), and the b of exp(−b r^¼) whose half-light radius is 1.
EXPONENTIAL_HALF_LIGHT = 1.6783469900166605
DE_VAUCOULEURS_B = 7.669249442500804

# Transforms with no cheap closed form are interpolated between Chebyshev nodes on [0, 1].
_TERMS = 16
_ANGLES = np.pi * (np.arange(_TERMS) + 0.5) / _TERMS
_NODES = (1 + np.cos(_ANGLES)) / 2
_TO_SERIES = 2 / _TERMS * np.cos(np.arange(_TERMS)[:, None] * _ANGLES)
_TO_SERIES[0] /= 2


def _chebyshev(series: Any, t: Array) -> Array:
    x = 2 * t - 1
    last, before = jnp.zeros_like(x), jnp.zeros_like(x)
    for term in series[:0:-1]:
        last, before = term + 2 * x * last - before, last
    return series[0] + x * last - before


def _gaussian_transform(k2: Array, beta: Array) -> Array:
    return jnp.exp(-jnp.minimum(k2 / 2, 50))  # the cap keeps slow subnormal numbers out


def _gaussian_brightness(r2: Array, beta: Array) -> Array:
    return _gaussian_transform(r2, beta) / (2 * np.pi)


def _gaussian_within(r2: Array, beta: Array) -> Array:
    return -jnp.expm1(-jnp.minimum(r2 / 2, 50)) / r2


def _exponential_transform(k2: Array, beta: Array) -> Array:
    return 1 / ((1 + k2) * jnp.sqrt(1 + k2))


def _exponential_brightness(r2: Array, beta: Array) -> Array:
    return jnp.exp(-jnp.minimum(jnp.sqrt(r2), 50)) / (2 * np.pi)


def _exponential_within(r2: Array, beta: Array) -> Array:
    r = jnp.sqrt(r2)
    near = jnp.minimum(r, 0.5)  # where the closed form loses its digits
    series = jnp.zeros_like(r)
    for n in range(9, -1, -1):
        series = (n + 1) / math.factorial(n + 2) - near * series
    return jnp.where(r < 0.5, series, (1 - (1 + r) * jnp.exp(-jnp.minimum(r, 50))) / r2)


_DE_VAUCOULEURS_KNEE, _DE_VAUCOULEURS_SPAN = 0.03, 11.0
DE_VAUCOULEURS_PEAK = DE_VAUCOULEURS_B**8 / (np.pi * math.factorial(8))


@functools.cache
def _de_vaucouleurs_series() -> list[float]:
    """ln of the Hankel transform, taken along imaginary r where J₀ becomes K₀ and stops ringing."""
    k = _DE_VAUCOULEURS_KNEE * np.expm1(_DE_VAUCOULEURS_SPAN * _NODES)
    step = 0.2
    s, t = np.exp(np.arange(-20, 9, step)), np.arange(step / 2, 32, step)
    bessel_k0 = step * np.exp(-np.multiply.outer(np.outer(k, s), np.cosh(t))).sum(-1)
    profile = DE_VAUCOULEURS_PEAK * np.exp(-DE_VAUCOULEURS_B * (1j * s) ** 0.25)
    transform = -4 * step * bessel_k0 @ (profile.imag * s**2)
    return (_TO_SERIES @ np.log(transform)).tolist()


@functools.cache
def de_vaucouleurs_table() -> tuple[np.ndarray, np.ndarray]:
    """Wavenumbers and the transform there, close enough to interpolate linearly."""
    t = np.linspace(0, 1, 1024)
    transform = np.exp(np.polynomial.chebyshev.chebval(2 * t - 1, _de_vaucouleurs_series()))
    return _DE_VAUCOULEURS_KNEE * np.expm1(_DE_VAUCOULEURS_SPAN * t), transform


def _de_vaucouleurs_transform(k2: Array, beta: Array) -> Array:
    t = jnp.log(1 + jnp.sqrt(k2) / _DE_VAUCOULEURS_KNEE) / _DE_VAUCOULEURS_SPAN
    return jnp.exp(_chebyshev(_de_vaucouleurs_series(), jnp.minimum(t, 1)))


def _de_vaucouleurs_brightness(r2: Array, beta: Array) -> Array:
    return DE_VAUCOULEURS_PEAK * jnp.exp(-DE_VAUCOULEURS_B * jnp.sqrt(jnp.sqrt(jnp.sqrt(r2))))


def _de_vaucouleurs_within(r2: Array, beta: Array) -> Array:
    z = DE_VAUCOULEURS_B * jnp.sqrt(jnp.sqrt(jnp.sqrt(r2)))
    head, tail = jnp.ones_like(z), jnp.ones_like(z)
    for n in range(7, 0, -1):
        head = 1 + head * z * (1 / n)
    for n in range(20, 8, -1):
        tail = 1 + tail * jnp.minimum(z, 3) * (1 / n)
    # The incomplete gamma function P(8, z), by whichever part of exp(z)'s series is the smaller.
    near = jnp.exp(-z) * tail * (np.pi * DE_VAUCOULEURS_PEAK)
    return jnp.where(z < 3, near, (1 - jnp.exp(-z) * head) / r2)


def _moffat_transform(k2: Array, beta: Array) -> Array:
    """A Moffat profile is a mixture of Gaussians whose inverse variances follow a gamma law."""
    shape = beta - 1
    knee, reach = 0.5, 16 + 7 * jnp.sqrt(shape)
    span = jnp.log(1 + reach / knee)
    k = knee * jnp.expm1(span * _NODES.astype(k2.dtype))
    log_t = jnp.log(shape) + jnp.linspace(-16, 5, 128, dtype=k2.dtype) / jnp.sqrt(1 + shape / 3)
    mixture = jax.nn.log_softmax(shape * log_t - jnp.exp(log_t))
    at_nodes = jax.nn.logsumexp(mixture - k[:, None] ** 2 / 4 * jnp.exp(-log_t), axis=1)
    series = jnp.sum(_TO_SERIES.astype(k2.dtype) * at_nodes, axis=1)
    t = jnp.log(1 + jnp.sqrt(k2) / knee) / span
    return jnp.exp(_chebyshev(series, jnp.minimum(t, 1)))


def _moffat_brightness(r2: Array, beta: Array) -> Array:
    return (beta - 1) / np.pi * jnp.exp(-jnp.minimum(beta * jnp.log1p(r2), 50))


def _moffat_within(r2: Array, beta: Array) -> Array:
    return -jnp.expm1((1 - beta) * jnp.log1p(r2)) / r2


# The overlap of two discs, less its (1 − u)^(3/2) edge, is smooth: this spares a slow arccos.
_DISC_OVERLAP = 2 / np.pi * (np.arccos(_NODES) - _NODES * np.sqrt(1 - _NODES**2))
_AIRY_SERIES = (_TO_SERIES @ (_DISC_OVERLAP / (1 - _NODES) ** 1.5))[:10].tolist()


def _airy_transform(k2: Array, beta: Array) -> Array:
    u = jnp.minimum(jnp.sqrt(k2) / (2 * np.pi), 1)
    gap = jnp.maximum(1 - u, 1e-10)
    return gap * jnp.sqrt(gap) * _chebyshev(_AIRY_SERIES, u)


class Radial(NamedTuple):
    transform: Callable[[Array, Array], Array]
    brightness: Callable[[Array, Array], Array] | None
    within: Callable[[Array, Array], Array] | None


RADIAL = {
    "gaussian": Radial(_gaussian_transform, _gaussian_brightness, _gaussian_within),
    "exponential": Radial(_exponential_transform, _exponential_brightness, _exponential_within),
    "de_vaucouleurs": Radial(
        _de_vaucouleurs_transform, _de_vaucouleurs_brightness, _de_vaucouleurs_within
    ),
    "moffat": Radial(_moffat_transform, _moffat_brightness, _moffat_within),
    # Band-limited, so its transform alone draws it.
    "airy": Radial(_airy_transform, None, None),
}
