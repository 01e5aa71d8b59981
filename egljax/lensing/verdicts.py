"""What the null tests return: numbers, p-values, and verdicts in words."""

import textwrap
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Literal

import numpy as np
from astropy.table import Table
from scipy.special import stdtr

from egljax.lensing.advice import WORDS

if TYPE_CHECKING:
    from egljax.lensing.maps import MassMap

#: Raised when a column or a test's name in the table of numbers changes its meaning or goes away.
TABLE_FORMAT = 1
#: An error from fewer independent patches than this is too uncertain to judge by.
FEWEST_PATCHES = 4

Verdict = Literal["passed", "failed", "too little data"]


@dataclass(frozen=True)
class Statistic:
    """A number that should be zero, or no further from it than ``tolerance``."""

    label: str
    value: float
    error: float
    p_value: float
    tolerance: float = 0.0

    def __str__(self) -> str:
        allowed = f" ({self.tolerance:.2g} is allowed)" * (self.tolerance > self.error / 10)
        return f"{self.label} = {with_error(self.value, self.error)}{allowed}"


@dataclass(frozen=True)
class Curve:
    """Binned values behind a test."""

    label: str
    x: np.ndarray
    y: np.ndarray
    error: np.ndarray


@dataclass(frozen=True)
class NullTest:
    """One null test."""

    name: str
    """The test's key, such as ``"psf_shape"``."""
    statistics: tuple[Statistic, ...] = ()
    """The numbers tested, each with ``label``, ``value``, ``error`` and ``p_value``."""
    curves: tuple[Curve, ...] = ()
    """The curves of the test's plot, each with ``label``, ``x``, ``y`` and ``error``."""
    x_label: str = ""
    """The quantity and unit of the curves' ``x``."""
    note: str = ""
    """What was missing, if the test could not be made in full."""
    threshold: float = 0.0
    """The ``p_value`` below which the test fails."""

    @property
    def title(self) -> str:
        """The test's title, in words."""
        return WORDS[self.name].title

    @property
    def p_value(self) -> float:
        """The chance that a clean survey's worst statistic is as bad. NaN with too little data."""
        if not self.statistics:
            return np.nan
        return _any_of(len(self.statistics), self.worst.p_value)

    @property
    def worst(self) -> Statistic:
        """The statistic that is nearest to failing."""
        return min(self.statistics, key=lambda s: (s.p_value, -abs(s.value) / (s.tolerance or 1)))

    @property
    def verdict(self) -> Verdict:
        """``"passed"``, ``"failed"`` or ``"too little data"``."""
        if not self.statistics:
            return "too little data"
        return "failed" if self.p_value < self.threshold else "passed"

    def explain(self) -> str:
        """The verdict in plain words, with what to try if the test failed."""
        words = WORDS[self.name]
        if not self.statistics:
            return self.note
        if self.verdict == "passed":
            return f"{words.passed} {self.note}".strip()
        return f"{words.failed} {words.advice}"


