import numpy as np
import pytest
from astropy.table import Table

import egljax
from egljax import Calibration, InputError
from egljax.io.tables.catalog_writer import write_catalog


@pytest.fixture(scope="module")
def result():
    random = np.random.default_rng(0)

    def values(mean, *shape):
        return random.normal(mean, 0.3, (500, *shape)).astype(np.float32)

    ok = np.arange(500) % 9 > 0
    pairs = {name: values(0, 2) for name in ("e", "snr_dg", "size_dg", "flux_dg", "centroid")}
    pairs["e"][~ok] = np.nan
    return Calibration(
        **pairs,
        **{name: values(1) for name in ("weight", "snr", "size", "flux")},
        response=values(0, 2, 2) + np.eye(2, dtype=np.float32),
        flags=np.where(ok, 0, egljax.Flag.Uncalibrated).astype(np.int32),
        ok=ok,
    )


REDSHIFT = np.linspace(0, 2, 500)


def cuts(c):
    return c["ok"] & (c["snr"] > 0.8) & (c["size"] > 0.9) & (c["flux"] < 1.5)


@pytest.mark.parametrize("suffix", ["fits", "ecsv", "csv", "parquet"])
def test_a_catalogue_read_back_gives_the_mean_of_the_result(result, tmp_path, suffix):
    table = result.to_table()
    # Beside a fit's columns, a name still means the calibrated one.
    table["Z"], table["snr"], table["ok"] = REDSHIFT, 0.0, False
    write_catalog(table, tmp_path / f"shapes.{suffix}")
    found = egljax.mean_shear(tmp_path / f"shapes.{suffix}", lambda c: cuts(c) & (c["Z"] < 1))
    np.testing.assert_allclose(found, result.mean_shear(lambda c: cuts(c) & (REDSHIFT < 1)), 1e-5)


def test_results_tables_frames_and_arrays_are_all_taken(result):
    table = result.to_table()
    capitals = Table(table, names=[name.upper() for name in table.colnames])
    for catalog in (result, table, capitals, table.to_pandas(), table.as_array(), dict(table)):
        np.testing.assert_allclose(egljax.mean_shear(catalog, cuts), result.mean_shear(cuts))


def test_a_catalogue_of_fits_is_for_the_classical_estimator(result):
    table = Table({"e1": [0.1, 0.1], "e2": [0.2, -0.2], "ok": [True, True]})
    table["e1_err"] = table["e2_err"] = 0.01
    g, _ = egljax.mean_shear(table, estimator="classical")
    np.testing.assert_allclose(g, [0.1 / 1.95, 0], atol=1e-12)
    with pytest.raises(InputError, match="--calibrate"):
        egljax.mean_shear(table)
    with pytest.raises(InputError, match="from `fit`"):
        egljax.mean_shear(result, estimator="classical")
    with pytest.raises(InputError, match="estimator must be"):
        egljax.mean_shear(table, estimator="best")
    with pytest.raises(InputError, match="not int"):
        egljax.mean_shear(3)
