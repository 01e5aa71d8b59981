"""Finding the objects on an image: its segmentation map, and each segment's rough ellipse."""

from typing import NamedTuple

import numpy as np
import sep

from egljax.errors import InputError
from egljax.noise.covariance import aperture_factor
from egljax.survey.extraction.deblending import (
    correct_touching,
    merge_fragments,
    merge_saturated,
    split_companions,
)
from egljax.survey.extraction.saturation import clipped_pixels, within_light
from egljax.survey.extraction.segments import Segments
from egljax.survey.extraction.sky import CleanImage, Sky

#: One row for each segment; segment k has the label k + 1. A ``cosmic_ray`` may also be a
#: defect, and a ``companion`` touches a brighter object, on whose wings it lies. Positions and
#: covariances are in pixels, and fluxes in counts.
OBJECT = np.dtype(
    [
        ("xy", float, 2),
        ("covariance", float, (2, 2)),
        ("flux", float),
        ("snr", float),
        ("truncated", bool),
        ("saturated", bool),
        ("cosmic_ray", bool),
        ("companion", bool),
    ]
)

_LEAST_AREA = 5
_MOST_COVERED = 0.7
_SMOOTHING_SIGMA = 0.8
_STRIP_ROWS = 32
#: A Gaussian's area (Σf)²/Σf² is 4πσ², and a real PSF's is more. A cosmic ray's is about half.
_COSMIC_RAY_AREA = 0.75
#: Below this many thresholds, a peak's wings are lost in the noise.
_WINGS_SEEN = 6
_DEBLEND_LEVELS, _MOST_SUB_OBJECTS = 16, 16_384
_WIDEST_GAP_FILLED = 6
_STRIPE_NOISE = 1.25


class Detections(NamedTuple):
    """What ``detect`` finds."""

    labels: np.ndarray
    objects: np.ndarray
    clipped: np.ndarray
    """The flat indices of the pixels that look saturated, though the frame did not say so."""


def detect(
    frame: CleanImage,
    sky: Sky,
    threshold: float,
    given: np.ndarray | None = None,
    *,
    deblend: bool = True,
    find_saturation: bool = True,
) -> Detections:
    """The map of labels and its OBJECT rows. Of a ``given`` map, number and measure the segments.

    Correlated noise raises the threshold, so that it makes no more false objects than white noise.
    """
    # A narrow stripe of high noise would split an object as a bad column would.
    trusted = (
        frame.good & ~_noisy_stripes(frame.inverse_rms) if deblend and sky.weights else frame.good
    )
    significance = _significance(frame._replace(good=trusted))
    if sky.correlation is not None:
        significance /= np.float32(aperture_factor(sky.correlation, _SMOOTHING_SIGMA))
    smooth = _smoothed(significance)
    if given is None:
        segments = Segments.of(_segment(smooth, threshold, deblend), smooth)
        if deblend:
            segments = merge_fragments(segments, threshold)
    else:
        labels = np.searchsorted(np.union1d(0, given[given > 0]), given.clip(0))
        segments = Segments.of(labels.astype(np.int32), smooth)
    clipped = (
        clipped_pixels(frame, segments, noisy=sky.noisy) if find_saturation else np.zeros(0, int)
    )
    saturated = np.union1d(clipped, segments.indices[frame.saturated.ravel()[segments.indices]])
    if given is None:
        segments = merge_saturated(segments, saturated)
        if deblend:
            segments = split_companions(segments, trusted, saturated)
    objects = _measure(segments, frame, significance, threshold)
    objects["saturated"][segments.labels.ravel()[saturated] - 1] = True
    correct_touching(objects, segments)
    return Detections(segments.labels, objects, clipped)


def _significance(frame: CleanImage) -> np.ndarray:
    """The image in units of its noise. Narrow gaps are bridged, or each would split an object."""
    values, known = frame.image * frame.inverse_rms, frame.good.copy()
    flat, flat_known, width = values.ravel(), known.ravel(), values.shape[1]
    gaps = np.flatnonzero(~known)
    bright = frame.saturated.ravel()[gaps] & (frame.inverse_rms.ravel()[gaps] > 0)
    bright[bright] = within_light(gaps[bright], values, frame.good)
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
        count = np.sum([flat_known[indices] for indices in near], 0, np.uint8)
        mean = np.sum([flat[indices] for indices in near], 0) / np.maximum(count, 1)
        # A copy of one neighbour would repeat its noise, so a gap with only one is dimmed.
        flat[gaps] = mean - 0.2 * (count == 1) * mean.clip(-3, 3)
        flat_known[gaps] = count > 0
        gaps = gaps[count == 0]
    return values


