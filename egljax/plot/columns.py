"""Taking plain arrays from a catalogue, or from a result that can make one."""

import os
from pathlib import Path

import numpy as np
from astropy.table import Table

from egljax.errors import InputError
from egljax.flags import FATAL, Flag
from egljax.io.tables.table_reader import read_table
from egljax.lensing.parts import Catalog, Tabular

#: An object that looks less than this much larger than the PSF cannot be told from a star.
_LEAST_RESOLVED = 1.1


def as_table(catalog: Catalog) -> Table:
    """A table, from a table, its file, or a result. One with no fit shows its ``cal_`` columns."""
    if isinstance(catalog, str | os.PathLike):
        if Path(catalog).is_dir():
            raise InputError(f"{catalog} is a folder: draw one of its files, or run `egljax check`")
        catalog = read_table(os.fspath(catalog))
    table = Table(catalog.to_table() if isinstance(catalog, Tabular) else catalog, copy=False)
    if "e1" in table.colnames or "cal_e1" not in table.colnames:
        return table
    for name in ("flux", "flags"):
        if f"cal_{name}" in table.colnames:
            table.add_column(table[f"cal_{name}"], name=name, copy=False, rename_duplicate=True)
    # So that plain means are weighted ones: the faintest peaks have wild shapes, and no weight.
    weight = np.nan_to_num(values(table, "cal_weight")[0])
    for name, shape in zip(("e1", "e2"), values(table, "cal_e1", "cal_e2"), strict=True):
        table[name] = shape * weight / (weight[weight > 0].mean() if (weight > 0).any() else 1)
    if "cal_size" in table.colnames:
        ratio = np.sqrt(np.maximum(1 + values(table, "cal_size")[0], 0))
        known = "psf_sigma" in table.colnames
        table["observed_sigma"] = table["psf_sigma"] * ratio if known else ratio
    return table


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


def fatal(table: Table) -> Flag:
    """The flags that cost a row its shape. Where there is no fit, it has only a calibrated one."""
    has_fit = "ok" in table.colnames or "cal_ok" not in table.colnames
    return FATAL if has_fit else FATAL | Flag.Uncalibrated


def valid(table: Table) -> np.ndarray:
    """Which rows have a valid shape."""
    return (flag_bits(table) & int(fatal(table)) == 0) & np.isfinite(values(table, "e1", "e2")).all(
        0
    )


def point_like(table: Table) -> np.ndarray:
    """Which rows are PSF stars, or as small as the PSF. Their deconvolved shapes are only noise."""
    found = np.zeros(len(table), bool)
    if "star" in table.colnames:
        found |= values(table, "star")[0] > 0
    if {"observed_sigma", "psf_sigma"} <= set(table.colnames):
        size, psf = values(table, "observed_sigma", "psf_sigma")
        found |= (size > 0) & (size < _LEAST_RESOLVED * psf)
    return found


def galaxies(table: Table) -> np.ndarray:
    """Which rows count in a mean shape."""
    return valid(table) & ~point_like(table)


def unit_label(table: Table, name: str, default: str = "") -> str:
    """A column's unit for an axis label, as ' (arcsec)', with matplotlib's $ escaped."""
    unit = str(table[name].unit or default).replace("$", r"\$")
    return f" ({unit})" if unit else ""


def thinned(rows: np.ndarray, most: int = 20_000) -> np.ndarray:
    """Evenly spaced indices of the true rows: more points than this only hide each other."""
    indices = np.flatnonzero(rows)
    return indices[:: max(1, -(-len(indices) // most))]


def dot_size(count: int) -> float:
    """A marker area that keeps a crowd of points readable."""
    return float(np.clip(4000 / max(count, 1), 1.5, 28))
