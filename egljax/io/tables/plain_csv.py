"""Our CSV: a header row and data rows, and nothing that would trip a plain CSV reader.

Comment lines would, so the header keys, units and array shapes ride in a last column,
``egljax``, as ``KEY=value`` items. They repeat down the rows, so they outlive sorting and most
filtering, and no cell is empty.
"""

import csv
import itertools
import json
import re
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import quote, unquote

import numpy as np
from astropy.table import Table

META_COLUMN = "egljax"

_ROWS_AT_ONCE = 20_000
_FORMULA = re.compile(r"'*(?:[=@\t\r]|[+-](?!\d+\.?\d*$))")


def write_csv(table: Table, path: Path) -> None:
    """Write a table and its metadata."""
    columns = dict(_flat_columns(table))
    items = list(_items(table))
    spread = min(len(table), len(items))
    notes = itertools.cycle(" ".join(items[row::spread]) for row in range(spread))
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow([*map(_defused, columns), META_COLUMN])
        for start in range(0, len(table), _ROWS_AT_ONCE):
            cells = [_cells(column[start : start + _ROWS_AT_ONCE]) for column in columns.values()]
            writer.writerows(zip(*cells, notes, strict=False))


def restore(table: Table) -> Table:
    """Undo ``write_csv`` on a table read from its file. Any other table is left as it is."""
    if META_COLUMN not in table.colnames or table[META_COLUMN].dtype.kind != "U":
        return table
    cells = dict.fromkeys(np.asarray(table[META_COLUMN]).tolist())
    items = [item.partition("=") for cell in cells for item in cell.split()]
    items = [item for item in items if item[1]]  # not a note that someone typed there
    table.remove_column(META_COLUMN)
    for name in table.colnames:
        if table[name].dtype.kind == "U":
            table[name][:] = [_rearmed(text) for text in np.asarray(table[name]).tolist()]
        if _rearmed(name) != name:
            table.rename_column(name, _rearmed(name))
    entries = {unquote(key): _decoded(value) for key, _, value in items}
    for key, value in entries.items():
        if key.startswith("shape:"):
            _gather(table, key.removeprefix("shape:"), tuple(map(int, str(value).split("x"))))
    for key, value in entries.items():
        if key.startswith("unit:") and key.removeprefix("unit:") in table.colnames:
            table[key.removeprefix("unit:")].unit = value
        elif not key.startswith(("unit:", "shape:")):
            table.meta[key] = value
    return table


def _element_names(name: str, shape: tuple[int, ...]) -> list[str]:
    return ["_".join([name, *map(str, index)]) for index in np.ndindex(shape)]


def _flat_columns(table: Table) -> Iterator[tuple[str, np.ndarray]]:
    for name in table.colnames:
        values, shape = np.ma.asarray(table[name].data), table[name].shape[1:]
        for element, index in zip(_element_names(name, shape), np.ndindex(shape), strict=True):
            yield element, values[:, *index]


def _gather(table: Table, name: str, shape: tuple[int, ...]) -> None:
    elements = _element_names(name, shape)
    if set(elements) <= set(table.colnames):
        stacked = np.ma.stack([table[element].data for element in elements], axis=1)
        values = stacked if np.ma.is_masked(stacked) else stacked.data
        index = table.colnames.index(elements[0])
        table.remove_columns(elements)
        table.add_column(values.reshape(len(values), *shape), index=index, name=name)


def _items(table: Table) -> Iterator[str]:
    entries = dict(table.meta)
    for name in table.colnames:
        if table[name].unit is not None:
            entries[f"unit:{name}"] = str(table[name].unit)
        if table[name].ndim > 1:
            entries[f"shape:{name}"] = "x".join(map(str, table[name].shape[1:]))
    for key, value in entries.items():
        plain = isinstance(value, bool | int | float)
        text = json.dumps(value) if plain else f"'{quote(str(value), safe='/[]():+*')}'"
        yield f"{quote(key, safe=':')}={text}"


def _decoded(text: str) -> str | float:
    try:
        return json.loads(text)
    except ValueError:
        return unquote(text.strip("'"))


def _cells(values: np.ndarray) -> list[str]:
    data = np.ma.getdata(values)
    if data.dtype.kind == "S":
        data = np.char.decode(data, "utf-8", "replace")
    cells = data.astype(str).tolist()
    if data.dtype.kind not in "biuf":
        cells = [_defused(text) for text in cells]
    for row in np.flatnonzero(np.ma.getmaskarray(values)):
        cells[row] = ""
    return cells


def _defused(text: str) -> str:
    """A leading apostrophe keeps a spreadsheet from running text as a formula."""
    return f"'{text}" if _FORMULA.match(text) else text


def _rearmed(text: str) -> str:
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text
