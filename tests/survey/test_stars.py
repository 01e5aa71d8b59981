import galsim
import numpy as np
import pytest

from egljax import InputError, sim
from egljax.experiments.psf_models.optics import TELESCOPES
from egljax.experiments.psf_models.study import figures
from egljax.psf.model import PolynomialPsf
from egljax.survey.extraction import extract
from egljax.survey.extraction.star_terms import grows_with_flux
from egljax.survey.extraction.stars import STAR, consistent, supported_degree
from egljax.survey.settings import SurveySettings
from tests.survey.pictures import PSF, disc, extracted, image_of, nearest, noise, on_grid, star


def population(seed, stars, galaxies):
    """Stars of a PSF whose size varies by ±8%, among galaxies that reach down to 10% above it."""
    random = np.random.default_rng(seed)
    rows = np.zeros(stars + galaxies, STAR)
    points = random.uniform(-1, 1, (len(rows), 2))
    x, y = points.T
    is_galaxy = np.arange(len(rows)) >= stars
    rows["snr"] = 60 * 10 ** random.random(len(rows))
    size = 0.05 * x + 0.06 * y**2 + is_galaxy * random.uniform(0.1, 0.35, len(rows))
    rows["sigma"] = 2 * np.exp(size + random.normal(0, 1 / rows["snr"]))
    for name, value in (("e1", 0.08 * y), ("e2", 0.05 * x * y)):
        rows[name] = value + random.normal(0, 2 / rows["snr"] + 0.08 * is_galaxy)
    return rows, points, is_galaxy


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(("stars", "galaxies"), [(200, 100), (60, 400)])
def test_stars_are_told_from_galaxies_under_a_varying_psf(seed, stars, galaxies):
    rows, points, is_galaxy = population(seed, stars, galaxies)
    kept = consistent(rows, points, 2, listed=False)
    assert kept[~is_galaxy].mean() > 0.9
    assert is_galaxy[kept].mean() < 0.02


def test_galaxies_in_a_list_of_stars_are_rejected():
    rows, points, is_galaxy = population(0, 100, 15)
    kept = consistent(rows, points, 2, listed=True)
    assert not kept[is_galaxy].any()
    assert kept.sum() > 95


def test_the_degree_follows_the_number_and_spread_of_the_stars():
    points = np.random.default_rng(6).uniform(-1, 1, (200, 2))
    assert [supported_degree(points[:n], points, 3) for n in (4, 20, 35, 200)] == [0, 1, 2, 3]
    assert supported_degree(points * [0.02, 1], points, 3) == 0


def starry(psf, stars):
    profiles = [star(flux) for flux in np.geomspace(3e3, 3e4, stars)] + [disc(5000)] * 19
    light, _ = on_grid([profiles[k] for k in np.random.default_rng(1).permutation(stars + 19)], psf)
    return extracted(light + noise(light.shape))[:2]


@pytest.mark.parametrize(("fwhm", "oversampling"), [(3.5, 1), (1.6, 2)])
def test_the_stars_give_the_psf_even_where_it_is_undersampled(fwhm, oversampling):
    psf = galsim.Moffat(3, fwhm=fwhm).shear(e1=0.06, e2=-0.04)
    found, frame = starry(psf, 81)
    found, notes = found.with_star_psf(frame, SurveySettings(), None)
    assert (len(found.stars), found.star_psf.oversampling, notes) == (81, oversampling, [])
    model = galsim.Image(found.star_psf.draw(np.array([[260.0, 260.0]]))[0])
    truth = galsim.Convolve(psf, galsim.Pixel(1)).drawImage(
        scale=1 / oversampling, method="no_pixel"
    )
    ours, true = model.FindAdaptiveMom(), truth.FindAdaptiveMom()
    assert ours.moments_sigma == pytest.approx(true.moments_sigma, rel=4e-3)
    assert abs(ours.observed_e1 - true.observed_e1) < 3e-3
    assert abs(ours.observed_e2 - true.observed_e2) < 3e-3


def test_few_undersampled_stars_claim_no_finer_psf():
    found, frame = starry(galsim.Moffat(3, fwhm=1.6), 6)
    found, notes = found.with_star_psf(frame, SurveySettings(), None)
    assert (found.star_psf.oversampling, found.psf_degree) == (1, 0)
    assert "lowered to 0" in notes[0]


def test_the_stars_show_a_given_psf_to_be_wrong():
    found, frame = starry(galsim.Moffat(3, fwhm=3.5).shear(e1=0.05), 30)
    wrong = PolynomialPsf.constant(galsim.Moffat(3, fwhm=3.5).drawImage(scale=1).array, 1.0)
    stars = found.with_stars_beside(frame, wrong, None).stars
    assert stars["reserved"].tolist() == [True] * 30
    assert np.mean(stars["e1"] - stars["model_e1"]) == pytest.approx(0.048, abs=0.003)


