"""The operator of an interferometer: the Fourier sums, over modes that lie anywhere."""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from egljax.geometry.ellipse import Ellipse
from egljax.geometry.numerics import cos_sin
from egljax.observe.fourier import mode_sums
from egljax.observe.lattice import Modes
from egljax.observe.operator import STATIC, Coverage, Frame, Sums


class Visibilities(NamedTuple):
    """Samples of ∫ I(x) exp(−i k·x), finite everywhere."""

    k: Float[Array, "2 samples"]
    value: Modes
    weight: Float[Array, " samples"]  # of the real part, and of the imaginary part

    def about(self, center: Array) -> Modes:
        """The weighted data, with their phase centre moved."""
        phase = Modes(*cos_sin(self.k[0] * center[0] + self.k[1] * center[1]))
        return self.value.times(phase).scaled(self.weight)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class VisibilityOperator:
    """Weighted sums over visibilities."""

    order: int = field(metadata=STATIC)
    samples: Visibilities
    coverage: Coverage

    @classmethod
    def prepare(cls, samples: Visibilities, anchor: Ellipse, *, order: int) -> "VisibilityOperator":
        """There is no mask, so the anchor plays no part."""
        count = 2 * jnp.sum(samples.weight > 0, dtype=samples.weight.dtype)
        power, no = jnp.sum(samples.weight * samples.value.power), jnp.zeros((), bool)
        return cls(order, samples, Coverage(count, power, 0 * count, ~no, no, no))

    def sums(self, ellipse: Ellipse) -> Sums:
        """α̂ and β̂ for a basis ellipse."""
        (kx, ky), weight = self.samples.k, self.samples.weight
        frame = Frame.of(ellipse, jnp.eye(2, dtype=kx.dtype), jnp.zeros(2, kx.dtype))
        inner, outer = (frame.xx * kx + frame.yx * ky)[None], frame.yy * ky
        data = self.samples.about(ellipse.center)
        return frame.own(self.order, mode_sums(self.order, data, weight, inner, outer))
