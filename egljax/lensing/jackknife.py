"""Patches of sky, and the errors that come from leaving out one at a time."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.cluster.vq import kmeans2
from scipy.spatial import KDTree

from egljax.lensing.pairs import PairBins, as_catalog

MOST_PATCHES = 32
#: With fewer points than this, most pairs would lie across two patches.
_FEW = 500


@dataclass(frozen=True)
class Patches:
    """Each is the part of the sky nearest to its centre."""

    centers: np.ndarray

    @classmethod
    def of(cls, places: np.ndarray, count: int = MOST_PATCHES) -> "Patches":
        """Compact patches with about equal shares of these places. ``count`` is a power of 2."""
        places = np.unique(places, axis=0)
        if len(places) <= count:
            return cls(places)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of an empty patch, which is dropped
            centers, index = kmeans2(places, _halved(places, count), minit="matrix")
        return cls(centers[np.unique(index)])

    def __len__(self) -> int:
        return len(self.centers)

    def index(self, places: np.ndarray) -> np.ndarray:
        """The patch of each place."""
        return np.asarray(KDTree(self.centers).query(np.nan_to_num(places))[1])


def _halved(places: np.ndarray, count: int) -> np.ndarray:
    """The means of ``count`` equal groups, each cut across its longest side."""
    if count == 1:
        return places.mean(0, keepdims=True)
    halves = np.array_split(places[np.argsort(places[:, places.std(0).argmax()])], 2)
    return np.vstack([_halved(half, count // 2) for half in halves])


class Jackknifed(NamedTuple):
    """Values and their errors, of one shape."""

    value: np.ndarray
    error: np.ndarray


def jackknife(
    estimator: Callable[[np.ndarray], np.ndarray], sums: np.ndarray, lost: np.ndarray | None = None
) -> Jackknifed:
    """An estimate from the total of each patch's ``sums``, and its error.

    ``estimator`` must pass leading axes through. ``lost`` is what goes with each patch when it
    is left out, if that is not just its own sums.
    """
    total, lost = sums.sum(0), sums if lost is None else lost
    lost = lost[np.any(lost.reshape(len(lost), -1) != 0, 1)]
    with np.errstate(divide="ignore", invalid="ignore"):
        value = estimator(total)
        if len(lost) < 2:
            return Jackknifed(value, np.full_like(value, np.nan))
        return Jackknifed(value, np.sqrt((len(lost) - 1) * estimator(total - lost).var(0)))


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
) -> tuple[np.ndarray, np.ndarray]:
    """The ``sums`` and ``lost`` of ξ± between spin-2 fields: (patches, products, 5, bins)."""
    patches = Patches.of(places, MOST_PATCHES // (2 if len(places) < _FEW else 1))
    rows = [own for _, own in groups(patches.index(places))]
    catalogs = [[as_catalog(places[own], f[own], weight[own]) for f in fields] for own in rows]
    centers = np.array([places[own].mean(0) for own in rows])
    radii = [
        np.linalg.norm(places[own] - c, axis=1).max() for own, c in zip(rows, centers, strict=True)
    ]
    sums, lost = (bins.nothing(len(rows), len(products)) for _ in range(2))
    # A pair across two patches goes with either, so it goes only in part: Mohammad & Percival
    # (2022), as in TreeCorr's "match" weights.
    across = len(rows) / (2 + np.sqrt(2) * (len(rows) - 1))
    for i, j in zip(*np.triu_indices(len(rows)), strict=True):
        if np.linalg.norm(centers[i] - centers[j]) > radii[i] + radii[j] + bins.largest:
            continue
        for product, (a, b) in enumerate(products):
            found = bins.between(catalogs[i][a], catalogs[j][b])
            if i != j and a != b:
                found += bins.between(catalogs[i][b], catalogs[j][a])
            sums[i, product] += found
            lost[[i, j], product] += found * (1 if i == j else across)
    return sums, lost
