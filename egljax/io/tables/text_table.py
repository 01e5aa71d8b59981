"""A table that was typed, or saved by a spreadsheet: its encoding, header, separator and rows."""

import csv
import itertools
import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from astropy.table import Table

from egljax.errors import InputError, InputWarning
from egljax.io.fits_file import unpacking
from egljax.io.tables.column_names import ID_KEYS, UNITS, Positions, find_positions, split_unit
from egljax.io.tables.our_csv import META_COLUMN, our_names, restore
from egljax.io.tables.text_values import (
    AmbiguousNumberError,
    evident_decimal_mark,
    exact_integers,
    parse_column,
    plain_text,
)

#: A table has too few words to tell one code page from another, so only one is a candidate.
_CODE_PAGE = "cp1252"
_UNICODE = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
_SPREADSHEET_STARTS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")

_SPACES = " "
_SEPARATORS = (";", "\t", ",", "|", _SPACES)
_HEADER_WITHIN_LINES, _ROWS_SAMPLED = 1000, 200
_WORD = re.compile(r'"([^"]*)"|(\S+(?:\s[(\[][^\s\d()\[\]]+[)\]])?)')
_COMMENT = re.compile(r"\s*#(?![A-Z/0]+[!?]|N/A)")
_RULE = re.compile(r"[\s,;|:+=-]*|\s*```.*")
_NUMERIC = re.compile(r"[\s(+-]*[.,]?\d")
_TOTAL = re.compile(r"(?i)(grand )?(totals?|sum|mean|average):?")


def read_lines(path: Path, encoding: str | None = None) -> list[str]:
    """A text file's lines, without their ends, in the ``encoding`` given or else detected."""
    import chardet

    with unpacking(path) as file:
        data = file.read()
    if data.startswith(_SPREADSHEET_STARTS):
        raise InputError(f"{path} is a spreadsheet or a zip archive: save the table as CSV")
    candidates, whole = (*_UNICODE, _CODE_PAGE), len(data) + 1
    found = encoding or chardet.detect(
        data, max_bytes=whole, include_encodings=candidates, compat_names=False
    ).get("encoding")
    guessed = not encoding and found == _CODE_PAGE
    try:
        text = data.decode(found or "utf-8", "replace" if guessed else "strict")
    except LookupError:
        raise InputError(f"there is no text encoding called {encoding!r}") from None
    except UnicodeError as error:
        cause = f"{found} text: {error}" if found else "a catalogue in FITS, Parquet or text"
        raise InputError(f"{path} is not {cause}") from None
    if guessed:
        warnings.warn(
            f"{path} is not UTF-8, so it was read as Windows-1252. Numbers are not affected; if "
            "names come out wrong, give the code page, as in --encoding cp1251",
            InputWarning,
            stacklevel=2,
        )
    # Files joined end to end have marks in the middle, and fixed-width exports pad with NULs.
    text = text.replace("\ufeff", "").replace("\0", "").rstrip("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n").split("\n")


@dataclass(frozen=True)
class _Header:
    line: int
    separator: str
    names: list[str]
    positions: Positions
    commented: bool

    def fits(self, cells: list[str]) -> bool:
        """Whether the cells are a row with a position."""
        columns = self.positions.pixel or self.positions.sky or ()
        return all(n < len(cells) and _NUMERIC.match(plain_text(cells[n])) for n in columns)


def read_delimited_table(
    lines: list[str], path: Path, positions: Sequence[str] | None, id_column: str | None
) -> Table:
    """The table under the line that names the position columns. Ids stay as they are written."""
    header = _find_header(lines, path, positions)
    rows = list(_rows(lines, header, path))
    units = rows.pop(0) if rows and _is_units(rows[0], header) else [""] * len(header.names)
    if rows and _TOTAL.fullmatch(next(filter(None, rows[-1]))):
        _warn(f"{path}: the last row holds totals, and was left out")
        rows.pop()
    mark = evident_decimal_mark(itertools.chain(*rows[:_ROWS_SAMPLED]))
    ids = (*ID_KEYS, split_unit(id_column or "id")[0])
    columns = zip(*rows, strict=True) if rows else [()] * len(header.names)
    table = Table()
    names = our_names(_unique(header.names))
    for name, unit, cells in zip(names, units, columns, strict=True):
        if split_unit(name)[0] in ids or name == META_COLUMN:
            integers = exact_integers([re.sub(r"\.0+$", "", cell) for cell in cells])
            table[name] = np.array(cells, str) if integers is None else integers
        elif name in header.names or any(cells) or not name.startswith("column_"):
            # Spreadsheets put semicolons between values where the comma is the decimal mark.
            commas = header.separator == ";" and not all("." in cell for cell in cells if cell)
            try:
                where = f"{path}, column {name}"
                table[name] = parse_column(cells, mark or ("," if commas else None), where)
            except AmbiguousNumberError as error:
                if names.index(name) in header.positions.columns:
                    raise
                _warn(f"{error}. The column is kept as text")
                table[name] = np.array(cells, str)
            table[name].unit = _unit(unit)
    return restore(table)


def _split(line: str, separator: str) -> list[str]:
    if separator == _SPACES:
        return [quoted or word for quoted, word in _WORD.findall(line)]
    return [cell.strip() for cell in next(_reader([line[:100_000]], separator), [])]


