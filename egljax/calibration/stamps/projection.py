"""A deconvolved object's projections on a round basis that may lie anywhere near its window.

On the window's own lattice the basis, and the phase that moves it, are products of one factor
for each axis. A projection is then two small matrix products.
"""

import math
from functools import cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from egljax.basis.packing import size
from egljax.geometry.ellipse import Ellipse, apply, inverse, product
from egljax.geometry.numerics import contract, each, sine
from egljax.geometry.shear import matrix
from egljax.observe.lattice import Grid, Lattice, Modes
from egljax.observe.operator import Frame, by_power

#: The lattice of modes. In units of the window, it reaches 6 in k and 8.4 in x.
GRID = Grid(16, 0.375)
K_SQUARED = np.add.outer(GRID.signed**2, GRID.positive**2)
#: Σ over the half plane, times this, is ∫ I exp(−r²/2) for a window of unit size.
CELL = GRID.step**2 / math.pi
#: The highest order projected on: the response of order 2 needs order 4.
TOP_ORDER = 4


def as_waves(modes: Modes) -> Float[Array, "waves waves"]:
    """The amplitudes of the products of a cosine or sine along each axis."""
    count = GRID.count
    even = Modes(*(part[:count] + part[count:] for part in modes))
    odd = Modes(*(part[:count] - part[count:] for part in modes))
    return jnp.block([[even.real, -even.imag], [-odd.imag, -odd.real]])


class Axes(NamedTuple):
    """How each exposure's lattice lies in the world frame: turned, and perhaps mirrored."""

    to_lattice: Float[Array, "exposures 2 2"]  # for a displacement in units of the window
    to_laguerre: Float[Array, "exposures n n"]

    @classmethod
    def of(cls, lattice: Lattice, jacobian: Array, sigma: Array) -> "Axes":
        """The axes of one exposure, for a window of this σ in the world frame."""
        zero = jnp.zeros_like(lattice.center)
        to_world = product(jacobian, matrix(lattice.xx, zero[0], lattice.yx, lattice.yy))
        frame = Frame.of(Ellipse(zero, zero[0], zero), jacobian, zero)
        return cls(sigma * inverse(to_world), frame.to_laguerre(TOP_ORDER))

    def project(self, waves: Array, center: Array, scale: float, order: int) -> Float[Array, " n"]:
        """2π ∫ I ψ_i over all exposures. ``center`` and ``scale`` are in units of the window."""
        return self.project_each(waves, center, scale, order).sum(0)

    def project_each(self, waves: Array, center: Array, scale: float, order: int) -> Array:
        """2π ∫ I ψ_i of each exposure. ``center`` and ``scale`` are in units of the window."""

        def one(axes: Axes, waves: Array) -> Array:
            place = apply(axes.to_lattice, center)
            down, across = _factors(order, scale, place[0]), _factors(order, scale, place[1], True)
            table = contract("ak,kb->ab", contract("aj,jk->ak", down, waves), across)
            turn = axes.to_laguerre[: size(order), : size(order)]
            return contract("ia,a->i", turn, by_power(order, table))

        return CELL * each(one)(self, waves)


def _factors(order: int, scale: float, place: Array, transposed: bool = False) -> Array:
    """The real and then the imaginary parts of iᵃ h_a(scale κ) exp(iκ place): a row for each a."""
    kappa, centred = np.tile(GRID.positive, (1, 2)), _centred_factors(order, scale)
    if transposed:
        kappa, centred = kappa.T, centred.T
    rate, phase, height = (
        table.astype(place.dtype)
        for table in (kappa / (2 * math.pi), np.angle(1j * centred) / (2 * math.pi), abs(centred))
    )
    return height * sine(rate * place + phase)


@cache
def _centred_factors(order: int, scale: float) -> np.ndarray:
    k, powers = scale * GRID.positive, np.arange(order + 1)
    norms = [math.sqrt(2.0**a * math.factorial(a)) for a in powers]
    factors = np.polynomial.hermite.hermvander(k, order) / norms * 1j**powers
    factors = factors.T * np.exp(-k * k / 2)
    return np.concatenate([factors, -1j * factors], 1)
