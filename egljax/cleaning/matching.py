"""The offset between two lists of landmarks: found by a vote, and fitted as far as they tell it."""

import math
from collections.abc import Callable

import numpy as np

from egljax.data.offset import Offset

#: The largest offset that is sought, in pixels.
FARTHEST = 32
#: Landmarks that are closer than this, in pixels, are of one object.
_SAME = 1.5
#: The most that chance may have of giving a vote as clear as one that is believed.
_CHANCE = 3e-3
#: The numbers of terms in a shift, a similarity, and the polynomials up to the third degree.
_MODELS = (1, 2, 3, 6, 10)
_LANDMARKS_PER_TERM = 3
#: A richer model must lower χ² by the first of these, and by the second for each term.
_GAIN, _GAIN_PER_TERM = 5.0, 5.0
#: Nor is it taken unless it moves the landmarks by so many pixels rms.
_NEGLIGIBLE = 0.01
#: The scatters in pixels, beyond the landmarks' errors, of which the likeliest is taken. Refraction
#: and turbulence move even the brightest stars.
_SCATTERS = np.append(0, np.geomspace(0.005, 0.64, 15))
_ROUNDS = 5
#: Two images with so many landmarks each where both have data, and none in common, are unlike.
_TELLING = 12

Covers = Callable[[np.ndarray], np.ndarray]


def offset_between(own: np.ndarray, other: np.ndarray, shape: tuple[int, int]) -> Offset | None:
    """How far the ``other`` LANDMARK rows lie from ``own``, on a grid of this shape.

    It has only the terms that are significant, so often none. None if the lists do not match.
    """
    ours, theirs = close_pairs(own["xy"], other["xy"], FARTHEST)
    apart = (other["xy"][theirs] - own["xy"][ours]) @ [1, 1j]
    if (kept := _vote(apart)) is None:
        return None
    variance, none = own["variance"][ours] + other["variance"][theirs], Offset(shape)
    terms = none.terms(own["xy"][ours])
    # Under a turn the vote finds only one part of the image, from which the matches spread.
    for _ in range(_ROUNDS):
        coefficients = _fit(terms[kept], apart[kept], variance[kept])
        missed = abs(apart - terms[:, : len(coefficients)] @ coefficients)
        if not np.any((near := missed < _SAME) & ~kept) or near.sum() < kept.sum():
            break
        kept = near
    # Clustered objects pile up by chance too, but then so do their near misses.
    around = np.count_nonzero(~near & (missed < 4 * _SAME)) / 15
    return None if _is_chance(near.sum(), around, FARTHEST**2) else none.with_terms(coefficients)


def are_unlike(own: np.ndarray, other: np.ndarray, covers: tuple[Covers, Covers]) -> bool:
    """Whether lists that do not match should have. ``covers`` says where each image has data."""
    return bool(min(covers[1](own["xy"]).sum(), covers[0](other["xy"]).sum()) >= _TELLING)


def counterparts(xy: np.ndarray, others: np.ndarray) -> np.ndarray:
    """For each of (n, 2) positions, the index of the same object among ``others``, or −1."""
    found, (ours, theirs) = np.full(len(xy), -1), close_pairs(xy, others, _SAME)
    found[ours] = theirs
    return found


def close_pairs(own: np.ndarray, other: np.ndarray, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """The indices into two lists of (x, y) of all the pairs that are closer than ``reach``."""
    order = np.argsort(other[:, 0], kind="stable")
    first, last = (np.searchsorted(other[order, 0], own[:, 0] + step) for step in (-reach, reach))
    ours = np.repeat(np.arange(len(own)), last - first)
    theirs = order[np.arange(len(ours)) + (last - np.cumsum(last - first))[ours]]
    close = np.hypot(*(own[ours] - other[theirs]).T) < reach
    return ours[close], theirs[close]


def _vote(apart: np.ndarray) -> np.ndarray | None:
    """Which separations, as x + iy, agree with the most common one; None if chance explains it."""
    side = 2 * FARTHEST + 3
    x, y = (np.rint(part).astype(int) + side // 2 for part in (apart.real, apart.imag))
    votes = np.bincount(y * side + x, minlength=side**2).reshape(side, side)
    for _ in range(2):
        votes = (votes[:-2] + votes[1:-1] + votes[2:]).T
    steps = np.arange(-FARTHEST, FARTHEST + 1)
    distance = np.hypot(steps, steps[:, None])
    # Objects on a lattice, as in a simulation, also match their neighbours.
    row, column = np.divmod(np.argmax(votes * (1.5 * FARTHEST - distance)), len(steps))
    kept, count = (abs(x - 1 - column) <= 1) & (abs(y - 1 - row) <= 1), int(votes[row, column])
    expected = 9 * (len(apart) - count + 1) / (math.pi * FARTHEST**2)
    return None if _is_chance(count, expected, 1 + math.pi * distance[row, column] ** 2) else kept


def _is_chance(count: int, expected: float, trials: float) -> bool:
    """Whether one of so many trials may well give a count, by Poisson's law."""
    chance = count * math.log(expected + 1e-9) - math.lgamma(count + 1) + math.log(trials)
    return count < max(2, expected) or chance > math.log(_CHANCE)


def _fit(terms: np.ndarray, apart: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """The coefficients of the simplest model that the separations allow."""
    sizes = [size for size in _MODELS if size == 1 or size * _LANDMARKS_PER_TERM <= len(apart)]
    terms = terms[:, : sizes[-1]]

    def normal_equations(weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        weighted = terms.conj().T * weight
        alpha = weighted @ terms
        return alpha + 1e-10 * weight.sum() * np.eye(len(alpha)), weighted @ apart

    # Stars that have moved, and blends of two colours, lose their weight as in Student's law.
    residual = apart - np.median(apart.real) - 1j * np.median(apart.imag)
    for _ in range(_ROUNDS):
        square = abs(residual) ** 2 * len(apart) / (len(apart) - sizes[-1])
        widened = variance + _SCATTERS[:, None] ** 2
        total = widened[np.sum(np.log(widened) + 5 * np.log1p(square / (8 * widened)), 1).argmin()]
        weight = 1 / (total * max(1, np.median(square / total) / math.log(4)) + square / 8)
        alpha, beta = normal_equations(weight)
        residual = apart - terms @ np.linalg.solve(alpha, beta)

    best, moved = np.zeros(0, complex), np.zeros(len(apart), complex)
    for size in sizes:
        richer = np.linalg.solve(alpha[:size, :size], beta[:size])
        change = abs(terms[:, :size] @ richer - moved) ** 2
        needed = _GAIN + _GAIN_PER_TERM * (size - len(best))
        if weight @ change > needed and change.mean() > _NEGLIGIBLE**2:
            best, moved = richer, terms[:, :size] @ richer
    return best
