"""A catalogue's plots on one HTML page that needs no other file and runs no script."""

import base64
from collections.abc import Iterable
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table
from matplotlib.figure import Figure

from egljax._version import __version__
from egljax.flags import FATAL, Flag
from egljax.io.atomic import atomic_path
from egljax.lensing.summary import shear_in_words
from egljax.plot.canvas import png
from egljax.plot.catalog_panels import flag_counts, psf_leakage, size_magnitude
from egljax.plot.columns import as_table, flag_bits, galaxies, known_stars, valid, values
from egljax.plot.psf_stars import psf_residuals
from egljax.plot.whisker_map import whiskers

_PANELS = (
    (whiskers, "Each stick lies along a major axis. Large catalogues show local means."),
    (size_magnitude, "Stars lie on a flat line at the size of the PSF, and galaxies above it."),
    (flag_counts, "An object can have several flags. The table below explains them."),
    (psf_leakage, "Shapes should not depend on the PSF's: the slopes should be zero."),
)
_STARS = "Star minus PSF model. Stars that were held back from the model are the fair test of it."
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; background: #fff;
       max-width: 1180px; margin: 2em auto; padding: 0 1em; }
h1 { font-size: 1.6em; overflow-wrap: anywhere; } h2 { font-size: 1.2em; margin-top: 1.8em; }
.plots { display: grid; gap: 1.5em; grid-template-columns: repeat(auto-fit, minmax(min(26em, 100%), 1fr)); }
figure { margin: 0; } img { max-width: 100%; } figcaption, footer { color: #555; font-size: 0.9em; }
.table { overflow-x: auto; } table { border-collapse: collapse; } footer { margin-top: 2em; }
td, th { text-align: left; vertical-align: top; padding: 0.25em 1.2em 0.25em 0; border-bottom: 1px solid #ddd; }
"""  # noqa: E501


def report(
    catalog: Any,
    path: str | Path,
    *,
    psf_stars: Any = None,
    title: str = "Shape catalogue",
    overwrite: bool = False,
) -> None:
    """Write the plots, flags and settings of a catalogue as one self-contained page."""
    table = as_table(catalog)
    plots = "".join(_figure(draw(table), caption) for draw, caption in _PANELS)
    parts = [f"<h1>{escape(title)}</h1>", _summary(table), f'<div class="plots">{plots}</div>']
    if psf_stars is not None:
        parts += ["<h2>PSF</h2>", _figure(psf_residuals(psf_stars), _STARS)]
    if flags := list(_flag_rows(table)):
        headings = ("Flag", "Objects", "Shape", "Meaning", "What to try")
        parts += ["<h2>Flags</h2>", _table(headings, flags)]
    parts += ["<h2>Settings</h2>", _table(("Key", "Value"), table.meta.items())]
    page = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta name="generator" content="egljax {__version__}, report format 1">',
        f'<link rel="icon" href="data:,">\n<title>{escape(title)}</title>',
        f"<style>{_STYLE}</style>\n</head>\n<body>",
        *parts,
        f"<footer>Made by egljax {__version__}.</footer>\n</body>\n</html>\n",
    ]
    with atomic_path(path, overwrite=overwrite) as partial:
        partial.write_text("\n".join(page), encoding="utf-8", errors="backslashreplace")


def _summary(table: Table) -> str:
    good = galaxies(table)
    words = f"Valid shapes: <b>{valid(table).sum():,}</b> of {len(table):,}."
    if known_stars(table).any():
        words += f" Of these, {good.sum():,} are not stars."
    if good.sum() > 1:
        e = values(table, "e1", "e2")[:, good]
        mean, error = e.mean(1), e.std(1, ddof=1) / np.sqrt(good.sum())
        words += (
            f" Their plain mean is e₁ = {mean[0]:+.4f} ± {error[0]:.4f},"
            f" e₂ = {mean[1]:+.4f} ± {error[1]:.4f}."
        )
    if "cal_ok" in table.colnames:
        words += f"</p>\n<p>{escape(shear_in_words(table))}"
    return f"<p>{words}</p>"


def _figure(figure: Figure, caption: str) -> str:
    source = f"data:image/png;base64,{base64.b64encode(png(figure)).decode()}"
    name = escape(figure.axes[0].get_title(loc="left"))
    image = f'<img alt="{name}" src="{source}">'
    return f"<figure>{image}<figcaption>{escape(caption)}</figcaption></figure>\n"


def _flag_rows(table: Table) -> Iterable[tuple[Any, ...]]:
    bits = flag_bits(table)
    for flag in Flag:
        if count := np.count_nonzero(bits & int(flag)):
            yield (
                flag.name,
                f"{count:,}",
                "lost" if flag & FATAL else "kept",
                flag.meaning,
                flag.advice,
            )


def _table(headings: Iterable[str], rows: Iterable[Iterable[Any]]) -> str:
    def row(tag: str, cells: Iterable[Any]) -> str:
        return f"<tr>{''.join(f'<{tag}>{escape(str(cell))}</{tag}>' for cell in cells)}</tr>\n"

    body = "".join(row("td", cells) for cells in rows)
    return f'<div class="table"><table>\n{row("th", headings)}{body}</table></div>'
