import numpy as np
import pytest
from astropy.table import Table

from egljax import Observations
from egljax.batch.catalog import measure
from egljax.data import schema
from egljax.data.screening import Problem
from egljax.data.settings import CalibrationSettings, FitSettings
from tests.galaxies import noisy, typical

IMAGE, PSF = typical()


def test_every_column_is_of_the_kind_that_the_schema_states():
    nothing = Observations(np.zeros((0, 2, 48, 48)), psf=PSF, band=["g", "r"])
    table = measure(nothing, FitSettings(), CalibrationSettings()).table
    assert {"e1", "band_flux_1_err", "cal_r12", "cal_band_flux_0_dg2"} <= set(table.colnames)
    assert table.meta["BAND1"] == "r" and table.meta["EGLFMT"] == schema.FORMAT_VERSION
    for name in table.colnames:
        assert table[name].dtype.kind == np.dtype(schema.find(name).kind).kind, name


def test_units_follow_the_frame_and_the_image():
    names = ("x", "sigma", "cal_band_flux_10_err", "e1", "mine")
    table = Table({name: [1.0] for name in names})
    schema.add_units(table, "sky", "ADU ")
    assert [str(table[name].unit) for name in names] == ["pix", "arcsec", "ADU", "None", "None"]


@pytest.mark.filterwarnings("error::egljax.InputWarning")
def test_problems_come_back_as_data():
    data = Observations(noisy(IMAGE, 100, 3), [1.0, -1.0, 1.0], psf=PSF)
    table, problems = measure(data, FitSettings(), CalibrationSettings())
    assert problems.tolist() == [0, Problem.WEIGHT, 0]
    assert table["ok"].tolist() == table["cal_ok"].tolist() == [True, False, True]
