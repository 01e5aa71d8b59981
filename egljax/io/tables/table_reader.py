"""Reading a table from FITS, FITS_LDAC, Parquet, ECSV, SExtractor's ASCII or delimited text."""

import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from astropy.io import fits
from astropy.table import MaskedColumn, Table, vstack
from astropy.utils.exceptions import AstropyWarning

from egljax.data.schema import FORMAT_VERSION
from egljax.errors import InputError, InputWarning, import_extra
from egljax.io.fits_file import HduKey, is_fits, open_fits, select_hdu, split_hdu
from egljax.io.tables.catalog_writer import quoted_hashes
from egljax.io.tables.our_csv import restore_names_and_booleans
from egljax.io.tables.text_table import read_delimited_table, read_lines

if TYPE_CHECKING:
    import pyarrow

#: SExtractor's column for the image extension of a mosaic, counted from 1.
EXTENSION_COLUMN = "EXT_NUMBER"

_SEXTRACTOR_FIRST_COLUMN = re.compile(r"#\s+1\s+[A-Za-z]\w*(\s|$)")
_SEXTRACTOR_COLUMN = re.compile(r"#\s+\d+\s+[A-Za-z]\w*(\s|$)")


def read_table(
    spec: str | Path,
    *,
    encoding: str | None = None,
    position_columns: Sequence[str] | None = None,
    id_column: str | None = None,
) -> Table:
    """Read a catalogue with its units and header keys. Its content, not its name, tells the format.

    The keywords matter for text only: they tell its code page, which line is its header, and
    which column must stay as it is written.
    """
    path, key = split_hdu(spec)
    with warnings.catch_warnings():
        # Mostly units that astropy does not know, which do no harm.
        warnings.simplefilter("ignore", AstropyWarning)
        if is_fits(path):
            table = _read_fits(path, key)
        elif key is not None:
            raise InputError(f"{path} is not a FITS file, so it has no HDU {key}")
        elif _is_parquet(path):
            table = _read_parquet(path)
        else:
            table = _read_text(read_lines(path, encoding), path, position_columns, id_column)
    version = table.meta.get("EGLFMT", FORMAT_VERSION)
    if not isinstance(version, int) or version > FORMAT_VERSION:
        raise InputError(
            f"{path} is in egljax's format {version}, and this version reads up to "
            f"{FORMAT_VERSION}: upgrade egljax"
        )
    for name in table.colnames:
        _decode(table, name)
    restore_names_and_booleans(table, str(path))
    return table


def _decode(table: Table, name: str) -> None:
    column = table[name]
    if getattr(column, "dtype", np.dtype(float)).kind == "S":
        text = np.char.rstrip(np.char.decode(np.asarray(column), "utf-8", "backslashreplace"))
        table.replace_column(name, text)


def _read_fits(path: Path, key: HduKey | None) -> Table:
    with open_fits(path) as hdus:
        chosen = hdus if key is None else [select_hdu(hdus, key, path)]
        tables = [hdu for hdu in chosen if isinstance(hdu, fits.BinTableHDU | fits.TableHDU)]
        if not tables:
            raise InputError(f"{path}{'' if key is None else f'[{key}]'} holds no table")
        # SExtractor writes one table of objects for each image extension.
        objects = [hdu for hdu in tables if hdu.name in ("LDAC_OBJECTS", "OBJECTS")]
        parts = [Table.read(hdu, mask_invalid=False) for hdu in objects or tables[:1]]
    if len(parts) == 1:
        return parts[0]
    for number, part in enumerate(parts, 1):
        if EXTENSION_COLUMN not in part.colnames:
            part[EXTENSION_COLUMN] = np.full(len(part), number, np.int16)
    return vstack(parts, metadata_conflicts="silent")


def _is_parquet(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) == b"PAR1"


