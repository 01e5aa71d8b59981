"""Finding the maxima of F: seeds on the pixels, and Newton's method between them."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from egljax.backend.arrays import in_memory
from egljax.calibration.image.derivatives import LOW, Smoother, newton_step
from egljax.calibration.image.layout import RIM, CellLayout
from egljax.geometry.ellipse import inverse

#: A pixel is a seed if Newton's step from it is the shortest around, and no longer than this.
_LONGEST_STEP = 1.0
_STEPS = 4
#: A search has failed if it ends further from its seed, or its last step is longer, in pixels.
_FARTHEST, _SETTLED = 1.6, 0.02
_WORD = 32


def seeds(
    field: Float[Array, "side side"],
    floor: Float[Array, "side side"],
    smoother: Smoother,
    layout: CellLayout,
) -> tuple[Int[Array, "2 capacity"], Int[Array, ""]]:
    """The pixels (x, y) beside a maximum above the floor, and how many of them there are.

    Asking for a pixel above its eight neighbours would miss maxima on a ridge, as a shear decides.
    """
    start, length = layout.margin - RIM, layout.core + 2 * RIM
    # The spline's derivatives add a variance of 1/3, so this leaves it the window that detects.
    to_pixels = inverse(smoother.frame)
    form = inverse(smoother.sigma**2 * to_pixels @ to_pixels.T - np.eye(2, dtype="f4") / 3)
    reach = layout.patches[0] // 2 - 1
    x, y = np.meshgrid(*[np.arange(-reach, reach + 1, dtype=field.dtype)] * 2)
    taps = jnp.exp(-(form[0, 0] * x * x + 2 * form[0, 1] * x * y + form[1, 1] * y * y) / 2)
    smooth = in_memory(_stencil(field, in_memory(taps / taps.sum()), start - 2 - reach, length + 4))

    spline = np.array([[1 / 6, 2 / 3, 1 / 6], [-0.5, 0, 0.5], [1, -2, 1]], field.dtype)
    f, fx, fy, xx, xy, yy = (
        _stencil(smooth, np.outer(spline[total - a], spline[a]), 0, length + 2)
        for total in range(3)
        for a in range(total, -1, -1)
    )
    determinant = xx * yy - xy * xy
    step = jnp.maximum(abs(xy * fy - yy * fx), abs(xy * fx - xx * fy)) / determinant
    above = f > _square(in_memory(floor), start - 1, start - 1, length + 2)
    step = in_memory(jnp.where(above & (determinant > 0) & (xx < 0), step, jnp.inf))
    around = (_square(step, i, j, length) for i in range(3) for j in range(3))
    shortest = functools.reduce(jnp.minimum, around, jnp.asarray(_LONGEST_STEP))
    places, count = _where(_square(step, 1, 1, length) <= shortest, layout.capacity)
    return start + jnp.stack([places % length, places // length]), count


def refined(patches: Array, smoother: Smoother) -> tuple[Array, Bool[Array, " peaks"]]:
    """Each maximum's world offset from its seed, and whether one was found.

    Only the last step is differentiated. At a maximum, that gives the exact first derivative.
    """

    def moved(patches: Array, offset: Array) -> tuple[Array, Array]:
        at = smoother.derivatives(patches, offset, LOW)
        concave = (at[3] < 0) & (at[3] * at[5] > at[4] ** 2)
        limit = _FARTHEST * smoother.sigma
        return jnp.clip(offset + newton_step(at, at[1:3]), -limit, limit), concave

    fixed = jax.lax.stop_gradient(patches)
    offset = jnp.zeros((2, len(patches)), patches.dtype)
    offset = jax.lax.fori_loop(0, _STEPS, lambda _, offset: moved(fixed, offset)[0], offset)
    last, concave = moved(patches, jax.lax.stop_gradient(offset))
    settled = (abs(last - offset) < _SETTLED) & (abs(last) < _FARTHEST * smoother.sigma)
    found = concave & settled.all(0)
    return jnp.where(found, last, 0), found


def first_of_its_place(xy: Float[Array, "peaks 2"], found: Array, side: int) -> Array:
    """False for a maximum that an earlier seed has led to as well."""
    number = jnp.arange(len(xy), dtype=jnp.int32)
    x, y = jnp.floor(jnp.where(found[:, None], xy, 0) + 0.5).astype(jnp.int32).T
    first = jnp.full((side, side), len(xy), jnp.int32).at[y, x].min(number)
    return found & (first[y, x] == number)


def _square(image: Array, row: int, column: int, length: int) -> Array:
    return image[row : row + length, column : column + length]


def _stencil(image: Array, taps: Array | np.ndarray, start: int, length: int) -> Array:
    terms = (
        taps[i, j] * _square(image, start + i, start + j, length)
        for i, j in np.ndindex(taps.shape)
        if not isinstance(taps, np.ndarray) or taps[i, j]
    )
    return functools.reduce(jnp.add, terms)


def _where(flags: Bool[Array, "rows columns"], capacity: int) -> tuple[Array, Array]:
    """``jnp.flatnonzero`` and the count. Packed into words, there is far less to add up."""
    bits = np.uint32(1) << np.arange(_WORD, dtype=np.uint32)
    flat = in_memory(flags.astype(jnp.uint8)).ravel() > 0
    flat = jnp.pad(flat, (0, -flags.size % _WORD)).reshape(-1, _WORD)
    words = jnp.where(flat, bits, 0).sum(1, dtype=jnp.uint32)
    counts = jax.lax.population_count(words).astype(jnp.int32)
    ends, wanted = jnp.cumsum(counts), jnp.arange(capacity, dtype=jnp.int32)
    word = jnp.minimum(jnp.searchsorted(ends, wanted, side="right"), len(words) - 1)
    so_far = jax.lax.population_count(words[word, None] & (bits | (bits - 1))).astype(jnp.int32)
    bit = jnp.sum(so_far <= (wanted - ends[word] + counts[word])[:, None], 1, dtype=jnp.int32)
    return jnp.where(wanted < ends[-1], word * _WORD + bit, 0), ends[-1]
