"""What header cards say of an image: its band, zero point, pixel scale and saturation."""

import math
import re
from collections.abc import Iterator

from astropy import units
from astropy.io import fits

_ZERO_POINTS = ("MAGZERO", "MAGZP", "PHOTZP", "ZPAB", "ZP_AB", "ABMAGZP", "ZEROPT", "ZEROPNT")
_AB_JANSKY = 10 ** (0.4 * 8.9)
_NANOMAGGY = re.compile(r"(?i)nanomagg(y|ies)|nmgy")
#: The AB magnitude of 1 erg/s/cm²/Å at 1 Å.
_AB_OF_FLAM = -2.408
_NO_FILTER = re.compile(r"(?i)CLEAR.*|OPEN|N/?A|NONE|_?UNKNOWN_?|")
#: The AB magnitude of 1 µJy.
_AB_OF_MICROJANSKY = 23.9
#: The Legacy Surveys' viewer cuts these out in nanomaggies, and does not say so.
_VIEWER_SURVEYS = ("DECaLS", "MzLS", "LegacySurvey")
#: How CTYPE begins for the longitude of a celestial WCS.
LONGITUDES = ("RA--", "GLON", "ELON")


class Cards:
    """Headers to look in, in order: usually an HDU's own and then the primary's."""

    def __init__(self, *headers: fits.Header) -> None:
        self._headers = headers

    def __contains__(self, key: str) -> bool:
        return any(key in header for header in self._headers)

    def text(self, *keys: str) -> str:
        """The first of these cards that is not blank, or ''."""
        return next(filter(None, (str(value).strip() for value in self._values(keys))), "")

    def number(self, *keys: str, above: float = 0.0) -> float | None:
        """The first of these cards that is a finite number above a limit, even if quoted."""
        for value in self._values(keys):
            try:
                number = float(str(value))
            except ValueError:
                continue
            if above < number < math.inf:
                return number
        return None

    def matching(self, pattern: str) -> Iterator[re.Match[str]]:
        """The keys that match a regular expression."""
        keys = dict.fromkeys(key for header in self._headers for key in header)
        return filter(None, map(re.compile(pattern).fullmatch, keys))

    def _values(self, keys: tuple[str, ...]) -> Iterator[object]:
        for header in self._headers:
            for key in keys:
                try:
                    value = header.get(key)
                except fits.VerifyError:
                    continue
                if value is not None:
                    yield value


def band(cards: Cards) -> str:
    """The filter's name, or ''."""
    # A filter in JWST's pupil wheel is the narrower of the two.
    if re.fullmatch(r"F\d{3}[WMN]", pupil := cards.text("PUPIL")):
        return pupil
    for key in ("BAND", "LSST BUTLER DATAID BAND", "FILTER", "FILTER1", "FILTER2", "FILTNAM1"):
        if not _NO_FILTER.fullmatch(name := cards.text(key)):
            return name.split()[0] if " DECam" in name else name
    if "BAND0" in cards and "BAND1" not in cards:
        return cards.text("BAND0")
    return "VIS" if cards.text("INSTRUME").upper().startswith("VIS") else ""


def may_be_one_band(first: str, second: str) -> bool:
    """Whether two names may mean one filter, as DECAM_g and DES_G do. '' may be any."""
    ours, theirs = (re.findall(r"[^\W_]+", name.upper()) for name in (first, second))
    return not ours or not theirs or ours[-1] in theirs or theirs[-1] in ours


def zero_point(cards: Cards) -> tuple[float | None, str]:
    """The magnitude of one count, and the cards that gave it."""
    unit, seconds = cards.text("BUNIT"), cards.number("EXPTIME")
    if (sensitivity := cards.number("PHOTFNU")) and "PHRELDT" in cards and seconds:
        # Euclid NIR: µJy for an electron a second, and its corrections for the observation, the
        # exposure and the detector.
        factors = (cards.number(key) or 1 for key in ("PHRELOB", "PHRELEX", "PHRELDT"))
        per_count = sensitivity * math.prod(factors) / seconds
        return _AB_OF_MICROJANSKY - 2.5 * math.log10(per_count), "PHOTFNU and its corrections"
    # The MAGZERO that Rubin's and HSC's pipeline writes is of a count a second.
    rate_key = "MAGZERO" if "MAGZERO_NOBJ" in cards or "MAGZERO_RMS" in cards else "MAGZEROP"
    for key in _ZERO_POINTS:
        if key != rate_key and (value := cards.number(key, above=-math.inf)) is not None:
            return value, key
    if flux := cards.number("FLUXMAG0"):
        return 2.5 * math.log10(flux), "FLUXMAG0"
    if (value := unit_zero_point(unit, cards.number("PIXAR_SR"), pixel_scale(cards))) is not None:
        return value, "BUNIT"
    if not unit and cards.text("SURVEY") in _VIEWER_SURVEYS and "IMAGETYP" in cards:
        return unit_zero_point("nanomaggies", None, None), "the Legacy Surveys' nanomaggies"
    flam, wavelength = cards.number("PHOTFLAM"), cards.number("PHOTPLAM")
    if flam and wavelength:
        of_rate, source = _AB_OF_FLAM - 2.5 * math.log10(flam * wavelength**2), "PHOTFLAM"
        # A cutout that has lost its unit is usually drizzled, and so a rate.
        is_rate = not unit
    elif value := cards.number(rate_key):
        of_rate, source, is_rate = value, rate_key, False
    else:
        return None, ""
    if is_rate or re.search(r"(?i)/\s*s|s\s*\^?-1", unit):
        return of_rate, source
    return (of_rate + 2.5 * math.log10(seconds), f"{source} and EXPTIME") if seconds else (None, "")


