"""As many objects as are held in memory at once, in the form that ``egljax.fit`` takes."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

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


def chunk_ranges(pixel_counts: np.ndarray) -> Iterator[tuple[int, int]]:
    """Split objects, in order, into ranges that hold a bounded number of pixels."""
    cost = np.maximum(pixel_counts, _PIXELS_AT_ONCE // _OBJECTS_AT_ONCE)
    chunk = (np.cumsum(cost) - cost) // _PIXELS_AT_ONCE
    edges = np.flatnonzero(np.diff(chunk, prepend=-1, append=-1))
    return itertools.pairwise(edges.tolist())
