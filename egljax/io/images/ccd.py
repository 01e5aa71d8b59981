"""The CCDs in a FITS file: which HDUs hold their pixels, weights and masks, and their headers."""

import math
import warnings
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, NamedTuple

from astropy.io import fits

from egljax.errors import InputError, InputWarning
from egljax.io.fits_file import image_hdus, open_fits, select_hdu, split_hdu
from egljax.io.wcs import SkyMapping, read_wcs

WeightType = Literal["ivar", "variance", "rms"]

#: What an HDU holds, by its EXTNAME. Any other name is taken for pixels.
_ROLES = {
    **dict.fromkeys(["WGT", "WHT", "WEIGHT", "WEIGHTS", "IVAR", "INVVAR"], "ivar"),
    **dict.fromkeys(["VAR", "VARIANCE"], "variance"),
    **dict.fromkeys(["ERR", "ERROR", "RMS", "SIGMA"], "rms"),
    **dict.fromkeys(["MSK", "MASK", "DQ", "FLAG", "FLAGS", "BPM"], "mask"),
    **dict.fromkeys(["SEG", "SEGMAP", "SEGMENTATION"], "segmentation"),
    **dict.fromkeys(["WCSDVARR", "D2IMARR", "PSF", "SKY", "BKG", "BACKGROUND"], "other"),
}
_SCIENCE = ("SCI", "IMAGE", "SCIENCE")
_WEIGHT_TYPES = ("ivar", "variance", "rms")
_ZERO_POINTS = ("MAGZERO", "MAGZP", "PHOTZP")
#: Rubin and HSC masks name their bits, and also mark good pixels, such as DETECTED ones.
_BAD_PLANES = ("BAD", "SAT", "INTRP", "CR", "EDGE", "NO_DATA", "UNMASKEDNAN")


class Plane(NamedTuple):
    """One image HDU."""

    path: Path
    hdu: int


@dataclass(frozen=True)
class Ccd:
    """All that is known of one CCD without reading its pixels."""

    name: str
    shape: tuple[int, int]
    image: Plane
    place: int
    """Its place among the CCDs of its file, from 0."""
    siblings: int
    """How many CCDs its file has."""
    weight: Plane | None
    weight_type: str
    mask: Plane | None
    mask_bits: int
    segmentation: Plane | None
    wcs: SkyMapping | None
    saturation: float
    gain: float | None
    """Electrons per count."""
    zero_point: float | None
    flux_scale: float | None
    """FLXSCALE, the factor that brings its counts to a common scale."""
    exposure_time: float | None
    band: str
    number: int | None
    """CCDNUM."""


def list_ccds(
    image: str | Path,
    *,
    weight: str | Path | None = None,
    weight_type: WeightType | None = None,
    mask: str | Path | None = None,
    segmentation: str | Path | None = None,
) -> list[Ccd]:
    """Describe each CCD of ``image``, or the one that ``file.fits[2]`` names.

    A weight, mask or segmentation file has one HDU for each CCD, in the same order. Where none
    is given, HDUs of the image's own file are used if their names say what they hold.
    """
    path, key = split_hdu(image)
    with ExitStack() as stack:
        hdus = stack.enter_context(open_fits(path))
        science = _science_hdus(hdus)
        chosen = science if key is None else [select_hdu(hdus, key, path)]
        if not chosen or image_hdus(chosen) != chosen:
            raise InputError(f"{image} holds no image")
        if not set(chosen) <= set(science):
            science = chosen
        places = [science.index(hdu) for hdu in chosen]

        def companions(spec: str | Path | None, roles: tuple[str, ...]) -> list[Any]:
            if spec is None:
                own = _own_companions(hdus, science, roles)
                return [own and (path, hdus, own[place]) for place in places]
            file, file_key = split_hdu(spec)
            opened = stack.enter_context(open_fits(file))
            found = _with_role(opened, roles) or image_hdus(opened)
            if file_key is not None:
                named = _with_name(opened, file_key)
                found = named or [select_hdu(opened, file_key, file)]
            if len(found) == len(science):
                found = [found[place] for place in places]
            if len(found) != len(places):
                raise InputError(
                    f"{spec} has {len(found)} image HDUs for the {len(places)} of {image}"
                )
            return [(file, opened, hdu) for hdu in found]

        weights = companions(weight, (weight_type,) if weight_type and weight else _WEIGHT_TYPES)
        masks = companions(mask, ("mask",))
        segments = companions(segmentation, ("segmentation",))
        if path.with_suffix(".head").exists():
            warnings.warn(
                f"{path}: the astrometry in {path.with_suffix('.head').name} is not applied; "
                "merge it into the image's header to use it",
                InputWarning,
                stacklevel=2,
            )
        others = [hdu for hdu in hdus if _ROLES.get(hdu.name.upper()) == "other"]
        return [
            _describe(path, hdus, science, others, place, weight_type, *planes)
            for place, *planes in zip(places, weights, masks, segments, strict=True)
        ]


