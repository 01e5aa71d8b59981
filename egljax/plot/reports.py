"""A catalogue's HTML report, and the pieces of a page that needs no other file and no script."""

import base64
from collections.abc import Iterable, Iterator
from html import escape
from pathlib import Path

import numpy as np
from astropy.table import Table
from matplotlib.figure import Figure

from egljax._version import __version__
from egljax.flags import Flag
from egljax.io.outputs import atomic_path
from egljax.lensing.mean_shear import shear_in_words
from egljax.lensing.parts import Catalog
from egljax.plot.canvas import png
from egljax.plot.catalog_panels import flag_counts, psf_leakage, size_magnitude
from egljax.plot.columns import as_table, fatal, flag_bits, galaxies, point_like, values
from egljax.plot.whisker_map import psf_residuals, whiskers

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; background: #fff;
       max-width: 1180px; margin: 2em auto; padding: 0 1em; }
h1 { font-size: 1.6em; } h2 { font-size: 1.2em; margin-top: 1.8em; }
h1, p, .settings td { overflow-wrap: anywhere; }
.plots { display: grid; gap: 1.5em;
         grid-template-columns: repeat(auto-fill, minmax(min(var(--width, 26em), 100%), 1fr)); }
.plots.small { --width: 22em; }
figure { margin: 0; } img { max-width: 100%; } figcaption, footer { color: #555; font-size: 0.9em; }
.table { overflow-x: auto; } table { border-collapse: collapse; } footer { margin-top: 2em; }
td, th { text-align: left; vertical-align: top; padding: 0.25em 1.2em 0.25em 0;
         border-bottom: 1px solid #ddd; }
.settings td:first-child { white-space: nowrap; } a { color: #0060a0; }
b.passed { color: #00704f; } b.failed { color: #b33c00; } b.untested { color: #666; }
td b { white-space: nowrap; }
"""

_PANELS = (
    (whiskers, "Each stick lies along a galaxy's major axis. Large catalogues show local means."),
    (size_magnitude, "Stars lie on a flat line at the size of the PSF, and galaxies above it."),
    (flag_counts, "An object can have several flags. The table below explains them."),
    (psf_leakage, "Shapes should not depend on the PSF's: the slopes should be zero."),
)
_STARS = "Star minus PSF model. Reserved stars, which the model did not use, are its fair test."
#: With fewer galaxies, the error of their mean shape is itself too uncertain to quote.
_FEWEST = 10


class Markup(str):
    """Text that is HTML already. Any other text is escaped as it goes into an element."""


def element(tag: str, *content: object, **attributes: str) -> Markup:
    """``<tag>content</tag>``. Write ``class_`` for ``class``."""
    inside = "".join(each if isinstance(each, Markup) else escape(str(each)) for each in content)
    named = "".join(f' {key.rstrip("_")}="{escape(value)}"' for key, value in attributes.items())
    return Markup(f"<{tag}{named}>" if tag == "img" else f"<{tag}{named}>{inside}</{tag}>")


def picture(figure: Figure, *caption: object, **attributes: str) -> Markup:
    """A figure, embedded, with its caption."""
    source = f"data:image/png;base64,{base64.b64encode(png(figure)).decode()}"
    image = element("img", alt=figure.axes[0].get_title(loc="left"), src=source)
    return element("figure", image, element("figcaption", *caption), **attributes)


def grid(headings: Iterable[str], rows: Iterable[Iterable[object]], kind: str = "") -> Markup:
    """An HTML table, of the CSS class ``kind``."""
    lines = [element("tr", *(element("th", heading) for heading in headings))]
    lines += [element("tr", *(element("td", cell) for cell in row)) for row in rows]
    return element("div", element("table", *lines), class_=f"table {kind}".strip())


def write_page(path: str | Path, title: str, parts: Iterable[Markup], *, overwrite: bool) -> None:
    """Write the page, whole or not at all."""
    page = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta name="generator" content="egljax {__version__}, report format 1">',
        '<link rel="icon" href="data:,">',
        element("title", title),
        f"<style>{_STYLE}</style>\n</head>\n<body>",
        element("h1", title),
        *parts,
        f"<footer>Made by egljax {__version__}.</footer>\n</body>\n</html>\n",
    ]
    with atomic_path(path, overwrite=overwrite) as partial:
        partial.write_text("\n".join(page), encoding="utf-8", errors="backslashreplace")


def report(
    catalog: Catalog,
    path: str | Path,
    *,
    psf_stars: Catalog | None = None,
    title: str = "Shape catalogue",
    overwrite: bool = False,
) -> None:
    """Write the plots, flags and settings of a catalogue as one self-contained page."""
    table = as_table(catalog)
    plots = (picture(draw(table), caption) for draw, caption in _PANELS)
    parts = [*_summary(table), element("div", *plots, class_="plots")]
    if psf_stars is not None:
        parts += [element("h2", "PSF"), picture(psf_residuals(psf_stars), _STARS)]
    if flags := list(_flag_rows(table)):
        headings = ("Flag", "Objects", "Of them star-like", "Shape", "Meaning", "What to try")
        parts += [element("h2", "Flags"), grid(headings, flags)]
    parts += [element("h2", "Settings"), grid(("Key", "Value"), table.meta.items(), "settings")]
    write_page(path, title, parts, overwrite=overwrite)


def _summary(table: Table) -> Iterator[Markup]:
    good, stars = galaxies(table), np.count_nonzero(point_like(table))
    words = f" of {len(table):,} objects."
    if stars:
        words += f" Star-like objects, hardly larger than the PSF, are counted apart: {stars:,}."
    if good.sum() >= _FEWEST:
        e = values(table, "e1", "e2")[:, good]
        mean, error = e.mean(1), e.std(1, ddof=1) / np.sqrt(good.sum())
        words += (
            f" The galaxies' plain mean, which is not a shear, is"
            f" e₁ = {mean[0]:+.4f} ± {error[0]:.4f}, e₂ = {mean[1]:+.4f} ± {error[1]:.4f}."
        )
    yield element("p", "Galaxies with a valid shape: ", element("b", f"{good.sum():,}"), words)
    if "cal_ok" in table.colnames:
        yield element("p", shear_in_words(table))


def _flag_rows(table: Table) -> Iterator[tuple[object, ...]]:
    bits, star = flag_bits(table), point_like(table)
    for flag in Flag:
        if (rows := bits & int(flag) > 0).any():
            counts = f"{rows.sum():,}", f"{(rows & star).sum():,}"
            shape = "lost" if flag & fatal(table) else "kept"
            yield flag.name, *counts, shape, flag.meaning, flag.advice
