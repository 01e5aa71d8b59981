"""The files of a shear run: a Parquet data set, a footprint, and the table of stars."""

import itertools
import os
import re
import shutil
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.table import Table

from egljax._version import __version__
from egljax.errors import InputError, import_extra
from egljax.io.outputs import atomic_path, check_writable, sole_writer
from egljax.io.tables.catalog_writer import write_catalog
from egljax.io.tables.table_reader import read_table

#: Readers of Parquet data sets skip a name that starts with an underscore.
_STARS = "_stars"
_OURS = re.compile(rf"{_STARS}|tile-\d+\.parquet|\.partial-[0-9a-f]{12}\.parquet")

FOOTPRINT_FORMAT_VERSION = 1

#: Each block of the map is 1024² of its pixels at most.
_NSIDE_PER_BLOCK, _LEAST_COVERAGE_NSIDE = 1024, 32

_STARS_SUFFIX = ".stars.fits"
_FITS, _OTHERS = (".fits", ".fit", ".fits.gz"), (".csv", ".ecsv", ".parquet")
#: The header of a text or Parquet catalogue lies within so many bytes of one of its ends.
_HEADER_BYTES = 2**20


@dataclass(frozen=True)
class DataSet:
    """A catalogue as a folder of Parquet files, one for each tile, written whole or not at all."""

    path: Path
    overwrite: bool = False

    def check(self, inputs: Iterable[Path] = ()) -> None:
        """Raise InputError unless the folder can be written without losing anything."""
        for package in ("pyarrow", "pandas"):
            import_extra(package, "survey")
        if not self.path.is_dir():
            check_writable(self.path, overwrite=self.overwrite, inputs=inputs)
            return
        check_writable(self._beside("unused"), overwrite=True)
        held = list(self.path.rglob("*"))
        if other := next((path for path in held if not _OURS.fullmatch(path.name)), None):
            raise InputError(
                f"{self.path} holds {other.name}, which is no part of a shear catalogue: "
                "give the output another name"
            )
        if held and not self.overwrite:
            raise InputError(f"{self.path} exists: add --overwrite to replace it")

    def write(self, parts: Iterable[tuple[int, Table, Table | None]]) -> None:
        """Write each tile's number, rows and stars as they come."""
        with sole_writer(self._beside("new")):
            self._write(parts)

    def _write(self, parts: Iterable[tuple[int, Table, Table | None]]) -> None:
        partial, old, target = self._beside("new"), self._beside("old"), self.path.resolve()
        # A run that was killed may have left one.
        shutil.rmtree(partial, ignore_errors=True)
        try:
            partial.mkdir()
            for number, rows, stars in parts:
                name = f"tile-{number:06d}.parquet"
                write_catalog(rows, partial / name)
                if stars is not None:
                    (partial / _STARS).mkdir(exist_ok=True)
                    write_catalog(stars, partial / _STARS / name)
            self.check()
            if target.is_dir():
                shutil.rmtree(old, ignore_errors=True)
                os.replace(target, old)
            target.unlink(missing_ok=True)
            os.replace(partial, target)
            shutil.rmtree(old, ignore_errors=True)
        except OSError as error:
            raise unwritten(self.path, error) from error
        finally:
            shutil.rmtree(partial, ignore_errors=True)

    def _beside(self, kind: str) -> Path:
        target = self.path.resolve()
        return target.with_name(f".partial-egljax-{kind}-{target.name}")


def unwritten(catalog: Path, error: OSError) -> OSError:
    """What to raise when the tiles are measured, but their catalogue cannot be written."""
    return OSError(
        f"cannot write {catalog}: {error.strerror or error}. "
        "The saved work is intact: run the same command again to resume"
    )


@dataclass(frozen=True)
class FootprintFile:
    """The file that holds the unmasked sky as a HealSparse map."""

    path: Path
    overwrite: bool = False

    def check(self, inputs: Iterable[Path] = ()) -> None:
        """Raise now whatever would stop ``write``."""
        import_extra("healsparse", "footprint")
        check_writable(self.path, overwrite=self.overwrite, inputs=inputs)

    def write(self, ranges: Iterable[np.ndarray], nside: int) -> None:
        """Write the tiles' (n, 2) ranges of nested HEALPix pixels as a map of one bit for each."""
        coverage = max(nside // _NSIDE_PER_BLOCK, _LEAST_COVERAGE_NSIDE)
        header = {"EGLJAX": __version__, "EGLMAP": FOOTPRINT_FORMAT_VERSION}
        footprint = import_extra("healsparse", "footprint").HealSparseMap.make_empty(
            coverage, nside, np.bool_, bit_packed=True, metadata=header
        )
        for part in filter(len, ranges):
            footprint.update_values_pix(part, True, operation="or")
        with atomic_path(self.path, overwrite=self.overwrite) as partial:
            footprint.write(str(partial))


def stars_beside(catalog: Path) -> Path:
    """The stars' file: ``x.stars.fits`` for ``x.fits``, ``x.csv.stars.fits`` for ``x.csv``.

    The name gets a number if it is that of another catalogue's stars, or of any other file.
    """
    stem = catalog.name.removesuffix(".fits")
    stems = itertools.chain([stem], (f"{stem}.{number}" for number in itertools.count(2)))
    paths = (catalog.with_name(stem + _STARS_SUFFIX) for stem in stems)
    return next(path for path in paths if not path.exists() or _is_spare(path, catalog))


def _is_spare(stars: Path, catalog: Path) -> bool:
    """Whether a file is a table of stars that no catalogue in its folder names, but this one."""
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
    """The table's header in a file laid out as egljax's are; empty for any other file."""
    try:
        with warnings.catch_warnings(action="ignore"), fits.open(path) as hdus:
            return fits.Header() if hdus[0].size else hdus[1].header
    except (OSError, EOFError, ValueError, LookupError, fits.VerifyError):
        return fits.Header()


def _named_in_table(path: Path, name: str) -> object:
    """A table's STARFILE. It may be large, so it is read only if it seems to hold ``name``."""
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
