"""Dividing a CCD's objects into batches that each fit in a bounded memory."""

from collections.abc import Iterator

import numpy as np

from egljax.flags import Flag
from egljax.survey.ellipses import to_covariance
from egljax.survey.exposure import Exposure
from egljax.survey.inputs import Chip
from egljax.survey.measure import TARGET, Batch
from egljax.survey.stamps import stamp_sides

#: Of all the stamps of one batch. Each costs about 40 bytes at the peak.
_BATCH_PIXELS = 8_000_000
#: How many σ a stamp holds, beyond the fitting mask; and where there is no mask.
_SPARE_REACH, _FOURIER_REACH = 0.5, 6.0
_SAME_OBJECT_PIXELS = 1.5
_UNSEEN_SIGMA = 2.0


def detected_targets(exposure: Exposure) -> np.ndarray:
    """Every detection of a CCD."""
    targets = np.zeros(len(exposure.objects), TARGET)
    targets["row"] = np.arange(len(targets))
    targets["label"] = targets["row"] + 1
    targets["xy"], targets["covariance"] = exposure.objects["xy"], exposure.objects["covariance"]
    return targets


def listed_targets(
    exposure: Exposure, rows: np.ndarray, xy: np.ndarray, shape: np.ndarray
) -> np.ndarray:
    """Rows of a catalogue. The guess is the catalogue's ellipse, or else that of the segment."""
    targets = np.zeros(len(rows), TARGET)
    targets["row"], targets["xy"] = rows, xy
    labels = targets["label"] = exposure.segmentation.nearest(xy)
    covariance = targets["covariance"]
    covariance[:] = (1.2 * exposure.seeing or _UNSEEN_SIGMA) ** 2 * np.eye(2)
    covariance[labels > 0] = exposure.objects["covariance"][labels[labels > 0] - 1]
    targets["side"] = _sides(exposure, covariance)
    given = to_covariance(shape)
    usable = np.isfinite(given).all((1, 2)) & (shape[:, 0] > 0)
    covariance[usable] = given[usable]

    # Rows that the segmentation does not tell apart, unless they are one object listed twice.
    low, high = np.full((2, labels.max(initial=0) + 1, 2), [[[np.inf]], [[-np.inf]]])
    np.minimum.at(low, labels, xy)
    np.maximum.at(high, labels, xy)
    shared = (labels > 0) & ((high - low).max(-1)[labels] > _SAME_OBJECT_PIXELS)
    targets["flags"][shared] = Flag.Blended
    return targets


def make_batches(
    exposure: Exposure, targets: np.ndarray, partners: list[Chip], depth: int, *, detected: bool
) -> Iterator[Batch]:
    """Strips of the CCD, so that each batch reads few rows."""
    targets["side"] = np.maximum(targets["side"], _sides(exposure, targets["covariance"]))
    targets = targets[np.argsort(targets["xy"][:, 1], kind="stable")]
    drawn = np.prod(exposure.star_psf.shape) if exposure.star_psf else 0
    load = np.cumsum(np.maximum(targets["side"].astype(np.int64) ** 2, drawn) * depth)
    if len(targets):
        strip = (load - 1) * -(-load[-1] // _BATCH_PIXELS) // load[-1]
        for part in np.split(targets, np.flatnonzero(np.diff(strip)) + 1):
            yield Batch([exposure.chip, *partners], part, detected)


def _sides(exposure: Exposure, covariance: np.ndarray) -> np.ndarray:
    settings = exposure.settings
    if settings.stamp_size:
        return np.full(len(covariance), settings.stamp_size)
    reach = settings.fit.get("mask_sigma", 4.0) + _SPARE_REACH
    if settings.calibrate or settings.fit.get("engine") == "fourier":
        reach = _FOURIER_REACH
    return stamp_sides(np.maximum(covariance, exposure.seeing**2), reach)
