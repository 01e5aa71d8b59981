"""From the tiles' saved pieces to the catalogue's rows, one tile at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from astropy.table import Table

from egljax.survey.pieces import Pieces
from egljax.survey.shear.preview import Preview, View
from egljax.survey.shear.sharing import MeasuredTile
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
    """The tiles that were measured and shared out, by their numbers."""

    pieces: Pieces
    tiles: dict[int, MeasuredTile]

    def __iter__(self) -> Iterator[TileRows]:
        """Each object comes once, and is numbered through all the tiles."""
        count = 0
        for number, measured in self.tiles.items():
            saved = self.pieces.load(measured.name, *TileRows._fields)
            saved |= self.pieces.load(measured.share_name, "own", "area")
            rows, stars = (Table(saved[name][saved[f"own_{name}"]]) for name in ("rows", "stars"))
            rows.add_column(count + np.arange(len(rows)), 0, "id")
            rows.add_column(np.full(len(rows), number, np.int32), 1, "tile")
            stars["tile"] = np.full(len(stars), number, np.int32)
            count += len(rows)
            facts = (saved[name].tolist() for name in TileRows._fields[3:])
            yield TileRows(measured.tile, rows, stars, *facts)

    def footprints(self) -> Iterator[np.ndarray]:
        """Each tile's ranges of HEALPix pixels."""
        for measured in self.tiles.values():
            yield self.pieces.load(measured.share_name, "footprint")["footprint"]

    def preview(self) -> Preview:
        """The tile with the most telling piece, and the catalogue's rows that lie on it."""
        chosen = max(
            self.tiles.values(),
            key=lambda measured: float(self.pieces.load(measured.name, "interest")["interest"]),
        )
        tile, own = chosen.tile, self._places(chosen)
        others = [np.zeros((0, 2))]
        for number in chosen.neighbours:
            if number in self.tiles and tile.wcs is not None:
                theirs = self._places(self.tiles[number])
                xy = tile.wcs.to_pixel(theirs["radec"][theirs["weighted"]])
                others.append(xy[np.all((xy > -0.5) & (xy + 0.5 < tile.shape[::-1]), 1)])
        saved = self.pieces.load(chosen.name, "whole", "detail")
        return Preview(
            name=tile.name,
            number=tile.number,
            tiles=len(self.tiles),
            whole=View.from_arrays(saved, "whole"),
            detail=View.from_arrays(saved, "detail"),
            weighted=own["xy"][own["weighted"]],
            unweighted=own["xy"][~own["weighted"]],
            of_other_tiles=np.concatenate(others),
        )

    def _places(self, measured: MeasuredTile) -> dict[str, np.ndarray]:
        kept = self.pieces.load(measured.share_name, "own_rows")["own_rows"]
        saved = self.pieces.load(measured.name, "xy", "radec", "weighted")
        return {name: values[kept] for name, values in saved.items()}
