"""Cutting stamps from an image, with each object's neighbours subtracted or masked."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from egljax.data.neighbours import nearer_to_others, touching
from egljax.survey.extraction.overlap_models import OverlapModels
from egljax.survey.extraction.sky import CleanImage

#: The stamps' sides in pixels. They are few, since each is compiled apart.
SIDES = (48, 96, 128, 256, 384)

#: A neighbour's mask reaches this many pixels past its segment.
_MARGIN = 3
#: In units of the object's σ: a neighbour this near makes a blend, and saturation this near counts.
_BLEND_RADIUS = 3.0
_CORE_RADIUS = 2.0
_BLEND_SHARE = 0.05
#: A pixel's error is taken to be this share of a model's light. It is several times the true
#: share, since a model errs alike over many pixels.
_MODEL_ERROR = 0.3
#: Stamps are worked on in groups of so many pixels, which stay in the cache.
_GROUP_PIXELS = 1 << 18
_FLOAT32_RANGE = 1e12


class CutStamps(NamedTuple):
    """Square stamps of one size, and what was found in each."""

    image: np.ndarray
    weight: np.ndarray
    center: np.ndarray
    """Where the position that was asked for lies in the stamp."""
    blended: np.ndarray
    neighbour_distance: np.ndarray
    """Pixels from that position to another object's segment; infinite if the stamp has none."""
    saturated: np.ndarray
    coverage: np.ndarray
    """The share of the object's core that has a weight."""
    sky_weight: np.ndarray
    """The inverse variance of a typical good pixel."""


class Segmented(NamedTuple):
    """A frame with its rows of labels, and the models of the objects that overlap."""

    frame: CleanImage
    labels: np.ndarray
    models: OverlapModels | None = None
    masked: np.ndarray | None = None
    """Whether each label's segment is masked where it is a neighbour. By default all are."""


def stamp_sides(radius: np.ndarray, chosen: int | None) -> np.ndarray:
    """The smallest of SIDES that reaches each radius, unless the user has ``chosen`` a side."""
    sides = (chosen,) if chosen else SIDES
    return np.take(sides, np.searchsorted(sides, 2 * radius), mode="clip")


