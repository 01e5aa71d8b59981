"""Figures that need no pyplot, window or global setting, and the look that they share."""

import io
from pathlib import Path
from typing import cast

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from egljax.errors import InputError
from egljax.io.outputs import atomic_path

# From the palette of Okabe and Ito, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, RED, GREY = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#888888"
PURPLE, SKY = "#CC79A7", "#56B4E9"
PANEL = (5.2, 4.2)
_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")


class Picture(Figure):
    """A figure that a notebook shows even though pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        return png(self)


def new_figure(width: float, height: float) -> Figure:
    """An empty figure, sized in inches."""
    return Picture(figsize=(width, height), dpi=110, layout="constrained")


def panel(ax: Axes | None, title: str) -> tuple[Figure, Axes]:
    """The caller's axes, or new ones on a figure of their own."""
    ax = ax or new_figure(*PANEL).add_subplot()
    ax.set_title(title, loc="left", fontsize=11)
    ax.spines[["top", "right"]].set_visible(False)
    return cast(Figure, ax.get_figure(root=True)), ax


def say(ax: Axes, words: str) -> None:
    """Words in place of a plot that there is nothing to draw in."""
    ax.text(0.5, 0.5, words, ha="center", va="center", color=GREY, transform=ax.transAxes)
    ax.set_axis_off()


def png(figure: Figure) -> bytes:
    """The figure as a PNG file."""
    file = io.BytesIO()
    figure.savefig(file, format="png", metadata={"Software": None})
    return file.getvalue()


def check_suffix(path: str | Path) -> None:
    """Refuse a name that tells no picture format."""
    if Path(path).suffix.lower() not in _SUFFIXES:
        raise InputError(f"{path}: a picture's name must end in {', '.join(_SUFFIXES)}")


def save(figure: Figure, path: str | Path, *, overwrite: bool = False) -> None:
    """Write a figure, whole or not at all, in the format that the suffix of ``path`` names."""
    check_suffix(path)
    with atomic_path(path, overwrite=overwrite) as partial:
        figure.savefig(partial)
