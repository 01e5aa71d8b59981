import numpy as np
import pytest

from egljax.survey.extraction.stars import STAR, consistent, supported_degree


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
