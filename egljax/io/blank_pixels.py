"""Pixels that hold a number but no data: padding, and sentinels such as 0, -9999 or 1e30.

Sky is noisy. So a blank is a region without noise in an image that has it, or a value that noise
cannot explain. Nothing here depends on the unit of flux, or on a weight map, which may be wrong.
"""

import math
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

#: The noise is judged in at most so many square blocks, of this side.
_MOST_BLOCKS, _BLOCK = 1024, 8
#: An image with fewer is judged as a stamp.
_MANY_BLOCKS = 256
#: The slopes of white noise, two pixels apart, differ in sign half the time, and those of a smooth
#: object rarely. A block above the first share may be noise, and blocks above the second surely.
_MAYBE_NOISE, _SURELY_NOISE = 0.25, 0.45
#: So many blocks, and this share of those that are not flat, must agree on the noise.
_FEWEST_NOISY, _NOISY_SHARE = 4, 0.3
#: Noise this far below the objects is the rounding of a model.
_MODEL_RANGE = 1e4
#: A block's range over its σ is 3.4 for dithering, which is bounded, and 4.7 for Gaussian noise.
_BOUNDED = 4.0
#: Padding from which a sky model was subtracted is smooth to this share of the noise.
_SMOOTH = 0.02
#: How likely noise may be to pass for a flat run, at each pixel, and the shortest such run.
_FALSE_RUN, _SHORTEST_RUN = 1e-14, 12
#: Where more neighbours than this are equal, the counts are so low that flat regions are true.
_MOST_TIES = 0.8
#: A sentinel is this many times as common as the values next to it.
_PILE_UP = 10
#: In σ from the sky: a sentinel below it, a detector's ceiling, and more than any source has.
_FAR_BELOW, _CEILING, _IMPOSSIBLE = 10, 50, 1e8
_MOST_SENTINELS = 4
#: Rows, and stamps, that are looked at together, so that they stay in the cache.
_ROWS_AT_ONCE, _STAMPS_AT_ONCE = 32, 128


class _Sky(NamedTuple):
    """What an image's pixels are like between its objects, in its own unit."""

    level: float
    rms: float
    """The noise's σ; in an image without noise, the height of its objects."""
    tolerance: np.ndarray | float = 0.0
    """How much two neighbours may differ in a flat region."""
    chance: float = 1.0
    """How often noise keeps two neighbours within the tolerance."""
    sentinels: tuple[float, ...] = ()
    """The values at which pixels pile up."""
    floor: float = -math.inf
    """The value below which a pixel is blank."""


