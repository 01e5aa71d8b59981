"""An input catalogue as the fitter needs it: ids, positions, first guesses and columns to keep."""

import json
import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from pathlib import Path

import numpy as np
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.table import Column, MaskedColumn, Table, represent_mixins_as_columns
from astropy.time import Time, TimeDelta

from egljax.errors import InputError, InputWarning
from egljax.io.tables.column_names import (
    ID_KEYS,
    UNITS,
    Positions,
    counts_from_one,
    find_column,
    find_positions,
    split_unit,
)
from egljax.io.tables.table_reader import EXTENSION_COLUMN, read_table
from egljax.io.tables.text_values import plain_text, sexagesimal_degrees, to_numbers

_UNIT_AFTER_NUMBER = re.compile(r"(?i)(?<=\d)\s*(°|deg(rees?)?|px|pix(els?)?)$")

#: FITS has no 16-bit floats, and astropy would write 8-bit integers as booleans.
_WIDER = {np.dtype(np.int8): np.int16, np.dtype(np.float16): np.float32}


@dataclass(frozen=True)
class SourceList:
    """One row for each row of the catalogue. NaN marks a value that is missing or unusable."""

    ids: np.ndarray
    #: Pixel positions (n, 2), counted from 0.
    xy: np.ndarray | None
    #: Right ascension and declination (n, 2), in degrees.
    radec: np.ndarray | None
    #: σ, e1 and e2 (n, 3) as observed, in pixel axes.
    shape: np.ndarray | None
    #: Which of a mosaic's image extensions each row belongs to, counted from 0.
    chip: np.ndarray | None
    #: The other columns that were asked for.
    extra: Table

    def __len__(self) -> int:
        return len(self.ids)

    def __getitem__(self, rows: slice | np.ndarray) -> "SourceList":
        chosen = {field.name: getattr(self, field.name) for field in fields(self)}
        for name, values in chosen.items():
            if values is not None and len(values):
                chosen[name] = values[rows]
        return SourceList(**chosen)


def read_sources(
    spec: str | Path | Table,
    *,
    keep: Sequence[str] | str = (),
    id_column: str | None = None,
    position_columns: Sequence[str] | None = None,
    encoding: str | None = None,
) -> SourceList:
    """Read a catalogue in any format of ``read_table``. ``keep`` names other columns, or 'all'."""
    if position_columns is not None and len(position_columns) != 2:
        raise InputError("--position-columns takes two names: x and y, or ra and dec")
    if isinstance(spec, Table):
        table, source = Table(spec, copy=False), "the catalogue"
    else:
        table = read_table(
            spec, encoding=encoding, position_columns=position_columns, id_column=id_column
        )
        source = str(spec)
    given, table = table, _plain(table, table.colnames)
    names = table.colnames
    for name in position_columns or ():
        _named(table, name, source)
    positions = find_positions(names, position_columns)
    places = [name for name in given.colnames if isinstance(given[name], SkyCoord)]
    if not positions.columns and len(places) == 1:
        positions = Positions(sky=(names.index(f"{places[0]}_ra"), names.index(f"{places[0]}_dec")))
    if not positions.columns:
        raise InputError(
            f"{source} has no columns x and y, or ra and dec (it has {_listed(names)}): "
            "name the two with --position-columns"
        )
    pixel, sky = (
        [table[names[n]] for n in pair or ()] for pair in (positions.pixel, positions.sky)
    )
    if pixel and column_unit(pixel[0]) not in (None, "pix"):
        # Columns called x and y, but in degrees, say.
        pixel, sky = [], sky or pixel
    xy = np.stack([_pixels(column, source) for column in pixel], -1) if pixel else None
    radec = _sky_positions(sky[0], sky[1], source) if sky else None
    if xy is not None:
        xy[~np.isfinite(xy).all(-1)] = np.nan
    chip = find_column(names, EXTENSION_COLUMN)
    return SourceList(
        ids=_ids(table, id_column, source),
        xy=xy,
        radec=radec,
        shape=_shapes(table, source),
        chip=None if chip is None else _chips(table.columns[chip], source),
        extra=_kept(given, [keep] if isinstance(keep, str) else keep, source),
    )


