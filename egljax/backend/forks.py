"""Refusing to compute in a process that was forked after JAX had started.

A fork copies none of XLA's threads, so the child would wait for them for ever.
"""

import os
import sys
import threading
from pathlib import Path


def _jax_has_started() -> bool:
    """JAX has no public way to ask this that does not also start it."""
    return bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None))


def _lacks_native_threads() -> bool:
    """On Linux, this tells of a fork that came before egljax was imported."""
    return 0 < len(list(Path("/proc/self/task").glob("*"))) <= threading.active_count()


def _note_fork() -> None:
    global _forked
    _forked = _jax_has_started()


_forked = _jax_has_started() and _lacks_native_threads()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def is_forked() -> bool:
    """Whether this process has JAX's state without its threads."""
    return _forked


def refuse_if_forked() -> None:
    """Raise RuntimeError where JAX would hang."""
    if _forked:
        raise RuntimeError(
            "this process was forked after JAX had started, and JAX cannot run in it: start the "
            'workers with multiprocessing.get_context("spawn"), or fork before anything uses JAX'
        )
