import jax
import numpy as np
import pytest

from egljax import InputError, sim

COUNT, SIDE = 400, 24


def galaxy(sigma=2.0):
    return sim.gaussian(sigma, e=(0.4, -0.2))


def simulate(seed=0, source=None, **options):
    return sim.simulate(seed, source or galaxy(), SIDE, count=COUNT, **options)


def centroids(images):
    images, steps = np.asarray(images), np.arange(SIDE)
    first = np.stack([images.sum(-2) @ steps, images.sum(-1) @ steps], -1)
    return first / images.sum((-2, -1))[..., None]


def test_gaussian_noise_has_the_snr_and_the_variance_that_it_claims():
    stamps = simulate(snr=20.0)
    weight = np.asarray(stamps.weight)[:, None, None]
    np.testing.assert_allclose(np.sum(stamps.clean**2 * weight, (1, 2)), 20.0**2, rtol=1e-4)
    assert np.std((stamps.image - stamps.clean) * np.sqrt(weight)) == pytest.approx(1, abs=0.006)


def test_noise_set_by_nu_gives_a_gaussian_that_significance():
    # At order 2 the flux is b00 + b11, which has twice the variance of the matched filter's b00.
    stamps = sim.simulate(0, galaxy(), 32, count=2, nu=20.0, order=2, pixel_response=False)
    snr = np.sqrt(np.sum(stamps.clean**2, (1, 2)) * stamps.weight)
    np.testing.assert_allclose(snr, 20 * np.sqrt(2), rtol=0.01)


def test_pixel_phases_are_uniform_and_are_the_true_centres():
    stamps = simulate()
    phase = np.asarray(stamps.center) - (SIDE - 1) / 2
    assert np.abs(phase).max() <= 0.5
    assert phase.std() == pytest.approx(12**-0.5, rel=0.06)
    np.testing.assert_allclose(centroids(stamps.image), stamps.center, atol=1e-3)


def test_a_seed_fixes_the_noise_whatever_the_galaxy():
    first, other = simulate(1, noise=0.01), simulate(1, galaxy(2.5), noise=0.01)
    np.testing.assert_array_equal(first.image, simulate(jax.random.key(1), noise=0.01).image)
    np.testing.assert_allclose(first.image - first.clean, other.image - other.clean, atol=1e-7)
    assert not np.allclose(first.image, simulate(2, noise=0.01).image, atol=1e-3)


@pytest.mark.parametrize("sky", [3.0, 1e7])
def test_poisson_noise_has_the_snr_and_the_variance_that_it_claims(sky):
    stamps = simulate(snr=30.0, sky=sky)
    np.testing.assert_allclose(np.sum(stamps.clean**2 * stamps.weight, (1, 2)), 900, rtol=1e-3)
    deviates = np.asarray((stamps.image - stamps.clean) * np.sqrt(stamps.weight))
    assert deviates.std() == pytest.approx(1, abs=0.006)
    assert deviates[:, 10:14, 10:14].std() == pytest.approx(1, abs=0.04)


def test_poisson_pixels_are_whole_photons():
    photons = np.asarray(simulate(source=sim.gaussian(2.0, flux=500), noise=2.0, sky=4.0).image) + 4
    np.testing.assert_allclose(photons, np.round(photons), atol=1e-3)
    assert np.mean(np.round(photons[:, :3]) == 0) == pytest.approx(np.exp(-4), rel=0.15)


def test_dithered_exposures_see_one_world_position_and_share_the_snr():
    jacobians = 0.2 * np.array([[[1, 0], [0, 1]], [[0, -1.1], [1.1, 0.1]]])
    stamps = simulate(
        source=galaxy(0.3),
        psf=sim.gaussian([0.25, 0.3]),
        dithers=[(0, 0), (1.5, -0.5)],
        jacobian=jacobians,
        snr=25.0,
    )
    assert stamps.image.shape == stamps.psf.shape == (COUNT, 2, SIDE, SIDE)
    world = np.einsum("nxij,nxj->nxi", stamps.jacobian, centroids(stamps.clean) - stamps.offset)
    np.testing.assert_allclose(world[:, 0], world[:, 1], atol=1e-3)
    np.testing.assert_allclose(np.sum(stamps.clean**2, (1, 2, 3)) * stamps.weight, 625, rtol=1e-4)
    assert stamps.psf[0, 0].max() > stamps.psf[0, 1].max()


def test_guesses_scatter_about_the_truth():
    exact = simulate(pixel_response=False, guess_scatter=0.0)
    np.testing.assert_allclose(exact.guess[:, 2:], np.tile([2, 0.4, -0.2], (COUNT, 1)), atol=2e-3)
    np.testing.assert_allclose(exact.guess[:, :2], exact.center)
    displaced = simulate(pixel_response=False, guess_scatter=0.1)
    assert np.log(displaced.guess[:, 2] / 2).std() == pytest.approx(0.1, rel=0.12)


@pytest.mark.parametrize("sky", [None, 50.0])
def test_noisy_stamps_are_differentiable(sky):
    def peak(sigma):
        stamps = sim.simulate(0, sim.gaussian(sigma), 9, noise=1e-6, sky=sky, pixel_response=False)
        return stamps.image[0, 4, 4], stamps.center[0]

    slope, center = jax.jit(jax.grad(peak, has_aux=True))(2.0)
    r2 = float(np.sum((center - 4) ** 2))
    assert float(slope) == pytest.approx(np.exp(-r2 / 8) / (8 * np.pi) * (r2 / 8 - 1), rel=1e-2)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"snr": 10, "nu": 10}, "snr and nu each set the noise"),
        ({"snr": 0}, "snr must be positive"),
        ({"sky": 100}, "needs one of snr, nu and noise"),
        ({"seed": -1}, "seed must be"),
        ({"snr": [1, 2, 3]}, "do not broadcast"),
        ({"dithers": (0, 1)}, "dithers must have shape"),
    ],
)
def test_bad_settings_are_named(options, words):
    with pytest.raises(InputError, match=words):
        simulate(**options)
