"""The user's lists of objects or of stars: one for the whole field, or one for each image."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

import numpy as np
from astropy.table import Table, vstack

from egljax.errors import InputError
from egljax.io.companions import ImageFiles, for_each
from egljax.io.tables.source_catalog import SourceList, read_sources
from egljax.survey.inputs import Chip
from egljax.survey.placing import Placement, place_sources
from egljax.survey.runners import in_words

#: One list for all images, or one for each.
GivenLists: TypeAlias = str | Path | Table | Sequence[str | Path | Table]


@dataclass(frozen=True, kw_only=True)
class ListLayout:
    """What a catalogue that does not explain itself needs, and the columns to keep."""

    keep: Sequence[str] | str = ()
    id_column: str | None = None
    position_columns: Sequence[str] | None = None
    encoding: str | None = None

    def read(self, given: str | Path | Table) -> SourceList:
        """One catalogue."""
        return read_sources(given, **vars(self))


@dataclass(frozen=True)
class Lists:
    """Catalogues, by the image to which their pixel positions refer."""

    by_image: dict[int, SourceList]
    shared: bool

    @classmethod
    def read(
        cls,
        given: GivenLists,
        images: list[ImageFiles],
        report: Callable[[str], None],
        layout: ListLayout = ListLayout(),
    ) -> "Lists":
        """A shared list must be readable. One image's list is reported if it is not."""
        specs = for_each([image.image for image in images], given, "catalogues")
        if len({spec if isinstance(spec, str) else id(spec) for spec in specs}) == 1:
            return cls({0: layout.read(specs[0])}, shared=True)
        by_image = {}
        for index, spec in enumerate(specs):
            try:
                by_image[index] = layout.read(spec)
            except (InputError, OSError) as error:
                report(in_words(error))
        if not by_image:
            raise InputError("none of the catalogues can be read")
        return cls(by_image, shared=False)

    def digest(self, image: int) -> str | None:
        """Changes with whatever in an image's list can change a fit."""
        if (sources := self.by_image.get(0 if self.shared else image)) is None:
            return None
        parts = (sources.xy, sources.radec, sources.shape, sources.chip)
        return hashlib.sha256(
            b"|".join(b"" if p is None else p.tobytes() for p in parts)
        ).hexdigest()

    def place(self, listed: list[Chip], usable: list[Chip]) -> Placement:
        """All rows, in order, on the ``usable`` ones of the chips."""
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
        """For each row, whether it says where it is."""
        return np.concatenate([_has_position(sources) for sources in self.by_image.values()])

    def ids(self) -> np.ndarray:
        """As text if the lists' types differ so much that a number would be rounded."""
        parts = [sources.ids for sources in self.by_image.values()]
        if len({part.dtype.kind for part in parts}) > 1:
            parts = [part.astype(str) for part in parts]
        return np.concatenate(parts)

    def kept(self) -> Table:
        """The other columns that were asked for."""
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
