"""One object's pixels beside its model, and the Gauss-Laguerre functions that make the model."""

import numpy as np
from astropy.stats import mad_std
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import AsinhNorm, Normalize
from matplotlib.figure import Figure, SubFigure
from matplotlib.lines import Line2D
from matplotlib.path import Path
from numpy.typing import ArrayLike

from egljax.data.foreign import Given
from egljax.errors import InputError
from egljax.plot.canvas import GREEN, ORANGE, RED, new_figure, say
from egljax.plot.fitted import Stamp, galaxy, headline, observed
from egljax.solver.result import FitResult

_MOST_ROWS = 4
_ROW_INCHES = 2.9
#: The deconvolved galaxy is drawn with at least this many samples across.
_FINE_SAMPLES = 200
_NO_MODEL = "The fit failed. To see why, use\nnewton_path, or --show path."

_PIXELS = 96
_LARGEST_INCHES = 16


def fit(image: Given, weight: Given = None, **keywords: Given) -> Figure:
    """Fit one object, and show its data, model, residual and deconvolved galaxy.

    The arguments are those of ``egljax.fit_stamp``, or one object's ``Observations``. Each of the
    first four exposures has a row.
    """
    stamp = Stamp.of(image, weight, **keywords)
    figure = new_figure(13, _ROW_INCHES * min(len(stamp.images), _MOST_ROWS) + 0.9)
    draw_fit(figure, stamp)
    return figure


def draw_fit(figure: Figure | SubFigure, stamp: Stamp) -> None:
    """The panels of ``fit``."""
    result, count = stamp.fit(), len(stamp.images)
    radius = stamp.settings.static.mask_sigma
    rows = figure.subplots(min(count, _MOST_ROWS), 4, squeeze=False)
    for exposure, axes in enumerate(rows):
        norm = show_pixels(axes[0], stamp.images[exposure])
        if result.ok:
            _draw_model(axes, stamp, result, exposure, radius, norm)
        else:
            for ax in axes[1:]:
                say(ax, _NO_MODEL if ax is rows[0, 1] else "")
        if count > 1:
            axes[0].set_ylabel(f"exposure {exposure + 1} of {count}")
    last = "Model, on finer pixels" if stamp.observations.psf is None else "Deconvolved galaxy"
    titles = ("Data", "Model", "Data − model", last)[: 4 if result.ok else 1]
    for ax, title in zip(rows[0], titles, strict=False):
        ax.set_title(title, loc="left", fontsize=11)
    figure.suptitle(headline(result), fontsize=11)
    keys = [
        Line2D([], [], color=RED, label="basis ellipse, at 1σ"),
        Line2D([], [], color=GREEN, ls="--", label=f"mask, at {radius:g}σ"),
    ] * bool(result.ok)
    if any(np.isnan(image).any() for image in stamp.images[:_MOST_ROWS]):
        keys.append(Line2D([], [], color=ORANGE, alpha=0.5, ls="", marker="s", label="left out"))
    if keys:
        figure.legend(handles=keys, loc="outside lower center", ncols=3, frameon=False, fontsize=9)


