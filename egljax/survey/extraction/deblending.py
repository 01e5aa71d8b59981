"""Deblending: the fragments of one object are merged, and companions are split off."""

import numpy as np

from egljax.survey.extraction.segments import Segments

#: Positions this near each other are one object, listed twice.
SAME_OBJECT_PIXELS = 1.5

#: The noise of the smoothed image, in units of a pixel's.
_SMOOTHED_NOISE = 0.375
#: A peak is an object of its own if it stands so many thresholds above the saddle to its neighbour.
_LEAST_PROMINENCE = 0.85
#: A companion's peak, in units of the noise: above a ring around it, and above its mirror image.
_LEAST_CURVATURE, _LEAST_EXCESS = 4.0, 5.0
#: A companion's least share of the light at its peak, and its least height over its parent's.
_LEAST_SHARE, _LEAST_CONTRAST = 0.4, 0.02
#: Only a cosmic ray has a variance below so many square pixels.
_COSMIC_RAY_VARIANCE = 0.45
_CENTERING_RADIUS = 3.5
_STEPS_BETWEEN = np.linspace(0, 1, 12)[:, None, None]
_DIRECTIONS = np.array([(y, x) for y in (-1, 0, 1) for x in (-1, 0, 1) if x or y])


def near_pairs(points: np.ndarray, reach: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The indices of each point, and of every other point within the first one's ``reach``.

    The points are sorted along strips, which is quicker than importing SciPy's KDTree (0.2 s).
    """
    if len(points) < 2:
        return np.zeros(0, int), np.zeros(0, int)
    across, along = (points - points.min(0)).T
    width, length = 2 * np.median(reach) + 1, along.max() + 2 * reach.max() + 1
    keys = across // width * length + along
    order = np.argsort(keys)
    first, strip = _ranges((across - reach) // width, (across + reach) // width + 1)
    middle, keys = strip * length + along[first], keys[order]
    ends = (
        np.searchsorted(keys, middle - reach[first]),
        np.searchsorted(keys, middle + reach[first], "right"),
    )
    query, found = _ranges(*ends)
    first, second = first[query], order[found]
    near = (first != second) & (np.hypot(*(points[first] - points[second]).T) <= reach[first])
    return first[near], second[near]


def _ranges(low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All the integers from each ``low`` to its ``high``: the index of its range, and its value."""
    counts = (high - low).astype(int)
    which = np.repeat(np.arange(len(low)), counts)
    return which, np.arange(len(which)) + (low.astype(int) - np.cumsum(counts) + counts)[which]


def merge_fragments(segments: Segments, threshold: float) -> Segments:
    """Merge into a brighter neighbour each segment that only noise parts from it."""
    at, heights, segment = segments.yx(segments.peaks), segments.heights, segments.segment
    extent = np.zeros(len(at), int)
    np.maximum.at(extent, segment, np.sum((segments.yx(segments.indices) - at[segment]) ** 2, -1))
    high, low = near_pairs(at, 1.3 * np.sqrt(extent) + 6)
    ordered = (heights[high] > heights[low]) | ((heights[high] == heights[low]) & (high < low))
    high, low = high[ordered], low[ordered]
    path = np.rint(at[low] + _STEPS_BETWEEN * (at[high] - at[low])).astype(int)
    prominence = heights[low] - segments.smooth[path[..., 0], path[..., 1]].min(0, initial=np.inf)
    joined = np.argsort(-prominence)
    joined = joined[prominence[joined] < _LEAST_PROMINENCE * threshold]
    parent = np.arange(len(at))
    parent[low[joined]] = high[joined]
    return segments.merged(parent)


def merge_saturated(segments: Segments, saturated: np.ndarray) -> Segments:
    """Make one object of a star that its ``saturated`` pixels have broken up."""
    broken = np.zeros(len(segments.peaks), bool)
    broken[segments.labels.ravel()[saturated] - 1] = True
    if broken.sum() < 2:
        return segments
    first, second = segments.contacts()
    both = broken[first] & broken[second]
    return segments.merged(segments.components(first[both], second[both]))


def split_companions(segments: Segments, good: np.ndarray, saturated: np.ndarray) -> Segments:
    """Give a new label to each bump on one side of an object, though no saddle parts the two.

    Discs, bars, pairs of arms and a star's spikes look the same from the opposite side. An object
    with ``saturated`` pixels has no centre to mirror about, and is left whole.
    """
    labels, smooth, indices, segment, peaks = segments
    values, heights = smooth.ravel()[indices], segments.heights
    least = np.sqrt(2) * _SMOOTHED_NOISE * _LEAST_EXCESS
    half_areas = np.bincount(segment, values > heights[segment] / 2, len(peaks))[
        heights > 2 * least
    ]
    if not len(half_areas):
        return segments
    # A little over the half width of the smaller objects, which is near the PSF's.
    radius = max(1.2 * np.sqrt(np.quantile(half_areas, 0.25) / np.pi), 2)
    floor = np.maximum(least, _LEAST_CONTRAST * heights)
    floor[labels.ravel()[saturated] - 1] = np.inf
    lit = values > floor[segment]
    indices, segment, values = indices[lit], segment[lit], values[lit]
    at, centers = segments.yx(indices), segments.yx(peaks)[segment]
    mirror = 2 * centers - at
    seen = np.all((mirror >= 0) & (mirror < labels.shape), -1)
    opposite = tuple((mirror * seen[:, None]).T)
    excess = (values - smooth[opposite]) * (seen & good[opposite] & good.ravel()[indices])
    asymmetric = excess > np.maximum(least, _LEAST_SHARE * values)
    asymmetric &= np.hypot(*(at - centers).T) > 1.5 * radius
    at, segment, centers, excess = (part[asymmetric] for part in (at, segment, centers, excess))

    ring = _ring(radius)
    curvature = np.array([_curvature(smooth, at + step, ring) for step in [(0, 0), *_DIRECTIONS]])
    bumps = np.flatnonzero(
        (curvature[0] > _LEAST_CURVATURE * _SMOOTHED_NOISE) & (curvature.argmax(0) == 0)
    )
    first, second = near_pairs(at[bumps], np.full(len(bumps), 1.5 * radius))
    bumps = np.delete(bumps, first[curvature[0, bumps[first]] < curvature[0, bumps[second]]])
    reach = int(8 * radius)
    for label, k in enumerate(bumps, len(peaks) + 1):
        box = tuple(slice(max(middle - reach, 0), middle + reach + 1) for middle in at[k])
        part = labels[box]
        y, x = np.arange(len(part))[:, None], np.arange(part.shape[1])
        light = [
            height / (radius**2 + (y + box[0].start - y0) ** 2 + (x + box[1].start - x0) ** 2) ** 2
            for height, (y0, x0) in ((excess[k], at[k]), (heights[segment[k]], centers[k]))
        ]
        its_own = (light[0] > light[1]) | (light[0] > excess[k] / (2 * radius**2) ** 2)
        part[(part == segment[k] + 1) & its_own] = label
    return segments.relabelled(labels.ravel()[segments.indices] - 1) if len(bumps) else segments


def correct_touching(objects: np.ndarray, segments: Segments) -> None:
    """Mark the companions among touching segments, and correct their OBJECT rows in place."""
    (first, second), heights = segments.contacts(), segments.heights
    attached = np.zeros(len(objects), bool)
    attached[first] = attached[second] = True
    objects["companion"][np.where(heights[first] < heights[second], first, second)] = True
    narrowest = np.linalg.eigvalsh(objects["covariance"])[:, 0]
    objects["cosmic_ray"] &= ~attached | (narrowest < _COSMIC_RAY_VARIANCE)

    # A slope of light under a companion moves its centroid, but not its curvature.
    companion = objects["companion"][segments.segment]
    at, segment = segments.yx(segments.indices[companion]), segments.segment[companion]
    curvature, most = (
        _curvature(segments.smooth, at, _ring(_CENTERING_RADIUS)),
        np.zeros(len(objects)),
    )
    np.maximum.at(most, segment, curvature)
    top = np.zeros((len(objects), 2))
    top[segment[curvature == most[segment]]] = at[curvature == most[segment]]
    near = np.hypot(*(at - top[segment]).T) < _CENTERING_RADIUS
    weight = np.maximum(curvature.astype(float), 0) ** 2 * near
    total, y, x = (np.bincount(segment, weight * values, len(objects)) for values in (1, *at.T))
    objects["xy"][total > 0] = np.stack([x, y], -1)[total > 0] / total[total > 0, None]


def split_shared(
    labels: np.ndarray, first_row: int, objects: np.ndarray, known: np.ndarray, under: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Divide each segment that lies ``under`` several ``known`` objects among them.

    ``labels`` are rows of the map, and change in place. Returns all the OBJECT rows, and the label
    of each known object.
    """
    shared = np.flatnonzero((under > 0) & (np.bincount(under)[under] > 1))
    if not len(shared):
        return objects, under
    from scipy import ndimage

    objects, own = objects.copy(), under.copy()
    added: list[np.void] = []
    boxes = ndimage.find_objects(labels, under.max())
    apart = np.hypot(*(known["xy"][shared] - objects["xy"][under[shared] - 1]).T)
    shared = shared[np.lexsort([apart, under[shared]])]
    for rows in np.split(shared, np.flatnonzero(np.diff(under[shared])) + 1):
        label, xy = under[rows[0]], known["xy"][rows]
        twin = np.argmax(np.linalg.norm(xy[:, None] - xy, axis=-1) < SAME_OBJECT_PIXELS, -1)
        distinct, which = np.unique(twin, return_inverse=True)
        if len(distinct) == 1 or (box := boxes[label - 1]) is None:
            continue
        parts = np.repeat(objects[label - 1 : label], len(distinct))
        parts["xy"], parts["covariance"] = xy[distinct], known["covariance"][rows[distinct]]
        parts["snr"][1:] /= len(distinct)
        parts["companion"][1:] = True
        new = np.append(label, len(objects) + len(added) + np.arange(1, len(distinct)))
        y, x = np.nonzero(labels[box] == label)
        pixels = np.stack([x + box[1].start, y + box[0].start + first_row], -1)
        labels[box][y, x] = new[np.linalg.norm(pixels[:, None] - parts["xy"], axis=-1).argmin(-1)]
        objects[label - 1], own[rows] = parts[0], new[which]
        added += list(parts[1:])
    return np.append(objects, np.array(added, objects.dtype)), own


def _ring(radius: float) -> np.ndarray:
    return np.rint(radius * _DIRECTIONS / np.hypot(*_DIRECTIONS.T)[:, None]).astype(int)


def _curvature(smooth: np.ndarray, at: np.ndarray, ring: np.ndarray) -> np.ndarray:
    """The height of each pixel over the mean of a ring around it."""
    y, x = np.clip(at + np.vstack([(0, 0), ring])[:, None], 0, np.array(smooth.shape) - 1).T
    values = smooth[y, x]
    return values[:, 0] - values[:, 1:].mean(1)
