import numpy as np
import pytest

from tests.io.files import gaussian, tan, write
from tests.io.meds_files import meds_hdus

ONES = np.ones((20, 50), np.float32)


def words(run):
    assert run.status == 0, run.err
    return " ".join(run.out.split())


@pytest.fixture
def exposure(egljax):
    dq = np.zeros(ONES.shape, np.int32)
    dq[:5], dq[5, :10] = 4, 1
    science = tan(0.1) | {"EXTNAME": "SCI", "BUNIT": "nJy"}
    write("a.fits", (ONES, science), (2 * ONES, "ERR"), (dq, "DQ"), TELESCOP="JWST", FILTER="F200W")
    write("a_psf.fits", (gaussian(6, 63), {"PIXELSCL": 0.025}))


def test_each_plane_bit_unit_and_psf_is_told(egljax, exposure):
    said = words(egljax("inspect a.fits a_psf.fits"))
    for part in (
        "2 ERR 50×20 RMS EXTNAME = ERR",
        "63×63 PSF of the file's name",
        "band F200W",
        "nJy; zero point 31.4000",
        "as RMS, which gives a typical σ of 2",
        "DO_NOT_USE on 1% (bad), JUMP_DET on 25% (ignored)",
        "oversampling 4, FWHM about 3.5 pixels",
    ):
        assert part in said


def test_the_overrides_show(egljax, exposure):
    options = "--plane ERR=variance --mask-bits JUMP_DET --psf-oversampling 2 --band k"
    said = words(egljax(f"inspect a.fits --psf a_psf.fits {options}"))
    for part in ("variance --plane", "σ of 1.414", "25% are unusable", "oversampling 2", "band k"):
        assert part in said
    assert "no bit called 'JUMP'" in egljax("inspect a.fits --mask-bits JUMP").err


def test_stamps_and_catalogues(egljax, tmp_path):
    meds_hdus().writeto("meds.fits")
    assert "the first is a coadd, and is skipped" in words(egljax("inspect meds.fits"))
    write("cube.fits", (np.stack([ONES] * 3), "SCI"), (ONES, "VAR"))
    said = words(egljax("inspect cube.fits"))
    assert "3 objects" in said and "cube.fits[2], as variance" in said
    with open("list.csv", "w") as file:
        file.write("NUMBER,X_IMAGE,Y_IMAGE\n1,2,3\n")
    assert "X_IMAGE and Y_IMAGE, counted from 1" in words(egljax("inspect list.csv"))
