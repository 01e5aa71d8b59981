"""Whisker maps: of the galaxies' shapes, and of the stars' residuals from the PSF model."""

import numpy as np
from astropy.table import Table
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import FuncFormatter, MaxNLocator, MultipleLocator

from egljax.lensing.parts import Catalog
from egljax.plot.canvas import BLUE, GREY, ORANGE, PANEL, new_figure, panel, say
from egljax.plot.columns import as_table, dot_size, galaxies, thinned, valid, values

_MOST_STICKS = 400
_OBJECTS_PER_CELL = 20
_MOST_CELLS_ACROSS = 20

_MOST_STARS = 600


def whiskers(catalog: Catalog, ax: Axes | None = None) -> Figure:
    """A stick along each galaxy's major axis; in a large catalogue, along the local mean."""
    table = as_table(catalog)
    figure, ax = panel(ax, "Shapes")
    x, y = map_axes(ax, table)
    e1, e2 = values(table, "e1", "e2")
    x, y, e1, e2 = np.compress(galaxies(table) & np.isfinite(x + y), [x, y, e1, e2], 1)
    if not len(x):
        say(ax, "Every valid shape is star-like" if valid(table).any() else "No valid shape")
    elif len(x) <= _MOST_STICKS:
        draw_sticks(ax, x, y, e1, e2, BLUE)
    else:
        across = min(int(np.sqrt(len(x) / _OBJECTS_PER_CELL)), _MOST_CELLS_ACROSS)
        count = np.histogram2d(x, y, across)[0]
        # A nearly empty cell has a long, noisy stick.
        filled = count >= min(np.median(count[count > 0]) / 4, _OBJECTS_PER_CELL)
        sums = (np.histogram2d(x, y, across, weights=each)[0] for each in (x, y, e1, e2))
        x, y, e1, e2 = (total[filled] / count[filled] for total in sums)
        draw_sticks(ax, x, y, e1, e2, BLUE)
        panel(ax, f"Mean shapes, of about {np.median(count[filled]):,.0f} each")
    return figure


def map_axes(ax: Axes, table: Table) -> np.ndarray:
    """Lay out the axes so that the shapes' first axis points right, and return the positions."""
    if table.meta.get("FRAME") != "sky" or not {"ra", "dec"} <= set(table.colnames):
        if table.meta.get("COMMAND") == "fit":
            return _in_file_order(ax, len(table))
        ax.set(xlabel="x (pixels)", ylabel="y (pixels)")
        ax.set_aspect(1, adjustable="datalim")
        return values(table, "x", "y")
    ra, dec = values(table, "ra", "dec")
    known = np.isfinite(ra + dec)
    middle_ra = np.angle(np.exp(1j * np.radians(ra[known])).sum(), deg=True) % 360
    middle_dec = np.median(dec[known]) if known.any() else 0
    ax.set(xlabel="right ascension (deg)", ylabel="declination (deg)")
    ax.set_aspect(1 / max(np.cos(np.radians(middle_dec)), 1e-3), adjustable="datalim")
    ax.xaxis.set_inverted(True)
    ax.xaxis.set_major_locator(MaxNLocator(4))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{round(value, 7) % 360:.10g}"))
    ax.ticklabel_format(axis="y", useOffset=False)
    return np.array([(ra - middle_ra + 180) % 360 - 180 + middle_ra, dec])


def _in_file_order(ax: Axes, count: int) -> np.ndarray:
    """Positions for stamps, which have none on a map: in rows, like the words on a page."""
    across = max(1, int(np.ceil(np.sqrt(count))))
    along = np.arange(count) % across
    ax.set(xlabel="stamps in file order: place along the line", ylabel="first stamp of the line")
    ax.yaxis.set_inverted(True)
    ax.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    ax.yaxis.set_major_locator(MultipleLocator(across * -(-across // 6)))
    return np.array([along, np.arange(count) - along], float)


def draw_sticks(
    ax: Axes, x: np.ndarray, y: np.ndarray, e1: np.ndarray, e2: np.ndarray, color: str | np.ndarray
) -> None:
    """Sticks of length |e|, at the angle that they have on the page, with a key."""
    size, angle = np.hypot(e1, e2), np.arctan2(e2, e1) / 2
    typical = float(f"{np.percentile(size, 80):.1g}") or 0.1
    sticks = ax.quiver(
        *(x, y, size * np.cos(angle), size * np.sin(angle)),
        headwidth=1,
        headlength=0,
        headaxislength=0,
        pivot="middle",
        color=color,
        width=0.005,
        scale=typical * np.clip(1.6 * np.sqrt(len(x)), 14, 28),
    )
    ax.quiverkey(sticks, 0.93, 1.035, typical, f"|e| = {typical:g}", labelpos="W", color="black")
    ax.margins(0.08)


def psf_residuals(stars: Catalog) -> Figure:
    """Star minus model, in shape and size, with the stars that were reserved set apart.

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
    rows = thinned(known, _MOST_STARS)
    x, y = map_axes(on_map, table[rows])
    draw_sticks(on_map, x, y, de1[rows], de2[rows], np.where(reserved[rows], ORANGE, BLUE))
    edges = np.histogram_bin_edges(size[known], int(np.clip(np.sqrt(known.sum()) * 1.5, 5, 40)))
    for group, name, color in ((~reserved, "used", BLUE), (reserved, "reserved", ORANGE)):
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
