"""Which CCD measures each object, and the division of its objects into batches of bounded size."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from egljax.errors import InputWarning
from egljax.psf.moments import to_covariance
from egljax.survey.exposure import Exposure
from egljax.survey.extraction.deblending import SAME_OBJECT_PIXELS
from egljax.survey.extraction.stamps import stamp_sides
from egljax.survey.inputs import Chip, margin
from egljax.survey.pieces import hashed_name
from egljax.survey.settings import FieldSettings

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

#: The most pixels in the stamps of one batch. Each costs about 40 bytes at the peak.
_BATCH_PIXELS = 8_000_000
#: A batch knows of the targets so many rows beyond its own.
_NEARBY_ROWS = 200
#: The guess, in pixels, for a listed object that has no segment and no PSF.
_UNSEEN_SIGMA = 2.0

_FLUX_MATCH_SNR = 30
_FLUX_MATCHES = 5
_FLUX_TOLERANCE = 1.25


@dataclass(frozen=True)
class FieldBatch:
    """The work that becomes one piece. The first chip owns the targets."""

    chips: list[Chip]
    targets: np.ndarray
    """The TARGET rows that lie in the batch's strip of the CCD, or near it."""
    own: slice
    """Which of the targets the batch measures."""
    detected: bool
    """Whether the targets are detections, which the other chips may have made too."""
    bands: tuple[str, ...]
    """The bands that get a flux of their own."""
    sharpest_first: tuple[str, ...]
    """The bands from the best seeing to the worst, the order in which their detections count."""

    @property
    def name(self) -> str:
        """The name of its piece, which is made anew when a repaired file joins the chips."""
        chips = [(chip.key, chip.scale) for chip in self.chips]
        inputs = chips, self.bands, self.sharpest_first, self.targets["row"][self.own].tobytes()
        return hashed_name("shapes", self.chips[0].key, *inputs)


def detected_targets(exposure: Exposure) -> np.ndarray:
    """Every detection of a CCD, as TARGET rows."""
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
    """A catalogue's rows as TARGET rows, with its ellipses or else those of the segments."""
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
    """The pixels that each stamp must reach: a deconvolved basis is longer by the PSF's size."""
    return reach * np.sqrt(np.linalg.eigvalsh(covariance)[:, -1] + exposure.seeing**2)


def found_better(
    own: Exposure, rows: np.ndarray, other: Exposure, xy: np.ndarray, bands: Sequence[str]
) -> np.ndarray:
    """Which of a CCD's detections, at ``xy`` on the other CCD, are that one's to measure.

    An object belongs to the first CCD that detects it whole, or else to the first that detects it.
    ``bands`` come in the order given, and CCDs of one band in their own.
    """
    inside = np.flatnonzero(margin(other.chip.ccd, xy) >= 0)
    labels = other.found.segmentation.nearest(xy[inside])
    matched = inside[labels > 0]
    mine, theirs = own.found.objects[rows[matched]], other.found.objects[labels[labels > 0] - 1]
    if not bands or own.chip.ccd.band == other.chip.ccd.band:
        _warn_of_unequal_fluxes(own.chip, mine, other.chip, theirs)
    better = np.zeros(len(rows), bool)
    my_rank, their_rank = (
        (bands.index(chip.ccd.band) if bands else 0, chip.key) for chip in (own.chip, other.chip)
    )
    alike = mine["truncated"] == theirs["truncated"]
    better[matched] = np.where(alike, their_rank < my_rank, mine["truncated"])
    return better


def _warn_of_unequal_fluxes(own: Chip, mine: np.ndarray, other: Chip, theirs: np.ndarray) -> None:
    clean = np.minimum(mine["snr"], theirs["snr"]) > _FLUX_MATCH_SNR
    for objects in (mine, theirs):
        clean &= ~objects["truncated"] & ~objects["saturated"] & (objects["flux"] > 0)
    if own.key > other.key or clean.sum() < _FLUX_MATCHES:
        return
    # Isophotal fluxes depend least on the depth and seeing for the brightest objects.
    brightest = np.argsort(mine["snr"][clean])[-4 * _FLUX_MATCHES :]
    ratio = np.median((theirs["flux"][clean] / mine["flux"][clean])[brightest])
    ratio *= own.scale / other.scale
    if not 1 / _FLUX_TOLERANCE < ratio < _FLUX_TOLERANCE:
        warnings.warn(
            f"objects are {ratio:.2g} times as bright in {other.ccd.name} as in {own.ccd.name}, "
            "after their zero points: check --zero-point",
            InputWarning,
            stacklevel=3,
        )
