"""Checking the weights of many stamps against their sky, and measuring its correlations.

A sample of each band's stamps is laid out as one image, and judged as whole images are. Its
verdict holds for all of them, unless they differ among themselves.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from egljax.data.observations import Observations
from egljax.data.stacks import Ragged, Stack, compact, plane_of
from egljax.noise.correlations import measure_correlation, padded
from egljax.noise.stamp_sky import StampSky, glance, read_sky

#: So many stamps of each band are judged.
_SAMPLE, _FEW = 128, 8
#: Weights whose σ is within this share of the sky's are believed.
_TOLERANCE = 0.12
#: Stamps whose adjacent pixels' correlations scatter by more than this do not share one.
_ALIKE = 0.1
#: Wider than the longest lag that is measured.
_GAP = 12
#: Only so many pixels of a stamp's side are looked at.
_WIDEST = 128


class BandNoise(NamedTuple):
    """What a band's sky shows. The defaults say that the weights are right and the noise white."""

    power: float = 1.0  # the weights must be raised to this
    excess: float = 1.0  # and then the noise is so many times what they say
    own_levels: bool = False  # each stamp has its own excess
    correlation: np.ndarray | None = None
    own_correlations: bool = False
    fault: str | None = None  # of the weights, in words


@dataclass(frozen=True)
class StampNoise:
    """What the sky shows, by each band's place."""

    bands: Mapping[int, BandNoise]
    names: tuple[str, ...]

    @classmethod
    def of(cls, data: Observations, *, quick: bool = False) -> "StampNoise":
        """``quick`` looks at few stamps. A noise image or spectrum needs no check."""
        sample = _FEW if quick else _SAMPLE
        data = data[None] if data.single else data
        if data.weight_is_mask:
            return cls({}, data.bands)
        exposures, bands = _exposures(data), {}
        for band in range(max(len(data.bands), 1)):
            own = exposures if data.band is None else exposures & (np.asarray(data.band) == band)
            places = np.argwhere(own)
            spaced = np.linspace(0, len(places) - 1, min(sample, len(places))).astype(int)
            planes = [_plane(data, *place) for place in places[spaced].tolist()]
            bands[band] = _judged(planes, data.correlation is None, quick)
        return cls(bands, data.bands)

    def faults(self) -> Iterator[str]:
        """What is wrong with the weights."""
        for band, noise in self.bands.items():
            if noise.fault:
                yield noise.fault + self._named(band)

    def correlations(self) -> Iterator[str]:
        """How the noise is correlated."""
        for band, noise in self.bands.items():
            if noise.correlation is not None:
                factor = np.sqrt(max(noise.correlation.sum(), 0))
                words = f"the noise is correlated, so a sum of many pixels is {factor:.2g} times"
                yield f"{words} as noisy as if it were white{self._named(band)}"

    def _named(self, band: int) -> str:
        return f" (band {self.names[band]})" if len(self.names) > 1 else ""

    def applied(self, data: Observations, *, weights: bool = True) -> Observations:
        """The data with the sky's correlations and, if asked, with the weights put right."""
        many = data[None] if data.single else data
        band = np.zeros((1, 1), int) if many.band is None else compact(many.band).astype(int)
        found = [self.bands.get(k, BandNoise()) for k in range(max(len(data.bands), 1))]
        mend = weights and many.weight is not None and any(noise.fault for noise in found)
        power = np.array([noise.power for noise in found])[band]
        excess = np.array([noise.excess for noise in found])[band]
        correlation = np.array([padded(noise.correlation) for noise in found], np.float32)[band]
        own_levels = mend and any(noise.own_levels for noise in found)
        own_correlations = any(noise.own_correlations for noise in found)
        if own_levels:
            excess = excess * np.ones(many.sky.shape)
        if own_correlations:
            correlation = correlation * np.ones((*many.sky.shape, 1, 1), np.float32)
        for row, k in np.argwhere(_exposures(many)) if own_levels or own_correlations else ():
            noise = found[np.broadcast_to(band, many.sky.shape)[row, k]]
            image, weight = _plane(many, row, k)
            if (sky := read_sky(image, _raised(weight, noise.power))) is None:
                continue
            if own_levels and noise.own_levels:
                excess[row, k] = sky.excess
            if noise.own_correlations:
                correlation[row, k] = padded(_correlation([sky]))
        changes: dict[str, Stack] = {}
        if mend and many.weight is not None:
            changes["weight"] = _reweighted(many, many.weight, power, excess)
        if any(noise.correlation is not None or noise.own_correlations for noise in found):
            changes["correlation"] = correlation
        many = many.replace(**changes) if changes else many
        return many[0] if data.single else many


def _exposures(data: Observations) -> np.ndarray:
    """Which exposures of each object exist."""
    if not isinstance(data.image, Ragged):
        return np.ones(data.sky.shape, bool)
    return np.arange(data.sky.shape[1]) < np.array(list(map(len, data.image)))[:, None]


def _plane(data: Observations, row: int, exposure: int) -> tuple[np.ndarray, np.ndarray | None]:
    image = plane_of(data.image, row, exposure)
    if data.weight is None:
        return image[:_WIDEST, :_WIDEST], None
    weight = np.broadcast_to(plane_of(data.weight, row, exposure), image.shape)
    return image[:_WIDEST, :_WIDEST], weight[:_WIDEST, :_WIDEST]


