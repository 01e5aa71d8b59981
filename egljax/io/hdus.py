"""What each HDU of a FITS file is. Every reader of images, stamps and PSFs asks here."""

import fnmatch
import functools
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import StrEnum
from pathlib import Path
from typing import NamedTuple

from astropy.io import fits

from egljax.errors import InputError, InputWarning
from egljax.io import cards
from egljax.io.cards import Cards
from egljax.io.fits_file import Hdu, HduKey, ImageHdu, has_columns, image_hdus, select_hdu
from egljax.io.mask_bits import MaskBits, mask_convention
from egljax.io.rubin_archive import afw_band, afw_zero_point
from egljax.io.settings import PsfPixel, WeightType


class Role(StrEnum):
    """What a plane holds."""

    IMAGE = "image"
    WEIGHT = "weight"
    MASK = "mask"
    SEGMENTATION = "segmentation"
    PSF = "PSF"
    NOISE = "noise"
    OTHER = "other"


#: The kinds of plane, as --plane calls them, and the words by which pipelines name them. Where a
#: name has several of these words, the kind that comes first here wins.
_WORDS = {
    "other": "WCSDVARR D2IMARR CON CTX CONTEXT AREA POISSON RNOISE FLAT SAMP TIME EXPMAP NEXP "
    "MFRAC MASKFRAC FRACTIONS MODEL BLOBMODEL RESID RESIDUAL CHI2 DEPTH GALDEPTH PSFSIZE "
    "WISEM",
    "ivar": "WGT WHT WT WEIGHT WEIGHTS WTMAP WEIGHTMAP IVAR IVM INVVAR INVERSEVARIANCE INVMSE "
    "WEI OOW OKW OSW",
    "variance": "VAR VARIANCE VARIANCEUNCERTAINTY MSE",
    "rms": "ERR ERROR RMS RMSE SIGMA STD STDDEV STDDEVUNCERTAINTY UNC UNCERT NOISEMAP",
    "mask": "MSK MASK MASKS BMASK DQ DQMASK FLG FLAG FLAGS BPM MASKBITS QUALITY OOD OKD OSD",
    "segmentation": "SEG SEGM SEGMAP SEGMENTATION",
    "psf": "PSF PSFS EPSF MERPSF COPSF PSFEX PSFCAT PSFEXCAT PIFF OVERSAMP OVERDIST STDPSF",
    "noise": "NOISE REALIZATIONS",
    "sky": "SKY BKG BG BGMOD BACKGROUND BACKGROUNDS",
    "image": "SCI SCIENCE IMAGE IMG DATA FLUX BGSUB BKGSUB SKYSUB OOI OKI OSI",
}
_KIND_OF_WORD = {word: kind for kind, words in _WORDS.items() for word in words.split()}
#: Phrases that mean something else than their words.
_PHRASES = {
    r"INV(ERSE)? VAR(IANCE)?": "IVAR",
    r"(BKG|BG|SKY|BACKGROUND) SUB(TRACTED)?": "BGSUB",
    r"PSF (MATCH(ED)?|CONV(OLVED)?)": "PSFMATCHED",
    r"(PSF|PIFF) MODEL": "PSF",
    # Euclid's exposures hold their RMS. The weights that come beside them are only relative.
    r"SWL WGT": "SWL FLAT",
    r"NOISE MAP": "NOISEMAP",
}
_WEIGHT_TYPES: tuple[WeightType, ...] = ("ivar", "variance", "rms")
_ROLE_OF_KIND = {role.lower(): role for role in Role} | dict.fromkeys(_WEIGHT_TYPES, Role.WEIGHT)
#: Cards that name a plane's kind. The finer ones come first.
_KIND_CARDS = ("UTYPE", "HDUCLAS3", "EXTTYPE", "DES_EXT", "EXTNAME", "HDUCLAS2", "IMTYPE")
#: STPSF stores one PSF several times; the first of these that it has is the best.
_STPSF_PLANES = ("OVERDIST", "OVERSAMP", "DET_DIST", "DET_SAMP")
_BAND_IN_NAME = re.compile(r"VIS|NIR_[YJH]|(DES|DECAM|HSC|LSST)_[UGRIZY]|[UGRIZY]|F_\d{3}_[WMN]")
_PSF_GRID_CARDS = ("STMPSIZE", "NXPSFS", "DET_YX0")
#: Euclid VIS has so many PSFs along each side of a quadrant, of so many pixels.
VIS_GRID = (9, 21)
UNNAMED = "other HDUs are named as images"
#: Pixel scales that differ by less are one: a header's scale is that of one place in the field.
_SAME_SCALE = 0.02
_PLAUSIBLE_OVERSAMPLING = (0.25, 32)
_OVERSAMPLING_CARDS = ("OVERSAMP", "OVERSAMPLE", "OVERSAMPLING", "OSAMP", "OVERSMPL")