def deep_field(seed, side, **sky):
    scene = sim.scene(seed, side, **sky)
    return scene, *extract(image_of(scene.image), SurveySettings(), lean=True)[:2]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("side", "stars", "fwhm"), [(640, 2.3, 0.71), (1500, 0.8, 1.07)])
def test_a_few_stars_are_found_among_a_deep_fields_small_galaxies(seed, side, stars, fwhm):
    scene, found, frame = deep_field(seed, side, stars=stars, fwhm=fwhm)
    model = found.with_star_psf(frame, SurveySettings(), None, strict=True)[0].star_psf
    images = model.draw(np.full((1, 2), side / 2))[0], scene.psf
    ours, true = (galsim.Image(image).FindAdaptiveMom().moments_sigma for image in images)
    assert ours == pytest.approx(true, rel=0.01)


@pytest.mark.parametrize("seed", range(4))
def test_a_shear_takes_no_galaxies_for_stars(seed):
    _, found, frame = deep_field(seed, 800, stars=0)
    with pytest.raises(InputError, match=r"galax.*--psf FILE"):
        found.with_star_psf(frame, SurveySettings(), None, strict=True)


def fattened(growth, stretch):
    """The model of stars whose brightest is wider by ``growth``, and longer by ``stretch``."""
    fluxes = np.random.default_rng(4).permutation(np.geomspace(1700, 31000, 100))
    shares = fluxes / fluxes.max()
    seen = [
        PSF.dilate(1 + growth * s).shear(e2=stretch * s) * f
        for s, f in zip(shares, fluxes, strict=True)
    ]
    light, _ = on_grid(seen, galsim.DeltaFunction(), cell=40)
    found, frame, _ = extracted(light + noise(light.shape))
    return found.with_star_psf(frame, SurveySettings(psf_degree=1), None)[0]


@pytest.mark.parametrize(("growth", "stretch"), [(0.013, 0), (0.071, 0.023), (0, -0.031)])
def test_the_model_is_that_of_a_star_of_zero_flux(growth, stretch):
    found = fattened(growth, stretch)
    ours = galsim.Image(found.star_psf.draw(np.full((1, 2), 220.0))[0]).FindAdaptiveMom()
    true = PSF.drawImage(scale=1).FindAdaptiveMom()
    assert ours.moments_sigma == pytest.approx(true.moments_sigma, rel=1.2e-3)
    assert abs(ours.observed_e2) < 2e-3
    bright = found.stars[found.stars["snr"] > 1500]
    assert len(bright) > 20
    np.testing.assert_allclose(bright["model_sigma"], bright["sigma"], 3e-3)


def test_stars_of_one_flux_make_no_trend():
    """The noise in a star's flux goes with that in its size."""
    light, _ = on_grid([star(530)] * 64)
    found, frame, _ = extracted(light + noise(light.shape))
    model = found.with_star_psf(frame, SurveySettings(psf_degree=0), None)[0].star_psf
    ours = galsim.Image(model.draw(np.zeros((1, 2)))[0]).FindAdaptiveMom().moments_sigma
    assert ours == pytest.approx(PSF.drawImage(scale=1).FindAdaptiveMom().moments_sigma, rel=5e-3)


@pytest.mark.parametrize("galaxies", [0, 0.3])
def test_neither_noise_nor_small_sheared_galaxies_make_a_trend(galaxies):
    random, rows, fitted = np.random.default_rng(0), np.zeros(90, STAR), 0
    snr = np.geomspace(60, 1900, 90)
    for _ in range(300):
        size, e1, rows["e2"] = random.normal(size=(3, 90)) * [[1], [2], [2]] / snr
        larger = 0.023 * (snr < 150) * (random.random(90) < galaxies)
        rows["sigma"], rows["e1"] = 1.9 * np.exp(size + larger), e1 + 0.6 * larger
        fitted += grows_with_flux(rows, np.column_stack([np.ones(90), snr / 500]), snr**2)
    assert fitted < 20


def test_stars_that_the_model_misses_are_reserved_like_any_others():
    odd = np.random.default_rng(5).random(144) < 0.17
    light, xy = on_grid([PSF.shear(e2=0.061 * one) * 9100 for one in odd], galsim.DeltaFunction())
    found, frame, _ = extracted(light + noise(light.shape))
    stars = found.with_star_psf(frame, SurveySettings(reserve=0.5), None)[0].stars
    own = stars[nearest(np.column_stack([stars["x"], stars["y"]]), xy[odd])[0]]
    assert len(stars) == 144 and not own["used"].any()
    assert 0.2 < own["reserved"].mean() < 0.8


def test_the_model_has_the_wings_that_a_shear_needs():
    telescope, middle = TELESCOPES["space"], np.full(2, 0.5)
    found, frame, _ = extracted(telescope.stars(11, 1100, 81)[0])
    model = found.with_star_psf(frame, SurveySettings(psf_degree=1), None)[0].star_psf
    m, *c = figures(telescope, middle, model.draw(1100 * middle[None])[0], model.oversampling)[-3:]
    # The core alone gives m = 0.011.
    assert abs(m) < 2e-3 and np.hypot(*c) < 1e-3
