"""Finding the objects on an image: its segmentation map, and each segment's rough ellipse."""

from dataclasses import dataclass

import numpy as np
import sep

from egljax.data.correlations import noise_gain
from egljax.errors import InputError
from egljax.survey.extraction.deblending import allow_for_neighbours, join_pieces, split_companions
from egljax.survey.extraction.sky import Frame

#: One row for each segment; segment k has the label k + 1. A ``wingless`` one is a cosmic ray or a
#: defect, and a ``minor`` one touches a brighter one, on whose wings it lies.
OBJECT = np.dtype(
    [
        ("xy", float, 2),
        ("covariance", float, (2, 2)),
        ("flux", float),
        ("snr", float),
        ("truncated", bool),
        ("saturated", bool),
        ("wingless", bool),
        ("minor", bool),
    ]
)

_LEAST_AREA = 5
_MOST_COVERED = 0.7
_SMOOTHING_SIGMA = 0.8
_BAND = 32
#: A Gaussian's area (Σf)²/Σf² is 4πσ², and a real PSF's is more. A cosmic ray's is about half.
_WINGLESS_AREA = 0.75
#: Below this many thresholds, a peak's wings are lost in the noise.
_WINGS_SEEN = 6
_MOST_SUB_OBJECTS = 16_384
_WIDEST_GAP_FILLED = 6
_NEAR = np.array(sorted(np.ndindex(5, 5), key=lambda step: np.hypot(step[0] - 2, step[1] - 2))) - 2


@dataclass(frozen=True)
class Segmentation:
    """A map of labels, 0 for sky, stored as runs along its rows."""

    starts: np.ndarray
    labels: np.ndarray
    shape: tuple[int, int]

    @classmethod
    def of(cls, labels: np.ndarray) -> "Segmentation":
        """Pack a map."""
        flat = labels.ravel()
        starts = np.append(0, np.flatnonzero(flat[1:] != flat[:-1]) + 1)
        return cls(starts, flat[starts].astype(np.int32), (labels.shape[0], labels.shape[1]))

    def rows(self, first: int, count: int) -> np.ndarray:
        """Part of the map."""
        width = self.shape[1]
        edges = np.append(self.starts, self.shape[0] * width)
        lengths = np.diff(np.clip(edges, first * width, (first + count) * width))
        return np.repeat(self.labels, lengths).reshape(count, width)

    def nearest(self, xy: np.ndarray) -> np.ndarray:
        """The label under each position, or else the nearest within two pixels, or else 0."""
        height, width = self.shape
        x, y = (np.rint(xy).astype(int)[:, None] + _NEAR).transpose(2, 0, 1)
        places = np.clip(y, 0, height - 1) * width + np.clip(x, 0, width - 1)
        found = self.labels[np.searchsorted(self.starts, places, "right") - 1]
        return found[np.arange(len(xy)), np.argmax(found > 0, -1)]


def detect(
    frame: Frame,
    threshold: float,
    correlation: np.ndarray | None = None,
    given: np.ndarray | None = None,
    *,
    deblend: bool = True,
) -> tuple[np.ndarray, np.ndarray]:
    """The map of labels and its OBJECT rows. Of a ``given`` map, number and measure the segments.

    Correlated noise raises the threshold, so that it makes no more false objects than white noise.
    """
    significance = _significance(frame)
    if correlation is not None:
        significance /= np.float32(noise_gain(correlation, _SMOOTHING_SIGMA))
    smooth = _smoothed(significance)
    if given is None:
        labels = _segment(smooth, threshold, deblend)
        if deblend:
            join_pieces(labels, smooth, threshold)
            split_companions(labels, smooth, frame.good)
    places = np.flatnonzero(labels if given is None else given > 0)
    numbers = (labels if given is None else given).ravel()[places]
    labels = labels if given is None else np.zeros(given.shape, np.int32)
    labels.ravel()[places] = np.searchsorted(np.unique(numbers), numbers) + 1
    objects = _measure(labels, places, frame, significance, threshold)
    allow_for_neighbours(objects, labels, smooth)
    return labels, objects


