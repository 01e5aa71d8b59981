"""The folder in which a run saves its work, piece by piece, so that it can resume."""

import contextlib
import json
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass, fields, is_dataclass
from pathlib import Path

import numpy as np

from egljax._version import __version__
from egljax.errors import InputError
from egljax.io.atomic import atomic_path
from egljax.io.fits_file import split_hdu

FORMAT_VERSION = 2

Arrays = dict[str, np.ndarray]
#: What must not change for a run to resume, each under the words that would name it.
Fingerprint = dict[str, object]

_MANIFEST = "run.json"
_OURS = ("ccd-*.npz", "shapes-*.npz", "tile-*.npz", ".partial-*")


class SaveError(OSError):
    """A piece could not be written. Unlike a bad input, this stops the run."""


@dataclass(frozen=True)
class Pieces:
    """Each piece is a set of arrays, written whole or not at all."""

    folder: Path

    def begin(self, run: Fingerprint, images: list[Fingerprint], *, restart: bool) -> None:
        """Refuse to go on from work that had other settings (``run``) or other ``images``.

        An image of which nothing was saved may change, so that a bad file can be mended.
        """
        if self.folder.exists() and not self.folder.is_dir():
            raise InputError(f"{self.folder} is a file: the pieces need a folder")
        self.folder.mkdir(exist_ok=True)
        run, images = json.loads(json.dumps([{"version": __version__} | run, images], default=str))
        if restart:
            self._empty()
        used = self._images_begun()
        if used and (change := self._change(run, images, used)):
            raise InputError(
                f"cannot resume from {self.folder}: {change} since that run began; "
                "add --restart to discard its work"
            )
        if not used:
            self._empty()
        with atomic_path(self.folder / _MANIFEST, overwrite=True) as partial:
            partial.write_text(
                json.dumps({"format": FORMAT_VERSION, "run": run, "images": images}, indent=1)
            )

    def _images_begun(self) -> set[int]:
        paths = (self.folder.glob(f"{kind}-[0-9]*-*.npz") for kind in ("ccd", "tile"))
        return {int(path.name.split("-")[1]) for found in paths for path in found}

    def _change(self, run: Fingerprint, images: list[Fingerprint], used: set[int]) -> str | None:
        try:
            then = json.loads((self.folder / _MANIFEST).read_text())
            if then["format"] != FORMAT_VERSION:
                return "the format of the pieces has changed"
            names = [name for name in then["run"] | run if then["run"].get(name) != run.get(name)]
            if names:
                return f"{', '.join(names)} changed"
            for index in sorted(used):
                for name, value in images[index].items():
                    if then["images"][index].get(name) != value:
                        return f"{name} changed"
        except (OSError, ValueError, LookupError, TypeError):
            return f"{_MANIFEST} was lost or damaged"
        return None

    def save(self, name: str, arrays: Arrays) -> None:
        """Write a piece."""
        try:
            with atomic_path(self.folder / f"{name}.npz", overwrite=True) as partial:
                np.savez(partial, format=FORMAT_VERSION, **arrays)  # type: ignore[arg-type]
        except (OSError, InputError) as error:
            cause = getattr(error, "strerror", None) or error
            raise SaveError(
                f"cannot save work in {self.folder}: {cause}. "
                "What is saved is intact: run the same command again to resume"
            ) from error

    def load(self, name: str) -> Arrays:
        """Read a piece."""
        with (self.folder / f"{name}.npz").open("rb") as file, np.load(file) as piece:
            return dict(piece)

    def has(self, name: str) -> bool:
        """Whether a piece is there and whole."""
        try:
            with zipfile.ZipFile(self.folder / f"{name}.npz") as piece:
                return piece.testzip() is None
        except (OSError, EOFError, zipfile.BadZipFile):
            return False

    def discard(self) -> None:
        """Delete the pieces, and the folder if it holds nothing else."""
        self._empty()
        (self.folder / _MANIFEST).unlink(missing_ok=True)
        with contextlib.suppress(OSError):
            self.folder.rmdir()

    def discard_if_unused(self) -> None:
        """Leave no trace of a run that saved nothing."""
        if not self._images_begun():
            self.discard()

    def _empty(self) -> None:
        for pattern in _OURS:
            for path in self.folder.glob(pattern):
                path.unlink(missing_ok=True)


def file_stamp(spec: str | Path) -> list[int] | None:
    """What tells that a file has changed, without reading it: its size and its time."""
    try:
        status = split_hdu(spec)[0].stat()
    except OSError:
        return None
    return [status.st_size, status.st_mtime_ns]


def to_arrays(value: object, name: str) -> Arrays:
    """Nested dataclasses of arrays, numbers and tuples of text, as the arrays of a piece."""
    if not is_dataclass(value):
        return {} if value is None else {name: np.asarray(value)}
    arrays = {f"{name}:class": np.array(type(value).__name__)}
    for member in fields(value):
        arrays |= to_arrays(getattr(value, member.name), f"{name}.{member.name}")
    return arrays


def from_arrays(arrays: Arrays, name: str, classes: Sequence[type]) -> object:
    """The inverse of ``to_arrays``, for a value that is made of these ``classes``."""
    if f"{name}:class" in arrays:
        (kind,) = (kind for kind in classes if kind.__name__ == arrays[f"{name}:class"])
        return kind(*(from_arrays(arrays, f"{name}.{one.name}", classes) for one in fields(kind)))
    value = arrays.get(name)
    return value if value is None or value.ndim else value.item()
