"""An experiment is a list of points and the panels that show them."""

import dataclasses
import itertools
from typing import Any, NamedTuple

from egljax.experiments.paper.results import select
from egljax.experiments.paper.scene import Point


class Guide(NamedTuple):
    """Reference lines y = a + b x + c x², one for each (a, b, c)."""

    label: str
    lines: tuple[tuple[float, ...], ...]


@dataclasses.dataclass(frozen=True)
class Panel:
    """``y`` against ``x`` for the rows that match ``where``: a line for each mode and ``by``."""

    title: str
    where: dict[str, Any]
    y: str
    x: str = "e"
    by: tuple[str, ...] = ()
    guide: Guide | None = None
    marks: tuple[tuple[float, float], ...] = ()
    """Points (x, y) that the paper quotes."""


@dataclasses.dataclass(frozen=True)
class Experiment:
    title: str
    points: list[Point]
    panels: list[list[Panel]]

    def where(self, **wanted: Any) -> list[Point]:
        """The points with these settings, each once; a tuple allows any of its values."""
        return [point for point in dict.fromkeys(self.points) if select([vars(point)], **wanted)]


def grid(**settings: Any) -> list[Point]:
    """A point for each combination of the settings that are given as tuples."""
    choices = [v if isinstance(v, tuple) else (v,) for v in settings.values()]
    return [Point(**dict(zip(settings, one, strict=True))) for one in itertools.product(*choices)]


def band(label: str, half_width: float) -> Guide:
    return Guide(label, ((half_width,), (-half_width,)))