def _judged(
    planes: list[tuple[np.ndarray, np.ndarray | None]], correlated: bool, quick: bool
) -> BandNoise:
    weights = [weight for _, weight in planes if weight is not None]
    power, fault = 1.0, None
    if quick and planes:
        excess, adjacent = np.array([glance(*plane) for plane in planes[::2]]).T
        believed = not weights or abs(np.log(excess)).max() < _TOLERANCE
        if believed and (not correlated or abs(adjacent.mean()) < _ALIKE / 2):
            return BandNoise()
    if weights and np.mean([_is_peaked(weight) for weight in weights]) > 0.5:
        power, fault = 0.0, "the weight map has a peak, and looks like a PSF or a galaxy"

    def skies() -> list[StampSky]:
        return [sky for image, w in planes if (sky := read_sky(image, _raised(w, power)))]

    found = skies()
    if found and weights and not fault:
        power, fault = _misreading(found)
        found = skies() if fault else found
    noise = BandNoise(power=power, fault=fault)
    if not found:
        return noise
    if correlated:
        unlike = np.std([sky.adjacent for sky in found]) > _ALIKE
        noise = noise._replace(correlation=_correlation(found), own_correlations=bool(unlike))
    if not weights:
        return noise
    logs, errors = np.log([sky.excess for sky in found]), np.array([sky.error for sky in found])
    typical = float(np.median(logs))
    odd = abs(logs - typical) > _TOLERANCE + 3 * errors
    own_levels = bool(odd.sum() > 0.1 * len(found))
    excess, allowed = np.exp(typical), _TOLERANCE + 3 * np.median(errors) / np.sqrt(len(found))
    if not (fault or own_levels or abs(typical) > allowed):
        return noise
    low, high = np.exp(np.percentile(logs, [5, 95]))
    times = f"{low:.3g} to {high:.3g}" if own_levels else f"{excess:.3g}"
    fault = fault or f"the sky's noise is {times} times what the weights say"
    return noise._replace(excess=excess, own_levels=own_levels, fault=fault)


def _is_peaked(weight: np.ndarray) -> bool:
    positive = weight[np.isfinite(weight) & (weight > 0)]
    if not len(positive) or positive.max() < 20 * positive.min():
        return False
    y, x = np.argwhere(weight == positive.max())[0] / weight.shape
    high = np.mean(positive > positive.max() / 2)
    central = max(abs(x - 0.5), abs(y - 0.5)) < 0.25
    return bool(central and high < 0.2 and np.median(positive) < positive.max() / 10)


def _misreading(skies: list[StampSky]) -> tuple[float, str | None]:
    """The power that makes the weights follow the noise from place to place, and why."""
    claimed = _mosaic([sky.claimed for sky in skies])
    good = _mosaic([sky.free for sky in skies])
    low, middle, high = np.percentile(claimed[good], [2, 50, 98])
    if high < 1.1 * low:
        return 1.0, None
    from egljax.noise.weights import read_weights  # it needs scipy, which is slow to import

    unit = np.median([sky.rms for sky in skies])
    light = _mosaic([sky.light * (sky.rms / unit) for sky in skies]).astype(np.float32)
    reading, words = read_weights((claimed / middle).astype(np.float32), light, good, noisy=True)
    return reading.power, words and f"the weight map {words}"


def _correlation(skies: list[StampSky]) -> np.ndarray | None:
    pulls = _mosaic([sky.light * sky.claimed * (sky.rms / sky.excess) for sky in skies])
    found = measure_correlation(pulls, np.ones(pulls.shape), _mosaic([sky.free for sky in skies]))
    if found is None or len(found) < 13:
        return found
    # The wings of galaxies that fill their stamps leave a tail that falls far slower than noise's.
    radius = np.hypot(*(np.indices(found.shape) - len(found) // 2))
    inner, outer = (found[abs(radius - lag) < 0.5].mean() for lag in (4, 6))
    if not outer > 0.3 * inner > 0:
        return found
    found = np.where(radius < 3.5, found - inner - (inner - outer) * (4 - radius) / 2, 0)
    return found / found.max()


def _mosaic(planes: list[np.ndarray]) -> np.ndarray:
    """Side by side in a square, with zeros between."""
    height, width = np.max([plane.shape for plane in planes], 0) + _GAP
    across = int(np.ceil(np.sqrt(len(planes))))
    whole = np.zeros((-(-len(planes) // across) * height, across * width), planes[0].dtype)
    for number, plane in enumerate(planes):
        y, x = number // across * height, number % across * width
        whole[y : y + len(plane), x : x + plane.shape[1]] = plane
    return whole


def _raised(weight: np.ndarray | None, power: np.ndarray | float) -> np.ndarray | None:
    """Weights that mark a pixel as unusable stay as they are."""
    if weight is None or np.all(power == 1):
        return weight
    with np.errstate(all="ignore"):
        return np.where(np.isfinite(weight) & (weight > 0), weight.astype(float) ** power, weight)


def _reweighted(data: Observations, weights: Stack, power: np.ndarray, excess: np.ndarray) -> Stack:
    if not isinstance(weights, Ragged):
        own = _raised(compact(np.asarray(weights[:])), power[..., None, None])
        return own / excess[..., None, None] ** 2
    power, excess = (np.broadcast_to(values, data.sky.shape) for values in (power, excess))
    rows = [
        [_raised(plane_of(weights, row, k), power[row, k]) / excess[row, k] ** 2 for k in range(n)]
        for row, n in enumerate(_exposures(data).sum(1))
    ]
    return Ragged(rows)
