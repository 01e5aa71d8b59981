"""Mean shear in bins of the PSF's properties, the galaxies' own, and position."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from egljax.calibration.means import Terms, calibrated_terms
from egljax.calibration.selection import Columns, selected
from egljax.lensing.galaxies import Selected
from egljax.lensing.overview import FEWEST_TILES, Overview
from egljax.lensing.pairs import degrees_of_freedom, jackknife
from egljax.lensing.parts import Part
from egljax.lensing.verdicts import Curve, NullTest, Statistic, t_tests

#: The columns whose quantiles set the bins.
BINNED_COLUMNS = (
    *("psf_e1", "psf_e2", "psf_m4_1", "psf_m4_2", "psf_sigma"),
    *("cal_snr", "cal_size", "cal_flux"),
)
_BINS = 6
#: A leakage that is known no better than this says nothing: α = 1 is all of the PSF's shape.
_LARGEST_ERRORS = {"psf_shape": 1.0, "psf_moments": 5.0}
_TINY = 1e-300


@dataclass(frozen=True)
class TrendVariable:
    """A property against which some components of the shear are binned."""

    test: str
    #: A column; or x or y, for the position across the tile.
    column: str
    label: str
    components: tuple[int, ...] = (0, 1)
    transform: Callable[[np.ndarray], np.ndarray] = np.asarray
    slope: str = "slope of g{}"
    #: The curvature's label; empty where only a slope can be expected.
    curvature: str = "curvature of g{}"
    #: If the property varies by less than this, it gives no lever for a slope.
    least_spread: float = 1e-3


def trend_variables(part: Part, tiles: int) -> list[TrendVariable]:
    """The properties against which the null tests bin the shear."""
    zero = part.meta.get("MAGZERO")
    zero_point = zero if isinstance(zero, int | float) else 0.0

    def log(values: np.ndarray) -> np.ndarray:
        return np.log10(np.maximum(values, _TINY))

    return [
        # For a PSF, half of the distortion is the shear to a part in a hundred.
        *(
            TrendVariable(
                "psf_shape", f"psf_e{i + 1}", "PSF shear", (i,), lambda e: e / 2, "α{}", ""
            )
            for i in (0, 1)
        ),
        *(
            TrendVariable("psf_moments", f"psf_m4_{i + 1}", "PSF fourth moment", (i,), curvature="")
            for i in (0, 1)
        ),
        TrendVariable("psf_size", "psf_sigma", "log₁₀ PSF σ", transform=log, least_spread=0.005),
        TrendVariable("snr", "cal_snr", "log₁₀ S/N", transform=lambda snr: log(np.maximum(snr, 1))),
        TrendVariable("size", "cal_size", "asinh size", transform=np.arcsinh),
        TrendVariable(
            "magnitude",
            "cal_flux",
            "−2.5 log₁₀ flux" if zero is None else "magnitude",
            transform=lambda flux: zero_point - 2.5 * log(flux),
        ),
        *(
            TrendVariable(
                "position",
                axis,
                "position across the tile",
                slope="slope of g{} in " + axis,
                curvature=f"curvature of g{{}} in {axis}" * (tiles >= FEWEST_TILES),
            )
            for axis in "xy"
        ),
    ]


class Trend:
    """For each patch and bin, the sums of the two components of the shape and of the response."""

    def __init__(self, variable: TrendVariable, overview: Overview) -> None:
        self.variable, self.missing = variable, ""
        self._sums = np.zeros((len(overview.patches), 4, _BINS))
        values = overview.sample.columns.get(variable.column, np.zeros(0))
        if variable.test == "position" and overview.tiles:
            values = np.linspace(0, 1, 601)
        values = values[np.isfinite(values)]
        if not len(values):
            named = "positions" if variable.test == "position" else variable.column
            self.missing = f"The catalogue has no {named}."
            return
        # Each bin's median lies between its edges.
        quantiles = np.quantile(values, np.arange(1, 2 * _BINS) / (2 * _BINS))
        self._edges, self._x = quantiles[1::2], variable.transform(quantiles[::2])
        if not np.ptp(self._x) > variable.least_spread:
            self.missing = f"The {variable.label.removeprefix('log₁₀ ')} hardly varies."

    def add(
        self, rows: Selected, patch: np.ndarray, across: np.ndarray, lensing: np.ndarray
    ) -> None:
        """Add a part to the bins, less a smooth shear, ``lensing``, that could mimic a trend."""
        name = self.variable.column
        if self.missing:
            return
        if rows.part.has(f"{name}_dg1"):
            for index, terms in enumerate(self._corrected_bins(rows)):
                self._sums[:, :, index] += _sum_terms(terms, patch, len(self._sums)).T
            return
        values = across[:, "xy".index(name)] if name in ("x", "y") else rows.part.numbers(name)
        cells = len(self._sums) * _BINS
        cell = np.where(
            np.isfinite(values), patch * _BINS + self._edges.searchsorted(values), cells
        )
        expected = rows.terms.response @ np.stack([lensing.real, lensing.imag], -1)[..., None]
        terms = rows.terms._replace(shape=rows.terms.shape - expected[..., 0])
        found = _sum_terms(terms, cell, cells + 1)[:, :-1]
        self._sums += found.reshape(4, -1, _BINS).swapaxes(0, 1)

    def _corrected_bins(self, rows: Selected) -> Iterator[Terms]:
        """Each bin's terms as a cut with its own response: a shear moves galaxies between bins."""
        for low, high in zip([-np.inf, *self._edges], [*self._edges, np.inf], strict=True):

            def within(columns: Columns, low: float = low, high: float = high) -> np.ndarray:
                values = columns[self.variable.column]
                kept = selected(rows.selection, columns, len(values))
                return kept & (values > low) & (values <= high)

            yield calibrated_terms(rows.part.columns, within)

    def results(self) -> Iterator[tuple[tuple[Statistic, ...], Curve]]:
        """For each component: the slope, the curvature, and the binned means."""
        x = self._x - self._x.mean()
        quadratic = x**2 - np.polyval(np.polyfit(x, x**2, 1), x)
        terms = {self.variable.slope: x}
        if self.variable.curvature and len(np.unique(x)) > 2:
            terms[self.variable.curvature] = quadratic
        for component in self.variable.components:
            sums = self._sums[:, [component, 2 + component]]
            statistics: tuple[Statistic, ...] = ()
            for label, term in terms.items():
                # The counts would do for the leverage, but the response holds the weights too.
                dof = degrees_of_freedom(np.maximum(sums[:, 1] @ term**2, 0))
                fitted = jackknife(partial(_coefficient, term), sums)
                statistics += t_tests([label.format(component + 1)], *fitted, dof)
            means = jackknife(lambda sums: sums[..., 0, :] / sums[..., 1, :], sums)
            axis = f" against {self.variable.column}" * (self.variable.test == "position")
            curve = Curve(f"g{component + 1}{axis}", self._x, *means)
            yield statistics, curve


