import galsim
import jax
import numpy as np
import pytest

import egljax
from egljax import InputError, InputWarning, Observations
from tests.galaxies import draw, noisy, psf_profile, typical

IMAGE, PSF = typical()
IMAGES = noisy(IMAGE, 100, 6)
RAGGED = [[IMAGES[0], IMAGES[1, :40]], IMAGES[2, 4:]]


def test_it_stands_for_the_arguments_of_fit_and_calibrate():
    data = Observations(IMAGES, 1.0, psf=PSF)
    for estimator in (egljax.fit, egljax.calibrate):
        expected = estimator(IMAGES, 1.0, psf=PSF)
        np.testing.assert_array_equal(estimator(data).e, expected.e)
        np.testing.assert_array_equal(estimator(data[[4, 1]]).e, expected.e[[4, 1]])
        np.testing.assert_array_equal(estimator(data[2]).e, expected.e[2])
    np.testing.assert_allclose(
        egljax.fit(data, flux_scale=2.0).flux, egljax.fit(data).flux / 2, 1e-6
    )


def test_fit_stamp_takes_it_under_vmap_and_grad():
    data = Observations(np.stack([IMAGES] * 2, 1), 1.0, psf=PSF, band=["g", "r"])
    fit = jax.eval_shape(jax.vmap(lambda one: egljax.fit_stamp(one, order=2)), data)
    assert fit.band_flux.shape == (6, 2) and fit.bands == ("g", "r")
    with pytest.raises(InputError, match="6 objects"):
        egljax.fit_stamp(data)


def test_what_is_shared_is_not_copied_and_no_pixel_is_read():
    class Lazy:
        shape, dtype = (10**6, 48, 48), np.dtype("f")

        def __getitem__(self, rows):
            raise AssertionError("read")

    data = Observations(Lazy(), np.ones((48, 48)), psf=PSF)
    assert len(data) == 10**6 and data.psf.shape == (10**6, 1, 48, 48)
    assert np.shares_memory(data.psf, PSF)


def test_every_form_of_the_noise_becomes_one_level_and_one_correlation():
    white = np.random.default_rng(0).normal(size=(2, 301, 300))
    pure = (white[:, 1:] + white[:, :-1]) * np.reshape([3, 1e-30], (2, 1, 1)) / 2**0.5
    power = abs(np.fft.fft2([[1], [1]], (48, 48))) ** 2 / 2 * np.reshape([9, 1e-60], (2, 1, 1))
    forms = [
        ({"noise_image": np.float32(pure)}, [3, 1e-30]),
        ({"noise_image": [pure[0, :200], pure[1]]}, [3, 1e-30]),
        ({"noise_power": power}, [3, 1e-30]),
        ({"correlation": [[7], [14], [7]]}, [1, 1]),
    ]
    for form, rms in forms:
        noise = Observations(IMAGES[:2], 4.0, **form).noise
        np.testing.assert_allclose(noise.unit[:, 0], rms, rtol=0.01)
        y, x = (side // 2 for side in noise.correlation.shape[2:])
        lags = noise.correlation[:, 0, y - 1 : y + 2, x]
        np.testing.assert_allclose(lags, [[0.5, 1, 0.5]] * 2, atol=0.01)


def test_the_noise_is_made_once_and_in_chunks():
    reads = []

    class Lazy:
        shape, dtype = (600, 48, 48), np.dtype("f")

        def __getitem__(self, rows):
            reads.append(len(numbers := np.arange(600)[rows]))
            return IMAGES[0] * np.float32(1 + numbers)[:, None, None]

    data = Observations(np.broadcast_to(IMAGES[0], Lazy.shape), 4.0, noise_image=Lazy())
    changed = data.replace(weight=9.0, sky=1.0)
    assert max(reads) < 100 and sum(reads) < 610
    np.testing.assert_allclose(
        changed.noise.unit[:, 0] / data.noise.unit[0], 1 + np.arange(600), 1e-5
    )
    assert changed.weight_is_mask and changed[5].replace(sky=0).noise.unit == data.noise.unit[5]
    for other in (data.replace(noise_image=None), data.replace(correlation=np.ones((1, 1)))):
        assert (other.noise.inverse_variance == 4).all() and (other.noise.unit == 1).all()


def test_a_noise_image_may_be_traced():
    pure = np.random.default_rng(0).normal(size=(64, 64)).astype("f")

    def rms(factor):
        return Observations(IMAGES[0], noise_image=factor * pure).noise.unit[0]

    np.testing.assert_allclose(
        jax.jit(jax.value_and_grad(rms))(2.0), [2 * pure.std(), pure.std()], 1e-4
    )
    fit = jax.vmap(lambda image, own: egljax.fit_stamp(image, psf=PSF, noise_image=own))
    assert jax.eval_shape(fit, IMAGES, IMAGES).e.shape == (6, 2)


def test_an_explicit_zero_or_one_is_obeyed():
    data = Observations(IMAGES, 1.0, psf=PSF, sky=5.0, psf_oversampling=2)
    plain = egljax.fit(IMAGES, 1.0, psf=PSF)
    np.testing.assert_array_equal(egljax.fit(data, sky=0, psf_oversampling=1).e, plain.e)
    image, psf = galsim.Image(IMAGES[0], scale=0.2), galsim.Image(PSF, scale=0.1)
    assert Observations(image, psf=psf).psf_oversampling == pytest.approx(2)
    assert Observations(image, psf=psf, psf_oversampling=1).psf_oversampling == 1


def test_objects_of_mixed_sizes_keep_their_own_exposures_and_bands():
    data = Observations(RAGGED, [[1.0, 2.0], 3.0], psf=PSF, band=[["r", "i"], "i"])
    assert data.bands == ("r", "i")
    first, second = data[0], data[1].replace(sky=5.0)
    assert [image.shape for image in first.image[0]] == [(48, 48), (40, 48)]
    assert first.weight.ravel().tolist() == [1, 2] and second.weight.ravel().tolist() == [3]
    assert second.band.tolist() == [1] and second.sky.tolist() == [5] and second.bands == data.bands


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"correlation": np.ones((4, 3))}, "odd sides"),
        ({"correlation": np.ones((3, 3)), "noise_image": IMAGE}, "not both"),
        ({"band": "z", "bands": "gr"}, "'z' is not among g, r"),
        ({"band": ["g", "r"]}, "band has 2 entries"),
        ({"psf_oversampling": 0}, "psf_oversampling must be"),
    ],
)
def test_it_is_checked_where_it_is_made(arguments, words):
    with pytest.raises(InputError, match=words):
        Observations(IMAGES, **arguments)


