"""Compiling the steps of a batch fit, and keeping them on disk between runs."""

import contextlib
import hashlib
import os
import pickle
import platform
import tempfile
import threading
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import jax
import jaxlib
from jax.experimental import serialize_executable

#: The layers whose code is compiled here.
_LAYERS = ("geometry", "basis", "observe", "solver", "calibration", "batch")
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
    """Let JAX keep all else that it compiles in the same folder. It changes JAX's settings."""
    folder = cache_folder()
    if folder is not None and jax.config.jax_compilation_cache_dir is None:
        jax.config.update("jax_compilation_cache_dir", str(folder / "jax"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)


class Compiled:
    """A function, compiled once for each set of shapes.

    JAX's own cache is found by the traced program, and tracing a fit takes seconds. This one is
    found by the source code, the settings and the machine.
    """

    def __init__(self, build: Callable[..., Any], name: Any, devices: tuple[Any, ...]) -> None:
        self.build, self.name, self.devices = build, name, devices
        self.ready: dict[Any, Any] = {}
        self.lock = threading.Lock()

    def __call__(self, *arguments: Any) -> Any:
        """The function's value."""
        leaves, structure = jax.tree.flatten(arguments)
        kinds = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        key = (structure, kinds, jax.config.jax_enable_x64)
        with self.lock:
            if key not in self.ready:
                self.ready[key] = self._load_or_build(key, arguments)
        return self.ready[key](*arguments)

    def _load_or_build(self, key: Any, arguments: tuple[Any, ...]) -> Any:
        folder = cache_folder()
        if folder is None:
            return self.build(*arguments)
        devices = [(device.id, device.device_kind) for device in self.devices]
        words = repr((_fingerprint(), _stable(self.name), devices, key))
        path = folder / f"v{_CACHE_FORMAT}-{hashlib.sha256(words.encode()).hexdigest()[:32]}"
        # A missing or damaged entry, whatever it raises, is only compiled again.
        with contextlib.suppress(Exception):
            digest, stored = (content := path.read_bytes())[:32], content[32:]
            if digest == hashlib.sha256(stored).digest():
                return serialize_executable.deserialize_and_load(
                    *pickle.loads(stored), self.devices[0].client, self.devices
                )
        executable = self.build(*arguments)
        with contextlib.suppress(Exception):
            stored = pickle.dumps(serialize_executable.serialize(executable))
            with tempfile.TemporaryDirectory(dir=folder) as scratch:
                Path(scratch, "entry").write_bytes(hashlib.sha256(stored).digest() + stored)
                Path(scratch, "entry").replace(path)
        return executable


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