def trend_tests(trends: list[Trend]) -> Iterator[NullTest]:
    """One test from the trends that share its name."""
    for name in dict.fromkeys(trend.variable.test for trend in trends):
        own = [trend for trend in trends if trend.variable.test == name]
        results = [result for trend in own if not trend.missing for result in trend.results()]
        statistics = tuple(each for found, _ in results for each in found)
        note = "" if results else own[0].missing
        if largest := _LARGEST_ERRORS.get(name):
            statistics = tuple(s for s in statistics if s.error < max(largest, abs(s.value) / 3))
        if results and not statistics:
            note = "It varies too little, or over too few patches, for so few galaxies."
        curves = tuple(curve for _, curve in results)
        yield NullTest(name, statistics, curves, own[0].variable.label, note)


def _coefficient(term: np.ndarray, sums: np.ndarray) -> np.ndarray:
    """The coefficient of a term in the shear, fitted to the bins beside a constant."""
    shape, response = np.moveaxis(sums, -2, 0)
    centered = term - (response @ term / response.sum(-1))[..., None]
    return np.sum(shape * centered, -1) / np.sum(response * centered**2, -1)


def _sum_terms(terms: Terms, index: np.ndarray, count: int) -> np.ndarray:
    columns = *terms.shape.T, terms.response[:, 0, 0], terms.response[:, 1, 1]
    return np.array([np.bincount(index, column, count) for column in columns])
