"""The added noise. It depends on an object's seed alone, not on its batch or its padding."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.random import threefry2x32_p
from jaxtyping import Array, Float, Int, UInt32

from egljax.calibration.stamps.filling import only_if
from egljax.data.limits import MAX_EXPOSURES, MAX_STAMP_SIDE
from egljax.geometry.numerics import sine
from egljax.observe.exposures import Exposures

#: The kernel that colours white noise reaches this many pixels.
_KERNEL_REACH = 8
_KERNEL_GRID = 64
#: A border with fewer steps up or down than this is too plain to tell two stamps apart.
_FEWEST_STEPS = 32

# RandomState's stream is frozen, so these odd numbers are the same in every version of numpy.
_MULTIPLIERS = (
    np.random.RandomState(0).randint(2**31, size=(3, max(MAX_STAMP_SIDE, MAX_EXPOSURES))) | 1
).astype(np.int32)


class Seed(NamedTuple):
    """What an object's added noise is drawn from."""

    words: UInt32[Array, "2"]
    sign: Int[Array, ""]

    def of_exposure(self, index: Array) -> "Seed":
        """A seed for one exposure, independent of the others'."""
        # Threefry is a cipher, so keys that differ at all give unrelated numbers.
        tweak = (index << 16).astype(jnp.uint32) * np.array([0, 1], "u4")
        return self._replace(words=self.words ^ tweak)

    def normal(self, stream: int, height: int, width: int, dtype: np.dtype) -> Array:
        """Unit normal numbers. A larger draw begins with a smaller one, along both axes."""

        # Each pair of rows has its own key, and counts along its columns.
        pair, column = np.indices(((height + 1) // 2, 1, width), np.uint32, sparse=True)[::2]
        given = (self.words[0], self.words[1] ^ (stream << 12 | pair), np.uint32(0), column)
        bits = jnp.bitwise_xor(*threefry2x32_p.bind(*jnp.broadcast_arrays(*given)))
        # Box and Muller's pair from each word takes a third of the time of jax.random.normal.
        high, low = (
            (half.astype(jnp.int32).astype(dtype) + 0.5) / 2**16
            for half in (bits >> 16, bits & 0xFFFF)
        )
        radius = jnp.sqrt(-2 * jnp.log(high)) * self.sign.astype(dtype)
        pairs = radius * sine(low + np.array([[0.25], [0]], dtype))
        return pairs.reshape(-1, width)[:height]


def seed_from_pixels(words: UInt32[Array, "2"], exposures: Exposures) -> Seed:
    """A seed from whether each pixel of the first row and column is above the next.

    Noise decides that, so stamps differ in it, and units, sky and shear do not change it.
    """

    def steps(image: Array, weight: Array) -> Array:
        usable = (weight[..., 1:] > 0) & (weight[..., :-1] > 0)
        return jnp.where(usable, jnp.sign(image[..., 1:] - image[..., :-1]), 0).astype(jnp.int32)

    def digest(signs: Array) -> Array:
        for multipliers in _MULTIPLIERS:
            signs = jnp.sum(signs * multipliers[: signs.shape[-1]], -1, dtype=jnp.int32)
        return signs

    image, weight = exposures.image, exposures.weight
    row, column = (
        steps(image[:, :1], weight[:, :1]),
        steps(image[:, None, :, 0], weight[:, None, :, 0]),
    )
    varied = abs(row).sum() + abs(column).sum() >= _FEWEST_STEPS
    border = digest(row) + digest(column) * _MULTIPLIERS[1, -1]
    number = only_if(~varied, lambda _: digest(steps(image, weight)), border)
    mixed = words ^ abs(number).astype(jnp.uint32) * np.array([1, 0], "u4")
    return Seed(mixed, jnp.where(number < 0, -1, 1).astype(jnp.int32))


def colouring_kernel(
    correlation: Float[np.ndarray, "*stamps lags lags"],
) -> Float[np.ndarray, "*stamps reach reach"]:
    """The kernel that gives white noise each autocorrelation: the transform of √power."""
    kept = [min(side // 2, _KERNEL_GRID // 2 - 1) for side in correlation.shape[-2:]]
    rows, columns = (side // 2 for side in correlation.shape[-2:])
    near = correlation[
        ..., rows - kept[0] : rows + kept[0] + 1, columns - kept[1] : columns + kept[1] + 1
    ]
    # There are so few lags that products of matrices take a fraction of an FFT's time.
    (down, across), back = (_waves(n, near.dtype) for n in kept), _waves(_KERNEL_REACH, near.dtype)
    half = slice(_KERNEL_GRID // 2 + 1)
    power = down[0] @ (near @ across[0, half].T) - down[1] @ (near @ across[1, half].T)
    root = np.sqrt(np.maximum(power, 0)) / _KERNEL_GRID**2
    root[..., 1:-1] *= 2  # these columns stand for the other half of the plane too
    return back[0].T @ root @ back[0, half] - back[1].T @ root @ back[1, half]


def _waves(reach: int, dtype: np.dtype) -> Float[np.ndarray, "2 modes lags"]:
    """The cosine and sine of each mode of the kernel's grid, at each lag along one axis."""
    phase = np.outer(2 * np.pi * np.fft.fftfreq(_KERNEL_GRID), np.arange(-reach, reach + 1))
    return np.array([np.cos(phase), np.sin(phase)], dtype)


def pixel_noise(seed: Seed, stream: int, like: Array, kernel: Array | None) -> Array:
    """An image of noise that is white and of unit variance, or that noise coloured by a kernel."""
    height, width = like.shape
    if kernel is None:
        return seed.normal(stream, height, width, like.dtype)
    margin = 2 * _KERNEL_REACH
    white = seed.normal(stream, height + margin, width + margin, like.dtype)

    def add_row(down: Array, total: Array) -> Array:
        rows, taps = jax.lax.dynamic_slice_in_dim(white, down, height), kernel[down]
        return total + sum(taps[k] * rows[:, k : k + width] for k in range(margin + 1))

    return jax.lax.fori_loop(0, margin + 1, add_row, jnp.zeros_like(like))
