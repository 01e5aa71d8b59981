"""Which CCDs see the same sky, and which of them measures each object."""

import warnings
from typing import NamedTuple

import numpy as np

from egljax.batch.limits import MAX_EXPOSURES
from egljax.errors import InputError, InputWarning
from egljax.io.images.ccd import Ccd
from egljax.survey.exposure import Exposure
from egljax.survey.inputs import Chip

_PROBES = np.stack(np.meshgrid(*[np.linspace(0, 1, 9)] * 2), -1).reshape(-1, 2)
_FLUX_MATCH_SNR = 30
_FLUX_MATCHES = 5
_FLUX_TOLERANCE = 1.25


class Overlap(NamedTuple):
    """The other CCDs that a CCD overlaps, by their place in the list."""

    partners: list[int]
    depth: int
    """The most exposures of any one point on it, itself included."""


def margin(ccd: Ccd, xy: np.ndarray) -> np.ndarray:
    """How far inside a CCD each position is: negative outside it, and for NaN."""
    distance = np.minimum(xy + 0.5, np.array(ccd.shape[::-1]) - 0.5 - xy).min(-1)
    return np.nan_to_num(distance, nan=-1.0)


def find_overlaps(chips: list[Chip], *, separate: bool) -> list[Overlap]:
    """Overlaps, judged at a grid of points on each CCD. One without a WCS has none."""
    mapped = [] if separate else [k for k, chip in enumerate(chips) if chip.ccd.wcs]
    maps = {k: wcs for k in mapped if (wcs := chips[k].ccd.wcs)}
    partners: list[set[int]] = [set() for _ in chips]
    depths = np.ones((len(chips), len(_PROBES)), int)
    if len(maps) > 1:
        centers, radii = map(np.array, zip(*(wcs.circle for wcs in maps.values()), strict=True))
        probes = {
            k: wcs.to_sky(_PROBES * (np.array(wcs.shape[::-1]) - 1)) for k, wcs in maps.items()
        }
        for k, wcs in maps.items():
            center, radius = wcs.circle
            distance = np.linalg.norm(centers - center, axis=-1)
            near = [mapped[n] for n in np.flatnonzero(distance < radii + radius) if mapped[n] != k]
            if len(near) >= MAX_EXPOSURES:
                _refuse_too_deep(chips[k].ccd, probes[k], [chips[n].ccd for n in near])
            if near:
                xy = wcs.to_pixel(np.concatenate([probes[n] for n in near]))
                seen = margin(chips[k].ccd, xy).reshape(len(near), -1) >= 0
                depths[near] += seen
                for other in np.compress(seen.any(-1), near).tolist():
                    partners[k].add(other)
                    partners[other].add(k)
    _warn_of_mixed_bands(chips, partners)
    return [
        Overlap(sorted(others), int(depth.max()))
        for others, depth in zip(partners, depths, strict=True)
    ]


def _refuse_too_deep(ccd: Ccd, probes: np.ndarray, others: list[Ccd]) -> None:
    seen = [margin(other, other.wcs.to_pixel(probes)) >= 0 for other in others if other.wcs]
    if (depth := 1 + np.sum(seen, 0).max()) > MAX_EXPOSURES:
        raise InputError(
            f"{depth} exposures cover part of {ccd.name}, and the limit is {MAX_EXPOSURES}: "
            "use fewer, or coadd them"
        )


def _warn_of_mixed_bands(chips: list[Chip], partners: list[set[int]]) -> None:
    for chip, others in zip(chips, partners, strict=True):
        for other in (chips[k].ccd for k in sorted(others)):
            if chip.ccd.band and other.band and chip.ccd.band != other.band:
                warnings.warn(
                    f"{chip.ccd.name} (FILTER {chip.ccd.band}) and {other.name} ({other.band}) "
                    "are fitted together with one flux: add --separate to fit them apart",
                    InputWarning,
                    stacklevel=3,
                )
                return


def found_better(own: Exposure, rows: np.ndarray, other: Exposure, xy: np.ndarray) -> np.ndarray:
    """Which of a CCD's detections, at ``xy`` on the other CCD, are that one's to measure.

    An object belongs to the first CCD that detects it whole, or else to the first that detects it.
    """
    inside = np.flatnonzero(margin(other.chip.ccd, xy) >= 0)
    labels = other.segmentation.nearest(xy[inside])
    matched = inside[labels > 0]
    mine, theirs = own.objects[rows[matched]], other.objects[labels[labels > 0] - 1]
    _warn_of_unequal_fluxes(own.chip, mine, other.chip, theirs)
    better = np.zeros(len(rows), bool)
    better[matched] = np.where(
        mine["truncated"] == theirs["truncated"], other.chip.key < own.chip.key, mine["truncated"]
    )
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
