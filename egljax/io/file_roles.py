"""Among files that were merely named together: which are images, and whose the others are."""

import difflib
import re
import warnings
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from astropy.io import fits

from egljax.errors import InputError, InputWarning
from egljax.io import cards
from egljax.io.cards import Cards
from egljax.io.fits_file import is_fits, open_fits, split_hdu, stem_of
from egljax.io.hdus import FileLayout, Name, Role, is_piff, is_psfex

#: So many HDUs show that a file holds an image, without the cost of reading a mosaic's headers.
_FIRST_HDUS = 4


@dataclass(frozen=True)
class NamedFile:
    """A file, and what its name and its first headers say."""

    spec: str
    stated: Role | None = None
    """By its headers."""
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
        """Those of its name that do not tell its kind, with letters and digits left together."""
        words = re.findall(r"[^\W_]+", self.stem.name.upper())
        return frozenset(word for word in words if Name.of(word).kind is None)

    @property
    def is_euclids(self) -> bool:
        """Their names follow a rule, but no two share their time stamp."""
        return self.stem.name.startswith("EUC_")

    def within(self, other: "NamedFile") -> bool:
        """Whether the other's name has every word of its own."""
        return set(self.name.rest) <= set(other.name.rest)

    def may_serve(self, image: "NamedFile") -> bool:
        """Whether their headers let them belong together."""
        exposures = {self.exposure, image.exposure} - {None}
        return len(exposures) < 2 and cards.may_be_one_band(self.band, image.band)


def sort_files(specs: Sequence[str], overrides: Sequence[str] = ()) -> dict[str, dict[Role, str]]:
    """The images, in order, each with its companions."""
    if len(specs) == 1:
        return {specs[0]: {}}
    files = [_looked_at(spec, overrides) for spec in specs]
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
    for (image, role), rivals in claims.items():
        found[image.spec][role] = _best(rivals, image, role).spec
    return found


def roles_of(specs: Sequence[str], overrides: Sequence[str] = ()) -> list[Role]:
    """What each of the files is."""
    files = [_looked_at(spec, overrides) for spec in specs]
    return list(map(_roles(files).__getitem__, files))


def _looked_at(spec: str, overrides: Sequence[str]) -> NamedFile:
    """A file that cannot be read is taken by its name, and fails in its turn."""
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
    """A word in a file's name counts only if it sets the file apart from an image."""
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


def _likeness(file: NamedFile, image: NamedFile) -> tuple[int, int, bool]:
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
    likeness = {image: _likeness(file, image) for image in possible}
    most = max(likeness.values())
    owners = [image for image in possible if likeness[image] == most]
    general = all(map(file.within, owners))
    if len(owners) > 1 and not general and not (file.band and role is Role.PSF and not most[0]):
        raise InputError(
            f"{file.spec} looks like a {role} file, but could belong to {owners[0].spec} or to "
            f"{owners[1].spec}: {advice}, or say --plane '{Path(file.spec).name}=image'"
        )
    if file.stated is None and not (general or owners[0].within(file) or file.is_euclids):
        _warn(f"by its name, {file.spec} is taken for the {role} file of {owners[0].spec}")
    return owners


def _best(rivals: list[NamedFile], image: NamedFile, role: Role) -> NamedFile:
    """Of several for one image, that with the closest name; then a PSF model, or an RMS map."""

    def rank(file: NamedFile) -> tuple[object, ...]:
        closeness = difflib.SequenceMatcher(None, file.name.rest, image.name.rest).ratio()
        return (
            _likeness(file, image),
            file.spec.endswith(".psf"),
            closeness,
            file.name.kind == "rms",
        )

    best, *others = sorted(rivals, key=rank, reverse=True)
    for other in others:
        _warn(f"{other.spec} is not used for {image.spec}, whose {role} file is {best.spec}")
    return best


def _warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=3)
