"""Catalogues for TreeCorr, weighted and calibrated."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from egljax.calibration.selection import Selection
from egljax.errors import InputError, import_extra
from egljax.lensing.galaxies import Galaxies, Selected, tile_labels
from egljax.lensing.parts import Catalog

if TYPE_CHECKING:
    import treecorr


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
