"""The settings that decide a field's catalogue, checked before any file is opened."""

import math
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, Literal

import numpy as np

import egljax
from egljax.batch.limits import MAX_STAMP_SIDE
from egljax.errors import InputError
from egljax.io.images.ccd import WeightType
from egljax.solver.settings import Settings as FitSettings

MAX_PSF_DEGREE = 5

_SMALLEST_SIDE = 16
#: The keywords of ``egljax.fit`` that hold data, which the files supply.
_DATA = {"image", "jacobian", "offset", "guess", "noise_power"}
#: How many σ a stamp holds where there is no fitting mask.
_FOURIER_REACH = 6.0


@dataclass(frozen=True, kw_only=True)
class Settings:
    """See ``measure_field``. ``fit`` holds the keywords that go to ``egljax.fit``."""

    frame: Literal["pixel", "sky"] | None
    separate: bool
    weight_type: WeightType | None
    mask_bits: int | None
    noise: float | None
    sky: float | None
    sky_box: int
    saturation: float | None
    gain: float | None
    threshold: float
    stamp_size: int | None
    psf_sky: float | None
    psf_oversampling: float
    psf_degree: int
    reserve: float
    calibrate: bool
    window: float
    seed: int
    fit: dict[str, Any]

    def __post_init__(self) -> None:
        self._choice("frame", "pixel", "sky")
        self._choice("weight_type", "ivar", "variance", "rms")
        for name in ("noise", "saturation", "gain", "threshold", "psf_oversampling", "window"):
            self._between(name, Real, math.ulp(0), math.inf, "a number above zero")
        for name in ("sky", "psf_sky"):
            self._between(name, Real, -math.inf, math.inf, "a finite number")
        self._between("reserve", Real, 0, 0.5, "from 0 to 0.5")
        self._between("mask_bits", Integral, 0, 2**64 - 1, "a whole number from 0 to 2⁶⁴ - 1")
        self._between("sky_box", Integral, _SMALLEST_SIDE, 2**16, "from 16 to 65,536 pixels")
        self._between("psf_degree", Integral, 0, MAX_PSF_DEGREE, f"from 0 to {MAX_PSF_DEGREE}")
        sides = f"from {_SMALLEST_SIDE} to the limit of {MAX_STAMP_SIDE} pixels"
        self._between("stamp_size", Integral, _SMALLEST_SIDE, MAX_STAMP_SIDE, sides)
        self._between("seed", Integral, 0, 2**32 - 1, "a whole number from 0 to 2³² - 1")
        if data := _DATA & self.fit.keys():
            raise InputError(f"a field takes no {min(data)}: it comes from the files")

    def check_fit(self, *, psf: bool) -> None:
        """Have the fit refuse now what it would refuse after the detection."""
        nothing = np.zeros((0, _SMALLEST_SIDE, _SMALLEST_SIDE), np.float32)
        egljax.fit(nothing, 1.0, psf=nothing if psf else None, **self.fit)

    @property
    def mask_sigma(self) -> float:
        """The radius of the fit's mask."""
        order, given = self.fit.get("order", 4), self.fit.get("mask_sigma")
        return FitSettings.checked(order, "pixel", given, False, None, False).mask_sigma

    @property
    def reach(self) -> float:
        """How many σ of each object its stamp must hold."""
        fourier = self.fit.get("engine") == "fourier"
        return max(self.mask_sigma + 0.5, _FOURIER_REACH if fourier else 0)

    def _choice(self, name: str, *allowed: str) -> None:
        if (value := getattr(self, name)) not in (None, *allowed):
            raise InputError(f"{name} is {value!r}: it must be one of {', '.join(allowed)}")

    def _between(self, name: str, kind: Any, low: float, high: float, words: str) -> None:
        value = getattr(self, name)
        if value is None:
            return
        if not (isinstance(value, kind) and low <= value <= high and math.isfinite(value)):
            raise InputError(f"{name} is {value!r}: it must be {words}")
