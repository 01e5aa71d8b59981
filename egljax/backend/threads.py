"""The threads that run chunks."""

import os
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Literal

import jax
import numpy as np

from egljax.backend.codegen import machine
from egljax.backend.forks import is_forked, refuse_if_forked


def cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def fits_in_kernels() -> bool:
    """Whether batches are fitted by generated kernels, and not by XLA."""
    return machine.is_wanted() and jax.default_backend() == "cpu"


@cache
def lasting_threads(purpose: Literal["batch", "callback"], count: int) -> ThreadPoolExecutor:
    """A pool for the whole process, since a new thread would have to map its memory afresh.

    A batch may wait for JAX, and JAX for a callback, so those two must not share threads.
    """
    # Only generated kernels read a chunk where it is. XLA's threads would have to copy it.
    if is_forked() and not fits_in_kernels():
        refuse_if_forked()
    # Once glibc has freed a block this large, it reuses a chunk's memory without new page faults.
    np.empty(31 << 20, np.uint8)
    return ThreadPoolExecutor(count, f"egljax-{purpose}")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lasting_threads.cache_clear)
