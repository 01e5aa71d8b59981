"""Where a search begins: at the user's guess, or at the best peak of a few matched filters."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from egljax.backend.arrays import convenient_length, in_kernel
from egljax.geometry.ellipse import Ellipse, apply, congruent, determinant, inverse
from egljax.geometry.numerics import contract, each, select, total
from egljax.geometry.shear import e_to_eta, matrix
from egljax.observe.exposures import Exposures, pixel_axes
from egljax.observe.psf import middle

_FINEST, _STRIDE = 2.0, 1.5
_SIGNIFICANT = 5.0
#: A peak far from the stamp's middle must be this much brighter to win over one on it.
_OFF_CENTRE_PENALTY = 30.0


class _Filters(NamedTuple):
    """Gaussians along one axis: every width, at every position."""

    position: Float[Array, " filters"]  # far away, for one that does not exist
    width: np.ndarray

    @classmethod
    def along(cls, side: int, longest: int, length: Array, longest_length: Array) -> "_Filters":
        """The filters for an axis of true ``length``, whatever ``side`` it is padded to."""
        widths = _FINEST * 2.0 ** np.arange(max(1, int(np.log2(longest / 6 / _FINEST)) + 1))
        counts = [int((side - 1) / 2 / (_STRIDE * width) + 0.5) for width in widths]
        steps = np.concatenate([np.arange(-count, count + 1) for count in counts])
        width = np.repeat(widths, [2 * count + 1 for count in counts]).astype(length.dtype)
        spare = (0, convenient_length(len(steps)) - len(steps))
        steps, width = np.pad(steps, spare, constant_values=side), np.pad(width, spare, "edge")
        shift = (steps * _STRIDE * width).astype(length.dtype)
        exists = abs(shift) <= (length - 1 + _STRIDE * width) / 2
        exists &= (width == _FINEST) | (6 * width <= longest_length)
        return cls(jnp.where(exists, (length - 1) / 2 + shift, -1e4), width)

    def profiles(self, side: int, axis: int) -> Array:
        """Each filter at each pixel, with the pixels along ``axis``."""
        pixels = np.expand_dims(np.arange(side, dtype=self.width.dtype), 1 - axis)
        position, width = jnp.expand_dims(self.position, axis), np.expand_dims(self.width, axis)
        square = ((pixels - position) * (1 / width)) ** 2
        return jnp.where(square < 30, jnp.exp(-jnp.minimum(square, 30) / 2), 0)

    def neighbour(self, direction: int) -> np.ndarray:
        """Whether each filter's neighbour is of the same width, as 0 or 1."""
        beside = np.pad(self.width, 1)[1 + direction :][: len(self.width)]
        return (beside == self.width).astype(self.width.dtype)


def _best_peak(exposure: Exposures, expected: Array, floor: Array) -> tuple[Array, Array, Array]:
    """The score, position and size, in pixels, of the likeliest object near ``expected``."""
    shape, dtype, extent = exposure.image.shape, exposure.image.dtype, exposure.extent
    down = _Filters.along(shape[0], max(shape), extent[1], extent.max())
    across = _Filters.along(shape[1], max(shape), extent[0], extent.max())
    profiles = down.profiles(shape[0], 1), across.profiles(shape[1], 0)

    def filtered(image: Array, power: int) -> Array:
        rows = contract("ay,yx->ax", profiles[0] ** power, image)
        return contract("ax,xb->ab", rows, profiles[1] ** power)

    def if_uniform() -> Array:
        """Each filter's variance is then a product of one factor for each axis."""
        x, y = pixel_axes(exposure.image, extent)
        rows, columns = profiles[0] ** 2 * (y < 0), profiles[1] ** 2 * (x < 0)[:, None]
        return level * rows.sum(1)[:, None] * columns.sum(0)

    if in_kernel.value:
        level = exposure.weight[0, 0]
        uniform = (level > 0) & (total(exposure.weight == level) == extent.prod())
        variance = jax.lax.cond(uniform, if_uniform, lambda: filtered(exposure.weight, 2))
    else:
        variance = filtered(exposure.weight, 2)
    signal = filtered(exposure.weight * exposure.image, 1) * jax.lax.rsqrt(variance + 1e-6)
    row_length = signal.shape[1]
    flat = jnp.pad(signal.ravel(), row_length)

    def shifted(places: int) -> Array:
        return flat[row_length + places :][: signal.size].reshape(signal.shape)

    up, below = (shifted(way * row_length) * down.neighbour(way)[:, None] for way in (-1, 1))
    left, right = (shifted(way) * across.neighbour(way) for way in (-1, 1))
    is_round = (down.width[:, None] == across.width).astype(dtype)
    highest = jnp.maximum(jnp.maximum(up, below), jnp.maximum(left, right))
    # The noise is read off the troughs, so that the scale of the weights plays no part.
    troughs = jnp.minimum(signal * (is_round * (across.width == _FINEST)), 0)
    noise = 1.25 * total(troughs) / jnp.minimum(total(jnp.sign(troughs)), -1)

    x, y = across.position, down.position
    spread = exposure.extent.max() / 10 + 1
    near_x, near_y = (
        jnp.exp(-(((at - expected[k]) / spread) ** 2) / 2) for k, at in enumerate((x, y))
    )
    score = signal * (near_x * near_y[:, None] + floor) * is_round
    score = score * jnp.where(signal > _SIGNIFICANT * noise, 1, 1e-3)
    score = jnp.where(signal >= highest, score, 0)
    column = jnp.argmax(score.max(0)).astype(jnp.uint32)
    row = jnp.argmax(score[:, column]).astype(jnp.uint32)
    best = score[row, column]

    # The logarithm of a Gaussian is a parabola, which gives its place and width.
    peak = jnp.maximum(signal[row, column], 1e-20)
    sides = jnp.stack([side[row, column] for side in (left, up, right, below)])
    before, after = jnp.log(jnp.clip(sides / peak, 0.05, 0.999)).reshape(2, 2)
    scale = jnp.asarray(across.width)[column]
    stride = _STRIDE * scale
    place = jnp.stack([x[column], y[row]])
    place = place + stride * (before - after) / (before + after) / 2
    square = -2 * stride**2 / jnp.sum(before + after) - scale**2
    sigma = jnp.sqrt(jnp.clip(square, 0.4 * scale**2, 4 * scale**2))
    found = best > 0
    place = jnp.clip(jnp.where(found, place, expected), 0, exposure.extent - 1)
    return jnp.where(exposure.used, best, -1), place, jnp.where(found, sigma, _FINEST)


