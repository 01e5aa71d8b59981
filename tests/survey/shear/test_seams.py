"""Tiles share out the sky, and the objects on their seams."""

import numpy as np
import pytest
from astropy.io import fits

from egljax.batch.images.coverage import blank_blocks, gap_distances
from egljax.io.wcs import read_wcs
from egljax.survey import inputs
from egljax.survey.shear.seams import Coverage, PrimaryRegion

SIDE = 200


def mapping(ra, dec, angle):
    cos, sin = np.cos(angle) / 18000, np.sin(angle) / 18000
    cards = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": ra % 360, "CRVAL2": dec}
    cards |= {"CRPIX1": 100.5, "CRPIX2": 100.5}
    cards |= {"CD1_1": -cos, "CD1_2": sin, "CD2_1": sin, "CD2_2": cos}
    return read_wcs(fits.Header(cards), (SIDE, SIDE), "tile")


def cover(number, wcs, blank=None, bands=1):
    """``blank`` is a slice of the pixels that the last band lacks."""
    good = np.ones((bands, SIDE, SIDE), bool)
    good[-1][blank or np.s_[:0]] = False
    blanks = [blank_blocks(band.__getitem__, band.shape) for band in good]
    return Coverage(number, wcs, gap_distances(blanks), 11.3), good.any(0)


def regions(covers):
    return [PrimaryRegion(own, [other for other in covers if other is not own]) for own in covers]


@pytest.mark.parametrize("blank", [None, np.s_[110:, 70:]])
def test_each_object_is_kept_once_though_the_tiles_place_it_apart(blank):
    """A grid across ra = 0, with one tile turned, and the first repeated whole."""
    places = [(ra, dec, 0.0) for ra in (-0.004, 0.004) for dec in (-0.004, 0.004)]
    maps = [mapping(*place) for place in [*places, (0.007, 0, 0.5), places[0]]]
    covers = [cover(k, wcs, None if k else blank) for k, wcs in enumerate(maps)]
    random = np.random.default_rng(0)
    grid = np.stack(np.meshgrid(*[np.arange(-0.008, 0.008, 0.0003)] * 2), -1).reshape(-1, 2)
    radec = grid + random.uniform(-5e-5, 5e-5, grid.shape)
    rows = []
    for own, good in covers:
        xy = own.wcs.to_pixel(radec) + random.uniform(-0.4, 0.4, radec.shape)
        seen = np.flatnonzero(np.all((xy > 0) & (xy < SIDE - 1), 1))
        seen = seen[good[*np.rint(xy[seen]).astype(int).T[::-1]]]
        rows.append((seen, xy[seen], own.wcs.to_sky(xy[seen])))
    kept = []
    for number, region in enumerate(regions([own for own, _ in covers])):
        theirs = [row[2] for k, row in enumerate(rows) if k != number]
        kept += rows[number][0][region.keeps(*rows[number][1:], theirs)].tolist()
    assert sum(len(row[0]) for row in rows) > 1.2 * len(radec)
    assert sorted(kept) == list(range(len(radec)))


def test_a_place_goes_to_the_tile_that_has_more_bands_there():
    short, _ = cover(0, mapping(10, 0, 0), np.s_[:, 100:], bands=3)
    full, _ = cover(1, mapping(10 - 90 / 18000, 0, 0), bands=3)
    # The second tile begins at x = 90, so up to 145 the first is the deeper.
    xy = np.array([[60.0, 100], [95, 100], [115, 100], [140, 100]])
    assert regions([short, full])[0].contains(xy).tolist() == [True, True, False, False]


@pytest.mark.parametrize("few", [0, 1000])
def test_neighbours_on_the_sky_are_found_with_and_without_a_tree(monkeypatch, few):
    monkeypatch.setattr(inputs, "_FEW_IMAGES", few)
    maps = [mapping(-0.005, 0, 0), None, mapping(0.005, 0, 0.3), mapping(0.015, 0, 0)]
    assert inputs.near_on_sky([*maps, mapping(90, 0, 0)]) == [[2], [], [0, 3], [2], []]
