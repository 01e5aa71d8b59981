"""Whole images. A format is one module, with one function that ``FORMATS`` names."""

import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from egljax.errors import InputError
from egljax.io.ccd import Ccd, PsfFile
from egljax.io.companions import NO_PSF, OWN_STARS, ImageFiles, for_each_part
from egljax.io.fits_file import HduKey, OpenFiles, split_hdu
from egljax.io.hdus import FileLayout, HduInfo, Role
from egljax.io.images.fits_planes import list_fits_images, plane_for
from egljax.io.images.jwst import list_jwst_images
from egljax.io.images.pixels import read_image, read_segmentation
from egljax.io.images.roman import list_roman_images
from egljax.io.images.rubin import list_cell_coadds, list_rubin_images
from egljax.io.mask_bits import MaskBits
from egljax.io.pixel_maps import unnamed_bits
from egljax.io.settings import ReadSettings

__all__ = ["list_ccds", "read_image", "read_segmentation"]

#: The readers, tried in order. Each gives a file's CCDs, or none if it is of another format.
FORMATS: list[Callable[[OpenFiles, Path, HduKey | None, ReadSettings], list[Ccd]]] = [
    list_roman_images,
    list_cell_coadds,
    list_rubin_images,
    list_jwst_images,
    list_fits_images,
]
_ROWS_JUDGED = 256
#: A mask on its own with such a name is the pipeline's. Any other may be the user's.
_PIPELINE_MASK = re.compile(r"(?i)(?<![a-z])(dq|flg|flags?)(?![a-z])")


def list_ccds(image: ImageFiles | str | Path, settings: ReadSettings | None = None) -> list[Ccd]:
    """Describe each CCD of an image, or the one that ``file.fits[2]`` names.

    A companion file takes the place of the image's own plane of that kind.
    """
    settings = settings or ReadSettings()
    if not isinstance(image, ImageFiles):
        image = ImageFiles(0, str(image), bands=settings.band, zero_points=settings.zero_point)
    path, key = split_hdu(image.image)
    with OpenFiles() as files:
        own = replace(settings, band=image.bands)
        ccds = next(filter(None, (listed(files, path, key, own) for listed in FORMATS)))
        for role, spec in image.planes.items():
            found = _planes_in(files, spec, role, ccds, settings)
            ccds = [_with_plane(ccd, role, info) for ccd, info in zip(ccds, found, strict=True)]
        if settings.mask_bits is None:
            ccds = _with_unnamed_bits(ccds, files)
    if image.psf is not None:
        file, part = split_hdu(image.psf)
        psf = None if image.psf in (OWN_STARS, NO_PSF) else PsfFile(file.absolute(), part)
        ccds = [replace(ccd, psf=psf) for ccd in ccds]
    bands = for_each_part(image.bands, len(ccds), "bands", image.image)
    zero_points = for_each_part(image.zero_points, len(ccds), "zero points", image.image)
    return [_overridden(*row, settings) for row in zip(ccds, bands, zero_points, strict=True)]


def _planes_in(
    files: OpenFiles, spec: str, role: Role, ccds: list[Ccd], settings: ReadSettings
) -> list[HduInfo]:
    """Each CCD's HDU in a companion file: the one with its name, or else the one in its place."""
    path, key = split_hdu(spec)
    layout = FileLayout(files.hdus(path), path, settings.plane)
    found = layout.select(role, key, settings.weight_type)
    by_label = {info.label: info for info in found}
    distinct = len(by_label) == len(found) and len({ccd.label for ccd in ccds}) == len(ccds)
    if distinct and all(ccd.label and ccd.label in by_label for ccd in ccds):
        return [by_label[ccd.label] for ccd in ccds]
    if len(found) == ccds[0].siblings:
        return [found[ccd.place] for ccd in ccds]
    if len(found) == 1 and len({ccd.image.hdu for ccd in ccds}) == 1:
        return found * len(ccds)
    if len(found) != len(ccds):
        raise InputError(
            f"{spec} has {len(found)} image HDUs for the {len(ccds)} of {ccds[0].image.path.name}"
        )
    return found


def _with_plane(ccd: Ccd, role: Role, info: HduInfo) -> Ccd:
    plane = plane_for(ccd, info)
    if role is Role.WEIGHT:
        return replace(ccd, weight=plane, weight_type=info.weight_type)
    if role is Role.MASK:
        bits = info.mask_bits()
        if not bits.source and _PIPELINE_MASK.search(f"{info.name} {info.path.name}"):
            bits = ccd.mask_bits
        return replace(ccd, mask=plane, mask_bits=bits)
    return replace(ccd, noise=plane) if role is Role.NOISE else replace(ccd, segmentation=plane)


def _with_unnamed_bits(ccds: list[Ccd], files: OpenFiles) -> list[Ccd]:
    """The CCDs, with the bits of an unknown kind of mask inferred from the first's middle rows."""
    first = ccds[0]
    if first.mask is None or first.mask_bits.source:
        return ccds
    low = max(first.shape[0] - _ROWS_JUDGED, 0) // 2
    mask, counts = (
        p.read(files, slice(low, low + _ROWS_JUDGED)) for p in (first.mask, first.image)
    )
    bits = unnamed_bits(mask, counts, str(first.mask))
    return [ccd if ccd.mask_bits.source else replace(ccd, mask_bits=bits) for ccd in ccds]


def _overridden(ccd: Ccd, band: str | None, zero_point: float | None, given: ReadSettings) -> Ccd:
    if zero_point is not None:
        ccd = replace(ccd, zero_point=zero_point, zero_point_source="--zero-point")
    return replace(
        ccd,
        band=ccd.band if band is None else band,
        weight_type=given.weight_type or ccd.weight_type,
        mask_bits=ccd.mask_bits.choosing(given.mask_bits) if ccd.mask else MaskBits(),
        saturation=given.saturation or ccd.saturation,
        gain=given.electrons_per_count or ccd.gain,
        settings=given,
    )
