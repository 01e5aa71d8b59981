import tracemalloc

import numpy as np
import pyarrow.parquet
import pytest

import egljax
from egljax import InputError, lensing
from egljax.experiments.mock_survey import MockSurvey, write_data_set
from egljax.io.tables.catalog_writer import write_catalog


@pytest.fixture(scope="module")
def survey():
    return MockSurvey().draw(0, lambda _: 0.03 - 0.01j)


def test_a_data_set_gives_the_numbers_of_its_table(survey, tmp_path):
    catalog, stars = survey
    folder = write_data_set(tmp_path / "set", catalog, stars)
    np.testing.assert_allclose(*(egljax.mean_shear(c, "snr > 12") for c in (folder, catalog)))
    one, other = lensing.check(folder), lensing.check(catalog, stars=stars)
    assert one.made == 16
    first, second = one.to_table(), other.to_table()
    # TreeCorr's trees, and so its approximations, depend on which galaxies come together.
    by_trees = np.isin(first["test"], ["tau", "around_stars"])
    for name in ("value", "error", "p_value"):
        np.testing.assert_allclose(first[name][~by_trees], second[name][~by_trees], 1e-6)
    first, second = first[by_trees], second[by_trees]
    assert np.nanmax(abs(first["value"] - second["value"]) / first["error"]) < 0.4
    np.testing.assert_allclose(one.mass_map.e, other.mass_map.e, atol=1e-9)
    with pytest.raises(InputError, match="must be a function"):
        egljax.mean_shear(folder, np.ones(len(catalog), bool))


def test_another_writers_partitions_are_read(survey, tmp_path):
    frame = pyarrow.Table.from_pandas(survey[0].to_pandas())
    pyarrow.parquet.write_to_dataset(frame, tmp_path, partition_cols=["tile"])
    found = egljax.mean_shear(tmp_path, "tile >= 2")
    np.testing.assert_allclose(found, egljax.mean_shear(survey[0], "tile >= 2"))
    (tmp_path / "empty").mkdir()
    with pytest.raises(InputError, match="no Parquet file"):
        egljax.mean_shear(tmp_path / "empty")


def test_a_damaged_part_is_named(survey, tmp_path):
    file = write_data_set(tmp_path / "set", *survey) / "tile-000002.parquet"
    file.write_bytes(file.read_bytes()[:5000])
    with pytest.raises(InputError, match="tile-000002"):
        egljax.mean_shear(file.parent)


def test_the_stars_are_found_by_the_header(survey, tmp_path):
    catalog = survey[0].copy()
    catalog.meta["STARFILE"] = "stars.fits"
    write_catalog(catalog, tmp_path / "shear.fits")
    with pytest.warns(egljax.InputWarning, match="no longer there"):
        assert "--stars" in lensing.check(tmp_path / "shear.fits")["rho"].explain()
    write_catalog(survey[1], tmp_path / "stars.fits")
    assert lensing.check(tmp_path / "shear.fits")["rho"].verdict == "passed"


def test_the_mean_shear_holds_only_a_part_at_a_time(survey, tmp_path):
    write_catalog(survey[0], tmp_path / "part.parquet")
    peaks = []
    for count in (3, 3, 20):
        (folder := tmp_path / str(len(peaks))).mkdir()
        for number in range(count):
            (folder / f"{number}.parquet").symlink_to(tmp_path / "part.parquet")
        tracemalloc.start()
        egljax.mean_shear(folder, "snr > 10")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.5 * peaks[1]
