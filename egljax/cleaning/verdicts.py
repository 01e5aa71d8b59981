"""Telling a trail from a galaxy, an arc and a chance alignment.

A trail is taken only for light that no lensed object has: long, narrow, straight, and as bright at
its ends as in its middle. Galaxies that merely line up give none, so the masks do not follow the
shear.
"""

from enum import Enum, auto

import numpy as np

from egljax.cleaning.contrast import Contrast
from egljax.cleaning.lattice import in_rows, peaks
from egljax.cleaning.ridges import (
    Path,
    Profile,
    centred,
    fading_end,
    light_at,
    median,
    offsets,
    run_above,
    running_median,
    sample,
    to_edge,
)
from egljax.cleaning.tracing import Evidence, Ridge, scores_along

#: A trail has this S/N in the light between the objects, on a map of so many bins.
_CERTAIN, _CERTAIN_BINS = 6.0, 16_000
#: Without its brightest fifth, it keeps this share of that.
_FOUR_FIFTHS = 0.6
#: Or else so many bins of it, and this share, are so many σ bright and level along it.
_FEWEST_LEVEL, _LEVEL_SHARE, _BRIGHT = 8, 0.15, 1.5
#: With under this share, or light that falls to its square, it may be a lattice's row.
_STEADY = 0.7
#: Or it has dashes over this share of its length: so many, or fewer if they are long.
_LEAST_DUTY, _FEWEST_DASHES = 0.16, 4
#: A trail's least length, in bins and in its widths. One that leaves the image needs less.
_SHORTEST, _NARROWEST = 36, 20
#: It leaves the image if it ends within so many bins of the edge.
_AT_EDGE = 3
#: A galaxy's ends have less than this share of its middle's light, and it is no longer than so
#: many widths.
_TAPER, _LONGEST_GALAXY = 0.55, 100
#: An arc bends with a radius of under so many bins: the larger if it is bright, and seen whole.
#: Its middle lies at least so many bins off the line between its ends.
_ARC_RADII, _LEAST_BOW = (150, 400), 0.6
#: An end is ruled out where the log of its likelihood has fallen by this much.
_DOUBT = 4.0
#: Beside a step in the sky, one side is lower by less than this share of the other's fall.
_LEAST_BALANCE = 0.35


class Verdict(Enum):
    """What a ridge is."""

    TRAIL = auto()
    TAPERED = auto()
    """An edge-on galaxy, or two opposite spikes."""
    OTHER = auto()


def judge(contrast: Contrast, ridge: Ridge) -> tuple[Verdict, Ridge, Profile | None]:
    """What a ridge is; the ridge, more exactly; and its profile, unless it is too short for one."""
    path, span = ridge.path, ridge.span
    if len(span) >= _SHORTEST:
        profile = Profile.of(contrast, path, _brighter(contrast, path, span))
        if _is_dashed(_heights(contrast, path, span, profile), profile.width):
            if _among_rows(contrast, path):
                return Verdict.OTHER, ridge, profile
            # The last dashes may have been missed.
            near = abs(ridge.chord - span.mean()) < 0.8 * len(span)
            return Verdict.TRAIL, ridge._replace(lit=span, possible=ridge.chord[near]), profile
    ridge = _through_objects(contrast, ridge)
    lit = ridge.lit
    ends = path.points(ridge.possible[[0, -1]])[..., 0].T
    leaves = int(np.sum(to_edge(ends, contrast.light.shape) < _AT_EDGE))
    if len(lit) * (1 + leaves) < _SHORTEST:
        return Verdict.OTHER, ridge, None
    bright = bool(np.mean(scores_along(contrast.free, path, lit)) < 0.15)
    profile = Profile.of(contrast, path, lit)
    if bright:
        path = centred(contrast, path, lit, profile.width)
        profile = Profile.of(contrast, path, _brighter(contrast, path, lit))
        ridge = ridge._replace(path=path)
    width, curvature = profile.width, 2 * abs(path.bend[0])
    bowed = curvature * len(lit) ** 2 / 8 > _LEAST_BOW and leaves < 2
    is_arc = bowed and curvature * _ARC_RADII[bright and not leaves] > 1
    if is_arc or len(lit) * (1 + leaves) < _NARROWEST * width or profile.balance < _LEAST_BALANCE:
        return Verdict.OTHER, ridge, profile

    whole, within = _heights(contrast, path, ridge.chord, profile), np.isin(ridge.chord, lit)
    # A larger map has more lines, and so stronger ones by chance.
    certain = _CERTAIN + 0.25 * np.log(contrast.free.size / _CERTAIN_BINS)
    level = _level_share(whole[within], width)
    if level < _LEVEL_SHARE and _faint_snr(contrast, ridge) < certain:
        return Verdict.OTHER, ridge, profile
    dim, high = np.nanquantile(np.append(whole[within], 0), [0.2, 0.8])
    if (level < _STEADY or dim < _STEADY**2 * high) and _among_rows(contrast, path):
        return Verdict.OTHER, ridge, profile
    tapered = _has_core(whole, within, width) or _fades(whole[within], width, crosses=leaves == 2)
    return Verdict.TAPERED if tapered else Verdict.TRAIL, _to_its_ends(ridge, whole), profile


