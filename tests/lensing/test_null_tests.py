from dataclasses import replace

import numpy as np
import pytest
from astropy.table import Table
from scipy.spatial import KDTree
from scipy.stats import binom

from egljax import InputError, lensing
from egljax.experiments.mock_survey import MockSurvey, cosmic_power, gaussian_field, isothermal_lens
from egljax.experiments.null_rates import CLEAN, FAULTS, checked
from egljax.lensing.advice import WORDS

DEEP = replace(CLEAN, density=60)


def add(catalog, g):
    """A spurious shear."""
    catalog["cal_e1"] += 1.8 * np.real(g)
    catalog["cal_e2"] += 1.8 * np.imag(g)


def test_a_clean_survey_is_given_every_test_and_its_numbers():
    catalog, stars = CLEAN.draw(0)
    checks = lensing.check(catalog, "snr > 0", stars=stars)
    assert checks.passed and checks.made == len(WORDS)
    weight = np.asarray(catalog["cal_weight"])
    # These rows are independent, which their neighbours' products show to about 2.5%.
    assert checks.n_eff == pytest.approx(weight.sum() ** 2 / (weight @ weight) / 576, rel=0.07)
    error = checks.shape_noise / np.sqrt(checks.n_eff * 576)
    np.testing.assert_allclose(checks.mean_shear[1], error, 0.03)
    table = checks.to_table()
    assert table.meta["EGLCHECK"] == 1
    assert list(table["p_value"][table["kind"] == "test"]) == [t.p_value for t in checks.tests]
    del catalog.meta["AREA"]
    assert lensing.check(catalog).area == pytest.approx(576, rel=0.06)


@pytest.mark.slow
def test_clean_surveys_fail_at_the_stated_rate():
    runs = [checked(CLEAN, seed) for seed in range(60)]
    assert sum(not replace(run, rate=0.1).passed for run in runs) <= binom.ppf(0.999, 60, 0.1)
    # These allow some error in the PSF, or have no noise, so a clean survey never comes near.
    lenient = ("star_size", "star_shape", "star_flux", "rho", "wcs")
    for name in WORDS.keys() - lenient:
        low = sum(run[name].p_value < 0.3 for run in runs)
        assert binom.ppf(0.0005, 60, 0.25) <= low <= binom.ppf(0.9995, 60, 0.3), name


@pytest.mark.parametrize(
    ("fault", "test"),
    list(zip(FAULTS, ("star_shape", "star_size", "star_flux", "wcs"), strict=True)),
)
def test_a_wrong_psf_and_a_mirrored_wcs_are_caught(fault, test):
    checks = checked(FAULTS[fault], 0)
    assert checks.failed == [test]
    assert WORDS[test].advice in " ".join(str(checks).split())


def test_the_leakage_and_the_residuals_have_their_true_values():
    survey = replace(DEEP, leakage=1.0, psf_size_ratio=1.02, psf_shape_error=0.01j)
    catalog, _ = replace(survey, psf_size_ratio=1, psf_shape_error=0).draw(1)
    checks = lensing.check(catalog, stars=survey.draw(1)[1])
    assert "psf_shape" in checks.failed
    counts = {"psf_shape": 2, "star_size": 1, "star_shape": 2}
    found = [s for name, count in counts.items() for s in checks[name].statistics[:count]]
    for statistic, true in zip(found, (1, 1, 1 / 1.02 - 1, 0, -0.01), strict=True):
        assert abs(statistic.value - true) < 3.5 * statistic.error
    rho1 = next(curve for curve in checks["rho"].curves if curve.label == "ρ1")
    assert (abs(rho1.y - 0.005**2) < 3.5 * rho1.error).all()


def about(catalog, x, y):
    """Each row's place from a point of its tile, in arcminutes."""
    return ((catalog["x"] - x) + 1j * (catalog["y"] - y)).data / 300


SPURIOUS = {
    "snr": lambda c: 0.6 / c["cal_snr"].data,
    "size": lambda c: 0.05j / c["cal_size"].data,
    "magnitude": lambda c: 0.05 * np.log10(c["cal_flux"].data),
    "psf_size": lambda c: 0.4 * np.log(c["psf_sigma"].data / 0.35),
    "psf_moments": lambda c: 6 * (c["psf_m4_1"].data + 1j * c["psf_m4_2"].data),
    "position": lambda c: 0.002 * about(c, 1800, 0).real ** 2,
    "around_tiles": lambda c: -0.03 * np.exp(2j * np.angle(about(c, 1800, 1800))),
}


@pytest.fixture(scope="module")
def deep():
    return DEEP.draw(2)


@pytest.mark.parametrize("test", SPURIOUS)
def test_each_trend_can_fail(deep, test):
    catalog = deep[0].copy()
    add(catalog, SPURIOUS[test](catalog))
    assert test in lensing.check(catalog, skip=WORDS.keys() - {test}, rate=0.001).failed


def test_alignment_about_stars_is_caught(deep):
    catalog, stars = deep[0].copy(), deep[1]
    places = [np.array([t["x"] + 1e5 * t["tile"], t["y"]]).T for t in (catalog, stars)]
    offset = (places[0] - places[1][KDTree(places[1]).query(places[0])[1]]) @ [1, 1j] / 300
    add(catalog, -0.06 * (abs(offset) < 0.25) * np.exp(2j * np.angle(offset)))
    test = lensing.check(catalog, stars=stars)["around_stars"]
    assert test.verdict == "failed" and test.worst.label.startswith("tangential")
    assert test.worst.value > 0