def find_start(exposures: Exposures, guess: Float[Array, "5"]) -> Ellipse:
    """The observed ellipse, roughly. A guess is (x, y, σ, e1, e2), with NaN for what to find.

    What is found is rounded, so that it is constant under small changes of the data.
    """
    placed = jnp.isfinite(guess[:2]).all()
    guessed = apply(exposures.jacobian[0], jnp.where(placed, guess[:2], 0) - exposures.offset[0])

    def one(exposure: Exposures) -> tuple[Array, Array, Array]:
        fixed = jax.lax.stop_gradient(exposure)
        expected = fixed.offset + apply(inverse(fixed.jacobian), jax.lax.stop_gradient(guessed))
        expected = jnp.where(placed, expected, (fixed.extent - 1) / 2)
        floor = jnp.where(placed, 0, 1 / _OFF_CENTRE_PENALTY).astype(expected.dtype)
        score, place, sigma = _best_peak(fixed, expected, floor)
        # A peak that is not the guessed object says nothing of its size.
        elsewhere = placed & (jnp.sum((place - expected) ** 2) > (1.5 * sigma) ** 2)
        mu = jnp.round(16 * jnp.log(jnp.where(elsewhere, _FINEST, sigma))) / 16
        center = apply(exposure.jacobian, jnp.round(8 * place) / 8 - exposure.offset)
        return score, center, mu + jnp.log(abs(determinant(exposure.jacobian))) / 2

    scores, centers, mus = each(one)(exposures)
    best = jnp.argmax(scores)
    sized, shaped = guess[2] > 0, jnp.sum(guess[3:] ** 2) < 1
    e = jnp.where(shaped, guess[3:], 0)
    return Ellipse(
        jnp.where(placed, guessed, centers[best]),
        jnp.where(sized, jnp.log(jnp.where(sized, guess[2], 1)), mus[best]),
        e_to_eta(e * jnp.minimum(1, 0.95 * jax.lax.rsqrt(jnp.sum(e**2) + 1e-6))),
    )


def psf_start(image: Float[Array, "height width"]) -> Ellipse:
    """A PSF's ellipse in its own pixels, from the moments of its cube, which the wings miss."""
    x, y = pixel_axes(image, middle(image))
    columns = contract("py,yx->px", jnp.stack([y**0, y, y * y]), image**3)
    flux = columns[0].sum()
    mean_x, mean_y = (columns[0] * x).sum() / flux, columns[1].sum() / flux
    xx, yy = (columns[0] * x * x).sum() / flux - mean_x**2, columns[2].sum() / flux - mean_y**2
    xy = (columns[1] * x).sum() / flux - mean_x * mean_y
    unit = jnp.eye(2, dtype=image.dtype)
    # The floor stands in for the width of a PSF that is all in one pixel.
    moments = 3 * matrix(xx, xy, xy, yy) + unit / 12
    sound = (flux > 0) & (xx >= 0) & (determinant(moments) > 0)
    center, moments = select(sound, (jnp.stack([mean_x, mean_y]), moments), (0 * unit[0], unit))
    return Ellipse.from_covariance(center + middle(image), moments)


def to_world(ellipse: Ellipse, jacobian: Array, origin: Array) -> Ellipse:
    """An ellipse in pixels, as seen from ``origin`` in the world frame."""
    return Ellipse.from_covariance(
        apply(jacobian, ellipse.center - origin), congruent(jacobian, ellipse.covariance)
    )
