"""Writing a catalogue as FITS, ECSV, CSV or Parquet, with its units, settings and version."""

import csv
import io
import re
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
from astropy.io.fits.verify import VerifyWarning
from astropy.table import Column, Table
from astropy.units import UnitsWarning

from egljax._version import __version__
from egljax.data.schema import FORMAT_VERSION
from egljax.errors import InputError, import_extra
from egljax.io.outputs import atomic_path, check_writable
from egljax.io.tables.our_csv import write_csv


def write_catalog(table: Table, path: str | Path, *, overwrite: bool = False) -> None:
    """Write ``table``, whole or not at all, in the format that the suffix of ``path`` names.

    ``table.meta`` should map keys of up to eight capitals to numbers, booleans or text.
    """
    write = _writer(Path(path))
    table = Table(table, copy=False)
    meta = {key: _plain(value) for key, value in table.meta.items() if value is not None}
    table.meta = {"EGLJAX": __version__, "EGLFMT": FORMAT_VERSION} | meta
    with atomic_path(path, overwrite=overwrite) as partial:
        write(table, partial)


def check_catalog_path(path: Path, *, overwrite: bool, inputs: Iterable[Path] = ()) -> None:
    """Raise now whatever ``write_catalog`` would hold against this name."""
    check_writable(path, overwrite=overwrite, inputs=inputs)
    _writer(path)


def _writer(path: Path) -> Callable[[Table, Path], None]:
    name = path.name.lower()
    if name.endswith((".fits", ".fit", ".fits.gz")):
        return _write_fits
    if name.endswith(".ecsv"):
        return _write_ecsv
    if name.endswith(".csv"):
        return write_csv
    if name.endswith(".parquet"):
        import_extra("pyarrow", "survey")
        import_extra("pandas", "survey")
        return _write_parquet
    raise InputError(f"{path}: a catalogue's name must end in .fits, .ecsv, .csv or .parquet")


def _plain(value: object) -> object:
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, str | Path):
        # A file name need not be valid UTF-8.
        return str(value).encode(errors="backslashreplace").decode()
    return value


def _printable(text: str) -> str:
    """A FITS header holds only printable ASCII; the rest becomes backslash escapes."""
    return "".join(c if " " <= c <= "~" else c.encode("unicode_escape").decode() for c in text)


def _write_fits(table: Table, path: Path) -> None:
    for key, value in table.meta.items():
        if isinstance(value, str) or (isinstance(value, float) and not np.isfinite(value)):
            table.meta[key] = _printable(str(value))
    for name in table.colnames:
        column = table[name]
        if column.dtype.kind == "U":
            table[name] = column.copy(data=_utf8(column), copy_data=False)
        if _printable(name) != name:
            table.rename_column(name, _printable(name))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", VerifyWarning)
        warnings.simplefilter("ignore", UnitsWarning)
        table.write(path, format="fits")


def _utf8(column: Column) -> np.ndarray:
    encoded = np.char.encode(np.asarray(column), "utf-8")
    return np.ma.array(encoded, mask=column.mask) if hasattr(column, "mask") else encoded


def _write_ecsv(table: Table, path: Path) -> None:
    text = io.StringIO(newline="")
    table.write(text, format="ascii.ecsv")
    path.write_text("\n".join(quoted_hashes(text.getvalue().split("\n"))), "utf-8", newline="")


def _write_parquet(table: Table, path: Path) -> None:
    for name in table.colnames:
        if not table[name].dtype.isnative:
            table[name] = table[name].astype(table[name].dtype.newbyteorder("="))
    table.write(path, format="parquet")


def quoted_hashes(lines: list[str]) -> list[str]:
    """ECSV lines with a first cell such as #7 in quotes, or astropy would read it as a comment."""
    start = next((n for n, line in enumerate(lines) if line.strip()[:1] not in ("#", "")), None)
    if start is None or not any(line.startswith("#") for line in lines[start:]):
        return lines
    comma = any(re.match(r"# delimiter: ['\"]?,", line) for line in lines[:start])
    separator = "," if comma else " "

    def width(line: str) -> int:
        return len(next(csv.reader([line], delimiter=separator, skipinitialspace=True)))

    columns, quoted, within_quotes = width(lines[start]), lines[:start], False
    for line in lines[start:]:
        if not within_quotes and line.startswith("#") and width(line) == columns:
            first, mark, rest = line.partition(separator)
            line = f'"{first}"{mark}{rest}'
        is_comment = not within_quotes and line.startswith("#")
        within_quotes ^= not is_comment and line.count('"') % 2 == 1
        quoted.append(line)
    return quoted
