"""Tiles share out the sky, and the objects on their seams."""

from types import SimpleNamespace

import numpy as np
from astropy.io import fits

from egljax.io.wcs import read_wcs
from egljax.survey.shear.seams import SEAM_WIDTH, ceded, lead, seam_rows

SIDE = 200


def mapping(ra, dec, angle):
    cos, sin = np.cos(angle) / 18000, np.sin(angle) / 18000
    cards = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": ra % 360, "CRVAL2": dec}
    cards |= {"CRPIX1": 100.5, "CRPIX2": 100.5}
    cards |= {"CD1_1": -cos, "CD1_2": sin, "CD2_1": sin, "CD2_2": cos}
    return read_wcs(fits.Header(cards), (SIDE, SIDE), "tile")


def test_each_object_is_kept_once_though_the_tiles_place_it_apart():
    """A grid across ra = 0, with one tile turned and one repeated."""
    places = [(ra, dec, 0.0) for ra in (-0.004, 0.004) for dec in (-0.004, 0.004)]
    maps = list(enumerate(mapping(*place) for place in [*places, (0.007, 0, 0.5), places[0]]))
    random = np.random.default_rng(0)
    grid = np.stack(np.meshgrid(*[np.arange(-0.008, 0.008, 0.0003)] * 2), -1).reshape(-1, 2)
    radec = grid + random.uniform(-5e-5, 5e-5, grid.shape)
    saved, seams = {}, {}
    for number, wcs in maps:
        others = [other for other in maps if other[0] != number]
        tile = SimpleNamespace(number=number, wcs=wcs, shape=wcs.shape, neighbours=others)
        xy = wcs.to_pixel(radec) + random.uniform(-0.4, 0.4, radec.shape)
        seen = np.flatnonzero(np.all((xy > 0) & (xy < SIDE - 1), 1))
        leads = lead(tile, xy[seen])
        near = leads > -SEAM_WIDTH
        saved[number], seams[number] = seen[near], seam_rows(tile, xy[seen][near], leads[near])
    kept = [
        np.delete(rows, ceded(number, seams[number], {k: seams[k] for k in seams if k != number}))
        for number, rows in saved.items()
    ]
    assert sum(map(len, saved.values())) > 1.2 * len(radec)
    np.testing.assert_array_equal(np.sort(np.concatenate(kept)), np.arange(len(radec)))
