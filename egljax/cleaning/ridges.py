"""A ridge of light on a map of bins: its path, its ends and its profile."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from egljax.cleaning.contrast import Contrast

#: Samples lie one bin apart along a path, and this far apart across it.
STEP = 0.5
#: A mask ends where the light falls by less than this many σ of a bin over so many bins more.
#: That is about a twentieth of a pixel's noise.
_EDGE_LEVEL, _EDGE_BASE = 0.2, 3
#: The profile's noise adds this to that, over the root of its number of samples.
_EDGE_ERROR = 3.0
#: A mask's least radius in bins, and the reaches of the search for its edges.
_LEAST_RADIUS, _REACHES = 1.25, (14, 48, 160)


class Path(NamedTuple):
    """A parabola. At t bins along ``direction`` it lies ``bend`` (t) to the left of the line."""

    origin: np.ndarray
    direction: np.ndarray
    bend: np.ndarray = np.zeros(3)
    """The coefficients of t², t and 1."""

    def points(self, along: np.ndarray, across: np.ndarray | float = 0.0) -> np.ndarray:
        """(2, along, across): x and y."""
        left = np.polyval(self.bend, along)[:, None] + across
        (x, y), (cos, sin) = self.origin, self.direction
        along = along[:, None]
        return np.array([x + cos * along - sin * left, y + sin * along + cos * left], np.float32)

    def inside(self, along: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
        """The range of these places that lies on the map."""
        x, y = self.points(along)[..., 0]
        on = np.flatnonzero((x > -1) & (x < shape[1]) & (y > -1) & (y < shape[0]))
        return along[on[0] : on[-1] + 1] if len(on) else along[:0]


def to_edge(xy: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """How far (..., 2) places lie inside a map's edge."""
    return np.minimum(xy, np.array(shape[::-1]) - 1 - xy).min(-1)


def offsets(reach: float) -> np.ndarray:
    """The places across a path, out to ``reach`` bins on each side."""
    return np.arange(-reach, reach + STEP / 2, STEP)


def sample(values: np.ndarray, points: np.ndarray) -> np.ndarray:
    """A map at (2, ...) points, interpolated linearly; zero off it."""
    (x, y), (height, width) = points, values.shape
    on = (x > -1) & (x < width) & (y > -1) & (y < height)
    x, y = x.clip(0, width - 1.001), y.clip(0, height - 1.001)
    column, row = np.floor(x), np.floor(y)
    x, y, first = x - column, y - row, row.astype(int) * width + column.astype(int)
    a, b, c, d = (values.take(first + step) for step in (0, 1, width, width + 1))
    lower, upper = a * (1 - x) + b * x, c * (1 - x) + d * x
    return (lower + (upper - lower) * y) * on


def light_at(contrast: Contrast, points: np.ndarray) -> np.ndarray:
    """The light at (2, ...) points, with NaN where it is masked or off the map."""
    share = sample(contrast.known, points)
    return sample(contrast.light, points) / np.where(share > 0.5, share, np.nan)


