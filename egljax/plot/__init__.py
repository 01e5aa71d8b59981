"""Pictures of a fit and of a catalogue. Each function returns a matplotlib figure.

Needs the ``plot`` extra. A figure shows itself in a notebook, and ``save`` writes it to a file.
"""

# ruff: noqa: E402
from egljax.errors import import_extra

import_extra("matplotlib", "plot")

from egljax.plot.canvas import save
from egljax.plot.catalog_panels import catalog, flag_counts, psf_leakage, recovery, size_magnitude
from egljax.plot.check_page import check_report
from egljax.plot.lensing_panels import mass_map, null_test, tangential_shear
from egljax.plot.one_fit import basis, fit
from egljax.plot.reports import report
from egljax.plot.solver_path import newton_path
from egljax.plot.whisker_map import psf_residuals, whiskers

__all__ = [
    "basis",
    "catalog",
    "check_report",
    "fit",
    "flag_counts",
    "mass_map",
    "newton_path",
    "null_test",
    "psf_leakage",
    "psf_residuals",
    "recovery",
    "report",
    "save",
    "size_magnitude",
    "tangential_shear",
    "whiskers",
]
