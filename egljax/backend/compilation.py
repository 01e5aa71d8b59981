"""Keeping compiled fits on disk between runs."""

import contextlib
import hashlib
import os
import pickle
import platform
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import jax
import jaxlib

from egljax.backend.executable import Kernel

#: The layers whose code is compiled here.
_LAYERS = ("geometry", "basis", "observe", "solver", "calibration", "batch", "backend")
_CACHE_FORMAT = 1


def cache_folder() -> Path | None:
    """EGLJAX_CACHE, or else the user's cache folder. None if it is "off" or cannot be made."""
    chosen = os.environ.get("EGLJAX_CACHE")
    if chosen == "off":
        return None
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folder = Path(chosen or Path(home, "egljax"))
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError:
        return None  # a read-only home costs only time
    return folder


def enable_compilation_cache() -> None:
    """Let JAX keep all else that it compiles, such as fits for a GPU, in the same folder."""
    folder = cache_folder()
    if folder is not None and jax.config.values["jax_compilation_cache_dir"] is None:
        jax.config.update("jax_compilation_cache_dir", str(folder / "jax"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)


def cached_kernel(
    build: Callable[[], Kernel | None], name: Any, devices: tuple[Any, ...]
) -> Kernel | None:
    """A kernel from disk, or else built and kept there.

    JAX's own cache is searched by the traced program, and tracing a fit takes seconds. This one
    is searched by ``name``, the source code and the machine.
    """
    folder = cache_folder()
    if folder is None:
        return build()
    words = repr((_fingerprint(), _stable(name), [device.id for device in devices]))
    path = folder / f"v{_CACHE_FORMAT}-{hashlib.sha256(words.encode()).hexdigest()[:32]}"
    # A missing or damaged entry, whatever it raises, is only compiled again.
    with contextlib.suppress(Exception):
        content = path.read_bytes()
        if content[:32] == hashlib.sha256(content[32:]).digest():
            return pickle.loads(content[32:]).loaded(devices)
    kernel = build()
    if kernel is not None:
        content = pickle.dumps(kernel.stored(devices))
        with contextlib.suppress(OSError), tempfile.TemporaryDirectory(dir=folder) as scratch:
            Path(scratch, "entry").write_bytes(hashlib.sha256(content).digest() + content)
            Path(scratch, "entry").replace(path)
    return kernel


def _stable(name: Any) -> Any:
    """The same with functions by name, since their addresses change from run to run."""
    if isinstance(name, tuple):
        return tuple(map(_stable, name))
    return f"{name.__module__}.{name.__qualname__}" if hasattr(name, "__qualname__") else name


@cache
def _fingerprint() -> str:
    """All else that compiled code depends on."""
    package, digest = Path(__file__).parents[1], hashlib.sha256()
    sources = [path for layer in _LAYERS for path in sorted(package.glob(f"{layer}/*.py"))]
    for path in (package / "flags.py", *sources):
        digest.update(path.read_bytes())
    processor = platform.machine() + platform.node()
    with contextlib.suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        processor = next(line for line in lines if line.startswith(("flags", "Features")))
    flags = os.environ.get("XLA_FLAGS")
    return repr((digest.hexdigest(), jax.__version__, jaxlib.__version__, processor, flags))
