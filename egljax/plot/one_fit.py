"""One object's fit: its pixels beside its model, and the path that the solver took."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import AsinhNorm, Normalize
from matplotlib.figure import Figure, SubFigure
from matplotlib.lines import Line2D

from egljax.plot.canvas import GREEN, ORANGE, RED, new_figure, say
from egljax.plot.traced import Traced, trace_object

_MOST_ROWS = 4
_ROW_INCHES = 2.9


def fit(image: Any, weight: Any = None, **keywords: Any) -> Figure:
    """Fit one object, and show its data, model, residual and deconvolved galaxy.

    The arguments are those of ``egljax.fit_stamp``. Each of the first four exposures has a row.
    """
    traced = trace_object(image, weight, **keywords)
    figure = new_figure(13, _ROW_INCHES * min(len(traced.image), _MOST_ROWS) + 0.9)
    draw_fit(figure, traced)
    return figure


def draw_fit(figure: Figure | SubFigure, traced: Traced) -> None:
    """The panels of ``fit``."""
    count = len(traced.image)
    rows = figure.subplots(min(count, _MOST_ROWS), 4, squeeze=False)
    for exposure, axes in enumerate(rows):
        _draw_exposure(axes, traced, exposure)
        if count > 1:
            axes[0].set_ylabel(f"exposure {exposure + 1} of {count}")
    titles = ("Data", "Model", "Data − model", "Deconvolved" if traced.has_psf else "Model, finely")
    for ax, title in zip(rows[0], titles, strict=True):
        ax.set_title(title, loc="left", fontsize=11)
    figure.suptitle(traced.headline(), fontsize=11)
    keys = [
        Line2D([], [], color=GREEN, ls="--", label="edge of the mask"),
        Line2D([], [], color=RED, label="basis ellipse, at 1σ and 2σ"),
        Line2D([], [], color=ORANGE, ls="", marker="s", label="pixels left out"),
    ]
    keys = keys if np.isnan(traced.image[:_MOST_ROWS]).any() else keys[:2]
    figure.legend(handles=keys, loc="outside lower center", ncols=3, frameon=False, fontsize=9)


def _draw_exposure(axes: np.ndarray, traced: Traced, exposure: int) -> None:
    data, model, residual, galaxy = axes
    image, fitted, mask = traced.image[exposure], traced.model[exposure], traced.mask[exposure]
    norm = show_pixels(data, traced, exposure)
    if not (traced.located and mask.any()):
        for ax in (model, residual, galaxy):
            say(ax, "No model")
        return
    _show(model, fitted, "gray_r", norm)
    left = np.where(np.isnan(image), np.nan, image - fitted)
    reach = max(np.nanpercentile(np.abs(left[mask]), 99.5), 1e-4 * np.abs(fitted).max())
    _show(residual, left, "RdBu_r", Normalize(-reach, reach))
    fine = traced.galaxy(exposure)
    _show(galaxy, fine, "gray_r", _stretch(fine, fine.max() / 20), image.shape)
    for ax in axes:
        if ax is not galaxy:
            # Padding closes the outline where the mask runs off the stamp.
            y, x = (np.arange(-1, side + 1) for side in mask.shape)
            outline = np.pad(_filled(mask), 1)
            ax.contour(x, y, outline, [0.5], colors=GREEN, linestyles="--", linewidths=1)
        if ax is not residual:
            for radius, width in ((1, 1.3), (2, 0.6)):
                ax.plot(*traced.outline(exposure, radius).T, color=RED, lw=width)
        frame(ax, image.shape, mask)


def _filled(mask: np.ndarray) -> np.ndarray:
    """The convex mask without the holes that bad pixels leave in it."""
    along = [np.maximum.accumulate(mask[::step], 0)[::step] for step in (1, -1)]
    across = [np.maximum.accumulate(mask[:, ::step], 1)[:, ::step] for step in (1, -1)]
    return (along[0] & along[1]) | (across[0] & across[1])


def show_pixels(ax: Axes, traced: Traced, exposure: int) -> Normalize:
    """An exposure, on a scale that shows both its noise and its peak."""
    image = traced.image[exposure]
    known = image[np.isfinite(image)]
    scatter = 1.5 * np.median(np.abs(known - np.median(known))) if known.size else 0
    norm = _stretch(known, max(3 * scatter, known.max(initial=0) / 20))
    _show(ax, image, "gray_r", norm)
    return norm


def _stretch(values: np.ndarray, linear: float) -> Normalize:
    if not linear > 0:
        return Normalize()
    return AsinhNorm(linear, max(values.min(), -linear), max(values.max(), linear))


def _show(ax: Axes, image: np.ndarray, colors: str, norm: Normalize, shape: Any = None) -> None:
    from matplotlib import colormaps

    height, width = shape or image.shape
    extent = (-0.5, width - 0.5, -0.5, height - 0.5)
    palette = colormaps[colors].with_extremes(bad=(ORANGE, 0.5))
    drawn = ax.imshow(image, palette, norm, origin="lower", extent=extent, interpolation="nearest")
    ax.tick_params(labelsize=8)
    bar = ax.figure.colorbar(drawn, cax=ax.inset_axes((1.03, 0, 0.04, 1)), format="%.3g")
    if isinstance(norm, AsinhNorm):
        bar.set_ticks([0, *(float(f"{norm.inverse(share):.1g}") for share in (0.5, 0.7, 0.88))])
        bar.minorticks_off()
    bar.ax.tick_params(labelsize=8)


def frame(ax: Axes, shape: tuple[int, ...], mask: np.ndarray) -> None:
    """Show the whole stamp, or, if the mask is a small part of it, the mask's surroundings."""
    low, high = np.zeros(2), np.array(shape) - 1.0
    if mask.any():
        inside = np.argwhere(mask)
        middle, reach = inside.mean(0), max(np.ptp(inside, axis=0).max(), 12)
        low, high = np.maximum(low, middle - reach), np.minimum(high, middle + reach)
    ax.set(xlim=(low[1] - 0.5, high[1] + 0.5), ylim=(low[0] - 0.5, high[0] + 0.5))
