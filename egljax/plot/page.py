"""A catalogue's plots, flags and settings on one HTML page."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
from astropy.table import Table

from egljax.flags import Flag
from egljax.lensing.parts import Catalog
from egljax.lensing.summary import shear_in_words
from egljax.plot.catalog_panels import flag_counts, psf_leakage, size_magnitude
from egljax.plot.columns import as_table, fatal, flag_bits, galaxies, point_like, values
from egljax.plot.markup import Markup, element, grid, picture, write_page
from egljax.plot.psf_stars import psf_residuals
from egljax.plot.whisker_map import whiskers

_PANELS = (
    (whiskers, "Each stick lies along a galaxy's major axis. Large catalogues show local means."),
    (size_magnitude, "Stars lie on a flat line at the size of the PSF, and galaxies above it."),
    (flag_counts, "An object can have several flags. The table below explains them."),
    (psf_leakage, "Shapes should not depend on the PSF's: the slopes should be zero."),
)
_STARS = "Star minus PSF model. Stars that were held back from the model are the fair test of it."
#: With fewer galaxies, the error of their mean shape is itself too uncertain to quote.
_FEWEST = 10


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
