"""``tangential_shear``: the reduced shear in rings about given centres, and its errors."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from astropy.table import Table
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from egljax.calibration.neighbours import (
    at_neighbours,
    in_patches,
    nearest,
    neighbour_count,
    row_places,
)
from egljax.calibration.reduced_shear import from_half_distortion, response_slope, spin_parts
from egljax.calibration.selection import Selection
from egljax.errors import InputError
from egljax.lensing.galaxies import Galaxies, Selected, ShearScale, in_one_frame
from egljax.lensing.pairs import PairBins, as_catalog
from egljax.lensing.parts import Catalog
from egljax.lensing.sphere import local_axes

if TYPE_CHECKING:
    import treecorr

#: About more centres than this, galaxies near the edge of a ring may be counted in the next.
_MOST_EXACT = 100
#: A ring's response may differ from the catalogue's by this share, and by so many times g².
_CROWDING, _NONLINEARITY = 0.03, 0.7
#: A ring's variance comes from about this many pairs, or this many galaxies if that is more.
_SAMPLED_PAIRS, _SAMPLED_GALAXIES = 300_000, 10_000
_PAIRS_AT_ONCE = 1_000_000
#: In a ring's variance, the catalogue's shape noise counts as much as so many of its own galaxies.
_PRIOR_GALAXIES = 8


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

    Use it for a cluster's profile, or for galaxy-galaxy lensing. Each ring has its own response,
    and is exact at any shear. One with too few galaxies to know its response leans on the whole
    catalogue's.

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
        A row for each ring: ``radius``, ``tangential`` and its ``error``, ``cross`` and its
        ``cross_error``, and the number of ``pairs``. An empty ring has NaN.
    """
    if not (0 < min_sep < max_sep < np.inf and nbins >= 1):
        raise InputError("the rings need 0 < min_sep < max_sep, and at least one bin")
    galaxies = Galaxies(catalog, selection)
    frame = galaxies.frame
    if len(centers) != 2 or np.shape(centers[0]) != np.shape(centers[1]):
        raise InputError("centers must be (ra, dec) or (x, y): two numbers, or two equal arrays")
    directions = frame.vectors(*centers).reshape(-1, 3)
    if not len(directions) or not np.isfinite(directions).all():
        raise InputError("centers must hold at least one position, and only finite ones")
    slop = 0.02 if len(directions) > _MOST_EXACT else 0.0
    bins = PairBins(min_sep * frame.radians, max_sep * frame.radians, nbins, slop)

    lenses, scale, total = as_catalog(directions), ShearScale(), np.zeros((6, nbins))
    for rows in in_one_frame(galaxies):
        scale.add(rows)
        total += _sum_terms(bins, lenses, rows)
    sums = _RingSums(*np.where(total[-1] > 0, total, np.nan))
    with np.errstate(invalid="ignore"):
        profile = _Profile.of(sums, scale)
    scatter = _Scatter(bins, KDTree(directions), profile, scale, np.nan_to_num(sums.pairs))
    for rows in galaxies:
        scatter.add(rows)
    error, cross_error = scatter.errors()
    columns = {
        "radius": np.where(total[-1] > 0, sums.radius / sums.weight, bins.centers) / frame.radians,
        "tangential": profile.shear.real,
        "cross": profile.shear.imag,
        "error": error,
        "cross_error": cross_error,
        "pairs": total[-1].astype(np.int64),
    }
    return Table(columns, units={"radius": frame.unit})


class _RingSums(NamedTuple):
    """Weighted sums over the pairs in each ring."""

    tangential: np.ndarray
    cross: np.ndarray
    response: np.ndarray
    """The cross response R_××, with that of the cuts."""
    radius: np.ndarray
    weight: np.ndarray
    pairs: np.ndarray


def _sum_terms(bins: PairBins, lenses: "treecorr.Catalog", rows: Selected) -> np.ndarray:
    """One part's weighted sums in each ring, in the order of ``_RingSums``."""
    if not (kept := rows.weight > 0).any():
        return np.zeros((6, bins.count))
    shape = rows.terms.shape[kept] @ [1, 1j] / rows.weight[kept]
    tangential, cross, *rest = bins.count_shear(
        lenses, as_catalog(rows.directions[kept], shape, rows.weight[kept])
    )
    # A row just outside the cuts has no weight, but it has a response.
    responds = rows.terms.response.any((1, 2))
    isotropic, spin_4 = spin_parts(rows.terms.response[responds])
    response = bins.cross_response(lenses, rows.directions[responds], isotropic, spin_4)
    return np.array([tangential, cross, response, *rest])


