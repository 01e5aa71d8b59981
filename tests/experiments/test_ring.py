import numpy as np
import pytest

from egljax import InputError, sim
from egljax.experiments import regauss, ring_test

SIDE = 24
OPTIONS = {"shape": SIDE, "pixel_response": False}


def moments(images):
    steps = np.arange(SIDE)
    flux = images.sum((1, 2))
    x = steps - (images.sum(1) @ steps / flux)[:, None, None]
    y = steps[:, None] - (images.sum(2) @ steps / flux)[:, None, None]
    return [np.sum(images * term, (1, 2)) for term in (x**2 - y**2, 2 * x * y, x**2 + y**2)]


def unweighted(images, weights, psf):
    """Exact for a compact, well-sampled galaxy, so its biases are known."""
    plus, cross, size = moments(images.astype(float))
    return np.stack([plus, cross], -1) / size[:, None]


def galaxy(e=0.5):
    return sim.gaussian(1.6, e=np.multiply.outer(e, (1, 0)))


def test_an_exact_estimator_has_no_bias():
    ring = ring_test(galaxy(), estimator=unweighted, rings=8, **OPTIONS)
    assert abs(ring.m) < 2e-4
    assert np.abs(ring.c).max() < 1e-5
    assert ring.responsivity == pytest.approx(1 - 0.5**2 / 2, abs=1e-4)
    assert (ring.failed, ring.fits, ring.scatter) == (0, 64, 0)


def test_planted_biases_come_back_for_a_population_sheared_along_the_diagonal():
    def biased(*data, psf):
        return 1.05 * unweighted(*data, psf) + (0.002, -0.001)

    expected = 1 - (0.2**2 + 0.6**2) / 4
    options = OPTIONS | {"rings": 7, "delta": (0, 0.02)}
    ring = ring_test(galaxy([0.2, 0.6]), estimator=biased, responsivity=expected, **options)
    assert ring.m == pytest.approx(0.05, abs=5e-4)
    np.testing.assert_allclose(ring.c * expected, (0.002, -0.001), atol=2e-5)
    exact = ring_test(galaxy([0.2, 0.6]), estimator=unweighted, **options)
    assert exact.responsivity == pytest.approx(expected, abs=1e-4)


def test_errors_match_the_scatter_between_seeds_and_cancelling_shrinks_them():
    def lopsided(*data, psf):
        """Not the same after a quarter turn, or cancelling would leave no noise at all in c."""
        e = unweighted(*data, psf)
        return e + 0.2 * e**2

    def run(seed, cancel):
        options = OPTIONS | {"snr": 500, "rings": 16, "seed": seed, "cancel_noise": cancel}
        return ring_test(galaxy(), estimator=lopsided, **options)

    runs = {cancel: [run(seed, cancel) for seed in range(40)] for cancel in (True, False)}
    for rings in runs.values():
        for name in ("m", "c"):
            values = np.array([getattr(ring, name) for ring in rings])
            errors = np.array([getattr(ring, f"{name}_err") for ring in rings])
            assert values.std(0) / np.sqrt(np.mean(errors**2, 0)) == pytest.approx(1, abs=0.35)
    cancelled, plain = runs[True][0], runs[False][0]
    assert cancelled.m_err < plain.m_err / 10
    assert cancelled.scatter == pytest.approx(plain.scatter, rel=0.3)
    assert cancelled.snr == pytest.approx(500)


def test_noise_that_turns_with_the_galaxy_leaves_no_c_for_a_symmetric_estimator():
    ring = ring_test(galaxy(), estimator=unweighted, snr=300, rings=8, **OPTIONS)
    assert ring.scatter > 0.05
    assert np.abs(ring.c).max() < 1e-5


def test_failures_are_counted_and_left_out():
    def fails_on_first_ring(*data, psf):
        e = unweighted(*data, psf)
        e[:8, 0] = np.inf
        return e

    ring = ring_test(galaxy(), estimator=fails_on_first_ring, rings=8, **OPTIONS)
    assert ring.failed == 1 / 8
    assert abs(ring.m) < 2e-4
    assert "8 of 64 fits failed" in str(ring)


def test_regauss_is_exact_for_gaussians_drawn_by_the_users_own_function():
    galsim = pytest.importorskip("galsim")
    psf = galsim.Gaussian(sigma=1.3).shear(e1=0.1)

    def draw(angle, delta, center):
        source = galsim.Gaussian(sigma=1.8).shear(e1=0.4).rotate(angle * galsim.radians)
        observed = galsim.Convolve(source.shear(e1=delta[0], e2=delta[1]), psf)
        return observed.drawImage(nx=32, ny=32, scale=1, offset=center - 15.5)

    psf_image = psf.drawImage(nx=32, ny=32, scale=1).array
    ring = ring_test(draw, psf_image, estimator=regauss, rings=4, shape=32)
    assert abs(ring.m) < 2e-3
    assert np.abs(ring.c).max() < 1e-4
    assert np.isnan(regauss(np.zeros((1, 32, 32)), psf=psf_image)).all()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"delta": (0, 0)}, "not zero"),
        ({"rings": 1}, "at least 2"),
        ({"snr": 10, "noise": 1}, "give only one"),
        ({"galaxy": np.ones((SIDE, SIDE))}, "galaxy must be a profile"),
        ({"galaxy": lambda *_: np.ones((5, 5))}, "as set by `shape`"),
        ({"estimator": lambda images, *_, psf: np.zeros(len(images))}, "estimator must return"),
    ],
)
def test_bad_calls_are_named(options, words):
    with pytest.raises(InputError, match=words):
        ring_test(**({"galaxy": galaxy(), "estimator": unweighted} | OPTIONS | options))
