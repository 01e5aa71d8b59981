"""Naming the table of stars that goes beside a catalogue, so that it replaces no other's."""

import itertools
import re
import warnings
from collections.abc import Iterator
from pathlib import Path

from astropy.io import fits

from egljax.io.tables.table_reader import read_table

_SUFFIX = ".stars.fits"
_FITS, _OTHERS = (".fits", ".fit", ".fits.gz"), (".csv", ".ecsv", ".parquet")
#: The header of a text or Parquet catalogue lies within so many bytes of one of its ends.
_HEADER_BYTES = 2**20


def stars_beside(catalog: Path) -> Path:
    """``x.stars.fits`` for ``x.fits``, and ``x.csv.stars.fits`` for ``x.csv``.

    The name gets a number if it is that of another catalogue's stars, or of any other file.
    """
    stem = catalog.name.removesuffix(".fits")
    stems = itertools.chain([stem], (f"{stem}.{number}" for number in itertools.count(2)))
    paths = (catalog.with_name(stem + _SUFFIX) for stem in stems)
    return next(path for path in paths if not path.exists() or _is_spare(path, catalog))


def _is_spare(stars: Path, catalog: Path) -> bool:
    """Whether it is a table of stars that no catalogue in its folder names, but for this one."""
    header = _fits_header(stars)
    if "EGLJAX" not in header or "model_sigma" not in header.values():
        return False
    return all(owner.resolve() == catalog.resolve() for owner in _owners(stars))


def _owners(stars: Path) -> Iterator[Path]:
    # A FITS header holds a name that is not ASCII with escapes.
    names = (stars.name, stars.name.encode("unicode_escape").decode())
    for path in stars.parent.iterdir():
        if path.name.lower().endswith(_FITS):
            named = _fits_header(path).get("STARFILE")
        elif path.name.lower().endswith(_OTHERS):
            named = _named_in_table(path, stars.name)
        else:
            continue
        if named in names:
            yield path


def _fits_header(path: Path) -> fits.Header:
    """That of the table in a file laid out as egljax's are; empty for any other file."""
    try:
        with warnings.catch_warnings(action="ignore"), fits.open(path) as hdus:
            return fits.Header() if hdus[0].size else hdus[1].header
    except (OSError, EOFError, ValueError, LookupError, fits.VerifyError):
        return fits.Header()


def _named_in_table(path: Path, name: str) -> object:
    """Its STARFILE. The table is read only if the name seems to be in it, as it may be large."""
    plain = max(re.findall(r"[\w.-]+", name, re.ASCII), key=len)
    try:
        with path.open("rb") as file:
            ends = file.read(_HEADER_BYTES)
            file.seek(max(path.stat().st_size - _HEADER_BYTES, len(ends)))
            ends += file.read()
        if b"STARFILE" not in ends or plain.encode() not in ends:
            return None
        with warnings.catch_warnings(action="ignore"):
            return read_table(path).meta.get("STARFILE")
    except (OSError, ValueError, ImportError):
        return None