def find_blanks(pixels: np.ndarray, steps: np.ndarray | float = 0.0) -> np.ndarray:
    """Where an (H, W) image of floats is blank, apart from its NaN.

    ``steps`` are those to which compression rounded it, broadcastable to the pixels.
    """
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        sky = _describe_sky(pixels, steps)
        small = pixels.size < _MOST_BLOCKS * _BLOCK**2
        if small and (inside := _inside_margins(pixels, steps)):
            # In a small image, most blocks may reach into the margins.
            own_steps = np.broadcast_to(steps, pixels.shape)[inside].max(initial=0)
            inner = _describe_sky(pixels[inside], own_steps)
            sky = inner if inner.chance < _MOST_TIES else sky
        blank = _flat_regions(pixels, sky)
        if sky.floor > -math.inf:
            blank |= pixels < sky.floor
        for value in sky.sentinels:
            blank |= pixels == value
        if np.any(steps) and blank.any():
            # Far from the sky, what is within a step of the padding is more of it.
            value = np.quantile(pixels[blank][:: 1 + blank.sum() // 1000], 0.5, method="lower")
            if abs(value - sky.level) > _FAR_BELOW * sky.rms:
                blank |= np.abs(pixels - value) <= steps
        for sign in (-1, 1):
            for rows, marked in _extreme_sentinels(pixels, sky, sign):
                blank[rows] |= marked
        if blank.any():
            ceiling = pixels > sky.level + _CEILING * sky.rms
            ceiling &= blank & (pixels < sky.level + _IMPOSSIBLE * sky.rms)
            if _is_saturation(pixels, ceiling, sky.level):
                blank &= ~ceiling
    return blank


def blank_stamps(stamps: np.ndarray, steps: np.ndarray | float = 0.0) -> None:
    """Set the blank pixels of (..., H, W) stamps to NaN. Each stamp is judged by itself."""
    if min(stamps.shape[-2:]) < _BLOCK:
        return
    leading = (1,) * (stamps.ndim - np.ndim(steps))
    steps = np.reshape(steps, leading + np.shape(steps))
    steps = np.broadcast_to(steps, stamps.shape[:-2] + steps.shape[-2:])
    for place in map(tuple, np.argwhere(_may_have_blanks(stamps))):
        blank = find_blanks(stamps[place], steps[place])
        if blank.any() and not _is_atlas_image(stamps[place], blank):
            stamps[place][blank] = np.nan


def _may_have_blanks(stamps: np.ndarray) -> np.ndarray:
    """A quick test, by each stamp's border, extremes and zeros, which most stamps pass."""
    height, width = stamps.shape[-2:]
    pixels, stretches = stamps.reshape(-1, height * width), _border_stretches(height, width)
    plain = np.empty(len(pixels), bool)
    for start in range(0, len(pixels), _STAMPS_AT_ONCE):
        some = pixels[start : start + _STAMPS_AT_ONCE]
        with np.errstate(all="ignore"):
            lowest, highest = np.fmin.reduce(some, 1), np.fmax.reduce(some, 1)
            border = some.T[stretches]
            spread = np.sort(np.ptp(border, 0).T)
            rms = spread[:, spread.shape[1] // 2] / 2.8  # the range of eight normal deviates
            level, whole = border[0, 0], (border[:, 0] == np.rint(border[:, 0])).all(0)
            plain[start : start + len(some)] = (
                (spread[:, 0] > 0.35 * rms)
                & (lowest > level - _FAR_BELOW * rms)
                & (highest < level + _IMPOSSIBLE * rms)
                & (whole | ~(some == 0).any(1))
            )
    return ~plain.reshape(stamps.shape[:-2])


def _border_stretches(height: int, width: int) -> np.ndarray:
    """(pixels, stretches): flat places on the border, at the ends and middle of each side."""
    places = np.arange(height * width).reshape(height, width)
    sides = places[0], places[-1], places[:, 0], places[:, -1]
    starts = ((side, (len(side) - _BLOCK) * k // 2) for side in sides for k in range(3))
    return np.transpose([side[start : start + _BLOCK] for side, start in starts])


def _is_atlas_image(stamp: np.ndarray, blank: np.ndarray) -> bool:
    """Whether it is cut to its object's outline and filled with the sky's level, as SDSS's are.

    The filling is then all that tells that level.
    """
    kept = stamp[~blank]
    box = np.count_nonzero(~blank.all(0)) * np.count_nonzero(~blank.all(1))
    if not (blank[[0, -1]].all() and blank[:, [0, -1]].all() and 0 < kept.size < 0.9 * box):
        return False
    low, middle = np.nanquantile(kept, [0.16, 0.5])
    return bool(abs(stamp[0, 0] - low) < 5 * (middle - low))


def _describe_sky(pixels: np.ndarray, steps: np.ndarray | float) -> _Sky:
    """The sky in a sample of blocks. Its tolerance is ``steps``, or that of any dithering found."""
    blocks = _sample(pixels)
    slopes = np.concatenate([np.diff(blocks, axis=2), np.diff(blocks.swapaxes(1, 2), axis=2)], 1)
    products = slopes[..., 2:] * slopes[..., :-2]
    # Low counts have many slopes of 0, which have no sign. In a stamp those are more often padding.
    judged = np.abs(products) > 0 if len(blocks) >= _MANY_BLOCKS else ~np.isnan(products)
    sign_changes = (products < 0).sum((1, 2)) / judged.sum((1, 2)).clip(2 * _BLOCK)
    white_rms = _block_means(slopes, np.abs) * math.sqrt(math.pi) / 2  # the σ of white noise
    spread = np.fmax.reduce(blocks, (1, 2)) - np.fmin.reduce(blocks, (1, 2))
    block_steps = _sample(np.broadcast_to(steps, pixels.shape)).max((1, 2), initial=0)
    varied = spread > block_steps
    noisy = varied & (sign_changes > _MAYBE_NOISE)
    if not np.any(steps) and (
        step := _unpacked_step(*(x[noisy] for x in (white_rms, spread, sign_changes)))
    ):
        return _describe_sky(pixels, step)

    ordered = np.sort(white_rms[noisy])
    alike = np.searchsorted(ordered, 2 * ordered) - np.arange(len(ordered))
    if alike.max(initial=0) < max(_FEWEST_NOISY, _NOISY_SHARE * np.count_nonzero(varied)):
        return _without_noise(blocks, block_steps)
    usual = (
        noisy & (white_rms >= ordered[alike.argmax()]) & (white_rms < 2 * ordered[alike.argmax()])
    )
    level, rms = np.nanmedian(blocks[usual]), np.median(np.nanstd(blocks[usual], (1, 2)))
    values, counts = np.unique(blocks[np.isfinite(blocks)], return_counts=True)
    # Sentinels are no light. A symmetric model has each of its values eight times.
    light = (values - level).repeat(counts * (counts <= 8))
    light = light[light < _IMPOSSIBLE * rms]
    if np.count_nonzero(light > _MODEL_RANGE * rms) > 0.005 * counts.sum():
        return _without_noise(blocks, block_steps)

    least_rms = ordered[len(ordered) // 10]
    smooth = _SMOOTH * least_rms
    limits = np.maximum(block_steps[noisy], smooth)[:, None, None]
    # Blocks that are partly blank raise both of these, and so the lower quartile is taken.
    chance = np.quantile(_block_means(slopes[noisy], lambda slope: abs(slope) <= limits), 0.25)
    # A deep part of the image agrees more often than the rest.
    chance = max(chance, math.erf(np.median(limits) / (2 * least_rms)))
    ties = np.quantile(_block_means(slopes[noisy], lambda slope: slope == 0), 0.25)
    # The commonest count repeats more readily than the average one.
    chance = max(chance, math.sqrt(ties))
    if level - values[0] < 2 * rms and ties > 0.1 and len(ordered) < _BLOCK**2:
        chance = 1.0  # A stamp of so few photons may well have none in a corner.
    sentinels = _sentinels(values, counts, level, rms, ties) if chance < _MOST_TIES else ()
    return _Sky(level, rms, np.maximum(steps, smooth).astype(pixels.dtype), chance, sentinels)


def _inside_margins(pixels: np.ndarray, steps: np.ndarray | float) -> tuple[slice, ...] | None:
    """The box within the constant rows and columns at the edges, if there are any."""
    lines = [np.flatnonzero(~(np.ptp(pixels, axis) <= np.max(steps))) for axis in (1, 0)]
    box = tuple(slice(line[0], line[-1] + 1) for line in lines if line.size)
    return box if len(box) == 2 and pixels[box].size < pixels.size else None


def _sample(pixels: np.ndarray) -> np.ndarray:
    """(blocks, side, side), spread evenly over an image, in double precision."""
    rows, columns = (side // _BLOCK for side in pixels.shape)
    count = min(rows * columns, _MOST_BLOCKS)
    chosen = np.arange(count) * (rows * columns) // max(count, 1)
    y, x = np.divmod(chosen, max(columns, 1))
    if count < rows * columns:
        # The golden ratio keeps the blocks from lining up in a few columns.
        x = (np.arange(count) * 0.6180339887 % 1 * columns).astype(int)
    within = np.arange(_BLOCK)
    blocks = pixels[_BLOCK * y[:, None, None] + within[:, None], _BLOCK * x[:, None, None] + within]
    return np.where(np.isfinite(blocks), blocks, np.nan).astype(float)


def _block_means(values: np.ndarray, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """The mean of a function over each block's values that are not NaN."""
    known = ~np.isnan(values)
    return np.sum(function(values), (1, 2), where=known) / np.count_nonzero(known, (1, 2))


def _unpacked_step(white_rms: np.ndarray, spread: np.ndarray, sign_changes: np.ndarray) -> float:
    """The step of the dithering in the padding of a file that was unpacked again, or else 0.

    Such blocks have far less noise than the sky. So have deep ones, but theirs is unbounded.
    """
    if len(white_rms) < 2 * _FEWEST_NOISY:
        return 0.0
    low_noise = white_rms < 2 * np.sort(white_rms)[_FEWEST_NOISY - 1]
    high_noise = white_rms > 3 * np.median(white_rms[low_noise])
    if (
        np.count_nonzero(high_noise) < _FEWEST_NOISY
        or np.median(sign_changes[high_noise]) < _SURELY_NOISE
    ):
        return 0.0
    bounded = np.median(spread[low_noise] / white_rms[low_noise]) < _BOUNDED
    return 1.3 * float(np.quantile(spread[low_noise], 0.9)) * bool(bounded)


def _without_noise(blocks: np.ndarray, steps: np.ndarray) -> _Sky:
    """The sky of a model, of sparse counts or of a filled stamp. Sentinels lie far apart."""
    floor = -math.inf
    lowest = np.fmin.reduce(blocks, None, initial=np.inf)
    above = blocks > lowest + steps[:, None, None]
    # The counts of a faint sky lie apart from 0 too, but scattered.
    if np.count_nonzero(above[..., 1:] & above[..., :-1]) > 0.8 * np.count_nonzero(above[..., 1:]):
        least, low = np.quantile(blocks[above], [0, 0.1])
        if least - lowest > _FAR_BELOW * (low - least) > 0:
            floor = (least + lowest) / 2
    values = blocks[np.isfinite(blocks) & (blocks != 0)]
    for sign in (-1, 1):
        extreme = np.max(sign * values, initial=0)
        values = values[sign * values < 0.99 * extreme] if extreme else values
    height = float(np.quantile(np.abs(values), 0.99)) if values.size else math.inf
    return _Sky(0.0, height, floor=floor)


def _sentinels(
    values: np.ndarray, counts: np.ndarray, level: float, rms: float, ties: float
) -> tuple[float, ...]:
    """The values that are far more common than those next to them. ``ties`` is the sky's share of
    equal neighbours."""
    ordered = values.repeat(counts)
    beside = np.pad(counts, 1, constant_values=1)
    piled = counts > _PILE_UP * np.maximum(beside[:-2], beside[2:])
    # No photon at all is the lowest count of a faint sky.
    piled[0] &= values[0] < level - 4 * rms
    values, counts = values[piled], counts[piled]
    nearby = np.searchsorted(ordered, values + rms) - np.searchsorted(ordered, values - rms)
    # Where pixels are rounded, the sky itself may have the value.
    rare_in_sky = ties * (nearby - counts) < 1e-4 * len(ordered)
    return tuple(values[rare_in_sky][np.argsort(-counts[rare_in_sky])][:_MOST_SENTINELS].tolist())


def _flat_regions(pixels: np.ndarray, sky: _Sky) -> np.ndarray:
    """The pixels in a row, column or square of neighbours that agree, too long to be chance."""
    blank = np.zeros(pixels.shape, bool)
    if sky.chance >= _MOST_TIES:
        return blank
    run = max(_SHORTEST_RUN, math.ceil(math.log(_FALSE_RUN) / math.log(max(sky.chance, 1e-3))))
    side = math.isqrt(run) + 1
    across, down = _agreeing(pixels, sky.tolerance)
    square = _all_within(across, (side, side - 1)) & _all_within(down, (side - 1, side))
    windows = {
        (1, run + 1): _all_within(across, (1, run)),
        (run + 1, 1): _all_within(down, (run, 1)),
        (side, side): square,
    }
    for shape, corners in windows.items():
        if corners.any():
            margins = [(length - 1, length - 1) for length in shape]
            blank |= ~_all_within(~np.pad(corners, margins), shape)
    if blank.any():
        # Sparse counts, or noise finer than the rounding, leave lone pixels all over a flat region.
        lone = ~blank[1:-1, 1:-1] & blank[:-2, 1:-1] & blank[2:, 1:-1]
        lone &= blank[1:-1, :-2] & blank[1:-1, 2:] & np.isfinite(pixels[1:-1, 1:-1])
        if np.count_nonzero(lone) > 4 + 2e-3 * np.count_nonzero(blank):
            blank[:] = False
    return blank


def _agreeing(pixels: np.ndarray, tolerance: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
    """Whether each pixel is within the tolerance of the next in its row, and in its column."""
    height, width = pixels.shape
    limits = np.broadcast_to(tolerance, (height, np.shape(np.atleast_2d(tolerance))[1]))
    across, down = np.empty((height, width - 1), bool), np.empty((height - 1, width), bool)
    for start in range(0, height, _ROWS_AT_ONCE):
        rows, more = slice(start, start + _ROWS_AT_ONCE), slice(start, start + _ROWS_AT_ONCE + 1)
        np.less_equal(np.abs(np.diff(pixels[rows])), limits[rows, : width - 1], out=across[rows])
        change = np.abs(np.diff(pixels[more], axis=0))
        np.less_equal(change, np.maximum(limits[more][:-1], limits[more][1:]), out=down[rows])
    return across, down


def _all_within(mask: np.ndarray, window: tuple[int, int]) -> np.ndarray:
    """For each place of a window inside a mask, whether it is all true.

    By doubling, which is many times as quick as the erosions of scipy.ndimage.
    """
    for length in window:
        done = 1
        while done < length:
            shift = min(done, length - done)
            mask, done = mask[shift:] & mask[:-shift], done + shift
        mask = mask.T
    return mask


def _extreme_sentinels(
    pixels: np.ndarray, sky: _Sky, sign: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Rows, and their pixels at the lowest (``sign`` -1) or highest values, if those stand apart.

    The tail of a shallow region's noise does not, nor does the top of a star.
    """
    tops = sign * ((np.fmax if sign > 0 else np.fmin).reduce(pixels, 1).astype(float) - sky.level)
    least = sky.rms * (_IMPOSSIBLE if sign > 0 else _FAR_BELOW)
    rows = np.flatnonzero(tops > least / 2)
    heights = sign * (pixels[rows] - pixels.dtype.type(sky.level))
    for _ in range(_MOST_SENTINELS):
        if not (top := np.fmax.reduce(heights, None, initial=0)) > least:
            return
        marked = heights >= top - sky.rms
        near = np.count_nonzero(heights >= min(top - 4 * sky.rms, 0.75 * top))
        if near > 1.1 * np.count_nonzero(marked):
            return
        yield rows, marked
        heights[marked] = 0


def _is_saturation(pixels: np.ndarray, flat: np.ndarray, level: float) -> bool:
    """Whether bright flat regions are the tops and trails of stars, which have wings."""
    if not flat.any():
        return False
    ratios = []
    for turned, values in ((flat, pixels), (flat.T, pixels.T)):
        y, x = np.nonzero(turned[1:] != turned[:-1])
        pair = np.stack([values[y, x], values[y + 1, x]]) - level
        ratios.append(pair.min(0) / pair.max(0))
    rim = np.concatenate(ratios)
    # Stars lie on the rim of padding too, but that is wider than any trail.
    wide = np.count_nonzero(flat) > 8 * len(rim)
    return bool(np.mean(rim > 0.2) > (0.25 if wide else 0.01))
