"""Shears and shapes: η = ln(a/b), distortion e = tanh η, reduced shear g = tanh(η/2).

Every argument has its two components on the last axis: the first along x, the second at 45°
toward y. Leading axes broadcast, and all derivatives are finite at zero.
"""

from collections.abc import Callable
from math import factorial

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

Shear = Float[Array, "... 2"]
Matrix = Float[Array, "... 2 2"]

_SERIES_BELOW = 1e-4


def _of_modulus(
    function: Callable[[Array], Array], series: tuple[float, ...], vector: Array
) -> Array:
    """An even function of |vector|, by its series near zero, where |vector| has no derivative."""
    square = vector[..., 0] ** 2 + vector[..., 1] ** 2
    small = square < _SERIES_BELOW
    near_zero = sum(term * square**power for power, term in enumerate(series))
    return jnp.where(small, near_zero, function(jnp.sqrt(jnp.where(small, 0.25, square))))


def eta_to_e(eta: ArrayLike) -> Shear:
    """The distortion of a conformal shear."""
    eta = jnp.asarray(eta)
    ratio = _of_modulus(lambda r: jnp.tanh(r) / r, (1, -1 / 3, 2 / 15, -17 / 315), eta)
    return eta * ratio[..., None]


def e_to_eta(e: ArrayLike) -> Shear:
    """The conformal shear of a distortion, which needs |e| < 1."""
    e = jnp.asarray(e)
    return e * _of_modulus(lambda r: jnp.arctanh(r) / r, (1, 1 / 3, 1 / 5, 1 / 7), e)[..., None]


def eta_to_g(eta: ArrayLike) -> Shear:
    """The reduced shear of a conformal shear."""
    return eta_to_e(jnp.asarray(eta) / 2)


def g_to_eta(g: ArrayLike) -> Shear:
    """The conformal shear of a reduced shear, which needs |g| < 1."""
    return 2 * e_to_eta(g)


def e_to_g(e: ArrayLike) -> Shear:
    """The reduced shear of a distortion."""
    e = jnp.asarray(e)
    return e / (1 + jnp.sqrt(1 - jnp.sum(e**2, -1, keepdims=True)))


def g_to_e(g: ArrayLike) -> Shear:
    """The distortion of a reduced shear."""
    g = jnp.asarray(g)
    return 2 * g / (1 + jnp.sum(g**2, -1, keepdims=True))


def matrix(xx: Array, xy: Array, yx: Array, yy: Array) -> Matrix:
    """2×2 matrices from their elements, row by row."""
    return jnp.stack([jnp.stack([xx, xy], -1), jnp.stack([yx, yy], -1)], -2)


@jax.jit  # a fit needs it dozens of times, and so traces it once
def _cosh_and_sinhc(square: Array) -> tuple[Array, Array]:
    """cosh r and sinh r / r, from r². One exponential serves both, with a series near zero."""
    small = square < 0.25
    r = jnp.sqrt(jnp.where(small, 1, square))
    rising, terms = jnp.exp(r) / 2, 8 if square.dtype == jnp.float64 else 4
    falling, square = 0.25 / rising, jnp.where(small, square, 0)
    cosh = sinhc = jnp.zeros_like(square)
    for k in reversed(range(terms + 1)):
        cosh, sinhc = (
            cosh * square + 1 / factorial(2 * k),
            sinhc * square + 1 / factorial(2 * k + 1),
        )
    return jnp.where(small, cosh, rising + falling), jnp.where(small, sinhc, (rising - falling) / r)


def shear_matrix(eta: ArrayLike) -> Matrix:
    """S_η: the symmetric matrix of unit determinant that takes a circle to the shape η."""
    half = jnp.asarray(eta) / 2
    cosh, sinhc = _cosh_and_sinhc(half[..., 0] ** 2 + half[..., 1] ** 2)
    plus, cross = sinhc * half[..., 0], sinhc * half[..., 1]
    return matrix(cosh + plus, cross, cross, cosh - plus)


def sinh_eta_to_eta(sinh_eta: Array) -> Shear:
    """η from the vector of length sinh |η|, which keeps its precision as |e| nears 1."""
    ratio = _of_modulus(lambda r: jnp.arcsinh(r) / r, (1, -1 / 6, 3 / 40, -5 / 112), sinh_eta)
    return sinh_eta * ratio[..., None]


def response_to_own_shear(eta: Array) -> tuple[Matrix, Matrix]:
    """dη/dδ and de/dδ, for a small conformal shear δ applied before the shape η."""
    identity = jnp.eye(2, dtype=eta.dtype)
    e = eta_to_e(eta)
    across = _of_modulus(lambda r: r / jnp.sinh(r), (1, -1 / 6, 7 / 360), eta)
    along = _of_modulus(lambda r: (1 - r / jnp.sinh(r)) / r**2, (1 / 6, -7 / 360), eta)
    sech = 1 / _of_modulus(jnp.cosh, (1, 1 / 2, 1 / 24, 1 / 720), eta)
    return (
        across * identity + along * jnp.outer(eta, eta),
        sech * (identity - jnp.outer(e, e) / (1 + sech)),
    )


def add_shears(second: ArrayLike, first: ArrayLike) -> Shear:
    """second ⊕ first: the shape η of a circle sheared by ``first`` and then by ``second``."""
    a, b = eta_to_g(second), eta_to_g(first)
    outer, inner = a[..., 0] + 1j * a[..., 1], b[..., 0] + 1j * b[..., 1]
    total = (outer + inner) / (1 + jnp.conj(outer) * inner)
    return g_to_eta(jnp.stack([total.real, total.imag], -1))


def shear_shape(e: ArrayLike, delta: ArrayLike) -> Shear:
    """The distortion of an object of shape ``e`` after a shear of distortion ``delta``."""
    return eta_to_e(add_shears(e_to_eta(delta), e_to_eta(e)))
