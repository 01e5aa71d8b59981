"""One object's pixels, the elliptical masks laid on them, and sums within those masks."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from egljax.backend.arrays import Tree, in_kernel
from egljax.geometry.ellipse import Ellipse, apply, congruent, determinant, inverse
from egljax.geometry.numerics import contract, cos_sin
from egljax.observe.operator import Coverage

#: A mask fades out where r² is within this share of its radius squared.
_FEATHER = 0.2
#: So it ends at this many times its radius.
OUTERMOST = math.sqrt(1 + _FEATHER)
#: Windows for sums over pixels, and for transforms, which cost more to begin.
SMALL, LARGE = 32, 48
#: In pixels: 2.5 in FWHM. An image with a smaller σ has a shape that moves by over 0.01 with its
#: place within a pixel.
NARROWEST_SAMPLED = 1.12
#: That error grows e times for each so many pixels less.
_E_FOLD = 0.18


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


class PixelEllipse(NamedTuple):
    """An ellipse in one exposure's pixels, as a centre and second moments."""

    center: Float[Array, "2"]
    xx: Float[Array, ""]
    xy: Float[Array, ""]
    yy: Float[Array, ""]

    @classmethod
    def of(cls, anchor: Ellipse, exposure: Exposures) -> "PixelEllipse":
        """A world ellipse, as it lies on an exposure."""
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


def sum_masked(
    function: Callable[..., Tree], exposure: Exposures, mask: PixelEllipse, radius: float, side: int
) -> Tree:
    """Σ function(x, y, image, weight, share), where ``share`` is the mask, on usable pixels."""

    def window(x: Array, y: Array, owned: Array, image: Array, weight: Array) -> Tree:
        share = mask.share(x - mask.center[0], y - mask.center[1], radius)
        return function(x, y, image, weight, jnp.where(owned & (weight > 0), share, 0))

    return sum_near(window, mask, OUTERMOST * radius, exposure.image, exposure.weight, side=side)


def sum_near(
    function: Callable[..., Tree],
    outline: PixelEllipse,
    radius: float,
    *images: Array,
    side: int = SMALL,
) -> Tree:
    """Σ function(x, y, owned, *windows), over windows that hold all within ``radius`` σ.

    x and y are those of a window's columns and rows, and ``owned`` leaves out what another
    window has. In a generated kernel, the cost does not grow with the stamp.
    """
    (height, width), dtype = images[0].shape, images[0].dtype
    if not in_kernel.value or 3 * min(height, width) <= 4 * side:
        return function(
            jnp.arange(width, dtype=dtype), jnp.arange(height, dtype=dtype), True, *images
        )
    room = jnp.array([width, height], dtype)
    reach = radius * jnp.sqrt(jnp.stack([outline.xx, outline.yy]))
    first = jnp.clip(jnp.nan_to_num(jnp.ceil(outline.center - reach)), 0, room - side)
    last = jnp.minimum(jnp.nan_to_num(outline.center + reach), room - 1)
    counts = jnp.floor(jnp.maximum(last - first, 0) / side) + 1

    @jax.jit  # traced once, for its shapes and for the loop
    def one(index: Array, first: Array, counts: Array, *images: Array) -> Tree:
        row = jnp.floor((index + 0.5) / counts[0])
        start = first + side * jnp.stack([index - row * counts[0], row])
        corner = jnp.minimum(start, room - side)
        x, y = (corner[k] + jnp.arange(side, dtype=dtype) for k in range(2))
        place = (corner[1].astype(jnp.uint32), corner[0].astype(jnp.uint32))
        windows = [jax.lax.dynamic_slice(image, place, (side, side)) for image in images]
        return function(x, y, (x >= start[0]) & (y >= start[1])[:, None], *windows)

    def add(state: tuple[Array, Tree]) -> tuple[Array, Tree]:
        index, total = state
        return index + 1, jax.tree.map(jnp.add, total, one(index, first, counts, *images))

    zero = jnp.zeros((), dtype)
    nothing = jax.tree.map(jnp.zeros_like, one.eval_shape(zero, first, counts, *images))
    return jax.lax.while_loop(lambda state: state[0] < counts.prod(), add, (zero, nothing))[1]


def is_aliased(frames: Exposures, center: Array, sigma: Array) -> Bool[Array, ""]:
    """Whether the pixels undersample an image of this centre and σ, in the world frame.

    Dithers cancel part of the error.
    """
    share = frames.used.astype(sigma.dtype) / jnp.maximum(frames.used.sum(), 1)
    places = frames.offset + apply(inverse(frames.jacobian), center)
    real, imag = (contract("x,xi->i", share, part) for part in cos_sin(2 * math.pi * places))
    left = jnp.max(real**2 + imag**2)
    # Even dithers by half a pixel leave the next alias.
    least = jnp.maximum(NARROWEST_SAMPLED + _E_FOLD * jnp.log(left) / 2, NARROWEST_SAMPLED / 2)
    area = jnp.where(frames.used, abs(determinant(frames.jacobian)), jnp.inf).min()
    return frames.used.any() & (sigma < least * jnp.sqrt(area))
