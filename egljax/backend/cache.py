"""Keeping compiled code on disk, in a folder that many processes may share."""

import contextlib
import hashlib
import os
import platform
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import cache
from pathlib import Path

import jax
import jaxlib

#: The layers whose code is compiled into kernels.
_LAYERS = ("backend", "geometry", "basis", "data", "observe", "solver", "calibration", "batch")
_FORMAT = 2
_IMPORTED = time.time()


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


def entry_name(kind: str, *words: object) -> str:
    """The name of what is made from ``words``, by this JAX and for this processor."""
    digest = hashlib.sha256(repr((_machine(), words)).encode()).hexdigest()
    return f"v{_FORMAT}-{kind}-{digest[:32]}"


def read(name: str | None) -> bytes | None:
    """An entry, unless it is missing or damaged."""
    if name is None or (folder := cache_folder()) is None:
        return None
    try:
        content = (folder / name).read_bytes()
    except OSError:
        return None
    return content[32:] if content[:32] == hashlib.sha256(content[32:]).digest() else None


def write(name: str | None, content: bytes) -> None:
    """Replace an entry in one step, so that no reader sees a part of it."""
    if name and (folder := cache_folder()) is not None:
        with contextlib.suppress(OSError), tempfile.TemporaryDirectory(dir=folder) as scratch:
            Path(scratch, "entry").write_bytes(hashlib.sha256(content).digest() + content)
            Path(scratch, "entry").replace(folder / name)


@contextlib.contextmanager
def making(name: str | None) -> Iterator[None]:
    """Wait while another process makes an entry. The lock ends with its process, however it dies.

    Where the file system has no locks, each process makes the entry for itself.
    """
    with contextlib.ExitStack() as held:
        with contextlib.suppress(OSError, ImportError):
            import fcntl

            if name and (folder := cache_folder()) is not None:
                (folder / "locks").mkdir(exist_ok=True)
                fcntl.flock(held.enter_context(open(folder / "locks" / name, "w")), fcntl.LOCK_EX)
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
    """The same with each function as its name and source, since its address changes."""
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
