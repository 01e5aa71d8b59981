"""Taking plain arrays from a catalogue, or from a result that can make one."""

from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table

from egljax.errors import InputError
from egljax.flags import FATAL
from egljax.io.tables.table_reader import read_table


def as_table(catalog: Any) -> Table:
    """A table, from a table, its file, or the result of ``egljax.fit``."""
    if isinstance(catalog, str | Path):
        return read_table(catalog)
    return catalog.to_table() if hasattr(catalog, "to_table") else Table(catalog, copy=False)


def values(table: Table, *names: str) -> np.ndarray:
    """Columns as the rows of a float array, with NaN where a value is missing."""
    for name in names:
        if name not in table.colnames:
            raise InputError(f"this is not a catalogue of egljax: it has no column {name}")
        if table[name].dtype.kind not in "biuf":
            raise InputError(f"the catalogue's column {name} holds text, not numbers")
    return np.array([np.ma.filled(np.ma.array(table[name], float), np.nan) for name in names])


def flag_bits(table: Table) -> np.ndarray:
    """The flags of every row."""
    return np.nan_to_num(values(table, "flags")[0]).astype(np.int64)


def valid(table: Table) -> np.ndarray:
    """Which rows have a valid shape."""
    return (flag_bits(table) & int(FATAL) == 0) & np.isfinite(values(table, "e1", "e2")).all(0)


def known_stars(table: Table) -> np.ndarray:
    """Which rows ``egljax field`` took for stars. Their deconvolved shapes are only noise."""
    return values(table, "star")[0] > 0 if "star" in table.colnames else np.zeros(len(table), bool)


def galaxies(table: Table) -> np.ndarray:
    """Which rows count in a mean shape."""
    return valid(table) & ~known_stars(table)


def unit_label(table: Table, name: str, default: str = "") -> str:
    """' (arcsec)', or nothing. A dollar sign would start matplotlib's mathematics."""
    unit = str(table[name].unit or default).replace("$", r"\$")
    return f" ({unit})" if unit else ""


def thinned(rows: np.ndarray, most: int = 20_000) -> np.ndarray:
    """Evenly spaced indices of the true rows: more points than this only hide each other."""
    indices = np.flatnonzero(rows)
    return indices[:: max(1, -(-len(indices) // most))]


def dot_size(count: int) -> float:
    """A marker area that keeps a crowd of points readable."""
    return float(np.clip(4000 / max(count, 1), 1.5, 28))
