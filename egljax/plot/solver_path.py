"""One fit, run a step at a time and drawn, to show why it failed."""

import textwrap
from collections.abc import Callable
from typing import NamedTuple, TypeVar, cast

import jax
import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from egljax.basis.packing import size
from egljax.batch.schedule import run_batch
from egljax.batch.source import ChunkSource
from egljax.data.foreign import Given
from egljax.flags import FATAL, Flag
from egljax.observe.exposures import Exposures
from egljax.observe.scene import StampScene
from egljax.plot.canvas import BLUE, GREEN, GREY, ORANGE, RED, new_figure, panel, say
from egljax.plot.fitted import Stamp, headline
from egljax.plot.one_fit import frame, show_pixels
from egljax.solver import stages
from egljax.solver.observation import Observation
from egljax.solver.pipeline import measure
from egljax.solver.result import FitResult
from egljax.solver.runner import OneObject, Runner
from egljax.solver.search import Search, Stage, most_rounds, run_round

Made = TypeVar("Made")

_TITLES = ("The basis ellipse, at 2σ", "Its shape", "The length of each step")
#: The share of the colour map that is used; the rest is too pale.
_DARK = 0.88
_ROUNDING = 1e-6


class Step(NamedTuple):
    """The basis ellipse at one moment: its centre in the first exposure's pixels, and the rest."""

    xy: np.ndarray
    sigma: float
    eta: np.ndarray
    #: The order of the fit at this step.
    order: int
    deconvolving: bool
    #: Whether the ellipse begins an attempt, so that no Newton step led to it.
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


def newton_path(image: Given, weight: Given = None, **keywords: Given) -> Figure:
    """Fit one object, and show its basis ellipse at every step, with what its flags mean.

    The arguments are those of ``egljax.fit_stamp``.
    """
    stamp = Stamp.of(image, weight, **keywords)
    result, path = fit_in_steps(stamp)
    flags = Flag(int(result.flags)) & (~Flag(0) if result.ok else FATAL)
    advice = flags.explain().splitlines() if flags else []
    lines = [part for line in advice for part in textwrap.wrap(line, 170)]
    figure = new_figure(13, 4.3 + 0.17 * len(lines))
    figure.suptitle(headline(result), fontsize=11)
    if lines:
        figure.supxlabel("\n".join(lines), x=0.01, ha="left", fontsize=9)
    axes = zip(figure.subplots(1, 3), _TITLES, strict=True)
    pixels, plane, lengths = (panel(*pair)[1] for pair in axes)
    show_pixels(pixels, stamp.images[0])
    path = [step for step in path if np.isfinite([*step.xy, step.sigma, *step.eta]).all()]
    if all(step.begins for step in path):
        for ax in (plane, lengths):
            say(ax, "No step was taken")
        return figure
    outlines = [stamp.outline(0, step.xy, 2 * step.sigma, step.eta) for step in path]
    colors = colormaps["plasma"](np.linspace(0, _DARK, len(path)))
    for outline, color in zip(outlines, colors, strict=True):
        pixels.plot(*outline.T, color=color, lw=1 if len(path) < 15 else 0.5)
    frame(pixels, stamp.images[0].shape, np.concatenate(outlines))
    _draw_shapes(plane, path, bool(result.ok))
    _draw_lengths(lengths, path, stamp.jacobian[0])
    return figure


def _draw_shapes(ax: Axes, path: list[Step], ok: bool) -> None:
    eta, begins = np.array([step.eta for step in path]), np.array([step.begins for step in path])
    size = np.maximum(np.hypot(*eta.T), 1e-12)
    e = eta * (np.tanh(size) / size)[:, None]
    for attempt in np.split(e, np.flatnonzero(begins)):
        ax.plot(*attempt.T, color=GREY, lw=0.8, zorder=1)
    numbers = np.arange(len(e))
    dots = ax.scatter(e[:, 0], e[:, 1], 22, numbers, cmap="plasma", vmax=numbers[-1] / _DARK)
    bar = ax.figure.colorbar(dots, label="step", ticks=MaxNLocator(integer=True), aspect=30)
    bar.ax.set_ylim(0, numbers[-1])
    ax.plot(*e[begins].T, "s", color=GREY, mfc="none", ms=10, label="start of a search")
    color, marker, label = (GREEN, "o", "root") if ok else (RED, "X", "last try")
    ax.plot(*e[-1], marker, color=color, mfc="none", ms=14, label=label)
    ax.set(xlabel="e₁", ylabel="e₂")
    ax.set_aspect(1, adjustable="datalim")
    ax.locator_params(nbins=5)
    ax.margins(0.15)
    ax.legend(fontsize=9, markerscale=0.7)


def _draw_lengths(ax: Axes, path: list[Step], jacobian: np.ndarray) -> None:
    xy, sigma, eta, order, deconvolving, begins = map(np.array, zip(*path, strict=True))
    changes = {
        "centre, in σ": (np.hypot(*jacobian @ np.diff(xy, axis=0).T) / sigma[1:], BLUE),
        "size, ln σ": (np.abs(np.diff(np.log(sigma))), GREEN),
        "shape, η": (np.hypot(*np.diff(eta, axis=0).T), ORANGE),
    }
    for label, (change, color) in changes.items():
        shown = np.where((change > _ROUNDING) & ~begins[1:], change, np.nan)
        if np.isfinite(shown).any():
            ax.semilogy(np.arange(1, len(path)), shown, "o-", color=color, ms=3, lw=1, label=label)
    kinds = [
        f"order {n}{', with the PSF' * int(d)}" for n, d in zip(order, deconvolving, strict=True)
    ]
    changed = [k for k in range(len(path)) if k == 0 or kinds[k] != kinds[k - 1]]
    for start, stop in zip(changed, [*changed[1:], len(path)], strict=True):
        ax.axvline(start - 0.5, color=GREY, lw=0.6)
        if stop - start > len(path) / 30:
            place = ax.get_xaxis_transform()
            ax.text(start - 0.3, 0.02, kinds[start], transform=place, rotation=90, size=8, c=GREY)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="step", xlim=(-0.5, len(path) - 0.5))
    if ax.get_legend_handles_labels()[0]:
        low, high = ax.get_ylim()
        ax.set_ylim(low, high * (high / low) ** 0.12)
        ax.legend(fontsize=8, loc="upper center", ncols=3, columnspacing=0.8, handlelength=1.2)
