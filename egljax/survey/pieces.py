"""The folder in which a run saves its work, piece by piece, so that it can resume."""

import contextlib
import hashlib
import json
import re
import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, is_dataclass
from pathlib import Path

import numpy as np

from egljax._version import __version__
from egljax.errors import InputError
from egljax.io.fits_file import split_hdu
from egljax.io.outputs import atomic_path, locked

FORMAT_VERSION = 5

Arrays = dict[str, np.ndarray]
#: What must not change for a run to resume, each under the words that would name it.
Fingerprint = dict[str, object]

_MANIFEST, _LOCK = "run.json", ".egljax.lock"
#: A piece's name holds its kind, its image's number and its HDU.
_PIECE = re.compile(r"(ccd|shapes|tile|part|share)-(\d+)-\d+(-[0-9a-f]{16}(-[a-z]+)?)?\.npz")
_UNFINISHED = re.compile(r"\.partial-[0-9a-f]{12}\.(npz|json)")
#: The name of a piece's first member, and the byte of a zip file at which it lies.
_SIGNATURE, _SIGNATURE_AT = b"format.npy", 30


class SaveError(OSError):
    """A piece could not be written, or was replaced. Unlike a bad input, this stops the run."""


@dataclass
class Pieces:
    """The saved work of a run. Each piece is a set of arrays, written whole or not at all.

    The folder may hold the user's own files too, and those are never replaced or deleted.
    """

    folder: Path
    stamp: str = ""
    """A hash of the settings, which tells two runs' pieces apart where there are no locks."""

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        """Make the folder, and keep other runs out of it meanwhile."""
        self._make_folder()
        refusal = f"another run is using {self.folder}: wait for it, or give other --pieces"
        with locked(self.folder / _LOCK, refusal):
            yield

    def begin(self, run: Fingerprint, images: list[Fingerprint], *, restart: bool) -> None:
        """Refuse to go on from work that had other settings (``run``) or other ``images``.

        An image of which nothing was saved may change, so that a bad file can be repaired.
        """
        self._make_folder()
        if not self._is_ours():
            for path in sorted(self.folder.iterdir()):
                if path.name == _MANIFEST or _PIECE.fullmatch(path.name):
                    raise InputError(
                        f"{path} is not egljax's, and the saved work would replace it: "
                        "give --pieces another folder"
                    )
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
        self.stamp = hashlib.sha256(json.dumps(run, sort_keys=True).encode()).hexdigest()
        with atomic_path(self.folder / _MANIFEST, overwrite=True) as partial:
            partial.write_text(
                json.dumps({"format": FORMAT_VERSION, "run": run, "images": images}, indent=1)
            )

    def _make_folder(self) -> None:
        if self.folder.exists() and not self.folder.is_dir():
            raise InputError(f"{self.folder} is a file: the pieces need a folder")
        self.folder.mkdir(exist_ok=True)

    def _is_ours(self) -> bool:
        """Whether a run has begun here, as its manifest or any of its pieces shows."""
        with contextlib.suppress(OSError, ValueError, LookupError, TypeError):
            manifest = self._manifest()
            if set(manifest) == {"format", "run", "images"} and "version" in manifest["run"]:
                return True
        return any(self._saved())

    def _manifest(self) -> dict:
        return json.loads((self.folder / _MANIFEST).read_text())

    def _saved(self) -> Iterator[Path]:
        """The files that are pieces by their content as well as by their names."""
        for path in self.folder.glob("*.npz"):
            if _PIECE.fullmatch(path.name):
                with contextlib.suppress(OSError):
                    with path.open("rb") as file:
                        start = file.read(_SIGNATURE_AT + len(_SIGNATURE))
                    if start.endswith(_SIGNATURE):
                        yield path

    def _images_begun(self) -> set[int]:
        parts = (path.stem.split("-") for path in self._saved())
        return {int(part[1]) for part in parts if part[0] in ("ccd", "tile")}

    def _change(self, run: Fingerprint, images: list[Fingerprint], used: set[int]) -> str | None:
        try:
            then = self._manifest()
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
                np.savez(partial, format=FORMAT_VERSION, stamp=self.stamp, **arrays)  # type: ignore[arg-type]
        except (OSError, InputError) as error:
            cause = getattr(error, "strerror", None) or error
            raise SaveError(
                f"cannot save work in {self.folder}: {cause}. "
                "What is saved is intact: run the same command again to resume"
            ) from error

    def load(self, name: str, *prefixes: str) -> Arrays:
        """Read a piece; or, given ``prefixes``, only the arrays whose names begin with one."""
        with (self.folder / f"{name}.npz").open("rb") as file, np.load(file) as piece:
            if str(piece.get("stamp")) != self.stamp:
                raise SaveError(
                    f"another run has replaced the work in {self.folder}: give other --pieces"
                )
            return {key: piece[key] for key in piece if key.startswith(prefixes or "")}

    def has(self, name: str) -> bool:
        """Whether a piece of this run is there and whole."""
        try:
            with zipfile.ZipFile(self.folder / f"{name}.npz") as piece:
                return piece.testzip() is None and bool(self.load(name, "stamp"))
        except (OSError, EOFError, ValueError, zipfile.BadZipFile):
            return False

    def discard(self) -> None:
        """Delete the pieces, and the folder if it holds nothing else."""
        if self._is_ours():
            self._empty()
            (self.folder / _MANIFEST).unlink(missing_ok=True)
        with contextlib.suppress(OSError):
            (self.folder / _LOCK).unlink(missing_ok=True)
            self.folder.rmdir()

    def discard_if_unused(self) -> None:
        """Leave no trace of a run that saved nothing."""
        if not self._images_begun():
            self.discard()

    def _empty(self) -> None:
        unfinished = (path for path in self.folder.iterdir() if _UNFINISHED.fullmatch(path.name))
        for path in [*self._saved(), *unfinished]:
            path.unlink(missing_ok=True)


def hashed_name(kind: str, key: tuple[int, int], *inputs: object) -> str:
    """The name of a piece of one CCD or tile, which changes with the ``repr`` of its ``inputs``."""
    return "{}-{}-{}-{}".format(kind, *key, hashlib.sha256(repr(inputs).encode()).hexdigest()[:16])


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
    """Rebuild the value, made of these ``classes``, that ``to_arrays`` stored under ``name``."""
    if f"{name}:class" in arrays:
        (kind,) = (kind for kind in classes if kind.__name__ == arrays[f"{name}:class"])
        return kind(*(from_arrays(arrays, f"{name}.{one.name}", classes) for one in fields(kind)))
    value = arrays.get(name)
    return value if value is None or value.ndim else value.item()