def _reader(lines: Sequence[str] | Iterator[str], separator: str) -> Iterator[list[str]]:
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _find_header(lines: list[str], path: Path, chosen: Sequence[str] | None) -> _Header:
    """The line above the data that names the positions, and the separator that splits it so.

    CleverCSV's and csv's sniffers mistake decimal commas and sexagesimal spaces for separators.
    """
    candidates: list[_Header] = []
    widths: dict[str, int] = {}
    for number, line in enumerate(lines[:_HEADER_WITHIN_LINES]):
        split = {mark: _split(line, mark) for mark in _SEPARATORS}
        if not _COMMENT.match(line) and any(h.fits(split[h.separator]) for h in candidates):
            widths = {mark: len(cells) for mark, cells in split.items()}
            break
        for separator in _SEPARATORS:
            names = _split(line.lstrip(" #"), separator)
            positions = find_positions(names, chosen)
            if positions.columns:
                commented = bool(_COMMENT.match(line))
                candidates.append(_Header(number, separator, names, positions, commented))
    if not candidates:
        wanted = " and ".join(chosen) if chosen else "x and y, or ra and dec"
        first = next((line.strip() for line in lines if line.strip()), None)
        if first is None:
            raise InputError(f"{path} is empty")
        raise InputError(
            f"{path} has no header row that names {wanted} (it begins {first[:60]!r}): "
            "add one, or name the two columns with --position-columns"
        )

    def rank(header: _Header) -> tuple[bool, ...]:
        width = widths.get(header.separator, 0)
        return width > 1, width == len(header.names), not header.commented

    best = max(candidates, key=lambda header: (rank(header), header.line))
    # 'id, x, y' also splits on its spaces, so the separator is chosen apart from the widths.
    return next(h for h in candidates if h.line == best.line and rank(h)[0] == rank(best)[0])


def _rows(lines: list[str], header: _Header, path: Path) -> Iterator[list[str]]:
    width, body = len(header.names), lines[header.line + 1 :]
    for number, cells in _records(body, header, path, _comments(body, header, path)):
        if not any(cells) or cells == header.names:
            continue
        if len(cells) != width:
            cells = _to_header_width(cells, header, f"{path}, line {number}")
        yield cells


def _comments(body: list[str], header: _Header, path: Path) -> set[str]:
    """The lines that are comments. '#7,10.5,20.5' is a row, whose id begins with '#'."""
    hashed = [line for line in body if _COMMENT.match(line)]
    ours = META_COLUMN in our_names(header.names)
    rows = set()
    for line in hashed:
        cells = _split(line, header.separator)
        whole = len(cells) == len(header.names) and cells[1:] != header.names[1:]
        # Between spaces, the words of a comment are too easily as many as the columns.
        blank = header.separator != _SPACES and not all(cells[1:])
        like_a_row = header.fits(cells) or (whole and blank and 0 not in header.positions.columns)
        if (ours and whole) or (re.match(r"\s*#\S", line) and like_a_row):
            rows.add(line)
    if rows and not ours and not all(line in rows or _RULE.fullmatch(line) for line in body):
        first = _split(next(line for line in hashed if line in rows), header.separator)[0]
        _warn(
            f"{path}: {len(rows):,} of its rows begin with '#', such as {first!r}, and were kept. "
            "To leave one out, put a space after the '#'"
        )
    return set(hashed) - rows


def _records(
    body: list[str], header: _Header, path: Path, comments: set[str]
) -> Iterator[tuple[int, list[str]]]:
    numbered = enumerate(body, header.line + 2)
    for number, line in numbered:
        if _RULE.fullmatch(line) or line in comments:
            continue
        if header.separator == _SPACES:
            yield number, _split(re.sub(r"\s#\s.*", "", line), _SPACES)
        elif '"' not in line:
            yield number, [cell.strip() for cell in line.split(header.separator)]
        else:
            # A quoted cell may hold line breaks, so the reader may take more lines.
            more = itertools.chain([line], (text for _, text in numbered), ['\0"'])
            try:
                cells = next(_reader((f"{text}\n" for text in more), header.separator))
            except csv.Error:
                raise InputError(
                    f"{path}, line {number}: a quotation mark is never closed, or a cell is longer "
                    f"than the limit of {csv.field_size_limit():,} characters"
                ) from None
            if "\0" in cells[-1]:
                raise InputError(f"{path}, line {number}: a quotation mark is never closed")
            yield number, [cell.strip() for cell in cells]


def _to_header_width(cells: list[str], header: _Header, where: str) -> list[str]:
    """A row of the header's width, from one that is longer or shorter."""
    width, sky = len(header.names), header.positions.sky
    if header.separator in ("\t", _SPACES):
        words = " ".join(cells).split()
        if len(words) == width:
            return words
        if sky and len(words) == width + 4:
            for column in sorted(sky):
                words[column : column + 3] = [" ".join(words[column : column + 3])]
            return words
    if any(cells[width:]):
        raise InputError(
            f"{where} has {len(cells)} values but the header has {width} names: "
            "put quotes round any value that holds the separator"
        )
    if header.separator == _SPACES:
        _warn(f"{where} has {len(cells)} of {width} values; the last were taken to be missing")
    return (cells + [""] * width)[:width]


def _unit(text: str) -> str | None:
    return UNITS.get(plain_text(text).casefold().strip('()[]"'))


def _is_units(cells: list[str], header: _Header) -> bool:
    if any(_NUMERIC.match(cell) for cell in cells):
        return False
    return any(_unit(cells[n]) or cells[n][:1] in ("(", "[") for n in header.positions.columns)


def _unique(names: list[str]) -> list[str]:
    return [
        name if name and name not in names[:number] else f"{name or 'column'}_{number + 1}"
        for number, name in enumerate(names)
    ]


def _warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=3)
