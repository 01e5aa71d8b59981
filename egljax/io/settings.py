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

_HEADER_KEYS = {
    "plane": "PLANES",
    "weight_type": "WGTTYPE",
    "mask_bits": "MASKBITS",
    "sip": "SIP",
    "psf_oversampling": "PSFOVER",
    "psf_pixel": "PSFPIXEL",
    "psf_sky": "PSFSKY",
    "psf_chip": "PSFCHIP",
}


@dataclass(frozen=True, kw_only=True)
class ReadSettings:
    """One member for each thing that the readers guess. None, or (), leaves it to them.

    The members' docstrings are the help of the commands' options.
    """

    plane: tuple[str, ...] = ()
    """What an HDU holds, as NAME=KIND or NUMBER=KIND; repeat it for more. NAME may have a *. KIND
    is image, ivar, variance, rms, mask, segmentation, psf, noise or other."""
    weight_type: WeightType | None = None
    """What the weight maps hold. Without it: what their names say, or else inverse variance."""
    mask_bits: int | str | None = None
    """The mask bits that make a pixel bad: a sum such as 0x3f, or names such as SAT,CR. With ~
    in front, all but those. Without it: the survey's, or else all."""
    band: tuple[str, ...] = ()
    """Names of the bands: one for all images, or one for each."""
    zero_point: tuple[float, ...] = ()
    """Magnitude zero points: one for all images, or one for each."""
    saturation: float | None = None
    """The count at which pixels are saturated."""
    electrons_per_count: float | None = None
    """The detector's gain."""
    sip: SipChoice | None = None
    """What to do with SIP terms. Without it: apply them, unless drizzling left them over."""
    psf_oversampling: float | None = None
    """PSF pixels per image pixel, along each axis. Without it: what the headers say, or 1."""
    psf_pixel: PsfPixel | None = None
    """Whether a finely sampled PSF image has the response of a detector pixel in it. Without it:
    it has, unless it is STPSF's."""
    psf_sky: float | None = None
    """Level under the PSF images. Without it, a clear pedestal is found and removed."""
    psf_chip: str | None = None
    """Which model of a PSF file a CCD gets: ccdnum, place (in its file), or the model's number.
    Without it: the one with its WCS or its name."""

    def keywords(self) -> dict[str, object]:
        """The members that were given, by name."""
        return {
            name: value for name, value in vars(self).items() if value is not None and value != ()
        }

    def meta(self) -> dict[str, object]:
        """The members that were given, under their keys in a catalogue's header."""
        given = self.keywords() | ({"plane": " ".join(self.plane)} if self.plane else {})
        return {key: given[name] for name, key in _HEADER_KEYS.items() if name in given}

    @classmethod
    def of(cls, **given: object) -> Self:
        """Settings from keywords. Those that take several values may also have one, or None."""
        for name in given.keys() & {"plane", "band", "zero_point"}:
            value = given[name]
            several = isinstance(value, Iterable) and getattr(value, "ndim", 1) > 0
            one = () if value is None else (value,)
            given[name] = tuple(value) if several and not isinstance(value, str) else one  # type: ignore[arg-type]
        return cls(**given)  # type: ignore[arg-type]

    def __post_init__(self) -> None:
        if self.psf_chip is not None:
            vars(self)["psf_chip"] = str(self.psf_chip).lower()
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
