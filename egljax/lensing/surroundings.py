"""The galaxies' shear about stars and tile centres, and its correlation with the PSF (τ)."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from egljax.lensing.jackknife import degrees_of_freedom, groups, jackknife
from egljax.lensing.overview import Overview
from egljax.lensing.pairs import FIRST, SECOND, WEIGHT, PairBins, as_catalog
from egljax.lensing.verdicts import Curve, NullTest, Statistic, judged

if TYPE_CHECKING:
    import treecorr


class Surroundings:
    """Sums over the pairs of a galaxy and a fixed point, by the galaxy's patch.

    They are linear in the galaxies, so they can be taken a part at a time. With ``fields``, one
    value for each point, they are ξ₊ with each; without, the tangential and cross shear.
    """

    def __init__(
        self,
        overview: Overview,
        bins: PairBins,
        places: np.ndarray,
        fields: Mapping[str, np.ndarray] | None = None,
        weight: np.ndarray | None = None,
    ) -> None:
        self._bins, self._placing = bins, overview.placing
        self._labels = list(fields or ("tangential", "cross"))
        self._points = None if fields else as_catalog(places)
        self._fields = [as_catalog(places, field, weight) for field in (fields or {}).values()]
        # The last of the rows is the weight.
        self._sums = np.zeros((len(overview.patches), len(self._labels) + 1, bins.count))

    def test(self, name: str, without: str = "", note: str = "") -> NullTest:
        """Each bin and all bins together must be zero, in every curve but ``without``."""
        sums = np.concatenate([self._sums, self._sums.sum(-1, keepdims=True)], -1)
        value, error = jackknife(lambda sums: sums[..., :-1, :] / sums[..., -1:, :], sums)
        freedom = degrees_of_freedom(sums[:, -1])
        radii, unit = self._bins.centers / self._placing.radians, self._placing.unit
        places = [*(f"at {self._placing.length(r)}" for r in self._bins.centers), "over all bins"]
        statistics: list[Statistic] = []
        curves = []
        for label, y, scatter in zip(self._labels, value, error, strict=True):
            curves.append(Curve(label, radii, y[:-1], scatter[:-1]))
            if label != without:
                statistics += judged([f"{label} {place}" for place in places], y, scatter, freedom)
        note = note if statistics else "There are too few pairs, or they lie in too few patches."
        return NullTest(name, tuple(statistics), tuple(curves), f"separation ({unit})", note)

    def add(self, patch: int, galaxies: "treecorr.Catalog") -> None:
        """Take in galaxies of one patch."""
        if self._points is not None:
            self._sums[patch] += self._bins.around(self._points, galaxies)[[FIRST, SECOND, WEIGHT]]
        else:
            found = np.array([self._bins.between(field, galaxies) for field in self._fields])
            self._sums[patch] += np.vstack([found[:, FIRST], found[0, WEIGHT]])


def add_galaxies(
    all_sums: list[Surroundings],
    places: np.ndarray,
    shear: np.ndarray,
    weight: np.ndarray,
    patch: np.ndarray,
) -> None:
    """Pair some galaxies with every set of points. They share each patch's tree."""
    for index, own in groups(patch) if all_sums else ():
        galaxies = as_catalog(places[own], shear[own], weight[own])
        for sums in all_sums:
            sums.add(index, galaxies)
