"""The names under which catalogues hold positions and ids, in any spelling."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from egljax.io.tables.text_values import plain_text

#: Units as people write them, and as astropy does.
UNITS = {
    spelling: unit
    for unit, spellings in {
        "pix": "pix pixel pixels px",
        "deg": "deg degree degrees ° dms d:m:s dd:mm:ss",
        "rad": "rad radian radians",
        "hourangle": "h hr hour hours hourangle hms h:m:s hh:mm:ss",
        "arcmin": "arcmin",
        "arcsec": "arcsec",
    }.items()
    for spelling in spellings.split()
}

# Each list is in order of preference.
ID_KEYS = ("id", "number", "objid", "objectid", "sourceid", "coaddobjectid", "ident", "name")
_MEASURES = ("", "win", "psf", "model", "peak")
_PIXEL_PAIRS = (
    ("x", "y"),
    *((f"x{measure}image", f"y{measure}image") for measure in _MEASURES),
    ("ximagedbl", "yimagedbl"),
    ("xcentroid", "ycentroid"),
    ("col", "row"),
)
_SKY_PAIRS = (
    ("ra", "dec"),
    *((f"alpha{measure}j2000", f"delta{measure}j2000") for measure in _MEASURES),
    *((f"ra{frame}", f"{dec}{frame}") for frame in ("j2000", "icrs", "") for dec in ("dec", "de")),
    ("rightascension", "declination"),
    ("alphasky", "deltasky"),
    ("alpha", "delta"),
)
_BRACKETED = re.compile(r"(.+?)\s*[(\[](.*)[)\]]")
_SUFFIXED = re.compile(r"(.+?)[ _/-]+(\w+)|(ra|dec?)(deg)")


@dataclass(frozen=True)
class Positions:
    """The indices of a catalogue's two pixel columns and of its two sky columns."""

    pixel: tuple[int, int] | None = None
    sky: tuple[int, int] | None = None

    @property
    def columns(self) -> tuple[int, ...]:
        """The indices of all position columns; empty if the catalogue has none."""
        return (*(self.pixel or ()), *(self.sky or ()))


def split_unit(name: str) -> tuple[str, str | None]:
    """A column's key and unit: 'R.A. (deg)' and 'ra_deg' both give 'ra' and 'deg'."""
    name, unit = plain_text(name).casefold(), None
    if match := _BRACKETED.fullmatch(name):
        name, unit = match[1], UNITS.get(match[2].strip())
    elif (match := _SUFFIXED.fullmatch(name)) and (match[2] or match[4]) in UNITS:
        name, unit = match[1] or match[3], UNITS[match[2] or match[4]]
    return re.sub(r"[\W_]", "", name), unit


def find_column(names: Sequence[str], wanted: str) -> int | None:
    """The column of exactly this name, or else the first that is spelled like it."""
    if wanted in names:
        return names.index(wanted)
    for spelling in (lambda name: plain_text(name).casefold(), lambda name: split_unit(name)[0]):
        spelled = [spelling(name) for name in names]
        if spelling(wanted) in spelled:
            return spelled.index(spelling(wanted))
    return None


def find_positions(names: Sequence[str], chosen: Sequence[str] | None = None) -> Positions:
    """Where the positions are: in the two ``chosen`` columns, or under their usual names."""
    if chosen:
        first, second = (find_column(names, name) for name in chosen)
        if first is None or second is None:
            return Positions()
        if usual := _pair([split_unit(name)[0] for name in chosen], _SKY_PAIRS):
            return Positions(sky=(first, second) if usual == (0, 1) else (second, first))
        on_sky = re.search(r"(?i)^(ra|alpha)|[\W_]ra$|world$", chosen[0])
        return Positions(sky=(first, second)) if on_sky else Positions(pixel=(first, second))
    keys = [split_unit(name)[0] for name in names]
    return Positions(_pair(keys, _PIXEL_PAIRS), _pair(keys, _SKY_PAIRS))


def counts_from_one(name: str) -> bool:
    """Whether this is one of SExtractor's pixel columns, whose first pixel is 1."""
    return re.fullmatch(r"[xy]\w*image(dbl)?", split_unit(name)[0]) is not None


def _pair(keys: list[str], pairs: Sequence[tuple[str, str]]) -> tuple[int, int] | None:
    for first, second in pairs:
        if first in keys and second in keys:
            return keys.index(first), keys.index(second)
    return None