def _draw_model(
    axes: np.ndarray, stamp: Stamp, result: FitResult, exposure: int, radius: float, norm: Normalize
) -> None:
    _, model, residual, deconvolved = axes
    image, fitted = stamp.images[exposure], observed(stamp, result, exposure)
    basis, mask = (
        stamp.outline(exposure, result.centroid, sigmas * result.sigma, result.eta)
        for sigmas in (1, radius)
    )
    _show(model, fitted, "gray_r", norm)
    left = image - fitted
    inside = Path(mask).contains_points(np.argwhere(np.isfinite(left))[:, ::-1])
    typical = np.percentile(np.abs(left[np.isfinite(left)][inside]), 99.5) if inside.any() else 0
    reach = max(typical, 1e-4 * np.abs(fitted).max())
    _show(residual, left, "RdBu_r", Normalize(-reach, reach))
    fine = galaxy(stamp, result, exposure, -(-_FINE_SAMPLES // max(image.shape)))
    _show(deconvolved, fine, "gray_r", _stretch(fine, fine.max() / 10), image.shape)
    for ax in axes:
        ax.plot(*basis.T, color=RED, lw=1.2)
        ax.plot(*mask.T, color=GREEN, ls="--", lw=1)
        frame(ax, image.shape, mask)


def show_pixels(ax: Axes, image: np.ndarray) -> Normalize:
    """An exposure, on a scale that shows both its noise and its peak."""
    known = image[np.isfinite(image)]
    scatter = mad_std(known) if known.size else 0
    norm = _stretch(known, max(3 * scatter, known.max(initial=0) / 10))
    _show(ax, image, "gray_r", norm)
    return norm


def _stretch(values: np.ndarray, linear: float) -> Normalize:
    if not linear > 0:
        return Normalize()
    return AsinhNorm(linear, max(min(values.min(), 0), -linear), max(values.max(), linear))


def _show(
    ax: Axes, image: np.ndarray, colors: str, norm: Normalize, shape: tuple[int, ...] = ()
) -> None:
    height, width = shape or image.shape
    extent = (-0.5, width - 0.5, -0.5, height - 0.5)
    palette = colormaps[colors].with_extremes(bad=(ORANGE, 0.5))
    drawn = ax.imshow(image, palette, norm, origin="lower", extent=extent, interpolation="nearest")
    ax.tick_params(labelsize=8)
    bar = ax.figure.colorbar(drawn, cax=ax.inset_axes((1.03, 0, 0.04, 1)), format="%.4g")
    if isinstance(norm, AsinhNorm):
        bar.set_ticks([0, *(float(f"{norm.inverse(share):.1g}") for share in (0.42, 0.65, 0.9))])
        bar.minorticks_off()
    bar.ax.tick_params(labelsize=8)


def frame(ax: Axes, shape: tuple[int, ...], points: np.ndarray) -> None:
    """Show the whole stamp or, if the points (x, y) lie in a small part of it, that part."""
    corner = np.array(shape[::-1]) - 0.5
    middle = np.clip((points.min(0) + points.max(0)) / 2, 0, corner)
    reach = max(0.75 * np.ptp(points, axis=0).max(), 12)
    (left, bottom), (right, top) = np.clip([middle - reach, middle + reach], -0.5, corner)
    ax.set(xlim=(left, right), ylim=(bottom, top))


def basis(order: int = 4, e: ArrayLike = (0.0, 0.0)) -> Figure:
    """The functions with p + q ≤ ``order``, a row for each p + q, on an ellipse of shape ``e``."""
    import jax

    from egljax.basis import evaluate
    from egljax.basis.packing import labels
    from egljax.data.limits import MAX_ORDER
    from egljax.geometry import Ellipse, e_to_eta

    if not 0 <= order <= MAX_ORDER:
        raise InputError(f"the order must be from 0 to {MAX_ORDER}, not {order}")
    shape = np.asarray(e, float)
    if shape.shape != (2,) or not np.hypot(*shape) < 1:
        raise InputError("e must be (e1, e2), with |e| < 1")
    stretch = np.exp(np.arctanh(np.hypot(*shape)) / 2)
    axis = np.linspace(-1, 1, _PIXELS) * (np.sqrt(2 * order + 1) + 0.8) * stretch
    points = np.stack(np.meshgrid(axis, axis), -1)
    ellipse = Ellipse(jax.numpy.zeros(2), jax.numpy.zeros(()), e_to_eta(shape))
    functions = np.moveaxis(
        np.asarray(jax.jit(evaluate, static_argnums=0)(order, points, ellipse)), -1, 0
    )

    cell = min(1.35, _LARGEST_INCHES / (order + 1))
    figure = new_figure(cell * (order + 1) + 0.3, 1.2 * cell * (order + 1) + 0.3)
    ax = figure.add_subplot()
    for function, n, m, imaginary in zip(functions, *labels(order), strict=True):
        x, y, peak = (-m if imaginary else m) / 2, -1.2 * n, np.abs(function).max()
        extent = (x - 0.47, x + 0.47, y - 0.47, y + 0.47)
        ax.imshow(function, "RdBu_r", vmin=-peak, vmax=peak, extent=extent, origin="lower")
        part = "" if m == 0 else "Im " if imaginary else "Re "
        name = rf"{part}$b_{{{(n + m) // 2},{(n - m) // 2}}}$"
        ax.text(x, y + 0.5, name, ha="center", va="bottom", fontsize=8 * cell)
    ax.set(xlim=(-order / 2 - 0.5, order / 2 + 0.5), ylim=(-1.2 * order - 0.5, 0.72))
    ax.set_axis_off()
    return figure
