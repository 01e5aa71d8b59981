"""The covariance of the pixels between an image's objects, at each lag."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from egljax.noise.covariance import lag_sums
from egljax.noise.level import Whitened, robust_scatter

#: The sky is taken in boxes of at most this side, each less its own mean.
_BOX, _MOST_BOXES = 224, 64
_GOLDEN = (5**0.5 - 1) / 2
#: An object is so many σ of the smoothed sky high, and a cosmic ray so many σ of a pixel.
_OBJECT, _HIT = 4.5, 7.0
#: The objects' mask is smoothed by this many σ of the PSF, since a sharp edge has power at all k.
_FEATHER, _EDGE = 1.5, 5.0
#: Lags are measured out to this many σ of the PSF, within this range of pixels.
_REACH, _REACH_RANGE = 9.0, (14, 48)
_FEWEST_PIXELS = 400
#: Objects that stand out skew the sky by up to this many times the share that they light.
_SKEW_OF_OBJECTS = 20.0


class SkyLags(NamedTuple):
    """The sky's covariance, in units of the rms that was stated for each pixel."""

    covariance: np.ndarray
    """A square of lags, with zero lag in the middle."""
    pixels: float
    """The effective number of pixels that it was measured on."""
    sigma: float
    """The PSF's σ, in pixels."""
    lit: float
    """The share of the image where objects stand out of the noise, or would if not confused."""

    @property
    def steps(self) -> np.ndarray:
        """The lags along each axis."""
        return np.arange(len(self.covariance)) - len(self.covariance) // 2

    def wavenumbers(self) -> np.ndarray:
        """kx + i ky of ``spectrum``'s modes, in radians a pixel."""
        along = 2 * np.pi * np.fft.fftfreq(len(self.covariance))
        return along + 1j * along[:, None]

    def spectrum(self, covariance: np.ndarray) -> np.ndarray:
        """The power of covariances on these lags, of which the outer half fade out."""
        radius = np.hypot(self.steps, self.steps[:, None]) / self.steps[-1]
        taper = np.cos(np.pi * np.clip(radius - 0.5, 0, 0.5)) ** 2
        return np.fft.fft2(np.fft.ifftshift(covariance * taper, (-2, -1))).real


def sky_lags(pixels: Whitened, shape: Sequence[int], sigma: float, most: int) -> SkyLags | None:
    """The covariance under a PSF of this σ, on ``most`` pixels; None if few are sky."""
    values, usable = _boxes(pixels, shape, most)
    if np.count_nonzero(usable) < _FEWEST_PIXELS:
        return None
    weight, lit = _between_objects(values, usable, sigma)
    squares = weight * weight
    total = squares.sum((1, 2), keepdims=True)
    values -= np.einsum("tyx,tyx->t", values, squares)[:, None, None] / np.maximum(total, 1)
    values *= weight

    reach = min(int(np.clip(round(_REACH * sigma), *_REACH_RANGE)), min(values.shape[1:]) // 3)
    products, pairs = (lag_sums(boxes, reach, pooled=True) for boxes in (values, weight))
    count = float(total.sum()) ** 2 / max(float(np.vdot(squares, squares)), 1)
    if reach < 8 or count < _FEWEST_PIXELS or not products[reach, reach] > 0:
        return None
    return SkyLags(products / np.maximum(pairs, 1), count, sigma, lit)


def _boxes(pixels: Whitened, shape: Sequence[int], most: int) -> tuple[np.ndarray, np.ndarray]:
    """Equal boxes from all over the image, with zeros where it is masked; and where it is not."""
    counts = [math.ceil(side / _BOX) for side in shape]
    height, width = (side // count for side, count in zip(shape, counts, strict=True))
    starts = map(np.linspace, (0, 0), (shape[0] - height, shape[1] - width), counts)
    corners = np.rint(list(itertools.product(*starts))).astype(int)
    # In this order any first few are spread over the image, and blank ones are passed over.
    order = np.argsort(np.argsort(np.arange(len(corners)) * _GOLDEN % 1))
    boxes = (pixels(np.s_[y : y + height, x : x + width]) for y, x in corners[order].tolist())
    seen = (box for box in boxes if np.isfinite(box[::4, ::4]).any())
    chosen = list(itertools.islice(seen, min(math.ceil(most / _BOX**2), _MOST_BOXES)))
    values = np.array(chosen, np.float32).reshape(-1, height, width)
    usable = np.isfinite(values)
    values[~usable] = 0
    return values, usable


def _between_objects(
    values: np.ndarray, usable: np.ndarray, sigma: float
) -> tuple[np.ndarray, float]:
    """A weight that falls smoothly to zero on every object, and the share that those light."""
    step, sides = max(int(sigma + 0.25), 1), values.shape[1:]
    # They lie evenly about the middle, so that an image gives the same when it is mirrored.
    nodes = [np.arange(0, side, step) + (side - 1) % step / 2 for side in sides]

    def gaussians(width: float) -> list[np.ndarray]:
        """For each axis, the matrix that smooths the pixels onto its nodes."""
        each = (np.arange(side) - at[:, None] for side, at in zip(sides, nodes, strict=True))
        profiles = (
            np.exp(-0.5 * (apart / width) ** 2) * (abs(apart) < 5 * width) for apart in each
        )
        return [np.float32(one / (math.sqrt(2 * math.pi) * width)) for one in profiles]  # type: ignore[misc]

    down, across = gaussians(sigma)
    smooth = down @ values @ across.T
    sample = smooth if usable.all() else smooth[down @ usable.astype(np.float32) @ across.T > 0.5]
    if not sample.size:
        return np.zeros_like(values), 1.0
    some = sample.ravel()[:: 1 + sample.size // 100_000]
    low, middle, high = np.percentile(some, [15.866, 50, 84.134])
    lit = abs(smooth - middle) > _OBJECT * (middle - low)
    # Where sources are confused, few stand out. But they skew the sky, as noise does not.
    share, skew = lit.sum() / sample.size, (high - middle) / ((middle - low) or np.inf) - 1
    down, across = gaussians(_FEATHER * sigma)
    clear = np.maximum(1 - 4 * step**2 * (down.T @ lit.astype(np.float32) @ across), 0)
    # An object just beyond a box's edge cannot be seen, so the edges are feathered too.
    rows, columns = (np.minimum(np.arange(n), np.arange(n)[::-1]) for n in values.shape[1:])
    clear *= np.float32(np.outer(*(np.minimum(d / (_EDGE * sigma), 1) for d in (rows, columns))))
    inner = np.s_[:, 1:-1, 1:-1]
    sharp = np.diff(values[:, 1:-1], 2, 2) + np.diff(values[..., 1:-1], 2, 1)
    clear[inner] *= sharp > -_HIT * robust_scatter(sharp[usable[inner]])
    return clear * clear * (3 - 2 * clear) * usable, float(
        max(share, skew - _SKEW_OF_OBJECTS * share)
    )
