"""Checks on a catalogue: one panel each, all at a glance, and against a simulation's truth."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter
from numpy.typing import ArrayLike

from egljax.data.foreign import Given
from egljax.errors import InputError
from egljax.flags import Flag
from egljax.lensing.parts import Catalog
from egljax.plot.canvas import BLUE, GREEN, GREY, ORANGE, PANEL, RED, new_figure, panel, say
from egljax.plot.columns import (
    as_table,
    dot_size,
    fatal,
    flag_bits,
    galaxies,
    point_like,
    thinned,
    unit_label,
    valid,
    values,
)
from egljax.plot.fitted import Stamp
from egljax.plot.one_fit import draw_fit
from egljax.plot.whisker_map import whiskers

_OBJECTS_PER_BIN = 25
_MOST_BINS = 8
#: PSF shapes that differ by less than this give no lever for a slope.
_SMALLEST_PSF_SPREAD = 1e-3

_COMPONENTS = (("e₁", BLUE), ("e₂", ORANGE))


def size_magnitude(catalog: Catalog, ax: Axes | None = None) -> Figure:
    """Observed size against magnitude. Stars lie on a flat line at the size of the PSF."""
    table = as_table(catalog)
    figure, ax = panel(ax, "Size against magnitude")
    size_name = "observed_sigma" if "observed_sigma" in table.colnames else "sigma"
    flux, size = values(table, "flux", size_name)
    shown, good = (flux > 0) & (size > 0) & np.isfinite(flux + size), valid(table)
    if not shown.any():
        say(ax, "No object has a size and a flux")
        return figure
    zero_point = table.meta.get("MAGZERO")
    star = point_like(table)
    kinds = (
        (good & ~star, "galaxy", BLUE),
        (~good & ~star, "no shape", RED),
        (star, "star-like", GREEN),
    )
    for rows, label, color in kinds:
        if (picked := thinned(shown & rows)).size:
            magnitude = (zero_point or 0) - 2.5 * np.log10(flux[picked])
            area = dot_size(shown.sum())
            ax.scatter(magnitude, size[picked], area, color, linewidths=0, label=label, alpha=0.7)
    if "psf_sigma" in table.colnames:
        psf = values(table, "psf_sigma")[0]
        if (psf > 0).any():
            ax.axhline(float(np.median(psf[psf > 0])), color="black", lw=0.8, label="median PSF")
    ax.set(
        xlabel="−2.5 log₁₀ flux" if zero_point is None else "magnitude",
        ylabel=f"{size_name.replace('_sigma', ' ').removesuffix('sigma')}σ"
        + unit_label(table, size_name),
        yscale="log",
    )
    if np.divide(*ax.get_ylim()) > 1 / 3:
        ax.set_yscale("linear")
    else:
        ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        ax.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
        ax.yaxis.set_minor_formatter(NullFormatter())
    ax.margins(y=0.15)
    ax.locator_params("x", nbins=6)
    legend = ax.legend(loc="upper center", fontsize=8, ncols=4, columnspacing=1, handletextpad=0.3)
    for handle in legend.legend_handles:
        getattr(handle, "set_sizes", lambda _: None)([24])
    return figure


def flag_counts(catalog: Catalog, ax: Axes | None = None) -> Figure:
    """How many objects have each flag, and whether it costs them their shape.

    Star-like objects have no shape to lose, so they are counted apart.
    """
    table = as_table(catalog)
    star = point_like(table)
    bits = flag_bits(table)[~star]
    others = " not star-like" if star.any() else ""
    figure, ax = panel(ax, f"Flags: {galaxies(table).sum():,} valid of {len(bits):,}{others}")
    bars = [("star-like", np.count_nonzero(star), GREEN)] * bool(star.any())
    bars.append(("no flag", np.count_nonzero(bits == 0), BLUE))
    for flag in sorted(Flag, key=lambda flag: bool(flag & fatal(table))):
        if count := np.count_nonzero(bits & int(flag)):
            bars.append((str(flag.name), count, RED if flag & fatal(table) else ORANGE))
    for color, label in ((GREEN, None), (BLUE, None), (ORANGE, "shape kept"), (RED, "shape lost")):
        if rows := [row for row, bar in enumerate(bars) if bar[2] == color]:
            counts = [bars[row][1] for row in rows]
            drawn = ax.barh(rows, counts, color=color, label=label)
            ax.bar_label(drawn, [f"{count:,}" for count in counts], padding=3, fontsize=9)
    ax.set_yticks(range(len(bars)), [name for name, _, _ in bars])
    ax.set(ylim=(1.12 * max(len(bars), 4), -0.6), xlabel="objects")
    ax.set_xlim(0, 1.2 * max(1, *(int(bar[1]) for bar in bars)))
    ax.locator_params("x", nbins=4, integer=True)
    if bits.any():
        ax.legend(loc="lower right", fontsize=9, ncols=2, frameon=False, columnspacing=1)
    return figure


def psf_leakage(catalog: Catalog, ax: Axes | None = None) -> Figure:
    """Mean shape in bins of PSF shape. A slope means that the PSF was not fully removed."""
    table = as_table(catalog)
    figure, ax = panel(ax, "Mean shape against PSF shape")
    good = table[galaxies(table)]
    if "psf_e1" in good.colnames:
        good = good[(values(good, "psf_sigma")[0] > 0)]
    if "psf_e1" not in good.colnames or len(good) < 2:
        say(ax, "Needs two valid shapes,\nfitted with a PSF")
        return figure
    for name, label, color, marker in (("e1", "e₁", BLUE, "o"), ("e2", "e₂", ORANGE, "s")):
        psf, shape = values(good, f"psf_{name}", name)
        varies = len(good) >= 2 * _OBJECTS_PER_BIN and psf.std() > _SMALLEST_PSF_SPREAD
        if varies:
            line, covariance = np.polyfit(psf, shape, 1, cov=True)
            ends = np.percentile(psf, [1, 99])
            ax.plot(ends, np.polyval(line, ends), color=color, lw=1)
            label += f": slope {line[0]:+.3f} ± {np.sqrt(covariance[0, 0]):.3f}"
        count = min(len(good) // _OBJECTS_PER_BIN, _MOST_BINS) if varies else 1
        bins = np.array_split(np.argsort(psf, kind="stable"), count)
        means = [(psf[rows].mean(), shape[rows].mean()) for rows in bins]
        errors = [shape[rows].std(ddof=1) / np.sqrt(len(rows)) for rows in bins]
        if not varies:
            label += f": mean {means[0][1]:+.4f} ± {errors[0]:.4f}"
        x, y = np.transpose(means)
        ax.errorbar(x, y, errors, fmt=marker, color=color, ms=4, label=label)
    ax.axhline(0, color=GREY, lw=0.8, zorder=0)
    low, high = ax.get_xlim()
    ax.set(xlabel="PSF shape", ylabel="mean shape", xlim=(min(low, -0.01), max(high, 0.01)))
    ax.locator_params("x", nbins=6)
    ax.margins(y=0.3)
    ax.legend(fontsize=9, loc="upper left")
    return figure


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
