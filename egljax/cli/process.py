"""Settings of a command's whole process: its output's encoding, Ctrl-C, and its use of memory."""

import atexit
import codecs
import ctypes
import gc
import io
import os
import signal
import socket
import sys
import threading
import time
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager, suppress

_HANDLER = "egljax.transliterate"
_ASCII = dict(zip("″“”′‘’×−–—·µ†⟨⟩⊕", "\"\"\"'''x---*u+<>+", strict=True))
_ASCII |= {"•": "*", "→": "->", "±": "+/-", "≈": "~", "≥": ">=", "≤": "<=", "°": "deg", "√": "sqrt"}
_SUPERSCRIPTS = dict(zip("⁰¹²³⁴⁵⁶⁷⁸⁹⁻", "0123456789-", strict=True))

#: How long the command has to tidy up by itself. Files are written whole, so none is damaged.
_GRACE_SECONDS = 1.0

_M_TRIM_THRESHOLD, _M_MMAP_MAX = -1, -4


def transliterate_output() -> None:
    """Have stdout and stderr write 'sigma' for σ, and so on, if they cannot encode it."""
    codecs.register_error(_HANDLER, _transliterate)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # That handler gives back the bytes of a file's name, and UTF-8 has everything else.
            complete = stream.errors == "surrogateescape" and stream.encoding.lower() == "utf-8"
            stream.reconfigure(errors=stream.errors if complete else _HANDLER)


def _transliterate(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    text, start = error.object, error.start
    character = text[start]
    if character in _SUPERSCRIPTS:
        # Or 10⁴ would read as 104.
        return "^" * (text[start - 1 : start] not in _SUPERSCRIPTS) + _SUPERSCRIPTS[
            character
        ], start + 1
    name = unicodedata.name(character, "")
    if name.startswith("GREEK"):
        return name.split()[-1].lower(), start + 1
    plain = unicodedata.normalize("NFKD", character).encode("ascii", "ignore")
    escaped = character.encode("ascii", "backslashreplace")
    return _ASCII.get(character, (plain or escaped).decode()), start + 1


def end_soon_after_interrupt(status: int, told: threading.Event) -> None:
    """Exit with ``status`` soon after Ctrl-C. ``told`` is set once the user has had a message.

    Python raises KeyboardInterrupt only between two lines of the main thread, and then waits for
    all other threads. But it writes each signal to a socket at once, and a thread can watch that.
    """
    if threading.current_thread() is not threading.main_thread():
        return
    reader, writer = socket.socketpair()
    writer.setblocking(False)
    signal.set_wakeup_fd(writer.fileno(), warn_on_full_buffer=False)

    def watch() -> None:
        with reader, writer:
            while signal.SIGINT not in reader.recv(64):
                pass
            time.sleep(_GRACE_SECONDS)
            if not told.is_set():
                os.write(2, b"\negljax: error: interrupted\n")
            os._exit(status)

    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def lasting_objects() -> Iterator[None]:
    """Keep the garbage collector off what imports make: that saves a tenth of one CCD's time."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def end_without_collecting() -> None:
    """Skip the garbage collection at exit, since the system takes the memory back anyway."""
    atexit.register(gc.freeze)


def reuse_large_arrays() -> None:
    """Have glibc keep a freed image for the next. Paging each in takes a tenth of a CCD's time."""
    with suppress(AttributeError, OSError, TypeError):
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_TRIM_THRESHOLD, 128 << 20)
        mallopt(_M_MMAP_MAX, 0)
