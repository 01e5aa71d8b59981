"""The null tests from the galaxies' pairs: shear about given points, τ statistics and B modes."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import chdtrc

from egljax.lensing.maps import Cells
from egljax.lensing.overview import Overview
from egljax.lensing.pairs import (
    FIRST,
    PAIRS,
    SECOND,
    WEIGHT,
    Estimate,
    PairBins,
    as_catalog,
    correlate_by_patch,
    degrees_of_freedom,
    groups,
    jackknife,
)
from egljax.lensing.sphere import ARCMIN
from egljax.lensing.verdicts import Curve, NullTest, Statistic, t_tests

if TYPE_CHECKING:
    import treecorr

#: An aperture of radius R takes in pairs from R/5 to 7R; the rest add under 0.3% of ξ₊.
_INNER, _OUTER = 1 / 5, 7.0
_SMALLEST, _LARGEST = 0.2 * ARCMIN, 30 * ARCMIN
#: Where the cells are too coarse for these radii, they come from the pairs within each tile.
_WITHIN_TILES = np.array([0.4, 0.8]) * ARCMIN
_APERTURES = 4
_BIN_WIDTH = 0.2
#: The share of the E modes that a field's edges and the binning may turn into B modes.
_E_TO_B_LEAKAGE = 0.15


class PointCorrelations:
    """Sums over the pairs of a galaxy and a fixed point, by the galaxy's patch.

    They are linear in the galaxies, so they can be taken a part at a time. With ``fields``, one
    value for each point, they are ξ₊ with each; without, the tangential and cross shear.
    """

    def __init__(
        self,
        overview: Overview,
        bins: PairBins,
        directions: np.ndarray,
        fields: Mapping[str, np.ndarray] | None = None,
        weight: np.ndarray | None = None,
    ) -> None:
        self._bins, self._frame = bins, overview.frame
        self._labels = list(fields or ("tangential", "cross"))
        self._points = None if fields else as_catalog(directions)
        self._fields = [as_catalog(directions, field, weight) for field in (fields or {}).values()]
        # The last of the rows is the weight.
        self._sums = np.zeros((len(overview.patches), len(self._labels) + 1, bins.count))

    def test(self, name: str, without: str = "", note: str = "") -> NullTest:
        """The null test of each bin and of all bins together, in every curve but ``without``."""
        sums = np.concatenate([self._sums, self._sums.sum(-1, keepdims=True)], -1)
        value, error = jackknife(lambda sums: sums[..., :-1, :] / sums[..., -1:, :], sums)
        dof = degrees_of_freedom(sums[:, -1])
        radii, unit = self._bins.centers / self._frame.radians, self._frame.unit
        scales = [*(f"at {self._frame.length(r)}" for r in self._bins.centers), "over all bins"]
        statistics: list[Statistic] = []
        curves = []
        for label, y, scatter in zip(self._labels, value, error, strict=True):
            curves.append(Curve(label, radii, y[:-1], scatter[:-1]))
            if label != without:
                statistics += t_tests([f"{label} {scale}" for scale in scales], y, scatter, dof)
        note = note if statistics else "There are too few pairs, or they lie in too few patches."
        return NullTest(name, tuple(statistics), tuple(curves), f"separation ({unit})", note)

    def add(self, patch: int, galaxies: "treecorr.Catalog") -> None:
        """Add the pairs of the points with some galaxies of one patch."""
        if self._points is not None:
            self._sums[patch] += self._bins.count_shear(self._points, galaxies)[
                [FIRST, SECOND, WEIGHT]
            ]
        else:
            found = np.array([self._bins.shear_shear(field, galaxies) for field in self._fields])
            self._sums[patch] += np.vstack([found[:, FIRST], found[0, WEIGHT]])


def add_galaxies(
    all_sums: list[PointCorrelations],
    directions: np.ndarray,
    shear: np.ndarray,
    weight: np.ndarray,
    patch: np.ndarray,
) -> None:
    """Pair some galaxies with every set of points. They share each patch's tree."""
    for index, own in groups(patch) if all_sums else ():
        galaxies = as_catalog(directions[own], shear[own], weight[own])
        for sums in all_sums:
            sums.add(index, galaxies)


