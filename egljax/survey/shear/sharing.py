"""The second task of a tile: its share of the rows, the stars and the sky, saved as a piece."""

import hashlib
from dataclasses import dataclass

import numpy as np

from egljax.survey.pieces import Pieces
from egljax.survey.shear.footprint import own_area, own_pixels
from egljax.survey.shear.seams import Cover, Territory
from egljax.survey.shear.tiles import Tile


@dataclass(frozen=True)
class MeasuredTile:
    """A tile with the name of its piece, and those of the neighbours that were measured too."""

    tile: Tile
    name: str
    neighbours: dict[int, str]

    @property
    def share_name(self) -> str:
        """The piece that holds its share. It changes when a neighbour is added or mended."""
        others = [(number < self.tile.number, name) for number, name in self.neighbours.items()]
        digest = hashlib.sha256(repr((self.name, others)).encode()).hexdigest()
        return "share-{}-{}-{}".format(*self.tile.key, digest[:16])


def share_out(measured: MeasuredTile, nside: int | None, pieces: Pieces) -> None:
    """Save which rows and stars are the tile's own, its area and its HEALPix pixels."""
    tile, territory = measured.tile, _territory(measured, pieces)
    saved = pieces.load(measured.name, "xy", "radec", "stars", "good")
    good = np.unpackbits(saved["good"], 1, tile.shape[1]).view(bool)
    theirs = (pieces.load(name, "radec")["radec"] for name in measured.neighbours.values())
    share = {
        "own_rows": territory.keeps(saved["xy"], saved["radec"], theirs),
        "own_stars": territory.holds(np.stack([saved["stars"]["x"], saved["stars"]["y"]], -1)),
        "area": np.array(own_area(tile.wcs, territory, good)),
        "footprint": own_pixels(tile.wcs, territory, good, nside),
    }
    pieces.save(measured.share_name, share)


def _territory(measured: MeasuredTile, pieces: Pieces) -> Territory:
    tile, names = measured.tile, measured.neighbours | {measured.tile.number: measured.name}
    if tile.wcs is None:
        return Territory()
    covers = []
    for number, wcs in [(tile.number, tile.wcs), *tile.neighbours]:
        if number in names:
            saved = pieces.load(names[number], "gaps", "reach")
            covers.append(Cover(number, wcs, saved["gaps"].astype(float), float(saved["reach"])))
    return Territory(covers[0], covers[1:])
