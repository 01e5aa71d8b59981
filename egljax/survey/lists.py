"""The user's lists of objects or of stars, and where their rows fall on the CCDs."""

import hashlib
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from astropy.table import Table, vstack

from egljax.errors import InputError, InputWarning
from egljax.io.companions import ImageFiles, for_each
from egljax.io.tables.source_catalog import SourceList, read_sources
from egljax.survey.inputs import Chip, margin
from egljax.survey.runners import in_words

#: One list for all images, or one for each.
GivenLists: TypeAlias = str | Path | Table | Sequence[str | Path | Table]

#: A row goes to the first CCD that has it so many pixels inside, or else to the nearest to that.
_CLEAR_MARGIN = 24.0
_AGREEMENT_PIXELS = 2.0


class Placement(NamedTuple):
    """Where each row of a catalogue lies. NaN marks what is not known."""

    owner: np.ndarray
    """The index of the CCD that measures it, or -1 if it is on none."""
    xy: np.ndarray
    radec: np.ndarray
    shape: np.ndarray
    """σ, e1 and e2 from the catalogue, where it was made from the owner's pixels."""


@dataclass(frozen=True)
class Lists:
    """Catalogues, by the image to which their pixel positions refer."""

    by_image: dict[int, SourceList]
    shared: bool

    @classmethod
    def read(
        cls,
        given: GivenLists | None,
        images: list[ImageFiles],
        report: Callable[[str], None],
        **keywords: Any,
    ) -> "Lists | None":
        """Read the lists, if any are ``given``, with these ``keywords`` of ``read_sources``.

        A shared list must be readable. If one image's own is not, ``report`` is told why.
        """
        if given is None:
            return None
        specs = for_each([image.image for image in images], given, "catalogues")
        if len({spec if isinstance(spec, str) else id(spec) for spec in specs}) == 1:
            return cls({0: read_sources(specs[0], **keywords)}, shared=True)
        by_image = {}
        for index, spec in enumerate(specs):
            try:
                by_image[index] = read_sources(spec, **keywords)
            except (InputError, OSError) as error:
                report(in_words(error))
        if not by_image:
            raise InputError("none of the catalogues can be read")
        return cls(by_image, shared=False)

    def digest(self, image: int) -> str | None:
        """A hash of whatever in an image's list can change a fit."""
        if (sources := self.by_image.get(0 if self.shared else image)) is None:
            return None
        parts = (sources.xy, sources.radec, sources.shape, sources.chip)
        return hashlib.sha256(
            b"|".join(b"" if p is None else p.tobytes() for p in parts)
        ).hexdigest()

    def place(self, listed: list[Chip], usable: list[Chip]) -> Placement:
        """Place all rows, in order, on those of the ``listed`` chips that are ``usable``."""
        parts = [
            place_sources(sources, _chips_of(index, listed), usable)
            for index, sources in self.by_image.items()
        ]
        return Placement(*map(np.concatenate, zip(*parts, strict=True)))

    def positions_on(self, chip: Chip, listed: list[Chip]) -> np.ndarray:
        """The pixel positions of the rows that fall on one chip."""
        index = 0 if self.shared else chip.source.index
        if index not in self.by_image:
            return np.empty((0, 2))
        placed = place_sources(self.by_image[index], _chips_of(index, listed), [chip])
        return placed.xy[placed.owner == 0]

    def has_position(self) -> np.ndarray:
        """Whether each row has a position, in pixels or on the sky."""
        return np.concatenate([_has_position(sources) for sources in self.by_image.values()])

    def ids(self) -> np.ndarray:
        """All rows' ids; as text if the lists' types differ, lest a number be rounded."""
        parts = [sources.ids for sources in self.by_image.values()]
        if len({part.dtype.kind for part in parts}) > 1:
            parts = [part.astype(str) for part in parts]
        return np.concatenate(parts)

    def kept(self) -> Table:
        """The columns that ``keep`` asked for, of all rows."""
        try:
            return vstack(
                [part.extra for part in self.by_image.values()], metadata_conflicts="silent"
            )
        except ValueError as error:
            raise InputError(f"the catalogues' kept columns do not match: {error}") from error


def _chips_of(image: int, chips: list[Chip]) -> list[Chip]:
    return [chip for chip in chips if chip.source.index == image]


