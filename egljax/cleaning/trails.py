"""Finding the trails of satellites: each strong line is followed to its ends, and judged."""

import itertools
from typing import NamedTuple

import numpy as np

from egljax.cleaning.contrast import Contrast
from egljax.cleaning.radon import strong_lines
from egljax.cleaning.ridges import Profile, light_at, running_median, sample, to_edge
from egljax.cleaning.streaks import Kind, Streak, Streaks
from egljax.cleaning.tracing import Evidence, Ridge, trace
from egljax.cleaning.verdicts import Verdict, judge

#: The S/N from which a line of each length in bins is followed: in all the light, where a galaxy
#: makes short lines strong, and between the objects.
_BRIGHT = {16: 7.5, 32: 9.0, 64: 7.5, 128: 5.9, 256: 6.2}
_FAINT = {64: 5.3, 128: 5.0, 256: 4.9}
#: A line of under so many bins can be a trail's only if it ends within so many of the edge.
_SHORT, _NEAR_EDGE = 24, 2
#: Tapered light is a star's spikes if a mask hides much of so many bins beside its brightest.
_CORE = 8
#: Two streaks that share this much of their length may be one.
_OVERLAP = 0.12
#: The search gives up after so many false lines, and one more for so many bins.
_MOST_FALSE, _BINS_FOR_ONE = 24, 8000


class _Tapered(NamedTuple):
    streak: Streak
    peak: np.ndarray
    direction: np.ndarray


def find_trails(contrast: Contrast) -> list[Streak]:
    """The trails that stand out. With those masked, a second search may find more."""
    shape, trails, tapered = contrast.light.shape, list[Streak](), list[_Tapered]()
    unseen, tries = np.ones(shape, bool), _MOST_FALSE + contrast.light.size // _BINS_FOR_ONE
    searches = (contrast.bright, contrast.known, _BRIGHT), (contrast.faint, contrast.free, _FAINT)
    for values, used, least_snr in searches:
        lines = _long_or_cut(strong_lines(values, float(contrast.known.mean()), least_snr), shape)
        if not len(lines):
            continue
        evidence = Evidence.of(values, used, contrast.known)
        while len(lines := _new(lines, unseen)) and tries > 0:
            (start, end, _), lines = lines[0], lines[1:]
            followed, verdict = [Streak(Kind.TRAIL, np.array([start, end]), 1.5)], Verdict.OTHER
            if ridge := trace(evidence, start, end):
                verdict, ridge, profile = judge(contrast, ridge)
                if verdict is not Verdict.OTHER and profile:
                    streak = _streak(ridge, profile, verdict)
                    followed.append(streak._replace(radius=streak.radius + 1))
                    top = int(running_median(light_at(contrast, streak.points.T)).argmax())
                    near = streak.points[max(top - _CORE, 0) : top + _CORE]
                    hidden = np.sum(sample(contrast.known, near.T) < 0.1) >= _CORE / 2
                    if verdict is Verdict.TRAIL or hidden:
                        trails += [] if _overlaps(streak, trails) else [streak]
                    else:
                        peak = streak.points[top]
                        tapered.append(_Tapered(streak, peak, ridge.path.direction))
            tries -= verdict is not Verdict.TRAIL
            # A star's spikes cross, and a trail may only have been too faint for the first search.
            followed = followed[:1] if verdict is Verdict.TAPERED else followed
            Streaks.of(followed).mask(unseen, np.s_[0 : shape[0], 0 : shape[1]])
        if trails:
            break
        unseen[:] = True
    return trails + _crossed(tapered)


def _long_or_cut(lines: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The LINE rows that are long, or reach the map's edge."""
    ends = np.array([lines["start"], lines["end"]])
    inside = to_edge(ends, shape).min(0)
    return lines[(np.hypot(*(ends[1] - ends[0]).T) > _SHORT) | (inside < _NEAR_EDGE)]


def _new(lines: np.ndarray, unseen: np.ndarray) -> np.ndarray:
    """The LINE rows that do not owe their light to a ridge that has been followed."""
    share = np.linspace(0, 1, 24)[:, None, None]
    x, y = np.rint(lines["start"] * (1 - share) + lines["end"] * share).astype(int).T
    on = (x >= 0) & (x < unseen.shape[1]) & (y >= 0) & (y < unseen.shape[0])
    return lines[(unseen[y * on, x * on] & on).sum(1) > 0.75 * on.sum(1)]


def _streak(ridge: Ridge, profile: Profile, verdict: Verdict) -> Streak:
    ends, edges = ridge.possible[[0, -1]], ridge.chord[[0, -1]]
    if verdict is Verdict.TRAIL:
        # Few trails end just short of the edge, but many are hidden or dark there.
        ends = np.where(abs(ends - edges) < len(ridge.lit) / 3, edges, ends)
    kind = Kind.TRAIL if verdict is Verdict.TRAIL else Kind.DIFFRACTION_SPIKE
    return Streak(kind, *profile.outline(ridge.path, np.arange(ends[0] - 2, ends[1] + 3)))


def _overlaps(streak: Streak, others: list[Streak]) -> bool:
    """Whether a streak may owe its light to one of these. If not, the next search finds it."""
    some = streak.points[:: 1 + len(streak.points) // 64, None]
    gaps = (np.linalg.norm(some - one.points, axis=-1).min(1) - one.radius for one in others)
    return any(np.mean(gap < 1) > _OVERLAP for gap in gaps)


def _crossed(tapered: list[_Tapered]) -> list[Streak]:
    """Those that cross another at the brightest place of both, as only a star's spikes do."""
    crossed: list[_Tapered] = []
    for one, other in itertools.permutations(tapered, 2):
        if _meet(one, other) and abs(one.direction @ other.direction) < 0.9:
            again = (_meet(one, k) and abs(one.direction @ k.direction) > 0.998 for k in crossed)
            crossed += [] if any(again) else [one]
    return [one.streak for one in crossed]


def _meet(one: _Tapered, other: _Tapered) -> bool:
    return bool(np.hypot(*(one.peak - other.peak)) < 3 + len(one.streak.points) / 12)
