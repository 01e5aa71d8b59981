"""Which of the CCDs that detect an object measures it."""

import warnings
from collections.abc import Sequence

import numpy as np

from egljax.errors import InputWarning
from egljax.survey.exposure import Exposure
from egljax.survey.inputs import Chip
from egljax.survey.overlaps import margin

_FLUX_MATCH_SNR = 30
_FLUX_MATCHES = 5
_FLUX_TOLERANCE = 1.25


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
    my_turn, their_turn = (
        (bands.index(chip.ccd.band) if bands else 0, chip.key) for chip in (own.chip, other.chip)
    )
    alike = mine["truncated"] == theirs["truncated"]
    better[matched] = np.where(alike, their_turn < my_turn, mine["truncated"])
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
