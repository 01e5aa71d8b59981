"""Which files are images and which go with each: by the options, or by names and headers."""

import difflib
import re
import warnings
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TypeVar

import numpy as np
from astropy.io import fits

from egljax.errors import InputError, InputWarning
from egljax.io import cards
from egljax.io.cards import Cards
from egljax.io.fits_file import is_fits, open_fits, split_hdu, stem_of
from egljax.io.hdus import FileLayout, Name, Role, is_piff, is_psfex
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

#: So many HDUs show that a file holds an image, without the cost of reading a mosaic's headers.
_FIRST_HDUS = 4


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
    """The bands that the user gave: one for all the file's CCDs, or one for each."""
    zero_points: tuple[float, ...] = ()
    """The magnitude zero points that the user gave: one for all its CCDs, or one for each."""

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
        """A copy with absolute paths, for a process with another working directory."""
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
    bands = _per_image(images, settings.band, "bands")
    zero_points = _per_image(images, settings.zero_point, "zero points")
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


def _per_image(images: list[str], values: tuple[T, ...], what: str) -> list[tuple[T | str, ...]]:
    """Each file's share of the values. A single file takes all: it may hold several images."""
    if not values or len(images) == 1:
        return [values] * len(images)
    return [(value,) for value in for_each(images, values, what)]  # type: ignore[arg-type]


@dataclass(frozen=True)
class NamedFile:
    """A file, and what its name and its first headers say."""

    spec: str
    stated: Role | None = None
    """The role that the file's headers give it."""
    band: str = ""
    exposure: float | None = None

    @cached_property
    def stem(self) -> Path:
        return Path(stem_of(self.spec))

    @cached_property
    def name(self) -> Name:
        return Name.of(self.stem.name)

    @cached_property
    def words(self) -> frozenset[str]:
        """The words of the name that do not tell its kind, with letters and digits together."""
        words = re.findall(r"[^\W_]+", self.stem.name.upper())
        return frozenset(word for word in words if Name.of(word).kind is None)

    @property
    def is_euclids(self) -> bool:
        """Whether the name is Euclid's, whose companions each have their own time stamp."""
        return self.stem.name.startswith("EUC_")

    def within(self, other: "NamedFile") -> bool:
        """Whether the other's name has every word of its own."""
        return set(self.name.rest) <= set(other.name.rest)

    def may_serve(self, image: "NamedFile") -> bool:
        """Whether the band and exposure in the headers let this file belong to the image."""
        exposures = {self.exposure, image.exposure} - {None}
        return len(exposures) < 2 and cards.may_be_one_band(self.band, image.band)


def sort_files(specs: Sequence[str], overrides: Sequence[str] = ()) -> dict[str, dict[Role, str]]:
    """The images, in order, each with its companions."""
    if len(specs) == 1:
        return {specs[0]: {}}
    files = [_inspect_file(spec, overrides) for spec in specs]
    roles = _roles(files)
    images = [file for file in files if roles[file] is Role.IMAGE]
    if not images:
        raise InputError(
            f"none of the files holds an image: {specs[0]} is a {roles[files[0]]} file"
        )
    by_name = defaultdict(list)
    for image in images:
        by_name[image.name.rest].append(image)
    claims: dict[tuple[NamedFile, Role], list[NamedFile]] = defaultdict(list)
    for file in files:
        if roles[file] is Role.OTHER:
            _warn(f"{file.spec} is not used: it is no image, weight, mask or PSF (see --plane)")
        elif roles[file] is not Role.IMAGE:
            for image in _owners(file, roles[file], by_name.get(file.name.rest) or images):
                claims[image, roles[file]].append(file)
    found: dict[str, dict[Role, str]] = {image.spec: {} for image in images}
    for (image, role), candidates in claims.items():
        found[image.spec][role] = _best(candidates, image, role).spec
    return found


def roles_of(specs: Sequence[str], overrides: Sequence[str] = ()) -> list[Role]:
    """What each of the files is."""
    files = [_inspect_file(spec, overrides) for spec in specs]
    return list(map(_roles(files).__getitem__, files))


