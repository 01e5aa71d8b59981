"""The benchmark drives each fitter rightly. Nothing here depends on a time."""

import numpy as np
import pytest

from egljax.experiments.bench import peers, speed, stamps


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
