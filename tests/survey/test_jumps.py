"""The search for regions, on stars' moments with no pixels."""

import numpy as np
import pytest

from egljax.survey.extraction.borders import RegionMap
from egljax.survey.extraction.jumps import find_regions
from egljax.survey.extraction.star_surface import size_and_shear
from egljax.survey.extraction.stars import STAR, consistent

OUTLINES = {
    "corner": lambda x, y: (x > 0.21) & (y > 0.29),
    "slanted edge": lambda x, y: x + 0.6 * y > 0.47,
    "strip": lambda x, y: abs(x - 0.23 + 0.3 * y) < 0.17,
    "disc": lambda x, y: np.hypot(x + 0.2, y - 0.1) < 0.47,
    "two corners": lambda x, y: (abs(x) > 0.3) & (abs(y) > 0.2) & (x * y > 0),
}


def turbulence(x, y):
    random = np.random.default_rng(len(x))
    k = np.exp(2j * np.pi * random.random(200)) * 2 * 15 ** random.random(200) ** 2
    phase = np.outer(x, k.real) + np.outer(y, k.imag)
    return [rms / 10 * np.cos(phase + random.uniform(0, 7, 200)).sum(1) for rms in (0.008, 0.015)]


SMOOTH = {
    "quadratic": lambda x, y: (0 * x, 0 * x),
    "quartic": lambda x, y: (0.04 * (x * x + y * y) ** 2, 0.03 * (x**4 - y**4)),
    "turbulent": turbulence,
}


def regions_of(seed, count, change):
    """Stars whose ln σ and e1 ``change`` with place, among as many small galaxies."""
    random = np.random.default_rng(seed)
    rows, points = np.zeros(2 * count, STAR), random.uniform(-1, 1, (2 * count, 2))
    (x, y), is_galaxy = points.T, np.arange(2 * count) >= count
    rows["flux"] = rows["snr"] = 60 * np.where(is_galaxy, 4, 30) ** random.random(2 * count)
    larger = 0.3 * is_galaxy * np.sqrt(random.random(2 * count))
    noise = random.normal(size=(3, 2 * count)) / rows["snr"]
    own = random.normal(size=(2, 2 * count)) * larger / 2 + 2 * noise[1:]
    size, e1 = change(x, y)
    rows["sigma"] = 1.9 * np.exp(0.03 * x + 0.02 * y * y + size + larger + noise[0])
    rows["e1"], rows["e2"] = 0.03 * y + e1 + own[0], 0.02 * x * y + own[1]
    agreeing = consistent(rows, points, 2, listed=False)
    return find_regions(rows, size_and_shear(rows), points, agreeing, 2), points, is_galaxy


@pytest.mark.parametrize("outline", OUTLINES)
@pytest.mark.parametrize(("size", "e1"), [(0.023, 0), (0.18, 0.05), (-0.12, 0), (0, 0.047)])
def test_each_place_gets_its_own_region_or_none(outline, size, e1):
    inside = OUTLINES[outline]
    for seed in range(2):
        regions, points, is_galaxy = regions_of(
            seed, 130, lambda x, y: (size * inside(x, y), e1 * inside(x, y))
        )
        assert regions.is_star[~is_galaxy].mean() > 0.97
        assert regions.is_star[is_galaxy].mean() < 0.06
        usable = np.ones(regions.total, bool)
        found = RegionMap.of(regions, 800 * (points + 1), (1600, 1600), usable)
        truth = [inside(*(found.places(k) / 800 - 1).T) for k in range(regions.total)]
        wrong = sum(min(own.sum(), (~own).sum()) for own in truth)
        assert wrong < 0.01 * found.blocks.size
        # No border is over 2.1 sides long, and its mask is about two stars' spacings wide.
        assert found.lost < 2.1 * 2.2 / np.sqrt(130)


def test_galaxies_of_a_regions_size_do_not_hide_it():
    inside = OUTLINES["strip"]
    found = [regions_of(n, 70, lambda x, y: (0.103 * inside(x, y), 0 * x))[0] for n in range(12)]
    assert [regions.total for regions in found] == [2] * 12


@pytest.mark.parametrize("size", [0.17, -0.12])
def test_several_large_steps_are_told_apart(size):
    def level(x, y):
        return 1.0 * ((x > 0.3) & (y > 0.2)) - 0.7 * (x < -0.55) + 0.5 * ((y < -0.5) & (x > 0))

    for seed in range(4):
        regions, points, is_galaxy = regions_of(seed, 110, lambda x, y: (size * level(x, y), 0 * x))
        stars = regions.is_star & ~is_galaxy
        pairs = set(zip(regions.labels[stars], level(*points[stars].T), strict=True))
        assert regions.total == len(pairs) == 4 and stars.sum() > 100


@pytest.mark.parametrize("kind", SMOOTH)
@pytest.mark.parametrize("count", [13, 70, 200])
def test_a_smooth_psf_has_one_region(kind, count):
    assert [regions_of(seed, count, SMOOTH[kind])[0].total for seed in range(4)] == [1] * 4
