"""The Fourier modes on which a deconvolution is summed.

Each object has its own lattice, square in the frame in which its convolved basis is round.
The number of modes then depends on the order alone, not on the size of the stamp or galaxy.
Modes lie at half-integer steps, so none is its own conjugate and half the plane holds them all.
Complex arrays are pairs of real ones, which XLA vectorises far better.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from egljax.geometry.numerics import contract, cos_sin
from egljax.observe.exposures import Footprint
from egljax.observe.operator import Frame


class Modes(NamedTuple):
    """Complex values on the half plane: κ₁ down the rows, κ₂ > 0 along the columns."""

    real: Float[Array, "rows columns"]
    imag: Float[Array, "rows columns"]

    def times(self, other: "Modes") -> "Modes":
        """The product."""
        return Modes(
            self.real * other.real - self.imag * other.imag,
            self.real * other.imag + self.imag * other.real,
        )

    def scaled(self, factor: Array) -> "Modes":
        """The product with real numbers."""
        return Modes(self.real * factor, self.imag * factor)

    @property
    def conjugate(self) -> "Modes":
        """The complex conjugate."""
        return Modes(self.real, -self.imag)

    @property
    def power(self) -> Array:
        """The squared modulus."""
        return self.real**2 + self.imag**2


class Grid(NamedTuple):
    """The static layout of a lattice: ``count`` modes on each side of zero, ``step`` apart."""

    count: int
    step: float

    @classmethod
    def for_order(cls, order: int, mask_radius: float = 0.0) -> "Grid":
        """The smallest that holds the basis and the mask, in real and Fourier space alike."""
        reach = max(math.sqrt(2 * order + 1) + 2.75, mask_radius + 1)
        count = 4 * math.ceil(reach**2 / math.pi / 4)
        return cls(count, math.sqrt(math.pi / count))

    @property
    def reach(self) -> float:
        """Half the period in real space, in σ."""
        return math.pi / self.step

    @property
    def positive(self) -> np.ndarray:
        """κ₂ of each column."""
        return (np.arange(self.count) + 0.5) * self.step

    @property
    def signed(self) -> np.ndarray:
        """κ₁ of each row."""
        return np.concatenate([self.positive, -self.positive])


class Lattice(NamedTuple):
    """A grid laid on one exposure, in the frame x = center + [[xx, 0], [yx, yy]] u."""

    center: Float[Array, "2"]
    xx: Float[Array, ""]
    yx: Float[Array, ""]
    yy: Float[Array, ""]

    @classmethod
    def of(cls, footprint: Footprint) -> "Lattice":
        """The lattice in which a footprint is the unit circle."""
        xx = jnp.sqrt(footprint.xx)
        return cls(footprint.center, xx, footprint.xy / xx, jnp.sqrt(footprint.determinant) / xx)

    def cell(self, grid: Grid) -> Array:
        """The factor that turns a sum over the half plane into one over pixels."""
        return grid.step**2 / (2 * math.pi**2) / (self.xx * self.yy)

    def wave_vectors(self, grid: Grid) -> tuple[Array, Array]:
        """kx of each mode and ky of each column, in radians per pixel."""
        ky = grid.positive.astype(self.xx.dtype) / self.yy
        return (grid.signed.astype(ky.dtype)[:, None] - self.yx * ky) / self.xx, ky

    def in_frame(self, grid: Grid, frame: Frame) -> tuple[Array, Array, Modes]:
        """The wave vectors in a basis's frame, and exp(+i k·x) at its centre."""
        kx, ky = self.wave_vectors(grid)
        shift = frame.center - self.center
        phase = Modes(*cos_sin(kx * shift[0] + ky * shift[1]))
        return frame.xx * kx + frame.yx * ky, frame.yy * ky, phase

    def transform(self, grid: Grid, image: Array, x: Array, y: Array) -> Modes:
        """Σ image exp(−i k·x) at each mode, given x of each column and y of each row."""
        count, kappa = grid.count, grid.positive.astype(image.dtype)[:, None]
        ky = kappa / self.yy
        rows = contract("ky,yx->kx", jnp.concatenate(cos_sin(-ky * y)), image)
        slant = Modes(*cos_sin(ky * (self.yx / self.xx) * x))
        rows = jnp.concatenate(Modes(rows[:count], rows[count:]).times(slant))
        both = contract("jx,kx->jk", jnp.concatenate(cos_sin(kappa / self.xx * x)), rows)
        even = Modes(both[:count, :count], both[:count, count:])
        odd = Modes(both[count:, :count], both[count:, count:])
        return Modes(
            jnp.concatenate([even.real + odd.imag, even.real - odd.imag]),
            jnp.concatenate([even.imag - odd.real, even.imag + odd.real]),
        )
