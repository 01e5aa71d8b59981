"""Errors and n_eff against the scatter, on rows whose covariance is known."""

import numpy as np
import pytest
from astropy.table import Table, vstack

import egljax
from egljax import lensing
from egljax.experiments.mock_survey import MockSurvey

SIGMA = 0.27
RINGS = {"min_sep": 60, "max_sep": 480, "nbins": 2}


def rows_in_pairs(seed, count=1500, weight=None):
    """Half of the galaxies have two rows, 3 pixels apart. That makes the variance 5/3 as large."""
    random = np.random.default_rng(seed)
    twice = np.r_[np.arange(count), np.arange(count // 2)]
    (x, y), e = random.uniform(0, 1000, (2, count))[:, twice], random.normal(0, SIGMA, (2, count))
    table = Table({"x": x + 3 * (np.arange(len(x)) >= count), "y": y, "masked_fraction": 0 * x})
    table["cal_e1"], table["cal_e2"] = e[:, twice]
    table["cal_weight"] = 1.0 if weight is None else weight(x, y, random.random(count)[twice])
    table["cal_r11"] = table["cal_r22"] = 1.0
    table["cal_r12"] = table["cal_r21"] = 0.0
    table["cal_ok"], table["id"] = True, np.arange(len(x))
    return table


def test_neighbours_that_share_their_light_raise_the_error():
    table = rows_in_pairs(0, 40_000 // 3)
    true = SIGMA * np.sqrt(5 / 3 / len(table))
    table["x"], table["y"] = 3 * table["x"], 3 * table["y"]
    np.testing.assert_allclose(egljax.mean_shear(table)[1], true, rtol=0.03)
    # Stamps have an x and a y too, which say nothing of their neighbours.
    table.remove_column("masked_fraction")
    np.testing.assert_allclose(egljax.mean_shear(table)[1], true * 0.6**0.5, rtol=0.02)


def test_stacked_scenes_are_no_neighbours_of_each_other():
    table = vstack([rows_in_pairs(seed, 600) for seed in range(40)])
    true = SIGMA * np.sqrt(5 / 3 / len(table))
    np.testing.assert_allclose(egljax.mean_shear(table)[1], true, rtol=0.03)


@pytest.mark.parametrize("centers", [(500, 500), ([500, 507, 480], [500, 490, 521])])
def test_a_rings_error_allows_for_weights_neighbours_and_shared_galaxies(centers):
    def uneven_near_the_middle(x, y, chance):
        return np.where(np.hypot(x - 500, y - 500) < 170, np.where(chance < 0.3, 4, 0.1), 1)

    tables = (rows_in_pairs(seed, weight=uneven_near_the_middle) for seed in range(200))
    profiles = [lensing.tangential_shear(table, centers, **RINGS) for table in tables]
    values, errors = (
        np.array([[profile[name] for name in names] for profile in profiles])
        for names in (("tangential", "cross"), ("error", "cross_error"))
    )
    ratio = np.sqrt(np.mean(values**2, (0, 1)) / np.mean(errors**2, (0, 1)))
    np.testing.assert_allclose(ratio, 1, atol=0.11)  # 3σ of 400 values


def test_a_sample_of_the_pairs_gives_the_errors_of_all(monkeypatch):
    table, centers = rows_in_pairs(1, 20_000), np.random.default_rng(2).uniform(0, 1000, (2, 30))
    monkeypatch.setattr("egljax.lensing.rings._SAMPLED_PAIRS", 10**9)
    whole = lensing.tangential_shear(table, centers, **RINGS)
    monkeypatch.setattr("egljax.lensing.rings._SAMPLED_PAIRS", 1000)
    sampled = lensing.tangential_shear(table, centers, **RINGS)
    assert (sampled["error"] != whole["error"]).all()
    np.testing.assert_allclose(sampled["error"], whole["error"], rtol=0.1)


def test_n_eff_counts_a_galaxy_with_two_rows_once():
    catalog = MockSurvey().draw(0)[0]
    doubled = catalog[np.repeat(np.arange(len(catalog)), 2)]
    once, twice = (lensing.check(table, skip=["b_modes"]).n_eff for table in (catalog, doubled))
    assert twice == pytest.approx(once, rel=0.08)


@pytest.mark.filterwarnings("ignore::astropy.utils.metadata.MergeConflictWarning")
@pytest.mark.parametrize(("side", "ids"), [(12.0, False), (5.0, True)])
def test_stacked_fields_have_the_density_of_each(side, ids):
    first = MockSurvey(tile_side=side, center=(31.7, -8.3)).draw(1)[0]
    second = MockSurvey().draw(0)[0]
    for table in (first, second) if ids else ():
        table["id"] = np.arange(len(table))
    second["tile"] += 0 if ids else 7
    checks = lensing.check(vstack([first, second]))
    assert checks.area == pytest.approx(4 * (side**2 + 144), rel=0.05)
    assert checks.area_is_estimated and checks["wcs"].verdict == "passed"


def test_names_in_capitals_are_corrected_too():
    catalog = MockSurvey().draw(0, lambda _: 0.043)[0]
    capitals = Table(catalog, names=[name.upper() for name in catalog.colnames])
    right = egljax.mean_shear(catalog, "snr > 17 and size > 1.1")
    for table, cut in [
        (capitals, "CAL_SNR > 17 and CAL_SIZE > 1.1"),
        (capitals, "WINDOW_SNR > 17 and Size > 1.1"),
        (catalog, "CAL_SNR > 17 and SIZE > 1.1"),
    ]:
        np.testing.assert_allclose(egljax.mean_shear(table, cut), right)
    with pytest.raises(egljax.InputError, match="cannot be corrected"):
        egljax.mean_shear(capitals, "CAL_WEIGHT > 0.8")


def test_a_lenss_smooth_shear_is_not_taken_for_shared_light():
    table = rows_in_pairs(3, 6000)
    g = 0.2 * np.exp(2j * np.arctan2(table["y"] - 500, table["x"] - 500))
    plain = egljax.mean_shear(table)[1]
    table["cal_e1"], table["cal_e2"] = table["cal_e1"] + g.real, table["cal_e2"] + g.imag
    # The shear adds its own square to each row's scatter, and no more.
    expected = plain * np.sqrt(1 + 0.02 / (5 / 3 * SIGMA**2))
    np.testing.assert_allclose(egljax.mean_shear(table)[1], expected, rtol=0.04)
