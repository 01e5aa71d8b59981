"""The threads that run chunks."""

import os
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np


@cache
def lasting_threads(count: int) -> ThreadPoolExecutor:
    """One pool for the whole process, since a new thread would have to map its memory afresh."""
    # Once glibc has freed a block this large, it reuses a chunk's memory without new page faults.
    np.empty(31 << 20, np.uint8)
    return ThreadPoolExecutor(count, "egljax")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lasting_threads.cache_clear)
