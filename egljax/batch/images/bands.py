"""The pixels and the noise of each band, as users give them, checked."""

import warnings
from dataclasses import dataclass, replace

import numpy as np

from egljax.data.foreign import Given, Sliceable, as_array, is_array, own_weight, unwrap
from egljax.data.limits import MAX_BANDS
from egljax.errors import InputError, InputWarning
from egljax.noise.correlations import covariance_of_noise, covariance_of_power
from egljax.noise.roughness import Region, roughness

#: A pixel this many times its noise is a marker, and would swamp its cell in rounding errors.
_LOUDEST = 1e11
#: A pixel with less than this share of the typical weight is masked.
_LEAST_WEIGHT = 1e-4
#: Noise that is this far from what the weights say is worth a warning.
_TOLERATED = 1.12


@dataclass(frozen=True)
class Band:
    """One band. Its arrays are only ever read a cell at a time."""

    image: Sliceable
    weight: Sliceable | None
    """None if it is the same everywhere."""
    typical_weight: float
    rms: float
    """Of a pixel of typical weight."""
    correlation: np.ndarray
    draw: Sliceable | None = None

    @classmethod
    def of(cls, image: Sliceable, weight: Sliceable, correlation: np.ndarray | None) -> "Band":
        """From each pixel's inverse variance, and a correlation that is 1 at zero lag."""
        typical = _typical(weight)
        varies = tuple(weight.shape) == tuple(image.shape)
        lags = np.ones((1, 1)) if correlation is None else correlation
        return cls(image, weight if varies else None, typical, typical**-0.5, lags)

    def pixels(self, region: Region, unit: float) -> tuple[np.ndarray, np.ndarray | float]:
        """The image and its rms, in a unit of flux. The rms is zero where it is masked."""
        with np.errstate(all="ignore"):
            image = _scaled(_cut(self.image, region), 1 / unit)
            usable, rms = abs(image) < _LOUDEST * self.rms / unit, np.float32(self.rms / unit)
            if self.weight is not None:
                weight = _scaled(_cut(self.weight, region), 1 / self.typical_weight)
                usable &= (weight > _LEAST_WEIGHT) & (weight < np.inf)
                rms = rms / np.sqrt(weight)
        return image, np.asarray(rms) if usable.all() else np.where(usable, rms, np.float32(0))

    def whitened(self, region: Region) -> np.ndarray:
        """The image over its rms. It is not finite where it is masked."""
        image, rms = self.pixels(region, self.rms)
        with np.errstate(all="ignore"):
            return image / rms


def read_bands(
    image: Given, weight: Given, noise: Given, noise_power: Given, draws: Given
) -> list[Band]:
    """Each band of ``calibrate_image``'s arguments."""
    images = _images(image)
    count, shape = len(images), tuple(images[0].shape)
    if noise is not None and noise_power is not None:
        raise InputError("give noise_image or noise_power, not both")
    weights = by_band("weight", own_weight(image) if weight is None else weight, count, (0, 2))
    noises, powers = by_band("noise", noise, count), by_band("noise_power", noise_power, count)
    bands = [_band(*given) for given in zip(images, weights, noises, powers, strict=True)]
    if draws is None:
        return bands
    draws = draws if is_array(draws) else as_array(draws, "draws")
    if tuple(draws.shape) not in ((count, 4, *shape), (4, *shape) * (count == 1) or None):
        wanted = (4, *shape) if count == 1 else (count, 4, *shape)
        raise InputError(f"draws must have the shape {wanted}, not {tuple(draws.shape)}")
    firsts = [draws[0]] if len(draws.shape) == 3 else [draws[k][0] for k in range(count)]  # type: ignore[index]
    return [replace(band, draw=first) for band, first in zip(bands, firsts, strict=True)]  # type: ignore[arg-type]


def by_band(name: str, value: Given, count: int, ranks: tuple[int, ...] = (2,)) -> list:
    """One for each band, of something that has one of these ranks, or is None."""
    value = unwrap(value)
    if value is None or callable(value) or hasattr(value, "draw") or rank_of(value) in ranks:
        return [value] * count
    if rank_of(value) - 1 not in ranks and not isinstance(value, list | tuple):
        axes = " or ".join(map(str, ranks))
        raise InputError(f"{name} must have {axes} axes for each band, not {rank_of(value)} in all")
    given = len(value) if isinstance(value, list | tuple) else value.shape[0]  # type: ignore[attr-defined]
    if given not in (1, count):
        raise InputError(f"{name} is given for {given} bands, but the image has {count}")
    return [by_band(name, value[k % given], 1, ranks)[0] for k in range(count)]  # type: ignore[index]


def rank_of(value: Given) -> int:
    """The number of axes; or −1 for a list that is not all numbers of one shape."""
    value = unwrap(value)
    if isinstance(value, list | tuple):
        plain = all(isinstance(part, list | tuple | int | float | np.generic) for part in value)
        ranks = {rank_of(part) for part in value}
        return ranks.pop() + 1 if plain and len(ranks) == 1 and -1 not in ranks else -1
    return len(value.shape) if is_array(value) else 0