def _to_its_ends(ridge: Ridge, height: np.ndarray) -> Ridge:
    """A ridge that goes on wherever the heights on its chord show a faint copy of its profile."""
    first, last = np.searchsorted(ridge.chord, ridge.lit[[0, -1]])
    level = np.clip(np.nan_to_num(median(height[first : last + 1])), _BRIGHT / 2, _BRIGHT)
    gains = np.nan_to_num(height.clip(-_BRIGHT, level + _BRIGHT) - level / 2)
    before, after = (
        fading_end(part, _DOUBT / level) for part in (gains[:first][::-1], gains[last:])
    )
    return ridge._replace(
        possible=np.union1d(ridge.possible, ridge.chord[first - before : last + after])
    )


def _among_rows(contrast: Contrast, path: Path) -> bool:
    """Whether the objects away from a path stand in rows along it."""
    xy, (cos, sin) = peaks(contrast), path.direction
    along, across = ((xy - path.origin) @ np.array([[cos, -sin], [sin, cos]])).T
    away = abs(across - np.polyval(path.bend, along)) > 3
    return in_rows(xy[away], np.arctan2(sin + cos * path.bend[1], cos - sin * path.bend[1]))


def _brighter(contrast: Contrast, path: Path, along: np.ndarray) -> np.ndarray:
    """The third of these places that is most like a ridge."""
    smooth = np.convolve(scores_along(contrast.bright, path, along), np.ones(5))[2:-2]
    return along[smooth >= np.sort(smooth)[2 * len(smooth) // 3]]


def _through_objects(contrast: Contrast, ridge: Ridge) -> Ridge:
    """A ridge that goes on as far as its light does, so that a galaxy's is whole."""
    chord = ridge.chord
    hidden = scores_along(contrast.known & ~contrast.free, ridge.path, chord) > 0.5
    light = scores_along(contrast.light, ridge.path, chord)

    def more(beyond: slice) -> int:
        # Where the light rises again, it is another object's.
        falling = light[beyond] < 1.5 * np.minimum.accumulate(light[beyond]) + 2 * _BRIGHT
        return max(int(np.append(hidden[beyond] & falling, False).argmin()) - 1, 0)

    first, last = np.searchsorted(chord, ridge.lit[[0, -1]])
    lit = chord[first - more(np.s_[first::-1]) : last + more(np.s_[last:]) + 1]
    return ridge._replace(lit=lit, possible=np.union1d(ridge.possible, lit))


def _heights(contrast: Contrast, path: Path, along: np.ndarray, profile: Profile) -> np.ndarray:
    """A ridge's light above its sides. It is NaN under masks, and under wider objects."""
    side = max(1.2 * profile.width, 2) + np.array([0, 0.5, 1])
    across = profile.middle + np.array([-side, profile.width * np.array([-0.25, 0, 0.25]), side])
    light = light_at(contrast, path.points(along, across.ravel()))
    right, core, left = light.reshape(-1, 3, 3).mean(2).T
    low, high = np.fmin(right, left), np.fmax(right, left)
    height, allowed = core - (low + high) / 2, np.maximum(core - high, 2 * _BRIGHT)
    return np.where(high - median(low) < allowed, height, np.nan)


def _is_dashed(height: np.ndarray, width: float) -> bool:
    """Whether much of a ridge is in several dashes of one brightness, each longer than wide."""
    known = height[np.isfinite(height)]
    if not len(known) or (typical := np.quantile(known, 1 - 0.7 * _LEAST_DUTY)) < 2 * _BRIGHT:
        return False
    starts, stops = (
        np.flatnonzero(np.diff(known > typical / 2, prepend=0, append=0)).reshape(-1, 2).T
    )
    alike = abs(np.log(np.maximum.reduceat(known, starts) / typical)) < 0.5
    # Noise can part a steady ridge too, but only a dark gap ends a dash.
    apart = np.minimum.reduceat(known, starts) < typical / 4
    dashes = (stops - starts)[(stops - starts > 1.5 * width) & alike]
    # A longer dash is less like a galaxy, and counts for more.
    worth = np.sort(np.clip(dashes / (3 * width), 1, 2))[::-1]
    count = worth[: apart[:-1].sum() + 1].sum()
    return bool(count >= _FEWEST_DASHES and dashes.sum() > _LEAST_DUTY * len(known))


def _level_share(height: np.ndarray, width: float) -> float:
    """The share of a ridge that is bright, and changes less along it than a round object does."""
    step = max(2, round(width))
    three = np.array([height[: -2 * step], height[step:-step], height[2 * step :]])
    low, high = three.min(0), three.max(0)
    level = (low > _BRIGHT) & (low > high / 2)
    return float(level.sum() / np.isfinite(low).sum()) if level.sum() >= _FEWEST_LEVEL else 0.0


def _faint_snr(contrast: Contrast, ridge: Ridge) -> float:
    """The S/N of a ridge between the objects, in the noise of the lines alongside it."""
    across = offsets(12)
    points = ridge.path.points(ridge.lit, across)
    values, free = (sample(one, points) for one in (contrast.faint, contrast.free))
    scores, free = (values[:, :-2] + values[:, 1:-1] + values[:, 2:]) / 3, free[:, 1:-1]
    middle, aside = scores.shape[1] // 2, abs(across[1:-1]) > 5
    sums = np.add.reduceat(scores[:, aside], np.arange(0, len(scores), 8))
    # The lines alongside are few, so the whole image's noise is the least that is believed.
    overall = Evidence.of(contrast.faint, contrast.free, contrast.free).sigma ** 2
    variance = max(np.sum(sums**2) / max(free[:, aside].sum(), 1), overall) * free[:, middle].sum()
    fifths = np.sort([part.sum() for part in np.array_split(scores[:, middle], 5)])
    # A large galaxy's wing can make much of the sum, but only in one place.
    total = min(fifths.sum(), fifths[:-1].sum() / _FOUR_FIFTHS)
    return float(total / np.sqrt(variance)) if variance > 0 else 0.0


def _has_core(height: np.ndarray, lit: np.ndarray, width: float) -> bool:
    """Whether a chord has a long bright core where it is ``lit``, and fades by degrees from it."""
    running = running_median(height)
    peak = int((running * lit).argmax())
    (first, last), wider = (run_above(running, peak, running[peak] / n) for n in (2, 4))
    length, quarter = last - first, wider[1] - wider[0]
    rest = np.delete(np.where(lit, height, np.nan), slice(*wider))
    return bool(
        running[peak] > 3 * _BRIGHT
        and 0 < first < last < len(height)
        and 2.5 * width < length < _LONGEST_GALAXY * width / 5
        and max(1.3 * length, lit.sum() / 7) < quarter < 3 * length
        and not median(rest) > running[peak] / 4
    )


def _fades(height: np.ndarray, width: float, *, crosses: bool) -> bool:
    """Whether a ridge fades from its middle to both its ends. This serves a faint galaxy too."""
    running = running_median(height)
    peak = int(running.argmax())
    if np.ptp(run_above(running, peak, running[peak] / 2)) > _LONGEST_GALAXY * width / 4:
        return False
    reach = min(peak, len(height) - 1 - peak)
    # Objects that happen to lie beyond one end have lengthened it.
    beyond = np.delete(height, np.s_[peak - reach : peak + reach + 1])
    if reach > max(3 * width, len(height) / 5) and median(beyond) < _BRIGHT / 2:
        height = height[peak - reach : peak + reach + 1]
    if len(height) > _LONGEST_GALAXY * width:
        return False
    # A galaxy that spans the whole image has faded far more by its edges.
    fifths, taper = np.array_split(height, 5), _TAPER / 2.5 if crosses else _TAPER
    error = 1.6 / np.sqrt(len(height) / 5) * (2 if crosses or len(height) > 40 * width else 1)
    # The brighter half of each fifth must fade too, so that a trail's gaps do not count.
    for parts in (fifths, [part[part >= median(part)] for part in fifths]):
        levels = np.array([median(part) for part in parts])
        top, ends = 1 + int(np.nan_to_num(levels[1:-1]).argmax()), np.fmax(levels[0], levels[-1])
        # A galaxy that lies on a trail lifts only one fifth.
        beside = np.fmax(levels[top - 1], levels[top + 1])
        if not ends < min(taper * levels[top], np.sqrt(taper) * beside, levels[top] - 2 * error):
            return False
    return True
