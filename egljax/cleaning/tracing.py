"""From a piece of a line to the whole ridge that it lies on, which may be bent or dashed."""

import itertools
from typing import NamedTuple

import numpy as np

from egljax.cleaning.ridges import STEP, Path, fading_end, offsets, sample

#: A step of the fit moves the path's ends and its middle by up to so many bins.
_MOVE = 2.0
_MOVES = np.array(list(itertools.product(offsets(_MOVE), repeat=3)))
_PIECES, _MOST_STEPS = 16, 12
#: A bent path must raise the squared S/N by this much, and the S/N by this share.
_BEND_GAIN, _BEND_SHARE = 10.0, 0.02
#: A ridge goes on if what lies beyond its end has this S/N. Its end is ruled out at this χ².
_GOES_ON, _RULED_OUT = 4.5, 8.0
#: The scores are means over these offsets across the path, in bins.
_CORE = np.array([-0.5, 0.0, 0.5])


class Evidence(NamedTuple):
    """A map of bounded scores, whose mean is zero but on a ridge."""

    scores: np.ndarray
    used: np.ndarray
    """False where a mask or an object leaves a bin with no score."""
    sigma: float
    """The σ of the sum of n scores on a line through the sky, over √n."""

    @classmethod
    def of(cls, scores: np.ndarray, used: np.ndarray, known: np.ndarray) -> "Evidence":
        """With the ``sigma`` that the map shows over its ``known`` bins."""
        rows = (scores[:-2] + 4 * scores[1:-1] + scores[2:]) / 6
        sums = np.add.reduceat(rows, np.arange(0, rows.shape[1], 16), 1)
        return cls(scores, used, float(np.sqrt(np.sum(sums**2) / known.sum())) or 1.0)


class Ridge(NamedTuple):
    """A path, and ranges of places along it."""

    path: Path
    lit: np.ndarray
    """Where it has its highest S/N."""
    span: np.ndarray
    """The same, but no shorter than half the line that led to it, as suits a dashed trail."""
    possible: np.ndarray
    """Where it may have light."""
    chord: np.ndarray
    """Where it lies on the map."""


def scores_along(values: np.ndarray, path: Path, along: np.ndarray) -> np.ndarray:
    """A map's values on a path."""
    return sample(values, path.points(along, _CORE)).mean(1)


def trace(evidence: Evidence, start: np.ndarray, end: np.ndarray) -> Ridge | None:
    """Follow the ridge that lies along a line. None if it leads off the map."""
    values, used, sigma = evidence
    length, reach = np.hypot(*(end - start)), int(np.hypot(*values.shape))
    path, every = Path((start + end) / 2, (end - start) / length), np.arange(-reach, reach + 1.0)
    lit = trial = path.inside(every[abs(every) <= length / 2], values.shape)
    least = len(lit) // 2
    for step in range(_MOST_STEPS):
        if len(trial) < 4:
            return None
        path = _fitted(values, sigma, path, trial)
        chord = path.inside(every, values.shape)
        if len(chord) < 4:
            return None
        scores = scores_along(values, path, chord)
        middle = int(np.searchsorted(chord, lit[len(lit) // 2]))
        first, last = _best_range(scores, middle, least, sigma)
        grew, lit = last - first > 1.05 * len(lit), chord[first:last]
        if step and not grew:
            break
        more = len(lit) // 3 + 4
        trial = chord[max(first - more, 0) : last + more]
    span, middle = lit, first + int(np.convolve(scores[first:last], np.ones(9))[4:-4].argmax())
    first, last = _best_range(scores, middle, 0, sigma)
    seen = scores_along(used, path, chord)
    level = max(float(scores[first:last].sum() / max(seen[first:last].sum(), 1)), 1e-3)
    gains, doubt = scores - level * seen / 2, _RULED_OUT * sigma**2 / (2 * level)
    low, high = (
        first - fading_end(gains[:first][::-1], doubt),
        last + fading_end(gains[last:], doubt),
    )
    return Ridge(path, chord[first:last], span, chord[low:high], chord)


def _fitted(values: np.ndarray, sigma: float, path: Path, along: np.ndarray) -> Path:
    """The nearby path with the most light over these places: straight, unless a bend gains much."""
    across = offsets(2 * _MOVE)
    starts = np.linspace(0, len(along), min(_PIECES, len(along)), endpoint=False).astype(int)
    sums = np.add.reduceat(sample(values, path.points(along, across)), starts)
    sums[:, 1:-1] = (sums[:, :-2] + sums[:, 1:-1] + sums[:, 2:]) / 3
    middles = np.add.reduceat(along, starts) / np.diff(starts, append=len(along))
    nodes = np.linspace(along[0], along[-1], 3)
    bent = (np.polyval(path.bend, nodes) + _MOVES) @ np.linalg.inv(np.vander(nodes)).T
    ends = np.polyval(path.bend, nodes[::2]) + _MOVES[_MOVES[:, 1] == 0][:, ::2]
    straight = np.pad(ends @ np.linalg.inv(np.vander(nodes[::2])).T, ((0, 0), (1, 0)))

    def best(bends: np.ndarray) -> tuple[np.ndarray, float]:
        place = (((bends - path.bend) @ np.vander(middles, 3).T - across[0]) / STEP).clip(
            0, len(across) - 1.001
        )
        low, piece = place.astype(int), np.arange(len(sums))
        below = sums[piece, low]
        total = (below + (sums[piece, low + 1] - below) * (place - low)).sum(1)
        return bends[total.argmax()], max(float(total.max()), 0) / sigma / np.sqrt(len(along))

    (line, plain), (curve, snr) = best(straight), best(bent)
    better = snr**2 > plain**2 + _BEND_GAIN and snr > (1 + _BEND_SHARE) * plain
    return path._replace(bend=curve if better else line)


def _best_range(scores: np.ndarray, middle: int, least: int, sigma: float) -> tuple[int, int]:
    """The range near ``middle`` of the highest S/N, with any fainter light that continues it."""
    total, middle = np.append(0, np.cumsum(scores)), min(middle, len(scores) - 1)
    step = 1 + len(scores) // 128
    # The middle may lie just off the ridge, so the range need only come near it.
    firsts = np.arange(0, min(middle + 8, len(scores)), step)[:, None]
    lasts = np.arange(len(scores), max(middle - 8, 0), -step)
    snr = (total[lasts] - total[firsts]) / np.sqrt(np.maximum(lasts - firsts, 1))
    k, j = np.unravel_index(
        np.where(lasts - firsts > min(least, len(scores) - 1), snr, -np.inf).argmax(), snr.shape
    )
    first, last = int(firsts[k, 0]), int(lasts[j])

    def more(beyond: np.ndarray) -> int:
        snr = np.cumsum(beyond) / np.sqrt(1 + np.arange(len(beyond))) / sigma
        return int(snr.argmax()) + 1 if snr.max(initial=0) > _GOES_ON else 0

    return first - more(scores[:first][::-1]), last + more(scores[last:])