def warn_if_noise_differs(bands: list[Band], found_nothing: bool) -> None:
    """Say so if white noise of the level that the weights give is not what the pixels show."""
    for number, band in enumerate(bands):
        if band.correlation.size > 1:
            continue
        ratio = roughness(band.whitened, band.image.shape, 4).rms
        # An image with next to no noise is a simulation, unless the weights hide all its objects.
        if ratio > _TOLERATED or 0.2 * (not found_nothing) < ratio < 1 / _TOLERATED:
            warnings.warn(
                f"from pixel to pixel, the noise{f' of band {number}' * (len(bands) > 1)} is "
                f"{ratio:.3g} times what its weights say, which biases the response: give true "
                "inverse variances or, if the noise is correlated, noise_image or noise_power",
                InputWarning,
                stacklevel=3,
            )


def _images(image: Given) -> list[Sliceable]:
    image = unwrap(image)
    if isinstance(image, list | tuple) and rank_of(image) == -1:
        images = [_array("image", part) for part in image]
    else:
        whole = _array("image", image)
        images = [whole] if len(whole.shape) != 3 else [whole[k] for k in range(whole.shape[0])]  # type: ignore[misc]
    shapes = sorted({tuple(part.shape) for part in images})
    if len(shapes) != 1 or len(shapes[0]) != 2 or 0 in shapes[0]:
        found = " and ".join(map(str, shapes)) or "no bands"
        raise InputError(f"image must be (H, W), or (bands, H, W) on one pixel grid, not {found}")
    if len(images) > MAX_BANDS:
        raise InputError(
            f"image has {len(images)} bands, and the limit is {MAX_BANDS}; bands come first, as "
            "in (bands, H, W), and stamps are for `calibrate`"
        )
    return images


def _array(name: str, value: Given) -> Sliceable:
    value = unwrap(value)
    value = value if is_array(value) else as_array(value, name)
    if np.dtype(getattr(value, "dtype", float)).kind not in "biuf":
        raise InputError(f"{name} must hold real numbers, not {value.dtype}")  # type: ignore[union-attr]
    return value


def _band(image: Sliceable, weight: Given, noise: Given, power: Given) -> Band:
    weights = None if weight is None else _array("weight", weight)
    if weights is not None and tuple(weights.shape) not in ((), (1, 1), tuple(image.shape)):
        raise InputError(f"weight has the shape {weights.shape}, but the image has {image.shape}")
    band = Band.of(image, np.ones(()) if weights is None else weights, None)
    if noise is not None:
        values = _array("noise", noise)
        alike = replace(band, image=values, weight=None)
        alike = replace(band, image=values) if values.shape == image.shape else alike
        covariance = covariance_of_noise(_whitened(alike))
    elif power is not None:
        covariance = covariance_of_power(np.asarray(_array("noise_power", power), float))
    elif weights is None:
        return replace(band, rms=_estimated(band))
    else:
        return band
    variance = covariance[len(covariance) // 2, covariance.shape[1] // 2]
    if not (variance > 0 and np.isfinite(covariance).all()):
        name = "noise_power must be finite and" if noise is None else "noise must have a variance"
        raise InputError(f"{name} above zero")
    return replace(band, rms=float(variance**0.5), correlation=covariance / variance)


def _whitened(band: Band) -> np.ndarray:
    """A noise image as it would be at the typical weight, with NaN where it is masked."""
    middle = (slice(max(side // 2 - 2048, 0), side // 2 + 2048) for side in band.image.shape)
    region: Region = tuple(middle)  # type: ignore[assignment]
    values = _cut(band.image, region).astype(float)
    if band.weight is not None:
        weight = _cut(band.weight, region) / band.typical_weight
        values *= np.sqrt(np.where(weight > _LEAST_WEIGHT, weight, np.nan))
    return values


def _typical(weight: Sliceable) -> float:
    """The median of the positive weights; or 1 if all is masked."""
    if not weight.shape:
        if not 0 <= (value := float(np.asarray(weight))) < np.inf or not value:
            raise InputError(f"a weight for a whole image must be above zero, not {value}")
        return value
    for step in (1 + max(weight.shape) // 128, 1 + max(weight.shape) // 2048):
        sample = _cut(weight, np.s_[::step, ::step])
        if (sample := sample[(sample > 0) & (sample < np.inf)]).size:
            return float(np.median(sample))
    return 1.0


def _estimated(band: Band) -> float:
    """The noise of an image that has no weights."""
    step = 1 + max(band.image.shape) // 512
    sample = _cut(band.image, np.s_[::step, ::step]).astype(float)
    sample = abs(sample[np.isfinite(sample) & (sample != 0)])
    scale = float(np.median(sample)) if sample.size else 1.0
    rough = replace(band, rms=scale)

    def pixels(region: Region) -> np.ndarray:
        values = rough.whitened(region)
        return np.where(values != 0, values, np.nan)  # padding is no measure of the noise

    ratio, white = roughness(pixels, band.image.shape, 48)
    if not ratio > 1e-5:
        raise InputError("the image shows no noise to estimate: give its weight")
    if not white:
        warnings.warn(
            "the noise seems correlated, and cannot be estimated from neighbouring pixels: give "
            "noise_image or noise_power, or use `egljax shear`, which measures it",
            InputWarning,
            stacklevel=6,
        )
    return ratio * scale


def _cut(values: Sliceable, region: Region) -> np.ndarray:
    return np.asarray(values[region])  # type: ignore[index]


def _scaled(values: np.ndarray, factor: float) -> np.ndarray:
    """In float32, by way of float64 if the factor or the values need it."""
    if values.dtype.itemsize <= 4 and 1e-30 < factor < 1e30:
        return np.multiply(values, np.float32(factor), dtype=np.float32)
    return np.multiply(values, factor, dtype=float).astype(np.float32)
