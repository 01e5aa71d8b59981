"""Pictures of a fit and of a catalogue. Each function returns a matplotlib figure.

Needs the ``plot`` extra. A figure shows itself in a notebook, and ``save`` writes it to a file.
"""

from egljax.errors import import_extra

import_extra("matplotlib", "plot")

from egljax.plot.basis_functions import basis  # noqa: E402
from egljax.plot.canvas import save  # noqa: E402
from egljax.plot.catalog_panels import flag_counts, psf_leakage, size_magnitude  # noqa: E402
from egljax.plot.check_page import check_report  # noqa: E402
from egljax.plot.lensing_panels import mass_map, null_test, tangential_shear  # noqa: E402
from egljax.plot.one_fit import fit  # noqa: E402
from egljax.plot.overview import catalog, recovery  # noqa: E402
from egljax.plot.page import report  # noqa: E402
from egljax.plot.psf_stars import psf_residuals  # noqa: E402
from egljax.plot.solver_path import newton_path  # noqa: E402
from egljax.plot.whisker_map import whiskers  # noqa: E402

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
