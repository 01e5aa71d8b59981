"""The null tests, the mass maps and a preview of one tile's rows and pixels, on one HTML page."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, Rectangle

from egljax.lensing import Checks, NullTest
from egljax.plot.canvas import BLUE, GREEN, PURPLE, RED, SKY, new_figure, panel
from egljax.plot.lensing_panels import mass_map, null_test
from egljax.plot.reports import Markup, element, grid, picture, write_page
from egljax.survey.shear.preview import FEWER_BANDS, MASKED, SHADES, Preview, View

_MAPS = (
    "Lensing makes only E modes, so the B-mode map shows what the noise looks like. Contours lie "
    "at ±3, 5, 10 and 20 times the shape noise."
)
_CLASSES = {"passed": "passed", "failed": "failed", "too little data": "untested"}

#: For each state of a pixel that is not plain grey: its words, its colour and how opaque that is.
_TINTS = {MASKED: ("masked or blank", PURPLE, 0.75), FEWER_BANDS: ("a band is missing", SKY, 0.3)}
#: For each member of a Preview that holds rows: its words, its colour and its marker.
_MARKS = {
    "weighted": ("row with weight", RED, "o"),
    "unweighted": ("row with no weight", BLUE, "x"),
    "of_other_tiles": ("row with weight, from another tile", GREEN, "s"),
}
#: A marker is about this many pixels wide, within these limits in points.
_MARKER_PIXELS, _MARKER_POINTS = 9, (1.0, 14.0)
_PANEL_POINTS = 380


def check_report(
    checks: Checks,
    path: str | Path,
    *,
    title: str = "Null tests",
    preview: Preview | None = None,
    overwrite: bool = False,
) -> None:
    """Write what ``egljax.lensing.check`` returns as one self-contained page.

    Given the ``preview`` of a ``ShearResult``, the page opens with a piece of the image.
    """
    outcome = "passed" if checks.passed else "failed" if checks.failed else "untested"
    parts = [] if preview is None else [picture(image_and_rows(preview), caption(preview))]
    parts += [
        element("p", element("b", checks.headline(), class_=outcome)),
        element("p", " ".join(checks.describe())),
        element("h2", "Verdicts"),
        grid(("Test", "Verdict", "p", "Nearest to failing", "In words"), map(_row, checks.tests)),
    ]
    if checks.made:
        parts.append(element("p", checks.criterion()))
    if checks.mass_map is not None:
        parts += [element("h2", "Mass maps"), picture(mass_map(checks.mass_map), _MAPS)]
    if drawn := [test for test in checks.tests if _is_drawn(test)]:
        plots = (
            picture(null_test(test), _verdict(test), ". ", test.explain(), id=test.name)
            for test in drawn
        )
        parts += [element("h2", "The tests"), element("div", *plots, class_="plots small")]
    if checks.header:
        settings = grid(("Key", "Value"), checks.header.items(), "settings")
        parts += [element("h2", "The catalogue's header"), settings]
    write_page(path, title, parts, overwrite=overwrite)


def _is_drawn(test: NullTest) -> bool:
    return bool(test.statistics and test.curves)


def _verdict(test: NullTest) -> Markup:
    return element("b", test.verdict.capitalize(), class_=_CLASSES[test.verdict])


def _row(test: NullTest) -> tuple[object, ...]:
    title = element("a", test.title, href=f"#{test.name}") if _is_drawn(test) else test.title
    name = element("span", title, " ", element("code", test.name))
    numbers = (f"{test.p_value:.2g}", test.worst) if test.statistics else ("", "")
    return name, _verdict(test), *numbers, test.explain()


def image_and_rows(preview: Preview) -> Figure:
    """The piece at full size, and beside it the whole tile unless the piece is all of it."""
    whole, detail = preview.whole, preview.detail
    alone = whole.extent == detail.extent
    figure = new_figure(7.0 if alone else 11.6, 6.3)
    axes = figure.subplots(1, 1 if alone else 2, squeeze=False)[0]
    _draw(axes[0], preview, detail, "The image" if alone else "A piece of the image")
    if not alone:
        _draw(axes[1], preview, whole, "Its whole tile")
        left, right, bottom, top = detail.extent
        axes[1].add_patch(Rectangle((left, bottom), right - left, top - bottom, fill=False, lw=1.5))

    handles: list[Line2D | Patch] = [
        Line2D([], [], ls="", marker=marker, color=color, mfc="none", label=words)
        for name, (words, color, marker) in _MARKS.items()
        if name != "of_other_tiles" or len(preview.of_other_tiles)
    ]
    handles += [
        Patch(color=color, alpha=opacity, label=words)
        for state, (words, color, opacity) in _TINTS.items()
        if state == MASKED or any((view.state == state).any() for view in (whole, detail))
    ]
    columns = 3 if alone else len(handles)
    figure.legend(handles=handles, loc="outside lower center", ncols=columns, frameon=False)
    return figure


def caption(preview: Preview) -> str:
    """Which tile it is, and what to look for."""
    name = Path(preview.name).name
    if preview.tiles > 1:
        name = f"Tile {preview.number} ({name}), one of {preview.tiles:,},"
    return (
        f"{name} as it was measured, less its sky. Rows with weight: {len(preview.weighted):,}; "
        f"with none: {len(preview.unweighted):,}. The piece is where masks and the count of rows "
        "make a fault most likely to show. Look for rows on padding, trails or halos, and for "
        "galaxies that have no row."
    )


def _draw(ax: Axes, preview: Preview, view: View, title: str) -> None:
    panel(ax, title)
    colors = np.repeat(1 - view.shade[..., None] / (SHADES - 1), 3, -1)
    for state, (_, color, opacity) in _TINTS.items():
        tinted = view.state == state
        colors[tinted] += opacity * (to_rgb(color) - colors[tinted])
    ax.imshow(colors, origin="lower", extent=view.extent, interpolation="antialiased")
    left, right, bottom, top = view.extent
    points = _MARKER_PIXELS * _PANEL_POINTS / max(right - left, top - bottom)
    size = float(np.clip(points, *_MARKER_POINTS))
    for name, (_, color, marker) in _MARKS.items():
        x, y = getattr(preview, name).T
        width = size * (0.7 if marker == "x" else 1)
        ax.plot(x, y, marker, color=color, mfc="none", ms=width, mew=min(0.4 + size / 16, 1))
    ax.set(xlim=(left, right), ylim=(bottom, top), xlabel="x (pixels)", ylabel="y (pixels)")