def _describe(
    path: Path,
    hdus: fits.HDUList,
    science: list[Any],
    others: list[Any],
    place: int,
    weight_type: str | None,
    weight: Any,
    mask: Any,
    segmentation: Any,
) -> Ccd:
    hdu = science[place]
    index = hdus.index(hdu)
    name = f"{path}[{index}]" if len(science) > 1 else str(path)
    shape = _shape(hdu, name)

    def plane(found: Any) -> Plane | None:
        if not found:
            return None
        file, opened, other = found
        where = f"{file}[{opened.index(other)}]"
        height, width = _shape(other, where)
        if (height, width) != shape:
            raise InputError(f"{where} is {width}×{height}, but {name} is {shape[1]}×{shape[0]}")
        return Plane(file.absolute(), opened.index(other))

    def number(*keys: str, above: float = 0.0) -> float | None:
        values = (_number(header, key) for header in (hdu.header, hdus[0].header) for key in keys)
        return next((value for value in values if value is not None and value > above), None)

    by_amplifier = [number("SATURATA") or math.inf, number("SATURATB") or math.inf]
    zero_point, zero_flux = number(*_ZERO_POINTS, above=-math.inf), number("FLUXMAG0")
    ccd_number = number("CCDNUM", above=-1)
    return Ccd(
        name=name,
        shape=shape,
        image=Plane(path.absolute(), index),
        place=place,
        siblings=len(science),
        weight=plane(weight),
        weight_type=weight_type or (weight and _weight_role(weight[2])) or "ivar",
        mask=plane(mask),
        mask_bits=_bad_bits(mask[2].header) if mask else -1,
        segmentation=plane(segmentation),
        wcs=read_wcs(hdu.header, shape, name, others),
        saturation=min(number("SATURATE", "SATLEVEL") or min(by_amplifier), _ceiling(hdu.header)),
        gain=number("GAIN", "EGAIN", "GAINA"),
        zero_point=2.5 * math.log10(zero_flux) if zero_flux and not zero_point else zero_point,
        flux_scale=number("FLXSCALE"),
        exposure_time=number("EXPTIME"),
        band=str(_value(hdu.header, "FILTER") or _value(hdus[0].header, "FILTER") or "").strip(),
        number=None if ccd_number is None else int(ccd_number),
    )


def _science_hdus(hdus: fits.HDUList) -> list[Any]:
    images = image_hdus(hdus)
    named = [hdu for hdu in images if hdu.name.upper() in _SCIENCE]
    return named or [hdu for hdu in images if hdu.name.upper() not in _ROLES]


def _with_role(hdus: fits.HDUList, roles: tuple[str, ...]) -> list[Any]:
    """The HDUs of the first of these roles that the file has."""
    images = image_hdus(hdus)
    groups = ([hdu for hdu in images if _ROLES.get(hdu.name.upper()) == role] for role in roles)
    return next(filter(None, groups), [])


def _with_name(hdus: fits.HDUList, key: Any) -> list[Any]:
    return [hdu for hdu in image_hdus(hdus) if hdu.name.upper() == str(key).upper()]


def _own_companions(hdus: fits.HDUList, science: list[Any], roles: tuple[str, ...]) -> list[Any]:
    found = [hdu for hdu in _with_role(hdus, roles) if hdu not in science]
    if found and len(found) != len(science):
        warnings.warn(
            f"{hdus.filename()}: its {len(found)} {found[0].name} HDUs are not used, "
            f"as it has {len(science)} images",
            InputWarning,
            stacklevel=2,
        )
        return []
    return found


def _weight_role(hdu: Any) -> str | None:
    role = _ROLES.get(hdu.name.upper())
    return role if role in _WEIGHT_TYPES else None


def _shape(hdu: Any, name: str) -> tuple[int, int]:
    shape: Any = hdu.shape if hdu.is_image else ()
    if len(shape) < 2 or math.prod(shape[:-2]) != 1:
        raise InputError(f"{name} is not a 2-D image; `egljax fit` takes cubes of stamps")
    return shape[-2], shape[-1]


def _value(header: fits.Header, key: str) -> Any:
    try:
        return header.get(key)
    except fits.VerifyError:
        return None


def _number(header: fits.Header, key: str) -> float | None:
    try:
        value = float(_value(header, key))
    except (TypeError, ValueError):
        return None
    return value if math.isfinite(value) else None


def _ceiling(header: fits.Header) -> float:
    """The count at which a 16-bit converter clips. A scaled image's top value is not one."""
    if header["BITPIX"] == 16 and header.get("BSCALE", 1) == 1:
        return 2**15 - 1 + header.get("BZERO", 0)
    return math.inf


def _bad_bits(header: fits.Header) -> int:
    bits = {_number(header, f"MP_{plane}") for plane in _BAD_PLANES}
    return sum(1 << int(bit) for bit in bits if bit is not None) or -1
