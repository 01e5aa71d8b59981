"""Ways of reducing several rows of a table to one number with its error."""

from collections.abc import Callable
from typing import Any

import numpy as np

from egljax.experiments.paper.results import Row, Value, quantity, select

Statistic = Callable[[list[Row]], Value]
_RESAMPLES = 200


def average(name: str) -> Statistic:
    def statistic(rows: list[Row]) -> Value:
        values, errors = np.transpose([quantity(row, name) for row in rows])
        return Value(values.mean(), float(np.linalg.norm(errors)) / len(rows))

    return statistic


def largest(name: str) -> Statistic:
    """The value furthest from zero, with its sign."""

    def statistic(rows: list[Row]) -> Value:
        values = [quantity(row, name) for row in rows]
        return values[np.argmax([abs(value.value) for value in values])]

    return statistic


def least(name: str) -> Statistic:
    return lambda rows: min(quantity(row, name) for row in rows)


def slope(name: str, against: Callable[[Row], float]) -> Statistic:
    """That of the best line through the origin, with equal weights."""

    def statistic(rows: list[Row]) -> Value:
        y, errors = np.transpose([quantity(row, name) for row in rows])
        x = np.array([against(row) for row in rows])
        return Value(x @ y / (x @ x), float(np.linalg.norm(x * errors) / (x @ x)))

    return statistic


def difference(key: str, first: tuple[Any, Statistic], second: tuple[Any, Statistic]) -> Statistic:
    """Errors add in quadrature, which overstates them where the two sides share their noise."""

    def compare(rows: list[Row]) -> Value:
        a, b = (statistic(select(rows, **{key: value})) for value, statistic in (first, second))
        return Value(a.value - b.value, float(np.hypot(a.error, b.error)))

    return compare


def ratio(statistic: Statistic, key: str, first: Any, second: Any) -> Statistic:
    def compare(rows: list[Row]) -> Value:
        a, b = (statistic(select(rows, **{key: value})) for value in (first, second))
        return _quotient(a, b)

    return compare


def power_of_noise(name: str) -> Statistic:
    """The p in a + b/νᵖ, from rows at three values of ν."""

    def statistic(rows: list[Row]) -> Value:
        rows = sorted(rows, key=lambda row: row["nu"])
        (faint, middle, bright), errors = np.transpose([quantity(row, name) for row in rows])
        powers = np.linspace(0.05, 6, 120)
        terms = np.array([row["nu"] ** -powers for row in rows])
        shares = (terms[1] - terms[2]) / (terms[0] - terms[2])
        share = (middle - bright) / (faint - bright)
        error = np.linalg.norm(errors * (share, 1, 1 - share)) / abs(faint - bright)
        high, power, low = np.interp(share + error * np.arange(-1, 2), shares[::-1], powers[::-1])
        return Value(power, (high - low) / 2) if high > low else Value(np.nan, np.nan)

    return statistic


def contour(rows: list[Row]) -> Value:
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
    return Value(value, float(np.std(np.nan_to_num(resampled, nan=levels[-1]))))


def _crossing(levels: list[float], failed: np.ndarray) -> float:
    """Where the share that fails last passes 1%, interpolated in the logarithms."""
    above = np.flatnonzero(failed > 0.01)
    if not len(above):
        return levels[0]
    if above[-1] == len(levels) - 1:
        return np.nan
    pair = [above[-1] + 1, above[-1]]
    return float(np.exp(np.interp(np.log(0.01), np.log(failed[pair]), np.log(levels)[pair])))


def _quotient(a: Value, b: Value) -> Value:
    share = a.value / b.value
    return Value(share, float(np.hypot(a.error, share * b.error) / abs(b.value)))
