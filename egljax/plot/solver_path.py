"""The steps of one fit, which show why it failed."""

import textwrap
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from egljax.flags import Flag
from egljax.plot.canvas import BLUE, GREEN, GREY, ORANGE, RED, new_figure, panel, say
from egljax.plot.one_fit import frame, show_pixels
from egljax.plot.traced import Traced, trace_object

#: Steps smaller than this are drawn at it, as a logarithmic axis has no zero.
_SMALLEST_STEP = 1e-7


def newton_path(image: Any, weight: Any = None, **keywords: Any) -> Figure:
    """Fit one object, and show its basis ellipse at every step, with what its flags mean.

    The arguments are those of ``egljax.fit_stamp``.
    """
    traced = trace_object(image, weight, **keywords)
    advice = Flag(int(traced.result.flags)).explain().splitlines() if traced.result.flags else []
    lines = [part for line in advice for part in textwrap.wrap(line, 170)]
    figure = new_figure(13, 4.3 + 0.17 * len(lines))
    figure.suptitle(traced.headline(), fontsize=11)
    if lines:
        figure.supxlabel("\n".join(lines), x=0.01, ha="left", fontsize=9)
    titles = ("The basis ellipse, at 2σ", "Its shape", "The length of each step")
    stamp, plane, steps = (
        panel(*pair)[1] for pair in zip(figure.subplots(1, 3), titles, strict=True)
    )
    show_pixels(stamp, traced, 0)
    count = len(traced.path.mu)
    if count < 2:
        for ax in (plane, steps):
            say(ax, "No step was taken")
        return figure
    colors = colormaps["plasma"](np.linspace(0, 0.9, count))
    for step, color in enumerate(colors):
        stamp.plot(*traced.outline(0, 2, step).T, color=color, lw=1)
    frame(stamp, traced.image.shape[1:], traced.mask[0])
    _draw_shapes(plane, traced, colors)
    _draw_steps(steps, traced)
    return figure


def _draw_shapes(ax: Axes, traced: Traced, colors: np.ndarray) -> None:
    eta = traced.path.eta
    size = np.maximum(np.hypot(*eta.T), 1e-12)
    e = eta * (np.tanh(size) / size)[:, None]
    ax.plot(*e.T, color=GREY, lw=0.8, zorder=1)
    dots = ax.scatter(
        e[:, 0], e[:, 1], 22, np.arange(len(e)), cmap="plasma", vmax=(len(e) - 1) / 0.9
    )
    bar = ax.figure.colorbar(dots, label="step", ticks=MaxNLocator(integer=True), aspect=30)
    bar.ax.set_ylim(0, len(e) - 1)
    ax.plot(*e[0], "s", color=colors[0], mfc="none", ms=11, label="start")
    ending = (GREEN, "o", "root") if traced.result.ok else (RED, "X", "last try")
    ax.plot(*e[-1], ending[1], color=ending[0], mfc="none", ms=13, label=ending[2])
    ax.set(xlabel="e₁", ylabel="e₂")
    ax.set_aspect(1, adjustable="datalim")
    ax.locator_params(nbins=5)
    ax.margins(0.15)
    ax.legend(fontsize=9, markerscale=0.7)


def _draw_steps(ax: Axes, traced: Traced) -> None:
    center, mu, eta = traced.path
    changes = {
        "centre, in σ": (np.hypot(*np.diff(center, axis=0).T) / np.exp(mu[1:]), BLUE),
        "size, ln σ": (np.abs(np.diff(mu)), GREEN),
        "shape, η": (np.hypot(*np.diff(eta, axis=0).T), ORANGE),
    }
    for label, (change, color) in changes.items():
        if change.any():
            shown = np.where(change > 0, np.maximum(change, _SMALLEST_STEP), np.nan)
            ax.semilogy(np.arange(1, len(mu)), shown, "o-", color=color, ms=3, lw=1, label=label)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="step")
    if ax.lines:
        ax.legend(fontsize=9)
