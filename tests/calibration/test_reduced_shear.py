"""The mean shear at any size, against GalSim's rings and its rule for adding shears."""

import galsim
import numpy as np
import pytest

import egljax
from egljax.calibration.means import ShearSums, Terms
from egljax.experiments.large_shear import ring_stamps


def distortions(g, count=24, shape=0.31):
    """A ring of distortions under a shear, with their responses by finite differences."""

    def seen(own, *shears):
        for shear in shears:
            own = galsim.Shear(shear) + own
        return np.array([own.e1, own.e2])

    ring = [galsim.Shear(g=shape, beta=k * 180 / count * galsim.degrees) for k in range(count)]
    steps = [[seen(own, g, d) - seen(own, g, -d) for d in (1e-5 + 0j, 1e-5j)] for own in ring]
    e = np.array([seen(own, g) for own in ring])
    return Terms(e, np.swapaxes(steps, 1, 2) / 2e-5, np.ones(count, bool))


@pytest.mark.parametrize("g", [0.004 + 0.003j, -0.021j, 0.11 - 0.07j, -0.29 + 0.13j, 0.31 + 0.53j])
def test_a_ring_of_distortions_gives_its_shear(g):
    assert distortions(g).solve()[0] @ [1, 1j] == pytest.approx(g, rel=1e-6)


@pytest.mark.parametrize("size", [0.02, 0.17, 0.5])
def test_bright_rings_are_right_in_stamps_and_in_an_image(size):
    ratios = []
    for g in (size * np.exp(2.1j), -size * np.exp(2.1j)):
        stamps, psf = ring_stamps(2.3, 0.21, g)
        results = (
            egljax.calibrate(stamps, 1.0, psf=psf, ids=1 + np.arange(len(stamps))),
            egljax.calibrate_image(np.hstack(stamps), 1.0, psf=psf),
        )
        ratios.append([egljax.mean_shear(result)[0] @ [1, 1j] / g for result in results])
    assert abs(np.mean(ratios, 0) - 1).max() < 3e-4


def test_a_weak_shear_takes_the_whole_matrix_where_masks_give_it_a_direction():
    g, squeeze = 0.017 + 0.004j, np.diag([1.0, 0.98])
    shape, response, kept = distortions(g)
    found = Terms(shape @ squeeze, squeeze @ response, kept).solve()[0]
    assert found @ [1, 1j] == pytest.approx(g, rel=1e-3)


@pytest.mark.parametrize("rows", [30, 3000])
def test_a_weak_shear_in_noisy_rows_is_no_noisier_than_the_linear_one(rows):
    random, found = np.random.default_rng(0), []
    for _ in range(300):
        response = random.normal(np.eye(2), 1.3, (rows, 2, 2))
        terms = Terms(
            random.normal((0.012, -0.009), 0.25, (rows, 2)), response, np.ones(rows, bool)
        )
        both = ShearSums(), ShearSums(linear=True)
        for sums in both:
            sums.add(terms)
        found.append([sums.solve()[0] for sums in both])
    exact, linear = np.sqrt(np.mean((np.array(found) - (0.012, -0.009)) ** 2, (0, 2)))
    assert exact < 1.02 * linear


def test_errors_match_the_scatter_at_a_large_shear():
    random, (shape, response, _) = np.random.default_rng(1), distortions(0.24 - 0.35j)
    results = []
    for rows in random.integers(24, size=(1500, 2000)):
        noisy = random.normal(shape[rows], 0.2), random.normal(response[rows], 0.9)
        results.append(Terms(*noisy, np.ones(2000, bool)).solve())
    g, error = np.swapaxes(results, 0, 1)
    np.testing.assert_allclose(g.std(0), error.mean(0), rtol=0.06)
    np.testing.assert_allclose(g.mean(0), [0.24, -0.35], atol=2e-3)


def test_shapes_past_what_any_shear_gives_stop_at_one():
    terms = Terms(np.tile([0.0, 0.9], (9, 1)), np.tile(np.eye(2), (9, 1, 1)), np.ones(9, bool))
    g, error = terms.solve()
    np.testing.assert_allclose(g, [0, 1])
    assert np.isfinite(error).all()
