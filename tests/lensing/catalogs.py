"""Catalogues whose every number is known."""

import numpy as np
from astropy.table import Table

from egljax.io.tables.catalog_writer import write_catalog


def noiseless(g, response=((1.5, 0.1), (-0.2, 1.2)), meta=None, **columns):
    """Shapes that are the response times the shear g1 + i g2."""
    e = np.array(response) @ [g.real, g.imag]
    table = Table(columns | {"cal_e1": e[0], "cal_e2": e[1]}, meta=meta)
    table["cal_ok"], table["cal_weight"] = True, 1.0 + np.arange(len(g)) % 3
    for (i, j), value in np.ndenumerate(response):
        table[f"cal_r{i + 1}{j + 1}"] = value
    return table


def data_set(folder, catalog, stars=None):
    """As ``egljax shear`` writes one."""
    (folder / "_stars").mkdir(parents=True)
    tiles = np.unique(catalog["tile"])
    for tile in tiles:
        part = catalog[catalog["tile"] == tile]
        part.meta = catalog.meta | {"AREA": catalog.meta["AREA"] / len(tiles)}
        write_catalog(part, folder / f"tile-{tile:06d}.parquet")
        if stars is not None:
            write_catalog(stars[stars["tile"] == tile], folder / f"_stars/tile-{tile:06d}.parquet")
    return folder
