"""Sums over pairs by TreeCorr, patches of sky, and the jackknife over those patches."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from egljax.errors import import_extra

if TYPE_CHECKING:
    import treecorr

#: The rows of every array of sums: two components, then separation, weight and count.
FIRST, SECOND, RADIUS, WEIGHT, PAIRS = range(5)

MOST_PATCHES = 32
#: With fewer points than this, most pairs would lie across two patches.
_FEW = 500


def as_catalog(
    directions: np.ndarray,
    shear: np.ndarray | None = None,
    weight: np.ndarray | None = None,
    **fields: object,
) -> "treecorr.Catalog":
    """A TreeCorr catalogue of (n, 3) unit vectors, with g1 + i g2 in each one's own axes."""
    fields |= {} if shear is None else {"g1": shear.real, "g2": shear.imag}
    # Given ra and dec, TreeCorr would start a thread on every core to find these.
    vectors = dict(zip("xyz", directions.T, strict=True))
    return import_extra("treecorr", "lensing").Catalog(w=weight, verbose=0, **vectors, **fields)


@dataclass(frozen=True)
class PairBins:
    """Logarithmic bins of separation, in radians."""

    smallest: float
    largest: float
    count: int
    #: The relative error that a pair's separation may have.
    slop: float = 0.1

    @property
    def width(self) -> float:
        """The width of a bin, in the natural logarithm of separation."""
        return float(np.log(self.largest / self.smallest)) / self.count

    @property
    def centers(self) -> np.ndarray:
        """The geometric middles of the bins, in radians."""
        return self.smallest * np.exp((np.arange(self.count) + 0.5) * self.width)

    def zeros(self, *leading: int) -> np.ndarray:
        """Empty sums, (..., 5, bins). Sums stay undivided, so that parts can be added up."""
        return np.zeros((*leading, 5, self.count))

    def count_shear(self, centers: "treecorr.Catalog", shears: "treecorr.Catalog") -> np.ndarray:
        """The weighted sums (5, bins) of tangential and cross shear about the centres."""
        sums = self._count_shear
        sums.clear()
        sums.process_cross(centers, shears)
        return np.array([sums.raw_xi, sums.raw_xi_im, sums.meanr, sums.weight, sums.npairs])

    def cross_response(
        self,
        centers: "treecorr.Catalog",
        directions: np.ndarray,
        isotropic: np.ndarray,
        spin_4: np.ndarray,
    ) -> np.ndarray:
        """The sums of R_×× in the frame of each pair, from a response's parts of spin 0 and 4."""
        library, found = import_extra("treecorr", "lensing"), []
        rows = as_catalog(directions, k=isotropic, q1=spin_4.real, q2=spin_4.imag)
        for kind in (library.NKCorrelation, library.NQCorrelation):
            sums = kind(self.config)
            sums.process_cross(centers, rows)
            found.append(sums.raw_xi)
        return found[0] - found[1]

    def shear_shear(self, one: "treecorr.Catalog", other: "treecorr.Catalog") -> np.ndarray:
        """The weighted sums (5, bins) of ξ₊ and ξ₋. Within one catalogue, each pair counts once."""
        sums = self._shear_shear
        sums.clear()
        if one is other:
            sums.process_auto(one)
        else:
            sums.process_cross(one, other)
        return np.array([sums.xip, sums.xim, sums.meanr, sums.weight, sums.npairs])

    @cached_property
    def _count_shear(self) -> "treecorr.NGCorrelation":
        return import_extra("treecorr", "lensing").NGCorrelation(self.config)

    @cached_property
    def _shear_shear(self) -> "treecorr.GGCorrelation":
        return import_extra("treecorr", "lensing").GGCorrelation(self.config)

    @property
    def config(self) -> dict[str, float]:
        """These bins as the settings of a TreeCorr correlation."""
        return {
            "min_sep": self.smallest,
            "max_sep": self.largest,
            "nbins": self.count,
            "bin_slop": self.slop / self.width,
            "angle_slop": self.slop,
            "verbose": 0,
            # The calls are many and small, so threads would only wait for each other.
            "num_threads": 1,
        }