@dataclass(frozen=True, repr=False)
class Checks:
    """What ``check`` returns. ``checks["rho"]`` is one test, and ``print`` shows them all."""

    tests: tuple[NullTest, ...]
    """Every test, whether or not there was enough data for it."""
    rate: float
    """At most this share of clean surveys fail one test or more."""
    galaxies: int
    """The number of galaxies that were selected."""
    cut: str = ""
    """The selection, if it was given as text."""
    header: Mapping[str, object] = field(default_factory=dict)
    """The catalogue's header; for a data set, that of its first file."""
    mean_shear: tuple[np.ndarray, np.ndarray] | None = None
    """The mean (g1, g2) and its errors. With too few galaxies, this and the rest are missing."""
    shape_noise: float = np.nan
    """The weighted rms of each component of the calibrated shear, with the pixel noise."""
    area: float = np.nan
    """The area that the galaxies cover, in square arcminutes."""
    n_eff: float = np.nan
    """The number per arcmin² of independent galaxies of that noise that give the same error."""
    mass_map: "MassMap | None" = None
    """The E and B modes of the convergence."""
    lenses: int = 0
    """How many peaks of the mass map were taken out for the tests against the PSF and position."""
    area_is_estimated: bool = False
    """The header gave no area for these rows, so it was estimated from the galaxies' spacing."""

    def __post_init__(self) -> None:
        threshold = _any_of(1 / max(self.made, 1), self.rate)
        tests = tuple(replace(test, threshold=threshold) for test in self.tests)
        object.__setattr__(self, "tests", tests)

    def __getitem__(self, name: str) -> NullTest:
        return {test.name: test for test in self.tests}[name]

    @property
    def failed(self) -> list[str]:
        """The names of the tests that failed."""
        return [test.name for test in self.tests if test.verdict == "failed"]

    @property
    def passed(self) -> bool:
        """Whether some test could be made, and none failed."""
        return self.made > 0 and not self.failed

    @property
    def made(self) -> int:
        """How many tests had enough data."""
        return sum(bool(test.statistics) for test in self.tests)

    def headline(self) -> str:
        """The outcome in a sentence or two."""
        if not (made := self.made):
            return "There is too little data for any null test."
        words = f"Null tests: {made - len(self.failed)} of {made} passed"
        words += f"; failed: {', '.join(self.failed)}." if self.failed else "."
        left = len(self.tests) - made
        return words + f" There is too little data for {left} more." * bool(left)

    def describe(self) -> list[str]:
        """The sample, its mean shear and its noise, a sentence each."""
        lines = [f"Galaxies selected{f' by {self.cut}' * bool(self.cut)}: {self.galaxies:,}."]
        if self.mean_shear is not None:
            g1, g2 = map(with_error, *self.mean_shear)
            lines.append(f"Mean shear: g1 = {g1}, g2 = {g2}.")
            lines.append(f"Shape noise: {self.shape_noise:.3f} in each component.")
        if np.isfinite(self.n_eff) and self.shape_noise > 0:
            lines.append(
                f"Effective density: {self.n_eff:.1f} per arcmin² over "
                f"{'about ' * self.area_is_estimated}{self.area:,.0f} arcmin², which is as good "
                f"as {self.n_eff * (0.26 / self.shape_noise) ** 2:.1f} at a shape noise of 0.26."
            )
        if self.lenses:
            lines.append(
                f"Lenses above 5σ: {self.lenses}. Their shear is taken out for the tests against "
                "the PSF and position."
            )
        return lines

    def criterion(self) -> str:
        """A sentence that gives the p-value below which a test fails."""
        return (
            f"A test fails below p = {self.tests[0].threshold:.2g}, so that at most "
            f"{100 * self.rate:g}% of clean surveys fail any."
        )

    def to_table(self) -> Table:
        """Every number: a row for each test, each of its statistics, and each point of a curve."""
        names = ("test", "kind", "quantity", "x", "value", "error", "tolerance", "p_value")
        meta = {"COMMAND": "check", "EGLCHECK": TABLE_FORMAT, "RATE": self.rate}
        meta |= {"PMIN": self.tests[0].threshold, "PASSED": self.passed, "CUT": self.cut}
        return Table(rows=list(self._rows()), names=(*names, "verdict"), meta=meta)

    def _rows(self) -> Iterator[tuple[str | float, ...]]:
        nan = np.nan
        for test in self.tests:
            yield test.name, "test", test.title, nan, nan, nan, nan, test.p_value, test.verdict
            for s in test.statistics:
                numbers = s.value, s.error, s.tolerance, s.p_value
                yield test.name, "statistic", s.label, nan, *numbers, test.verdict
            for curve in test.curves:
                for point in zip(curve.x, curve.y, curve.error, strict=True):
                    yield test.name, "point", curve.label, *point, nan, nan, test.verdict
        g, error = self.mean_shear or np.full((2, 2), nan)
        sample = {"galaxies": (self.galaxies, nan), "g1": (g[0], error[0]), "g2": (g[1], error[1])}
        sample |= {name: (getattr(self, name), nan) for name in ("shape_noise", "area", "n_eff")}
        for name, measured in sample.items():
            yield "sample", "summary", name, nan, *measured, nan, nan, "measured"

    def __str__(self) -> str:
        lines = [*self.describe(), "", f"{'Test':<16}{'Verdict':<17}{'p':<9}Nearest to failing"]
        for test in self.tests:
            numbers = f"{test.p_value:<9.2g}{test.worst}" if test.statistics else test.note
            verdict = test.verdict.upper() if test.verdict == "failed" else test.verdict
            lines.append(f"{test.name:<16}{verdict:<17}{numbers}")
        for name in self.failed:
            lines += [
                "",
                textwrap.fill(f"{name}: {self[name].explain()}", 100, break_on_hyphens=False),
            ]
        return "\n".join([*lines, "", self.headline(), *[self.criterion()] * bool(self.made)])

    def __repr__(self) -> str:
        return f"<Checks. {self.headline()}>"


def t_tests(
    labels: Iterable[str],
    value: np.ndarray,
    error: np.ndarray,
    dof: np.ndarray | float,
    tolerance: np.ndarray | float = 0.0,
) -> tuple[Statistic, ...]:
    """Student's two-sided test of each value. Those that rest on too few patches are left out."""
    columns = (np.ravel(each) for each in np.broadcast_arrays(value, error, dof, tolerance))
    found = []
    for label, v, e, dof, allowed in zip(labels, *columns, strict=True):
        if np.isfinite(v + e + allowed) and dof + 1 >= FEWEST_PATCHES:
            excess = max(abs(v) - allowed, 0)
            p = 2 * stdtr(dof, -excess / e) if e > 0 else float(excess == 0)
            found.append(Statistic(label, float(v), float(e), float(p), float(allowed)))
    return tuple(found)


def with_error(value: float, error: float) -> str:
    """'+0.0123 ± 0.0045': to the error's second digit."""
    if not 0 < error < np.inf:
        return f"{value:.3g}"
    digits = max(1 - int(np.floor(np.log10(error))), 0)
    if digits <= 5:
        return f"{value:+.{digits}f} ± {error:.{digits}f}"
    power = -int(np.floor(np.log10(max(abs(value), error))))
    digits -= power
    return f"({value * 10**power:+.{digits}f} ± {error * 10**power:.{digits}f})e{-power}"


def _any_of(count: float, chance: float) -> float:
    """The chance of one or more in ``count`` tries. Correlations only lower it (Šidák)."""
    return 1.0 if chance >= 1 else float(-np.expm1(count * np.log1p(-chance)))
