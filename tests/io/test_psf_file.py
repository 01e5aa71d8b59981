from dataclasses import replace

import galsim
import galsim.des
import numpy as np
import pytest
from astropy.io import fits

from egljax import InputError, InputWarning
from egljax.io.ccd import PsfFile
from egljax.io.images import list_ccds
from egljax.io.psf import read_psf
from egljax.io.settings import ReadSettings
from tests.io.files import tan, write


@pytest.fixture
def ccd(tmp_path):
    fits.writeto(
        tmp_path / "image.fits", np.ones((200, 100), np.float32), fits.Header({"CCDNUM": 7})
    )
    return list_ccds(tmp_path / "image.fits")[0]


def psf_of(path, ccd, **settings):
    return read_psf(replace(ccd, psf=PsfFile(path), settings=ReadSettings.of(**settings)))


def moments(psf, xy):
    """Adaptive σ, e1, e2, and the centre's distance from the middle, in image pixels."""
    image = galsim.Image(np.array(psf.draw(np.array([xy], float))[0], float))
    found = image.FindAdaptiveMom()
    off = found.moments_centroid - image.true_center
    fine = psf.oversampling
    shape = found.observed_shape
    return np.array([found.moments_sigma / fine, shape.e1, shape.e2, off.x / fine, off.y / fine])


def psfex_hdu(vignets, step, contexts=(), degrees=()):
    count, height, width = vignets.shape
    column = fits.Column(
        "PSF_MASK", f"{vignets.size}E", dim=f"({width},{height},{count})", array=vignets[None]
    )
    hdu = fits.BinTableHDU.from_columns([column], name="PSF_DATA")
    hdu.header.update(PSF_SAMP=step, PSFAXIS1=width, PSFAXIS2=height, POLNAXIS=len(contexts))
    for n, (name, group) in enumerate(contexts, 1):
        hdu.header.update(
            {f"POLNAME{n}": name, f"POLGRP{n}": group, f"POLZERO{n}": 11.0, f"POLSCAL{n}": 10.0}
        )
    hdu.header.update({f"POLDEG{n}": degree for n, degree in enumerate(degrees, 1)})
    return hdu


@pytest.mark.parametrize(
    ("position", "expected"),
    [((100, 200), (1.848, 0.090, -0.230)), ((1024, 2048), (1.824, 0.033, -0.272))],
)
def test_the_des_psfex_model_matches_its_reference(data_dir, ccd, position, expected):
    path = data_dir / "des/DECam_00154912_12_psfcat.psf"
    psf = psf_of(path, ccd)
    np.testing.assert_allclose(moments(psf, np.subtract(position, 1))[:3], expected, atol=0.01)
    profile = galsim.des.DES_PSFEx(str(path)).getPSF(galsim.PositionD(*position))
    theirs = profile.drawImage(nx=32, ny=32, scale=1, method="no_pixel").array
    ours = psf.draw(np.subtract([position], 1.0))[0]
    np.testing.assert_allclose(ours / ours.sum(), theirs, atol=0.015 * theirs.max())


def test_an_even_oversampled_psfex_model_is_centred(tmp_path, ccd):
    profile = galsim.Gaussian(sigma=1.0).shear(e1=0.1)
    vignet = profile.drawImage(nx=30, ny=30, scale=0.45, offset=(0.5, 0.5), method="no_pixel")
    psfex_hdu(vignet.array[None], 0.45).writeto(tmp_path / "a.psf")
    psf = psf_of(tmp_path / "a.psf", ccd)
    assert psf.oversampling == 2
    np.testing.assert_allclose(moments(psf, (5, 5)), [1, 0.1, 0, 0, 0], atol=2e-3)


def test_psfex_groups_have_their_own_degrees(tmp_path, ccd):
    vignet = galsim.Gaussian(sigma=2.0).drawImage(nx=25, ny=25, scale=1).array
    factors = np.array([1, 2, 3, 5, 7, 11.0])
    contexts = [("YWIN_IMAGE", 1), ("XWIN_IMAGE", 2)]
    psfex_hdu(factors[:, None, None] * vignet, 1.0, contexts, (2, 1)).writeto(tmp_path / "a.psf")
    x, y = 2.0, 3.0
    total = psf_of(tmp_path / "a.psf", ccd).draw(np.array([[10 + 10 * x, 10 + 10 * y]])).sum()
    assert total == pytest.approx(factors @ [1, y, y**2, x, x * y, x * y**2], rel=1e-4)