@functools.lru_cache(maxsize=4096)
def _words(name: str) -> tuple[str, ...]:
    """Split at punctuation, and between letters and digits unless that breaks a known word."""
    spaced = " ".join(re.findall(r"[^\W_]+", name.upper()))
    for phrase, word in _PHRASES.items():
        spaced = re.sub(rf"\b{phrase}\b", word, spaced)
    return tuple(
        part
        for word in spaced.split()
        for part in ([word] if word in _KIND_OF_WORD else re.findall(r"\d+|\D+", word))
    )


class Name(NamedTuple):
    """What the name of a plane or a file says."""

    kind: str | None
    rest: tuple[str, ...]
    """The words that tell no kind, which the planes of one image share."""

    @classmethod
    def of(cls, name: str) -> "Name":
        """Parse a name. Its kind is the first in ``_WORDS`` of which it has a word."""
        kind = next((kind for kind in _WORDS if kind in cls.kinds_in(name)), None)
        return cls(kind, tuple(word for word in _words(name) if word not in _KIND_OF_WORD))

    @staticmethod
    def kinds_in(name: str) -> frozenset[str]:
        """Every kind of which a name has a word."""
        return frozenset(_KIND_OF_WORD[word] for word in _words(name) if word in _KIND_OF_WORD)

    @property
    def role(self) -> Role | None:
        return None if self.kind is None else _ROLE_OF_KIND.get(self.kind, Role.OTHER)


