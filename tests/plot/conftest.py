import numpy as np
import pytest
from astropy.table import Table

from egljax import Flag


def made_up_catalog(count=4000):
    """Shapes that leak a tenth of the PSF's, on a field that straddles RA = 0."""
    rng = np.random.default_rng(0)
    x, y = rng.uniform(0, 2000, (2, count))
    psf_e1, psf_e2 = 0.2 * (x / 2000 - 0.5), 0.1 * (y / 2000)
    row = np.arange(count)
    flags = (row % 10 == 3) * int(Flag.Edge) | (row % 50 == 7) * int(Flag.FrozeShear)
    columns = {
        "x": x,
        "y": y,
        "ra": (1000 - x) / 7200 % 360,
        "dec": y / 14400 - 60,
        "e1": 0.1 * psf_e1 + rng.normal(0, 0.02, count),
        "e2": 0.1 * psf_e2 + rng.normal(0, 0.02, count),
        "flux": 10 ** rng.uniform(2, 5, count),
        "observed_sigma": np.hypot(0.45, rng.lognormal(-1, 0.7, count)),
        "psf_sigma": np.full(count, 0.4),
        "psf_e1": psf_e1,
        "psf_e2": psf_e2,
        "flags": flags,
    }
    return Table(columns, units={"observed_sigma": "arcsec"}, meta={"FRAME": "sky", "MAGZERO": 30})


def made_up_stars(count=80):
    rng = np.random.default_rng(1)
    x, y = rng.uniform(0, 2000, (2, count))
    columns = {"x": x, "y": y, "reserved": np.arange(count) % 5 == 0}
    for name, model in (("sigma", 2.0), ("e1", 0.05), ("e2", -0.02)):
        columns |= {name: model + rng.normal(0, 0.004, count), f"model_{name}": 0 * x + model}
    return Table(columns)


@pytest.fixture
def catalog():
    return made_up_catalog()


@pytest.fixture
def stars():
    return made_up_stars()
