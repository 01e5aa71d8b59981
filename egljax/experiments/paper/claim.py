"""A quantitative claim of the paper, and the ways of getting its number out of the tables."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from egljax.experiments.paper.results import Row, Value, quantity, select

Statistic = Callable[[list[Row]], Value]


@dataclasses.dataclass(frozen=True)
class Claim:
    text: str
    paper: str
    allowed: tuple[float, float]
    """The range that the paper's words allow, in the units shown."""
    effect: float
    """The size of what is tested; an error should be at most a third of it."""
    experiment: str
    where: dict[str, Any]
    statistic: Statistic
    scale: float = 100
    modes: tuple[str | tuple[str, ...], ...] = ("paper", "defaults", "regauss")
    """The modes behind the table's three columns."""
    is_bias: bool = True
    """Whether a value nearer zero than the paper's is a better one."""

    def verdict(self, ours: Value) -> str:
        low, high = self.allowed
        if low - 2 * ours.error <= ours.value <= high + 2 * ours.error:
            return "agrees"
        if self.is_bias and low * high > 0 and abs(ours.value) < min(abs(low), abs(high)):
            return "smaller"
        return "**differs**"


def about(value: float) -> dict[str, Any]:
    """A figure that the paper gives as approximate is taken to hold within half of itself."""
    return {"allowed": tuple(sorted((value / 2, 1.5 * value))), "effect": abs(value)}


def within(limit: float) -> dict[str, Any]:
    return {"allowed": (-limit, limit), "effect": limit}


def average(name: str) -> Statistic:
    def statistic(rows: list[Row]) -> Value:
        values, errors = np.transpose([quantity(row, name) for row in rows])
        return Value(values.mean(), float(np.linalg.norm(errors)) / len(rows))

    return statistic


def largest(name: str) -> Statistic:
    """The value furthest from zero, with its sign."""
    return lambda rows: max((quantity(row, name) for row in rows), key=lambda v: abs(v.value))


def least(name: str) -> Statistic:
    return lambda rows: min(quantity(row, name) for row in rows)


def difference(statistic: Statistic, key: str, first: Any, second: Any) -> Statistic:
    """Errors add in quadrature, which overstates them where the two sides share their noise."""

    def compare(rows: list[Row]) -> Value:
        a, b = (statistic(select(rows, **{key: value})) for value in (first, second))
        return Value(a.value - b.value, float(np.hypot(a.error, b.error)))

    return compare


def ratio(statistic: Statistic, key: str, first: Any, second: Any) -> Statistic:
    def compare(rows: list[Row]) -> Value:
        a, b = (statistic(select(rows, **{key: value})) for value in (first, second))
        share = a.value / b.value
        return Value(share, float(np.hypot(a.error, share * b.error) / abs(b.value)))

    return compare
