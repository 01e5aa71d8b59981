"""``Noise``: the one form in which the pixels' noise reaches every estimator."""

import math
from typing import Any, NamedTuple

import numpy as np


class Noise(NamedTuple):
    """The noise of an image's pixels, or of a stack of stamps. It is a pytree.

    A pixel has the variance ``unit² / inverse_variance``, and two pixels have the product of their
    σ times the ``correlation`` at their lag. So the correlation never carries a level.
    """

    inverse_variance: Any = None
    """(..., H, W), or what broadcasts to that. Zero masks a pixel. None if it is not known yet."""
    correlation: Any = None
    """(..., lags, lags), with odd sides, and 1 at zero lag in the middle. None for white noise."""
    unit: Any = 1.0
    """In the pixels' own unit. It keeps the inverse variance within the range of float32."""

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
