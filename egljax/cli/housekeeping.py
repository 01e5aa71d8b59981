"""Less time spent on memory, in a process that is nothing but the command."""

import atexit
import contextlib
import ctypes
import gc

_M_TRIM_THRESHOLD, _M_MMAP_MAX = -1, -4


def collect_seldom() -> None:
    """Importing and tracing make a million objects, and hardly any garbage."""
    gc.set_threshold(20_000)
    atexit.register(gc.freeze)


def reuse_large_arrays() -> None:
    """Have glibc keep a freed image for the next. Paging each in takes a tenth of a CCD's time."""
    with contextlib.suppress(AttributeError, OSError, TypeError):
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_TRIM_THRESHOLD, 128 << 20)
        mallopt(_M_MMAP_MAX, 0)