def _noisy_stripes(inverse_rms: np.ndarray) -> np.ndarray:
    """The pixels that are much noisier than those three away on both sides, along either axis."""
    raised, found = inverse_rms * np.float32(_STRIPE_NOISE), np.zeros(inverse_rms.shape, bool)
    found[3:-3] = raised[3:-3] < np.minimum(inverse_rms[:-6], inverse_rms[6:])
    found[:, 3:-3] |= raised[:, 3:-3] < np.minimum(inverse_rms[:, :-6], inverse_rms[:, 6:])
    return found


def _smoothed(image: np.ndarray) -> np.ndarray:
    """The image convolved with (1, 2, 1) / 4 along each axis, as sep would."""
    # In strips that stay in the cache, this is ten times as fast as scipy.ndimage.
    smooth = np.empty_like(image)
    for start in range(0, len(image), _STRIP_ROWS):
        edges = (int(start == 0), int(start + _STRIP_ROWS >= len(image)))
        strip = np.pad(image[max(start - 1, 0) : start + _STRIP_ROWS + 1], (edges, (1, 1)))
        strip = strip[1:] + strip[:-1]
        strip = strip[1:] + strip[:-1]
        strip = strip[:, 1:] + strip[:, :-1]
        np.multiply(strip[:, 1:] + strip[:, :-1], 1 / 16, out=smooth[start : start + _STRIP_ROWS])
    return smooth


def _segment(smooth: np.ndarray, threshold: float, deblend: bool) -> np.ndarray:
    above = np.count_nonzero(smooth > threshold)
    if above > _MOST_COVERED * smooth.size:
        raise InputError(
            "most of its pixels are above the detection threshold; "
            "check --sky, --noise-rms and --threshold"
        )
    sep.set_extract_pixstack(max(300_000, above + 1))
    sep.set_sub_object_limit(_MOST_SUB_OBJECTS)
    try:
        # sep's cleaning compares every object with every other; `merge_fragments` does its job.
        return sep.extract(
            smooth,
            threshold,
            minarea=_LEAST_AREA,
            filter_kernel=None,
            deblend_nthresh=_DEBLEND_LEVELS if deblend else 1,
            clean=False,
            segmentation_map=True,
        )[1]
    except MemoryError:
        raise
    except Exception as error:  # sep raises plain Exception.
        raise InputError(f"detection failed; raise --threshold ({error})") from error


def _measure(
    segments: Segments, frame: CleanImage, significance: np.ndarray, threshold: float
) -> np.ndarray:
    """Each segment's OBJECT row. Moments weighted by the squared light are nearly adaptive."""
    (height, width), indices, segment = segments.labels.shape, segments.indices, segments.segment
    objects = np.zeros(len(segments.peaks), OBJECT)

    def total(values: np.ndarray) -> np.ndarray:
        return np.bincount(segment, values, len(objects))

    y, x = np.divmod(indices, width)
    light = np.maximum(significance.ravel()[indices].astype(float), 1e-3)
    weight = light**2 / total(light**2)[segment]
    objects["xy"] = np.stack([total(weight * x), total(weight * y)], -1)
    dx, dy = x - objects["xy"][segment, 0], y - objects["xy"][segment, 1]
    moments = [[total(weight * a * b) for a in (dx, dy)] for b in (dx, dy)]
    # The share of a Gaussian's moments that survives the cut at the isophote.
    peak = 1.5 * total(weight * light)
    cut = np.clip(threshold / np.maximum(peak, threshold), 1e-6, 0.5) ** 2
    kept = 1 + cut * np.log(cut) / (1 - cut)
    objects["covariance"] = 2 * np.moveaxis(np.array(moments) / kept, -1, 0) + 0.02 * np.eye(2)
    gaussian_area = 4 * np.pi * np.sqrt(np.linalg.det(objects["covariance"]))
    objects["cosmic_ray"] = total(light) ** 2 < _COSMIC_RAY_AREA * gaussian_area * total(light**2)
    objects["cosmic_ray"] &= peak > _WINGS_SEEN * threshold
    objects["flux"] = total(frame.image.ravel()[indices] * frame.good.ravel()[indices])
    objects["snr"] = np.sqrt(np.maximum(total(light**2 - 1), 0))
    objects["truncated"] = total((x == 0) | (y == 0) | (x == width - 1) | (y == height - 1)) > 0
    return objects
