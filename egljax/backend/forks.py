"""Refusing to compute in a process that was forked after JAX had started.

A fork copies none of XLA's threads, so the child would wait for them for ever. Most public
functions are plain JAX, with no common entrance. So in such a child, and only there, the two ways
from egljax into XLA are closed: ``jax.numpy``, and the compiler. Other code is left as it is.
"""

import os
import sys
import traceback
from pathlib import Path

_forked = False


def _jax_has_started() -> bool:
    """JAX has no public way to ask this that does not also start it."""
    return bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None))


def _has_one_thread() -> bool:
    """On Linux, this tells of a fork that came before egljax was imported."""
    return len(list(Path("/proc/self/task").glob("*"))) == 1


class _ClosedNumpy:
    """Stands for ``jax.numpy``. Its types and constants are still there, but not its functions."""

    def __getattr__(self, name: str) -> object:
        value = getattr(sys.modules["jax.numpy"], name)
        if callable(value) and not isinstance(value, type):
            refuse_if_forked()
        return value


def _before_compiling(event: str, *_: object, **__: object) -> None:
    callers = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(None))
    if "compile" in event and any(
        name.startswith("egljax.") and name != __name__ for name in callers
    ):
        refuse_if_forked()


def _after_fork() -> None:
    global _forked
    if _forked or not _jax_has_started():
        return
    _forked = True
    sys.modules["jax"].monitoring.register_scalar_listener(_before_compiling)
    for name, module in list(sys.modules.items()):
        if name.startswith("egljax.") and "jnp" in vars(module):
            vars(module)["jnp"] = _ClosedNumpy()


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


if _jax_has_started() and _has_one_thread():
    _after_fork()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
