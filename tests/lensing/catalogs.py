"""Catalogues whose every number is known."""

import numpy as np
from astropy.table import Table


def noiseless(g, gain=1.37, meta=None, **columns):
    """Round galaxies under the shear g1 + i g2, whose shapes are the gain times that shear."""
    table = Table(columns | {"cal_e1": gain * g.real, "cal_e2": gain * g.imag}, meta=meta)
    table["cal_ok"], table["cal_weight"] = True, 1.0 + np.arange(len(g)) % 3
    # A further shear d makes it (g + d) / (1 + conj(d) g).
    for j, d in enumerate((1, 1j), 1):
        change = gain * (d - np.conj(d) * g**2)
        table[f"cal_r1{j}"], table[f"cal_r2{j}"] = change.real, change.imag
    return table
