"""Checking the weights of many stamps against their sky, and measuring its correlations.

A sample of each band's stamps is laid out as one image, and judged as whole images are. Its
verdict holds for all of them, unless they differ among themselves.
"""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from egljax.data.observations import Observations, batch_of
from egljax.data.stacks import Ragged, Stack, compact, plane_of
from egljax.errors import InputError
from egljax.noise.covariance import aperture_factor, to_lags
from egljax.noise.measure import misstated
from egljax.noise.stamp_sky import StampSky, mosaic, pooled_noise, read_sky, rim_noise
from egljax.psf.model import PolynomialPsf
from egljax.psf.size import TypicalPsf, typical_psf

#: So many stamps of each band are judged: in full, and quickly.
_SAMPLE, _FEW = 128, 8
#: Stamps whose adjacent pixels' correlations scatter by more than this do not share one.
_ALIKE = 0.1
#: Only so many pixels of a stamp's side are looked at.
_WIDEST = 128


class BandNoise(NamedTuple):
    """What a band's sky shows. The defaults say that the weights are right and the noise white."""

    power: float = 1.0  # the weights must be raised to this power
    excess: float = 1.0  # the sky's σ over what those weights say
    own_levels: bool = False  # each stamp has its own excess
    correlation: np.ndarray | None = None
    own_correlations: bool = False
    fault: str | None = None  # of the weights, in words


@dataclass(frozen=True)
class StampNoise:
    """What the sky between the objects shows of the noise, by each band's number."""

    bands: Mapping[int, BandNoise]
    names: tuple[str, ...]

    @classmethod
    def of(cls, data: Observations, *, quick: bool = False) -> "StampNoise":
        """Judge a sample of stamps, or few if ``quick``. A noise image or spectrum is believed."""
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
            psf = None if quick else _typical_psf(data, places[spaced][:: _SAMPLE // _FEW])
            bands[band] = _judged(planes, psf, data.correlation is None, quick)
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
                factor = aperture_factor(noise.correlation, np.inf)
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
        correlation = np.array([to_lags(noise.correlation) for noise in found], np.float32)[band]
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
                correlation[row, k] = to_lags(pooled_noise([sky]).correlation)
        changes: dict[str, Stack] = {}
        if mend and many.weight is not None:
            changes["weight"] = _reweighted(many, many.weight, power, excess)
        if any(noise.correlation is not None or noise.own_correlations for noise in found):
            changes["correlation"] = correlation
        many = many.replace(**changes) if changes else many
        return many[0] if data.single else many


def _exposures(data: Observations) -> np.ndarray:
    """Which exposures of each object exist."""
    return np.arange(data.sky.shape[1]) < batch_of(data).exposures[:, None]


def _plane(data: Observations, row: int, exposure: int) -> tuple[np.ndarray, np.ndarray | None]:
    image = plane_of(data.image, row, exposure)
    if data.weight is None:
        return image[:_WIDEST, :_WIDEST], None
    weight = np.broadcast_to(plane_of(data.weight, row, exposure), image.shape)
    return image[:_WIDEST, :_WIDEST], weight[:_WIDEST, :_WIDEST]


def _typical_psf(data: Observations, places: np.ndarray) -> TypicalPsf | None:
    """The PSF image of median size among these (object, exposure); or None if none is usable."""
    if (images := data.psf_model.images) is None:
        return None
    found = []
    for row, k in places.tolist():
        image = plane_of(images, row, k).astype(float)
        with suppress(InputError):
            model = PolynomialPsf.constant(image, float(data.psf_oversampling[row, k]))
            found.append(typical_psf(model, image.shape))
    return sorted(found, key=lambda psf: psf.sigma)[len(found) // 2] if found else None


def _judged(
    planes: list[tuple[np.ndarray, np.ndarray | None]],
    psf: TypicalPsf | None,
    correlated: bool,
    quick: bool,
) -> BandNoise:
    weights = [weight for _, weight in planes if weight is not None]
    power, fault = 1.0, None
    if quick and planes:
        excess, adjacent = np.array([rim_noise(*plane) for plane in planes[::2]]).T
        believed = not weights or (np.isfinite(excess).all() and not any(map(misstated, excess)))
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
    pooled = pooled_noise(found, psf)
    if correlated:
        unlike = np.std([sky.adjacent for sky in found]) > _ALIKE
        noise = noise._replace(correlation=pooled.correlation, own_correlations=bool(unlike))
    if not weights:
        return noise
    ratios = np.array([sky.excess for sky in found])
    typical = float(np.median(ratios))
    own_levels = sum(misstated(sky.excess / typical, sky.error) for sky in found) > 0.1 * len(found)
    excess, error = (
        typical * pooled.rms,
        np.median([sky.error for sky in found]) / len(found) ** 0.5,
    )
    if not (fault or own_levels or misstated(excess, error)):
        return noise
    low, high = np.percentile(ratios, [5, 95])
    times = f"{low:.3g} to {high:.3g}" if own_levels else f"{excess:.3g}"
    fault = fault or f"the sky's noise is {times} times what the weights say"
    return noise._replace(excess=excess, own_levels=own_levels, fault=fault)


def _is_peaked(weight: np.ndarray) -> bool:
    """Whether a map looks like a PSF or a galaxy."""
    positive = weight[np.isfinite(weight) & (weight > 0)]
    if not len(positive) or positive.max() < 20 * positive.min():
        return False
    y, x = np.argwhere(weight == positive.max())[0] / weight.shape
    high = np.mean(positive > positive.max() / 2)
    central = max(abs(x - 0.5), abs(y - 0.5)) < 0.25
    return bool(central and high < 0.2 and np.median(positive) < positive.max() / 10)


def _misreading(skies: list[StampSky]) -> tuple[float, str | None]:
    """The power that makes the weights follow the noise from place to place, and why."""
    claimed = mosaic([sky.claimed for sky in skies])
    good = mosaic([sky.free for sky in skies])
    low, middle, high = np.percentile(claimed[good], [2, 50, 98])
    if high < 1.1 * low:
        return 1.0, None
    from egljax.noise.weights import read_weights  # it needs scipy, which is slow to import

    unit = np.median([sky.rms for sky in skies])
    light = mosaic([sky.light * (sky.rms / unit) for sky in skies]).astype(np.float32)
    reading, words = read_weights((claimed / middle).astype(np.float32), light, good, noisy=True)
    return reading.power, words and f"the weight map {words}"


def _raised(weight: np.ndarray | None, power: np.ndarray | float) -> np.ndarray | None:
    """The weights to a power. Those that mark a pixel as unusable stay as they are."""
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
