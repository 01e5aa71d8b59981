"""The catalogue's columns: saving a batch's rows, and joining all rows into one table."""

import json
from collections.abc import Iterable

import numpy as np
from astropy.table import Table

from egljax.data import schema
from egljax.flags import FATAL, Flag
from egljax.survey.pieces import Arrays

_SHAPES = ("e1", "e2", "e1_err", "e2_err", "g1", "g2")
_FIRST = ("id", "x", "y", "ra", "dec")
_OF_THE_FIELD = Flag.NoPosition | Flag.Saturated | Flag.Blended
#: An object that looks less than this much larger than the PSF is a star, or a cosmic ray.
_LEAST_RESOLVED = 1.1
_UNKNOWN_PLACE = {"image": -1, "hdu": -1}


def pack_table(table: Table) -> Arrays:
    """A table as the arrays of a piece."""
    rows = table.as_array() if table.colnames else np.zeros(0)
    return {"rows": rows, "meta": np.array(json.dumps(dict(table.meta), default=np.generic.item))}


def join_pieces(pieces: Iterable[Arrays]) -> Table | None:
    """All their rows, if they have any."""
    parts = []
    meta: dict[str, object] = {}
    for piece in pieces:
        if len(piece["rows"]):
            parts.append(piece["rows"])
            meta |= json.loads(str(piece["meta"]))
    return Table(np.concatenate(parts), meta=meta, copy=False) if parts else None


def unmeasured(like: Table, rows: np.ndarray) -> Table:
    """Rows of the input catalogue for which there was no fit."""
    table = Table(np.zeros(len(rows), like.dtype))
    for name in table.colnames:
        table[name][:] = np.nan if table[name].dtype.kind == "f" else _UNKNOWN_PLACE.get(name, 0)
    table["id"] = rows
    return table


def finished(table: Table, frame: str, flux_unit: str | None) -> Table:
    """Give the rows their verdict and their units.

    A shape that is not ok is made NaN, so that no reader can average it by mistake.
    """
    table["ok"] = table["flags"] & int(FATAL) == 0
    for name in _SHAPES:
        table[name][~table["ok"]] = np.nan
    resolved = table["observed_sigma"] > _LEAST_RESOLVED * table["psf_sigma"]
    table["weight"] = (table["ok"] & resolved & ~table["star"]).astype(np.float32)
    if "cal_ok" in table.colnames:
        table["cal_flags"] |= table["flags"] & int(_OF_THE_FIELD)
        table["cal_flags"][~table["cal_ok"]] |= Flag.Uncalibrated
        table["cal_weight"][~table["cal_ok"]] = 0
    if frame == "pixel" and np.isnan(table["ra"]).all():
        table.remove_columns(["ra", "dec"])
    schema.add_units(table, frame, flux_unit)
    first = [name for name in _FIRST if name in table.colnames]
    rest = [name for name in table.colnames if name not in first]
    return Table([table[name] for name in first + rest], meta=table.meta, copy=False)


def add_kept(table: Table, extra: Table) -> None:
    """Append the input catalogue's columns. One whose name is taken gets the suffix _input."""
    for name in extra.colnames:
        new = name
        while new.lower() in map(str.lower, table.colnames):
            new += "_input"
        table[new] = extra[name]
