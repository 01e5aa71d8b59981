"""Several panels on one figure: a catalogue at a glance, and a simulation's outcome."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from numpy.typing import ArrayLike

from egljax.data.foreign import Given
from egljax.errors import InputError
from egljax.lensing.parts import Catalog
from egljax.plot.canvas import BLUE, GREY, ORANGE, PANEL, new_figure, panel, say
from egljax.plot.catalog_panels import flag_counts, psf_leakage, size_magnitude
from egljax.plot.columns import as_table, dot_size, thinned, valid, values
from egljax.plot.fitted import Stamp
from egljax.plot.one_fit import draw_fit
from egljax.plot.whisker_map import whiskers

_COMPONENTS = (("e₁", BLUE), ("e₂", ORANGE))


def catalog(catalog: Catalog) -> Figure:
    """The whisker map, size against magnitude, flag counts and mean shape against PSF shape."""
    table = as_table(catalog)
    figure = new_figure(2 * PANEL[0], 2 * PANEL[1])
    panels = (whiskers, size_magnitude, flag_counts, psf_leakage)
    for draw, ax in zip(panels, figure.subplots(2, 2).flat, strict=True):
        draw(table, ax)
    return figure


def recovery(
    catalog: Catalog, true_e: ArrayLike, example: tuple[Given, Given, Given] | None = None
) -> Figure:
    """Measured against true shapes, their errors and the flags.

    ``example`` is one object's (image, weight, psf), whose fit is shown above them.
    """
    table, true = as_table(catalog), np.asarray(true_e, float)
    if true.shape != (len(table), 2):
        raise InputError(f"true_e has the shape {true.shape}, not ({len(table)}, 2)")
    figure = new_figure(13, 4 if example is None else 7.8)
    lower: Figure | SubFigure = figure
    if example is not None:
        upper, lower = figure.subfigures(2, height_ratios=(3.8, 4), squeeze=False)[:, 0]
        image, weight, psf = example
        draw_fit(upper, Stamp.of(image, weight, psf=psf))
    left, middle, right = lower.subplots(1, 3)
    good = valid(table)
    measured, error = values(table[good], "e1", "e2"), values(table[good], "e1_err", "e2_err")
    _against_truth(panel(left, "Recovered against true")[1], measured, true[good].T)
    _pulls(panel(middle, "Are the errors right?")[1], (measured - true[good].T) / error)
    flag_counts(table, right)
    return figure


def _against_truth(ax: Axes, measured: np.ndarray, true: np.ndarray) -> None:
    rows = thinned(np.ones(true.shape[1], bool), 5000)
    for x, y, (name, color) in zip(true, measured, _COMPONENTS, strict=True):
        ax.scatter(x[rows], y[rows], dot_size(len(rows)) + 1, color, lw=0, alpha=0.7, label=name)
    ax.axline((0, 0), slope=1, color="black", lw=0.8, label="measured = true")
    ax.set(xlabel="true shape", ylabel="measured shape")
    ax.legend(fontsize=9, loc="upper left", markerscale=2, frameon=False)


def _pulls(ax: Axes, pulls: np.ndarray) -> None:
    if pulls.shape[1] < 2:
        say(ax, "Needs two valid shapes")
        return
    edges = np.linspace(-4, 4, 33)
    for pull, (name, color) in zip(pulls, _COMPONENTS, strict=True):
        density = np.histogram(pull, edges)[0] / (len(pull) * np.diff(edges))
        ax.stairs(density, edges, color=color, lw=1.5, label=f"{name}: width {pull.std():.2f}")
    x = np.linspace(-4, 4, 200)
    gaussian = np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi)
    ax.fill_between(x, gaussian, color=GREY, alpha=0.25, lw=0, label="unit Gaussian")
    ax.set(xlabel="(measured − true) / reported error", ylabel="density")
    ax.set_ylim(0, 1.15 * ax.get_ylim()[1])
    ax.legend(fontsize=9, loc="upper left", frameon=False)