def _significance(frame: Frame) -> np.ndarray:
    """The image in units of its noise. Narrow gaps are bridged, or each would split an object."""
    values, known = frame.image * frame.inverse_rms, frame.good.copy()
    flat, flat_known, width = values.ravel(), known.ravel(), values.shape[1]
    gaps = np.flatnonzero(~known)
    bright = frame.saturated.ravel()[gaps] & (frame.inverse_rms.ravel()[gaps] > 0)
    flat_known[gaps[bright]] = True
    gaps = gaps[~bright]
    flat[gaps] = 0
    for _ in range(_WIDEST_GAP_FILLED // 2):
        column = gaps % width
        # At an edge, a gap stands in for its missing neighbour, and adds nothing.
        near = [
            gaps - (column > 0),
            gaps + (column < width - 1),
            gaps - width * (gaps >= width),
            gaps + width * (gaps < flat.size - width),
        ]
        count = np.sum([flat_known[places] for places in near], 0, np.uint8)
        # A copy of one neighbour would repeat its noise, so a gap with only one is dimmed.
        flat[gaps] = sum(flat[places] for places in near) / np.maximum(count, 1.25)
        flat_known[gaps] = count > 0
        gaps = gaps[count == 0]
    return values


def _smoothed(image: np.ndarray) -> np.ndarray:
    """By (1, 2, 1) / 4 along each axis, as sep would, in bands that stay in the cache."""
    smooth = np.empty_like(image)
    for start in range(0, len(image), _BAND):
        edges = (int(start == 0), int(start + _BAND >= len(image)))
        band = np.pad(image[max(start - 1, 0) : start + _BAND + 1], (edges, (1, 1)))
        band = band[1:] + band[:-1]
        band = band[1:] + band[:-1]
        band = band[:, 1:] + band[:, :-1]
        np.multiply(band[:, 1:] + band[:, :-1], 1 / 16, out=smooth[start : start + _BAND])
    return smooth


def _segment(smooth: np.ndarray, threshold: float, deblend: bool) -> np.ndarray:
    above = np.count_nonzero(smooth > threshold)
    if above > _MOST_COVERED * smooth.size:
        raise InputError(
            "most of its pixels are above the detection threshold; "
            "check --sky, --noise and --threshold"
        )
    sep.set_extract_pixstack(max(300_000, above + 1))
    sep.set_sub_object_limit(_MOST_SUB_OBJECTS)
    try:
        # sep's cleaning compares every object with every other; `join_pieces` does its job.
        return sep.extract(
            smooth,
            threshold,
            minarea=_LEAST_AREA,
            filter_kernel=None,
            deblend_nthresh=32 if deblend else 1,
            clean=False,
            segmentation_map=True,
        )[1]
    except MemoryError:
        raise
    except Exception as error:  # sep raises plain Exception.
        raise InputError(f"detection failed; raise --threshold ({error})") from error


def _measure(
    labels: np.ndarray, places: np.ndarray, frame: Frame, significance: np.ndarray, threshold: float
) -> np.ndarray:
    """Moments weighted by the squared light are close to adaptive ones, and need no iteration."""
    height, width = labels.shape
    owner = labels.ravel()[places].astype(np.intp) - 1
    objects = np.zeros(owner.max(initial=-1) + 1, OBJECT)

    def total(values: np.ndarray) -> np.ndarray:
        return np.bincount(owner, values, len(objects))

    y, x = np.divmod(places, width)
    light = np.maximum(significance.ravel()[places].astype(float), 1e-3)
    weight = light**2 / total(light**2)[owner]
    objects["xy"] = np.stack([total(weight * x), total(weight * y)], -1)
    dx, dy = x - objects["xy"][owner, 0], y - objects["xy"][owner, 1]
    moments = [[total(weight * a * b) for a in (dx, dy)] for b in (dx, dy)]
    # The share of a Gaussian's moments that survives the cut at the isophote.
    peak = 1.5 * total(weight * light)
    cut = np.clip(threshold / np.maximum(peak, threshold), 1e-6, 0.5) ** 2
    kept = 1 + cut * np.log(cut) / (1 - cut)
    objects["covariance"] = 2 * np.moveaxis(np.array(moments) / kept, -1, 0) + 0.02 * np.eye(2)
    gaussian_area = 4 * np.pi * np.sqrt(np.linalg.det(objects["covariance"]))
    objects["wingless"] = total(light) ** 2 < _WINGLESS_AREA * gaussian_area * total(light**2)
    objects["wingless"] &= peak > _WINGS_SEEN * threshold
    objects["flux"] = total(frame.image.ravel()[places] * frame.good.ravel()[places])
    objects["snr"] = np.sqrt(np.maximum(total(light**2 - 1), 0))
    objects["truncated"] = total((x == 0) | (y == 0) | (x == width - 1) | (y == height - 1)) > 0
    objects["saturated"] = total(frame.saturated.ravel()[places]) > 0
    return objects
