"""As many objects as are held in memory at once, and what every reader of stamps gives."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from egljax.data.observations import Observations
from egljax.errors import InputError
from egljax.io.settings import ReadSettings

_PIXELS_AT_ONCE = 16_000_000
_OBJECTS_AT_ONCE = 8192


@dataclass(frozen=True, kw_only=True)
class StampRequest:
    """How a file of stamps is to be read."""

    settings: ReadSettings = field(default_factory=ReadSettings)
    frame: Literal["pixel", "sky"] | None = None
    coadd: Literal["skip", "use", "only"] | None = None
    """What to do with the first cutout in a MEDS file. None skips it if it is a coadd."""
    noise: float | None = None
    """The standard deviation of a pixel, in place of weights."""


@dataclass(frozen=True)
class StampChunk:
    """Some objects of a file of stamps."""

    ids: np.ndarray
    observations: Observations
    flags: np.ndarray
    """Those that the file itself gives cause for."""
    locate: Callable[[np.ndarray], dict[str, np.ndarray]]
    """From the fitted centroids to the catalogue's columns x, y and, with a WCS, ra and dec."""


class StampSource(ABC):
    """An open file of objects."""

    name: str
    ids: np.ndarray
    frame: str
    has_psf: bool
    has_weight: bool
    flux_unit: str | None = None
    band: str = ""
    bands: Sequence[str] = ()
    """If each object is there in several."""
    zero_point: float | None = None
    meta: dict[str, object]
    """Keys for the catalogue's header."""

    @abstractmethod
    def largest(self) -> tuple[int, int, int]:
        """The most exposures, rows and columns that any object has."""

    @abstractmethod
    def pixel_counts(self) -> np.ndarray:
        """Roughly how many pixels each object takes to hold."""

    @abstractmethod
    def read(self, start: int, stop: int) -> StampChunk:
        """A range of objects."""

    @abstractmethod
    def described(self) -> Iterator[tuple[str, str]]:
        """How it is read, as headings and words."""

    def align_with(self, first: "StampSource") -> None:
        """Take the world frame of another band of the same objects, or refuse to."""
        if type(first) is not type(self) or not np.array_equal(first.ids, self.ids):
            raise InputError(f"{self.name} and {first.name} do not hold the same objects")

    def ranges(self) -> Iterator[tuple[int, int]]:
        """Ranges of objects that fit in memory, in order."""
        return chunk_ranges(self.pixel_counts())


def chunk_ranges(pixel_counts: np.ndarray) -> Iterator[tuple[int, int]]:
    """Split objects, in order, into ranges that hold a bounded number of pixels."""
    cost = np.maximum(pixel_counts, _PIXELS_AT_ONCE // _OBJECTS_AT_ONCE)
    chunk = (np.cumsum(cost) - cost) // _PIXELS_AT_ONCE
    edges = np.flatnonzero(np.diff(chunk, prepend=-1, append=-1))
    return itertools.pairwise(edges.tolist())