@dataclass(frozen=True, eq=False)
class HduInfo:
    """One HDU that holds pixels, and what its headers say of it."""

    hdu: ImageHdu
    index: int
    path: Path
    role: Role
    reason: str
    """The reason for the role; '' where nothing says, and the HDU is taken for an image."""
    weight_type: WeightType
    """The quantity that the HDU holds, if it is used as a weight map."""
    group: tuple[str, ...]
    file: fits.HDUList

    @property
    def primary(self) -> fits.Header:
        return self.file[0].header

    @property
    def name(self) -> str:
        return self.hdu.name

    @property
    def where(self) -> str:
        return f"{self.path}[{self.index}]"

    @property
    def cards(self) -> Cards:
        return Cards(self.hdu.header, self.primary)

    @property
    def band(self) -> str:
        """The band, from the headers or from a name such as VIS_SCI; '' if unknown."""
        if "AR_HDU" in self.primary and (label := afw_band(self.file)):
            return label
        in_name = "_".join(self.group) * bool(self.reason)
        in_name = in_name if _BAND_IN_NAME.fullmatch(in_name) else ""
        return cards.band(self.cards) or re.sub(r"_(\d+)_", r"\1", in_name)

    @property
    def label(self) -> str:
        """The part of the HDU's name that the other planes of its image share, in any file."""
        return "_".join(self.group)

    @property
    def layer_bands(self) -> list[str]:
        """The band of each image, if it is a cube of bands as the Legacy Surveys' cutouts are."""
        layers = self.hdu.shape[0] if len(self.hdu.shape) == 3 else 0
        if "BAND0" in self.cards:
            names = [self.cards.text(f"BAND{layer}") for layer in range(layers)]
        else:
            names = re.findall(r"[^\s,;]+", self.cards.text("BANDS", "FILTERS"))
            # Single letters need no commas.
            names = list(names[0]) if len(names) == 1 and names[0].isalpha() else names
        return names if len(names) == layers and all(names) else []

    def bands_of_cube(self, given: Sequence[str]) -> list[str]:
        """The bands of a cube: those ``given``, if there is one a layer, or else its header's."""
        named = len(given) > 1 and self.hdu.shape[:-2] == (len(given),)
        return list(given) if named else self.layer_bands

    @property
    def is_vis_grid(self) -> bool:
        return _is_vis_grid(self.hdu)

    @property
    def zero_point(self) -> float | None:
        own = afw_zero_point(self.file) if "AR_HDU" in self.primary else None
        return cards.zero_point(self.cards)[0] if own is None else own

    @property
    def unit(self) -> str:
        return self.cards.text("BUNIT")

    @property
    def pixel_scale(self) -> float | None:
        """The side of a pixel, in arcseconds."""
        return cards.pixel_scale(self.cards)

    def mask_bits(self, given: int | str | None = None, image: "HduInfo | None" = None) -> MaskBits:
        """The meaning of a mask's bits. A mask saved on its own takes its image's survey."""
        image = image or self
        headers = Cards(self.hdu.header, self.primary, image.hdu.header, image.primary)
        return mask_convention(headers, self.name, self.path.name, image.band).choosing(given)

    def bad_bits(self, given: int | str | None = None, image: "HduInfo | None" = None) -> int:
        """The sum of the bits that make a pixel bad; -1 for any."""
        return self.mask_bits(given, image).bad

    def psf_lacks_pixel(self, given: PsfPixel | None = None) -> bool:
        """Whether a PSF lacks the detector's pixel response, as STPSF's finely sampled one does."""
        # STPSF puts the pixel into the PSFs of a grid.
        alone = "DIFFLMT" in self.hdu.header and "DET_YX0" not in self.hdu.header
        return given == "missing" if given else self.name in _STPSF_PLANES[:2] and alone

    def psf_oversampling(self, image_scale: float | None) -> float:
        """A PSF's samples across one pixel of an image with this many arcseconds a pixel."""
        own = Cards(self.hdu.header)
        # A primary header with pixels of its own describes those.
        shared = own if self.primary.get("NAXIS") else self.cards
        # STPSF's OVERSAMP is that of its transforms, until it bins them and notes CALCSAMP.
        keys = ("DET_SAMP",) * ("CALCSAMP" not in own) + _OVERSAMPLING_CARDS
        factor = shared.number(*keys)
        scale = shared.number("PIXELSCL") or (None if factor else cards.pixel_scale(own))
        # GalSim writes a scale of 1 for an image that was given none.
        if scale is None or scale == own.number("GS_SCALE") == 1:
            return factor or 1.0
        if image_scale is None:
            if factor is None and "PIXELSCL" in shared:
                warnings.warn(
                    f"{self.where} has pixels of {scale:g}″, and the image does not give its own: "
                    "they are taken to be the same. Give --psf-oversampling if they are not",
                    InputWarning,
                    stacklevel=2,
                )
            return factor or 1.0
        ratio = image_scale / scale
        if not _PLAUSIBLE_OVERSAMPLING[0] <= ratio <= _PLAUSIBLE_OVERSAMPLING[1]:
            raise InputError(
                f"by their headers, {self.where} has pixels of {scale:g}″ and the image of "
                f"{image_scale:g}″, which can hardly be: give --psf-oversampling"
            )
        # STPSF gives the scale of its samples. Others may give that of the detector.
        if factor and factor > 1 and abs(ratio - 1) < _SAME_SCALE and "DIFFLMT" not in shared:
            warnings.warn(
                f"{self.where} is said to be oversampled {factor:g} times, but to have the image's "
                "pixel scale: the first is believed. Give --psf-oversampling if that is wrong",
                InputWarning,
                stacklevel=2,
            )
            return factor
        nearest = factor or max(round(ratio), 1)
        return float(nearest) if abs(ratio / nearest - 1) < _SAME_SCALE else ratio


