"""Our own catalogue, after a person or a spreadsheet has been at its names and its booleans."""

import re
from collections.abc import Sequence

import numpy as np
from astropy.table import Table

from egljax.data import schema
from egljax.errors import InputError
from egljax.io.tables.plain_csv import META_COLUMN
from egljax.io.tables.typed_values import FALSE_WORDS, TRUE_WORDS, tidy, to_numbers, unreadable

#: A table is taken for ours if it has our column of header keys, or one of each of these.
_MARKS, _SHAPES = {"ok", "cal_ok", "cal_weight"}, {"e1", "cal_e1", "star_e1"}
#: In a column that must hold booleans, these are no other words.
_YES, _NO = (
    {"1", "1.0", "t", "y", "yes", "ja", "oui", "sí"},
    {"0", "0.0", "f", "n", "no", "nein", "non"},
)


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
    """In place, if the table is ours."""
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
    letters = re.sub(r"[\W_]", "", tidy(name).casefold())
    snake = re.sub(r"[\W_]+", "_", tidy(name).casefold()).strip("_")
    if letters == META_COLUMN or schema.find(snake):
        return META_COLUMN if letters == META_COLUMN else snake
    return next((known for known in schema.names() if known.replace("_", "") == letters), None)


def _booleans(cells: np.ndarray, name: str, source: str) -> np.ndarray:
    words, places = np.unique(np.asarray(cells), return_inverse=True)
    said = [tidy(word).casefold() for word in words.tolist()]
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