def test_psfex_models_that_cannot_be_used(tmp_path, ccd):
    psfex_hdu(np.ones((2, 5, 5)), 1.0, [("MAG_AUTO", 1)], (1,)).writeto(tmp_path / "a.psf")
    with pytest.raises(InputError, match="varies with MAG_AUTO"):
        psf_of(tmp_path / "a.psf", ccd)
    psfex_hdu(np.zeros((1, 5, 5)), 0.0).writeto(tmp_path / "b.psf")
    with pytest.raises(InputError, match="accepted no star"):
        psf_of(tmp_path / "b.psf", ccd)


def test_an_image_loses_its_pedestal(tmp_path, ccd):
    image = galsim.Gaussian(sigma=2.0, flux=5e4).drawImage(nx=31, ny=25, scale=1).array
    fits.writeto(tmp_path / "psf.fits", image + 1000)
    with pytest.warns(InputWarning, match="level of 1000: it is removed"):
        psf = psf_of(tmp_path / "psf.fits", ccd)
    np.testing.assert_allclose(psf.draw(np.zeros((1, 2)))[0], image / 5e4, atol=1e-6)
    with pytest.raises(InputError, match="empty, negative"):
        psf_of(tmp_path / "psf.fits", ccd, psf_sky=5000)


@pytest.mark.parametrize(("sigma", "oversampling"), [(2.0, 1), (0.8, 2)])
def test_a_piff_model_is_drawn_where_piff_has_it(tmp_path, ccd, sigma, oversampling):
    piff = pytest.importorskip("piff")
    wcs = {3: galsim.PixelScale(0.5), 7: galsim.JacobianWCS(0, 0.25, -0.25, 0)}

    def profile(x):
        return galsim.Gaussian(sigma=0.25 * sigma).shear(g1=x / 1000, g2=0.03)

    stars = []
    for x, y in np.ndindex(3, 3):
        star = piff.Star.makeTarget(
            x=20 + 30 * x, y=40 + 50 * y, wcs=wcs[7], stamp_size=24, chipnum=7
        )
        profile(20 + 30 * x).drawImage(star.image, center=star.image_pos)
        stars.append(star)
    model = piff.SimplePSF(piff.Gaussian(fastfit=False), piff.Polynomial(order=1))
    model.fit(stars, wcs, None)
    model.write(str(tmp_path / "a.piff"))

    psf = psf_of(tmp_path / "a.piff", ccd)
    assert psf.oversampling == oversampling
    truth = galsim.Convolve(wcs[7].toImage(profile(61)), galsim.Pixel(1))
    found = truth.drawImage(nx=48, ny=48, scale=0.5, method="no_pixel").FindAdaptiveMom()
    expected = [found.moments_sigma / 2, found.observed_shape.e1, found.observed_shape.e2, 0, 0]
    np.testing.assert_allclose(moments(psf, (60, 90)), expected, atol=1e-3)


@pytest.mark.parametrize(
    ("chips", "on_sky", "told", "expected"),
    [
        ((0, 1, 2), True, None, [0, 1, 2]),
        ((7, 5, 6), True, None, [7, 5, 6]),
        ((3, 1, 2), False, None, [1, 2, 3]),
        ((0, 1, 2), False, "place", [0, 1, 2]),
        ((0, 1, 2), False, None, None),
    ],
)
def test_each_ccd_gets_the_piff_chip_that_was_fitted_to_it(tmp_path, chips, on_sky, told, expected):
    """The CCDs have CCDNUM 1, 2 and 3."""
    piff = pytest.importorskip("piff")
    headers = [tan(0.25, (300.0 * place, 50.0)) | {"CCDNUM": place + 1} for place in range(3)]
    image = write(tmp_path / "a.fits", *((np.ones((100, 100)), cards) for cards in headers))
    wcs = {
        chip: galsim.GSFitsWCS(header=cards | {"CD1_2": 0, "CD2_1": 0})
        if on_sky
        else galsim.PixelScale(0.25)
        for chip, cards in zip(chips, headers, strict=True)
    }
    pointing = galsim.CelestialCoord(150 * galsim.degrees, 2 * galsim.degrees) if on_sky else None
    star = piff.Star.makeTarget(x=50, y=50, wcs=wcs[chips[0]], pointing=pointing, chipnum=chips[0])
    galsim.Gaussian(sigma=0.5).drawImage(star.image, center=star.image_pos)
    model = piff.SimplePSF(piff.Gaussian(fastfit=True), piff.Mean())
    model.fit([star], wcs, pointing)
    model.write(str(path := tmp_path / "a.piff"))
    if expected is None:
        with pytest.raises(InputError, match="give --psf-chip"):
            psf_of(path, list_ccds(image)[0])
    else:
        assert [psf_of(path, ccd, psf_chip=told).chip for ccd in list_ccds(image)] == expected
