"""B modes, as the variance of the aperture mass of the shear turned by 45°.

The aperture is that of Crittenden et al. (2002). Unlike the other tests, this one takes its
p-value from the shape noise: a jackknife would count the B modes' own patchiness as error, and
could never find those of a single cluster significant.
"""

import numpy as np
from scipy.special import chdtrc

from egljax.lensing.cells import Cells
from egljax.lensing.jackknife import Jackknifed, correlate_by_patch, groups, jackknife
from egljax.lensing.overview import Overview
from egljax.lensing.pairs import FIRST, PAIRS, SECOND, WEIGHT, PairBins, as_catalog
from egljax.lensing.sphere import ARCMIN
from egljax.lensing.verdicts import Curve, NullTest, Statistic

#: An aperture of radius R takes in pairs from R/5 to 7R; the rest add under 0.3% of ξ₊.
_INNER, _OUTER = 1 / 5, 7.0
_SMALLEST, _LARGEST = 0.2 * ARCMIN, 30 * ARCMIN
#: Where the cells are too coarse for these radii, they come from the pairs within each tile.
_WITHIN_TILES = np.array([0.4, 0.8]) * ARCMIN
_APERTURES = 4
_BIN_WIDTH = 0.2
#: The share of the E modes that a field's edges and the binning may turn into B modes.
_LEAK = 0.15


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

    def judge(
        self, modes: Jackknifed, pairs: np.ndarray, cells: Cells, points: int, spread: float
    ) -> np.ndarray:
        """A row for each radius: it, E and its error, B and its error, p-value and tolerance.

        The ``pairs`` of each bin are among so many ``points``, which share the weight and the
        noise of the cells, and lie over a solid angle ``spread``.
        """
        (e, b), (e_error, b_error) = modes
        of_mean = cells.noise.sum() / cells.weight.sum() ** 2
        of_bins = 2 * (points * of_mean) ** 2 / np.where(pairs > 0, pairs, np.inf)
        # With each point's pair with itself put back, the statistic is a sum of squares: a χ².
        own_pairs = of_mean * spread / (8 * np.pi * self.radii**2)
        tolerance = _LEAK * np.maximum(e, 0)
        with np.errstate(divide="ignore", invalid="ignore"):
            freedom = 2 * own_pairs**2 / ((self._plus**2 + self._minus**2) @ of_bins)
            p = chdtrc(freedom, freedom * np.maximum(1 + (b - tolerance) / own_pairs, 0))
        return np.column_stack([self.radii, e, e_error, b, b_error, p, tolerance])


class BModes:
    """The test: on the cells of the whole survey and, if those are coarse, within each tile."""

    def __init__(self, cells: Cells, overview: Overview) -> None:
        self._cells, self._overview = cells, overview
        self._smallest = max(cells.side / _INNER, _SMALLEST)
        self._fine = Apertures(_WITHIN_TILES) if self._smallest > ARCMIN else None
        self._sums = Apertures(_WITHIN_TILES).bins.nothing(len(overview.patches))

    def add(
        self, places: np.ndarray, shear: np.ndarray, weight: np.ndarray, piece: np.ndarray
    ) -> None:
        """Take in galaxies, less their mean shear. ``piece`` is tile × patches + patch."""
        if self._fine is not None:
            for index, own in groups(piece):
                galaxies = as_catalog(places[own], shear[own], weight[own])
                self._sums[index % len(self._sums)] += self._fine.bins.between(galaxies, galaxies)

    def test(self) -> NullTest:
        """⟨M×²⟩ in a few apertures."""
        cells, overview, placing = self._cells, self._overview, self._overview.placing
        found = [np.zeros((0, 7))]
        if self._fine is not None:
            count = overview.scale.sums.count
            modes, pairs = jackknife(self._fine.modes_of_sums, self._sums), self._sums[:, PAIRS]
            found.append(self._fine.judge(modes, pairs.sum(0), cells, count, overview.spread))
        largest = min(np.sqrt(overview.spread) / 2 / _OUTER, max(_LARGEST, 2.1 * self._smallest))
        if largest >= self._smallest:
            count = min(_APERTURES, 1 + int(np.log2(largest / self._smallest)))
            wide = Apertures(np.geomspace(largest, self._smallest, count)[::-1])
            # A constant shear is neither E nor B, but the edges would turn it into both.
            shear = cells.shear - np.average(cells.shear, weights=cells.weight)
            modes, xi = correlate_by_patch(
                wide.bins,
                cells.places,
                cells.weight,
                [shear],
                [(0, 0)],
                lambda correlations: wide.modes(correlations[0].xip, correlations[0].xim),
            )
            found.append(wide.judge(modes, xi.npairs, cells, len(shear), overview.spread))
        rows = np.vstack(found)
        if not len(rows := rows[np.isfinite(rows).all(1)]):
            return NullTest("b_modes", note="The field is too small, or has too few pairs.")
        x = rows[:, 0] / placing.radians
        statistics = tuple(
            Statistic(f"⟨M×²⟩ at {placing.length(radius)}", *numbers)
            for radius, _, _, *numbers in rows.tolist()
        )
        curves = Curve("E modes", x, *rows.T[1:3]), Curve("B modes", x, *rows.T[3:5])
        return NullTest("b_modes", statistics, curves, f"aperture radius ({placing.unit})")
