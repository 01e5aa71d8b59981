"""Catalogues whose every number is known."""

import numpy as np
from astropy.table import Table


def noiseless(g, response=((1.5, 0.1), (-0.2, 1.2)), meta=None, **columns):
    """Shapes that are the response times the shear g1 + i g2."""
    e = np.array(response) @ [g.real, g.imag]
    table = Table(columns | {"cal_e1": e[0], "cal_e2": e[1]}, meta=meta)
    table["cal_ok"], table["cal_weight"] = True, 1.0 + np.arange(len(g)) % 3
    for (i, j), value in np.ndenumerate(response):
        table[f"cal_r{i + 1}{j + 1}"] = value
    return table
