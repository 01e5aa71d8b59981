"""Dividing a CCD's objects into batches that each fit in a bounded memory."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from egljax.psf.ellipses import to_covariance
from egljax.survey.exposure import Exposure
from egljax.survey.extraction.deblending import SAME_OBJECT_PIXELS
from egljax.survey.extraction.stamps import stamp_sides
from egljax.survey.field.settings import FieldSettings
from egljax.survey.inputs import Chip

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
    ]
)

#: Of all the stamps of one batch. Each costs about 40 bytes at the peak.
_BATCH_PIXELS = 8_000_000
#: A batch knows of the targets so many rows beyond its own.
_NEARBY_ROWS = 200
_UNSEEN_SIGMA = 2.0


@dataclass(frozen=True)
class FieldBatch:
    """The work that becomes one piece. The first chip owns the targets."""

    chips: list[Chip]
    targets: np.ndarray
    """All that lie in its strip or near it."""
    own: slice
    """Those that it measures."""
    detected: bool
    """The targets are detections, which the other chips may have made too."""
    bands: tuple[str, ...]
    """Those that get a flux of their own."""
    sharpest_first: tuple[str, ...]
    """The same, in the order in which their detections count."""

    @property
    def name(self) -> str:
        """Changes with the chips, so that a piece is made anew when a mended file joins them."""
        chips = [(chip.key, chip.scale) for chip in self.chips]
        digest = hashlib.sha256(repr((chips, self.bands, self.sharpest_first)).encode())
        digest.update(self.targets["row"][self.own].tobytes())
        return "shapes-{}-{}-{}".format(*self.chips[0].key, digest.hexdigest()[:16])


def detected_targets(exposure: Exposure) -> np.ndarray:
    """Every detection of a CCD."""
    targets = np.zeros(len(exposure.found.objects), TARGET)
    targets["row"] = np.arange(len(targets))
    targets["label"] = targets["row"] + 1
    targets["xy"], targets["covariance"] = (
        exposure.found.objects["xy"],
        exposure.found.objects["covariance"],
    )
    return targets


def listed_targets(
    exposure: Exposure, rows: np.ndarray, xy: np.ndarray, shape: np.ndarray, reach: float
) -> np.ndarray:
    """Rows of a catalogue. The guess is the catalogue's ellipse, or else that of the segment."""
    targets = np.zeros(len(rows), TARGET)
    targets["row"], targets["xy"] = rows, xy
    labels = targets["label"] = exposure.found.segmentation.nearest(xy)
    covariance = targets["covariance"]
    covariance[:] = (1.2 * exposure.seeing or _UNSEEN_SIGMA) ** 2 * np.eye(2)
    segments = exposure.found.objects[labels[labels > 0] - 1]
    # A segment that several rows share is the ellipse of none that lies off its middle.
    apart = np.hypot(*(segments["xy"] - xy[labels > 0]).T)
    whole = (np.bincount(labels)[labels[labels > 0]] == 1) | (apart < SAME_OBJECT_PIXELS)
    covariance[np.flatnonzero(labels)[whole]] = segments["covariance"][whole]
    targets["radius"] = stamp_radii(exposure, covariance, reach)
    given = to_covariance(shape)
    usable = np.isfinite(given).all((1, 2)) & (shape[:, 0] > 0)
    covariance[usable] = given[usable]
    return targets


def strips(
    exposure: Exposure, targets: np.ndarray, depth: int, settings: FieldSettings
) -> Iterator[tuple[np.ndarray, slice]]:
    """The targets of each batch, and which are its own. Each batch reads few rows of the CCD."""
    least = stamp_radii(exposure, targets["covariance"], settings.reach)
    targets["radius"] = np.maximum(targets["radius"], least)
    targets = targets[np.argsort(targets["xy"][:, 1], kind="stable")]
    sides = stamp_sides(targets["radius"], settings.stamp_size).astype(np.int64)
    load, y = np.cumsum(np.maximum(sides**2, exposure.psf_pixels) * depth), targets["xy"][:, 1]
    if len(targets):
        strip = (load - 1) * -(-load[-1] // _BATCH_PIXELS) // load[-1]
        for start, stop in pairwise([0, *np.flatnonzero(np.diff(strip)) + 1, len(targets)]):
            low, high = np.searchsorted(y, [y[start] - _NEARBY_ROWS, y[stop - 1] + _NEARBY_ROWS])
            yield targets[low:high], slice(start - low, stop - low)


def stamp_radii(exposure: Exposure, covariance: np.ndarray, reach: float) -> np.ndarray:
    """A deconvolved basis is longer than the object as observed, by about the PSF's size."""
    return reach * np.sqrt(np.linalg.eigvalsh(covariance)[:, -1] + exposure.seeing**2)
