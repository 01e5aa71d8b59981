"""Means over the fits that succeeded, with errors that allow for fits that share their noise."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np


@dataclasses.dataclass(frozen=True)
class Mean:
    """A mean, and each independent group's share of its deviation.

    Sums and differences of means over the same groups keep the correlation between them.
    """

    value: np.ndarray
    deviations: np.ndarray

    @property
    def error(self) -> np.ndarray:
        groups = len(self.deviations)
        return np.sqrt(np.sum(self.deviations**2, 0) * groups / (groups - 1))

    def __add__(self, other: "Mean") -> "Mean":
        return Mean(self.value + other.value, self.deviations + other.deviations)

    def __sub__(self, other: "Mean") -> "Mean":
        return self + other * -1

    def __mul__(self, factor: Any) -> "Mean":
        return Mean(self.value * factor, self.deviations * factor)

    def along(self, direction: np.ndarray) -> "Mean":
        """The projection of a mean vector."""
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


def jackknifed(
    figure: Callable[[np.ndarray], Any], sums: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A figure of the total of independent ``sums``, and its error from leaving out each one."""
    total = sums.sum(0)
    without = np.array([figure(total - one) for one in sums])
    return np.asarray(figure(total)), without.std(0) * np.sqrt(len(sums) - 1)
