"""Which files go with which image, and the CCDs in them."""

import math
import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from egljax.errors import InputError, InputWarning
from egljax.io.fits_file import split_hdu
from egljax.io.images.ccd import Ccd, list_ccds
from egljax.survey.settings import Settings

File = str | Path
Files = File | Sequence[File]

OWN_STARS, NO_PSF = "stars", "none"

_FITS_SUFFIX = re.compile(r"(?i)(\.(fits?|fts))?(\.(fz|gz|bz2|xz))?$")


@dataclass(frozen=True)
class Image:
    """One image file, its place in the list given, and what belongs to it."""

    index: int
    image: str
    psf: str
    weight: str | None
    mask: str | None
    segmentation: str | None
    zero_point: float | None

    @property
    def files(self) -> list[str]:
        """Every file that is read for this image."""
        specs = (self.image, self.psf, self.weight, self.mask, self.segmentation)
        return [spec for spec in specs if spec and spec not in (OWN_STARS, NO_PSF)]

    def absolute(self) -> "Image":
        """The same, for a process with another working directory."""
        paths = {spec: str(Path(spec).expanduser().absolute()) for spec in self.files}
        changes = {name: paths[spec] for name, spec in vars(self).items() if spec in paths}
        return replace(self, **changes)  # type: ignore[arg-type]


@dataclass(frozen=True)
class Chip:
    """One CCD of an image."""

    source: Image
    ccd: Ccd
    scale: float = 1.0
    """Its counts for one unit of the catalogue's flux."""

    @property
    def key(self) -> tuple[int, int]:
        """Its image and HDU. The order of keys is that of the catalogue's rows."""
        return self.source.index, self.ccd.image.hdu


def pair_files(
    images: Files,
    psf: Files | None,
    weight: Files | None,
    mask: Files | None,
    segmentation: Files | None,
    zero_point: float | Sequence[float] | None,
) -> list[Image]:
    """Give each image its files."""
    names = [str(image) for image in ([images] if isinstance(images, File) else images)]
    if not names:
        raise InputError("no image was given: name the images before the options")
    seen = set()
    for name in names:
        path, key = split_hdu(name)
        if (path.resolve(), key) in seen:
            raise InputError(f"{name} is listed twice")
        seen.add((path.resolve(), key))
    zero_points = for_each(names, zero_point, "zero points")
    if not all(value is None or math.isfinite(value) for value in zero_points):
        raise InputError("a zero point must be a finite number")
    columns = (
        for_each(names, psf or NO_PSF, "PSFs"),
        for_each(names, weight, "weight maps"),
        for_each(names, mask, "masks"),
        for_each(names, segmentation, "segmentation maps"),
    )
    rows = zip(names, *columns, zero_points, strict=True)
    return [Image(index, *row) for index, row in enumerate(rows)]


def for_each(images: Sequence[str], given: Any, what: str) -> list[Any]:
    """One value for each image, from one for all or one for each.

    In a file's name, {stem} stands for the image's path less its suffix, and {name} for the same
    less its folder too.
    """
    several = isinstance(given, list | tuple) or (isinstance(given, np.ndarray) and given.ndim > 0)
    values = list(given) if several else [given]
    if len(values) not in (1, len(images)):
        raise InputError(
            f"there are {len(values)} {what} for {len(images)} images: "
            "give one for all, or one for each"
        )
    values = values * (len(images) // len(values))
    return [
        _filled(str(value), image) if isinstance(value, File) else value
        for value, image in zip(values, images, strict=True)
    ]


def _filled(pattern: str, image: str) -> str:
    stem = _FITS_SUFFIX.sub("", str(split_hdu(image)[0]), count=1)
    return pattern.replace("{stem}", stem).replace("{name}", Path(stem).name)


def list_chips(source: Image, settings: Settings) -> list[Chip]:
    """Read an image's headers, and lay the user's values over theirs."""
    ccds = list_ccds(
        source.image,
        weight=source.weight,
        weight_type=settings.weight_type,
        mask=source.mask,
        segmentation=source.segmentation,
    )
    given: dict[str, Any] = {
        "zero_point": source.zero_point,
        "mask_bits": settings.mask_bits,
        "saturation": settings.saturation,
        "gain": settings.gain,
    }
    given = {name: value for name, value in given.items() if value is not None}
    if settings.noise is not None:
        given["weight"] = None
    return [Chip(source, replace(ccd, **given)) for ccd in ccds]


def on_one_scale(chips: list[Chip]) -> tuple[list[Chip], float | None]:
    """Set each chip's scale, and return the zero point of the catalogue's fluxes, if known."""
    zero_points = [chip.ccd.zero_point for chip in chips]
    reference = next((value for value in zero_points if value is not None), None)
    if None not in zero_points:
        scales = [10 ** (0.4 * (value - reference)) for value in zero_points]  # type: ignore[operator]
    elif all(chip.ccd.flux_scale for chip in chips):
        scales, reference = [1 / (chip.ccd.flux_scale or 1) for chip in chips], None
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