@dataclass(frozen=True)
class Patches:
    """Jackknife patches, each the part of the sky nearest to one of the (n, 3) ``centers``."""

    centers: np.ndarray

    @classmethod
    def of(cls, directions: np.ndarray, count: int = MOST_PATCHES) -> "Patches":
        """At most ``count`` patches over (n, 3) unit vectors, by TreeCorr's k-means."""
        directions = np.unique(directions, axis=0)
        if len(directions) <= count:
            return cls(directions)
        # With one thread and one seed, the same points always give the same patches.
        import_extra("treecorr", "lensing").set_omp_threads(1)
        catalog = as_catalog(directions, npatch=count, rng=np.random.default_rng(0))
        return cls(catalog.patch_centers[np.unique(catalog.patch)])

    def __len__(self) -> int:
        return len(self.centers)

    def index(self, directions: np.ndarray) -> np.ndarray:
        """The patch of each position."""
        return np.asarray(KDTree(self.centers).query(np.nan_to_num(directions))[1])


class Estimate(NamedTuple):
    """Values and their errors, of one shape."""

    value: np.ndarray
    error: np.ndarray


def jackknife(estimator: Callable[[np.ndarray], np.ndarray], sums: np.ndarray) -> Estimate:
    """An estimate from the total of each patch's ``sums`` (first axis), and its standard error.

    ``estimator`` must pass leading axes through. This serves the sums that are streamed over a
    data set: TreeCorr's jackknife needs each patch whole, and a patch spans many files.
    """
    total, sums = sums.sum(0), sums[np.any(sums.reshape(len(sums), -1) != 0, 1)]
    with np.errstate(divide="ignore", invalid="ignore"):
        value = estimator(total)
        if len(sums) < 2:
            return Estimate(value, np.full_like(value, np.nan))
        return Estimate(value, np.sqrt((len(sums) - 1) * estimator(total - sums).var(0)))


def degrees_of_freedom(shares: np.ndarray) -> np.ndarray:
    """The effective degrees of freedom of a jackknife error, from each patch's share (axis 0)."""
    squares = np.sum(shares**2, 0)
    return np.sum(shares, 0) ** 2 / np.where(squares > 0, squares, np.inf) - 1


def groups(index: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Each value of ``index``, and the rows that have it."""
    order = np.argsort(index, kind="stable")
    values, starts = np.unique(index[order], return_index=True)
    yield from zip(values.tolist(), np.split(order, starts[1:]), strict=False)


def correlate_by_patch(
    bins: PairBins,
    directions: np.ndarray,
    weight: np.ndarray,
    fields: list[np.ndarray],
    products: list[tuple[int, int]],
    estimator: "Callable[[list[treecorr.GGCorrelation]], np.ndarray]",
) -> "tuple[Estimate, treecorr.GGCorrelation]":
    """A function of ξ± between spin-2 fields that are in memory, with TreeCorr's jackknife.

    ``products`` are pairs of indices into ``fields``, and ``estimator`` takes their correlations.
    The first correlation is returned too, for its weights and its counts of pairs.
    """
    library = import_extra("treecorr", "lensing")
    patches = Patches.of(directions, MOST_PATCHES // (2 if len(directions) < _FEW else 1))
    patch = np.unique(patches.index(directions), return_inverse=True)[1]
    catalogs = [as_catalog(directions, field, weight, patch=patch) for field in fields]
    correlations = [library.GGCorrelation(bins.config) for _ in products]
    for correlation, (a, b) in zip(correlations, products, strict=True):
        correlation.process(catalogs[a], None if a == b else catalogs[b])
    value = estimator(correlations)
    if len(patches) < 2:
        return Estimate(value, np.full_like(value, np.nan)), correlations[0]
    covariance = library.estimate_multi_cov(
        correlations,
        "jackknife",
        func=lambda each: estimator(each).ravel(),
        cross_patch_weight="match",  # Mohammad & Percival (2022)
    )
    return Estimate(value, np.sqrt(covariance.diagonal()).reshape(value.shape)), correlations[0]
