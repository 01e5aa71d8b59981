"""Spending less of a command's time on memory."""

import atexit
import ctypes
import gc
from collections.abc import Iterator
from contextlib import contextmanager, suppress

_M_TRIM_THRESHOLD, _M_MMAP_MAX = -1, -4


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
    """The system takes the memory back anyway."""
    atexit.register(gc.freeze)


def reuse_large_arrays() -> None:
    """Have glibc keep a freed image for the next. Paging each in takes a tenth of a CCD's time."""
    with suppress(AttributeError, OSError, TypeError):
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_TRIM_THRESHOLD, 128 << 20)
        mallopt(_M_MMAP_MAX, 0)