@pytest.mark.parametrize("turned", [False, True])
def test_the_scale_and_axes_of_a_galsim_psf_are_used(turned):
    pixels = draw(galsim.Gaussian(sigma=2, flux=1e6).shear(e1=0.3), psf_profile(e1=0.2))
    image = galsim.Image(pixels + noisy(IMAGE, 0, 1)[0], scale=0.2)
    axes = np.array([[0.6, -0.8], [0.8, 0.6]]) if turned else np.eye(2)
    seen = galsim.Convolve(psf_profile(e1=0.2), galsim.Pixel(1))
    fine = draw(seen, jacobian=axes / 2, method="no_pixel")
    psf = galsim.Image(fine, wcs=galsim.JacobianWCS(*(0.1 * axes).ravel()))
    np.testing.assert_allclose(egljax.fit(image, 1.0, psf=psf).e, (0.3, 0), atol=3e-3)


def test_weights_that_the_sky_belies_are_named_by_both_estimators():
    data = Observations(5 * IMAGES, 1.0, psf=PSF)
    for estimator in (egljax.fit, egljax.calibrate):
        with pytest.warns(InputWarning, match=r"noise is (4\.9|5)[.\d]* times what the weights"):
            estimator(data)
    mended, true = egljax.fit(data.with_measured_noise()), egljax.fit(IMAGES, 1.0, psf=PSF)
    np.testing.assert_allclose(mended.e_err, true.e_err, rtol=0.03)


def test_galsim_exposures_are_tied_to_the_pixels_of_the_first():
    first = galsim.AffineTransform(0, 0.2, -0.2, 0, origin=galsim.PositionD(20, 30))
    second = galsim.OffsetWCS(0.1, origin=galsim.PositionD(25, 22))
    images = [galsim.Image(IMAGES[0], wcs=first), galsim.Image(IMAGES[1], wcs=second)]
    np.testing.assert_array_equal(Observations(images[0]).jacobian, [np.eye(2)])
    data = Observations([images])[0]
    # Both origins are one point of the sky, and GalSim counts pixels from 1.
    origins = np.einsum("xij,xj->xi", data.jacobian, [(19, 29), (24, 21)] - data.offset)
    np.testing.assert_allclose(origins[0], origins[1], atol=1e-9)
    np.testing.assert_allclose(data.jacobian, [np.eye(2), [[0, -0.5], [0.5, 0]]], atol=1e-12)