def _has_position(sources: SourceList) -> np.ndarray:
    given = (part for part in (sources.xy, sources.radec) if part is not None)
    return np.any([~np.isnan(part[:, 0]) for part in given], 0)


def place_sources(sources: SourceList, reference: list[Chip], chips: list[Chip]) -> Placement:
    """Place rows on ``chips`` by their sky positions, or else by their pixel positions.

    Those refer to the ``reference`` CCDs, of the image from which the catalogue was made.
    """
    count = len(sources)
    xy = np.full((count, 2), np.nan) if sources.xy is None else sources.xy.copy()
    radec = np.full((count, 2), np.nan) if sources.radec is None else sources.radec.copy()
    by_sky = ~np.isnan(radec[:, 0]) & all(chip.ccd.wcs for chip in reference or chips)
    _check_placeable(sources, reference, by_sky)
    indices = {chip.key: index for index, chip in enumerate(chips)}
    owner, depth = np.full(count, -1), np.full(count, -1e-9)
    origin = np.full(count, -2)
    for chip in reference:
        one = len(reference) == 1 and (sources.chip is None or chip.ccd.siblings == 1)
        rows = np.arange(count) if one else np.flatnonzero(sources.chip == chip.ccd.place)
        origin[rows] = indices.get(chip.key, -2)
        rows = rows[~by_sky[rows] & ~np.isnan(xy[rows, 0])]
        inside = margin(chip.ccd, xy[rows])
        if chip.ccd.wcs:
            # Far outside an image, its distortion means nothing.
            near = rows[inside > -max(chip.ccd.shape) / 2]
            radec[near] = chip.ccd.wcs.to_sky(xy[near])
        if chip.key in indices:
            owner[rows[inside >= 0]], depth[rows[inside >= 0]] = indices[chip.key], np.inf

    # Sorted by declination, each CCD has to look at one stripe only.
    searched = np.flatnonzero((owner < 0) & ~np.isnan(radec[:, 0]))
    searched = searched[np.argsort(radec[searched, 1])]
    declinations, reference_keys = radec[searched, 1], {chip.key for chip in reference}
    for chip in sorted(chips, key=lambda chip: chip.key not in reference_keys):
        if chip.ccd.wcs is None:
            continue
        center, radius = chip.ccd.wcs.circle
        stripe = np.degrees(np.arcsin(np.clip(center[2], -1, 1)) + np.array([-1.6, 1.6]) * radius)
        rows = searched[slice(*np.searchsorted(declinations, stripe))]
        rows = rows[depth[rows] < _CLEAR_MARGIN]
        found = chip.ccd.wcs.to_pixel(radec[rows])
        inside = margin(chip.ccd, found)
        deeper = inside > depth[rows]
        rows = rows[deeper]
        owner[rows], depth[rows], xy[rows] = indices[chip.key], inside[deeper], found[deeper]

    shape = np.full((count, 3), np.nan)
    if sources.xy is not None:
        apart = np.hypot(*(xy - sources.xy).T)
        on_reference = (owner == origin) & ~np.isnan(apart)
        _warn_if_apart(apart[on_reference & by_sky])
        if sources.shape is not None:
            trusted = on_reference & (apart < _AGREEMENT_PIXELS)
            shape[trusted] = sources.shape[trusted]
    return Placement(owner, xy, radec, shape)


def _check_placeable(sources: SourceList, reference: list[Chip], by_sky: np.ndarray) -> None:
    if by_sky.any() or not len(sources) or not reference:
        return
    if sources.xy is None and not all(chip.ccd.wcs for chip in reference):
        raise InputError(
            f"the catalogue has only sky positions, but {reference[0].ccd.name} has no WCS"
        )
    if sources.xy is not None and len(reference) > 1 and sources.chip is None:
        raise InputError(
            f"{reference[0].source.image} has {len(reference)} CCDs, and the catalogue does not "
            "say which each pixel position is on: give it ra and dec, or SExtractor's EXT_NUMBER"
        )


def _warn_if_apart(distances: np.ndarray) -> None:
    if len(distances) and (typical := np.median(distances)) > _AGREEMENT_PIXELS:
        warnings.warn(
            f"the catalogue's sky and pixel positions are {typical:.3g} pixels apart; "
            "the sky positions are used, unless --position-columns names the others",
            InputWarning,
            stacklevel=3,
        )
