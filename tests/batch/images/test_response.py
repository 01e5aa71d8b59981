"""``calibrate_image`` against closed forms, against GalSim's shears, and against brute force."""

import galsim
import numpy as np
import pytest
from scipy import fft, ndimage
from scipy.spatial import KDTree

import egljax
from egljax.psf.size import psf_sigma
from tests.batch.images.fields import (
    MIDDLE,
    PSF,
    SIDE,
    UNIT,
    blends,
    drawn,
    matched,
    psf_image,
    quietly,
)

#: Unlike a Moffat, it has no light beyond its image.
COMPACT = (0.75 * galsim.Gaussian(fwhm=3.6) + 0.25 * galsim.Gaussian(fwhm=8)).shear(
    e1=0.05, e2=-0.03
)
MIRRORED = ((-0.87, 0.52), (0.44, 0.89))


@pytest.mark.parametrize("jacobian", [UNIT, MIRRORED])
def test_a_gaussian_gives_its_own_shape_size_and_flux(jacobian):
    galaxy = galsim.Gaussian(sigma=2.5, flux=1e5).shear(e1=0.08, e2=-0.06).shift(3.3, -4.6)
    star = galsim.DeltaFunction(flux=1e5).shift(-30.2, 40.4)
    psf = psf_image(jacobian=jacobian)
    rows = quietly(drawn(galaxy + star, jacobian=jacobian), psf=psf, jacobian=jacobian)
    galaxy, star = rows[np.argsort(rows.snr)[-2:]]
    place = MIDDLE + np.linalg.solve(jacobian, [3.3, -4.6])
    np.testing.assert_allclose(galaxy.centroid, place, atol=2e-3)
    np.testing.assert_allclose(galaxy.e, [0.08, -0.06], rtol=0.05)
    area = abs(np.linalg.det(jacobian))
    assert galaxy.size == pytest.approx(2.5**2 / area / psf_sigma(psf) ** 2, rel=0.01)
    assert galaxy.flux == pytest.approx(1e5, rel=0.005)
    assert star.flux == pytest.approx(1e5, rel=0.005) == star.band_flux[0]
    assert abs(star.size) < 0.003
    np.testing.assert_allclose(star.e, 0, atol=1e-3)
    np.testing.assert_allclose(star.response, 0, atol=0.01)


@pytest.mark.parametrize(("component", "jacobian"), [(0, UNIT), (1, UNIT), (1, MIRRORED)])
def test_each_row_changes_with_the_shear_as_its_response_says(component, jacobian):
    g, psf = 1e-3 * np.eye(2)[component], psf_image(COMPACT, jacobian)
    plus, minus = matched(
        *(
            quietly(
                drawn(blends().shear(g1=g1, g2=g2), COMPACT, jacobian), psf=psf, jacobian=jacobian
            )
            for g1, g2 in (g, -g)
        )
    )
    assert len(plus) > 25

    def weighted(rows, values):
        return (values.T * rows.weight).T

    found = (weighted(plus, plus.e) - weighted(minus, minus.e)) / 2e-3
    said = (weighted(plus, plus.response) + weighted(minus, minus.response))[..., component] / 2
    np.testing.assert_allclose(found, said, atol=0.01, rtol=0.01)
    assert found[:, component].sum() == pytest.approx(said[:, component].sum(), rel=1e-3)
    for name in ("snr", "size", "flux", "band_flux"):
        values, changes = (
            np.array([getattr(rows, key) for rows in (plus, minus)]) for key in (name, name + "_dg")
        )
        scale = abs(values[0]) + 1
        found, said = (values[0] - values[1]) / 2e-3, changes.mean(0)[..., component]
        np.testing.assert_allclose(found / scale, said / scale, atol=0.01, rtol=0.01, err_msg=name)


@pytest.mark.parametrize("correlated", [False, True])
def test_faint_stars_in_noise_have_no_response_and_no_shape(correlated):
    """No shear changes them, so the noise's part of the response must cancel the rest."""
    random, side = np.random.default_rng(2), 6 * SIDE
    points = 110 * (random.random((side, side)) < 0.004)
    stars = ndimage.convolve(points.astype(np.float32), PSF[8:-8, 8:-8])
    kernel = np.outer(*[[0.25, 1.06, 0.25]] * 2) if correlated else np.ones((1, 1))
    noise = ndimage.convolve(random.standard_normal((2, side, side)), kernel[None])

    def significance(level, exact_noise=False):
        options = {"psf": PSF[8:-8, 8:-8], "noise_image": level * noise[1], "cell": 256}
        rows = egljax.calibrate_image(stars + noise[0], exact_noise=exact_noise, **options)
        nearest = KDTree(np.argwhere(points)[:, ::-1]).query(rows.centroid, 2)[0]
        assert level < 1 or np.mean(nearest[:, 0] < 3) > 0.9
        terms = np.c_[np.trace(rows.response, axis1=1, axis2=2), rows.e] * rows.weight[:, None]
        return terms.sum(0) / np.sqrt(np.sum(terms**2, 0))

    assert np.all(abs(significance(1.0)) < 3.5)
    assert abs(significance(0.4, exact_noise=True)[0]) > 5


