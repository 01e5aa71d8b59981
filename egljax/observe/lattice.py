"""The Fourier modes on which a deconvolution is summed.

Each object has its own lattice, square in the frame in which its convolved basis is round.
The number of modes then depends on the order alone, not on the size of the stamp or galaxy.
Modes lie at half-integer steps, so none is its own conjugate and half the plane holds them all.
Complex arrays are pairs of real ones.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from egljax.backend.arrays import VECTOR
from egljax.geometry.numerics import contract, cos_sin, sine
from egljax.observe.exposures import PixelEllipse
from egljax.observe.operator import Frame

#: A lattice has a multiple of so many columns, so that its rows fill vectors.
_COLUMNS = 4


class Modes(NamedTuple):
    """Complex values on the half plane: κ₁ down the rows, κ₂ > 0 along the columns."""

    real: Float[Array, "rows columns"]
    imag: Float[Array, "rows columns"]

    def times(self, other: "Modes") -> "Modes":
        """The complex product, mode by mode."""
        return Modes(
            self.real * other.real - self.imag * other.imag,
            self.real * other.imag + self.imag * other.real,
        )

    def scaled(self, factor: Array) -> "Modes":
        """The product with real numbers."""
        return Modes(self.real * factor, self.imag * factor)

    def folded(self, grid: "Grid") -> "Modes":
        """The modes in the layout of ``Grid.folded``."""
        return Modes(*map(grid.folded, self))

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

    count: int  # type: ignore[assignment]
    step: float

    @classmethod
    def for_order(cls, order: int, mask_radius: float = 0.0) -> "Grid":
        """The smallest grid that holds the basis and the mask, in real and Fourier space alike."""
        reach = max(math.sqrt(2 * order + 1) + 2.75, mask_radius + 1)
        count = _COLUMNS * math.ceil(reach**2 / math.pi / _COLUMNS)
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

    def folded(self, modes: Array | np.ndarray) -> Array:
        """The modes with several rows side by side: fewer and longer rows are summed sooner."""
        return jnp.asarray(modes.reshape(-1, self.fold * self.count))

    @property
    def fold(self) -> int:
        """How many rows ``folded`` puts side by side."""
        return max(VECTOR // self.count, 1)


class Lattice(NamedTuple):
    """A grid laid on one exposure, in the frame x = center + [[xx, 0], [yx, yy]] u."""

    center: Float[Array, "2"]
    xx: Float[Array, ""]
    yx: Float[Array, ""]
    yy: Float[Array, ""]

    @classmethod
    def of(cls, outline: PixelEllipse) -> "Lattice":
        """The lattice in which an outline is the unit circle."""
        xx = jnp.sqrt(outline.xx)
        yy = jnp.sqrt(outline.determinant) / xx
        return cls(outline.center, xx, outline.xy / xx, yy)

    def cell(self, grid: Grid) -> Array:
        """The factor that turns a sum over the half plane into one over pixels."""
        return grid.step**2 / (2 * math.pi**2) / (self.xx * self.yy)

    def wave_vectors(self, grid: Grid) -> tuple[Array, Array]:
        """kx of each mode and ky of each column, in radians per pixel."""
        ky = grid.positive.astype(self.xx.dtype) / self.yy
        return (grid.signed.astype(ky.dtype)[:, None] - self.yx * ky) / self.xx, ky

    def in_frame(self, grid: Grid, frame: Frame) -> tuple[Array, Array, Modes]:
        """The folded wave vectors in a basis's frame, and exp(+i k·x) at its centre."""
        first = grid.folded(np.repeat(grid.signed, grid.count).astype(self.xx.dtype))
        second = np.tile(grid.positive, grid.fold).astype(first.dtype)

        def along(x: Array, y: Array) -> Array:
            """k·(x, y)."""
            return first * (x / self.xx) + second * ((y - x * self.yx / self.xx) / self.yy)

        phase = Modes(*cos_sin(along(*(frame.center - self.center))))
        return along(frame.xx, frame.yx), second * (frame.yy / self.yy), phase

    def transform(self, grid: Grid, image: Array, x: Array, y: Array) -> Modes:
        """Σ image exp(−i k·x) at each mode, given x of each column and evenly spaced y."""
        # Cosines and sines are made as one array, a quarter of a turn apart.
        count = grid.count
        turns = (np.tile(grid.positive, 2) / (2 * math.pi)).astype(image.dtype)
        quarter = np.repeat([0.25, 0], count).astype(image.dtype)
        u, v, slant = x / self.xx, y / self.yy, x * (self.yx / self.xx / self.yy)
        if len(y) % 2:
            both = contract("ky,yx->kx", sine(quarter[:, None] - turns[:, None] * v), image)
            rows = Modes(both[:count], both[count:])
        else:
            # About the middle row, cosines need only the even part, and sines the odd part.
            half, middle = len(y) // 2, (v[0] + v[-1]) / 2
            upper, lower, slant = image[half:], image[half - 1 :: -1], slant - middle
            waves = sine(quarter - (v[half:] - middle)[:, None] * turns)
            rows = Modes(
                contract("yk,yx->kx", waves[:, :count], upper + lower),
                contract("yk,yx->kx", waves[:, count:], upper - lower),
            )
        slanted = rows.times(
            Modes(*(sine(start + turns[:count, None] * slant) for start in (0.25, 0)))
        )
        waves = sine(quarter + u[:, None] * turns)
        real, imag = (contract("kx,xj->kj", part, waves).T for part in slanted)
        # The rows of −κ₁ have the same even part, and the opposite odd one.
        signs = np.array([1, -1], image.dtype)[:, None, None]
        real, imag = real[:count] + signs * imag[count:], imag[:count] - signs * real[count:]
        return Modes(real.reshape(-1, count), imag.reshape(-1, count))
