"""Checking a weight map against its image: what it holds, and whether the objects are in it."""

from dataclasses import dataclass, field, replace

import numpy as np

from egljax.noise.level import robust_scatter

#: What a map holds if the true 1/rms is this power of the 1/rms that it was read as.
_MISREADINGS = {
    -1.0: "is the inverse of what it was taken for, as a variance is of a weight",
    -2.0: "holds an RMS, not a weight",
    2.0: "holds the square root of what it was taken for",
    0.5: "holds the square of what it was taken for",
    -0.5: "holds a weight, not an RMS",
    0.0: "does not follow the image's noise",
}
#: The least spread in ln rms over a map, and the least miss in it, that can show a misreading.
_LEAST_SPREAD, _LEAST_MISS = 0.15, 0.12
#: The share of the spread by which a true map may miss: of plain pixels, and of resampled ones.
_SPREAD_MISSED = {False: 0.3, True: 0.6}
#: A resampled image's weights are averaged over about so many pixels, if they beat by this share.
_DEPTH_BLOCK, _LEAST_BEAT = 8, 0.01
_FEWEST_PIXELS = 200
_MOST_SAMPLES = 400_000
_LIT_SIGMAS = 5.0
#: The brightest pixels must change the variance by this share for it to be called shot noise.
_LEAST_SHOT_NOISE = 0.05
#: The side of the cells in which the sky's variance is kept.
_CELL = 16
#: A pixel with this many times the variance that sky and light explain keeps that excess.
_OWN_EXCESS = 2.0
_AROUND = np.array([(y, x) for y in (-24, -12, 0, 12, 24) for x in (-24, -12, 0, 12, 24)])


@dataclass(frozen=True)
class WeightReading:
    """How a weight map becomes the 1/rms of the sky alone, up to a factor."""

    unit: float = 1.0
    """The map's typical 1/rms."""
    power: float = 1.0
    """The power to which its 1/rms is raised: 1, unless it is not what it was said to be."""
    variance_per_count: float = 0.0
    """The objects' shot noise in the map, over its typical variance."""
    sky_variance: np.ndarray = field(default_factory=lambda: np.zeros((0, 0), np.float32))
    """The sky's variance in square cells, over the typical one, if the map has shot noise."""

    def relative(self, inverse_rms: np.ndarray, light: np.ndarray, first_row: int) -> np.ndarray:
        """Rows of 1/rms over its typical value, and 0 where the map is."""
        values = _raised(inverse_rms / np.float32(self.unit), self.power)
        if not self.variance_per_count:
            return values
        rows = (first_row + np.arange(len(light))) // _CELL
        sky = self.sky_variance[rows].repeat(_CELL, 1)[:, : light.shape[1]]
        weight, shot = values**2, np.maximum(light, 0) * np.float32(self.variance_per_count)
        deficit = weight * (sky + shot)
        of_cell = np.where(deficit * _OWN_EXCESS < 1, deficit, 1) / sky
        # A cell that straddles a change of depth has pixels of far less noise than its median.
        own = weight / np.maximum(1 - weight * shot, 1 / _OWN_EXCESS)
        return np.sqrt(np.where(weight * sky > _OWN_EXCESS, own, of_cell))


def read_weights(
    inverse_rms: np.ndarray,
    light: np.ndarray,
    good: np.ndarray,
    *,
    noisy: bool,
    resampled: bool = False,
) -> tuple[WeightReading, str | None]:
    """What a map must mean, given the sky-subtracted image; and what was amiss, in words.

    The map of a ``resampled`` image gives the depth of an area, and not the variance of a pixel.
    """
    step = 1 + good.size // _MOST_SAMPLES
    step += np.gcd(step, good.shape[1]) > 1  # or the sample would miss whole columns
    places = np.arange(0, good.size, step)
    places = places[good.ravel()[places]]
    places = places if len(places) >= _FEWEST_PIXELS else np.flatnonzero(good)
    claimed, sample = inverse_rms.ravel()[places].astype(float), light.ravel()[places]
    reading = WeightReading(unit=float(np.median(claimed)))
    scatter = robust_scatter(sample) if noisy else 1 / reading.unit

    lit = np.flatnonzero(good & (light > _LIT_SIGMAS * scatter)) if scatter else places[:0]
    shot_noise = _shot_noise(reading, inverse_rms, light, good, lit, scatter)
    if not shot_noise and noisy:
        # A map that trusts the brightest pixels most is upside down.
        flipped = replace(reading, power=-1.0)
        if _shot_noise(flipped, inverse_rms, light, good, lit, scatter):
            reading = flipped
    if noisy and not shot_noise:
        dark = sample < _LIT_SIGMAS * scatter if reading.power < 0 else slice(None)
        if resampled:
            claimed = _local_mean(inverse_rms, good, places)
        power = _power(claimed[dark] / reading.unit, sample[dark], _SPREAD_MISSED[resampled])
        reading = reading if power is None else replace(reading, power=power)
        shot_noise = _shot_noise(reading, inverse_rms, light, good, lit, scatter)
    if shot_noise:
        variance = _raised(inverse_rms / np.float32(reading.unit), -2 * reading.power)
        sky_variance = _sky_variance(variance, light * np.float32(shot_noise), good)
        reading = replace(reading, variance_per_count=shot_noise, sky_variance=sky_variance)
    return reading, _MISREADINGS.get(reading.power)


def _raised(values: np.ndarray, power: float) -> np.ndarray:
    if power == 1:
        return values
    with np.errstate(over="ignore"):
        return np.power(values, np.float32(power), out=np.zeros_like(values), where=values > 0)