def unit_zero_point(unit: str, steradians: float | None, arcsec: float | None) -> float | None:
    """The AB zero point of a unit of flux density, or of surface brightness in such pixels."""
    if _NANOMAGGY.fullmatch(unit):
        return 22.5
    if "Jy" not in unit:
        return None
    one = units.Unit(unit, parse_strict="silent")
    areas = [1, units.pix]
    if steradians or arcsec:
        areas.append(steradians * units.sr if steradians else (arcsec * units.arcsec) ** 2)
    for area in areas if not isinstance(one, units.UnrecognizedUnit) else ():
        if (flux := 1.0 * one * area).unit.is_equivalent(units.Jy):
            return 2.5 * math.log10(_AB_JANSKY / flux.to_value(units.Jy))
    return None


def pixel_scale(cards: Cards) -> float | None:
    """Arcseconds across a pixel: from a celestial WCS, or else from a card that states it."""

    def matrix(prefix: str, diagonal: float) -> list[float]:
        cells = [(f"{prefix}{i}_{j}", diagonal * (i == j)) for i in (1, 2) for j in (1, 2)]
        found = [(cards.number(key, above=-math.inf), default) for key, default in cells]
        return [default if value is None else value for value, default in found]

    if cards.text("CTYPE1")[4:5] == "-":
        a, b, c, d = matrix("CD", 0)
        area = a * d - b * c
        if not area and ("CDELT1" in cards or "PC1_1" in cards):
            a, b, c, d = matrix("PC", 1)
            steps = (cards.number(f"CDELT{axis}", above=-math.inf) or 1 for axis in (1, 2))
            area = (a * d - b * c) * math.prod(steps)
        if area:
            arcsec = {"arcsec": 1, "arcmin": 60}.get(cards.text("CUNIT1").lower(), 3600)
            return arcsec * math.sqrt(abs(area))
    per_mm = cards.number("AMDX1") and cards.number("PLTSCALE", "AMDX1")
    if per_mm and (microns := cards.number("XPIXELSZ")):
        return per_mm * microns / 1000
    return cards.number("PIXELSCL", "PIXSCALE", "PIXSCAL1", "GS_SCALE")


def celestial_wcs_key(header: fits.Header) -> str | None:
    """'' if the header's first WCS is celestial; or else the letter of an alternate that is."""
    keys = (re.fullmatch(r"CTYPE[12]([A-Z]?)", key) for key in header if key.startswith("CTYPE"))
    types = ((key[1], Cards(header).text(key[0]).upper()) for key in keys if key)
    return min((letter for letter, kind in types if kind.startswith(LONGITUDES)), default=None)


def has_plate_solution(header: fits.Header) -> bool:
    """Whether a header has the astrometry of the Digitized Sky Survey, which needs no CTYPE."""
    return "AMDX1" in header and "PLTRAH" in header


def is_resampled(cards: Cards) -> bool:
    """Whether an image was put on a grid without distortion, by HST's, JWST's or SWarp's code."""
    # An exposure that went into a drizzled image has DRIZCORR = COMPLETE too, so that says nothing.
    named = cards.text("S_RESAMP") == "COMPLETE" or cards.text("WCSNAME") == "DRZWCS"
    return named or any(key in cards for key in ("NDRIZIM", "NDRIZ", "D001DATA", "RESAMPT1"))


def saturation(cards: Cards, own: fits.Header) -> float:
    """The count at which pixels are clipped, or infinity."""
    by_amplifier = min(cards.number(key) or math.inf for key in ("SATURATA", "SATURATB"))
    level = cards.number("SATURATE", "SATLEVEL") or by_amplifier
    # A scaled image's top value is not that of a 16-bit converter.
    if own.get("BITPIX") == 16 and own.get("BSCALE", 1) == 1:
        return min(level, 2**15 - 1 + own.get("BZERO", 0))
    return level
