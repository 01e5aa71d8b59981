"""The derivatives of F at any point, in any wider window, and how a shear changes them.

They are Gauss-Laguerre projections of the deconvolved sky. Each array of them has the order
F, F_x, F_y, F_xx, F_xy, F_yy, F_xxx, … on its first axis, and peaks on its last.
"""

import math
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

_POWERS = [(total - b, b) for total in range(5) for b in range(total + 1)]
#: How many derivatives there are up to the second order.
LOW = 6


def patches_at(field: Array, pixels: Int[Array, "2 peaks"], reach: int) -> Array:
    """(peaks, side, side): the squares of a field around pixels (x, y)."""
    side = 2 * reach + 1

    def one(x: Array, y: Array) -> Array:
        return jax.lax.dynamic_slice(
            field, (y - reach, x - reach), (side, side), allow_negative_indices=False
        )

    return jax.vmap(one)(*pixels)


class Smoother(NamedTuple):
    """A round Gaussian and its derivatives, on the pixels around a peak."""

    table: Float[Array, "terms pixels"]
    sigma: Float[Array, ""]
    frame: Float[Array, "2 2"]

    @classmethod
    def of(cls, sigma: Array, frame: Array, reach: int) -> "Smoother":
        """A smoother with this σ in the world frame."""
        steps = np.arange(-reach, reach + 1, dtype=frame.dtype)
        x, y = (grid.ravel() for grid in np.meshgrid(steps, steps))
        u, v = (frame[:, :1] * x + frame[:, 1:] * y) / sigma
        gaussian = jnp.exp(-(u * u + v * v) / 2) / (2 * math.pi * sigma**2)
        across, down = _hermite(u), _hermite(v)
        return cls(jnp.stack([gaussian * across[a] * down[b] for a, b in _POWERS]), sigma, frame)

    def derivatives(
        self, patches: Array, offset: Float[Array, "2 peaks"], terms: int = len(_POWERS)
    ) -> Float[Array, "terms peaks"]:
        """The derivatives of the smoothed field, at a world offset from each patch's middle.

        Moving a Gaussian multiplies it by an exponential, so one table serves every peak.
        """
        moved, reach = offset / self.sigma, patches.shape[-1] // 2
        rates = (self.frame[0, :, None] * moved[0] + self.frame[1, :, None] * moved[1]) / self.sigma
        across, down = jnp.exp(rates[..., None] * np.arange(-reach, reach + 1, dtype=rates.dtype))
        tilted = (patches * across[:, None] * down[..., None]).reshape(len(patches), -1)
        sums = jnp.einsum("np,tp->nt", tilted, self.table[:terms], precision="highest").T
        for axis in (0, 1):
            # He_a(u − d) = Σ C(a, j) (−d)^j He_(a−j)(u), here by Horner's rule.
            lowering, shifted = _lowering(axis)[:terms, :terms].astype(sums.dtype), sums
            for j in range(sum(_POWERS[terms - 1]), 0, -1):
                shifted = sums - moved[axis] / j * mapped(lowering, shifted)
            sums = shifted
        orders = np.array([[a + b] for a, b in _POWERS[:terms]], sums.dtype)
        return sums * jnp.exp(-jnp.sum(moved**2, 0) / 2) / self.sigma**orders


def mapped(matrix: np.ndarray, values: Array) -> Array:
    """A fixed matrix times arrays of derivatives."""
    matrix = matrix[..., : len(values)].astype(values.dtype)
    return jnp.matmul(matrix, values, precision="highest")


def newton_step(at: Array, gradient: Array) -> Array:
    """The move that cancels a gradient, (..., 2, peaks), with the curvature in ``at``."""
    xx, xy, yy = at[3:LOW]
    determinant = xx * yy - xy * xy
    determinant = jnp.where(determinant > 1e-20, determinant, 1)
    x, y = gradient[..., 0, :], gradient[..., 1, :]
    return jnp.stack([xy * y - yy * x, xy * x - xx * y], -2) / determinant


def peak_motion(f: Array, q: Array) -> Float[Array, "g 2 peaks"]:
    """How a maximum moves against the sky, by (g1, g2)."""
    return newton_step(f, mapped(_maps().of_q[:, 1:3], q))


def shear_response(f: Array, q: Array, motion: Array) -> Float[Array, "g low peaks"]:
    """How the derivatives up to the second order change, at a point that moves so."""
    maps = _maps()
    carried = jnp.sum(mapped(maps.of_motion, f) * motion[:, :, None], 1)
    return mapped(maps.of_q, q) + mapped(maps.of_axes, f) + carried


class _Maps(NamedTuple):
    of_q: np.ndarray  # ∂·G∂
    of_axes: np.ndarray  # the sky's own axes are sheared
    of_motion: np.ndarray  # ∂x and ∂y


@cache
def _maps() -> _Maps:
    x, y = (_raising(axis) for axis in (0, 1))
    dx, dy = (_lowering(axis) for axis in (0, 1))
    maps = ([x @ x - y @ y, 2 * x @ y], [dy @ y - dx @ x, -(dx @ y + dy @ x)], [x, y])
    return _Maps(*(np.array(pair)[:, :LOW] for pair in maps))


def _raising(axis: int) -> np.ndarray:
    """The matrix that takes one more derivative along an axis."""
    raised = [(a + 1 - axis, b + axis) for a, b in _POWERS]
    return np.array([[float(row == column) for column in _POWERS] for row in raised])


def _lowering(axis: int) -> np.ndarray:
    """The matrix that takes one derivative fewer, times how many there were."""
    return _raising(axis).T * np.array(_POWERS)[:, axis, None]


def _hermite(u: Array) -> list[Array]:
    return [jnp.ones_like(u), u, u * u - 1, u * (u * u - 3), u * u * (u * u - 6) + 3]
