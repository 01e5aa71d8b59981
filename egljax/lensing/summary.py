"""A calibrated catalogue in one sentence, for the terminal and the report."""

import numpy as np
from astropy.table import Table

from egljax.errors import InputError
from egljax.lensing.mean_shear import mean_shear


def shear_in_words(table: Table) -> str:
    """The mean shear of every calibrated object, or why there is none."""
    count = np.count_nonzero(table["cal_ok"])
    words = f"Calibrated: {count:,} of {len(table):,}"
    if count < 2:
        return f"{words}, too few for a mean shear. The column cal_flags says why any was left out."
    try:
        (g1, g2), (error1, error2) = mean_shear(table)
    except InputError as error:
        return f"{words}, but {error}."
    return (
        f"{words}. Their mean shear, with no cuts, is g1 = {g1:+.5f} ± {error1:.5f}, "
        f"g2 = {g2:+.5f} ± {error2:.5f}."
    )
