"""Saying that the wait is for the compiler."""

import logging
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

#: Has a record, at the level INFO, for each program that is made.
log = logging.getLogger("egljax.compiling")

_QUIET_SECONDS = 60.0
_wanted: bool | None = None
_last_shown = -float("inf")


@contextmanager
def shown(wanted: bool) -> Iterator[None]:
    """Decide whether the notice goes to standard error. Otherwise it does if that is a terminal."""
    global _wanted
    before, _wanted = _wanted, wanted
    try:
        yield
    finally:
        _wanted = before


def say_compiling(folder: Path | None) -> None:
    """Log it, with the folder that keeps the code, and show it at most once a minute."""
    from egljax.backend.codegen import machine  # it brings NumPy, which --help does without

    global _last_shown
    kept = f" The code is kept in {folder} for later runs." if folder else ""
    message = f"Compiling for these settings and sizes, which can take a minute.{kept}"
    if not machine.is_installed():
        message += " On Linux and macOS, llvmlite 0.45 or later makes a CPU's fits faster."
    log.info(message)
    wanted = bool(sys.stderr and sys.stderr.isatty()) if _wanted is None else _wanted
    if wanted and time.monotonic() > _last_shown + _QUIET_SECONDS:
        _last_shown = time.monotonic()
        print(message, file=sys.stderr, flush=True)
