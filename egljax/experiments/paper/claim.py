"""A quantitative claim of the paper, and whether a measured value bears it out."""

import dataclasses
from typing import Any, Literal

from egljax.experiments.paper.point import Point
from egljax.experiments.paper.results import Value
from egljax.experiments.paper.statistics import Statistic


@dataclasses.dataclass(frozen=True)
class Claim:
    text: str
    paper: str
    points: list[Point]
    """Those of every mode."""
    statistic: Statistic
    allowed: tuple[float, float]
    """The range that the paper's words allow, in the units shown."""
    effect: float
    """The size of what is tested; an error should be at most a third of it."""
    scale: float = 100
    ideal: float | None = 0.0
    """What a perfect method would give, if that has a meaning."""
    varied_share: float = 0
    """The share of its sample to fit again under each setting that the paper leaves open."""
    modes: tuple[str | tuple[str, ...], ...] = ("paper", "defaults", "regauss")
    """The modes behind the table's three columns."""

    def points_in(self, mode: str | tuple[str, ...]) -> list[Point]:
        modes = (mode,) if isinstance(mode, str) else mode
        return [point for point in self.points if point.mode in modes]

    def verdict(self, ours: Value) -> Literal["agrees", "better", "differs"]:
        low, high = self.allowed
        if low - 2 * ours.error <= ours.value <= high + 2 * ours.error:
            return "agrees"
        if self.ideal is None:
            return "differs"
        papers_least_miss = max(low - self.ideal, self.ideal - high)
        return "better" if abs(ours.value - self.ideal) < papers_least_miss else "differs"


def about(value: float) -> dict[str, Any]:
    """A figure that the paper gives as approximate is taken to hold within half of itself."""
    return {"allowed": tuple(sorted((value / 2, 1.5 * value))), "effect": abs(value)}


def within(limit: float) -> dict[str, Any]:
    return {"allowed": (-limit, limit), "effect": limit}
