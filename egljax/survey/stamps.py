"""Cutting stamps from a CCD, with each object's neighbours masked."""

from typing import NamedTuple

import numpy as np

from egljax.survey.sky import Frame, grow

#: Few sizes, since each is compiled apart.
SIDES = (48, 96, 192, 384)

#: A neighbour's mask reaches this many pixels past its segment, but not into the object's.
_MARGIN = 3
#: In units of the object's σ: a neighbour this near makes a blend, and saturation this near counts.
_BLEND_RADIUS = 3.0
_CORE_RADIUS = 2.0
#: Stamps are worked on in groups of so many pixels, which stay in the cache.
_GROUP_PIXELS = 1 << 18


class Stamps(NamedTuple):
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


def stamp_sides(radius: np.ndarray, chosen: int | None) -> np.ndarray:
    """The smallest of SIDES that reaches each radius, unless the user has ``chosen`` a side."""
    sides = (chosen,) if chosen else SIDES
    return np.take(sides, np.searchsorted(sides, 2 * radius), mode="clip")


def cut_stamps(
    frame: Frame,
    labels: np.ndarray,
    xy: np.ndarray,
    covariance: np.ndarray,
    own: np.ndarray,
    side: int,
    *,
    uniform: bool,
) -> Stamps:
    """Cut a stamp around each position on the CCD, from a frame and its rows of labels.

    ``own`` is each object's label, or 0. ``uniform`` gives all good pixels of a stamp one weight.
    """
    size = max(_GROUP_PIXELS // side**2, 1)
    groups = [
        _cut_group(frame, labels, xy[rows], covariance[rows], own[rows], side, uniform)
        for rows in (slice(start, start + size) for start in range(0, len(xy), size))
    ]
    return Stamps(*map(np.concatenate, zip(*groups, strict=True)))


def _cut_group(
    frame: Frame,
    labels: np.ndarray,
    xy: np.ndarray,
    covariance: np.ndarray,
    own: np.ndarray,
    side: int,
    uniform: bool,
) -> Stamps:
    corner = np.floor(xy + 1 - side / 2).astype(int)
    planes = (frame.image, frame.inverse_rms, frame.good, frame.saturated, labels)
    image, root_weight, good, saturated, label = _cut(planes, corner - (0, frame.first_row), side)
    center = xy - corner
    radius2 = _radius_squared(center, covariance, side)
    core = radius2 < _CORE_RADIUS**2

    mine = (label == own[:, None, None]) & (label > 0)
    others = (label > 0) & ~mine
    is_saturated = np.any(saturated & (mine | core), (1, 2))
    count = np.maximum(np.count_nonzero(good, (1, 2)), 1).astype(np.float32)
    typical = np.einsum("nyx,nyx->n", root_weight, good) / count
    root_weight = typical[:, None, None] if uniform else root_weight

    crowded = np.flatnonzero(others.any((1, 2)))
    mine, others, blended = mine[crowded], others[crowded], np.zeros(len(xy), bool)
    blended[crowded] = np.any(others & (grow(mine) | (radius2[crowded] < _BLEND_RADIUS**2)), (1, 2))
    distance, (which, y, x) = np.full(len(xy), np.inf), np.nonzero(others)
    np.minimum.at(distance, crowded[which], np.hypot(*((x, y) - center[crowded[which]].T)))
    for step in range(_MARGIN):
        mine = grow(mine, diagonal=step == 1) & ~others
        others = grow(others, diagonal=step == 1) & ~mine
    good[crowded] &= ~others
    coverage = np.count_nonzero(good & core, (1, 2)) / np.maximum(np.count_nonzero(core, (1, 2)), 1)
    weight = root_weight**2 * good
    found = (blended, distance, is_saturated, coverage)
    return Stamps(image * good, weight, center, *found, typical**2)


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
