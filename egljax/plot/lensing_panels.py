"""Pictures of the shear: mass maps, a tangential profile, and the curves behind a null test."""

import itertools

import numpy as np
from astropy.table import Table
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from egljax import lensing
from egljax.lensing.advice import WORDS
from egljax.lensing.parts import Catalog
from egljax.plot.canvas import BLUE, GREEN, GREY, ORANGE, PANEL, PURPLE, SKY, new_figure, panel, say
from egljax.plot.columns import unit_label, values

_STYLES = tuple(zip((BLUE, ORANGE, GREEN, PURPLE, SKY, GREY), "os^vDx", strict=True))
_CONTOURS = np.array([-20, -10, -5, -3, 3, 5, 10, 20])
#: The share of a bin by which curves are set apart, so that their error bars can be seen.
_NUDGE = 0.08


def mass_map(source: lensing.MassMap | Catalog) -> Figure:
    """The E and B modes of the convergence on one scale, from a ``MassMap`` or a catalogue."""
    found = source if isinstance(source, lensing.MassMap) else lensing.mass_map(source)
    figure = new_figure(2.3 * PANEL[0], 1.1 * PANEL[1])
    limit = max(np.nanmax(np.abs([found.e, found.b])), 3 * np.nanmedian(found.noise))
    smoothing = f"smoothed by σ = {found.smoothing:.3g} {found.unit}"
    modes = {f"E modes, {smoothing}": found.e, "B modes": found.b}
    for ax, (title, kappa) in zip(figure.subplots(1, 2), modes.items(), strict=True):
        draw_map(ax, found, kappa, title, limit)
        with np.errstate(divide="ignore", invalid="ignore"):
            sigmas = np.nan_to_num(kappa / found.noise, posinf=0, neginf=0)
        levels = _CONTOURS[(sigmas.min() < _CONTOURS) & (sigmas.max() > _CONTOURS)]
        if levels.size and min(sigmas.shape) > 1:
            style = {"colors": "black", "linewidths": 0.6}
            ax.contour(sigmas, levels, origin="lower", extent=found.extent, **style)
    return figure


def draw_map(
    ax: Axes, grid: lensing.MassMap, kappa: np.ndarray, title: str, limit: float | None = None
) -> None:
    """One convergence on the samples of ``grid``, coloured from −``limit`` to ``limit``."""
    panel(ax, title)
    limit = limit or float(np.nanmax(np.abs(kappa)))
    palette = colormaps["RdBu_r"].with_extremes(bad="#dddddd")
    drawn = ax.imshow(kappa, palette, vmin=-limit, vmax=limit, origin="lower", extent=grid.extent)
    ax.figure.colorbar(drawn, cax=ax.inset_axes((1.03, 0, 0.04, 1)), label="κ")
    first, second = grid.center
    if grid.unit == "arcmin":
        ax.set_xlabel(f"west of RA {first:.4f}° (arcmin)")
        ax.set_ylabel(f"north of Dec {second:+.4f}° (arcmin)".replace("-", "−"))
    else:
        ax.set(xlabel=f"x − {first:.0f} (pixels)", ylabel=f"y − {second:.0f} (pixels)")


def tangential_shear(profile: Table, ax: Axes | None = None) -> Figure:
    """The table of ``egljax.lensing.tangential_shear``: tangential and cross shear by radius."""
    figure, ax = panel(ax, "Shear about the centre")
    of_cross = "cross_error" if "cross_error" in profile.colnames else "error"
    for place, (label, errors) in enumerate((("tangential", "error"), ("cross", of_cross))):
        radius, shear, error = values(profile, "radius", label, errors)
        color, marker = _STYLES[place]
        ax.errorbar(radius * 1.02**place, shear, error, fmt=marker, color=color, ms=4, label=label)
    ax.axhline(0, color=GREY, lw=0.8, zorder=0)
    ax.set(xlabel="radius" + unit_label(profile, "radius"), ylabel="reduced shear")
    _logarithmic(ax)
    ax.legend(fontsize=9, frameon=False)
    return figure


def null_test(test: lensing.NullTest, ax: Axes | None = None) -> Figure:
    """The binned values behind one test of ``egljax.lensing.check``, with their errors."""
    figure, ax = panel(ax or new_figure(4.6, 3.5).add_subplot(), test.title)
    # ρ0 is the PSF's own correlation: it is not tested, and would hide the rest.
    curves = [curve for curve in test.curves if curve.label != "ρ0"]
    if not curves:
        say(ax, test.verdict.capitalize())
        return figure
    of_pairs = test.x_label.startswith(("separation", "aperture"))
    for place, (curve, (color, marker)) in enumerate(zip(curves, itertools.cycle(_STYLES))):
        x = np.log(curve.x) if of_pairs else curve.x
        x = x + _NUDGE * (place - (len(curves) - 1) / 2) * (np.ptp(x) or 1) / len(x)
        x = np.exp(x) if of_pairs else x
        ax.errorbar(x, curve.y, curve.error, fmt=marker, c=color, ms=4, lw=1, label=curve.label)
    ax.axhline(0, color=GREY, lw=0.8, zorder=0)
    ax.set(xlabel=test.x_label, ylabel=WORDS[test.name].y_label)
    ax.ticklabel_format(axis="y", scilimits=(-4, 4), useMathText=True)
    ax.yaxis.get_offset_text().set_x(-0.16)
    if of_pairs:
        _logarithmic(ax)
    else:
        ax.locator_params("x", nbins=5)
    low, high = ax.get_ylim()
    columns = 2 if len(curves) == 4 else len(curves)
    ax.set_ylim(low, high + 0.14 * (high - low) * len(curves) / columns)
    ax.legend(fontsize=8, loc="upper center", ncols=columns, columnspacing=0.8, handletextpad=0.2)
    return figure


def _logarithmic(ax: Axes) -> None:
    ax.set_xscale("log")
    low, high = ax.get_xlim()
    ax.set_xlim(low / 1.2, high * 1.2)
    ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    ax.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    ax.xaxis.set_minor_formatter(NullFormatter())
