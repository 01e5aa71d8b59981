"""What each survey's mask bits mean, and which of them make a pixel unusable."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from egljax.errors import InputError
from egljax.io.cards import Cards

ANY_BIT = -1

#: The bad bits, where a header names them. The rest, such as DETECTED, mark good pixels too.
_BAD_NAMES = re.compile(
    r"BAD|SAT|SATURATED|(DETECTION_)?EDGE|NO_DATA|UNMASKED_?NAN|(SATUR|ALLMASK)_\w+"
)
#: Bits that are bad in an exposure. In a coadd they say only that one input was interpolated.
_INTERPOLATED_NAMES = re.compile(r"INTRP|INTERPOLATED|CR|COSMIC_RAY")
#: Planes that only Rubin's and HSC's coadds use.
_COADD_NAMES = {"INEXACT_PSF", "CLIPPED"}
_SATURATED_NAMES = re.compile(r"SAT|SATUR|SATURATED?|SATUR_\w+|ADCMAX|ATODSAT|TRAIL")


@dataclass(frozen=True)
class MaskBits:
    """The bits of one kind of mask."""

    source: str = ""
    """The survey or header that defines the bits; '' if none does."""
    names: Mapping[str, int] = field(default_factory=dict)
    """The place of each named bit, from 0."""
    bad: int = ANY_BIT
    codes: Mapping[int, str] = field(default_factory=dict)
    """The name of each code, where a pixel holds one code and not a sum of bits."""

    @classmethod
    def named(cls, source: str, names: Mapping[str, int], *, coadd: bool = False) -> "MaskBits":
        """Bits that a file names in the words of Rubin, HSC or the Legacy Surveys."""
        interpolated = 0 if coadd else _sum_of(names, _INTERPOLATED_NAMES)
        return cls(source, names, _sum_of(names, _BAD_NAMES) | interpolated)

    @property
    def saturated(self) -> int:
        """The bits that give saturation as the reason why a pixel is bad."""
        return _sum_of(self.names, _SATURATED_NAMES)

    @property
    def saturated_codes(self) -> list[int]:
        """The codes that give saturation as the reason why a pixel is bad."""
        return [code for code, name in self.codes.items() if _SATURATED_NAMES.fullmatch(name)]

    def choosing(self, given: int | str | None) -> "MaskBits":
        """A copy with the user's bad bits: a sum, or a list of numbers and names. '~' inverts."""
        if given is None:
            return self
        text, bad = str(given).strip(), 0
        for word in re.split(r"\s*[,+|]\s*|\s+", text.removeprefix("~").strip()):
            bad |= self._value(word)
        if not ANY_BIT <= bad < 2**64:
            raise InputError("--mask-bits must be a sum of bit values, such as 1 + 4 = 5")
        return replace(self, bad=~bad if text.startswith("~") else bad)

    def __str__(self) -> str:
        whose = f"{self.source}: " * bool(self.source)
        if self.bad == ANY_BIT:
            return f"{whose}any value but 0 is bad"
        bad = [name for name, place in self.names.items() if self.bad >> place & 1]
        rest = self.bad & ~sum({1 << place for place in self.names.values()})
        if rest:
            bad.append(
                f"{rest:#x}" if rest > 0 else "any other" if self.names else f"all but {~rest:#x}"
            )
        ignored = ", ".join(name for name in self.names if name not in bad)
        return f"{whose}bad are {', '.join(bad) or 'none'}" + f"; ignored are {ignored}" * bool(
            ignored
        )

    def _value(self, word: str) -> int:
        if word.upper() in self.names:
            return 1 << self.names[word.upper()]
        try:
            return int(word, 10 if word.isdecimal() else 0)
        except ValueError:
            known = f"its bits are {', '.join(self.names)}" if self.names else "give numbers"
            raise InputError(f"--mask-bits: the mask has no bit called {word!r}: {known}") from None


def _sum_of(names: Mapping[str, int], pattern: re.Pattern[str]) -> int:
    return sum({1 << place for name, place in names.items() if pattern.fullmatch(name)})


