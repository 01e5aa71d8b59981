"""Keeping two runs from working on one output or in one folder at once."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from egljax.errors import InputError


class InUseError(InputError):
    """Another run holds the lock."""


@contextmanager
def locked(file: Path, refusal: str) -> Iterator[None]:
    """Hold a lock on ``file``, or raise the ``refusal``. It ends with its process, however it dies.

    Where the file system has no locks, the block runs without one.
    """
    import filelock

    lock = filelock.FileLock(file, blocking=False, fallback_to_soft=False)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise InUseError(refusal) from None
    except (OSError, NotImplementedError):
        pass
    try:
        yield
    finally:
        lock.release()


@contextmanager
def sole_writer(output: Path) -> Iterator[None]:
    """Refuse if another run is making ``output``, and keep others from it meanwhile."""
    target = output.resolve()
    digest = hashlib.sha256(target.name.encode(errors="backslashreplace")).hexdigest()
    file = target.with_name(f".egljax-{digest[:12]}.lock")
    with locked(file, f"another run is writing {output}: wait for it, or name another output"):
        try:
            yield
        finally:
            with suppress(OSError):
                file.unlink()
