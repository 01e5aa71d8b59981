"""Writing a file whole or not at all, and by one run at a time."""

import hashlib
import os
import secrets
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from egljax.errors import InputError


def check_writable(path: Path, *, overwrite: bool, inputs: Iterable[Path] = ()) -> None:
    """Raise InputError unless ``path`` can be written without losing anything."""
    folder = path.resolve().parent
    if path.is_dir():
        raise InputError(f"{path} is a folder: give the name of a file")
    if not folder.is_dir():
        raise InputError(f"cannot write {path}: there is no folder {path.parent}")
    if not os.access(folder, os.W_OK | os.X_OK):
        raise InputError(f"cannot write {path}: no permission to write in {folder}")
    if path.exists():
        if any(source.exists() and path.samefile(source) for source in inputs):
            raise InputError(f"{path} is one of the inputs: give the output another name")
        if not overwrite:
            raise InputError(f"{path} exists: add --overwrite to replace it")


@contextmanager
def atomic_path(path: str | Path, *, overwrite: bool = False) -> Iterator[Path]:
    """Yield a name to write to, which becomes ``path`` only if the block succeeds."""
    path = Path(path)
    check_writable(path, overwrite=overwrite)
    target = path.resolve()
    # The last suffix is kept because astropy and matplotlib choose a format by it.
    partial = target.with_name(f".partial-{secrets.token_hex(6)}{path.suffix.lower()}")
    try:
        yield partial
        with partial.open("rb+") as written:
            os.fsync(written.fileno())
        # Another run may have taken the name while this one was writing.
        check_writable(path, overwrite=overwrite)
        partial.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error
    finally:
        partial.unlink(missing_ok=True)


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
