"""The settings of a shear run, beside those that it shares with a field run."""

import math
from dataclasses import dataclass
from numbers import Integral, Real
from typing import TypeVar

from egljax.errors import InputError

AUTOMATIC, NO_MASKS = "auto", "none"
DEFAULT_MASK_SNR = 5000.0
DEFAULT_NSIDE = 2**17

_Listed = TypeVar("_Listed")
_NSIDES = [2**power for power in range(10, 20)]


@dataclass(frozen=True, kw_only=True)
class ShearSettings:
    """See ``measure_shear``."""

    window: float | None = None
    seed: int = 0
    mask_snr: float | None = DEFAULT_MASK_SNR
    """None if bright stars are not to be searched for."""
    footprint_nside: int | None = None
    """None if no footprint is wanted."""

    def __post_init__(self) -> None:
        for name in ("window", "mask_snr"):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, Real) and 0 < float(value) < math.inf):
                raise InputError(f"{name} is {value!r}: it must be a number above zero")
        if not (isinstance(self.seed, Integral) and 0 <= self.seed < 2**32):
            raise InputError(f"seed is {self.seed!r}: it must be a whole number from 0 to 2³² - 1")
        if self.footprint_nside not in (None, *_NSIDES):
            raise InputError(
                f"the footprint's nside is {self.footprint_nside!r}: "
                f"it must be a power of two from {_NSIDES[0]} to {_NSIDES[-1]}"
            )


def masking(bright_stars: _Listed, mask_snr: float) -> tuple[_Listed | None, float | None]:
    """The list of stars to mask, or the S/N above which to find them, or neither."""
    if isinstance(bright_stars, str) and bright_stars in (AUTOMATIC, NO_MASKS):
        return None, mask_snr if bright_stars == AUTOMATIC else None
    return bright_stars, None
