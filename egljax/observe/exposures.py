"""One object's pixels, and the elliptical masks laid on them."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from egljax.geometry.ellipse import Ellipse, apply, congruent, inverse
from egljax.observe.operator import Coverage

#: A mask fades out where r² is within this share of its radius squared.
_FEATHER = 0.2
#: So it ends at this many times its radius.
OUTERMOST = math.sqrt(1 + _FEATHER)


class Exposures(NamedTuple):
    """Sky-subtracted stamps, finite everywhere. Without the first axis, one exposure."""

    image: Float[Array, "exposures height width"]
    weight: Float[Array, "exposures height width"]
    jacobian: Float[Array, "exposures 2 2"]
    offset: Float[Array, "exposures 2"]
    extent: Float[Array, "exposures 2"]  # (width, height) without padding; 0 if it is unused
    band: Float[Array, "exposures bands"] | None = None  # 1 for its own, if there are several

    @property
    def used(self) -> Bool[Array, " exposures"]:
        """Whether each exposure has any usable pixel."""
        return self.extent[..., 0] > 0


def pixel_axes(image: Array, center: Array) -> tuple[Array, Array]:
    """x of each column and y of each row, from ``center``."""
    height, width = image.shape[-2:]
    x, y = jnp.arange(width, dtype=center.dtype), jnp.arange(height, dtype=center.dtype)
    return x - center[0], y - center[1]


class Footprint(NamedTuple):
    """An ellipse in one exposure's pixels, as a centre and second moments."""

    center: Float[Array, "2"]
    xx: Float[Array, ""]
    xy: Float[Array, ""]
    yy: Float[Array, ""]

    @classmethod
    def of(cls, anchor: Ellipse, exposure: Exposures) -> "Footprint":
        """The footprint of a world ellipse."""
        to_pixels = inverse(exposure.jacobian)
        moments = congruent(to_pixels, anchor.covariance)
        center = exposure.offset + apply(to_pixels, anchor.center)
        return cls(center, moments[0, 0], moments[0, 1], moments[1, 1])

    @property
    def determinant(self) -> Array:
        """σ⁴, in pixels."""
        return self.xx * self.yy - self.xy**2

    def covers(self, x: Array, y: Array, radius: float) -> Bool[Array, "y x"]:
        """Which points of a grid about the centre lie within ``radius`` σ."""
        across = self.yy * x * x - radius**2 * self.determinant
        return across + y[:, None] * ((self.xx * y)[:, None] - 2 * self.xy * x) <= 0

    def share(self, x: Array, y: Array, radius: float) -> Float[Array, "y x"]:
        """A mask of ``radius`` σ on a grid about the centre: 1 within, and smoothly 0 outside.

        A hard edge would make the shape jump whenever a pixel crossed it.
        """
        scale = 1 / (2 * _FEATHER * radius**2 * self.determinant)
        across = (1 + _FEATHER) / (2 * _FEATHER) - scale * self.yy * x * x
        slant = (scale * self.xx * y)[:, None] - 2 * scale * self.xy * x
        depth = jnp.clip(across - y[:, None] * slant, 0, 1)
        return depth * depth * (3 - 2 * depth)

    def area(self, radius: float) -> Array:
        """The area within ``radius`` σ, in pixels."""
        return math.pi * radius**2 * jnp.sqrt(self.determinant)

    def clearance(self, extent: Array) -> Array:
        """The distance to the stamp's nearest edge, in σ; negative outside it."""
        room = jnp.minimum(self.center + 0.5, extent - 0.5 - self.center)
        return jnp.minimum(room[0] / jnp.sqrt(self.xx), room[1] / jnp.sqrt(self.yy))

    def coverage(
        self, exposure: Exposures, radius: float, samples: Array, power: Array
    ) -> Coverage:
        """The coverage of one exposure by a mask of ``radius`` σ."""
        clearance = self.clearance(exposure.extent)
        dwarfed = jnp.sqrt(self.determinant) > (exposure.extent.max() / 2) ** 2
        return Coverage(
            samples=samples,
            power=power,
            area=jnp.where(exposure.used, jnp.where(dwarfed, jnp.inf, self.area(radius)), 0),
            inside=exposure.used & (clearance >= 0),
            edge=exposure.used & (clearance < radius),
            uneven=jnp.zeros((), bool),
        )


def combined(each: Coverage) -> Coverage:
    """The coverage of all exposures together."""
    # One small exposure among others does not make the object too large.
    finite = jnp.where(jnp.isinf(each.area), 0, each.area).max()
    return Coverage(
        samples=each.samples.sum(),
        power=each.power.sum(),
        area=jnp.where(finite > 0, finite, each.area.max()),
        inside=each.inside.any(),
        edge=each.edge.any(),
        uneven=each.uneven.any(),
    )
