"""The benchmark drives each fitter rightly. Nothing here depends on a time."""

import numpy as np
import pytest

from egljax.experiments.bench import accelerator, peers, speed, stamps


@pytest.mark.parametrize("peer", [peers.adaptive_moments, peers.regauss, peers.anacal])
def test_a_peer_fails_on_empty_stamps_alone(peer):
    plain = stamps.plain(5)
    plain.image[:2] = 0
    assert peer(plain)() == 2
    assert peer(plain._replace(image=plain.image[1:2], psf=plain.psf[:1]))() == 1


def test_the_mix_has_every_size_and_a_bad_column():
    mixed = stamps.mixed(40)
    assert {len(image) for image in mixed.image} == {32, 48, 64, 96}
    assert sum(np.isnan(image).any() for image in mixed.image) == 1


def test_a_contest_counts_the_failures_of_both_sides():
    plain = stamps.plain(6)
    plain.image[0] = 0
    row = speed._contest(speed.CONTESTS[-1], "48×48", plain, 12, 4)
    assert (row["failed"], row["peer failed"]) == ("1/6", "1/6")


@pytest.mark.slow
def test_an_accelerators_counts_follow_the_input():
    few, many, *_ = accelerator.counts((10, 1000))
    assert (few["rows"], many["rows"]) == (16, 1024)
    # An image and a PSF of 48 × 48 pixels in float32, and little else.
    assert few["MB in"] == pytest.approx(16 * 2 * 48**2 * 4 / 1e6, rel=0.3)
    assert 0 < few["launches"] < many["launches"]
    assert many["launches"] < 7000 and many["round trips"] < 50 and many["% lanes"] > 50
    assert 0 < few["% lanes"] <= 100 * 10 / 16
