"""Picking rows out of the result tables, and reducing them to numbers with errors."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from egljax.experiments.means import Estimate

Row = dict[str, Any]
#: The shear of every ring test, as a distortion.
DELTA = 0.02


def _column(row: Row, name: str) -> Estimate:
    return Estimate(row[name], row.get(f"{name}_err", 0.0))


def _signal(row: Row) -> Estimate:
    return Estimate(1 + row["m"], row["m_err"]).scaled(row["responsivity"] * DELTA)


def _shear_error(row: Row) -> Estimate:
    """The paper's Δγ/γ = f Δη/e."""
    e2 = row["e"] ** 2
    return _column(row, "bias").scaled((1 + e2 / 2) / (1 - e2 / 2) * (1 - e2) / row["e"])


_DERIVED: dict[str, Callable[[Row], Estimate]] = {
    "shear_error": _shear_error,
    "leakage/psf_e": lambda row: _column(row, "leakage").scaled(1 / row["psf_e"]),
    "|leakage|/psf_e": lambda row: Estimate(*map(abs, quantity(row, "leakage/psf_e"))),
    "c/psf_e": lambda row: _column(row, "c").scaled(1 / row["psf_e"]),
    # The paper's additive bias is the mean shape itself, not divided by the responsivity.
    "mean_e": lambda row: _column(row, "c").scaled(row["responsivity"]),
    "mean_e/psf_e": lambda row: _column(row, "c").scaled(row["responsivity"] / row["psf_e"]),
    "signal": _signal,
    "1/wings": lambda row: Estimate(1 / row["wings"], 0.0),
    "1/nu^2": lambda row: Estimate(row["nu"] ** -2, 0.0),
    "shear_noise": lambda row: _column(row, "scatter").scaled(DELTA / _signal(row).value),
    "error_ratio-1": lambda row: Estimate(row["error_ratio"] - 1, row["error_ratio_err"]),
}


def quantity(row: Row, name: str) -> Estimate:
    """A column, or something derived from columns, with its standard error."""
    return _DERIVED[name](row) if name in _DERIVED else _column(row, name)


def select(rows: Iterable[Row], **wanted: Any) -> list[Row]:
    """The rows whose settings are as wanted; a tuple allows any of its values."""
    allowed = {k: v if isinstance(v, tuple) else (v,) for k, v in wanted.items()}
    return [row for row in rows if all(row[k] in values for k, values in allowed.items())]


Statistic = Callable[[list[Row]], Estimate]
_RESAMPLES = 200


def average(name: str) -> Statistic:
    def statistic(rows: list[Row]) -> Estimate:
        values, errors = np.transpose([quantity(row, name) for row in rows])
        return Estimate(values.mean(), float(np.linalg.norm(errors)) / len(rows))

    return statistic


def largest(name: str) -> Statistic:
    """The value furthest from zero, with its sign."""

    def statistic(rows: list[Row]) -> Estimate:
        values = [quantity(row, name) for row in rows]
        return values[np.argmax([abs(value.value) for value in values])]

    return statistic


def least(name: str) -> Statistic:
    return lambda rows: min(quantity(row, name) for row in rows)


def slope(name: str, against: Callable[[Row], float]) -> Statistic:
    """The slope of the best line through the origin, with equal weights."""

    def statistic(rows: list[Row]) -> Estimate:
        y, errors = np.transpose([quantity(row, name) for row in rows])
        x = np.array([against(row) for row in rows])
        return Estimate(x @ y / (x @ x), float(np.linalg.norm(x * errors) / (x @ x)))

    return statistic


def difference(key: str, first: tuple[Any, Statistic], second: tuple[Any, Statistic]) -> Statistic:
    """One statistic less another. Errors add in quadrature, which overstates any shared noise."""

    def compare(rows: list[Row]) -> Estimate:
        a, b = (statistic(select(rows, **{key: value})) for value, statistic in (first, second))
        return Estimate(a.value - b.value, float(np.hypot(a.error, b.error)))

    return compare


def ratio(statistic: Statistic, key: str, first: Any, second: Any) -> Statistic:
    def compare(rows: list[Row]) -> Estimate:
        a, b = (statistic(select(rows, **{key: value})) for value in (first, second))
        return _quotient(a, b)

    return compare


def power_of_noise(name: str) -> Statistic:
    """The p in a + b/νᵖ, from rows at three values of ν."""

    def statistic(rows: list[Row]) -> Estimate:
        rows = sorted(rows, key=lambda row: row["nu"])
        (faint, middle, bright), errors = np.transpose([quantity(row, name) for row in rows])
        powers = np.linspace(0.05, 6, 120)
        terms = np.array([row["nu"] ** -powers for row in rows])
        shares = (terms[1] - terms[2]) / (terms[0] - terms[2])
        share = (middle - bright) / (faint - bright)
        error = np.linalg.norm(errors * (share, 1, 1 - share)) / abs(faint - bright)
        high, power, low = np.interp(share + error * np.arange(-1, 2), shares[::-1], powers[::-1])
        return Estimate(power, (high - low) / 2) if high > low else Estimate(np.nan, np.nan)

    return statistic


def contour(rows: list[Row]) -> Estimate:
    """The ν above which 99% of fits converge, for the worst of the shapes in ``rows``.

    It is the least ν tried if all converge, and NaN if none does. The error is from resampling
    the counts of failures.
    """
    levels = sorted({row["nu"] for row in rows})
    nu, fits, converged = np.transpose([[r["nu"], r["fits"], r["converged"]] for r in rows])
    # The two stamps of a pair are not independent.
    pairs = (fits // 2).astype(int)
    failed = np.random.default_rng(0).binomial(pairs, 1 - converged, (_RESAMPLES, len(rows)))
    shares = np.maximum(np.vstack([1 - converged, failed / pairs]), 0.5 / fits.clip(100))
    worst = np.transpose([shares[:, nu == level].max(1) for level in levels])
    value, *resampled = (_crossing(levels, one) for one in worst)
    return Estimate(value, float(np.std(np.nan_to_num(resampled, nan=levels[-1]))))


def _crossing(levels: list[float], failed: np.ndarray) -> float:
    """Where the share that fails last passes 1%, interpolated in the logarithms."""
    above = np.flatnonzero(failed > 0.01)
    if not len(above):
        return levels[0]
    if above[-1] == len(levels) - 1:
        return np.nan
    pair = [above[-1] + 1, above[-1]]
    return float(np.exp(np.interp(np.log(0.01), np.log(failed[pair]), np.log(levels)[pair])))


def _quotient(a: Estimate, b: Estimate) -> Estimate:
    share = a.value / b.value
    return Estimate(share, float(np.hypot(a.error, share * b.error) / abs(b.value)))
