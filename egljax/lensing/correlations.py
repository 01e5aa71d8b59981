"""Catalogues for TreeCorr, weighted and calibrated, and the shear about given centres."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
from astropy.table import Table
from numpy.typing import ArrayLike

from egljax.calibration.selection import Selection
from egljax.errors import InputError, import_extra
from egljax.lensing.galaxies import Galaxies, Selected, tile_labels
from egljax.lensing.pairs import PairBins, as_catalog
from egljax.lensing.parts import Catalog

if TYPE_CHECKING:
    import treecorr

#: About more centres than this, galaxies near the edge of a ring may be counted in the next.
_MOST_EXACT = 100


def treecorr_catalog(
    catalog: Catalog, selection: Selection | str = None, **options: object
) -> "treecorr.Catalog":
    """The selected galaxies as a ``treecorr.Catalog`` whose correlations need no correction.

    Its weights are ``cal_weight``. Its shears are the ``cal_`` shapes over the selection's mean
    response, which includes that of the cuts, so their weighted mean is ``mean_shear``'s. Make
    one for each redshift bin, since each has its own response. Positions are ra and dec if the
    shapes are in the sky frame, and x and y if not. Needs the ``lensing`` extra.

    ```python
    field = sim.scene(0, 400, shear=(0.05, 0))
    cat = egljax.calibrate_image(field.image, field.weight, psf=field.psf)
    galaxies = egljax.lensing.treecorr_catalog(cat, "size > 0.5")
    ```

    Args:
        catalog, selection: As for ``mean_shear``. Of a data set, only the selected rows'
            positions, weights and shears are held in memory.
        **options: For ``treecorr.Catalog``, such as ``npatch=50`` for jackknife errors.
    """
    library = import_extra("treecorr", "lensing")
    galaxies = Galaxies(catalog, selection)
    scale, on_sky = galaxies.scale(), galaxies.placing.kind == "sky"
    names = ("ra", "dec") if on_sky else ("x", "y")
    found = []
    for rows in in_one_frame(galaxies):
        shear = scale.shear(rows)
        columns = [*galaxies.placing.positions(rows.part), rows.weight, shear.real, shear.imag]
        found.append(np.array(columns)[:, rows.weight > 0])
    arrays = dict(zip((*names, "w", "g1", "g2"), np.hstack(found), strict=True))
    units = {"ra_units": "deg", "dec_units": "deg"} if on_sky else {}
    return library.Catalog(**arrays, **units, **options)


def tangential_shear(
    catalog: Catalog,
    centers: tuple[ArrayLike, ArrayLike],
    selection: Selection | str = None,
    *,
    min_sep: float,
    max_sep: float,
    nbins: int = 8,
) -> Table:
    """The mean reduced shear in rings about one or many centres. Needs the ``lensing`` extra.

    Use it for a cluster's profile, or for galaxy-galaxy lensing. All rings share one response.

    ```python
    field = sim.scene(0, 400, shear=(0.05, 0))
    cat = egljax.calibrate_image(field.image, field.weight, psf=field.psf)
    profile = egljax.lensing.tangential_shear(cat, (200, 200), min_sep=30, max_sep=200, nbins=3)
    ```

    Args:
        catalog, selection: As for ``mean_shear``. A data set is read one file at a time.
        centers: (ra, dec) in degrees, or (x, y) if the shapes are in the pixel frame.
        min_sep, max_sep, nbins: Logarithmic bins, in arcminutes or in pixels.

    Returns:
        A row for each ring: ``radius``, ``tangential``, ``cross``, the ``error`` of each from
        shape noise, and the number of ``pairs``. An empty ring has NaN.
    """
    if not (0 < min_sep < max_sep < np.inf and nbins >= 1):
        raise InputError("the rings need 0 < min_sep < max_sep, and at least one bin")
    galaxies = Galaxies(catalog, selection)
    placing, scale = galaxies.placing, galaxies.scale()
    if len(centers) != 2 or np.shape(centers[0]) != np.shape(centers[1]):
        raise InputError("centers must be (ra, dec) or (x, y): two numbers, or two equal arrays")
    places = placing.vectors(*centers).reshape(-1, 3)
    if not len(places) or not np.isfinite(places).all():
        raise InputError("centers must hold at least one position, and only finite ones")
    slop = 0.02 if len(places) > _MOST_EXACT else 0.0
    bins = PairBins(min_sep * placing.radians, max_sep * placing.radians, nbins, slop)
    lenses, total = as_catalog(places), bins.nothing()
    for rows in in_one_frame(galaxies):
        if (kept := rows.weight > 0).any():
            sources = as_catalog(rows.places[kept], scale.shear(rows)[kept], rows.weight[kept])
            total += bins.around(lenses, sources)
    tangential, cross, radius, weight, pairs = total
    weight = np.where(pairs > 0, weight, np.nan)
    share = scale.effective_count / scale.sums.count
    columns = {
        "radius": np.where(pairs > 0, radius / weight, bins.centers) / placing.radians,
        "tangential": tangential / weight,
        "cross": cross / weight,
        "error": scale.shape_noise / np.sqrt(share * np.where(pairs > 0, pairs, np.nan)),
        "pairs": pairs.astype(np.int64),
    }
    return Table(columns, units={"radius": placing.unit})


def in_one_frame(galaxies: Galaxies) -> Iterator[Selected]:
    """The parts, as long as their positions can be compared."""
    if galaxies.placing.kind == "none":
        raise InputError("the catalogue has no positions in the frame of its shapes")
    tiles: set[tuple[object, ...]] = set()
    for rows in galaxies:
        if galaxies.placing.kind == "pixel":
            labels, index = tile_labels(rows.part)
            tiles |= {labels[tile] for tile in np.unique(index[rows.terms.kept])}
        if len(tiles) > 1:
            raise InputError(
                "the shapes are in the pixels of several images, which share no frame: measure "
                "them in the sky frame, or select one image"
            )
        yield rows
