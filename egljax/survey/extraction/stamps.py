"""Cutting stamps from an image, with each object's neighbours subtracted or masked."""

from typing import NamedTuple

import numpy as np

from egljax.data.neighbours import neighbour_mask, touching
from egljax.survey.extraction.overlap_models import OverlapModels
from egljax.survey.extraction.sky import Frame

#: Few sizes, since each is compiled apart.
SIDES = (48, 96, 192, 384)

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
#: Beyond this 1/rms, or its inverse, a weight needs float64.
_FLOAT32_RANGE = 1e12


class CutStamps(NamedTuple):
    """Square stamps of one size, and what was found in each."""

    image: np.ndarray
    weight: np.ndarray
    center: np.ndarray
    """Where the position that was asked for lies in the stamp."""
    blended: np.ndarray
    neighbour_distance: np.ndarray
    """From there to the nearest pixel of another segment; infinite if the stamp has none."""
    saturated: np.ndarray
    coverage: np.ndarray
    """The share of the object's core that has a weight."""
    sky_weight: np.ndarray
    """The weight of a typical good pixel."""


class Segmented(NamedTuple):
    """A frame with its rows of labels, and the models of the objects that overlap."""

    frame: Frame
    labels: np.ndarray
    models: OverlapModels | None = None
    masked: np.ndarray | None = None
    """By label, whether a segment is masked where it is a neighbour. By default all are."""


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
    size = max(_GROUP_PIXELS // side**2, 1)
    groups = [
        _cut_group(scene, xy[rows], covariance[rows], own[rows], side, uniform)
        for rows in (slice(start, start + size) for start in range(0, len(xy), size))
    ]
    return CutStamps(*map(np.concatenate, zip(*groups, strict=True)))


def _cut_group(
    scene: Segmented,
    xy: np.ndarray,
    covariance: np.ndarray,
    own: np.ndarray,
    side: int,
    uniform: bool,
) -> CutStamps:
    frame, corner = scene.frame, np.floor(xy + 1 - side / 2).astype(int)
    center, corner = xy - corner, corner - (0, frame.first_row)
    planes = (frame.image, frame.inverse_rms, frame.good, frame.saturated, scene.labels)
    image, root_weight, good, saturated, label = _cut(planes, corner, side)
    radius2 = _radius_squared(center, covariance, side)
    core = radius2 < _CORE_RADIUS**2

    mine = (label == own[:, None, None]) & (label > 0)
    others = (label > 0) & ~mine
    is_saturated = np.any(saturated & (mine | core), (1, 2))
    count = np.maximum(np.count_nonzero(good, (1, 2)), 1).astype(np.float32)
    typical = np.einsum("nyx,nyx->n", root_weight, good) / count
    if uniform:
        root_weight[:] = typical[:, None, None]

    crowded, blended = np.flatnonzero(others.any((1, 2))), np.zeros(len(xy), bool)
    mine, others = mine[crowded], others[crowded]
    blended[crowded] = np.any(others & (radius2[crowded] < _BLEND_RADIUS**2), (1, 2))
    blended[crowded] |= touching(mine, others)
    distance, (which, y, x) = np.full(len(xy), np.inf), np.nonzero(others)
    np.minimum.at(distance, crowded[which], np.hypot(*((x, y) - center[crowded[which]].T)))
    if scene.models is not None:
        blended |= _subtract_neighbours(scene.models, own, corner, core, image, root_weight)
    if scene.masked is not None:
        others &= scene.masked[label[crowded]]
    for k in np.flatnonzero(others.any((1, 2))):
        segments = mine[k] + 2 * others[k].astype(np.int8)
        segments[tuple(np.rint(center[crowded[k], ::-1]).astype(int))] = 1
        good[crowded[k]] &= ~neighbour_mask(segments, center[crowded[k]], 1, _MARGIN)[0]
    coverage = np.count_nonzero(good & core, (1, 2)) / np.maximum(np.count_nonzero(core, (1, 2)), 1)
    if not 1 / _FLOAT32_RANGE < (typical.max() or 1) < _FLOAT32_RANGE:
        root_weight = root_weight.astype(float)
    found = (blended, distance, is_saturated, coverage, typical.astype(float) ** 2)
    return CutStamps(image * good, root_weight**2 * good, center, *found)


def _subtract_neighbours(
    models: OverlapModels,
    own: np.ndarray,
    corner: np.ndarray,
    core: np.ndarray,
    image: np.ndarray,
    root_weight: np.ndarray,
) -> np.ndarray:
    """In place. Where they outshine both the noise and the object, a pixel loses its weight.

    Returns whether they gave each ``core`` enough of its light to make a blend.
    """
    side = image.shape[-1]
    light = models.own(own, corner, side)
    neighbours = _cut((models.total,), corner, side)[0] - light
    image -= neighbours
    error = np.float32(_MODEL_ERROR) * root_weight
    excess = (error * neighbours) ** 2 / (1 + (error * light) ** 2)
    # A stamp with only faint neighbours keeps its even weights.
    root_weight /= np.sqrt(np.maximum(excess, 1))
    theirs, left = (np.einsum("nyx,nyx->n", part, core) for part in (neighbours, image))
    return theirs > _BLEND_SHARE * np.abs(left)


def _cut(planes: tuple[np.ndarray, ...], corner: np.ndarray, side: int) -> list[np.ndarray]:
    """What lies off the planes is zero."""
    stamps = [np.zeros((len(corner), side, side), plane.dtype) for plane in planes]
    low, high = (np.clip(edge, 0, planes[0].shape[::-1]) for edge in (corner, corner + side))
    boxes = np.hstack([low, high, low - corner, high - corner]).tolist()
    for row, (x0, y0, x1, y1, left, bottom, right, top) in enumerate(boxes):
        for stamp, plane in zip(stamps, planes, strict=True):
            stamp[row, bottom:top, left:right] = plane[y0:y1, x0:x1]
    return stamps


def _radius_squared(center: np.ndarray, covariance: np.ndarray, side: int) -> np.ndarray:
    inverse = np.linalg.inv(covariance + 0.25 * np.eye(2)).astype(np.float32)[..., None, None]
    dx, dy = (np.arange(side) - center.T[:, :, None]).astype(np.float32)
    dx, dy = dx[:, None, :], dy[:, :, None]
    squared = (inverse[:, 0, 0] * dx + 2 * inverse[:, 0, 1] * dy) * dx
    squared += inverse[:, 1, 1] * dy**2
    return squared