class _Profile(NamedTuple):
    """The solution of Σ w e = g (own Σ w R_×× + shared Σ w) in each ring."""

    shear: np.ndarray
    """Each ring's reduced shear, as tangential + i cross."""
    own: np.ndarray
    shared: np.ndarray
    slopes: np.ndarray
    """(2, rings): the derivatives of Σ w e by the tangential and by the cross shear."""

    @classmethod
    def of(cls, sums: _RingSums, scale: ShearScale) -> "_Profile":
        shape, mean = sums.tangential + 1j * sums.cross, scale.mean_response
        linear = sums.tangential / (mean * sums.weight)
        # A ring's own response counts as far as its noise is below what it could differ by.
        differs = _CROWDING**2 + (_NONLINEARITY * linear**2) ** 2
        noise = scale.response_noise**2 * np.maximum(scale.weight / sums.weight, 1)
        share = np.where(sums.response > 0, differs / np.maximum(noise, differs), 0)
        own, shared = share * sums.response, (1 - share) * mean
        square = from_half_distortion(sums.tangential / (own + shared * sums.weight)) ** 2
        slopes = own * np.array([response_slope(square), 1 / (1 + square)]) + shared * sums.weight
        shear = shape / slopes[1]
        return cls(shear / np.maximum(abs(shear), 1), share / (1 + square), shared, slopes)


@dataclass
class _Scatter:
    """The variance of each ring's sums, from its own galaxies' residuals.

    A galaxy is in the rings of many centres, so its residuals are added up before they are
    squared. Its products with its neighbours' count too.
    """

    bins: PairBins
    centers: KDTree
    profile: _Profile
    scale: ShearScale
    pairs: np.ndarray
    #: For each ring, over the sampled galaxies: the residuals' squares (tangential, cross), their
    #: products with neighbours', the squared weights, the same squared, and the pairs.
    _sums: np.ndarray = field(init=False)

    def __post_init__(self) -> None:
        self._sums = np.zeros((self.bins.count, 6))

    def add(self, rows: Selected) -> None:
        """Add the squared residuals of a sample of a part's galaxies."""
        kept = np.flatnonzero(rows.weight > 0)
        apart = row_places(rows.part.columns)
        apart = (rows.directions if apart is None else np.nan_to_num(apart))[kept]
        share = np.maximum(
            _SAMPLED_PAIRS / np.maximum(self.pairs, 1), _SAMPLED_GALAXIES / self.scale.sums.count
        )
        step = np.maximum(2 ** np.floor(-np.log2(share)), 1)
        for each in np.unique(step[self.pairs > 0]) if len(kept) else ():
            sample = in_patches(apart, 1 / each)
            neighbours = nearest(apart[sample], neighbour_count(self.scale.sums.count))
            for ring in np.flatnonzero((step == each) & (self.pairs > 0)).tolist():
                self._sums[ring] += self._ring(ring, rows, kept[sample], neighbours)

    def _ring(
        self, ring: int, rows: Selected, sample: np.ndarray, neighbours: np.ndarray
    ) -> np.ndarray:
        count, phase, double_phase = self._phases(ring, rows.directions[sample])
        isotropic, spin_4 = spin_parts(rows.terms.response[sample])
        g, own, shared = (values[ring] for values in self.profile[:3])
        response = own * (isotropic * count - (spin_4 * double_phase).real)
        response += shared * rows.weight[sample] * count
        residual = -(rows.terms.shape[sample] @ [1, 1j]) * phase - g * response
        together = (residual * at_neighbours(residual, neighbours).sum(1).conj()).real / 2
        weights = abs(rows.weight[sample] * phase) ** 2
        terms = residual.real**2, residual.imag**2, together, weights, weights**2, count
        return np.sum(terms, 1)

    def _phases(
        self, ring: int, directions: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each galaxy's sums of 1, exp(−2iφ) and exp(−4iφ) over the centres in this ring."""
        inner, outer = self.bins.smallest * np.exp(self.bins.width * np.array([ring, ring + 1]))
        each = self.pairs[ring] / self.scale.sums.count / (1 - (inner / outer) ** 2)
        found = []
        for part in np.array_split(directions, 1 + int(len(directions) * each / _PAIRS_AT_ONCE)):
            pairs = KDTree(part).sparse_distance_matrix(self.centers, outer, output_type="ndarray")
            row, center = (pairs[name][pairs["v"] >= inner] for name in "ij")
            west, north = local_axes(part)
            towards = np.einsum("nk,nk->n", (west - 1j * north)[row], self.centers.data[center])
            phase, sums = towards / towards.conj(), np.zeros((3, len(part)), complex)
            for power, total in enumerate(sums):
                np.add.at(total, row, phase**power)
            found.append(sums)
        count, phase, double_phase = np.hstack(found)
        return count.real, phase, double_phase

    def errors(self) -> np.ndarray:
        """(2, rings): the standard errors of the tangential and of the cross shear."""
        tangential, cross, together, weights, squares, pairs = self._sums.T
        with np.errstate(divide="ignore", invalid="ignore"):
            galaxies = weights**2 / squares
            own = np.array([tangential, cross])
            # A weak shear's two components have one variance, which both then help to measure.
            excess = np.minimum(abs(self.profile.shear) / 0.1, 1) * (tangential - cross) / 2
            own = own.mean(0) + np.array([excess, -excess])
            own = np.maximum(own + together, own / 2)
            noise = self.scale.shape_noise * self.scale.mean_response
            expected = weights * noise**2 * self.scale.sums.neighbour_factor()
            # The residuals are about the ring's own mean, which takes away one galaxy's worth.
            variance = (galaxies * own + _PRIOR_GALAXIES * expected) / (
                galaxies - 1 + _PRIOR_GALAXIES
            )
            return np.sqrt(variance * self.pairs / pairs) / self.profile.slopes
