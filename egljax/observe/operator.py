"""What the solver asks of any kind of data, and the algebra that all kinds share.

An operator sums in the triangular frame of the basis ellipse, where one Hermite factor is
constant along an axis of the array, and then turns the sums into the ellipse's own frame.
"""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from egljax.basis import hermite
from egljax.basis.packing import labels, size
from egljax.geometry.ellipse import Ellipse, apply, determinant, inverse, product
from egljax.geometry.numerics import contract

#: Marks a field of an operator as part of its structure, not of its data.
STATIC = {"static": True}


class Sums(NamedTuple):
    """α̂ and β̂: the normal equations at order N, with rows to order N + 2."""

    alpha: Float[Array, "augmented n"]
    beta: Float[Array, " augmented"]

    def total(self, band: Float[Array, "exposures bands"] | None = None) -> "Sums":
        """Add up over exposures; or over each band's, which gives a first axis of bands."""
        if band is None:
            return Sums(self.alpha.sum(0), self.beta.sum(0))
        return Sums(*(contract("xk,x...->k...", band, part) for part in self))


class Coverage(NamedTuple):
    """What lies in a fit's mask, and whether the mask is on the stamp."""

    samples: Float[Array, ""]  # the number of measurements
    power: Float[Array, ""]  # their χ² about zero
    area: Float[Array, ""]  # of the mask, in pixels; infinite if it dwarfs the stamp
    inside: Bool[Array, ""]  # the centre is on some exposure
    edge: Bool[Array, ""]  # the mask runs off some exposure
    uneven: Bool[Array, ""]  # the operator takes the noise to be uniform, and it is not


class Operator(Protocol):
    """Data made ready for ellipses near one anchor, which fixes the mask."""

    @property
    def coverage(self) -> Coverage:
        """What lies in the mask."""

    def sums(self, ellipse: Ellipse) -> Sums:
        """α̂ and β̂ for a basis ellipse."""


class Frame(NamedTuple):
    """An ellipse in an exposure's pixels: x = center + [[xx, 0], [yx, yy]] u.

    u is the ellipse's own coordinate, mirrored if ``parity`` is −1, then turned.
    """

    center: Float[Array, "2"]
    xx: Float[Array, ""]
    yx: Float[Array, ""]
    yy: Float[Array, ""]
    cos: Float[Array, ""]
    sin: Float[Array, ""]
    parity: Float[Array, ""]

    @classmethod
    def of(cls, ellipse: Ellipse, jacobian: Array, offset: Array) -> "Frame":
        """The frame of a world ellipse, where world = jacobian (pixel − offset)."""
        to_pixels = inverse(jacobian)
        axes = product(to_pixels, ellipse.matrix)
        area = determinant(axes)
        xx = jnp.sqrt(axes[0, 0] ** 2 + axes[0, 1] ** 2)
        cos, sin = axes[0, 0] / xx, axes[0, 1] / xx
        yx = axes[1, 0] * cos + axes[1, 1] * sin
        center = offset + apply(to_pixels, ellipse.center)
        return cls(center, xx, yx, abs(area) / xx, cos, sin, jnp.where(area < 0, -1, 1))

    def to_laguerre(self, order: int) -> Float[Array, "n n"]:
        """The basis functions of the ellipse's own frame, from Hermite products in this one."""
        label, convert = labels(order), hermite.to_laguerre(order).astype(self.cos.dtype)
        cos, sin = jnp.ones_like(self.cos), jnp.zeros_like(self.sin)
        same = swapped = jnp.zeros(size(order), self.cos.dtype)
        for m in range(order + 1):
            same, swapped = (
                jnp.where(label.m == m, cos, same),
                jnp.where(label.m == m, sin, swapped),
            )
            cos, sin = cos * self.cos - sin * self.sin, sin * self.cos + cos * self.sin
        same = jnp.where(label.imaginary, same * self.parity, same)
        swapped = jnp.where(label.imaginary, -swapped, swapped * self.parity)
        return same[:, None] * convert + swapped[:, None] * convert[label.partner]

    def own(self, order: int, cartesian: Sums) -> Sums:
        """Sums over this frame's Hermite products, turned into those over the basis."""
        turn, n = self.to_laguerre(order + 2), size(order)
        alpha = contract("ia,ab->ib", turn, cartesian.alpha)
        return Sums(
            contract("ib,jb->ij", alpha, turn[:n, :n]), contract("ia,a->i", turn, cartesian.beta)
        )


def moments(order: int, inner: Array, weighted: Array, outer: Array) -> Array:
    """M[a, b] = Σ f h_a(inner) h_b(outer), where ``outer`` is constant down each column.

    ``weighted`` is f h_0(inner).
    """
    columns = hermite.recur(order, inner, weighted, keep=lambda term: term.sum(0))
    return contract("ax,xb->ab", columns, hermite.hermite_table(order, outer))


def gram(order: int, narrow_moments: Array) -> Float[Array, "augmented n"]:
    """Σ w (Hermite product i) (Hermite product j), from the moments of w at √2 u.

    A product of two Hermite functions is a short series of narrower ones, so a few dozen sums
    over the data give all of the several hundred elements.
    """
    series = hermite.linearisation(order + 2, order)
    series = series.reshape(-1, series.shape[-1])
    table = contract("pd,dq->pq", contract("pc,cd->pd", series, narrow_moments), series.T)
    (a, b), (c, d) = hermite.powers(order + 2), hermite.powers(order)
    rows, columns = a[:, None] * (order + 1) + c, b[:, None] * (order + 1) + d
    return take(table, rows, columns)


def by_power(order: int, table: Array) -> Array:
    """table[a, b] for each Hermite product."""
    a, b = hermite.powers(order)
    return take(table, a, b)


def take(values: Array, *indices: np.ndarray) -> Array:
    """values[indices], for indices known to be in range."""
    place = np.ravel_multi_index(indices, values.shape[: len(indices)]).astype(np.uint32)
    return jax.lax.collapse(values, 0, len(indices)).at[place].get(mode="promise_in_bounds")