def _listed(names: Sequence[str], most: int = 12) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most} more" * (len(names) > most))


def _named(table: Table, name: str, source: str) -> Column:
    index = find_column(table.colnames, name)
    if index is None:
        raise InputError(f"{source} has no column {name!r}; it has {_listed(table.colnames)}")
    return table.columns[index]


def _kept(table: Table, keep: Sequence[str], source: str) -> Table:
    if list(keep) == ["all"] and "all" not in table.colnames:
        keep = table.colnames
    return _plain(table, [_named(table, name, source).info.name for name in keep])


def _plain(table: Table, names: Sequence[str]) -> Table:
    return Table(
        dict(part for name in names for part in plain_columns(name, table[name])), copy=False
    )


def _ids(table: Table, chosen: str | None, source: str) -> np.ndarray:
    usual = (key for key in ID_KEYS if find_column(table.colnames, key) is not None)
    name = chosen or next(usual, None)
    if name is None:
        return np.arange(len(table))
    column = _one_per_row(_named(table, name, source), source)
    ids = np.asarray(column)
    if np.ma.is_masked(column) or ids.dtype.kind in "SO":
        text = np.char.decode(ids, "utf-8", "replace") if ids.dtype.kind == "S" else ids.astype(str)
        return np.where(np.ma.getmaskarray(column), "", text)
    return ids.astype(ids.dtype.newbyteorder("="))


def _one_per_row(column: Column, source: str) -> Column:
    if column.ndim != 1:
        raise InputError(f"{source}: column {column.info.name} holds several values in each row")
    return column


def column_unit(column: Column) -> str | None:
    """The unit of angle or of pixels that a column or its name states, if any."""
    stated = str(column.unit or "").strip('"').casefold()
    return UNITS.get(stated, "mas" if stated == "mas" else split_unit(column.info.name)[1])


def _texts(column: Column) -> list[str] | None:
    if column.dtype.kind not in "USO":
        return None
    return [plain_text(text) for text in np.asarray(column).astype(str).tolist()]


def column_numbers(column: Column, source: str) -> np.ndarray:
    """A column as floats, with NaN for a cell that holds no number."""
    texts = _texts(_one_per_row(column, source))
    if texts is None:
        values = np.array(column, float)
    else:
        bare = [_UNIT_AFTER_NUMBER.sub("", text) for text in texts]
        values = to_numbers(bare, None, f"{source}, column {column.info.name}")
    return np.where(np.ma.getmaskarray(column), np.nan, values)


def _pixels(column: Column, source: str) -> np.ndarray:
    values = column_numbers(column, source) - counts_from_one(column.info.name)
    _name_unusable(values, column, source)
    return values


def _chips(column: Column, source: str) -> np.ndarray:
    return np.nan_to_num(column_numbers(column, source), nan=0, posinf=0, neginf=0).astype(int) - 1


def _sky_positions(ra: Column, dec: Column, source: str) -> np.ndarray:
    radec = np.stack([_degrees(ra, source, is_ra=True), _degrees(dec, source, is_ra=False)], -1)
    radec[np.isnan(radec).any(-1)] = np.nan
    return radec


def _degrees(column: Column, source: str, *, is_ra: bool) -> np.ndarray:
    unit = column_unit(column)
    per_unit = 1.0 if unit in (None, "pix") else units.Unit(unit).to("deg")
    values = column_numbers(column, source) * per_unit
    if (texts := _texts(column)) is not None:
        for row in np.flatnonzero(np.isnan(values) & ~np.ma.getmaskarray(column)):
            values[row] = sexagesimal_degrees(texts[row], hours=is_ra and unit != "deg")
    # -999 and the like stand for a missing value.
    values[~(np.abs(values) <= (360 if is_ra else 90))] = np.nan
    _name_unusable(values, column, source)
    return values % 360 if is_ra else values


