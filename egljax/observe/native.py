"""The operator of a native fit: the basis sampled at the pixels, with no PSF."""

import math
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from egljax.basis.packing import labels, size
from egljax.geometry.ellipse import Ellipse
from egljax.geometry.numerics import contract, each
from egljax.observe.exposures import Exposures, Footprint, combined, pixel_axes
from egljax.observe.operator import STATIC, Coverage, Frame, Sums, by_power, gram, moments

_ROOT_2 = math.sqrt(2)


def _coordinates(frame: Frame, image: Array) -> tuple[Array, Array]:
    """u of each column and v of each pixel."""
    x, y = pixel_axes(image, frame.center)
    u = x / frame.xx
    return u, (y / frame.yy)[:, None] - u * (frame.yx / frame.yy)


def _height(frame: Frame) -> Array:
    """The central value of ψ₀₀, per pixel."""
    return 1 / (2 * math.pi * frame.xx * frame.yy)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class NativeOperator:
    """Weighted sums over the pixels of a mask."""

    order: int = field(metadata=STATIC)
    masked: Exposures
    coverage: Coverage

    @classmethod
    def prepare(
        cls, exposures: Exposures, anchor: Ellipse, *, order: int, radius: float
    ) -> "NativeOperator":
        """Keep the pixels within ``radius`` σ of the anchor."""

        def one(exposure: Exposures) -> tuple[Exposures, Coverage]:
            footprint = Footprint.of(anchor, exposure)
            weight = jnp.where(footprint.mask(exposure.image, radius), exposure.weight, 0)
            samples = (weight > 0).astype(weight.dtype).sum(0).sum()
            power = (weight * exposure.image**2).sum(0).sum()
            coverage = footprint.coverage(exposure, radius, samples, power)
            return exposure._replace(weight=weight), coverage

        masked, coverage = each(one)(exposures)
        return cls(order, masked, combined(coverage))

    def sums(self, ellipse: Ellipse) -> Sums:
        """α̂ and β̂ for a basis ellipse."""
        order = self.order

        def one(exposure: Exposures) -> Sums:
            frame = Frame.of(ellipse, exposure.jacobian, exposure.offset)
            u, v = _coordinates(frame, exposure.image)
            gaussian = jnp.exp(-v * v / 2)
            weighted = exposure.weight * gaussian
            of_data = moments(order + 2, v, weighted * exposure.image, u).T
            of_weight = moments(2 * order + 2, _ROOT_2 * v, weighted * gaussian, _ROOT_2 * u).T
            height = _height(frame)
            cartesian = Sums(
                gram(order, of_weight * height**2), by_power(order + 2, of_data * height)
            )
            return frame.own(order, cartesian)

        return each(one)(self.masked).total()


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ProjectionOperator:
    """A noise-free image in its own pixels, such as a PSF's, projected on the basis.

    α̂ is that of a continuous image, so at order 2 the root is the adaptive moments.
    """

    order: int = field(metadata=STATIC)
    image: Float[Array, "height width"]
    coverage: Coverage

    @classmethod
    def prepare(cls, image: Array, anchor: Ellipse, *, order: int) -> "ProjectionOperator":
        """There is no mask, so the anchor plays no part."""
        no, zero = jnp.zeros((), bool), jnp.zeros((), image.dtype)
        return cls(order, image, Coverage(zero + image.size, zero, zero, ~no, no, no))

    def sums(self, ellipse: Ellipse) -> Sums:
        """α̂ and β̂, up to a common factor, for an ellipse in pixels."""
        order, dtype = self.order, self.image.dtype
        frame = Frame.of(ellipse, jnp.eye(2, dtype=dtype), jnp.zeros(2, dtype))
        u, v = _coordinates(frame, self.image)
        of_data = moments(order + 2, v, self.image * jnp.exp(-v * v / 2), u).T
        beta = contract("ia,a->i", frame.to_laguerre(order + 2), by_power(order + 2, of_data))
        norms = np.where(labels(order + 2).m > 0, 1.0, 0.5)
        return Sums(jnp.asarray(np.diag(norms)[:, : size(order)], dtype), beta)
