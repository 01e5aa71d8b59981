"""How well the PSF model matches the stars."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from egljax.lensing.parts import Catalog
from egljax.plot.canvas import BLUE, GREY, ORANGE, PANEL, new_figure, panel, say
from egljax.plot.columns import as_table, dot_size, thinned, values
from egljax.plot.whisker_map import draw_sticks, map_axes

_MOST_STICKS = 600


def psf_residuals(stars: Catalog) -> Figure:
    """Star minus model, in shape and size, with the stars that were held back set apart.

    ``stars`` has the columns x, y, sigma, e1, e2, model_sigma, model_e1, model_e2 and reserved.
    """
    figure = new_figure(2.5 * PANEL[0], PANEL[1])
    draw_psf_residuals(figure, stars)
    return figure


def draw_psf_residuals(figure: Figure | SubFigure, stars: Catalog) -> None:
    """The three panels of ``psf_residuals``."""
    table = as_table(stars)
    titles = ("Star − model", "PSF shape residuals", "PSF size residuals")
    on_map, shapes, sizes = (
        panel(*pair)[1] for pair in zip(figure.subplots(1, 3), titles, strict=True)
    )
    measured = values(table, "sigma", "e1", "e2")
    model = values(table, "model_sigma", "model_e1", "model_e2")
    size, de1, de2 = residuals = np.array([measured[0] / model[0] - 1, *(measured - model)[1:]])
    reserved = values(table, "reserved")[0] > 0
    used = values(table, "used")[0] > 0 if "used" in table.colnames else ~reserved
    known = np.isfinite(residuals).all(0) & (used | reserved)
    if not known.any():
        for ax in (on_map, shapes, sizes):
            say(ax, "No stars")
        return
    rows = thinned(known, _MOST_STICKS)
    x, y = map_axes(on_map, table[rows])
    draw_sticks(on_map, x, y, de1[rows], de2[rows], np.where(reserved[rows], ORANGE, BLUE))
    edges = np.histogram_bin_edges(size[known], int(np.clip(np.sqrt(known.sum()) * 1.5, 5, 40)))
    for group, name, color in ((~reserved, "used", BLUE), (reserved, "held back", ORANGE)):
        if (rows := np.flatnonzero(known & group)).size:
            label = f"{name}: {_mean(de1[rows])}, {_mean(de2[rows])}"
            shapes.scatter(de1[rows], de2[rows], dot_size(known.sum()), color, label=label, lw=0)
            label = f"{rows.size:,} {name}: {_mean(size[rows])}"
            sizes.hist(size[rows], list(edges), color=color, alpha=0.75, label=label)
    shapes.axhline(0, color=GREY, lw=0.8, zorder=0)
    shapes.set(xlabel="Δe₁", ylabel="Δe₂")
    sizes.set(xlabel="Δσ / σ", ylabel="stars")
    for ax in (shapes, sizes):
        _finish(ax)


def _mean(sample: np.ndarray) -> str:
    error = f" ± {sample.std(ddof=1) / np.sqrt(len(sample)):.4f}" if len(sample) > 1 else ""
    return f"{sample.mean():+.4f}{error}"


def _finish(ax: Axes) -> None:
    ax.axvline(0, color=GREY, lw=0.8, zorder=0)
    ax.locator_params(nbins=5)
    low, high = ax.get_ylim()
    ax.set_ylim(low, high + 0.25 * (high - low))
    ax.legend(fontsize=8, loc="upper left", handletextpad=0.4)
