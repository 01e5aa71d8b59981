"""Finding the rows of a catalogue on the CCDs."""

import warnings
from typing import NamedTuple

import numpy as np

from egljax.errors import InputError, InputWarning
from egljax.io.tables.source_catalog import SourceList
from egljax.survey.inputs import Chip
from egljax.survey.overlaps import margin

#: A row goes to the first CCD that has it this far from every edge, or else to the nearest to it.
_CLEAR_MARGIN = 24.0
_AGREEMENT_PIXELS = 2.0


class Placement(NamedTuple):
    """For each row. NaN marks what is not known."""

    owner: np.ndarray
    """The place in the list of the CCD that measures it, or -1 if it is on none."""
    xy: np.ndarray
    radec: np.ndarray
    shape: np.ndarray
    """σ, e1 and e2 from the catalogue, where it was made from the owner's pixels."""


def place_sources(sources: SourceList, home: list[Chip], chips: list[Chip]) -> Placement:
    """Place rows on ``chips`` by their sky position, or else by their pixels on a ``home`` CCD."""
    count = len(sources)
    xy = np.full((count, 2), np.nan) if sources.xy is None else sources.xy.copy()
    radec = np.full((count, 2), np.nan) if sources.radec is None else sources.radec.copy()
    by_sky = ~np.isnan(radec[:, 0]) & all(chip.ccd.wcs for chip in home or chips)
    _check_placeable(sources, home, by_sky)
    places = {chip.key: place for place, chip in enumerate(chips)}
    owner, depth = np.full(count, -1), np.full(count, -1e-9)
    origin = np.full(count, -2)
    for chip in home:
        one = len(home) == 1 and (sources.chip is None or chip.ccd.siblings == 1)
        rows = np.arange(count) if one else np.flatnonzero(sources.chip == chip.ccd.place)
        origin[rows] = places.get(chip.key, -2)
        rows = rows[~by_sky[rows] & ~np.isnan(xy[rows, 0])]
        inside = margin(chip.ccd, xy[rows])
        if chip.ccd.wcs:
            # Far outside an image, its distortion means nothing.
            near = rows[inside > -max(chip.ccd.shape) / 2]
            radec[near] = chip.ccd.wcs.to_sky(xy[near])
        if chip.key in places:
            owner[rows[inside >= 0]], depth[rows[inside >= 0]] = places[chip.key], np.inf

    # Sorted by declination, each CCD has to look at one stripe only.
    searched = np.flatnonzero((owner < 0) & ~np.isnan(radec[:, 0]))
    searched = searched[np.argsort(radec[searched, 1])]
    declinations, home_keys = radec[searched, 1], {chip.key for chip in home}
    for chip in sorted(chips, key=lambda chip: chip.key not in home_keys):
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
        owner[rows], depth[rows], xy[rows] = places[chip.key], inside[deeper], found[deeper]

    shape = np.full((count, 3), np.nan)
    if sources.xy is not None:
        apart = np.hypot(*(xy - sources.xy).T)
        at_home = (owner == origin) & ~np.isnan(apart)
        _warn_if_apart(apart[at_home & by_sky])
        if sources.shape is not None:
            trusted = at_home & (apart < _AGREEMENT_PIXELS)
            shape[trusted] = sources.shape[trusted]
    return Placement(owner, xy, radec, shape)


def _check_placeable(sources: SourceList, home: list[Chip], by_sky: np.ndarray) -> None:
    if by_sky.any() or not len(sources) or not home:
        return
    if sources.xy is None and not all(chip.ccd.wcs for chip in home):
        raise InputError(f"the catalogue has only sky positions, but {home[0].ccd.name} has no WCS")
    if sources.xy is not None and len(home) > 1 and sources.chip is None:
        raise InputError(
            f"{home[0].source.image} has {len(home)} CCDs, and the catalogue does not say which "
            "each pixel position is on: give it ra and dec, or SExtractor's EXT_NUMBER"
        )


def _warn_if_apart(distances: np.ndarray) -> None:
    if len(distances) and (typical := np.median(distances)) > _AGREEMENT_PIXELS:
        warnings.warn(
            f"the catalogue's sky and pixel positions are {typical:.3g} pixels apart; "
            "the sky positions are used, unless --position-columns names the others",
            InputWarning,
            stacklevel=3,
        )
