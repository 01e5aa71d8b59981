"""``mean_shear``: from a result, a table or a catalogue's file."""

import os
from typing import Any, Literal

import numpy as np

from egljax.calibration.means import calibrated_terms, classical_terms
from egljax.calibration.selection import PREFIX, Selection
from egljax.errors import InputError
from egljax.io.tables.table_reader import read_table


def mean_shear(
    catalog: Any,
    selection: Selection = None,
    *,
    estimator: Literal["calibrated", "classical"] = "calibrated",
) -> tuple[np.ndarray, np.ndarray]:
    """The mean reduced shear (g1, g2) of a catalogue, and its errors.

    Args:
        catalog: A result of ``calibrate`` or ``fit``, a table, or a file in any of our formats.
        selection: A function of the columns that says which rows to keep, such as
            ``lambda c: (c["snr"] > 10) & (c["size"] > 0.5) & (c["redshift"] < 1)``. For the
            calibrated estimator, a name means its ``cal_`` column if there is one, and cuts on
            ``snr``, ``size`` and ``flux`` are corrected for.
        estimator: "calibrated" needs the columns of ``calibrate``. "classical" is the weighted
            mean of ``fit``'s shapes over their responsivity, which noise and cuts bias.
    """
    if estimator not in ("calibrated", "classical"):
        raise InputError(f'estimator must be "calibrated" or "classical", not {estimator!r}')
    columns = _columns_of(catalog)
    if estimator == "classical":
        if "e1_err" not in columns:
            raise InputError("the classical estimator needs a catalogue from `fit`, with e1_err")
        return classical_terms(columns, selection).solve()
    if PREFIX + "e1" not in columns:
        raise InputError(
            "the catalogue has no shear responses: make it with `calibrate` or --calibrate, "
            'or ask for estimator="classical"'
        )
    return calibrated_terms(columns, selection).solve()


def _columns_of(catalog: Any) -> dict[str, Any]:
    if isinstance(catalog, str | os.PathLike):
        catalog = read_table(os.fspath(catalog))
    elif hasattr(catalog, "to_table"):
        catalog = catalog.to_table()
    names = getattr(getattr(catalog, "dtype", None), "names", None)
    if names is None and not hasattr(catalog, "keys"):
        raise InputError(
            f"a catalogue is a result, a table or a path, not {type(catalog).__name__}"
        )
    columns = {str(name): catalog[name] for name in names or catalog.keys()}
    # FITS names know no case, and some programs save them in capitals.
    return {name.lower(): values for name, values in columns.items()} | columns
