"""Finding the objects whose light reaches far, and their ellipses, along rays from their peaks.

Lengths are in bins, and light is in units of the noise in the window that detects. A map is NaN
where it has no data.
"""

from typing import NamedTuple

import numpy as np

from egljax.cleaning.ridges import sample

#: An object has a halo if it is this bright at the least radius. Further out less is enough.
_HALO, _FAINTEST = 14.0, 2.5
#: Its core ends at this isophote: about 5σ of a pixel, where a model's 5% begins to matter.
_CORE = 37.0
_ANGLES = np.arange(12) * np.pi / 12
_RAYS = np.stack([np.cos(_ANGLES), np.sin(_ANGLES)])
_HARMONICS = np.linalg.pinv(
    np.stack([_ANGLES * 0 + 1, np.cos(2 * _ANGLES), np.sin(2 * _ANGLES)], 1)
)
#: Each radius along a ray is so many times the last.
_STEP = 2**0.25
_FLATTEST = 0.92
#: Holes are filled this deep. Each layer is brighter, so that a masked star has a peak.
_LAYERS, _RISE = 128, 1.05


class Outlines(NamedTuple):
    """Objects' isophotes. An isophote's radius is that of the circle with the same area."""

    center: np.ndarray
    """(n, 2): x and y."""
    e: np.ndarray
    """(n, 2): the distortion."""
    core: np.ndarray
    """The radius within which the light is too bright, too steep or too hidden to subtract."""
    reach: np.ndarray
    """The radius by which it has faded far into the noise."""
    level: np.ndarray
    """About the light at the core's radius."""

    def take(self, which: np.ndarray | slice) -> "Outlines":
        """Some of the objects."""
        return Outlines(*(part[which] for part in self))

    @property
    def stretch(self) -> np.ndarray:
        """The major semi-axis of the isophote of unit radius."""
        size = np.hypot(*self.e.T)
        return ((1 + size) / (1 - size)) ** 0.25

    def pull(self, dx: np.ndarray, dy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Half the gradient of the squared radius, at (n, rows, columns) offsets."""
        e1, e2 = self.e.T.astype(np.float32)[..., None, None]
        norm = (1 - e1 * e1 - e2 * e2) ** -0.5
        return norm * (1 - e1) * dx - norm * e2 * dy, norm * (1 + e1) * dy - norm * e2 * dx

    def radius(self, dx: np.ndarray, dy: np.ndarray) -> np.ndarray:
        """The isophotes' radii at those offsets, and at least half a bin."""
        across, down = self.pull(dx, dy)
        return np.sqrt(np.maximum(across * dx + down * dy, 0.25))


def limited(e: np.ndarray) -> np.ndarray:
    """(n, 2) distortions, no flatter than the bins can show."""
    return e * _FLATTEST / np.maximum(np.hypot(*e.T), _FLATTEST)[:, None]


def with_holes_filled(light: np.ndarray) -> np.ndarray:
    """The map, with those holes filled that lie within bright light."""
    if not np.isnan(light).any():
        return light
    filled = np.pad(light, 1, constant_values=np.nan)
    flat, width = filled.ravel(), filled.shape[1]
    steps = np.array([1, width - 1, width, width + 1])[:, None] * [1, -1]
    steps, hole = steps.reshape(-1, 1), np.pad(np.isnan(light), 1).ravel()
    front = np.flatnonzero(flat > _FAINTEST)
    for _ in range(_LAYERS):
        near = (front + steps).ravel()
        if not len(front := np.unique(near[hole[near]])):
            break
        values = _RISE * np.nanmean(flat[front + steps], 0)
        flat[front], hole[front] = values, False
        front = front[values > _FAINTEST]
    return filled[1:-1, 1:-1].copy()


def peaks(light: np.ndarray) -> np.ndarray:
    """(n, 2): the (x, y) of the maxima that may have halos."""
    padded = np.pad(np.nan_to_num(light, nan=0.0), 1)
    y, x = np.nonzero(light > _HALO)
    around = padded[y + np.arange(3)[:, None, None], x + np.arange(3)[:, None]]
    highest = around.reshape(9, -1).argmax(0) == 4
    logs = np.log(np.maximum(around[..., highest], 1e-2 * around[1, 1, highest]))
    lines = np.stack([logs[1], logs[:, 1]], -1)
    bend = np.maximum(2 * lines[1] - lines[0] - lines[2], 1e-6)
    return np.stack([x, y], -1)[highest] + (lines[2] - lines[0]) / (2 * bend)


def with_halos(light: np.ndarray, centers: np.ndarray, least: float) -> np.ndarray:
    """Those of (n, 2) peaks that stand out at a radius of ``least`` or beyond, brightest first."""
    # Light that rises again on the way out is a neighbour's.
    first = _ring(np.fmin.reduce(_opposed(light, centers, least * np.array([0.5, 0.72, 1])), 1))
    found, left, inner = np.zeros(len(centers), bool), np.arange(len(centers)), first
    for step in range(6):
        needed = max(_HALO / 2**step, 2 * _FAINTEST)
        left, inner = left[inner > 2 * _FAINTEST], inner[inner > 2 * _FAINTEST]
        if not len(left):
            break
        rings = _ring(_opposed(light, centers[left], least * 2**step * np.array([2.0, 3.0])))
        found[left] = inner - np.fmin(*rings.T) > needed
        inner = np.where(found[left], 0, np.fmin(inner, rings[:, 0]))
    return centers[found][np.argsort(-first[found], kind="stable")]


def outlines_of(light: np.ndarray, centers: np.ndarray, least: float, far: float = 0) -> Outlines:
    """The objects at (n, 2) peaks. Their cores reach to at least ``least`` along the major axis."""
    far = far or 5 * least
    radii = least * _STEP ** np.arange(-6, np.log(far / least) / np.log(_STEP) + 1)
    rays = _opposed(light, centers, radii)
    rings = _ring(rays)
    floor = np.nan_to_num(_ring(rings[:, -4:], 0.3))
    profile = np.fmin.accumulate(rings, 1) - floor[:, None]
    faded = _crossing(radii, profile[..., None], np.array(_FAINTEST))[:, 0]
    level = np.clip(np.nan_to_num(profile[:, 6], nan=_CORE), 0.5, _CORE)
    # Diffuse light is too flat near its peak to have an outline there.
    outline = np.maximum(np.fmin(level, 0.6 * profile[:, 0]), 2 * _FAINTEST)
    edges = _crossing(
        radii,
        np.fmin.accumulate(rays, 1),
        (floor + outline)[:, None, None],
    )
    middle = np.median(edges, 1, keepdims=True)
    mean, *quadrupole = _HARMONICS @ np.clip(edges, middle / 2, 4 * middle).T ** -2.0
    # A faint isophote is mostly its neighbours', and says little of the shape.
    e = limited(-np.transpose(quadrupole / mean)) * np.minimum(level / _HALO, 1)[:, None] ** 2
    found = Outlines(centers, e, 0 * mean, 0 * mean, level)
    isophote = (mean * np.sqrt(1 - np.sum(found.e**2, 1))) ** -0.5
    found.core[:] = np.maximum(isophote * (outline == _CORE), least / found.stretch)
    found.reach[:] = np.maximum(4 * found.core, 2.2 * faded)
    if (wide := 2 * faded > far).any() and far < max(light.shape):
        for part, wider in zip(
            found[1:], outlines_of(light, centers[wide], least, 2 * far)[1:], strict=True
        ):
            part[wide] = wider
    return found


def _opposed(light: np.ndarray, centers: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """(n, radii, angles): the fainter of two opposite places, which no one neighbour can raise."""
    offsets = np.multiply.outer([1, -1], radii[:, None] * _RAYS[:, None])
    x, y = (centers[:, k, None, None] + offsets[:, None, k] for k in (0, 1))
    height, width = light.shape
    outside = (abs(x - (width - 1) / 2) > width / 2) | (abs(y - (height - 1) / 2) > height / 2)
    return np.fmin(*np.where(outside, np.nan, sample(light, np.stack([x, y]))))


def _ring(rays: np.ndarray, share: float = 0.67) -> np.ndarray:
    """A quantile of the last axis; by default a high one, so that a flat galaxy counts too."""
    place = (share * np.sum(rays == rays, -1, keepdims=True)).astype(int)
    return np.take_along_axis(np.sort(rays, -1), place, -1)[..., 0]


def _crossing(radii: np.ndarray, rays: np.ndarray, level: np.ndarray) -> np.ndarray:
    """(n, angles): the radius at which falling (n, radii, angles) come down to a level."""
    outer = np.clip(np.sum(~(rays <= level), 1, keepdims=True), 1, len(radii) - 1)
    above, below = (np.take_along_axis(rays, row, 1) for row in (outer - 1, outer))
    share = np.nan_to_num((above - level) / np.maximum(above - below, 1e-6)).clip(0, 1)
    return (radii[outer - 1] * _STEP**share)[:, 0]