class FileLayout:
    """The planes of an open file. ``overrides`` are the user's, as 'NAME=KIND' or '3=KIND'."""

    def __init__(self, hdus: fits.HDUList, path: Path, overrides: Sequence[str] = ()) -> None:
        self.hdus, self.path = hdus, path
        rules = [parse_override(text) for text in overrides]
        pixels = set(map(id, image_hdus(hdus)))
        planes = [self._classify(n, hdu, rules) for n, hdu in enumerate(hdus) if id(hdu) in pixels]
        if any(plane.role is Role.IMAGE and plane.reason for plane in planes):
            planes = [
                p if p.reason else replace(p, role=Role.OTHER, reason=UNNAMED) for p in planes
            ]
        self.planes = planes

    def _classify(self, index: int, hdu: ImageHdu, rules: list[tuple[str, str]]) -> HduInfo:
        own, primary = Cards(hdu.header), self.hdus[0].header
        said = [(f"{key} = {own.text(key)}", Name.of(own.text(key)).kind) for key in _KIND_CARDS]
        # The Legacy Surveys' viewer. Elsewhere this card tells what was observed, as 'std' does.
        if (told := own.text("IMAGETYP")).upper() in ("INVVAR", "MASKBITS"):
            said.append((f"IMAGETYP = {told}", Name.of(told).kind))
        # NOIRLab's pipeline says it once for the file, and calls what it cuts from it an image.
        product = Cards(primary).text("PRODTYPE", "IMTYPE")
        if Name.of(product).kind != "image":
            said.append((f"the product is {product}", Name.of(product).kind))
        if key := next((key for key in _PSF_GRID_CARDS if key in own), None):
            said.insert(0, (f"it has {key}", "psf"))
        elif _is_vis_grid(hdu):
            said.insert(0, ("it is a VIS quadrant's grid", "psf"))
        elif hdu.name in _STPSF_PLANES:
            best = next(name for name in _STPSF_PLANES if name in self.hdus)
            said.insert(0, (f"STPSF's {best} is its PSF", "psf" if hdu.name == best else "other"))
        for pattern, kind in rules:
            names = (str(index), hdu.name.upper(), self.path.name.upper())
            if pattern in names or any(fnmatch.fnmatchcase(name, pattern) for name in names[1:]):
                said.insert(0, ("--plane", kind))
        reason, found = next(((why, kind) for why, kind in said if kind), ("", "image"))
        kinds = (found, Name.of(self.path.name).kind)
        weight_type: WeightType = next(
            (t for kind in kinds for t in _WEIGHT_TYPES if t == kind), "ivar"
        )
        group = Name.of(own.text("EXTNAME")).rest
        role = _ROLE_OF_KIND.get(found, Role.OTHER)
        return HduInfo(hdu, index, self.path, role, reason, weight_type, group, self.hdus)

    def having(self, role: Role) -> list[HduInfo]:
        """The planes of one role."""
        return [plane for plane in self.planes if plane.role is role]

    def select(
        self, role: Role, key: HduKey | None = None, weight_type: WeightType | None = None
    ) -> list[HduInfo]:
        """The planes to use when the user gives this file, or these HDUs of it, for a role."""
        if key is not None:
            hdu = select_hdu(self.hdus, key, self.path)
            if isinstance(key, str):
                return [plane for plane in self.planes if plane.name.upper() == key.upper()]
            return [plane for plane in self.planes if plane.hdu is hdu]
        if found := self._alternatives(role):
            return next((each for each in found if each[0].weight_type == weight_type), found[0])
        if len({plane.role for plane in self.planes}) <= 1:
            return self.planes
        names = list(dict.fromkeys(plane.name or str(plane.index) for plane in self.planes))
        raise InputError(
            f"{self.path} holds several kinds of image ({', '.join(names[:8])}): "
            f"say which is the {role}, as in '{self.path}[{names[-1]}]'"
        )

    def companions(self, images: Sequence[HduInfo], role: Role) -> list[HduInfo | None]:
        """For each of these images of the file, its own plane of a role, if it has one."""
        everyone = self.having(Role.IMAGE)
        everyone = everyone if set(images) <= set(everyone) else list(images)
        found: dict[HduInfo, HduInfo] = {}
        taken = set(everyone)
        options = [[p for p in planes if p not in taken] for planes in self._alternatives(role)]
        for planes in options:
            found = pair_planes(everyone, planes, shared=role is Role.PSF) | found
        if not found and role is Role.NOISE and len(images) == len(everyone) == 1 and any(options):
            return [options[0][0]]
        if not found and (unused := next(filter(None, options), None)):
            warnings.warn(
                f"{self.path}: its {len(unused)} {unused[0].name} HDUs are not used, "
                f"as it has {len(everyone)} images",
                InputWarning,
                stacklevel=2,
            )
        return [found.get(image) for image in images]

    def _alternatives(self, role: Role) -> list[list[HduInfo]]:
        """The planes of a role; for weights, each type apart, the most trusted first."""
        planes = self.having(role)
        if role is not Role.WEIGHT:
            return [planes] if planes else []
        # The WHT of a JWST mosaic is only relative.
        jwst = Cards(self.hdus[0].header).text("TELESCOP") == "JWST"
        order = _WEIGHT_TYPES[::-1] if jwst else _WEIGHT_TYPES
        by_type = ([plane for plane in planes if plane.weight_type == kind] for kind in order)
        return list(filter(None, by_type))