class Apertures:
    """The filters that turn ξ± into ⟨M_ap²⟩ and ⟨M×²⟩ at some radii."""

    def __init__(self, radii: np.ndarray) -> None:
        self.radii, ends = radii, (radii[0] * _INNER, radii[-1] * _OUTER)
        self.bins = PairBins(*ends, round(np.log(ends[1] / ends[0]) / _BIN_WIDTH), slop=_BIN_WIDTH)
        s2 = (self.bins.centers / radii[:, None]) ** 2
        common = self.bins.width * s2 * np.exp(-s2 / 4) / 256
        self._plus, self._minus = common * (s2**2 - 16 * s2 + 32), common * s2**2

    def modes(self, plus: np.ndarray, minus: np.ndarray) -> np.ndarray:
        """(..., 2, radii): ⟨M_ap²⟩ and ⟨M×²⟩, from ξ₊ and ξ₋ in the bins."""
        both, apart = plus @ self._plus.T, minus @ self._minus.T
        return np.stack([both + apart, both - apart], -2)

    def modes_of_sums(self, sums: np.ndarray) -> np.ndarray:
        """⟨M_ap²⟩ and ⟨M×²⟩, from undivided sums over pairs."""
        weight = np.where(sums[..., WEIGHT, :] > 0, sums[..., WEIGHT, :], np.inf)
        return self.modes(sums[..., FIRST, :] / weight, sums[..., SECOND, :] / weight)

    def statistics(
        self, modes: Estimate, pairs: np.ndarray, cells: Cells, points: int, solid_angle: float
    ) -> np.ndarray:
        """A row for each radius: it, E and its error, B and its error, p-value and tolerance.

        The ``pairs`` of each bin are among so many ``points``, which share the weight and the
        noise of the cells, and lie over a solid angle ``solid_angle``.
        """
        (e, b), (e_error, b_error) = modes
        of_mean = cells.noise.sum() / cells.weight.sum() ** 2
        of_bins = 2 * (points * of_mean) ** 2 / np.where(pairs > 0, pairs, np.inf)
        # With each point's pair with itself put back, the statistic is a sum of squares: a χ².
        own_pairs = of_mean * solid_angle / (8 * np.pi * self.radii**2)
        tolerance = _E_TO_B_LEAKAGE * np.maximum(e, 0)
        with np.errstate(divide="ignore", invalid="ignore"):
            dof = 2 * own_pairs**2 / ((self._plus**2 + self._minus**2) @ of_bins)
            p = chdtrc(dof, dof * np.maximum(1 + (b - tolerance) / own_pairs, 0))
        return np.column_stack([self.radii, e, e_error, b, b_error, p, tolerance])


class BModes:
    """The B-mode test: on the cells of the survey and, if those are coarse, within each tile.

    B modes are the variance of the aperture mass (Crittenden et al. 2002) of the shear turned by
    45°. The p-value comes from the shape noise: a jackknife would count the B modes' own
    patchiness as error, and could never find those of a single cluster significant.
    """

    def __init__(self, cells: Cells, overview: Overview) -> None:
        self._cells, self._overview = cells, overview
        self._smallest = max(cells.side / _INNER, _SMALLEST)
        self._fine = Apertures(_WITHIN_TILES) if self._smallest > ARCMIN else None
        self._sums = Apertures(_WITHIN_TILES).bins.zeros(len(overview.patches))

    def add(
        self, directions: np.ndarray, shear: np.ndarray, weight: np.ndarray, piece: np.ndarray
    ) -> None:
        """Add the pairs of galaxies, less their mean shear. ``piece`` is tile × patches + patch."""
        if self._fine is not None:
            for index, own in groups(piece):
                galaxies = as_catalog(directions[own], shear[own], weight[own])
                self._sums[index % len(self._sums)] += self._fine.bins.shear_shear(
                    galaxies, galaxies
                )

    def test(self) -> NullTest:
        """The null test of ⟨M×²⟩ in a few apertures."""
        cells, overview, frame = self._cells, self._overview, self._overview.frame
        found = [np.zeros((0, 7))]
        if self._fine is not None:
            count = overview.scale.sums.count
            modes, pairs = jackknife(self._fine.modes_of_sums, self._sums), self._sums[:, PAIRS]
            found.append(
                self._fine.statistics(modes, pairs.sum(0), cells, count, overview.solid_angle)
            )
        largest = min(
            np.sqrt(overview.solid_angle) / 2 / _OUTER, max(_LARGEST, 2.1 * self._smallest)
        )
        if largest >= self._smallest:
            count = min(_APERTURES, 1 + int(np.log2(largest / self._smallest)))
            wide = Apertures(np.geomspace(largest, self._smallest, count)[::-1])
            # A constant shear is neither E nor B, but the edges would turn it into both.
            shear = cells.shear - np.average(cells.shear, weights=cells.weight)
            modes, xi = correlate_by_patch(
                wide.bins,
                cells.directions,
                cells.weight,
                [shear],
                [(0, 0)],
                lambda correlations: wide.modes(correlations[0].xip, correlations[0].xim),
            )
            found.append(wide.statistics(modes, xi.npairs, cells, len(shear), overview.solid_angle))
        rows = np.vstack(found)
        if not len(rows := rows[np.isfinite(rows).all(1)]):
            return NullTest("b_modes", note="The field is too small, or has too few pairs.")
        x = rows[:, 0] / frame.radians
        statistics = tuple(
            Statistic(f"⟨M×²⟩ at {frame.length(radius)}", *numbers)
            for radius, _, _, *numbers in rows.tolist()
        )
        curves = Curve("E modes", x, *rows.T[1:3]), Curve("B modes", x, *rows.T[3:5])
        return NullTest("b_modes", statistics, curves, f"aperture radius ({frame.unit})")