def _convention(source: str, names: str, bad: str) -> MaskBits:
    """A survey's bits, from their ``names`` in order, with '.' for a bit that has none."""
    places = {name: place for place, name in enumerate(names.split()) if name != "."}
    return MaskBits(source, places).choosing(bad)


# From the jwst and romancal pipelines' tables of data quality flags.
JWST = _convention(
    "JWST",
    "DO_NOT_USE SATURATED JUMP_DET DROPOUT OUTLIER PERSISTENCE AD_FLOOR CHARGELOSS "
    "UNRELIABLE_ERROR NON_SCIENCE DEAD HOT WARM LOW_QE RC TELEGRAPH NONLINEAR BAD_REF_PIXEL "
    "NO_FLAT_FIELD NO_GAIN_VALUE NO_LIN_CORR NO_SAT_CHECK UNRELIABLE_BIAS UNRELIABLE_DARK "
    "UNRELIABLE_SLOPE UNRELIABLE_FLAT",
    "DO_NOT_USE",
)
ROMAN = _convention(
    "Roman",
    "DO_NOT_USE SATURATED JUMP_DET DROPOUT GW_AFFECTED_DATA PERSISTENCE AD_FLOOR OUTLIER "
    "UNRELIABLE_ERROR NON_SCIENCE DEAD HOT WARM LOW_QE . TELEGRAPH NONLINEAR BAD_REF_PIXEL "
    "NO_FLAT_FIELD NO_GAIN_VALUE NO_LIN_CORR NO_SAT_CHECK UNRELIABLE_BIAS UNRELIABLE_DARK "
    "UNRELIABLE_SLOPE UNRELIABLE_FLAT",
    "DO_NOT_USE",
)
# From calacs and calwf3. The dark frame corrects warm pixels, the flat blobs, and the fit of an
# infrared ramp its cosmic rays.
HST = _convention(
    "HST",
    "LOST FILLED BADPIX MASKED HOT UNSTABLE WARM BADCOL SATURATED BADREF SINK ATODSAT CRDRIZ CR",
    "~WARM",
)
HST_INFRARED = _convention(
    "HST WFC3/IR",
    "LOST FILLED BADPIX BADZERO HOT UNSTABLE WARM BADREF SATURATED BLOB . ZEROSIG CRDRIZ CR",
    "~WARM,BLOB,ZEROSIG,CR",
)
# From despyfits' mask_bits.h.
DES = _convention(
    "DES",
    "BPM SATURATE INTERP BADAMP CRAY STAR TRAIL EDGEBLEED SSXTALK EDGE STREAK SUSPECT FIXED "
    "NEAREDGE TAPEBUMP",
    "~STAR,SUSPECT,FIXED,NEAREDGE,TAPEBUMP",
)
# From legacypipe, for the NOIRLab Community Pipeline since its version 3.5.
_CODES = ("BAD", "NO_VALUE", "SATURATED", "TRAIL", "CR", "LOW_WEIGHT", "TRANSIENT", "STREAK")
COMMUNITY_PIPELINE = MaskBits("NOIRLab's codes", codes=dict(enumerate(_CODES, 1)))
# From the VIS flag map of Euclid's data product description.
EUCLID_VIS = _convention(
    "Euclid VIS",
    "INVALID HOT COLD SAT COSMIC GHOST QUADEDGE BAD_COLUMN BAD_CLUSTER CR_REGION . . OVRCOL EXTOBJ "
    "SCATLIGHT CHARINJ . SATXTALKGHOST STARSIGNAL SATURATEDSTAR CTICORRECTION ADCMAX NO_DATA "
    "STITCHBLOCK OBJECTS",
    "INVALID,HOT,COLD,SAT,COSMIC,GHOST,BAD_COLUMN,BAD_CLUSTER,CR_REGION,OVRCOL,CHARINJ,"
    "SATXTALKGHOST,ADCMAX,NO_DATA",
)
# A mosaic's flags are those of any exposure, although the sound exposures fill the pixel.
EUCLID_MOSAIC = replace(EUCLID_VIS, source="Euclid MER").choosing("INVALID,SAT,NO_DATA")
# A mosaic inherits the bits of its exposures' instrument.
EUCLID_DECAM_MOSAIC = replace(DES, source="Euclid MER, from DECam").choosing("SATURATE")
EUCLID_NIR = _convention(
    "Euclid NIR",
    "INVALID OBMASK DISCONNECTED ZEROQE BADBASE LOWQE SUPERQE HOT RTN SNOWBALL SATUR NLINEAR "
    "NLMODFAIL PERSIST PERMODFAIL DARKNODET COSMIC FLATLH GHOST SCATTER MOVING TRANS CROSSTALK "
    "FLOWER VIGNET",
    "INVALID,SATUR",
)
# From legacypipe's bits.py. The viewer's cutouts lose the cards that name them.
LEGACY_SURVEYS = MaskBits.named(
    "Legacy Surveys",
    _convention(
        "",
        "NPRIMARY BRIGHT SATUR_G SATUR_R SATUR_Z ALLMASK_G ALLMASK_R ALLMASK_Z WISEM1 WISEM2 "
        "BAILOUT MEDIUM GALAXY CLUSTER SATUR_I ALLMASK_I SUB_BLOB RESOLVED CLOUDS",
        "0",
    ).names,
)
#: The places that afw gives its planes, for files that do not say.
AFW_DEFAULT = MaskBits.named(
    "Rubin's default planes",
    _convention("", "BAD SAT INTRP CR EDGE DETECTED DETECTED_NEGATIVE SUSPECT NO_DATA", "0").names,
)


