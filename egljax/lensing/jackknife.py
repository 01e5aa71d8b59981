"""Patches of sky, and the errors that come from leaving out one at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from egljax.errors import import_extra
from egljax.lensing.pairs import PairBins, as_catalog

if TYPE_CHECKING:
    import treecorr

MOST_PATCHES = 32
#: With fewer points than this, most pairs would lie across two patches.
_FEW = 500


@dataclass(frozen=True)
class Patches:
    """Each is the part of the sky nearest to its centre."""

    centers: np.ndarray

    @classmethod
    def of(cls, places: np.ndarray, count: int = MOST_PATCHES) -> "Patches":
        """At most ``count`` patches over (n, 3) unit vectors, by TreeCorr's k-means."""
        places = np.unique(places, axis=0)
        if len(places) <= count:
            return cls(places)
        # With one thread and one seed, the same points always give the same patches.
        import_extra("treecorr", "lensing").set_omp_threads(1)
        catalog = as_catalog(places, npatch=count, rng=np.random.default_rng(0))
        return cls(catalog.patch_centers[np.unique(catalog.patch)])

    def __len__(self) -> int:
        return len(self.centers)

    def index(self, places: np.ndarray) -> np.ndarray:
        """The patch of each place."""
        return np.asarray(KDTree(self.centers).query(np.nan_to_num(places))[1])


class Jackknifed(NamedTuple):
    """Values and their errors, of one shape."""

    value: np.ndarray
    error: np.ndarray


def jackknife(estimator: Callable[[np.ndarray], np.ndarray], sums: np.ndarray) -> Jackknifed:
    """An estimate from the total of each patch's ``sums`` (first axis), and its standard error.

    ``estimator`` must pass leading axes through. This serves the sums that are streamed over a
    data set: TreeCorr's jackknife needs each patch whole, and a patch spans many files.
    """
    total, sums = sums.sum(0), sums[np.any(sums.reshape(len(sums), -1) != 0, 1)]
    with np.errstate(divide="ignore", invalid="ignore"):
        value = estimator(total)
        if len(sums) < 2:
            return Jackknifed(value, np.full_like(value, np.nan))
        return Jackknifed(value, np.sqrt((len(sums) - 1) * estimator(total - sums).var(0)))


def degrees_of_freedom(shares: np.ndarray) -> np.ndarray:
    """Of a jackknife error, if each patch (first axis) has this share of the variance."""
    squares = np.sum(shares**2, 0)
    return np.sum(shares, 0) ** 2 / np.where(squares > 0, squares, np.inf) - 1


def groups(index: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Each value of ``index``, and the rows that have it."""
    order = np.argsort(index, kind="stable")
    values, starts = np.unique(index[order], return_index=True)
    yield from zip(values.tolist(), np.split(order, starts[1:]), strict=False)


def correlate_by_patch(
    bins: PairBins,
    places: np.ndarray,
    weight: np.ndarray,
    fields: list[np.ndarray],
    products: list[tuple[int, int]],
    estimator: "Callable[[list[treecorr.GGCorrelation]], np.ndarray]",
) -> "tuple[Jackknifed, treecorr.GGCorrelation]":
    """A function of ξ± between spin-2 fields that are in memory, with TreeCorr's jackknife.

    ``products`` are pairs of indices into ``fields``, and ``estimator`` takes their correlations.
    The first correlation is returned too, for its weights and its counts of pairs.
    """
    library = import_extra("treecorr", "lensing")
    patches = Patches.of(places, MOST_PATCHES // (2 if len(places) < _FEW else 1))
    patch = np.unique(patches.index(places), return_inverse=True)[1]
    catalogs = [as_catalog(places, field, weight, patch=patch) for field in fields]
    correlations = [library.GGCorrelation(bins.config) for _ in products]
    for correlation, (a, b) in zip(correlations, products, strict=True):
        correlation.process(catalogs[a], None if a == b else catalogs[b])
    value = estimator(correlations)
    if len(patches) < 2:
        return Jackknifed(value, np.full_like(value, np.nan)), correlations[0]
    covariance = library.estimate_multi_cov(
        correlations,
        "jackknife",
        func=lambda each: estimator(each).ravel(),
        cross_patch_weight="match",  # Mohammad & Percival (2022)
    )
    return Jackknifed(value, np.sqrt(covariance.diagonal()).reshape(value.shape)), correlations[0]
