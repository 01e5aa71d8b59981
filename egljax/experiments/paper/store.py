"""The result tables in a folder, which are also what lets a run resume."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
from astropy.table import Column, Table

from egljax._version import __version__
from egljax.errors import InputError
from egljax.experiments.paper.measure import COLUMNS
from egljax.experiments.paper.point import SETTINGS, Point
from egljax.experiments.paper.results import Row
from egljax.io.atomic import atomic_path

FORMAT_VERSION = 1


def table_path(folder: Path, name: str) -> Path:
    return folder / f"{name}.ecsv"


def read_rows(path: Path) -> tuple[dict[Point, Row], str]:
    """A table's rows, and the version of egljax that measured them."""
    try:
        table = Table.read(path, format="ascii.ecsv")
        if table.meta["EGLPAPER"] != FORMAT_VERSION or "failed" not in table.colnames:
            raise ValueError
        columns = (table[name].tolist() for name in table.colnames)
        rows = [dict(zip(table.colnames, row, strict=True)) for row in zip(*columns, strict=True)]
        rows = [{k: np.nan if v is None else v for k, v in row.items()} for row in rows]
        return {Point(**{k: row[k] for k in SETTINGS}): row for row in rows}, table.meta["EGLJAX"]
    except (ValueError, KeyError, TypeError, IndexError, StopIteration):
        raise InputError(
            f"{path} is not a table that this `egljax reproduce` can read: "
            "move it away, or add --overwrite to measure it again"
        ) from None


def write_rows(path: Path, rows: Iterable[Row], title: str) -> None:
    rows = list(rows)
    table = Table(meta={"EGLJAX": __version__, "EGLPAPER": FORMAT_VERSION, "TITLE": title})
    for name in SETTINGS:
        table[name] = [row[name] for row in rows]
    for quantity, description in COLUMNS.items():
        for name in (quantity, f"{quantity}_err"):
            values = [row.get(name, np.nan) for row in rows]
            if not np.isnan(values).all():
                table[name] = Column(values, description=description if name == quantity else None)
    with atomic_path(path, overwrite=True) as partial:
        table.write(partial, format="ascii.ecsv")


def rounded(row: Row) -> Row:
    """Five figures, which keep the tables small and make a fresh row equal to one read back."""
    return {
        k: float(f"{v:.5g}") if isinstance(v, float | np.floating) else v for k, v in row.items()
    }
