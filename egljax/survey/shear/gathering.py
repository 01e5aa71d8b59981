"""From the tiles' saved pieces to the catalogue's rows, one tile at a time."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from astropy.table import Table, vstack

from egljax.data import schema
from egljax.survey.pieces import Pieces
from egljax.survey.run import Run
from egljax.survey.settings import ShearSettings
from egljax.survey.shear.preview import Preview, View
from egljax.survey.shear.seams import MeasuredTile
from egljax.survey.shear.task import Plan
from egljax.survey.shear.tiles import Tile
from egljax.survey.star_table import header


class TileRows(NamedTuple):
    """The results in one tile's primary region."""

    tile: Tile
    rows: Table
    stars: Table
    area: float
    """Unmasked, in square arcminutes; NaN without a WCS."""
    masked_stars: int
    psf_degrees: list[int]
    notes: list[str]


@dataclass(frozen=True)
class SavedTiles:
    """The tiles that were measured and merged, by their numbers."""

    pieces: Pieces
    tiles: dict[int, MeasuredTile]

    def __iter__(self) -> Iterator[TileRows]:
        """Each tile's rows. An object comes once, and its id counts through all the tiles."""
        count = 0
        for number, measured in self.tiles.items():
            saved = self.pieces.load(measured.name, *TileRows._fields)
            saved |= self.pieces.load(measured.primary_name, "own", "area")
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
            yield self.pieces.load(measured.primary_name, "footprint")["footprint"]

    def preview(self) -> Preview:
        """The tile most likely to show a fault, and the catalogue's rows that lie on it."""
        chosen = max(
            self.tiles.values(),
            key=lambda measured: float(self.pieces.load(measured.name, "interest")["interest"]),
        )
        tile, own = chosen.tile, self._positions(chosen)
        others = [np.zeros((0, 2))]
        for number in chosen.neighbours:
            if number in self.tiles and tile.wcs is not None:
                theirs = self._positions(self.tiles[number])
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

    def _positions(self, measured: MeasuredTile) -> dict[str, np.ndarray]:
        kept = self.pieces.load(measured.primary_name, "own_rows")["own_rows"]
        saved = self.pieces.load(measured.name, "xy", "radec", "weighted")
        return {name: values[kept] for name, values in saved.items()}


def joined_tables(
    parts: Sequence[TileRows], run: Run[ShearSettings], plan: Plan, cards: Mapping[str, object]
) -> tuple[Table, Table]:
    """The catalogue of some tiles, with its units and header, and their stars."""
    chips = [chip for part in parts for chip in part.tile.chips]
    catalog = schema.new_table(_joined([part.rows for part in parts]).columns, plan.bands)
    stars = schema.new_table(_joined([part.stars for part in parts]).columns)
    same_unit = all(chip.scale == 1 and chip.ccd.unit == chips[0].ccd.unit for chip in chips)
    schema.add_units(catalog, str(run.settings.frame), chips[0].ccd.unit if same_unit else None)
    schema.add_units(stars, "pixel")
    area = sum(part.area for part in parts)
    own = {
        "SEED": run.settings.seed,
        "WINDOW": run.settings.window,
        "MASKSNR": run.settings.mask_snr,
        "NMASKED": sum(part.masked_stars for part in parts),
        "AREA": None if np.isnan(area) else area,
        **cards,
    }
    degrees = [degree for part in parts for degree in part.psf_degrees]
    catalog.meta |= header("shear", own, run, chips, plan.zero_point, stars, degrees)
    catalog.meta |= {f"TILE{part.tile.number}": Path(part.tile.name).name for part in parts}
    return catalog, stars


def _joined(tables: list[Table]) -> Table:
    return tables[0] if len(tables) == 1 else vstack(tables)