def _name_unusable(values: np.ndarray, column: Column, source: str) -> None:
    rows = np.flatnonzero(~np.isfinite(values))
    if rows.size:
        others = f", and {rows.size - 1:,} more rows have none" * (rows.size > 1)
        warnings.warn(
            f"{source}: data row {rows[0] + 1} has no usable {column.info.name} "
            f"({str(column[rows[0]])[:40]!r}){others}",
            InputWarning,
            stacklevel=4,
        )


def _shapes(table: Table, source: str) -> np.ndarray | None:
    """SExtractor's ellipse: its r.m.s. axes and their angle from x toward y, or its moments."""

    def columns(*names: str) -> list[np.ndarray] | None:
        if any(find_column(table.colnames, name) is None for name in names):
            return None
        return [column_numbers(_named(table, name, source), source) for name in names]

    with np.errstate(all="ignore"):
        if axes := columns("A_IMAGE", "B_IMAGE", "THETA_IMAGE"):
            a, b, theta = axes
            sigma = np.sqrt(np.where(a > 0, a * b, np.nan))
            e = (a**2 - b**2) / (a**2 + b**2) * np.exp(2j * np.radians(theta))
        elif moments := columns("X2_IMAGE", "Y2_IMAGE", "XY_IMAGE"):
            xx, yy, xy = moments
            sigma, e = (xx * yy - xy**2) ** 0.25, (xx - yy + 2j * xy) / (xx + yy)
        else:
            return None
        usable = (sigma > 0) & np.isfinite(sigma) & (np.abs(e) < 1)
    return np.where(usable[:, None], np.stack([sigma, e.real, e.imag], -1), np.nan)


def plain_columns(name: str, column: object) -> Iterator[tuple[str, Column]]:
    """A column of any kind as columns of numbers, booleans or text, which every format can hold.

    A SkyCoord called place becomes place_ra and place_dec, in ICRS degrees.
    """
    if isinstance(column, SkyCoord):
        yield f"{name}_ra", Column(column.icrs.ra.deg, unit=units.deg)
        yield f"{name}_dec", Column(column.icrs.dec.deg, unit=units.deg)
    elif isinstance(column, Time):
        yield name, Column(np.ma.filled(np.asarray(column.utc.isot), ""))
    elif isinstance(column, TimeDelta):
        yield name, Column(np.asarray(column.sec), unit=units.s)
    elif isinstance(column, Column) and column.dtype.names:
        for part in column.dtype.names:
            yield from plain_columns(f"{name}_{part}", _like(column, column.data[part]))
    elif isinstance(column, Column):
        yield name, _storable(column)
    else:
        parts = represent_mixins_as_columns(Table({name: column}))
        for part in parts.colnames:
            inner = name + part.removeprefix(name).replace(".", "_")
            yield from plain_columns(inner, _like(parts[part], parts[part]))


def _storable(column: Column) -> Column:
    if column.dtype in _WIDER:
        return column.astype(_WIDER[column.dtype])
    if column.dtype.kind not in "OMm":
        return column
    cells = [_as_text(cell) for cell in np.asarray(column).ravel()]
    text = np.array(cells, str).reshape(column.shape)
    return Column(np.where(np.ma.getmaskarray(column), "", text), unit=column.unit)


def _as_text(cell: object) -> str:
    cell = cell.tolist() if isinstance(cell, np.ndarray) else cell
    if isinstance(cell, bytes):
        return cell.decode(errors="backslashreplace")
    listed = isinstance(cell, list | tuple | dict)
    return json.dumps(cell, default=str) if listed else "" if cell is None else str(cell)


def _like(column: Column, values: np.ndarray) -> Column:
    return (MaskedColumn if np.ma.is_masked(values) else Column)(values, unit=column.unit)
