import pytest

from egljax.experiments.field_blends import CASES, crowded_and_apart, outcomes


@pytest.mark.slow
def test_neighbours_cost_few_shapes_in_a_crowded_field():
    crowded, apart = map(outcomes, crowded_and_apart(0, 900, *CASES[1][1:]))
    assert crowded["detections"] > 0.85 * apart["detections"] > 700
    assert crowded["no_shape"] < 5
    assert crowded["median_miss"] < 1.5 * apart["median_miss"]
    assert crowded["slope"] == pytest.approx(apart["slope"], abs=0.08)
