"""From the tiles' saved pieces to the catalogue's rows, one tile at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from astropy.table import Table

from egljax.survey.pieces import Pieces
from egljax.survey.shear.seams import ceded
from egljax.survey.shear.task import seam_name
from egljax.survey.shear.tiles import Tile


class TileRows(NamedTuple):
    """One tile's share of the results."""

    tile: Tile
    rows: Table
    stars: Table
    area: float
    """In square arcminutes, or NaN."""
    masked_stars: int
    psf_degrees: list[int]
    notes: list[str]


@dataclass(frozen=True)
class SavedTiles:
    """The tiles that were measured, and the names of their pieces."""

    pieces: Pieces
    tiles: list[Tile]
    names: dict[int, str]

    @staticmethod
    def is_saved(pieces: Pieces, name: str) -> bool:
        """Whether a tile needs no more work."""
        return pieces.has(name) and pieces.has(seam_name(name))

    def __iter__(self) -> Iterator[TileRows]:
        """Each object comes once, and is numbered through all the tiles."""
        count = 0
        for tile in self.tiles:
            saved = self.pieces.load(self.names[tile.number])
            others = {k: self._seam(k) for k, _ in tile.neighbours if k in self.names}
            lost = ceded(tile.number, self._seam(tile.number), others)
            rows, stars = Table(np.delete(saved["rows"], lost)), Table(saved["stars"])
            rows.add_column(count + np.arange(len(rows)), 0, "id")
            rows.add_column(np.full(len(rows), tile.number, np.int32), 1, "tile")
            stars["tile"] = np.full(len(stars), tile.number, np.int32)
            count += len(rows)
            facts = (saved[name].tolist() for name in TileRows._fields[3:])
            yield TileRows(tile, rows, stars, *facts)

    def footprints(self) -> Iterator[np.ndarray]:
        """Each tile's ranges of HEALPix pixels."""
        return (self.pieces.load(name)["footprint"] for name in self.names.values())

    def _seam(self, number: int) -> np.ndarray:
        return self.pieces.load(seam_name(self.names[number]))["seam"]
