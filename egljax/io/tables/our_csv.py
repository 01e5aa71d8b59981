"""Our catalogue as CSV: writing it, and restoring it even after a spreadsheet has saved it.

Comment lines would trip a plain CSV reader, so the header keys, units and array shapes are in a
last column, ``egljax``, as ``KEY=value`` items. They repeat down the rows, so they outlive sorting
and most filtering, and no cell is empty.
"""

import csv
import itertools
import json
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from urllib.parse import quote, unquote

import numpy as np
from astropy.table import Table

from egljax.data import schema
from egljax.errors import InputError
from egljax.io.tables.text_values import FALSE_WORDS, TRUE_WORDS, plain_text, to_numbers, unreadable

META_COLUMN = "egljax"

_ROWS_AT_ONCE = 20_000
_FORMULA = re.compile(r"'*(?:[=@\t\r]|[+-](?!\d+\.?\d*$))")

#: A table is taken for ours if it has our column of header keys, or one of each of these.
_MARKS, _SHAPES = {"ok", "cal_ok", "cal_weight"}, {"e1", "cal_e1", "star_e1"}
#: More words for true and false, which are safe only in a column that must hold booleans.
_YES, _NO = (
    {"1", "1.0", "t", "y", "yes", "ja", "oui", "sí"},
    {"0", "0.0", "f", "n", "no", "nein", "non"},
)


def write_csv(table: Table, path: Path) -> None:
    """Write a table and its metadata."""
    columns = dict(_flat_columns(table))
    items = list(_items(table))
    spread = min(len(table), len(items))
    notes = itertools.cycle(" ".join(items[row::spread]) for row in range(spread))
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow([*map(_escape_formula, columns), META_COLUMN])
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
            table[name][:] = [_unescape_formula(text) for text in np.asarray(table[name]).tolist()]
        if _unescape_formula(name) != name:
            table.rename_column(name, _unescape_formula(name))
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
        cells = [_escape_formula(text) for text in cells]
    for row in np.flatnonzero(np.ma.getmaskarray(values)):
        cells[row] = ""
    return cells


def _escape_formula(text: str) -> str:
    """Text with a leading apostrophe, if a spreadsheet would run it as a formula."""
    return f"'{text}" if _FORMULA.match(text) else text


def _unescape_formula(text: str) -> str:
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def our_names(names: list[str]) -> list[str]:
    """'Cal E1', 'CAL-E1' and 'calE1' as cal_e1. Another's table keeps its names."""
    found = [_our_name(name) for name in names]
    if not _is_ours(found):
        return names
    # A kept column may be called FLUX or Flags beside our own.
    return [
        new if new and new not in names and found.index(new) == place else name
        for place, (name, new) in enumerate(zip(names, found, strict=True))
    ]


def restore_names_and_booleans(table: Table, source: str) -> None:
    """Give our own catalogue the schema's names and types again, in place. Others are left."""
    if (names := our_names(table.colnames)) != table.colnames:
        table.rename_columns(table.colnames, names)
    if not _is_ours(names):
        return
    for name in names:
        kind = getattr(table[name], "dtype", np.dtype(bool)).kind
        if kind != "b" and (column := schema.find(name)) and column.kind is bool:
            table[name] = _booleans(np.ma.filled(table[name].astype(str), ""), name, source)
        elif kind == "U" and (column := schema.find(name)) and column.kind is float:
            table[name] = _numbers(np.ma.filled(table[name], "").tolist(), name, source)


def _is_ours(names: Sequence[str | None]) -> bool:
    return META_COLUMN in names or not (_MARKS.isdisjoint(names) or _SHAPES.isdisjoint(names))


def _our_name(name: str) -> str | None:
    letters = re.sub(r"[\W_]", "", plain_text(name).casefold())
    snake = re.sub(r"[\W_]+", "_", plain_text(name).casefold()).strip("_")
    if letters == META_COLUMN or schema.find(snake):
        return META_COLUMN if letters == META_COLUMN else snake
    return next((known for known in schema.names() if known.replace("_", "") == letters), None)


def _booleans(cells: np.ndarray, name: str, source: str) -> np.ndarray:
    words, places = np.unique(np.asarray(cells), return_inverse=True)
    said = [plain_text(word).casefold() for word in words.tolist()]
    if odd := [
        word for word in said if word not in TRUE_WORDS | FALSE_WORDS | _YES | _NO | {"", "nan"}
    ]:
        raise InputError(f"{source}: the column {name} holds {odd[0]!r}: write True or False")
    return np.array([word in TRUE_WORDS | _YES for word in said], bool)[places]


def _numbers(cells: list[str], name: str, source: str) -> np.ndarray:
    values = to_numbers(cells, None, f"{source}, column {name}")
    if rows := unreadable(cells, values):
        raise InputError(
            f"{source}: the column {name} holds {cells[rows[0]]!r} in data row {rows[0] + 1}: "
            "write a number, or leave it empty"
        )
    return values
