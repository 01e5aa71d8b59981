import galsim
import numpy as np
import pytest

from egljax import InputError, sim
from egljax.psf.model import PolynomialPsf
from egljax.survey.extraction import extract
from egljax.survey.extraction.stars import STAR, consistent, supported_degree
from egljax.survey.settings import SurveySettings
from tests.survey.pictures import disc, extracted, image_of, noise, on_grid, star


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
