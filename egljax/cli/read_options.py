"""The options that override what egljax makes of a file, in every command that reads pixels."""

from dataclasses import asdict, dataclass
from typing import Annotated

from cyclopts import Group, Parameter

from egljax.cli.options import Finite, Positive
from egljax.io.settings import PsfPixel, ReadSettings, SipChoice, WeightType

_SEVERAL = Parameter(consume_multiple=True)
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


@Parameter(name="*", group=Group("In place of what `egljax inspect` shows", sort_key=1.5))
@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """The members of ``ReadSettings``."""

    plane: list[str] | None = None
    """What an HDU holds, as NAME=KIND or NUMBER=KIND; repeat it for more. NAME may have a *. KIND
    is image, ivar, variance, rms, mask, segmentation, psf, noise or other."""
    weight_type: WeightType | None = None
    """What the weight maps hold. Without it: what their names say, or else inverse variance."""
    mask_bits: str | None = None
    """The mask bits that make a pixel bad: a sum such as 0x3f, or names such as SAT,CR. With ~
    in front, all but those. Without it: the survey's, or else all."""
    band: Annotated[list[str] | None, _SEVERAL] = None
    """Names of the bands: one for all images, or one for each."""
    zero_point: Annotated[list[float] | None, _SEVERAL] = None
    """Magnitude zero points: one for all images, or one for each."""
    saturation: Positive = None
    """The count at which pixels are saturated."""
    electrons_per_count: Positive = None
    """The detector's gain."""
    sip: SipChoice | None = None
    """What to do with SIP terms. Without it: apply them, unless drizzling left them over."""
    psf_oversampling: Positive = None
    """PSF pixels per image pixel, along each axis. Without it: what the headers say, or 1."""
    psf_pixel: PsfPixel | None = None
    """Whether a finely sampled PSF image has the response of a detector pixel in it. Without it:
    it has, unless it is STPSF's."""
    psf_sky: Finite = None
    """Level under the PSF images. Without it, a clear pedestal is found and removed."""
    psf_chip: str | None = None
    """Which model of a PSF file a CCD gets: ccdnum, place (in its file), or the model's number.
    Without it: the one with its WCS or its name."""

    def keywords(self) -> dict[str, object]:
        """Those that were given."""
        given = {name: value for name, value in asdict(self).items() if value is not None}
        if self.mask_bits is not None and self.mask_bits.removeprefix("-").isdecimal():
            given["mask_bits"] = int(self.mask_bits)
        return given

    def settings(self) -> ReadSettings:
        """The same, checked."""
        return ReadSettings.of(**self.keywords())

    def meta(self) -> dict[str, object]:
        """Those that were given, under the keys that they have in a catalogue's header."""
        given = self.keywords() | ({"plane": " ".join(self.plane)} if self.plane else {})
        return {key: given[name] for name, key in _HEADER_KEYS.items() if name in given}
