"""Decoding a text file, however it was saved."""

import codecs
import re
import warnings
from pathlib import Path

from egljax.errors import InputError, InputWarning
from egljax.io.fits_file import unpacking

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_UNDECODED = re.compile("[\udc80-\udcff]")
_AS_WINDOWS = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
_SPREADSHEET_STARTS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def read_lines(path: Path, encoding: str | None = None) -> list[str]:
    """The file's lines, without their ends. A byte-order mark outranks ``encoding``."""
    with unpacking(path) as file:
        data = file.read()
    if data.startswith(_SPREADSHEET_STARTS):
        raise InputError(f"{path} is a spreadsheet or a zip archive: save the table as CSV")
    encoding = _evident_encoding(data) or encoding
    try:
        text = data.decode(encoding) if encoding else _utf8_or_windows(data, path)
    except LookupError:
        raise InputError(f"there is no text encoding called {encoding!r}") from None
    except UnicodeError as error:
        raise InputError(f"{path} is not {encoding} text: {error}") from None
    # Files joined end to end have marks in the middle, and fixed-width exports pad with NULs.
    text = text.replace("\ufeff", "").replace("\0", "").rstrip("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n").split("\n")


def _evident_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    start = data[:400]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _utf8_or_windows(data: bytes, path: Path) -> str:
    start = data[:4096]
    if 20 * len(re.findall(rb"[\x01-\x08\x0e-\x19]", start)) > len(start):
        raise InputError(f"{path} is not a catalogue: it is neither FITS, Parquet nor text")
    text = data.decode("utf-8", "surrogateescape")
    stray = _UNDECODED.search(text)
    if stray is None:
        return text
    line = text.count("\n", 0, stray.start()) + 1
    warnings.warn(
        f"{path} is not UTF-8 (line {line}), so it was read as Windows-1252. Numbers are not "
        "affected; if names come out wrong, give the code page, as in --encoding cp1251",
        InputWarning,
        stacklevel=2,
    )
    return text.translate(_AS_WINDOWS)
