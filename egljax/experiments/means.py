"""Means and biases with their errors, from groups of measurements that share no noise."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike


class Estimate(NamedTuple):
    """A value and its standard error. It prints to two figures of the error."""

    value: float
    error: float

    def scaled(self, factor: float) -> "Estimate":
        return Estimate(self.value * factor, self.error * abs(factor))

    def __str__(self) -> str:
        places = max(1 - math.floor(math.log10(self.error)), 0) if 0 < self.error < math.inf else 5
        return f"{self.value:+.{places}f} ± {self.error:.{places}f}"


def jackknife(figures: Callable[..., ArrayLike], *sums: np.ndarray) -> list[Estimate]:
    """The ``figures`` of the totals of the ``sums``, with errors from leaving out one group.

    The first axis of each array runs over the same independent groups, such as scenes.
    """
    totals, groups = [values.sum(0) for values in sums], len(sums[0])
    without = [
        np.ravel(figures(*(total - values[k] for total, values in zip(totals, sums, strict=True))))
        for k in range(groups)
    ]
    errors = np.std(without, 0) * np.sqrt(groups - 1)
    return list(map(Estimate, np.ravel(figures(*totals)).tolist(), errors.tolist()))


@dataclasses.dataclass(frozen=True)
class Mean:
    """A mean, and each independent group's share of its deviation: the jackknife, to first order.

    Sums and differences of means over the same groups keep the correlation between them.
    """

    value: np.ndarray
    deviations: np.ndarray

    @property
    def error(self) -> np.ndarray:
        groups = len(self.deviations)
        return np.sqrt(np.sum(self.deviations**2, 0) * groups / (groups - 1))

    def estimates(self) -> list[Estimate]:
        """Each component with its error."""
        return list(map(Estimate, np.ravel(self.value).tolist(), np.ravel(self.error).tolist()))

    def __add__(self, other: "Mean | float") -> "Mean":
        if isinstance(other, Mean):
            return Mean(self.value + other.value, self.deviations + other.deviations)
        return Mean(self.value + other, self.deviations)

    def __sub__(self, other: "Mean | float") -> "Mean":
        return self + other * -1

    def __mul__(self, factor: Any) -> "Mean":
        return Mean(self.value * factor, self.deviations * factor)

    def __matmul__(self, direction: np.ndarray) -> "Mean":
        return Mean(self.value @ direction, self.deviations @ direction)

    def root(self) -> "Mean":
        """The square root, which turns a mean square into an rms."""
        root = np.sqrt(self.value)
        return Mean(root, self.deviations / (2 * np.where(root == 0, 1, root)))


def mean(values: np.ndarray) -> Mean:
    """The mean of ``values`` (groups, members, ...) over its first two axes, leaving out NaN."""
    counts, sums = np.sum(~np.isnan(values), 1), np.nansum(values, 1, dtype=float)
    total = np.where(counts.sum(0) > 0, counts.sum(0), np.nan)
    value = sums.sum(0) / total
    return Mean(value, (sums - value * counts) / total)


_Shear = TypeVar("_Shear", np.ndarray, Mean)


def m_and_c(plus: _Shear, minus: _Shear, shear: np.ndarray) -> tuple[_Shear, _Shear]:
    """m along ``shear``, and both components of c, in measured = (1 + m) shear + c.

    ``plus`` and ``minus`` are the two components that were measured at +shear and at −shear.
    """
    return (plus - minus) @ (shear / (2 * shear @ shear)) - 1, (plus + minus) * 0.5
