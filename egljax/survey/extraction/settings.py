"""The choices of the first pass over an image."""

import math
from dataclasses import dataclass
from numbers import Integral, Real

from egljax.errors import InputError

MAX_PSF_DEGREE = 5


@dataclass(frozen=True, kw_only=True)
class ExtractionSettings:
    """See ``measure_field``."""

    noise_rms: float | None = None
    sky: float | None = None
    sky_box: int = 64
    threshold: float = 1.5
    psf_degree: int = 2
    reserve: float = 0.2

    def __post_init__(self) -> None:
        for name in ("noise_rms", "threshold"):
            check_range(self, name, Real, math.ulp(0), math.inf, "a number above zero")
        check_range(self, "sky", Real, -math.inf, math.inf, "a finite number")
        check_range(self, "reserve", Real, 0, 0.5, "from 0 to 0.5")
        check_range(self, "sky_box", Integral, 16, 2**16, "from 16 to 65,536 pixels")
        check_range(self, "psf_degree", Integral, 0, MAX_PSF_DEGREE, f"from 0 to {MAX_PSF_DEGREE}")


def check_range(
    settings: object, name: str, kind: type, low: float, high: float, words: str
) -> None:
    """Refuse a setting that is neither None nor a finite number of its kind and range."""
    value = getattr(settings, name)
    is_number = isinstance(value, kind)
    if value is not None and not (is_number and low <= value <= high and math.isfinite(value)):
        raise InputError(f"{name} is {value!r}: it must be {words}")
