"""What holes and a stamp's edge hide of an object, and the sums that even weights would give."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from egljax.geometry.ellipse import Ellipse
from egljax.geometry.numerics import contract, each, total
from egljax.observe.exposures import OUTERMOST, SMALL, Exposures, PixelEllipse, sum_masked, sum_near
from egljax.observe.fourier import mode_sums
from egljax.observe.lattice import Grid, Lattice
from egljax.observe.operator import Frame
from egljax.observe.scene import StampScene

#: Below these shares of the typical weight around it, a pixel begins to bias a fit, and to be lost.
_LOW_WEIGHT, _HOLE = 0.25, 0.03
#: Holes count in full once they take this share of a mask.
_SOME_HOLES = 0.01


def incompleteness(scene: StampScene, ellipse: Ellipse, radius: float) -> Float[Array, ""]:
    """0 with no hole or edge in any mask of ``radius`` σ, and rising continuously to 1."""

    def one(scene: StampScene) -> Array:
        exposure, mask = scene.exposure, scene.mask(ellipse)
        level = _level(exposure, mask, radius)

        def window(x: Array, y: Array, owned: Array, weight: Array) -> Array:
            on_stamp = owned & (x < exposure.extent[0]) & (y < exposure.extent[1])[:, None]
            share = mask.share(x - mask.center[0], y - mask.center[1], radius)
            return total(jnp.where(on_stamp, share * (1 - _usable(weight, _LOW_WEIGHT * level)), 0))

        holes = sum_near(window, mask, OUTERMOST * radius, exposure.weight) / mask.area(radius)
        past_edge = radius - mask.clearance(exposure.extent)
        return jnp.where(level > 0, jnp.clip(jnp.maximum(holes / _SOME_HOLES, past_edge), 0, 1), 0)

    return each(one)(scene).max()


class UniformWeights(NamedTuple):
    """Each exposure as it would be with no holes, no edges and one weight."""

    alpha: Float[Array, "exposures augmented n"]
    #: The shares that it really shows: of the core, and of the outskirts that give the shape.
    seen: Float[Array, "exposures 2"]
    #: Whether it has usable pixels to the left and right of the centre, and above and below.
    surrounds: Bool[Array, " exposures"]

    @classmethod
    def of(cls, scene: StampScene, ellipse: Ellipse, order: int, radius: float) -> "UniformWeights":
        """The sums for a basis ellipse, whose mask has a radius of ``radius`` σ."""
        grid = Grid.for_order(order)

        def one(scene: StampScene) -> "UniformWeights":
            exposure, near = scene.exposure, scene.convolved(ellipse)
            level = _level(exposure, near, radius)
            outline, transfer = scene.lattice(grid, ellipse)
            lattice, transfer = Lattice.of(outline), transfer.folded(grid)
            frame = Frame.of(ellipse, exposure.jacobian, exposure.offset)
            inner, outer, _ = lattice.in_frame(grid, frame)
            weight = transfer.power * (level * lattice.cell(grid))
            sums = frame.own(order, mode_sums(order, transfer, weight, inner, outer))
            return cls(sums.alpha, *_seen(exposure, near, radius, level))

        return each(one)(scene)

    def hidden(self, band: Float[Array, "exposures bands"]) -> tuple[Array, Array]:
        """For each band, the shares of the core and outskirts that are lost, and the α00 kept.

        The shares are geometric means, since one exposure that shows a part is enough to fit it.
        """
        kept = self.alpha[:, :1, 0] * self.seen
        depth = contract("xk,xp->kp", band, kept)
        logarithm = contract("xk,xp->kp", band, kept * jnp.log(jnp.maximum(1 - self.seen, 1e-3)))
        return jnp.exp(logarithm / jnp.maximum(depth, 1e-15)), depth


def _level(exposure: Exposures, mask: PixelEllipse, radius: float) -> Array:
    """The typical weight in a mask, which holes do not lower."""

    def window(x: Array, y: Array, image: Array, weight: Array, share: Array) -> tuple[Array, ...]:
        return total(share * weight), total(share * weight**2)

    first, second = sum_masked(window, exposure, mask, radius, SMALL)
    return second / jnp.where(first > 0, first, 1)


def _usable(weight: Array, enough: Array) -> Array:
    """1 for a pixel with enough weight, falling to 0 for a hole."""
    return jnp.minimum(weight * (1 / jnp.where(enough > 0, enough, 1)), 1)


def _seen(
    exposure: Exposures, near: PixelEllipse, radius: float, level: Array
) -> tuple[Array, Array]:
    """The shares of ψ₀₀² and |ψ₂₀|² that lie on usable pixels, and whether those are all round."""

    def window(x: Array, y: Array, image: Array, weight: Array, share: Array) -> tuple[list, list]:
        x, y = x - near.center[0], y - near.center[1]
        square = near.yy * x * x + y[:, None] * ((near.xx * y)[:, None] - 2 * near.xy * x)
        square = square / near.determinant
        core = share * _usable(weight, _HOLE * level) * jnp.exp(-square)
        sides = [total(share * (way * axis > 0)) for axis in (x, y[:, None]) for way in (-1, 1)]
        return [total(core), total(core * square**2) / 2], sides

    kept, sides = sum_masked(window, exposure, near, radius, SMALL)
    return jnp.stack(kept) / (math.pi * jnp.sqrt(near.determinant)), jnp.stack(sides).min() > 0
