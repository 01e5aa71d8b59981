"""Decoding a text file, however it was saved."""

import warnings
from pathlib import Path

from egljax.errors import InputError, InputWarning
from egljax.io.fits_file import unpacking

#: A table has too few words to tell one code page from another, so only one is a candidate.
_CODE_PAGE = "cp1252"
_UNICODE = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
_SPREADSHEET_STARTS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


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
