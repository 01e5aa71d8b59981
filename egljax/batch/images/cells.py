"""Cutting an image into cells, and giving each peak near their seams one row."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from egljax.calibration.image.layout import RIM

#: Sides for which an FFT is quick.
_SIDES = (256, 384, 600, 1024, 1536, 2400)
#: A small cell and a large one are at least this many margins wide.
_SMALL, _LARGE = 6, 13
#: Rows from different data that are closer than this, in pixels, are of one object.
TWINS = 2.0


class CellCore(NamedTuple):
    """The pixels that a cell answers for."""

    left: int
    right: int
    bottom: int
    top: int

    @property
    def middle(self) -> tuple[float, float]:
        """(x, y)."""
        return (self.left + self.right - 1) / 2, (self.bottom + self.top - 1) / 2

    def depth(self, xy: np.ndarray) -> np.ndarray:
        """How far inside it each point lies."""
        low, high = np.array([[self.left, self.bottom], [self.right, self.top]]) - 0.5
        return np.minimum(xy - low, high - xy).min(-1)


def cell_side(shape: Sequence[int], margin: int, psf_varies: bool) -> int:
    """The side that makes least work. A cell has one PSF, so one that varies gets small cells."""
    sides = [
        next((side for side in _SIDES if side >= least * margin), _SIDES[-1])
        for least in (_SMALL, _LARGE)[: 2 - psf_varies]
    ]
    return min(sides, key=lambda s: s * s * math.prod(-(-n // (s - 2 * margin)) for n in shape))


def cores(shape: Sequence[int], longest: int, seams: Sequence[Sequence[int]]) -> list[CellCore]:
    """Cores that cover the image and cross none of the seams along x or y."""

    def spans(length: int, seams: Sequence[int]) -> Iterator[tuple[int, int]]:
        for start, stop in itertools.pairwise(sorted({0, *seams, length})):
            edges = np.linspace(start, stop, 1 - (start - stop) // longest).round().astype(int)
            yield from itertools.pairwise(edges.tolist())

    across = list(spans(shape[1], seams[0]))
    return [CellCore(*x, *y) for y in spans(shape[0], seams[1]) for x in across]


def each_once(xy: np.ndarray, depth: np.ndarray, cell: np.ndarray) -> np.ndarray:
    """Which rows to keep, given how deep each lies in its own cell's core.

    Two cells with different PSFs put one peak at slightly different places, so both or neither
    may have it in their cores. Of such twins, the one that lies deeper is kept.
    """
    kept, near = depth >= 0, np.flatnonzero(depth < RIM)
    first, second = (near[side] for side in _close_pairs(xy[near], RIM / 2))
    first, second = first[cell[first] != cell[second]], second[cell[first] != cell[second]]
    kept[first] = kept[second] = True
    kept[np.where(depth[first] < depth[second], first, second)] = False
    return kept


def _close_pairs(xy: np.ndarray, distance: float) -> tuple[np.ndarray, np.ndarray]:
    """Seams run along the axes, so along a diagonal their points are well spread."""
    order = np.argsort(along := xy @ [0.6, 0.8])
    pairs = [np.zeros((2, 0), int)]
    for step in itertools.count(1):
        first, second = order[:-step], order[step:]
        if not (along[second] - along[first] < distance).any():
            break
        close = np.hypot(*(xy[first] - xy[second]).T) < distance
        pairs.append(np.stack([first[close], second[close]]))
    first, second = np.hstack(pairs)
    return first, second


def agreed_places(own: np.ndarray, others: Iterable[np.ndarray], radius: float) -> np.ndarray:
    """Each of the points ``own``, averaged with its twins within ``radius`` in the ``others``.

    Two measurements put one object a little apart. If each went by its own position, one that
    lies on the border between their regions could be kept twice, or not at all.
    """
    total, count, tree = own.copy(), np.ones(len(own)), None
    low, high = own.min(0, initial=np.inf) - radius, own.max(0, initial=-np.inf) + radius
    for other in others:
        other = other[np.all((other > low) & (other < high), 1)]
        if not len(other):
            continue
        from scipy.spatial import KDTree

        tree = tree or KDTree(own)
        distance, ours = tree.query(other, distance_upper_bound=radius)
        other, ours = other[distance < radius], ours[distance < radius]
        mutual = KDTree(other).query(own[ours])[1] == np.arange(len(other))
        total[ours[mutual]] += other[mutual]
        count[ours[mutual]] += 1
    return total / count[:, None]
