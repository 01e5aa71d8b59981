"""Smooth models of bright objects' outer light: Gaussians on one ellipse, fitted to its rings.

Lengths are in bins, and light is in units of the noise in the window that detects. Objects of about
one size are fitted at once, each on its own box of the map.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from egljax.cleaning.isophotes import Outlines, limited
from egljax.noise.level import Region

_GAUSSIANS = 7
#: Rings per factor of e in the radius, and the share of the core's radius at which the fit begins.
_RINGS, _INNERMOST = 12, 0.75
#: A neighbour is light above the model by so many times its noise, and by this share of the model.
_NEIGHBOUR, _LUMPY = 2.5, 0.12
#: A model is at most so many times as bright as the rays and the rings showed.
_MOST_EDGE = 2.0
#: One that is fainter than this there is of a chance peak on another's halo.
_LEAST_EDGE = 4.0
#: No ring is taken to be known better than this share of its light.
_RING_ERROR = 0.01
#: A core of this radius has bins enough to show its ellipse precisely, and its arms.
RESOLVED = 5.0
#: Structure that the model does not follow, such as a spiral's arms, matters above this level.
_STRUCTURE = 1.4


class Halos(NamedTuple):
    """Objects' models. The maps are (n, rows, columns)."""

    outlines: Outlines
    corners: np.ndarray
    """(n, 2): the x and y of each box's first bin."""
    dx: np.ndarray
    dy: np.ndarray
    """The boxes' offsets from the centres, as rows and as columns."""
    radius: np.ndarray
    """The radius of each bin's isophote."""
    light: np.ndarray
    """The model. Within the core it follows each ring's own mean."""
    edge: np.ndarray
    """The model at the core's radius. It is 0 if the object turns out to have no halo."""
    rough: np.ndarray
    """The radius within which an object is too lumpy for a model; at least the core's."""

    def boxes(self) -> Iterator[Region]:
        """Each object's part of the map."""
        rows, columns = self.light.shape[1:]
        return (np.s_[y : y + rows, x : x + columns] for x, y in self.corners.tolist())


def fit_halos(light: np.ndarray, variance: np.ndarray, outlines: Outlines) -> Halos:
    """Model objects on a map that is NaN where it has no data."""
    resolved = outlines.core > RESOLVED
    for _ in range(2 if resolved.any() else 0):
        near, step = outlines._replace(reach=2.5 * outlines.core), np.zeros((len(resolved), 4))
        step[resolved] = _Rings(light, variance, near.take(resolved)).ellipse_step()
        outlines = outlines._replace(
            center=outlines.center + step[:, :2], e=limited(outlines.e + step[:, 2:])
        )
    rings, core, reach = _Rings(light, variance, outlines), *(one[:, None] for one in outlines[2:4])
    sigmas = core / 3.5 * (3.5 / 2.6 * reach / core) ** np.linspace(0, 1, _GAUSSIANS)
    taper = np.clip(2 - 2 * (rings.radii / reach) ** 2, 0, 1)[..., None]
    exponent = np.minimum(0.5 * (rings.radii[..., None] / sigmas[:, None]) ** 2, 50)
    basis = np.exp(-exponent) * taper**2 * (3 - 2 * taper)

    outer = rings.radii > _INNERMOST * core
    inexact = (_RING_ERROR * (rings.means - rings.falling[:, -1:])) ** 2
    amplitudes, level = _nonnegative(
        basis, rings.means, outer * rings.weights / (1 + rings.weights * inexact)
    )
    profile = np.where(outer, np.sum(basis * amplitudes[:, None], -1), rings.means - level[:, None])
    # Where rings are hidden or uneven, a fit may run wild: it is held to the light that was seen.
    most = _MOST_EDGE * outlines.level[:, None]
    seen = _MOST_EDGE * (rings.falling - rings.falling[:, -1:]) + _LEAST_EDGE
    profile = np.minimum(profile, np.where(rings.radii > core, np.minimum(seen, most), seen))
    model = rings.drawn(profile, rings.radius)

    rough = outlines.core.copy()
    for k in np.flatnonzero(resolved).tolist():
        structure = rings.roughness(k, model[k], level[k]) * profile[k]
        if structure[outer[k]].max(initial=0) > _STRUCTURE:
            rough[k] = max(
                rough[k], np.interp(-_STRUCTURE, -structure[outer[k]], rings.radii[k, outer[k]])
            )
    edge = np.minimum(rings.drawn(profile, core[..., None]), most[..., None].astype(np.float32))
    real = edge >= _LEAST_EDGE
    return Halos(
        outlines, rings.corners, rings.dx, rings.dy, rings.radius, model * real, edge * real, rough
    )


