import galsim
import numpy as np
import pytest
from astropy.io import fits

from egljax.psf.pedestal import find_pedestals

PROFILES = [
    galsim.Moffat(beta=1.5, fwhm=4),
    galsim.Airy(lam_over_diam=3, obscuration=0.3),
    galsim.Kolmogorov(fwhm=5),
    galsim.Gaussian(sigma=1.5),
    galsim.Exponential(half_light_radius=12),
    galsim.Exponential(half_light_radius=4).shear(e1=0.8).shift(12, -5),
]


def draw(profile, side=48):
    return profile.drawImage(nx=side, ny=side, scale=1, method="no_pixel").array.astype(float)


def noise(count):
    return np.random.default_rng(1).normal(size=(count, 48, 48))


@pytest.mark.parametrize("side", [15, 25, 48])
def test_wings_are_not_a_pedestal(side):
    found = find_pedestals(np.array([draw(profile, side) for profile in PROFILES[:4]]))
    assert not found.certain.any() and not found.suspected.any()


def test_noisy_galaxies_raise_no_alarm():
    fluxes = np.geomspace(100, 1e5, 500)[:, None, None]
    for profile in PROFILES:
        found = find_pedestals(fluxes * draw(profile) + noise(500))
        assert not found.certain.any()
        assert found.suspected.mean() < 0.01


@pytest.mark.parametrize("scale", [1e-18, 1, 1e12])
@pytest.mark.parametrize("level", [-5, 5, 1000])
def test_a_pedestal_above_the_noise_is_measured(level, scale):
    stamps = np.float32(scale * (500 * draw(PROFILES[3]) + noise(100) + level))
    found = find_pedestals(stamps)
    assert found.certain.all()
    # 368 border pixels give an error of 0.052.
    assert np.abs(found.level / scale - level).max() < 0.25


def test_a_pedestal_below_the_noise_is_only_suspected():
    found = find_pedestals(500 * draw(PROFILES[3]) + noise(100) + 0.6)
    assert found.suspected.all() and not found.certain.any()


def test_unusable_pixels_do_not_count():
    stamps = noise(2) + 50
    stamps[0, :, :30], stamps[1] = 0, np.nan
    found = find_pedestals(stamps, stamps != 0)
    assert found.certain.tolist() == [True, False]
    assert found.level == pytest.approx([50, 0], abs=0.3)


def test_real_stamps(data_dir):
    raised = list(data_dir.glob("sdss/*.fits"))
    level = [*data_dir.glob("hst/*images*"), *data_dir.glob("des/HSM*")]
    assert (len(raised), len(level)) == (10, 8)
    for path in raised:
        assert find_pedestals(fits.getdata(path).astype(float)) == (1000, True, False)
    for path in level:
        with fits.open(path) as hdus:
            assert not any(find_pedestals(hdu.data).certain for hdu in hdus)
