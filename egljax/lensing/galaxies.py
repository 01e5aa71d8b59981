"""The selected rows of a catalogue as weights and calibrated shears, for us and for TreeCorr."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from egljax.calibration.means import ShearSums, Terms, calibrated_terms
from egljax.calibration.neighbours import joined_tables, row_places
from egljax.calibration.reduced_shear import twist_variance
from egljax.calibration.selection import PREFIX, Columns, Selection, selected
from egljax.errors import InputError, import_extra
from egljax.lensing.parts import Catalog, Part, Parts
from egljax.lensing.sphere import PositionFrame

if TYPE_CHECKING:
    import treecorr


@dataclass(frozen=True)
class Selected:
    """One part under the selection. Every array has all of its rows."""

    part: Part
    directions: np.ndarray
    selection: Selection
    terms: Terms
    #: Each row's ``cal_weight``; zero for those that are left out.
    weight: np.ndarray


@dataclass
class ShearScale:
    """The mean response of a selection, which turns each shape into an estimate of the shear."""

    sums: ShearSums = field(default_factory=ShearSums)
    weight: float = 0.0
    weight_squared: float = 0.0

    def add(self, rows: Selected) -> None:
        """Add a part's shapes, responses and weights to the sums."""
        self.sums.add(rows.terms, row_places(rows.part.columns))
        self.weight += rows.weight.sum()
        self.weight_squared += rows.weight @ rows.weight

    @property
    def responds(self) -> bool:
        """Whether the mean response is positive, as it is for any fair number of galaxies."""
        response = self.sums.total[2:].reshape(2, 2)
        return bool((np.linalg.eigvalsh(response + response.T) > 0).all())

    @property
    def matrix(self) -> np.ndarray:
        """The inverse of the weighted mean response, with that of the cuts."""
        response = self.sums.secant_response()
        if not self.responds:
            raise InputError("the selected objects are too few or too like stars to give a shear")
        return np.linalg.inv(response) * self.weight

    @property
    def mean_response(self) -> float:
        """The isotropic part of the mean response: the mean shape over the shear."""
        return float(np.trace(np.linalg.inv(self.matrix)) / 2)

    @property
    def response_noise(self) -> float:
        """Roughly the relative error that pixel noise and blends give the summed R_××."""
        return twist_variance(self.sums.products) ** 0.5 / (self.mean_response * self.weight)

    def shear(self, rows: Selected) -> np.ndarray:
        """g1 + i g2 of each row, whose weighted mean is that of ``mean_shear``."""
        weighted = rows.terms.shape @ self.matrix.T @ [1, 1j]
        return weighted / np.where(rows.weight > 0, rows.weight, np.inf)

    @property
    def effective_count(self) -> float:
        """How many independent galaxies of equal weight would give the mean shear's error."""
        variance = np.mean(self.sums.solve()[1] ** 2)
        if not (variance > 0 and self.shape_noise > 0):  # as in a table of true shears
            return self.weight**2 / self.weight_squared
        return float(self.shape_noise**2 / variance)

    @property
    def shape_noise(self) -> float:
        """The rms of each component of the shears about their mean, with the pixel noise in it."""
        squares = np.trace(self.matrix @ self.sums.products[:2, :2] @ self.matrix.T)
        mean_square = np.sum((self.matrix @ self.sums.total[:2] / self.weight) ** 2)
        return float(np.sqrt(max(squares / self.weight_squared - mean_square, 0) / 2))


class Galaxies:
    """A catalogue and a selection, part by part. Rows with no position are left out."""

    def __init__(
        self, catalog: Catalog, selection: Selection | str, *, with_stars: bool = True
    ) -> None:
        self.parts, self._with_stars = Parts(catalog), with_stars
        self._selection = self.parts.selection(selection)
        if not self.parts.first.has(PREFIX + "e1"):
            raise InputError(
                "the catalogue has no shear responses: make it with `egljax shear`, or with "
                "`egljax field --calibrate`"
            )
        self.frame = PositionFrame.of(self.parts.first)

    def __iter__(self) -> Iterator[Selected]:
        for part in self.parts:
            directions = self.frame.directions(part)
            usable = np.isfinite(directions).all(1) & (self._with_stars | ~part.true("star"))
            selection = restricted(self._selection, usable)
            terms = calibrated_terms(part.columns, selection)
            weight = np.where(terms.kept, part.numbers(PREFIX + "weight"), 0)
            yield Selected(part, directions, selection, terms, weight)

    def scale(self) -> ShearScale:
        """The selection's mean response, from one pass over the catalogue."""
        scale = ShearScale()
        for rows in self:
            scale.add(rows)
        return scale


def restricted(selection: Selection, usable: np.ndarray) -> Selection:
    """The selection, less some rows whose loss does not depend on the shear."""

    def both(columns: Columns) -> np.ndarray:
        return selected(selection, columns, len(usable)) & usable

    # A mask stays a mask, so that the warning against masks is still given.
    return both if selection is None or callable(selection) else both(Columns({}, "", (0, 0)))


def tile_columns(part: Part) -> tuple[str, ...]:
    """The names of the columns that tell which tile or CCD a row is in."""
    return next((names for names in (("tile",), ("image", "hdu")) if part.has(*names)), ())


def tile_labels(part: Part, *more: str) -> tuple[list[tuple[object, ...]], np.ndarray]:
    """The tiles or CCDs in a part, split by ``more`` columns, and each row's index in that list."""
    if not (names := (*tile_columns(part), *more)):
        return [()], np.zeros(len(part), int)
    columns = [np.asarray(part.columns[name]) for name in names]
    # Catalogues that were stacked each count their tiles from 0.
    if part.has("ra", "dec") and (tables := joined_tables(part.columns)) is not None:
        columns[0] = columns[0] + tables * (columns[0].max() + 1)
    key = np.zeros(len(part), np.int64)
    for column in columns:
        key = key * len(part) + np.unique(column, return_inverse=True)[1]
    _, first, index = np.unique(key, return_index=True, return_inverse=True)
    return list(zip(*(column[first].tolist() for column in columns), strict=True)), index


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
    scale, on_sky = galaxies.scale(), galaxies.frame.kind == "sky"
    names = ("ra", "dec") if on_sky else ("x", "y")
    found = []
    for rows in in_one_frame(galaxies):
        shear = scale.shear(rows)
        columns = [*galaxies.frame.positions(rows.part), rows.weight, shear.real, shear.imag]
        found.append(np.array(columns)[:, rows.weight > 0])
    arrays = dict(zip((*names, "w", "g1", "g2"), np.hstack(found), strict=True))
    units = {"ra_units": "deg", "dec_units": "deg"} if on_sky else {}
    return library.Catalog(**arrays, **units, **options)


def in_one_frame(galaxies: Galaxies) -> Iterator[Selected]:
    """The parts of a catalogue, or an error if their positions share no frame."""
    if galaxies.frame.kind == "none":
        raise InputError("the catalogue has no positions in the frame of its shapes")
    tiles: set[tuple[object, ...]] = set()
    for rows in galaxies:
        if galaxies.frame.kind == "pixel":
            labels, index = tile_labels(rows.part)
            tiles |= {labels[tile] for tile in np.unique(index[rows.terms.kept])}
        if len(tiles) > 1:
            raise InputError(
                "the shapes are in the pixels of several images, which share no frame: measure "
                "them in the sky frame, or select one image"
            )
        yield rows