def cut_stamps(
    scene: Segmented,
    xy: np.ndarray,
    covariance: np.ndarray,
    own: np.ndarray,
    side: int,
    *,
    uniform: bool,
) -> CutStamps:
    """Cut a stamp around each position on the image.

    ``own`` is each object's label, or 0. ``uniform`` gives all good pixels of a stamp one weight.
    """
    count = len(xy)
    # Beyond this range of 1/rms, a weight needs float64.
    narrow = 1 / _FLOAT32_RANGE < (scene.frame.inverse_rms[::16, ::16].max() or 1) < _FLOAT32_RANGE
    corner = np.floor(xy + 1 - side / 2).astype(int)
    stamps = CutStamps(
        image=np.zeros((count, side, side), np.float32),
        weight=np.zeros((count, side, side), np.float32 if narrow else float),
        center=xy - corner,
        blended=np.zeros(count, bool),
        neighbour_distance=np.full(count, np.inf),
        saturated=np.zeros(count, bool),
        coverage=np.ones(count),
        sky_weight=np.zeros(count),
    )
    corner -= (0, scene.frame.first_row)
    size = max(_GROUP_PIXELS // side**2, 1)
    for rows in (slice(start, start + size) for start in range(0, count, size)):
        group = CutStamps(*(part[rows] for part in stamps))
        _fill(group, scene, corner[rows], covariance[rows], own[rows], uniform)
    return stamps


def _fill(
    stamps: CutStamps,
    scene: Segmented,
    corner: np.ndarray,
    covariance: np.ndarray,
    own: np.ndarray,
    uniform: bool,
) -> None:
    """Fill a group of stamps in place. Only those with neighbours or bad pixels need much work."""
    frame, side = scene.frame, stamps.image.shape[-1]
    image, root_weight, good, label = (
        _cut(plane, corner, side)
        for plane in (frame.image, frame.inverse_rms, frame.good, scene.labels)
    )
    flawed = np.flatnonzero(~good.all((1, 2)))
    root_weight[flawed] *= good[flawed]
    typical = root_weight.sum((1, 2)) / side**2
    typical[flawed] *= side**2 / np.maximum(np.count_nonzero(good[flawed], (1, 2)), 1)
    stamps.sky_weight[:] = typical.astype(float) ** 2
    if uniform:
        root_weight[:] = typical[:, None, None]

    others = (label > 0) & (label != own.astype(label.dtype)[:, None, None])
    k = np.union1d(flawed, np.flatnonzero(others.any((1, 2))))
    if scene.models is not None:
        k = np.union1d(k, np.flatnonzero(scene.models.disturbed[own]))
    others, label, center = others[k], label[k], stamps.center[k]
    mine, radius2 = (label > 0) & ~others, _radius_squared(center, covariance[k], side)
    core = radius2 < _CORE_RADIUS**2
    if len(flawed):
        stamps.saturated[k] = np.any(_cut(frame.saturated, corner[k], side) & (mine | core), (1, 2))
    stamps.blended[k] = np.any(others & (radius2 < _BLEND_RADIUS**2), (1, 2))
    stamps.blended[k] |= touching(mine, others)
    which, pixel = np.divmod(np.flatnonzero(others), side**2)
    apart = np.hypot(*(np.divmod(pixel, side)[::-1] - center[which].T))
    np.minimum.at(stamps.neighbour_distance, k[which], apart)

    if scene.models is not None and (some := scene.models.disturbed[own[k]]).any():
        j = k[some]
        image[j], root_weight[j], lit = _without_neighbours(
            scene.models, own[j], corner[j], core[some], image[j], root_weight[j]
        )
        stamps.blended[j] |= lit
    if scene.masked is not None:
        others.ravel()[which * side**2 + pixel] = scene.masked[
            label.ravel()[which * side**2 + pixel]
        ]
    if others.any():
        x, y = np.rint(center).astype(int).T
        mine[np.arange(len(k)), y, x] = True
        good[k] &= ~nearer_to_others(mine, others & ~mine, _MARGIN)
    usable, whole = (np.count_nonzero(part, (1, 2)) for part in (good[k] & core, core))
    stamps.coverage[k] = usable / np.maximum(whole, 1)
    image[k] *= good[k]
    root_weight[k] *= good[k]
    stamps.image[:] = image
    np.square(root_weight, out=stamps.weight, dtype=stamps.weight.dtype)


def _without_neighbours(
    models: OverlapModels,
    own: np.ndarray,
    corner: np.ndarray,
    core: np.ndarray,
    image: np.ndarray,
    root_weight: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The image, its 1/rms, and whether the neighbours' light in each ``core`` makes a blend.

    Where they outshine both the noise and the object, a pixel loses its weight.
    """
    side = image.shape[-1]
    light = models.own(own, corner, side)
    neighbours = _cut(models.total, corner, side) - light
    image = image - neighbours
    error = np.float32(_MODEL_ERROR) * root_weight
    excess = (error * neighbours) ** 2 / (1 + (error * light) ** 2)
    theirs, left = (np.einsum("nyx,nyx->n", part, core) for part in (neighbours, image))
    # A stamp with only faint neighbours keeps its even weights.
    return image, root_weight / np.sqrt(np.maximum(excess, 1)), theirs > _BLEND_SHARE * abs(left)


def _cut(plane: np.ndarray, corner: np.ndarray, side: int) -> np.ndarray:
    """Square stamps of a plane, from each (x, y) ``corner``. What lies off the plane is zero."""
    low, high = (np.clip(edge, 0, plane.shape[::-1]) for edge in (corner, corner + side))
    whole = np.all(high - low == side, -1)
    if whole.any():
        x, y = np.where(whole[:, None], corner, 0).T
        stamps = sliding_window_view(plane, (side, side))[y, x]
    else:
        stamps = np.empty((len(corner), side, side), plane.dtype)
    for row in np.flatnonzero(~whole):
        (x0, y0), (x1, y1), (x, y) = low[row], high[row], corner[row]
        stamps[row] = 0
        stamps[row, y0 - y : y1 - y, x0 - x : x1 - x] = plane[y0:y1, x0:x1]
    return stamps


def _radius_squared(center: np.ndarray, covariance: np.ndarray, side: int) -> np.ndarray:
    inverse = np.linalg.inv(covariance + 0.25 * np.eye(2)).astype(np.float32)[..., None, None]
    dx, dy = (np.arange(side) - center.T[:, :, None]).astype(np.float32)
    dx, dy = dx[:, None, :], dy[:, :, None]
    squared = (inverse[:, 0, 0] * dx + 2 * inverse[:, 0, 1] * dy) * dx
    squared += inverse[:, 1, 1] * dy**2
    return squared
