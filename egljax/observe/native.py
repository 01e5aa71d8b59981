"""The operator of a native fit: the basis sampled at the pixels, with no PSF."""

import math
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from egljax.basis.packing import labels, size
from egljax.geometry.ellipse import Ellipse
from egljax.geometry.numerics import contract, each, total
from egljax.observe.exposures import SMALL, Exposures, PixelEllipse, combined, sum_masked, sum_near
from egljax.observe.operator import STATIC, Coverage, Frame, Sums, by_power, gram, moments

_ROOT_2 = math.sqrt(2)
#: In σ. The basis is below the rounding error of float32 from here on.
_NO_WEIGHT_LEFT = 7.0


def _coordinates(frame: Frame, x: Array, y: Array) -> tuple[Array, Array]:
    """u of each column and v of each pixel."""
    u = (x - frame.center[0]) / frame.xx
    return u, ((y - frame.center[1]) / frame.yy)[:, None] - u * (frame.yx / frame.yy)


def _height(frame: Frame) -> Array:
    """The central value of ψ₀₀, per pixel."""
    return 1 / (2 * math.pi * frame.xx * frame.yy)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class NativeOperator:
    """Weighted sums over the pixels of a mask."""

    order: int = field(metadata=STATIC)
    radius: float = field(metadata=STATIC)
    exposures: Exposures
    masks: PixelEllipse
    coverage: Coverage

    @classmethod
    def prepare(
        cls, exposures: Exposures, anchor: Ellipse, *, order: int, radius: float
    ) -> "NativeOperator":
        """Keep the pixels within ``radius`` σ of the anchor."""

        def count(
            x: Array, y: Array, image: Array, weight: Array, share: Array
        ) -> tuple[Array, Array]:
            return total(share), total(share * weight * image**2)

        def one(exposure: Exposures) -> tuple[PixelEllipse, Coverage]:
            mask = PixelEllipse.of(anchor, exposure)
            counts = sum_masked(count, exposure, mask, radius, SMALL)
            return mask, mask.coverage(exposure, radius, *counts)

        masks, coverage = each(one)(exposures)
        return cls(order, radius, exposures, masks, combined(coverage))

    def sums(self, ellipse: Ellipse) -> Sums:
        """α̂ and β̂ for a basis ellipse."""
        order = self.order

        def one(exposure: Exposures, mask: PixelEllipse) -> Sums:
            frame = Frame.of(ellipse, exposure.jacobian, exposure.offset)

            def both(
                x: Array, y: Array, image: Array, weight: Array, share: Array
            ) -> tuple[Array, Array]:
                u, v = _coordinates(frame, x, y)
                gaussian = jnp.exp(-v * v / 2)
                weighted = share * weight * gaussian
                return (
                    moments(order + 2, v, weighted * image, u).T,
                    moments(2 * order + 2, _ROOT_2 * v, weighted * gaussian, _ROOT_2 * u).T,
                )

            of_data, of_weight = sum_masked(both, exposure, mask, self.radius, SMALL)
            height = _height(frame)
            cartesian = Sums(
                gram(order, of_weight * height**2), by_power(order + 2, of_data * height)
            )
            return frame.own(order, cartesian)

        return each(one)(self.exposures, self.masks).total(self.exposures.band)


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

        def window(x: Array, y: Array, owned: Array, image: Array) -> Array:
            u, v = _coordinates(frame, x, y)
            return moments(order + 2, v, jnp.where(owned, image, 0) * jnp.exp(-v * v / 2), u).T

        outline = PixelEllipse(
            frame.center, frame.xx**2, frame.xx * frame.yx, frame.yx**2 + frame.yy**2
        )
        of_data = sum_near(window, outline, _NO_WEIGHT_LEFT, self.image)
        beta = contract("ia,a->i", frame.to_laguerre(order + 2), by_power(order + 2, of_data))
        norms = np.where(labels(order + 2).m > 0, 1.0, 0.5)
        return Sums(jnp.asarray(np.diag(norms)[:, : size(order)], dtype), beta)