class _Rings:
    """The mean light in rings about objects, without their neighbours."""

    def __init__(self, light: np.ndarray, variance: np.ndarray, outlines: Outlines) -> None:
        self.outlines, (center, e, core, reach, _) = outlines, outlines
        axes = np.sqrt((1 + e[:, :1] * [1, -1]) / np.sqrt(1 - np.sum(e**2, 1, keepdims=True)))
        size = np.minimum((2 * reach[:, None] * axes + 2).max(0).astype(int), light.shape[::-1])
        self.corners = np.clip(
            np.rint(center - (size - 1) / 2), 0, light.shape[::-1] - size
        ).astype(int)
        x, y = self.corners.T
        values, self.variance = (
            sliding_window_view(one, size[::-1])[y, x] for one in (light, variance)
        )
        dx, dy = (np.arange(size[k]) + (self.corners - center)[:, [k]] for k in (0, 1))
        self.dx, self.dy = dx[:, None].astype(np.float32), dy[..., None].astype(np.float32)
        self.radius, self.known = outlines.radius(self.dx, self.dy), values == values
        self.values = np.where(self.known, values, 0)
        ring = (_RINGS * np.log(2.001 * self.radius)).astype(np.intp)
        self.count = int(ring.max()) + 1
        self.ring = (ring + self.count * np.arange(len(ring))[:, None, None]).ravel()

        self._average(self.known)
        allowed = np.float32(_NEIGHBOUR * _SMOOTHED_NOISE) * np.sqrt(self.variance)
        outside = self.radius > 0.4 * core[:, None, None]
        # The first means hold the neighbours, which their falling envelope mostly cuts off.
        for _ in range(1 + (core.max() > RESOLVED)):
            self.profile = self.drawn(self.falling, self.radius)
            excess = smoothed((self.values - self.profile) * self.known)
            self.own = self.profile - self.falling[:, -1:, None].astype(np.float32)
            self.free = self.known & ~(_widened(excess > allowed + _LUMPY * self.own) & outside)
            self._average(self.free)

    def _average(self, used: np.ndarray) -> None:
        weight = used / self.variance
        self.weights, light, radius = (
            np.bincount(self.ring, one.ravel(), len(used) * self.count).reshape(len(used), -1)
            for one in (weight, weight * self.values, weight * self.radius)
        )
        seen, some = self.weights > 0, np.maximum(self.weights, 1e-30)
        self.radii = np.where(
            seen, radius / some, np.exp((np.arange(self.count) + 0.5) / _RINGS) / 2
        )
        # A ring of a few bins, as in a box's corner, would pull the envelope down by its noise.
        falling = np.fmin.accumulate(np.where(seen, light / some + 1.5 / np.sqrt(some), np.nan), 1)
        highest = np.fmax.reduce(falling, 1, keepdims=True)
        self.falling = np.nan_to_num(np.fmin(falling, highest))
        self.means = np.where(seen, light / some, self.falling)

    def drawn(self, profile: np.ndarray, radius: np.ndarray) -> np.ndarray:
        """Each object's profile, which is given at its rings, at (n, rows, columns) radii."""
        apart = 2 * self.radii.max() * np.arange(len(profile))[:, None]
        places = (
            np.clip(radius, self.radii[:, :1, None], self.radii[:, -1:, None]) + apart[..., None]
        )
        return np.interp(places, (self.radii + apart).ravel(), profile.ravel()).astype(np.float32)

    def ellipse_step(self) -> np.ndarray:
        """(n, 4): a Gauss-Newton step of x, y, e1 and e2, from the light about the core's edge."""
        core = self.outlines.core[:, None]
        used = self.free & (abs(self.radius / core[..., None] - 1.4) < 0.8)
        root = used / np.sqrt(self.variance + (_LUMPY * self.own) ** 2)
        inner, outer = (self.drawn(self.falling, self.radius * factor) for factor in (0.85, 1.15))
        steps = np.diag([0.1, 0.1, 0.01, 0.01]).astype(np.float32)
        moved = [
            self.outlines._replace(e=self.outlines.e + step[2:]).radius(
                self.dx - step[0], self.dy - step[1]
            )
            for step in steps
        ]
        slope = (outer - inner) / (0.3 * self.radius) * root
        design = np.stack([(one - self.radius) * slope for one in moved], 1).reshape(
            len(core), 4, -1
        )
        missed = ((self.values - self.profile) * root).reshape(len(core), -1, 1)
        # The ridge holds the ellipse where the image's edge leaves it open.
        ridge = np.hstack([1 / core, 1 / core, 0.05 + 0 * core, 0.05 + 0 * core]) ** 2
        normal = design @ design.swapaxes(1, 2) + ridge[..., None] * np.eye(4)
        most = np.hstack([0.3 * core, 0.3 * core, 0.3 + 0 * core, 0.3 + 0 * core])
        return np.clip(np.linalg.solve(normal, design @ missed)[..., 0] @ steps, -most, most)

    def roughness(self, k: int, model: np.ndarray, level: float) -> float:
        """The scatter of object k about a model in its core's outer half, as a share of that."""
        used = (
            self.known[k]
            & (abs(self.radius[k] / self.outlines.core[k] - 0.75) < 0.25)
            & (model > 1)
        )
        if not used.any():
            return 0.0
        shares = np.sort((self.values[k][used] - level) / model[used])
        # From below, where the galaxies behind it add least.
        scatter = shares[len(shares) // 2] - shares[len(shares) // 6]
        return float(
            np.sqrt(max(scatter**2 - np.mean(self.variance[k][used] / model[used] ** 2), 0))
        )


def _nonnegative(
    basis: np.ndarray, values: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each object's amplitudes, none negative, and the level under them, from its rings.

    Light that only falls outwards cannot follow a neighbour, which would then look stretched.
    """
    root = np.sqrt(weights)[..., None]
    design = np.concatenate([basis, np.ones_like(root)], -1) * root
    scale = np.maximum(np.linalg.norm(design, axis=1), 1e-30)
    design = (design / scale[:, None]).swapaxes(1, 2)
    normal, side = design @ design.swapaxes(1, 2), design @ (values[..., None] * root)
    # A Gaussian that lies within a hole would be fitted to nothing but its rim.
    free = np.pad((basis * (root > 0)).max(1) > 3e-3, [(0, 0), (0, 1)], constant_values=True)
    while True:
        kept = normal * (free[:, None] & free[..., None]) + 1e-7 * np.eye(free.shape[1])
        solution = np.linalg.solve(kept, side * free[..., None])[..., 0]
        if not (wrong := solution[:, :-1].min(1) < 0).any():
            return (solution / scale)[:, :-1], (solution / scale)[:, -1]
        free[wrong, solution[wrong, :-1].argmin(1)] = False


_SMOOTHED_NOISE = 6 / 16


def smoothed(values: np.ndarray) -> np.ndarray:
    """Maps convolved with (1, 2, 1) / 4 along each axis."""
    for _ in range(2):
        total = 2 * values
        total[:, 1:] += values[:, :-1]
        total[:, :-1] += values[:, 1:]
        values = total.swapaxes(1, 2)
    return values / 16


def _widened(lit: np.ndarray) -> np.ndarray:
    """Maps with the four bins next to each that is set."""
    wide = lit.copy()
    for one, other in ((wide, lit), (wide.swapaxes(1, 2), lit.swapaxes(1, 2))):
        one[:, 1:] |= other[:, :-1]
        one[:, :-1] |= other[:, 1:]
    return wide