def _local_mean(inverse_rms: np.ndarray, good: np.ndarray, places: np.ndarray) -> np.ndarray:
    """At flat places, the root of the mean weight of their block of pixels."""
    y, x = np.divmod(places, good.shape[1])
    rows, columns = (np.arange(0, side, _DEPTH_BLOCK) for side in good.shape)
    unit = inverse_rms.ravel()[places[0]]
    weight, count = (
        np.add.reduceat(np.add.reduceat(plane, rows, 0, np.float32), columns, 1)
        for plane in ((inverse_rms / unit) ** 2 * good, good)
    )
    return (
        float(unit)
        * np.sqrt(weight / np.maximum(count, 1), dtype=float)[y // _DEPTH_BLOCK, x // _DEPTH_BLOCK]
    )


def as_depth(inverse_rms: np.ndarray, good: np.ndarray) -> None:
    """Smooth a resampled image's 1/rms in place, if it changes from pixel to pixel.

    Drizzle's weights beat with the input pixels. The noise under a galaxy does not, and a pixel
    of low weight is no noisier than the input pixel that it came from.
    """
    rows = np.s_[:: 1 + len(good) // 64]
    sample = np.where(good[rows], inverse_rms[rows], np.nan)
    steps = abs(np.diff(sample, 2) / sample[:, 1:-1])
    if not np.count_nonzero(steps > _LEAST_BEAT) > np.count_nonzero(steps >= 0) / 4:
        return
    from scipy.ndimage import uniform_filter

    unit = np.float32(np.nanmedian(sample))
    weight, share = (
        uniform_filter(plane, _DEPTH_BLOCK + 1, np.float32)
        for plane in ((inverse_rms / unit) ** 2 * good, good.astype(np.float32))
    )
    np.copyto(inverse_rms, unit * np.sqrt(abs(weight) / np.maximum(share, 1e-6)), where=good)


def _power(claimed: np.ndarray, light: np.ndarray, missed: float) -> float | None:
    """The power that mends a wrong map, from the scatter of its highest and lowest weights."""
    order = np.argsort(claimed, kind="stable")
    for share in (3, 10, 30):
        count = len(order) // share
        if count < _FEWEST_PIXELS:
            break
        ends = order[:count], order[-count:]
        spread = np.diff([np.log(np.median(claimed[end])) for end in ends])[0]
        scatters = [robust_scatter(light[end]) for end in ends]
        # Where a map is low under the objects, their light is no measure of the noise.
        unlit = abs(np.median(light[ends[0]]) - np.median(light[ends[1]])) < 0.5 * min(scatters)
        if spread > _LEAST_SPREAD and unlit:
            measured = np.log(scatters[0] / scatters[1])
            allowed = max(_LEAST_MISS, missed * spread) + 8 / np.sqrt(count)
            if abs(measured - spread) < allowed:
                break
            return min([1.0, *_MISREADINGS], key=lambda power: abs(power * spread - measured))
    return None


def _shot_noise(
    reading: WeightReading,
    inverse_rms: np.ndarray,
    light: np.ndarray,
    good: np.ndarray,
    lit: np.ndarray,
    scatter: float,
) -> float:
    """The slope of the variance against the light of the ``lit`` pixels, or 0 if it has none."""
    lit = lit[:: 1 + len(lit) // 20_000]
    lit = lit[np.argsort(light.ravel()[lit])]
    if len(lit) < 8:
        return 0.0
    # Evenly in the logarithm of the rank, so that the few bright pixels count.
    lit = lit[np.unique(len(lit) - np.geomspace(1, len(lit), 400).astype(int))]
    y, x = np.divmod(lit, good.shape[1])
    around = tuple(
        np.clip(axis[:, None] + steps, 0, side - 1)
        for axis, steps, side in zip((y, x), _AROUND.T, good.shape, strict=True)
    )

    def variance(where: tuple[np.ndarray, ...]) -> np.ndarray:
        return _raised(inverse_rms[where].astype(float) / reading.unit, -2 * reading.power)

    dark = good[around] & (light[around] < _LIT_SIGMAS * scatter)
    sky = np.ma.median(np.ma.array(variance(around), mask=~dark), 1).filled(1.0)
    excess, counts = variance((y, x)) - sky, light[y, x].astype(float)
    bright = slice(len(lit) // 2, None)
    slopes = excess[bright] / counts[bright]
    low, slope, high = np.percentile(slopes, [25, 50, 75])
    matters = slope * np.percentile(counts, 95) > _LEAST_SHOT_NOISE * np.median(sky)
    return float(slope) if matters and high - low < 1.5 * slope else 0.0


def _sky_variance(variance: np.ndarray, shot_noise: np.ndarray, good: np.ndarray) -> np.ndarray:
    """Each cell's median of the variance less the shot noise. A lit cell takes the nearest's."""
    padding = [(0, -side % _CELL) for side in good.shape]

    def in_cells(values: np.ndarray) -> np.ndarray:
        values = np.pad(np.where(good, values, np.nan), padding, constant_values=np.nan)[::2, ::2]
        cells = values.reshape(len(values) * 2 // _CELL, _CELL // 2, -1, _CELL // 2)
        ordered = np.sort(cells.swapaxes(1, 2).reshape(*cells.shape[::2], -1))
        middle = np.count_nonzero(~np.isnan(ordered), -1, keepdims=True) // 2
        return np.take_along_axis(ordered, middle, -1)[..., 0]

    lit = in_cells(shot_noise)
    sky = in_cells(variance) - lit
    known = (sky > 0) & (lit < 0.5 * sky)
    if not known.any():
        return np.full(sky.shape, np.percentile(variance[good], 5), np.float32)
    from scipy import ndimage

    nearest = ndimage.distance_transform_edt(~known, return_distances=False, return_indices=True)
    return sky[tuple(nearest)].astype(np.float32)
