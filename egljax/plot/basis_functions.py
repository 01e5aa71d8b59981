"""The Gauss-Laguerre functions, as a triangle of pictures."""

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from egljax.errors import InputError
from egljax.plot.canvas import new_figure

_PIXELS = 96
_LARGEST_INCHES = 16


def basis(order: int = 4, e: ArrayLike = (0.0, 0.0)) -> Figure:
    """The functions with p + q ≤ ``order``, a row for each p + q, on an ellipse of shape ``e``."""
    import jax

    from egljax.basis import evaluate
    from egljax.basis.packing import labels
    from egljax.batch.limits import MAX_ORDER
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
