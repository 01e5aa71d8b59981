"""Columns of any kind as columns of numbers, booleans or text, which every format can hold."""

import json
from collections.abc import Iterator

import numpy as np
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.table import Column, MaskedColumn, Table, represent_mixins_as_columns
from astropy.time import Time, TimeDelta

#: FITS has no 16-bit floats, and astropy would write 8-bit integers as booleans.
_WIDER = {np.dtype(np.int8): np.int16, np.dtype(np.float16): np.float32}


def plain_columns(name: str, column: object) -> Iterator[tuple[str, Column]]:
    """One or more. A SkyCoord called place becomes place_ra and place_dec, in ICRS degrees."""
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