def test_the_peaks_are_those_of_a_search_on_a_finer_grid():
    psf, fine = psf_image(galsim.Gaussian(sigma=1.5)), 6
    random = np.random.default_rng(3)
    points = (random.random((SIDE, SIDE)) < 0.03) * random.uniform(1e3, 3e3, (SIDE, SIDE))
    sky = ndimage.gaussian_filter(points, 1.3, mode="wrap", truncate=8)
    rows = quietly(ndimage.convolve(sky, psf, mode="wrap"), psf=psf, window=1.4, clean=False)

    modes = ndimage.fourier_gaussian(fft.fft2(sky), 1.4 * psf_sigma(psf))
    smooth = fft.ifft2(fft.ifftshift(np.pad(fft.fftshift(modes), SIDE * (fine - 1) // 2))).real
    y, x = np.nonzero((smooth == ndimage.maximum_filter(smooth, 3)) & (smooth > 0.1 * smooth.max()))
    inner = (np.minimum(x, y) > 25 * fine) & (np.maximum(x, y) < (SIDE - 25) * fine)
    y, x = y[inner], x[inner]
    xx, yy = (
        smooth[y + j, x + i] + smooth[y - j, x - i] - 2 * smooth[y, x]
        for i, j in np.eye(2, dtype=int)
    )
    xy = sum(i * j * smooth[y + j, x + i] for i in (1, -1) for j in (1, -1)) / 4
    roundness = 4 * (xx * yy - xy**2) / (xx + yy) ** 2

    distance = KDTree(rows.centroid).query(np.c_[x, y] / fine, 2)[0]
    assert np.sum(roundness > 0.3) > 80
    assert np.all(distance[roundness > 0.3, 0] < 0.25)
    assert np.all(distance[:, 1] > 1)
    bright = (rows.edge_distance > 27) & (rows.snr > 0.2 * rows.snr.max())
    assert np.all(KDTree(np.c_[x, y] / fine).query(rows.centroid[bright])[0] < 0.5)


def test_the_errors_of_fluxes_are_their_scatter():
    points = np.zeros((SIDE, SIDE))
    points[24:-20:16, 24:-20:16] = 3000
    stars, pulls = ndimage.convolve(points, PSF), []
    for seed in range(12):
        image = stars + 2 * np.random.default_rng(seed).standard_normal(stars.shape)
        rows = egljax.calibrate_image(image, 0.25, psf=PSF, seed=seed, clean=False)
        rows = rows[rows.snr > 30]
        pulls += [*(rows.band_flux - 3000) / rows.band_flux_err]
    assert len(pulls) == 12 * 81
    assert np.std(pulls) == pytest.approx(1, abs=0.08)


def test_colours_do_not_depend_on_the_seeing_and_a_cut_on_them_is_corrected():
    seeing = [galsim.Moffat(3, fwhm=fwhm).shear(e2=0.04) for fwhm in (4.6, 4.0, 3.4)]
    psfs = [psf_image(psf) for psf in seeing]
    scaled = zip((0.5, 1, 2), seeing, strict=True)
    rows = quietly([drawn(blends() * flux, psf) for flux, psf in scaled], [1, 2, 1.5], psf=psfs)
    assert rows.band_flux.shape == rows.band_flux_err.shape == (len(rows), 3)
    bright = rows[rows.snr > 30]
    np.testing.assert_allclose(
        bright.band_flux / bright.band_flux[:, 1:2] / [0.5, 1, 2], 1, atol=4e-3
    )

    # The bands are alike but for a factor, so a cut in any of them is the same cut.
    limit = np.sort(rows.band_flux[:, 1])[len(rows) // 2] * (1 - 1e-3)
    by_band = rows.mean_shear(lambda c: c["band_flux"][:, 1] > limit)
    by_column = egljax.mean_shear(rows.to_table(), lambda c: c["cal_band_flux_1"] > limit)
    with pytest.warns(egljax.InputWarning, match="mask"):
        uncorrected = rows.mean_shear(rows.band_flux[:, 1] > limit)
    np.testing.assert_allclose(by_band, by_column, 1e-5)
    assert not np.allclose(by_band[1], uncorrected[1], rtol=1e-3)
