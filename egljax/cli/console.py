"""Printing where the output's encoding lacks a character, as a pipe's does on Windows."""

import codecs
import io
import sys
import unicodedata

_HANDLER = "egljax.stand_ins"
_STAND_INS = dict(zip("″“”′‘’×−–—·µ†⟨⟩⊕", "\"\"\"'''x---*u+<>+", strict=True))
_STAND_INS |= {"→": "->", "±": "+/-", "≈": "~", "≥": ">=", "≤": "<=", "°": "deg", "√": "sqrt"}
_RAISED = dict(zip("⁰¹²³⁴⁵⁶⁷⁸⁹⁻", "0123456789-", strict=True))


def print_with_stand_ins() -> None:
    """Have stdout and stderr write 'sigma' for σ, and so on, if they cannot encode it."""
    codecs.register_error(_HANDLER, _stand_ins)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # That handler gives back the bytes of a file's name, and UTF-8 has everything else.
            complete = stream.errors == "surrogateescape" and stream.encoding.lower() == "utf-8"
            stream.reconfigure(errors=stream.errors if complete else _HANDLER)


def _stand_ins(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    text, start = error.object, error.start
    character = text[start]
    if character in _RAISED:
        # Or 10⁴ would read as 104.
        return "^" * (text[start - 1 : start] not in _RAISED) + _RAISED[character], start + 1
    name = unicodedata.name(character, "")
    if name.startswith("GREEK"):
        return name.split()[-1].lower(), start + 1
    plain = unicodedata.normalize("NFKD", character).encode("ascii", "ignore")
    escaped = character.encode("ascii", "backslashreplace")
    return _STAND_INS.get(character, (plain or escaped).decode()), start + 1