def test_a_patchy_error_in_the_model_fails_rho_and_tau(deep):
    catalog, stars = (table.copy() for table in deep)

    def error(table):
        return 0.06 * np.exp(2j * np.pi * table["x"].data / 3600)

    stars["e1"] += error(stars).real
    stars["e2"] += error(stars).imag
    add(catalog, error(catalog) / 2)
    failed = lensing.check(catalog, stars=stars).failed
    assert {"rho", "tau"} <= set(failed) and "star_shape" not in failed


@pytest.mark.parametrize("across", [2, 8])
def test_shapes_mirrored_against_their_places_make_b_modes(across):
    survey = MockSurvey(tiles_across=across, density=40 / across, star_density=0.1)
    field = gaussian_field(3, 2 * survey.side, lambda k: 200 * cosmic_power(k))
    catalog, others = survey.draw(3, field)[0], WORDS.keys() - {"b_modes"}
    assert lensing.check(catalog, skip=others).passed
    catalog["cal_e2"] *= -1
    test = lensing.check(catalog, skip=others)["b_modes"]
    assert test.verdict == "failed" and (test.curves[0].x < 1).any()


def test_a_cluster_fails_nothing():
    survey = MockSurvey(tile_side=8, density=50)
    # With the lens left in, over half of these fail a test against the PSF.
    for seed in range(4):
        catalog, stars = survey.draw(seed, isothermal_lens(0.35, 0.25))
        checks = lensing.check(catalog, stars=stars, skip=["rho", "around_stars"])
        assert checks.passed and checks.lenses >= 1
    add(catalog, catalog["psf_e1"] + 1j * catalog["psf_e2"])
    assert "psf_shape" in lensing.check(catalog).failed


def test_one_wrong_model_among_many_is_named():
    catalog, stars = MockSurvey(tiles_across=4, density=1).draw(0)
    stars["band"] = np.where(np.arange(len(stars)) % 2, "r", "i")
    stars["model_sigma"][(stars["tile"] == 7) & (stars["band"] == "r")] *= 1.03
    test = lensing.check(catalog, stars=stars)["star_size"]
    assert test.verdict == "failed" and test.worst.label == "Δσ/σ in tile 7, band r"


def test_the_growth_with_flux_is_measured_whatever_each_bands_unit_and_error():
    catalog, stars = MockSurvey(density=1, star_density=9, star_growth=0.0113).draw(0)
    stars["band"] = np.where(np.arange(len(stars)) % 2, "r", "i")
    stars["flux"][stars["band"] == "r"] *= 37.0
    stars["model_sigma"][stars["band"] == "r"] *= 1.013
    stars["e2"] -= 0.0171 * np.log10(stars["snr"])
    found = lensing.check(catalog, stars=stars)["star_flux"].statistics
    for statistic, true in zip(found, (0.0113, 0, -0.0171), strict=True):
        assert abs(statistic.value - true) < 3.5 * statistic.error < 0.006
    stars["flux"] = 4100.0
    assert "hardly differ" in lensing.check(catalog, stars=stars)["star_flux"].explain()


def test_known_stars_show_a_mirror_that_keeps_the_handedness():
    true, (catalog, _) = CLEAN.draw(0)[0], replace(CLEAN, mirrored=(1,)).draw(0)
    catalog["x"][catalog["tile"] == 1] *= -1
    assert lensing.check(catalog)["wcs"].verdict == "passed"
    reference = true["ra", "dec"][::30]
    test = lensing.check(catalog, reference=reference)["wcs"]
    assert test.verdict == "failed" and "tile 1" in test.worst.label
    assert lensing.check(true, reference=reference)["wcs"].verdict == "passed"


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("rows", [0, 1, 40])
def test_too_little_data_is_said_and_is_no_pass(rows):
    catalog, stars = CLEAN.draw(0)
    checks = lensing.check(catalog[:rows], stars=stars[:rows][:12], skip=["wcs"])
    assert {test.verdict for test in checks.tests} == {"too little data"}
    assert not checks.passed and not checks.failed and checks.mean_shear is None
    assert "It takes 300 galaxies" in checks["snr"].explain()
    assert len(checks.to_table()) and "too little data" in str(checks)


@pytest.mark.filterwarnings("error")
def test_bad_rows_and_stars_change_nothing():
    catalog, stars = CLEAN.draw(0)
    catalog["star"] = False
    spoiled = Table(np.concatenate([catalog.as_array()] * 2), meta=catalog.meta)
    bad = spoiled[len(catalog) :]
    bad["cal_ok"][0::4], bad["star"][1::4] = False, True
    bad["cal_e1"][2::4], bad["ra"][3::4] = np.nan, np.nan
    one, other = (lensing.check(t, stars=stars, skip="around_stars") for t in (catalog, spoiled))
    np.testing.assert_allclose(*([t.p_value for t in c.tests] for c in (one, other)), 0.02)


@pytest.mark.parametrize(
    ("wrong", "words"),
    [
        ({"skip": ["alpha"]}, "no test 'alpha'"),
        ({"rate": 5}, "between 0 and 1"),
        ({"stars": Table({"x": [1.0]})}, "not a table of PSF stars"),
        ({"reference": Table({"x": [1.0]})}, "ra and dec"),
        ({"selection": "redshift < 1"}, "no column 'redshift'"),
    ],
)
def test_wrong_calls_are_named(wrong, words):
    with pytest.raises(InputError, match=words):
        lensing.check(CLEAN.draw(0)[0], **wrong)