def mask_convention(cards: Cards, hdu_name: str, file_name: str, band: str) -> MaskBits:
    """The bits that the headers name, or else those of the survey that they point to."""
    if names := _named_in_header(cards):
        # afw lists every plane that its process has met, but gives only an exposure a detector.
        coadd = bool(_COADD_NAMES & names.keys()) and not cards.number("DETECTOR_ID")
        return MaskBits.named("named in its header", names, coadd=coadd)
    if cards.text("IMAGETYP").upper() == "MASKBITS":
        return LEGACY_SURVEYS
    telescope, instrument = cards.text("TELESCOP").upper(), cards.text("INSTRUME").upper()
    if telescope == "JWST" or instrument in ("NIRCAM", "NIRISS", "MIRI"):
        return JWST
    if telescope == "ROMAN":
        return ROMAN
    if telescope == "HST" and instrument in ("ACS", "WFC3"):
        return HST_INFRARED if cards.text("DETECTOR") == "IR" else HST
    if version := re.match(r"V(\d+)\.(\d+)", cards.text("PLVER")):
        return COMMUNITY_PIPELINE if tuple(map(int, version.groups())) >= (3, 5) else MaskBits()
    if "DES_EXT" in cards or (instrument == "DECAM" and hdu_name == "MSK"):
        return DES
    mosaic = file_name.startswith("EUC_MER") or cards.text("PPOID").startswith("MER")
    quadrant = re.fullmatch(r"\d-\d\.[EFGH]\.FLG", hdu_name)
    if mosaic or quadrant or telescope == "EUCLID" or file_name.startswith("EUC_"):
        if "NIR" in f"{band} {hdu_name} {file_name}".upper() or instrument.startswith("NISP"):
            return EUCLID_NIR
        if mosaic and re.search(r"(?i)\bDE(S|CAM)[-_]", f"{band} {file_name}"):
            return EUCLID_DECAM_MOSAIC
        return EUCLID_MOSAIC if mosaic else EUCLID_VIS
    return MaskBits()


def _named_in_header(cards: Cards) -> dict[str, int]:
    places = {key[1]: cards.number(key[0], above=-1) for key in cards.matching(r"MP_(\w+)")}
    places |= {cards.text(key[0]): int(key[1]) for key in cards.matching(r"(?:MBIT_|MSKN)(\d+)")}
    return {
        name.upper(): int(place)
        for name, place in places.items()
        if place is not None and place < 64
    }
