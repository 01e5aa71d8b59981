"""Keeping compiled code on disk, in a folder that many processes may share."""

import contextlib
import hashlib
import os
import platform
import sys
import tempfile
from collections.abc import Iterator
from functools import cache
from pathlib import Path

import jax
import jaxlib

#: The layers whose code is compiled into kernels.
_LAYERS = ("backend", "geometry", "basis", "data", "observe", "solver", "calibration", "batch")
_FORMAT = 2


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


def read(name: str) -> bytes | None:
    """An entry, unless it is missing or damaged."""
    if (folder := cache_folder()) is None:
        return None
    try:
        content = (folder / name).read_bytes()
    except OSError:
        return None
    return content[32:] if content[:32] == hashlib.sha256(content[32:]).digest() else None


def write(name: str, content: bytes) -> None:
    """Replace an entry in one step, so that no reader sees a part of it."""
    if (folder := cache_folder()) is not None:
        with contextlib.suppress(OSError), tempfile.TemporaryDirectory(dir=folder) as scratch:
            Path(scratch, "entry").write_bytes(hashlib.sha256(content).digest() + content)
            Path(scratch, "entry").replace(folder / name)


@contextlib.contextmanager
def making(name: str) -> Iterator[None]:
    """Wait while another process makes an entry. The lock ends with its process, however it dies.

    Where the file system has no locks, each process makes the entry for itself.
    """
    with contextlib.ExitStack() as held:
        with contextlib.suppress(OSError, ImportError):
            import fcntl

            if (folder := cache_folder()) is not None:
                (folder / "locks").mkdir(exist_ok=True)
                fcntl.flock(held.enter_context(open(folder / "locks" / name, "w")), fcntl.LOCK_EX)
        yield


def described(what: object) -> object:
    """The same with each function as its name and source, since its address changes."""
    if isinstance(what, tuple):
        return tuple(map(described, what))
    if not hasattr(what, "__qualname__"):
        return what
    file = getattr(sys.modules.get(what.__module__), "__file__", None)
    return what.__module__, what.__qualname__, file and _digest(Path(file).parent)


def source_fingerprint() -> list[str]:
    """The source of all that a kernel may call."""
    package = Path(__file__).parents[1]
    return [_digest(package / layer) for layer in (".", *_LAYERS)]


@cache
def _digest(folder: Path) -> str:
    sources = (path.read_bytes() for path in sorted(folder.glob("*.py")))
    return hashlib.sha256(b"".join(sources)).hexdigest()


@cache
def _machine() -> tuple[str | None, ...]:
    processor = platform.machine() + platform.node()
    with contextlib.suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        processor = next(line for line in lines if line.startswith(("flags", "Features")))
    return jax.__version__, jaxlib.__version__, processor, os.environ.get("XLA_FLAGS")