def _inspect_file(spec: str, overrides: Sequence[str]) -> NamedFile:
    """What a file's first headers say. An unreadable one goes by its name, and fails later."""
    path, key = split_hdu(spec)
    try:
        if not is_fits(path):
            return NamedFile(spec)
        with warnings.catch_warnings(action="ignore"), fits.open(path, memmap=False) as hdus:
            first = hdus[:_FIRST_HDUS]
            header = Cards(*(hdu.header for hdu in first[:2]))
            band, exposure = cards.band(header), header.number("EXPNUM")
            layout = FileLayout(first, path, overrides)
            stated = _stated_role(layout)
            if len({plane.band for plane in layout.planes} - {""}) > 1:
                band = ""
        if key is not None or stated not in (None, Role.IMAGE):
            with open_fits(path) as hdus:
                layout = FileLayout(hdus, path, overrides)
                stated = _stated_role(layout)
                if key is not None and (planes := layout.select(Role.IMAGE, key)):
                    stated = planes[0].role if planes[0].reason else None
                    band = planes[0].band
    except (OSError, ValueError, KeyError, TypeError, EOFError, fits.VerifyError):
        return NamedFile(spec)
    return NamedFile(spec, stated, band, exposure)


def _stated_role(layout: FileLayout) -> Role | None:
    if is_piff(layout.hdus) or any(map(is_psfex, layout.hdus)):
        return Role.PSF
    images = layout.having(Role.IMAGE)
    roles = [plane.role for plane in layout.planes]
    if images and set(roles) <= {Role.IMAGE, Role.OTHER}:
        # A weight map is often saved with its image's header, so SCI alone settles nothing.
        return Role.IMAGE if any(plane.reason == "--plane" for plane in images) else None
    if images:
        return Role.IMAGE
    return next((role for role in roles if role is not Role.OTHER), roles[0] if roles else None)


def _roles(files: list[NamedFile]) -> dict[NamedFile, Role]:
    """Each file's role. A word in its name counts only if it sets it apart from an image."""
    by_name = {file: file.stated or file.name.role or Role.IMAGE for file in files}
    images = [file for file in files if by_name[file] is Role.IMAGE]
    if not images:
        open_files = [file for file in files if file.stated is None]
        # All may share a word, as noise_a.fits and noise_a_wht.fits do: the plainest are images.
        kinds = {file: Name.kinds_in(file.stem.name) - {"image"} for file in open_files}
        common = frozenset.intersection(*kinds.values()) if kinds else frozenset()
        return by_name | {file: Role.IMAGE for file in open_files if kinds[file] == common}
    names = {image.name.rest for image in images}
    for file in files:
        # Words such as sky, model and noise are as likely to be part of an image's own name.
        vague = by_name[file] in (Role.OTHER, Role.NOISE) and file.stated is None
        if vague and file.name.rest not in names and not file.is_euclids:
            by_name[file] = Role.IMAGE
    return by_name


def _similarity(file: NamedFile, image: NamedFile) -> tuple[int, int, bool]:
    shared = len(set(file.name.rest) & set(image.name.rest))
    nested = file.within(image) or image.within(file)
    return len(file.words & image.words), shared * nested, file.stem.parent == image.stem.parent


def _owners(file: NamedFile, role: Role, images: list[NamedFile]) -> list[NamedFile]:
    """The image whose name is most like the file's, or all whose names hold the whole of it."""
    advice = f"give it with --{'noise-image' if role is Role.NOISE else role.lower()}"
    possible = [image for image in images if file.may_serve(image)]
    if not possible:
        raise InputError(
            f"{file.spec} looks like a {role} file, but of another band or exposure than "
            f"{images[0].spec}: leave it out, or {advice}"
        )
    if role is Role.PSF and file.is_euclids and "GRD" in file.words:
        return [image for image in possible if "VIS" in image.words] or possible
    similarity = {image: _similarity(file, image) for image in possible}
    most = max(similarity.values())
    owners = [image for image in possible if similarity[image] == most]
    general = all(map(file.within, owners))
    if len(owners) > 1 and not general and not (file.band and role is Role.PSF and not most[0]):
        raise InputError(
            f"{file.spec} looks like a {role} file, but could belong to {owners[0].spec} or to "
            f"{owners[1].spec}: {advice}, or say --plane '{Path(file.spec).name}=image'"
        )
    if file.stated is None and not (general or owners[0].within(file) or file.is_euclids):
        _warn(f"by its name, {file.spec} is taken for the {role} file of {owners[0].spec}")
    return owners


def _best(candidates: list[NamedFile], image: NamedFile, role: Role) -> NamedFile:
    """The best of several companions: the closest in name; then a PSF model, or an RMS map."""

    def rank(file: NamedFile) -> tuple[object, ...]:
        closeness = difflib.SequenceMatcher(None, file.name.rest, image.name.rest).ratio()
        return (
            _similarity(file, image),
            file.spec.endswith(".psf"),
            closeness,
            file.name.kind == "rms",
        )

    best, *others = sorted(candidates, key=rank, reverse=True)
    for other in others:
        _warn(f"{other.spec} is not used for {image.spec}, whose {role} file is {best.spec}")
    return best


def _warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=3)
