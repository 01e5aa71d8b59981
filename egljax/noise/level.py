"""The noise's level at the highest wavenumbers, to which objects add next to nothing."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

Region = tuple[slice, slice]
#: Gives a region of an image over its stated σ, with NaN where it is masked.
Whitened = Callable[[Region], np.ndarray]

#: Pixels are filtered in strips of about so many, which stay in the cache, and no wider than this.
_STRIP, _WIDEST = 50_000, 2048
#: A strip's thresholds come from about so many of its pixels, and need at least so many.
_SAMPLE, _FEWEST = 2000, 100
#: A pixel is an outlier where the three filters' χ² is above this. Noise loses 10⁻⁴ of its power.
_OUTLIER = 25.0
#: The errors of ln σ for one filter and for the mean of the three, times the root of the count.
_ONE_ERROR, _MEAN_ERROR = 1.45, 0.9
#: Noise is white if the three filters agree to this share, beyond their errors.
_WHITE = 0.02
#: A filter's 90th percentile is 2.44 times its median for Gaussian noise, and up to 4 times if the
#: depth varies. A model's light and rounding have longer tails, or lie further below its peak.
_TAILS_AND_PEAKS = ((3.0, 1e7), (6.0, 1e5))


class Roughness(NamedTuple):
    """An image's power in a chequer pattern, and in stripes one pixel wide along x and along y."""

    levels: np.ndarray
    """For each pattern, the σ of white noise that has its power."""
    pixels: int
    """The number of pixels that were used."""
    noisy: bool
    """False if the patterns are those of light and rounding, as in a model."""

    @property
    def rms(self) -> float:
        """The σ of a pixel, if the noise is white."""
        return float(np.sqrt(np.mean(self.levels**2)))

    @property
    def error(self) -> float:
        """The error of ln ``rms``."""
        return _MEAN_ERROR / math.sqrt(self.pixels)

    def is_white(self, tolerance: float = _WHITE) -> bool:
        """Whether the levels agree to this share, beyond three times their errors."""
        allowed = tolerance + 3 * _ONE_ERROR * math.sqrt(2 / self.pixels)
        return bool(np.ptp(self.levels) <= allowed * self.levels[0])


def roughness(pixels: Whitened, shape: Sequence[int], most: int = 300_000) -> Roughness | None:
    """The roughness of the darker half of about ``most`` pixels; None if too few are usable."""
    powers, count, peak, samples = np.zeros(3), 0, 0.0, []
    for region in _strips(shape, most):
        light, squares = _filtered(pixels(region))
        step = (light.size // _SAMPLE) | 1
        step += 2 * (math.gcd(step, light.shape[1]) > 1)  # or it would miss whole columns
        light, squares = light.ravel(), squares.reshape(3, -1)
        if len(some := light[::step][light[::step] < np.inf]) < _FEWEST:
            continue
        peak = max(peak, float(np.fmax.reduce(light)) / 25)
        # The filters add up to zero, so this choice of the darker places does not bias white noise.
        dark = light <= _median(some)
        samples.append(squares[:, ::step][:, dark[::step]])
        if not (typical := _median(samples[-1])).all():
            continue
        # The median of a Gaussian's square is 0.455 of its variance.
        kept = (dark & ((0.455 / typical) @ squares < _OUTLIER)).astype(np.float32)
        powers, count = powers + squares @ kept, count + int(np.count_nonzero(kept))
    if count < 5 * _FEWEST:
        return None
    levels = np.sqrt(powers / count)
    # Resampling can leave next to no noise in the weaker patterns.
    middle, high = np.percentile(np.hstack(samples)[levels.argmax()], [50, 90])
    noisy = any(
        high < tail**2 * middle and peak < highest * levels.max()
        for tail, highest in _TAILS_AND_PEAKS
    )
    return Roughness(levels, count, noisy)


def robust_scatter(values: np.ndarray) -> float:
    """The σ of Gaussian values, from below their median, where objects add least."""
    low, middle = np.percentile(values.ravel()[:: 1 + values.size // 100_000], [15.866, 50])
    return float(middle - low)


def _strips(shape: Sequence[int], most: int) -> Iterator[Region]:
    """Strips from all over an image. Each has the two pixels all round that the filters need."""
    across = math.ceil(shape[1] / _WIDEST)
    width = math.ceil(shape[1] / across)
    height = max(min(_STRIP, most // 12) // width, 12)
    every = math.ceil(shape[0] / height)
    count = min(math.ceil(most / (height * width)), every * across)
    for turn, number in enumerate(np.linspace(0, every * across - 1, count).round().astype(int)):
        row, column = divmod(int(number), across)
        # Evenly spaced strips could all lie in one column.
        y, x = row * height, (turn % across if count <= every else column) * width
        if min(shape[0] - y, shape[1] - x) > 4:
            yield np.s_[y : y + height + 4, x : x + width + 4]


def _filtered(image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """At each pixel: the light around it, or NaN by a mask; and the squares of three filters."""

    def summed(values: np.ndarray) -> np.ndarray:
        return values[:-2] + values[1:-1] + values[2:]

    with np.errstate(all="ignore"):
        image = np.asarray(image, np.float32)
        rows = summed(image[1:-1]) + image[:-4] + image[4:]
        light = summed(rows.T[1:-1]).T + rows[:, :-4] + rows[:, 4:]
        across, down = np.diff(image, 2, 1), np.diff(image, 2, 0)
        squares = np.empty((3, *light.shape), np.float32)
        # Each is scaled so that white noise keeps its variance.
        np.multiply(np.diff(across[1:-1, 1:-1], 2, 0), 1 / 6, out=squares[0])
        np.multiply(summed(np.diff(across[1:-1], 2, 1)), 210**-0.5, out=squares[1])
        np.multiply(summed(np.diff(down[:, 1:-1], 2, 0).T).T, 210**-0.5, out=squares[2])
        squares *= squares
        if not np.isfinite(squares.sum()):
            light[~np.isfinite(light + squares.sum(0))] = np.nan
            squares[:, np.isnan(light)] = 0
    return light, squares


def _median(values: np.ndarray) -> np.ndarray:
    """Along the last axis, in a tenth of the time of NumPy's."""
    middle = values.shape[-1] // 2
    return np.partition(values, middle)[..., middle]
