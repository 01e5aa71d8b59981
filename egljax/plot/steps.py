"""One fit, run a step at a time to record where the solver goes."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar, cast

import jax
import numpy as np
from numpy.typing import ArrayLike

from egljax.basis.packing import size
from egljax.batch.schedule import run_batch
from egljax.batch.source import ChunkSource
from egljax.observe.exposures import Exposures
from egljax.observe.scene import StampScene
from egljax.plot.fitted import Stamp
from egljax.solver import stages
from egljax.solver.observation import Observation
from egljax.solver.pipeline import measure
from egljax.solver.result import FitResult
from egljax.solver.runner import OneObject, Runner
from egljax.solver.search import Search, Stage, most_rounds, run_round

Made = TypeVar("Made")


class Step(NamedTuple):
    """The basis ellipse at one moment: its centre in the first exposure's pixels, and the rest."""

    xy: np.ndarray
    sigma: float
    eta: np.ndarray
    #: The order at which it was reached.
    order: int
    deconvolving: bool
    #: It begins an attempt, and no Newton step led to it.
    begins: bool


def fit_in_steps(stamp: Stamp) -> tuple[FitResult, list[Step]]:
    """One object's result, and the path to it."""
    settings, rules = stamp.settings.static, stamp.settings.rules
    path: list[Step] = []

    def work(runner: Runner, given: Observation, _: np.ndarray) -> tuple[FitResult, jax.Array]:
        return measure(settings, _Stepping(runner, path), given)

    results, _ = run_batch(ChunkSource(stamp.observations), rules, work, size(settings.order), None)
    return results[0], path


class _Stepping(OneObject):
    """A runner for a chunk whose first row is the only object."""

    def __init__(self, runner: Runner, path: list[Step]) -> None:
        self._runner, self._path = runner, path

    def map(
        self, function: Callable[..., Made], *data: object, static: tuple[object, ...] = ()
    ) -> Made:
        return self._runner.map(function, *data, static=static)

    def skips(self, stage: Stage, search: Search) -> bool:
        return self._runner.skips(stage, search)

    def solve(self, stage: Stage, data: object, search: Search) -> Search:
        if stage is stages.PSF_SIZE:
            return self._runner.solve(stage, data, search)
        exposures = data.exposure if isinstance(data, StampScene) else cast(Exposures, data)
        to_pixels = np.linalg.pinv(_first(exposures.jacobian)[0])
        deconvolving = isinstance(data, StampScene) and data.psf is not None

        def note(order: int, begins: bool) -> None:
            center, mu, eta = map(_first, search.ellipse)
            xy = _first(exposures.offset)[0] + to_pixels @ center
            self._path.append(Step(xy, float(np.exp(mu)), eta, order, deconvolving, begins))

        for count in range(int(most_rounds(stage, jax.tree.map(_first, search.rules)))):
            if _first(search.done):
                break
            order = int(_first(search.order))
            if count == 0:
                note(order, begins=True)
            search = self.map(_one_step, data, search, static=(stage,))
            # The count of steps is also reset by the coarse fit's root, which raises the order.
            restarted = bool(_first(search.steps) == 0 and _first(search.order) <= order)
            note(int(_first(search.order)) if restarted else order, begins=restarted)
        return search


def _first(values: ArrayLike) -> np.ndarray:
    return np.asarray(values)[0]


def _one_step(stage: Stage, data: object, search: Search) -> Search:
    return run_round(stage, data, search, 1)