def median(values: np.ndarray) -> np.ndarray:
    """Along the first axis, of the values that are not NaN; NaN if there is none."""
    if not len(values):
        return np.full(values.shape[1:], np.nan)
    ordered, count = np.sort(values, 0), np.isfinite(values).sum(0)
    middle = np.take_along_axis(ordered, np.array([(count - 1) // 2, count // 2]), 0)
    return middle.mean(0)


def running_median(values: np.ndarray) -> np.ndarray:
    """The median of each nine values, bridged where there is none."""
    running = median(sliding_window_view(np.pad(values, 4, "edge"), 9).T)
    known = np.flatnonzero(np.isfinite(running))
    return (
        np.interp(np.arange(len(values)), known, running[known])
        if len(known)
        else np.zeros(len(values))
    )


def fading_end(gains: np.ndarray, doubt: float) -> int:
    """How many places may still be of a ridge, where ``gains`` are positive on it and not beyond.

    The count is past the likeliest, by as much as leaves their sum within ``doubt`` of its best.
    """
    total = np.append(0, np.cumsum(gains))
    return int(np.flatnonzero(total >= total.max() - doubt)[-1])


def centred(contrast: Contrast, path: Path, along: np.ndarray, width: float) -> Path:
    """The path through the centroids of a bright ridge's pieces, which is right to a pixel."""
    across = offsets(round(width) + 1)
    light = light_at(contrast, path.points(along, across))
    light -= np.minimum(light[:, :1], light[:, -1:])
    light = (light - light.max(1, keepdims=True) / 2).clip(0)
    shifts = light @ across / np.where(light.max(1) > 1, light.sum(1), np.nan)
    t, shifts = along[np.isfinite(shifts)], shifts[np.isfinite(shifts)]
    if len(t) < 12:
        return path
    bend = np.array([0, 0, np.median(shifts)])
    # Objects on the ridge pull some centroids aside, and lose their weight as the fit closes in.
    for tolerance in (1.0, 0.5, 0.25, 0.15):
        weight = 1 / (1 + ((shifts - np.polyval(bend, t)) / tolerance) ** 2)
        bend = np.linalg.lstsq(np.vander(t, 3) * weight[:, None], shifts * weight)[0]
    return path._replace(bend=path.bend + bend)


def run_above(values: np.ndarray, at: int, level: float) -> tuple[int, int]:
    """The range about one element in which the values stay above a level."""
    below = np.flatnonzero(values <= level)
    k = int(np.searchsorted(below, at))
    return int(below[k - 1]) + 1 if k else 0, int(below[k]) if k < len(below) else len(values)


class Profile(NamedTuple):
    """The light across a ridge. Lengths are in bins."""

    middle: float
    width: float
    """The full width at half maximum."""
    edges: tuple[float, float]
    """Where its light ends, on the right and on the left."""
    balance: float = 1.0
    """Its height above the nearer side, over that above the other. A step in the sky has none."""

    @classmethod
    def of(cls, contrast: Contrast, path: Path, along: np.ndarray) -> "Profile":
        """From the darker of these places at each distance, since objects only add light."""
        for reach in _REACHES:
            across = offsets(reach)
            some = along[:: 1 + len(along) // 256]
            light = np.sort(light_at(contrast, path.points(some, across)), 0)
            light = light[np.isfinite(light).sum(0) // 3, np.arange(len(across))]
            known = np.isfinite(light)
            if not known.any():
                return cls(0.0, 1.0, (-_LEAST_RADIUS, _LEAST_RADIUS))
            light = np.interp(across, across[known], light[known])
            peak = int(np.where(abs(across) <= 2, light, -np.inf).argmax())
            sides = light[peak::-1], light[peak:]
            base = max(side.min() for side in sides)
            halves = [_falls_to(side, (light[peak] + base) / 2) for side in sides]
            level = _EDGE_LEVEL + _EDGE_ERROR / np.sqrt(max(len(some), 1))
            right, left = map(_edge, sides, halves, (level, level))
            if max(right, left) < reach - _EDGE_BASE - 3:
                break
        middle = across[peak] + (halves[1] - halves[0]) / 2
        width, edges = max(sum(halves), 1.0), (across[peak] - right, across[peak] + left)
        low, high = sorted(side[0] - side[: round((width + 3) / STEP)].min() for side in sides)
        return cls(middle, width, edges, low / high if high else 0.0)

    def outline(self, path: Path, along: np.ndarray) -> tuple[np.ndarray, float]:
        """The (n, 2) points and the radius of a mask over the ridge."""
        right, left = self.edges
        return path.points(along, (right + left) / 2)[..., 0].T, (left - right) / 2


def _falls_to(side: np.ndarray, level: float) -> float:
    """The distance from the peak at which one side of a profile falls to a level."""
    k = int(np.argmax(side <= level))
    return STEP * (k - (level - side[k]) / (side[k - 1] - side[k])) if k else 0.0


def _edge(side: np.ndarray, half: float, least_fall: float) -> float:
    """The distance from the peak at which one side of a profile has levelled off."""
    base = round(_EDGE_BASE / STEP)
    distance = STEP * np.arange(len(side) - base)
    level = (side[:-base] - side[base:] < least_fall) & (distance >= 1.5 * half)
    return max(float(distance[level.argmax() if level.any() else -1]), _LEAST_RADIUS)
