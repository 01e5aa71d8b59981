"""As many objects as are held in memory at once, in the form that ``egljax.fit`` takes."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

_PIXELS_AT_ONCE = 16_000_000
_OBJECTS_AT_ONCE = 8192


@dataclass(frozen=True)
class StampChunk:
    """Some objects of a file of stamps."""

    ids: np.ndarray
    #: The data keywords of ``egljax.fit``: image, weight, psf, jacobian and so on.
    data: dict[str, Any]
    #: Flags that the file itself gives cause for.
    flags: np.ndarray
    #: From the fitted centroids to the catalogue's columns x, y and, with a WCS, ra and dec.
    locate: Callable[[np.ndarray], dict[str, np.ndarray]]


class StampSource(Protocol):
    """An open file of objects, of either kind: plain stamps or MEDS."""

    ids: np.ndarray
    frame: str
    flux_unit: Any
    has_psf: bool
    has_weight: bool
    #: Keys for the catalogue's header.
    meta: dict[str, Any]

    def largest(self) -> tuple[int, int, int]:
        """The most exposures, rows and columns that any object has."""

    def ranges(self) -> Iterator[tuple[int, int]]:
        """Ranges of objects that fit in memory, in order."""

    def read(self, start: int, stop: int) -> StampChunk:
        """A range of objects."""


def chunk_ranges(pixel_counts: np.ndarray) -> Iterator[tuple[int, int]]:
    """Split objects, in order, into ranges that hold a bounded number of pixels."""
    cost = np.maximum(pixel_counts, _PIXELS_AT_ONCE // _OBJECTS_AT_ONCE)
    chunk = (np.cumsum(cost) - cost) // _PIXELS_AT_ONCE
    edges = np.flatnonzero(np.diff(chunk, prepend=-1, append=-1))
    return itertools.pairwise(edges.tolist())
