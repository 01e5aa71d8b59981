"""Which CCDs see the same sky, and in which bands."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from egljax.data.limits import MAX_BANDS, MAX_EXPOSURES
from egljax.errors import InputError
from egljax.io.ccd import Ccd
from egljax.survey.inputs import Chip

_PROBES = np.stack(np.meshgrid(*[np.linspace(0, 1, 9)] * 2), -1).reshape(-1, 2)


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


def joint_bands(chips: Sequence[Chip], overlaps: Sequence[Overlap]) -> tuple[str, ...]:
    """The run's bands as they first come, if any two are fitted together; or else none."""
    bands = [chip.ccd.band for chip in chips]
    pairs = (
        (band, bands[k]) for band, own in zip(bands, overlaps, strict=True) for k in own.partners
    )
    if not any(first and second and first != second for first, second in pairs):
        return ()
    if "" in bands:
        raise InputError(
            f"{chips[bands.index('')].ccd.name} names no band, though other images do: "
            "give each its --band, or add --separate"
        )
    if len(set(bands)) > MAX_BANDS:
        raise InputError(f"there are {len(set(bands))} bands, and the limit is {MAX_BANDS}")
    return tuple(dict.fromkeys(bands))