def pair_planes(
    images: Sequence[HduInfo], planes: Sequence[HduInfo], *, shared: bool = False
) -> dict[HduInfo, HduInfo]:
    """Give images their planes by name and version, or else in order.

    With ``shared``, a single plane that bears no image's name serves them all.
    """
    for label in (lambda p: p.group, lambda p: (p.group, p.hdu.ver)):
        by_label = {label(plane): plane for plane in planes}
        distinct = len(by_label) == len(planes) and len(set(map(label, images))) == len(images)
        pairs = {image: by_label[label(image)] for image in images if label(image) in by_label}
        if distinct and pairs:
            return pairs
    groups = {image.group for image in images}
    planes = [plane for plane in planes if plane.group in groups] or planes
    if shared and len(planes) == 1:
        return dict.fromkeys(images, planes[0])
    return dict(zip(images, planes, strict=True)) if len(planes) == len(images) else {}


def _is_vis_grid(hdu: ImageHdu) -> bool:
    side = VIS_GRID[0] * VIS_GRID[1]
    return hdu.shape == (side, side) and bool(re.fullmatch(r"\d-\d\.[EFGH](\.PSF)?", hdu.name))


def is_piff(hdus: fits.HDUList) -> bool:
    """Whether a file is a Piff model, which names its class in a table called PSF."""
    return any(hdu.name.upper() == "PSF" and has_columns(hdu, "type") for hdu in hdus)


def is_psfex(hdu: Hdu) -> bool:
    """Whether an HDU is PSFEx's table for one CCD, or several of those merged into one."""
    return has_columns(hdu, "psf_mask")


def parse_override(text: str) -> tuple[str, str]:
    """Split a value of --plane into the pattern of names, or the HDU's number, and the kind."""
    pattern, _, kind = (part.strip() for part in text.rpartition("="))
    kind = {"weight": "ivar", "ignore": "other"}.get(kind.lower(), kind.lower())
    if not pattern or kind not in _WORDS:
        kinds = ", ".join(kind for kind in _WORDS if kind != "sky")
        raise InputError(f"--plane {text}: write NAME=KIND or NUMBER=KIND, with a kind of {kinds}")
    return pattern.upper(), kind
