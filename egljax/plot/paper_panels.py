"""The plots of ``egljax reproduce``."""

import itertools
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, ScalarFormatter

from egljax.experiments.paper.experiment import Experiment, Panel
from egljax.experiments.paper.results import Row, nu_at_99_percent, quantity, select
from egljax.plot.canvas import BLUE, GREEN, GREY, ORANGE, RED, new_figure, panel, say

_MODES = {
    "paper": ("as the paper", ORANGE),
    "paper+blur": ("as the paper, blurred", RED),
    "defaults": ("our defaults", BLUE),
    "optimal": ("optimal test", RED),
    "regauss": ("REGAUSS", GREEN),
}
_STYLES = (("o", "-"), ("s", "--"), ("^", ":"), ("D", "-."))
_AXES = {
    "e": "galaxy e",
    "e_measured": "measured galaxy e",
    "order": "order",
    "psf_order": "order of the PSF's expansion",
    "psf_e": "PSF e",
    "contour": "ν for 99% convergence",
    "converged": "share that converges",
    "bias": "mean Δη",
    "bias_psf": "mean Δη, PSF e = 0.1",
    "leakage": "change in mean Δη from PSF e = 0.1",
    "error_ratio": "rms of Δη / estimated error",
    "signal": "mean e₁ at δ = 0.02",
    "mean_e": "mean e₁ with no shear",
    "mean_e/psf_e": "mean e₁ / PSF e",
    "c/psf_e": "c / PSF e",
    "m": "m",
    "shear_noise": "noise in δ for one galaxy",
}


def experiment_figure(experiment: Experiment, rows: list[Row]) -> Figure:
    """Every panel of an experiment, with one legend."""
    height, width = len(experiment.panels), len(experiment.panels[0])
    figure = new_figure(max(3.3 * width, 8.5), 2.7 * height + 1.2)
    figure.suptitle(experiment.title)
    legend: dict[str, Any] = {}
    cells = figure.subplots(height, width, squeeze=False).flat
    for spec, ax in zip(itertools.chain(*experiment.panels), cells, strict=True):
        _draw(spec, select(rows, **spec.where), panel(ax, spec.title)[1])
        handles, labels = ax.get_legend_handles_labels()
        legend |= dict(zip(labels, handles, strict=True))
    if legend:
        figure.legend(
            legend.values(), legend, loc="outside lower center", ncols=4, frameon=False, fontsize=9
        )
    return figure


def _draw(spec: Panel, rows: list[Row], ax: Axes) -> None:
    if not rows:
        say(ax, "Not measured")
        return
    variants = sorted({tuple(row[k] for k in spec.by if k != "mode") for row in rows})
    series = [(mode, variant) for mode in _MODES for variant in variants]
    span = np.ptp([row[spec.x] for row in rows])
    keys = [k for k in spec.by if k != "mode"]
    drawn = 0
    for mode, variant in series:
        wanted = dict(zip(keys, variant, strict=True))
        if not (some := select(rows, mode=mode, **wanted)):
            continue
        x, y, error = _curve(spec, some)
        marker, line = _STYLES[variants.index(variant) % len(_STYLES)]
        label = ", ".join([_MODES[mode][0], *(_words(k, v) for k, v in wanted.items())])
        # A small shift keeps curves that coincide from hiding each other.
        style = {"marker": marker, "ls": line, "color": _MODES[mode][1], "ms": 4, "lw": 1.1}
        ax.errorbar(x + 0.006 * span * drawn, y, error, label=label, **style)
        drawn += 1
    if spec.guide:
        x = np.linspace(*ax.get_xlim())
        for terms in spec.guide.lines:
            ax.plot(x, np.polyval(terms[::-1], x), color=GREY, ls=":", label=spec.guide.label)
    for mark in spec.marks:
        ax.plot(*mark, "k*", ms=10, label="the paper's contour")
    size = "r_b" if rows[0]["psf"] == "airy" else "minor-axis FWHM (pixels)"
    ax.set(xlabel=_AXES.get(spec.x, size), ylabel=_AXES[spec.y])
    ax.grid(color=GREY, alpha=0.15)
    if spec.x.endswith("order"):
        ax.set_xticks(sorted({row[spec.x] for row in rows}))
    if spec.y == "contour":
        ax.set(yscale="log", yticks=sorted({row["nu"] for row in rows}))
        ax.yaxis.set(major_formatter=ScalarFormatter(), minor_formatter=NullFormatter())


def _curve(spec: Panel, rows: list[Row]) -> tuple[np.ndarray, Any, Any]:
    if spec.y == "contour":
        x = sorted({row[spec.x] for row in rows})
        return np.array(x), [nu_at_99_percent(select(rows, **{spec.x: at})) for at in x], None
    rows = sorted(rows, key=lambda row: row[spec.x])
    y, error = np.transpose([quantity(row, spec.y) for row in rows])
    return np.array([row[spec.x] for row in rows]), y, error


def _words(key: str, value: Any) -> str:
    if key == "diagonal":
        return "diagonal" if value else "along x"
    if key == "psf":
        return "integrated" if value == "pixel" else "sampled"
    if key == "nu_is":
        return "ν of the flux" if value == "flux" else "ν = matched S/N"
    return f"{ {'size': 'r_b', 'psf_e': 'PSF e', 'nu': 'ν'}.get(key, key) } = {value:g}"
