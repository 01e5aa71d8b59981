"""Work on a cell's pixels: the noise to add, thin masks filled in, and small warps."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, UInt32

from egljax.backend.arrays import in_memory

#: A run of masked pixels up to this long, along a row or a column, is filled. Others are holes.
_LONGEST_GAP = 3
#: In a map of the rms, a filled pixel is this and a hole is zero.
FILLED = -1.0


def white_noise(
    words: UInt32[Array, "2"], corner: Int[Array, "2"], side: int, axes: Int[Array, "2 2"]
) -> Float[Array, "side side"]:
    """Unit normal numbers that depend on the seed and on each pixel's place, and not on the cell.

    A place is counted along the world's axes, to which ``axes`` turns or mirrors the pixels'.
    Threefry keys the rows and the columns. Mixing the two keys costs a tenth of it for a pixel.
    """
    key = jax.random.wrap_key_data(words, impl="threefry2x32")

    def keys(axis: int) -> Array:
        along = axes[:, axis].sum() * (corner[axis] + jnp.arange(side, dtype=jnp.int32))
        places = (2 * along + abs(axes[1, axis])).astype(jnp.uint32)
        return jax.vmap(lambda n: jax.random.key_data(jax.random.fold_in(key, n)))(places)

    across, down = keys(0), keys(1)[:, None]
    bits = _mixed(_mixed(across[..., 0] + down[..., 0]) ^ across[..., 1] ^ down[..., 1])
    uniform = ((bits >> 9).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-22 - 1
    return math.sqrt(2) * jax.lax.erf_inv(uniform)


def with_photon_noise(
    draw: Float[ArrayLike, "bands side side"],
    image: Float[ArrayLike, "bands side side"],
    photon_noise: Float[ArrayLike, " bands"],
) -> Float[Array, "bands side side"]:
    """The noise to add, with a variance that grows with the light as the real noise's does.

    It then stands in for the objects' photon noise too. The weights still follow the sky's alone.
    """
    excess = jnp.nan_to_num(jnp.asarray(image) * jnp.asarray(photon_noise)[:, None, None], posinf=0)
    return jnp.sqrt(jnp.maximum(1 + excess, 0.1)) * draw


def _mixed(bits: Array) -> Array:
    """The last step of Appleby's MurmurHash3, after which each bit depends on all."""
    for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):
        bits = (bits ^ (bits >> shift)) * np.uint32(factor)
    return bits ^ (bits >> 16)


def filled(
    images: Float[Array, "2 side side"], rms: Float[Array, "side side"]
) -> tuple[Float[Array, "2 side side"], Float[Array, "side side"]]:
    """Interpolate across thin masks, and mark them in the rms. The images are zero where it is."""
    valid = rms > 0

    def fill() -> tuple[Array, Array]:
        (across, row_gap), (down, column_gap) = (_bridged(images, valid, axis) for axis in (-1, -2))
        share = (1 + jnp.sign(column_gap - row_gap)) / 2
        thin = ~valid & (jnp.minimum(row_gap, column_gap) <= _LONGEST_GAP)
        mended = share * across + (1 - share) * down
        return jnp.where(thin, mended, images), jnp.where(thin, FILLED, rms)

    def begins_a_gap(axis: int) -> Array:
        ends = (_moved(valid, step, axis) for step in range(1, _LONGEST_GAP + 1))
        return ~valid & _moved(valid, -1, axis) & functools.reduce(jnp.logical_or, ends)

    return jax.lax.cond(jnp.any(begins_a_gap(-1) | begins_a_gap(-2)), fill, lambda: (images, rms))


def _bridged(images: Array, valid: Bool[Array, "side side"], axis: int) -> tuple[Array, Array]:
    """The cubic through two pixels on each side of a gap, or else the line; and its length."""
    sides = []
    for sign in (-1, 1):
        distance = jnp.full(valid.shape, _LONGEST_GAP + 1, images.dtype)
        inner, outer, both = jnp.zeros_like(images), jnp.zeros_like(images), jnp.zeros_like(valid)
        for step in range(_LONGEST_GAP, 0, -1):
            found = _moved(valid, sign * step, axis)
            distance = jnp.where(found, step, distance)
            inner = jnp.where(found, _moved(images, sign * step, axis), inner)
            outer = jnp.where(found, _moved(images, sign * (step + 1), axis), outer)
            both = jnp.where(found, _moved(valid, sign * (step + 1), axis), both)
        sides.append((distance, inner, outer, both))
    (a, left, far_left, left_both), (b, right, far_right, right_both) = sides
    slope = (right - left) / (a + b)
    bend = (b + 1) * (slope - left + far_left) + (a + 1) * (far_right - right - slope)
    bend *= a * b / ((a + b + 1) * (a + b + 2))
    return left + a * slope - jnp.where(left_both & right_both, bend, 0), a + b - 1


def warped(fields: Float[Array, "2 side side"], warp: Float[Array, "2 3"]) -> Array:
    """Smooth fields at (x, y) + ``warp`` @ (x, y, 1), by Lagrange's rule on seven pixels."""
    places, nodes = np.arange(fields.shape[-1], dtype=fields.dtype), range(-3, 4)
    for axis, (by_x, by_y, constant) in zip((-1, -2), warp, strict=True):
        step = jnp.clip(by_x * places + by_y * places[:, None] + constant, -2, 2)
        terms = [
            _moved(fields, j, axis) * math.prod((step - k) / (j - k) for k in nodes if k != j)
            for j in nodes
        ]
        fields = in_memory(functools.reduce(jnp.add, terms))
    return fields


def _moved(values: Array, step: int, axis: int) -> Array:
    """At each pixel, the value ``step`` further along. A cell's outermost pixels reach no row."""
    widths = [(0, 0, 0)] * values.ndim
    widths[axis] = (-step, step, 0)
    return jax.lax.pad(values, jnp.zeros((), values.dtype), widths)
