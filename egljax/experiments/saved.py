"""The arrays that a study saves as it goes, and goes on from."""

import hashlib
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from egljax._version import __version__
from egljax.io.atomic import atomic_path

#: Raised when saved sums or images can no longer be added to.
_FORMAT = 2


def path(folder: Path, stem: str, *settings: object) -> Path:
    """A name that changes with the settings, so that unlike runs are never added up."""
    digest = hashlib.sha256(repr((__version__, settings)).encode()).hexdigest()
    return folder / f"{stem}-v{_FORMAT}-{digest[:8]}.npz"


def save(target: Path, arrays: Iterable[ArrayLike]) -> None:
    """Write the arrays, whole or not at all."""
    with atomic_path(target, overwrite=True) as partial, partial.open("wb") as file:
        np.savez(file, *arrays)


def load(source: Path) -> list[np.ndarray]:
    """The arrays, in the order in which they were saved."""
    with np.load(source) as arrays:
        return list(arrays.values())
