"""Keeping compiled code on disk, in a folder that many processes may share."""

import contextlib
import hashlib
import os
import pickle
import platform
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import TypeVar

import filelock
import jax
import jaxlib
from jax.extend import source_info_util

from egljax.backend.notice import say_compiling

Made = TypeVar("Made")

#: The layers whose code is compiled into kernels.
_LAYERS = (
    *("backend", "geometry", "basis", "psf", "noise", "data"),
    *("observe", "solver", "calibration", "batch"),
)
_FORMAT = 3
_IMPORTED = time.time()


def cache_folder() -> Path | None:
    """EGLJAX_CACHE, or else the user's cache folder. None if it is "off" or cannot be made."""
    chosen = os.environ.get("EGLJAX_CACHE")
    if chosen == "off":
        return None
    caches = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folder = Path(chosen or Path(caches, "egljax"))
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


def entry_name(kind: str, *words: object) -> str:
    """The name of what is made from ``words``, by this JAX and for this processor."""
    digest = hashlib.sha256(repr((_machine(), words)).encode()).hexdigest()
    return f"v{_FORMAT}-{kind}-{digest[:32]}"


def kept(
    name: str | None,
    make: Callable[[], Made],
    dump: Callable[[Made], bytes] = pickle.dumps,
    load: Callable[[bytes], Made] = pickle.loads,
) -> Made:
    """The entry ``name``. If it is missing, one process makes it while the others wait."""
    folder = cache_folder()
    path = folder / name if folder and name else None
    # Whatever keeps an entry from being loaded or saved costs only time.
    with contextlib.suppress(Exception):
        return load(_read(path))
    with _locked(path):
        with contextlib.suppress(Exception):
            return load(_read(path))
        say_compiling(folder)
        # One traceback serves all operations, since noting each one's own slows tracing.
        with source_info_util.user_context(source_info_util.current().traceback):
            made = make()
        if path:
            with contextlib.suppress(Exception):
                _write(path, dump(made))
        return made


def _read(path: Path | None) -> bytes:
    content = path.read_bytes() if path else b""
    if content[:32] != hashlib.sha256(content[32:]).digest():
        raise LookupError(path)
    return content[32:]


def _write(path: Path, content: bytes) -> None:
    """Replace an entry in one step, so that no reader sees a part of it."""
    with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
        Path(scratch, "entry").write_bytes(hashlib.sha256(content).digest() + content)
        Path(scratch, "entry").replace(path)


@contextlib.contextmanager
def _locked(path: Path | None) -> Iterator[None]:
    """A lock that ends with its process. Where none can be had, each process works for itself."""
    with contextlib.ExitStack() as held:
        with contextlib.suppress(OSError, NotImplementedError):
            if path:
                lock = path.parent / "locks" / path.name
                held.enter_context(filelock.FileLock(lock, fallback_to_soft=False))
        yield


def name_by_source(*words: object) -> str | None:
    """A name for what the package's source makes of ``words``, if the source says what that is.

    It does not for a closure, nor once a file has changed under the running process.
    """
    try:
        return entry_name("source", source_fingerprint(), _described(words))
    except LookupError:
        return None


def source_fingerprint() -> list[str]:
    """The source of all that a kernel may call."""
    package = Path(__file__).parents[1]
    return [_digest(package, "*.py"), *(_digest(package / layer, "**/*.py") for layer in _LAYERS)]


def _described(what: object) -> object:
    """``what`` with each function as its name and source, since its address changes."""
    if isinstance(what, tuple):
        return type(what).__name__, *map(_described, what)
    if not hasattr(what, "__qualname__"):
        return what
    file = getattr(sys.modules.get(what.__module__), "__file__", None)
    if "<" in what.__qualname__ or file is None:
        raise LookupError(what)
    return what.__module__, what.__qualname__, _digest(Path(file).parent, "*.py")


@cache
def _digest(folder: Path, pattern: str) -> str:
    paths = sorted(folder.glob(pattern))
    try:
        digest = hashlib.sha256(b"".join(path.read_bytes() for path in paths)).hexdigest()
        if any(path.stat().st_mtime > _IMPORTED for path in paths):
            raise LookupError(folder)
    except OSError as error:
        raise LookupError(folder) from error
    return digest


@cache
def _machine() -> tuple[str | None, ...]:
    processor = platform.machine() + platform.node()
    with contextlib.suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        processor = next(line for line in lines if line.startswith(("flags", "Features")))
    return jax.__version__, jaxlib.__version__, processor, os.environ.get("XLA_FLAGS")
