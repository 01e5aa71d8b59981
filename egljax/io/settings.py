"""What the user says of the files, in place of what their names and headers say."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Literal, Self, get_args

from egljax.errors import InputError

WeightType = Literal["ivar", "variance", "rms"]
SipChoice = Literal["apply", "ignore"]
PsfPixel = Literal["included", "missing"]

#: How a CCD is given its model, in a file that has one for each; or else the model's own number.
BY_CCDNUM, BY_PLACE = "ccdnum", "place"


@dataclass(frozen=True, kw_only=True)
class ReadSettings:
    """One member for each thing that the readers guess. None, or (), leaves it to them."""

    plane: tuple[str, ...] = ()
    """Each as 'NAME=KIND' or 'NUMBER=KIND'."""
    weight_type: WeightType | None = None
    mask_bits: int | str | None = None
    band: tuple[str, ...] = ()
    """One for all, one for each file, or one for each image of a single file."""
    zero_point: tuple[float, ...] = ()
    """Likewise."""
    saturation: float | None = None
    electrons_per_count: float | None = None
    sip: SipChoice | None = None
    psf_oversampling: float | None = None
    psf_pixel: PsfPixel | None = None
    psf_sky: float | None = None
    psf_chip: str | None = None

    @classmethod
    def of(cls, **given: object) -> Self:
        """From keywords, of which those that take several values may also have one, or None."""
        for name in given.keys() & {"plane", "band", "zero_point"}:
            value = given[name]
            several = isinstance(value, Iterable) and getattr(value, "ndim", 1) > 0
            one = () if value is None else (value,)
            given[name] = tuple(value) if several and not isinstance(value, str) else one  # type: ignore[arg-type]
        if given.get("psf_chip") is not None:
            given["psf_chip"] = str(given["psf_chip"]).lower()
        return cls(**given)  # type: ignore[arg-type]

    def __post_init__(self) -> None:
        for name, kind in {
            "weight_type": WeightType,
            "sip": SipChoice,
            "psf_pixel": PsfPixel,
        }.items():
            if (value := getattr(self, name)) not in (None, *get_args(kind)):
                raise InputError(
                    f"{name} is {value!r}: it must be one of {', '.join(get_args(kind))}"
                )
        for name in ("saturation", "electrons_per_count", "psf_oversampling"):
            if (value := getattr(self, name)) is not None and not (_finite(value) and value > 0):
                raise InputError(f"{name} is {value!r}: it must be a number above zero")
        if self.psf_sky is not None and not _finite(self.psf_sky):
            raise InputError(f"psf_sky is {self.psf_sky!r}: it must be a finite number")
        if not all(value is None or _finite(value) for value in self.zero_point):
            raise InputError("a zero point must be a finite number")
        bits = self.mask_bits
        in_range = isinstance(bits, Integral) and -1 <= int(bits) < 2**64
        if not (in_range or isinstance(bits, str | None)):
            raise InputError(
                f"mask_bits is {bits!r}: it must be a whole number from 0 to 2⁶⁴ - 1, or names"
            )
        if self.psf_chip not in (None, BY_CCDNUM, BY_PLACE) and not str(self.psf_chip).isdecimal():
            raise InputError(
                f"psf_chip is {self.psf_chip!r}: it must be {BY_CCDNUM}, {BY_PLACE} or a number"
            )


def _finite(value: object) -> bool:
    return isinstance(value, Real) and math.isfinite(value)
