"""The plots of ``egljax reproduce``."""

import itertools

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from egljax.experiments.paper.experiment import Experiment, Panel
from egljax.experiments.paper.results import Row, contour, quantity, select
from egljax.plot.canvas import BLUE, GREEN, GREY, ORANGE, PURPLE, RED, SKY, new_figure, panel, say

_MODES = {
    "paper": ("as the paper", ORANGE),
    "paper+blur": ("as the paper, blurred", RED),
    "defaults": ("our defaults", BLUE),
    "optimal": ("optimal test", RED),
    "regauss": ("REGAUSS", GREEN),
}
_COLORS = (GREEN, BLUE, ORANGE, RED, PURPLE, SKY, "black")
_STYLES = (("o", "-"), ("s", "--"), ("^", ":"), ("D", "-."))
_AXES = {
    "e": "galaxy e",
    "e_measured": "measured galaxy e",
    "order": "order",
    "nu": "ν",
    "1/wings": "1 / (radius of the cut, in λ/D)",
    "shear_error": "shear error",
    "1/nu^2": "1/ν²",
    "psf_e": "PSF e",
    "contour": "ν for 99% convergence",
    "converged": "share that converges",
    "bias": "mean Δη",
    "bias_psf": "mean Δη, PSF e = 0.1",
    "leakage": "leakage, at PSF e = 0.1",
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
    legend: dict[str, Artist] = {}
    cells = figure.subplots(height, width, squeeze=False).flat
    specs = list(itertools.chain(*experiment.panels))
    shown = [select(rows, **spec.where) for spec in specs]
    for spec, some, ax in zip(specs, shown, cells, strict=True):
        # A variant keeps its style in every panel, so that one legend serves them all.
        variants = sorted({tuple(row[k] for k in spec.by) for row in itertools.chain(*shown)})
        _draw(spec, some, variants, panel(ax, spec.title)[1])
        handles, labels = ax.get_legend_handles_labels()
        legend |= dict(zip(labels, handles, strict=True))
    if legend:
        figure.legend(
            legend.values(), legend, loc="outside lower center", ncols=4, frameon=False, fontsize=9
        )
    return figure


def _draw(spec: Panel, rows: list[Row], variants: list[tuple[str | float, ...]], ax: Axes) -> None:
    if not rows:
        say(ax, "Not measured")
        return
    modes = [mode for mode in _MODES if select(rows, mode=mode)]
    span = np.ptp([quantity(row, spec.x).value for row in rows])
    drawn = 0
    for mode, (index, variant) in itertools.product(modes, enumerate(variants)):
        wanted = dict(zip(spec.by, variant, strict=True))
        if not (some := select(rows, mode=mode, **wanted)):
            continue
        x, y, error = _curve(spec, some)
        name, color = _MODES[mode]
        words = [_words(key, value) for key, value in wanted.items()]
        if len(modes) == 1 and words:
            color = _COLORS[index % len(_COLORS)]
        else:
            words = [name, *(word for word in words if word != "order 4")]
        marker, line = _STYLES[index % len(_STYLES)]
        label = ", ".join(filter(None, words))
        # A small shift keeps curves that coincide from hiding each other.
        shift = 0.006 * span * drawn
        ax.errorbar(x + shift, y, error, label=label, marker=marker, ls=line, c=color, ms=4, lw=1.1)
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
    if spec.x == "order":
        ax.set_xticks(sorted({row["order"] for row in rows}))
    if spec.y == "contour":
        levels = sorted({row["nu"] for row in rows})
        ax.set(yscale="log", yticks=levels, ylim=(0.9 * levels[0], 1.1 * levels[-1]))
        ax.yaxis.set(major_formatter="{x:g}", minor_formatter=NullFormatter())


def _curve(spec: Panel, rows: list[Row]) -> np.ndarray:
    """x, y and the error in y."""
    if spec.y == "contour":
        points = [(x, *contour(select(rows, size=x))) for x in {row["size"] for row in rows}]
    else:
        points = [(quantity(row, spec.x).value, *quantity(row, spec.y)) for row in rows]
    return np.transpose(sorted(points))


def _words(key: str, value: str | float) -> str:
    if key == "diagonal":
        return "diagonal" if value else "along x"
    if key == "psf":
        return "integrated over pixels" if value == "pixel" else "sampled at their centres"
    if key == "nu_is":
        return {"flux": "ν of the flux", "b00": "ν of b₀₀", "snr": "ν is the S/N"}[str(value)]
    if key == "order":
        return f"order {value}"
    return f"{'r_b' if key == 'size' else key} = {value:g}"
