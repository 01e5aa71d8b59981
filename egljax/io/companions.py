"""Which files go with which image: as the options say, or as their names and headers do."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeVar

import numpy as np

from egljax.errors import InputError, InputWarning
from egljax.io.file_roles import sort_files
from egljax.io.fits_file import split_hdu, stem_of
from egljax.io.hdus import Role
from egljax.io.settings import ReadSettings

File = str | Path
Files = File | Sequence[File]
T = TypeVar("T")

OWN_STARS, NO_PSF = "stars", "none"

#: The members of ``ImageFiles`` that name companions, and what messages call them.
_COMPANIONS = {
    Role.PSF: ("psf", "PSFs"),
    Role.WEIGHT: ("weight", "weight maps"),
    Role.MASK: ("mask", "masks"),
    Role.SEGMENTATION: ("segmentation", "segmentation maps"),
    Role.NOISE: ("noise", "noise images"),
}


@dataclass(frozen=True)
class ImageFiles:
    """One image file, its place among the images, and what belongs to it."""

    index: int
    image: str
    psf: str | None = None
    """A file, OWN_STARS or NO_PSF. None leaves it the PSF in its own file, if there is one."""
    weight: str | None = None
    mask: str | None = None
    segmentation: str | None = None
    noise: str | None = None
    bands: tuple[str, ...] = ()
    """The user's: one for all its CCDs, or one for each."""
    zero_points: tuple[float, ...] = ()
    """Likewise."""

    @property
    def planes(self) -> dict[Role, str]:
        """The companions that match it pixel for pixel."""
        specs = {role: getattr(self, member) for role, (member, _) in _COMPANIONS.items()}
        return {role: spec for role, spec in specs.items() if spec and role is not Role.PSF}

    @property
    def files(self) -> list[str]:
        """Every file that is read for this image."""
        psf = [] if self.psf in (None, OWN_STARS, NO_PSF) else [str(self.psf)]
        return [self.image, *psf, *self.planes.values()]

    def absolute(self) -> "ImageFiles":
        """The same, for a process with another working directory."""
        paths = {spec: str(Path(spec).expanduser().absolute()) for spec in self.files}
        changes = {name: paths[spec] for name, spec in vars(self).items() if spec in paths}
        return replace(self, **changes)  # type: ignore[arg-type]


def pair_files(
    names: Files,
    settings: ReadSettings | None = None,
    *,
    psf: Files | None = None,
    weight: Files | None = None,
    mask: Files | None = None,
    segmentation: Files | None = None,
    noise: Files | None = None,
) -> list[ImageFiles]:
    """Give each image its files. ``names`` may hold weights, masks and PSFs beside the images."""
    settings = settings or ReadSettings()
    specs = [str(name) for name in ([names] if isinstance(names, File) else names)]
    if not specs:
        raise InputError("no image was given: name the images before the options")
    seen = set()
    for spec in specs:
        path, key = split_hdu(spec)
        if (path.resolve(), key) in seen:
            raise InputError(f"{spec} is listed twice")
        seen.add((path.resolve(), key))
    found = sort_files(specs, settings.plane)
    images = list(found)
    options = dict(zip(_COMPANIONS, (psf, weight, mask, segmentation, noise), strict=True))
    columns = []
    for role, (member, noun) in _COMPANIONS.items():
        named = [found[image].get(role) for image in images]
        if options[role] is None:
            columns.append(named)
            continue
        columns.append(for_each(images, options[role], noun))  # type: ignore[arg-type]
        if unused := next(filter(None, named), None):
            option = "noise-image" if role is Role.NOISE else member
            warnings.warn(
                f"{unused} is not used, since --{option} is given", InputWarning, stacklevel=2
            )
    bands = _shared_out(images, settings.band, "bands")
    zero_points = _shared_out(images, settings.zero_point, "zero points")
    rows = zip(images, *columns, bands, zero_points, strict=True)
    return [ImageFiles(index, *row) for index, row in enumerate(rows)]


def for_each(images: Sequence[str], given: T | Sequence[T], what: str) -> list[T | str]:
    """One value for each image, from one for all or one for each.

    In a file's name, {stem} stands for the image's path less its suffix, and {name} for the same
    less its folder too.
    """
    several = isinstance(given, list | tuple) or (isinstance(given, np.ndarray) and given.ndim > 0)
    values: list[T] = list(given) if several else [given]  # type: ignore[arg-type, list-item]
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


def for_each_part(values: Sequence[T], count: int, what: str, file: str) -> Sequence[T | None]:
    """The user's value, or None, for each of the images in one file."""
    if len(values) not in (0, 1, count):
        raise InputError(
            f"there are {len(values)} {what} for the {count} images of {file}: "
            "give one for all, or one for each"
        )
    return values if len(values) > 1 else [values[0] if values else None] * count


def _filled(pattern: str, image: str) -> str:
    stem = stem_of(image)
    return pattern.replace("{stem}", stem).replace("{name}", Path(stem).name)


def _shared_out(images: list[str], values: tuple[T, ...], what: str) -> list[tuple[T | str, ...]]:
    """A single file takes them all, since it may hold several images."""
    if not values or len(images) == 1:
        return [values] * len(images)
    return [(value,) for value in for_each(images, values, what)]  # type: ignore[arg-type]
