"""The parts of a shear run that need no image: frames, PSF moments and magnitudes."""

import galsim
import numpy as np
import pytest

from egljax.psf.model import GridPsf, PolynomialPsf, powers_up_to
from egljax.survey.shear.columns import magnitudes, to_local_frame
from egljax.survey.shear.psf_moments import image_moments, psf_columns, psf_moments

SAME = np.eye(2)[None]


def exact_columns(covariance):
    """A distortion and a size, with their derivatives by finite shears of the covariance."""

    def measured(g1=0.0, g2=0.0):
        matrix = galsim.Shear(g1=g1, g2=g2).getMatrix()
        (uu, uv), (_, vv) = matrix @ covariance @ matrix.T
        return np.array([[(uu - vv) / (uu + vv)], [2 * uv / (uu + vv)], [uu + vv]])

    columns = dict(zip(("cal_e1", "cal_e2", "cal_size"), measured(), strict=True))
    for j in "12":
        slope = (measured(**{f"g{j}": 1e-5}) - measured(**{f"g{j}": -1e-5})) / 2e-5
        columns |= dict(zip((f"cal_r1{j}", f"cal_r2{j}", f"cal_size_dg{j}"), slope, strict=True))
    return columns


@pytest.mark.parametrize(("shear", "exact"), [((0, 0), True), ((0.004, -0.007), False)])
def test_a_local_frame_gives_what_measuring_in_it_would(shear, exact):
    covariance = np.array([[1.5, 0.3], [0.3, 0.6]])
    turn = np.array([[np.cos(0.4), -np.sin(0.4)], [np.sin(0.4), np.cos(0.4)]])
    local = turn @ galsim.Shear(g1=shear[0], g2=shear[1]).getMatrix()
    found = to_local_frame(exact_columns(covariance), local[None])
    for name, value in exact_columns(local @ covariance @ local.T).items():
        # Values err by the square of the shear; derivatives are only turned.
        allowed = 1e-8 if exact else 4e-4 if name in ("cal_e1", "cal_e2", "cal_size") else 0.08
        assert found[name] == pytest.approx(value, abs=allowed), name


@pytest.mark.parametrize("mirrored", [False, True])
def test_psf_moments_are_hsms_in_the_world(mirrored):
    jacobian = np.array([[0.17, -0.1], [0.11, 0.18]]) * [1, -1 if mirrored else 1]
    profile = galsim.Moffat(2.5, fwhm=0.8).shear(e1=0.1, e2=-0.05).shift(0.03, 0.02)
    wcs = galsim.JacobianWCS(*jacobian.ravel())
    image = profile.drawImage(nx=48, ny=41, wcs=wcs, method="no_pixel").array
    hsm = profile.drawImage(nx=97, ny=97, scale=0.1, method="no_pixel").FindAdaptiveMom()
    found = psf_columns(image_moments(image[None], jacobian), SAME)
    assert found["psf_sigma"] == pytest.approx(0.1 * hsm.moments_sigma, rel=2e-4)
    assert found["psf_e1"] == pytest.approx(hsm.observed_shape.e1, abs=1e-4)
    assert found["psf_e2"] == pytest.approx(hsm.observed_shape.e2, abs=1e-4)
    assert found["psf_kurtosis"] == pytest.approx(hsm.moments_rho4, rel=1e-3)
    # Similar ellipses have no fourth moment of spin 2.
    assert np.hypot(found["psf_m4_1"], found["psf_m4_2"]) < 1e-4


def test_the_fourth_moments_are_those_of_a_known_expansion():
    y, x = (np.indices((41, 41)) - 20) / 3.0
    z, wanted = x + 1j * y, 0.02 - 0.01j
    # Under the weight, z²(|z|² − 3) has no second moment, and ⟨z³z̄⟩ is 3 times its coefficient.
    image = np.exp(-(abs(z) ** 2) / 2) * (
        1 + (wanted.conjugate() * z**2).real * (abs(z) ** 2 - 3) / 3
    )
    moments = image_moments(image[None], np.eye(2))
    np.testing.assert_allclose(moments[0], [9, 0, 9, wanted.real, wanted.imag, 2], atol=1e-3)
    eighth = np.array([[[1, -1], [1, 1]]]) / np.sqrt(2)
    turned = psf_columns(moments, eighth)
    assert turned["psf_m4_1"] + 1j * turned["psf_m4_2"] == pytest.approx(1j * wanted, abs=1e-4)


def test_a_varying_psf_is_followed():
    images = [galsim.Gaussian(sigma=s).drawImage(nx=32, ny=32, scale=1).array for s in (2, 2.2)]
    xy = np.random.default_rng(0).uniform(-0.5, [899.5, 599.5], (40, 2))
    step = images[1] - images[0]
    terms = np.stack([images[0], step, 0.4 * step])
    smooth = PolynomialPsf(terms, powers_up_to(1), np.zeros(2), np.array([900, 600]), 1.0)
    cells = GridPsf(np.stack(images), np.array([[200.0, 300], [700, 300]]), 2.0)
    for model in (smooth, cells):
        expected = image_moments(model.draw(xy), np.eye(2) / model.oversampling)
        assert np.ptp(expected[:, 0]) > 0.15
        np.testing.assert_allclose(
            psf_moments(model, (600, 900), np.eye(2), xy), expected, atol=2e-3
        )


def test_magnitudes_are_pogsons_when_bright_and_smooth_through_zero():
    def of(flux):
        columns = {"cal_band_flux_g_err": np.ones(3)}
        for name in ("cal_flux", "cal_band_flux_g"):
            columns |= {name: flux, f"{name}_dg1": np.full(3, 2.0), f"{name}_dg2": np.zeros(3)}
        return magnitudes(columns, ("g",), 30.0)

    flux = np.array([100.0, 0.0, -1.5])
    assert of(flux)["cal_mag_g"][0] == pytest.approx(25, abs=2e-4)
    change = (of(flux + 0.1)["cal_mag_g"] - of(flux - 0.1)["cal_mag_g"]) / 0.1
    np.testing.assert_allclose(of(flux)["cal_mag_g_dg1"], change, rtol=2e-3)
