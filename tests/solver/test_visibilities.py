import galsim
import jax
import numpy as np
import pytest

import egljax
from tests.galaxies import quick_jit

ARCSEC = np.pi / 180 / 3600
E, PLACE = (0.4, -0.25), np.array([0.3, -0.2])


def coverage():
    """Twelve antennas over six hours, less a wedge, a ring and the shortest baselines."""
    antennas = np.random.default_rng(0).normal(0, 5e4, (12, 2)) @ [1, 1j]
    baselines = (antennas[:, None] - antennas)[np.triu_indices(12, 1)]
    uv = np.outer(baselines, np.exp(1j * np.linspace(0, np.pi / 2, 12))).ravel()
    uv = uv.real + 0.7j * uv.imag
    return uv[(abs(np.angle(uv**2) - 1) > 0.5) & (abs(uv) > 8e3) & (abs(abs(uv) - 4e4) > 3e3)]


def visibilities(profile):
    source = profile.shear(e1=E[0], e2=E[1]).shift(*PLACE)
    return np.array([source.kValue(k.real, k.imag) for k in 2 * np.pi * ARCSEC * coverage()])


@quick_jit
def fit_all(values, weights):
    uv = coverage()
    return jax.vmap(lambda *given: egljax.fit_visibilities(uv.real, uv.imag, *given))(
        values, weights
    )


@pytest.fixture(scope="module")
def fits():
    rng, count = np.random.default_rng(1), len(coverage())
    weight = rng.uniform(0.3, 3, count) * 150
    noise = rng.normal(size=(1500, count, 2)) @ [1, 1j] / np.sqrt(weight)
    gaussian, disc = map(visibilities, (galsim.Gaussian(sigma=1), galsim.Exponential(1.2)))
    holed = np.where(np.arange(count) % 5, disc, np.nan)
    values = np.concatenate([[gaussian, disc, holed, 0 * disc, disc], disc + noise])
    weights = np.tile(weight, (len(values), 1))
    weights[4, 7] = -1
    return jax.tree.map(np.asarray, fit_all(values, weights))


def test_a_source_is_recovered_through_gaps_in_the_coverage(fits):
    assert fits.ok[:3].all()
    np.testing.assert_allclose(fits.e[:3], [E] * 3, atol=0.01)
    np.testing.assert_allclose(fits.centroid[:3] / ARCSEC, [PLACE] * 3, atol=1e-3)
    assert fits.observed_sigma[0] / ARCSEC == pytest.approx(1, rel=1e-3)
    assert fits.flux[0] == pytest.approx(1, rel=0.01)


def test_the_errors_match_the_scatter(fits):
    noisy = fits[5:]
    assert noisy.ok.all()
    np.testing.assert_allclose(noisy.e.std(0), np.sqrt(np.mean(noisy.e_err**2, 0)), rtol=0.06)
    assert np.mean((noisy.chi2 - fits.chi2[1]) / noisy.dof) == pytest.approx(1, abs=0.02)


def test_unusable_data_are_flagged(fits):
    assert fits.flags[3] & egljax.Flag.NoSource
    assert fits.flags[4] & egljax.Flag.BadInput
    assert not fits.ok[3:5].any()


def test_lists_of_unequal_length_are_refused():
    with pytest.raises(egljax.InputError, match="one length"):
        egljax.fit_visibilities([1, 2], [1, 2], [1j], 1.0)
