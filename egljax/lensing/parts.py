"""A catalogue as a stream of parts: a table, a file, or each file of a folder."""

import os
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol, TypeAlias, cast, runtime_checkable
from urllib.parse import unquote

import numpy as np
from astropy import units
from astropy.table import Table
from numpy.typing import ArrayLike

from egljax.calibration.selection import Selection, column
from egljax.errors import InputError, InputWarning
from egljax.io.tables.table_reader import read_table
from egljax.lensing.cuts import Cut

_STARS_FOLDER = "_stars"


@runtime_checkable
class Tabular(Protocol):
    """A result of ``fit``, ``calibrate`` or ``calibrate_image``."""

    def to_table(self) -> Table: ...


#: A result, a table of any kind, a catalogue's file, or a folder of Parquet files.
Catalog: TypeAlias = Tabular | Table | Mapping[str, ArrayLike] | np.ndarray | str | os.PathLike[str]


@dataclass(frozen=True)
class Part:
    """Some rows of a catalogue, and their header."""

    columns: dict[str, np.ndarray]
    meta: Mapping[str, object]

    @classmethod
    def of(cls, catalog: Catalog) -> "Part":
        """A result, a table or a file as a single part."""
        if isinstance(catalog, str | os.PathLike):
            catalog = read_table(os.fspath(catalog))
        table = catalog.to_table() if isinstance(catalog, Tabular) else catalog
        names = getattr(getattr(table, "dtype", None), "names", None)
        if names is None and not hasattr(table, "keys"):
            raise InputError(
                f"a catalogue is a result, a table or a path, not {type(table).__name__}"
            )
        named = cast(Mapping[str, np.ndarray], table)
        columns = {str(name): named[name] for name in names or named.keys()}
        # FITS names know no case, and some programs save them in capitals.
        lower = {name.lower(): values for name, values in columns.items()}
        return cls(lower | columns, table.meta if isinstance(table, Table) else {})

    def __len__(self) -> int:
        return len(next(iter(self.columns.values()), ()))

    def has(self, *names: str) -> bool:
        """Whether the part has all these columns."""
        return all(name in self.columns for name in names)

    def numbers(self, name: str) -> np.ndarray:
        """A column as floats, with NaN in its empty cells."""
        values = column(self.columns, name)
        try:
            return values.astype(float)
        except ValueError:
            raise InputError(f"the catalogue's column {name} holds text, not numbers") from None

    def degrees(self, name: str) -> np.ndarray:
        """A column of angles, which are in degrees unless it has another unit."""
        unit = getattr(self.columns.get(name), "unit", None)
        is_angle = isinstance(unit, units.UnitBase) and unit.is_equivalent(units.deg)
        return self.numbers(name) * (unit.to(units.deg) if unit is not None and is_angle else 1)

    def true(self, name: str) -> np.ndarray:
        """A column of booleans; all false if there is no such column."""
        if name not in self.columns:
            return np.zeros(len(self), bool)
        values = column(self.columns, name)
        if values.dtype.kind in "OSU":
            return np.isin(np.char.lower(values.astype(str)), ["true", "t", "1"])
        return values == 1


class Parts:
    """The parts of a catalogue, as often as they are asked for. A folder's are read one by one."""

    def __init__(self, catalog: Catalog) -> None:
        self.path = Path(catalog) if isinstance(catalog, str | os.PathLike) else None
        self._folder = self.path if self.path is not None and self.path.is_dir() else None
        if self._folder is None:
            self._files, self.first = [], Part.of(catalog)
            return
        self._files = _parquet_files(self._folder)
        if not self._files:
            raise InputError(f"{self._folder} is a folder with no Parquet file in it")
        self.first = self._read(self._files[0])

    def __iter__(self) -> Iterator[Part]:
        yield self.first
        for file in self._files[1:]:
            part = self._read(file)
            if part.meta.get("FRAME") != self.first.meta.get("FRAME"):
                raise InputError(f"{file} and {self._files[0]} have shapes in different frames")
            yield part

    def selection(self, selection: Selection | str) -> Selection:
        """A selection with text parsed. A mask is refused if the rows come in several parts."""
        if isinstance(selection, str):
            return Cut(selection)
        if len(self._files) > 1 and selection is not None and not callable(selection):
            raise InputError(
                f"{self._folder} is read part by part, so its selection must be a function of "
                'the columns, such as lambda c: c["snr"] > 10'
            )
        return selection

    def star_files(self) -> list[Path]:
        """Where the catalogue's PSF stars were written."""
        if self._folder is not None and (files := _parquet_files(self._folder / _STARS_FOLDER)):
            return files
        name = self.first.meta.get("STARFILE")
        return [self.path.parent / name] if self.path and isinstance(name, str) else []

    def stars(self) -> Iterator[Part]:
        """The table of PSF stars that was kept with the catalogue, if any was."""
        for file in self.star_files():
            if file.is_file():
                yield Part.of(file)
            else:
                message = f"the catalogue's PSF stars were in {file}, which is no longer there"
                warnings.warn(message, InputWarning, stacklevel=2)

    def _read(self, file: Path) -> Part:
        assert self._folder is not None
        part = Part.of(file)
        # Writers that partition by a column keep its value only in the folder's name.
        for folder in file.relative_to(self._folder).parts[:-1]:
            name, equals, value = unquote(folder).partition("=")
            if equals:
                part.columns.setdefault(name, np.full(len(part), _typed(value)))
        return part


def _parquet_files(folder: Path) -> list[Path]:
    """A data set's files. Names that start with _ or a dot are skipped, as pyarrow does."""
    return sorted(
        file
        for file in folder.rglob("*")
        if file.suffix.lower() in (".parquet", ".parq", ".pq")
        and file.is_file()
        and not any(name[0] in "_." for name in file.relative_to(folder).parts)
    )


def _typed(text: str) -> int | float | str:
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            continue
    return text
