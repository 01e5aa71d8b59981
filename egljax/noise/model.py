"""``Noise``: the one form in which the pixels' noise reaches every estimator."""

import math
from typing import Any, NamedTuple

import numpy as np

from egljax.errors import InputError
from egljax.noise.covariance import (
    IMAGE_LAG,
    covariance_of_image,
    covariance_of_power,
    significant_lags,
)

#: A pixel with less than this share of the typical weight is masked.
LEAST_WEIGHT = 1e-4
#: An image of noise needs so many pixels, and is read no further than this from its middle.
_FEWEST_PIXELS, _FARTHEST = 400, 1024


class Noise(NamedTuple):
    """The noise of an image's pixels, or of a stack of stamps. It is a pytree.

    A pixel has the variance ``unit² / inverse_variance``, and two pixels have the product of their
    σ times the ``correlation`` at their lag. So the correlation never carries a level.
    """

    inverse_variance: Any = None
    """Weights (..., H, W), or what broadcasts to that. Zero masks a pixel. None if unknown."""
    correlation: Any = None
    """(..., lags, lags), with odd sides, and 1 at zero lag in the middle. None for white noise."""
    unit: Any = 1.0
    """The σ of a pixel of unit weight, in counts. It keeps the weights within float32's range."""

    @classmethod
    def from_inverse_rms(cls, inverse_rms: np.ndarray) -> "Noise":
        """White noise, from each pixel's 1/σ."""
        sample = inverse_rms.ravel()[:: (inverse_rms.size // 4096) | 1]
        sample = sample[sample > 0]
        typical = float(np.median(sample) if sample.size else inverse_rms.max(initial=0)) or 1.0
        # A power of two changes no digit.
        unit = 2.0 ** -round(math.log2(typical))
        scaled = np.asarray(inverse_rms * inverse_rms.dtype.type(unit), np.float32)
        with np.errstate(over="ignore"):
            return cls(np.square(scaled, out=scaled), None, unit)

    def inverse_rms(self, region: Any = ...) -> np.ndarray:
        """1/σ of each pixel of a region, in the pixels' own unit."""
        root = np.sqrt(self.inverse_variance[region])
        return root / (self.unit if 1e-30 < self.unit < 1e30 else np.float64(self.unit))

    def typical_weight(self) -> float:
        """The median of a whole image's positive ``inverse_variance``; or 1 if it has none."""
        weight = self.inverse_variance
        if weight is None or not weight.shape:
            return 1.0 if weight is None else float(np.asarray(weight))
        for step in (1 + max(weight.shape) // 128, 1 + max(weight.shape) // 2048):
            sample = np.asarray(weight[::step, ::step])
            if (sample := sample[(sample > 0) & (sample < np.inf)]).size:
                return float(np.median(sample))
        return 1.0

    def with_image(self, noise_image: Any) -> "Noise":
        """A whole image's noise, with the correlations of an image of pure noise.

        That also gives the level at the typical weight. The weights give the depth elsewhere.
        """
        middle = (side // 2 for side in noise_image.shape)
        region = tuple(slice(max(at - _FARTHEST, 0), at + _FARTHEST) for at in middle)
        values = np.array(noise_image[region], float)
        if np.shape(self.inverse_variance) == tuple(noise_image.shape):
            weight = np.asarray(self.inverse_variance[region]) / self.typical_weight()
            values *= np.sqrt(np.where(weight > LEAST_WEIGHT, weight, np.nan))
        if (count := int(np.isfinite(values).sum())) < _FEWEST_PIXELS:
            raise InputError(f"noise_image must have at least {_FEWEST_PIXELS} finite pixels")
        scale = float(abs(values[np.isfinite(values)]).max()) or 1.0
        covariance = covariance_of_image(np.float32(values / scale), IMAGE_LAG).astype(float)
        if not covariance.max() > 0:
            raise InputError("noise_image must have a variance above zero")
        return self._with_covariance(significant_lags(covariance, count) * scale**2)

    def with_power(self, power: np.ndarray) -> "Noise":
        """A whole image's noise, with a power spectrum whose mean is σ² at the typical weight."""
        if not (power.size and np.all((power >= 0) & (power < np.inf)) and power.any()):
            raise InputError("noise_power must be finite, nowhere negative, and not all zero")
        return self._with_covariance(covariance_of_power(power, IMAGE_LAG))

    def _with_covariance(self, covariance: np.ndarray) -> "Noise":
        variance = float(covariance[len(covariance) // 2, covariance.shape[1] // 2])
        weight = np.ones(()) if self.inverse_variance is None else self.inverse_variance
        return Noise(weight, covariance / variance, math.sqrt(variance * self.typical_weight()))
