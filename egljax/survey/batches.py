"""Dividing a CCD's objects into batches that each fit in a bounded memory."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from egljax.flags import Flag
from egljax.survey.ellipses import to_covariance
from egljax.survey.exposure import Exposure
from egljax.survey.inputs import Chip
from egljax.survey.stamps import stamp_sides

#: One row for each object to be fitted, in pixels of the CCD that owns it. ``row`` is its row in
#: the input catalogue, or among that CCD's detections; ``label`` is its segment, or 0; and its
#: stamp must reach to ``radius``.
TARGET = np.dtype(
    [
        ("row", np.int64),
        ("xy", float, 2),
        ("covariance", float, (2, 2)),
        ("label", np.int32),
        ("radius", float),
        ("flags", np.int32),
    ]
)

#: Of all the stamps of one batch. Each costs about 40 bytes at the peak.
_BATCH_PIXELS = 8_000_000
_SAME_OBJECT_PIXELS = 1.5
_UNSEEN_SIGMA = 2.0


@dataclass(frozen=True)
class Batch:
    """The work that becomes one piece. The first chip owns the targets."""

    chips: list[Chip]
    targets: np.ndarray
    detected: bool
    """The targets are detections, which the other chips may have made too."""

    @property
    def name(self) -> str:
        """Changes with the chips, so that a piece is made anew when a mended file joins them."""
        digest = hashlib.sha256(repr([(chip.key, chip.scale) for chip in self.chips]).encode())
        digest.update(self.targets["row"].tobytes())
        return "shapes-{}-{}-{}".format(*self.chips[0].key, digest.hexdigest()[:16])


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
    targets["radius"] = _radii(exposure, covariance)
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
    targets["radius"] = np.maximum(targets["radius"], _radii(exposure, targets["covariance"]))
    targets = targets[np.argsort(targets["xy"][:, 1], kind="stable")]
    sides = stamp_sides(targets["radius"], exposure.settings.stamp_size).astype(np.int64)
    load = np.cumsum(np.maximum(sides**2, exposure.psf_pixels) * depth)
    if len(targets):
        strip = (load - 1) * -(-load[-1] // _BATCH_PIXELS) // load[-1]
        for part in np.split(targets, np.flatnonzero(np.diff(strip)) + 1):
            yield Batch([exposure.chip, *partners], part, detected)


def _radii(exposure: Exposure, covariance: np.ndarray) -> np.ndarray:
    """A deconvolved basis is longer than the object as observed, by about the PSF's size."""
    major = np.linalg.eigvalsh(covariance)[:, -1]
    return exposure.settings.reach * np.sqrt(major + exposure.seeing**2)
