"""Numbers, booleans and angles as people and spreadsheets write them.

pandas and Babel must be told the decimal mark, and Babel takes five times as long for a cell.
"""

import math
import re
import unicodedata
import warnings
from collections.abc import Iterable, Sequence

import numpy as np

from egljax.errors import InputError

_PUNCTUATION = str.maketrans({"−": "-", "–": "-", "—": "-", "‑": "-", "’": "'", "”": '"', "º": "°"})
_INTEGER = re.compile(r"0|-?[1-9][0-9]*")
_PLAIN = re.compile(r"[+-]?(?:(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?|(?i:nan|inf|infinity))")
_SPACED_THOUSANDS = re.compile(r"[+-]?\d{1,3}(?:[ ']\d{3})+(?:[.,]\d*)?")
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(?:,\d{3})+(?:\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(?:\.\d{3})+(?:,\d*)?"),
}
_OTHER_MARK = {".": ",", ",": "."}
_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_LAST_MARK = re.compile(r"[+-]?[\d.,' ]*([.,])\d+(?:[eE][+-]?\d+)?")
_MISSING = re.compile(r"(?i)|-+|\?|n/?a|null|none|#[a-z/0]+[!?]?")
#: The words for true and false that spreadsheets save, in their languages.
_TRUE = (
    "true wahr vrai verdadero verdadeiro vero waar sant sand sann tosi prawda pravda igaz doğru "
    "истина"
)
_FALSE = (
    "false falsch faux falso onwaar falskt falsk usann epätosi fałsz nepravda hamis yanliş yanlış "
    "ложь"
)
TRUE_WORDS, FALSE_WORDS = frozenset(_TRUE.split()), frozenset(_FALSE.split())


class AmbiguousNumberError(InputError):
    """Nothing shows whether the mark in a number such as '1,236' is decimal."""


def plain_text(text: str) -> str:
    """Full-width and typographic characters as their plain forms, without outer spaces."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text.translate(_PUNCTUATION))
    return text.strip()


def exact_integers(cells: Sequence[str]) -> np.ndarray | None:
    """The cells as integers, if that loses nothing: not '007', nor a number of 30 digits."""
    if all(len(cell) <= 20 and _INTEGER.fullmatch(cell) for cell in cells):
        values = [int(cell) for cell in cells]
        for dtype in (np.int64, np.uint64):
            try:
                return np.array(values, dtype)
            except OverflowError:
                continue
    return None


def parse_column(cells: Sequence[str], decimal_mark: str | None, where: str) -> np.ndarray:
    """Integers, floats or booleans if every cell is one or is missing; or else the text."""
    integers = exact_integers(cells)
    if integers is not None:
        return integers
    words = TRUE_WORDS | FALSE_WORDS
    if all(cell.casefold() in words for cell in cells):
        return np.array([cell.casefold() in TRUE_WORDS for cell in cells])
    if any(cell.isdecimal() and (len(cell) > 15 or cell[0] == "0" != cell) for cell in cells):
        return np.array(cells, str)
    values = to_numbers(cells, decimal_mark, where)
    return np.array(cells, str) if unreadable(cells, values) else values


def unreadable(cells: Sequence[str], values: np.ndarray) -> list[int]:
    """The rows whose cell gave NaN, although it neither says so nor is marked as missing."""
    unread = ((row, plain_text(cells[row])) for row in np.flatnonzero(np.isnan(values)).tolist())
    return [row for row, cell in unread if not (_MISSING.fullmatch(cell) or _PLAIN.fullmatch(cell))]


def evident_decimal_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark, where the cells show it: '1,5' does, and '1,500' does not."""
    marks = set()
    for cell in cells:
        match = _LAST_MARK.fullmatch(cell)
        if match and cell.count(match[1]) == 1 and not _AMBIGUOUS.fullmatch(cell):
            marks.add(match[1])
    return marks.pop() if len(marks) == 1 else None


def to_numbers(cells: Sequence[str], decimal_mark: str | None, where: str) -> np.ndarray:
    """Floats, with NaN for what is no number. ``decimal_mark`` is the file's, if it is known."""
    if decimal_mark != "," and all(map(_PLAIN.fullmatch, cells)):
        return np.array(cells, float)
    cells = [plain_text(cell) for cell in cells]
    evident = evident_decimal_mark(cells)
    mark = evident or decimal_mark or "."
    ambiguous = [cell for cell in cells if _AMBIGUOUS.fullmatch(cell) and mark not in cell]
    # Programs write points in any locale, so points group thousands only beside whole numbers.
    grouped = decimal_mark == "." or (decimal_mark and any(map(_INTEGER.fullmatch, cells)))
    if ambiguous and not (evident or grouped):
        readings = (f"{_number(ambiguous[0], each):g}" for each in ".,")
        raise AmbiguousNumberError(
            f"{where}: {ambiguous[0]!r} in data row {cells.index(ambiguous[0]) + 1} could be "
            f"{' or '.join(readings)}: write numbers as 1234.5, with no mark for thousands"
        )
    return np.array([_number(cell, mark) for cell in cells], float)


def _number(text: str, mark: str) -> float:
    if text[:1] == "(" and text[-1:] == ")":
        text = f"-{text[1:-1]}"
    elif text[-1:] == "-":
        text = f"-{text[:-1]}"
    if _SPACED_THOUSANDS.fullmatch(text):
        text = re.sub("[ ']", "", text)
    elif _GROUPED[mark].fullmatch(text):
        text = text.replace(_OTHER_MARK[mark], "")
    text = text.replace(",", ".")
    return float(text) if _PLAIN.fullmatch(text) else math.nan


def sexagesimal_degrees(text: str, *, hours: bool) -> float:
    """'12:30:00', '12 30 00', '12h30m00s' or '-0°30′00″' in degrees; NaN for anything else.

    ``hours`` tells what the first field is where the text has no letter for it.
    """
    from astropy.coordinates import Angle

    text = (
        plain_text(text).replace(",", ".").replace("′′", '"').replace("''", '"').replace("′", "'")
    )
    with warnings.catch_warnings():
        # Fields of 60.0 come from rounding, which astropy allows with a warning.
        warnings.simplefilter("ignore")
        try:
            return float(Angle(text.lower(), "hourangle" if hours else "deg").deg)
        except (ValueError, TypeError):
            return math.nan