def _read_parquet(path: Path) -> Table:
    parquet = import_extra("pyarrow.parquet", "survey")
    try:
        if b"table_meta_yaml" in (parquet.read_schema(path).metadata or {}):
            import_extra("pandas", "survey")
            return Table.read(path, format="parquet")
        # astropy would turn integers with gaps into floats, which round long ids.
        stored = parquet.read_table(path)
    except MemoryError:
        raise
    except (ValueError, OSError) as error:
        raise InputError(f"{path} is a truncated or damaged Parquet file: {error}") from error
    return Table({name: _arrow_column(stored[name]) for name in stored.column_names})


def _arrow_column(column: "pyarrow.ChunkedArray") -> np.ndarray:
    missing = column.is_null().to_numpy()
    present = column.drop_null().to_numpy()
    if present.dtype.kind == "O":
        same_length = len({np.shape(value) for value in present}) == 1
        present = np.array(present.tolist() if same_length else [str(v) for v in present])
        present = present.astype(str) if present.dtype.kind == "O" else present
    values = np.zeros((len(missing), *present.shape[1:]), present.dtype)
    values[~missing] = present
    if not missing.any():
        return values
    masked = MaskedColumn(values)
    masked[missing] = np.ma.masked
    return masked


def _read_text(
    lines: list[str], path: Path, positions: Sequence[str] | None, id_column: str | None
) -> Table:
    filled = [line.rstrip() for line in lines if line.strip() and not line.startswith("```")]
    filled = [line.replace("\xa0", " ") if line[0] == "#" else line for line in filled]
    # Skycat's header calls the first columns id, ra and dec, whatever they hold.
    if filled and filled[0].startswith(("QueryResult", "<?xml")):
        raise InputError(
            f"{path} is a Skycat or XML table, which is not read: save it as FITS or CSV, "
            "or run SExtractor with CATALOG_TYPE ASCII_HEAD or FITS_LDAC"
        )
    if filled and filled[0].startswith("# %ECSV"):
        if names := next((n for n, line in enumerate(filled) if line[0] != "#"), None):
            filled[names] = filled[names].replace("\xa0", " ")
        form, name, filled = "ascii.ecsv", "ECSV", quoted_hashes(filled)
    elif _is_sextractor(filled[:1000]):
        form, name = "ascii.sextractor", "a SExtractor catalogue"
        filled = [line for line in filled if line[0] != "#" or _SEXTRACTOR_COLUMN.match(line)]
    else:
        return read_delimited_table(lines, path, positions, id_column)
    try:
        table = Table.read(filled, format=form, guess=False)
    except (ValueError, KeyError, TypeError) as error:
        cause = str(error).splitlines()[0]
        raise InputError(f"{path} cannot be read as {name}: {cause}") from error
    if form == "ascii.sextractor":
        _number_extensions(table, path)
    return table


def _number_extensions(table: Table, path: Path) -> None:
    """Add EXT_NUMBER to an ASCII mosaic, in which SExtractor restarts NUMBER at each extension."""
    if "NUMBER" in table.colnames and EXTENSION_COLUMN not in table.colnames:
        restarts = np.cumsum(np.asarray(table["NUMBER"]) == 1)
        if len(table) and restarts[0] == 1 and restarts[-1] > 1:
            table[EXTENSION_COLUMN] = restarts
            warnings.warn(
                f"{path}: NUMBER starts at 1 {restarts[-1]} times, which was taken for as many "
                f"image extensions; have SExtractor write {EXTENSION_COLUMN} to be sure",
                InputWarning,
                stacklevel=2,
            )


def _is_sextractor(lines: list[str]) -> bool:
    """Whether numbered comment lines name the columns, and no header row follows them."""
    first_row = next((line for line in lines if line[0] != "#"), "0")
    numbered = [line for line in lines if _SEXTRACTOR_COLUMN.match(line)]
    return (
        len(numbered) > 1
        and bool(_SEXTRACTOR_FIRST_COLUMN.match(numbered[0]))
        and bool(re.search(r"(^|\s)[+-]?\d", first_row))
    )
