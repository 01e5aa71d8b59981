import galsim
import numpy as np
import pytest

import egljax
from egljax import plot
from egljax.plot.fitted import Stamp, observed
from egljax.plot.solver_path import fit_in_steps

WCS = galsim.JacobianWCS(0.22, 0.14, 0.13, -0.23)
SHAPE = galsim.Shear(e1=0.3, e2=-0.4)
GALAXY = galsim.Gaussian(sigma=0.8, flux=1000).shear(SHAPE)
PSF = galsim.Gaussian(sigma=0.4).shear(e1=0.1)
CENTER, SKY, GAIN = (21.3, 25.6), 100.0, 2.0


def draw(profile, center=None, wcs=WCS, **keywords):
    image = galsim.ImageF(48, 48, wcs=wcs, xmin=0, ymin=0)
    return profile.drawImage(image, center=center and galsim.PositionD(*center), **keywords).array


@pytest.fixture(scope="module")
def data():
    image = SKY + GAIN * draw(galsim.Convolve(GALAXY, PSF), CENTER)
    weight = np.ones_like(image)
    weight[:, 5] = 0
    keywords = {"jacobian": WCS.getMatrix(), "offset": (3.0, 4.0), "sky": SKY, "flux_scale": GAIN}
    return {"image": image, "weight": weight, "psf": draw(PSF), **keywords}


def test_the_panels_show_the_data_the_model_and_the_galaxy(data):
    figure = plot.fit(**data)
    image, model, residual, galaxy = (ax.images[0].get_array() for ax in figure.axes[:4])
    assert image.mask[:, 5].all() and image.mask.sum() == 48
    np.testing.assert_allclose(model, data["image"] - SKY, atol=5e-3 * image.max())
    np.testing.assert_allclose(residual.compressed(), (image - model).compressed())
    true = GAIN * draw(GALAXY, CENTER, method="no_pixel")
    np.testing.assert_allclose(galaxy[2::5, 2::5], true, atol=0.02 * true.max())
    outline = figure.axes[0].lines[0].get_xydata()[:-1]
    np.testing.assert_allclose(outline.mean(0), CENTER, atol=0.01)
    (xx, xy), (_, yy) = np.cov(WCS.getMatrix() @ outline.T)
    np.testing.assert_allclose(np.array([xx - yy, 2 * xy]) / (xx + yy), (0.3, -0.4), atol=3e-3)


@pytest.mark.slow
def test_every_kind_of_psf_draws_the_same_model(data):
    stamp = Stamp.of(**data)
    result = stamp.fit()
    with_pixel = galsim.Convolve(PSF, WCS.toWorld(galsim.Pixel(1)))
    halves = galsim.JacobianWCS(*WCS.getMatrix().ravel() / 2)
    fine = {"psf": draw(with_pixel, wcs=halves, method="no_pixel"), "psf_oversampling": 2}
    expected = observed(stamp, result, 0)
    drawn = observed(Stamp.of(**data | fine), result, 0)
    np.testing.assert_allclose(drawn, expected, atol=1e-4 * expected.max())
    sampled = Stamp.of(**data | {"psf": draw(PSF, method="no_pixel")})
    gaussian = egljax.Expansion(np.array([3.0]), 0.4, (np.arctanh(0.1), 0.0))
    np.testing.assert_allclose(
        observed(Stamp.of(**data | {"psf": gaussian}), result, 0),
        observed(sampled, result, 0),
        atol=1e-4 * expected.max(),
    )


def test_a_failed_fit_is_drawn_with_its_flag(data):
    figure = plot.fit(**data | {"image": np.full_like(data["image"], SKY)})
    assert figure.get_suptitle().startswith("No valid shape") and figure.axes[0].images


@pytest.mark.slow
def test_the_path_ends_where_the_fit_does(data):
    keywords = {name: data[name] for name in ("image", "weight", "jacobian", "offset", "sky")}
    result, path = fit_in_steps(Stamp.of(**keywords, order=2, guess=(19, 24, 2)))
    moments = galsim.Image(data["image"] - SKY, wcs=WCS).FindAdaptiveMom().observed_shape
    expected = WCS.shearToWorld(moments)
    np.testing.assert_allclose(result.e, (expected.e1, expected.e2), atol=1e-3)
    assert [step.begins for step in path] == [True] + [False] * (len(path) - 1) and len(path) > 2
    np.testing.assert_allclose(path[0].xy, (19, 24), atol=1e-4)
    np.testing.assert_allclose([*path[-1].xy, *path[-1].eta], [*CENTER, *result.eta], atol=0.01)
    figure = plot.newton_path(**keywords, order=2, guess=(19, 24, 2), max_iterations=1)
    assert egljax.Flag.DidNotConverge.advice in figure.get_supxlabel()
