"""The CCDs of a run: their files, their scale of flux, and which of them see the same sky."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from egljax.data.limits import MAX_BANDS, MAX_EXPOSURES
from egljax.errors import InputError, InputWarning
from egljax.io.ccd import Ccd
from egljax.io.companions import NO_PSF, OWN_STARS, ImageFiles
from egljax.io.images import list_ccds
from egljax.io.wcs import SkyMapping
from egljax.survey.settings import SurveySettings

#: Up to so many images, comparing all pairs is quicker than importing a k-d tree (0.2 s).
_FEW_IMAGES = 1000
_PROBES = np.stack(np.meshgrid(*[np.linspace(0, 1, 9)] * 2), -1).reshape(-1, 2)


@dataclass(frozen=True)
class Chip:
    """One CCD of an image."""

    source: ImageFiles
    ccd: Ccd
    scale: float = 1.0
    """The CCD's counts for one unit of the catalogue's flux."""

    @property
    def key(self) -> tuple[int, int]:
        """The numbers of its image and HDU, by which the catalogue's rows are sorted."""
        return self.source.index, self.ccd.image.hdu

    @property
    def psf_source(self) -> Literal["none", "stars", "file"]:
        """Where its PSF comes from. Unless the user says, a file's own goes before the stars'."""
        if self.source.psf == NO_PSF:
            return "none"
        return "stars" if self.source.psf == OWN_STARS or self.ccd.psf is None else "file"


def list_chips(source: ImageFiles, settings: SurveySettings) -> list[Chip]:
    """The CCDs of one image, from its headers."""
    ccds = list_ccds(source, settings.reading)
    if settings.noise_rms is not None:
        ccds = [replace(ccd, weight=None) for ccd in ccds]
    return [Chip(source, ccd) for ccd in ccds]


def on_one_scale(chips: list[Chip]) -> tuple[list[Chip], float | None]:
    """Set each chip's scale, and return the zero point of the catalogue's fluxes, if known."""
    zero_points = [chip.ccd.zero_point for chip in chips]
    known = [value for value in zero_points if value is not None]
    reference = known[0] if known else None
    if len(known) == len(chips):
        scales = [10 ** (0.4 * (value - known[0])) for value in known]
    elif all(chip.ccd.flxscale for chip in chips):
        scales, reference = [1 / (chip.ccd.flxscale or 1) for chip in chips], None
    else:
        times = [chip.ccd.exposure_time or 0.0 for chip in chips]
        scales = [time / times[0] if all(times) else 1.0 for time in times]
        if reference is not None or len(set(scales)) > 1:
            lacking = chips[zero_points.index(None)].ccd.name
            outcome = "scaled by EXPTIME" if len(set(scales)) > 1 else "taken to be on one scale"
            message = f"{lacking} has no zero point, so the images are {outcome}: see --zero-point"
            warnings.warn(message, InputWarning, stacklevel=2)
        reference = None
    return [
        replace(chip, scale=scale) for chip, scale in zip(chips, scales, strict=True)
    ], reference


class Overlap(NamedTuple):
    """The other CCDs that a CCD overlaps, by their indices in the list."""

    partners: list[int]
    depth: int
    """The most exposures of any one point on the CCD, itself included."""


def margin(ccd: Ccd, xy: np.ndarray) -> np.ndarray:
    """How many pixels inside a CCD each position is: negative outside it, and for NaN."""
    distance = np.minimum(xy + 0.5, np.array(ccd.shape[::-1]) - 0.5 - xy).min(-1)
    return np.nan_to_num(distance, nan=-1.0)


def near_on_sky(maps: Sequence[SkyMapping | None]) -> list[list[int]]:
    """For each image, the indices of the others whose bounding circles on the sky meet its own."""
    near: list[list[int]] = [[] for _ in maps]
    circles = {index: wcs.circle for index, wcs in enumerate(maps) if wcs}
    if len(circles) < 2:
        return near
    indices = np.array(list(circles))
    centers, radii = map(np.array, zip(*circles.values(), strict=True))
    candidates = [np.arange(len(indices))] * len(indices)
    if len(indices) > _FEW_IMAGES:
        from scipy.spatial import KDTree

        tree = KDTree(centers)
        candidates = tree.query_ball_point(centers, radii + radii.max(), return_sorted=True)
    for k, found in enumerate(candidates):
        meet = np.linalg.norm(centers[found] - centers[k], axis=1) < radii[found] + radii[k]
        near[indices[k]] = [n for n in indices[found][meet].tolist() if n != indices[k]]
    return near


def find_overlaps(chips: list[Chip], *, separate: bool) -> list[Overlap]:
    """Each CCD's overlaps, judged at a grid of points on it. One without a WCS has none."""
    maps = [None if separate else chip.ccd.wcs for chip in chips]
    neighbours = near_on_sky(maps)
    partners: list[set[int]] = [set() for _ in chips]
    depths = np.ones((len(chips), len(_PROBES)), int)
    mapped = {k: wcs for k, wcs in enumerate(maps) if wcs and neighbours[k]}
    probes = {k: wcs.to_sky(_PROBES * (np.array(wcs.shape[::-1]) - 1)) for k, wcs in mapped.items()}
    for k, wcs in mapped.items():
        near = neighbours[k]
        if len(near) >= MAX_EXPOSURES:
            _refuse_too_deep(chips[k].ccd, probes[k], [chips[n].ccd for n in near])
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
