from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from egljax import InputError, InputWarning
from egljax.io.hdus import FileLayout, Role
from egljax.io.pixel_maps import flagged, inverse_rms


def layout(*planes, name="a.fits", overrides=(), **primary):
    """Each plane is an EXTNAME or a dict of cards."""
    headers = [{"EXTNAME": plane} if isinstance(plane, str) else plane for plane in planes]
    hdus = [fits.ImageHDU(np.ones((2, 2)), fits.Header(cards)) for cards in headers]
    first = fits.PrimaryHDU(header=fits.Header(primary))
    return FileLayout(fits.HDUList([first, *hdus]), Path(name), overrides)


def kinds(found):
    return [p.weight_type if p.role is Role.WEIGHT else p.role.value for p in found.planes]


@pytest.mark.parametrize(
    ("planes", "expected"),
    [
        ([{"EXTTYPE": kind} for kind in ("IMAGE", "MASK", "VARIANCE")], "image mask variance"),
        ([{"DES_EXT": kind} for kind in ("IMAGE", "MASK", "WEIGHT")], "image mask ivar"),
        (["1-1.E.SCI", "1-1.E.RMS", "1-1.E.FLG"], "image rms mask"),
        (["DET11.SCI", "DET11.RMS", "DET11.DQ"], "image rms mask"),
        (["VIS_BGSUB", "VIS_PSF", "VIS_RMS", "VIS_BKG"], "image PSF rms other"),
        (["sci1", "wht1", "rms_vis", "SCI_ERR", "inv_var"], "image ivar rms rms ivar"),
        (["SCI", "ERR", "CON", "WHT", "VAR_POISSON", "AREA"], "image rms other ivar other other"),
        (["BKG_SUB", "PSF_MATCHED_SCI", "NOISE", "NOISE_MAP"], "image image noise rms"),
        (["N1", "S7", "SKYLINE"], "image image image"),
        (["SCI", "THUMBNAIL"], "image other"),
        (["OVERSAMP", "DET_SAMP", "OVERDIST", "DET_DIST"], "other other PSF other"),
        ([{}, {"EXTNAME": "UNCERT", "UTYPE": "VarianceUncertainty"}], "image variance"),
        ([{"EXTNAME": "STAT", "HDUCLAS2": "ERROR", "HDUCLAS3": "MSE"}], "variance"),
    ],
)
def test_planes_are_known_by_their_names(planes, expected):
    assert kinds(layout(*planes)) == expected.split()


def test_the_user_overrides_a_name():
    found = layout("A", "B_RMS", "C", overrides=["*_rms=variance", "3=mask"])
    assert kinds(found) == ["image", "variance", "mask"]
    with pytest.raises(InputError, match="NAME=KIND"):
        layout("A", overrides=["A=galaxy"])


def test_a_weight_file_without_names_is_known_by_its_own():
    names = {"EUC_MER_MOSAIC-VIS-RMS_TILE1.fits": "rms", "a.var.fits": "variance"}
    names |= {"inverse_variance.fits": "ivar", "b.fits": "ivar"}
    for name, kind in names.items():
        assert layout({}, name=name).select(Role.WEIGHT)[0].weight_type == kind


def test_companions_go_by_name_before_order():
    found = layout("VIS_SCI", "NIR_Y_SCI", "NIR_Y_RMS", "VIS_VAR", "PSF", "NIR_Y_FLG")
    images = found.select(Role.IMAGE)
    assert [image.band for image in images] == ["VIS", "NIR_Y"]
    for role, expected in {Role.WEIGHT: [4, 3], Role.PSF: [5, 5], Role.MASK: [None, 6]}.items():
        assert [plane and plane.index for plane in found.companions(images, role)] == expected
    found = layout(*({"EXTNAME": n, "EXTVER": v} for n, v in [("SCI", 1), ("SCI", 2), ("DQ", 2)]))
    assert found.companions(found.planes[:2], Role.MASK) == [None, found.planes[2]]
    found = layout("SCI", "SCI", "SCI", "WHT", "WHT")
    with pytest.warns(InputWarning, match="2 WHT HDUs are not used"):
        assert found.companions(found.planes[:1], Role.WEIGHT) == [None]


@pytest.mark.parametrize(
    ("mask", "primary", "good", "bad"),
    [
        ("DQ", {"TELESCOP": "JWST"}, [4, 4096, 2], [1, 3]),
        ("DQ", {"TELESCOP": "HST", "INSTRUME": "ACS"}, [64], [4, 256, 4096, 8192]),
        ("DQ", {"TELESCOP": "HST", "INSTRUME": "WFC3", "DETECTOR": "IR"}, [512, 8192], [4, 32]),
        ("MSK", {"INSTRUME": "DECam"}, [32, 2048, 16384], [1, 2, 16, 64, 1024]),
        ("3-4.F.FLG", {}, [64, 1 << 18, 1 << 24], [1, 17, 2]),
        ("VIS_FLAG", {"PPOID": "MER_ProcessTile"}, [16, 1 << 24], [1, 8]),
        ("MASKBITS", {"MBIT_1": "BRIGHT", "MBIT_2": "SATUR_G"}, [2], [4]),
        ({"EXTTYPE": "MASK", "MP_BAD": 3, "HIERARCH MP_DETECTED": 0}, {}, [1], [8]),
        ({"EXTTYPE": "MASK", "HIERARCH MP_DETECTED": 5}, {}, [32], []),
        ("MASK", {}, [], [1, 32, 1 << 30]),
    ],
)
def test_each_surveys_bad_bits(mask, primary, good, bad):
    bits = layout(mask, **primary).planes[0].bad_bits()
    found = flagged(np.array([0, *good, *bad], ">i4"), bits)
    assert found.tolist() == [False] * (1 + len(good)) + [True] * len(bad)


def test_the_user_chooses_bits_by_number_or_name():
    (mask,) = layout("DQ", TELESCOP="JWST").planes
    given = [5, "0x5", "do_not_use, JUMP_DET", "1+4", "05"]
    assert {mask.bad_bits(each) for each in given} == {5}
    assert flagged(np.uint32([4, 8]), mask.bad_bits("~JUMP_DET")).tolist() == [False, True]
    with pytest.raises(InputError, match="no bit called 'COLD'"):
        mask.bad_bits("COLD")


@pytest.mark.parametrize(
    ("cards", "band", "zero_point"),
    [
        ({"FILTER": "z DECam SDSS c0004 9260.0 1520.0", "MAGZERO": "30.1"}, "z", 30.1),
        ({"FILTER": "HSC-I", "FLUXMAG0": 63095734448.0194}, "HSC-I", 27),
        ({"FILTER": "r_57", "BAND": "r", "BUNIT": "nJy"}, "r", 31.4),
        ({"BUNIT": "nanomaggy"}, "", 22.5),
        # JWST's own formula is -6.10 - 2.5 log10(PIXAR_SR).
        (
            {"FILTER": "F150W2", "PUPIL": "F162M", "BUNIT": "MJy/sr", "PIXAR_SR": 1e-14},
            "F162M",
            28.9,
        ),
        # WFC3's published zero point of F105W is 26.269, for a rate.
        ({"FILTER": "F105W", "PHOTFLAM": 3.0386574e-20, "PHOTPLAM": 10551.047}, "F105W", 26.269),
        (
            {"FILTER1": "CLEAR1L", "FILTER2": "F814W", "PHOTFLAM": 3.0386574e-20}
            | {"PHOTPLAM": 10551.047, "BUNIT": "ELECTRONS", "EXPTIME": 100},
            "F814W",
            31.269,
        ),
        ({"INSTRUME": "VIS", "MAGZEROP": 24.57, "EXPTIME": 100, "BUNIT": "adu"}, "VIS", 29.57),
    ],
)
def test_bands_and_zero_points(cards, band, zero_point):
    (image,) = layout(cards).planes
    assert (image.band, image.zero_point) == (band, pytest.approx(zero_point, abs=1e-3))


@pytest.mark.parametrize(
    ("cards", "image_scale", "expected"),
    [
        ({"OVERSAMP": 4}, None, 4),
        ({"PIXELSCL": 0.025}, 0.1, 4),
        ({"OVERSAMP": 4, "PIXELSCL": 0.0157}, 0.0631, 4),
        ({"OVERSAMP": 4, "PIXELSCL": 0.016}, 0.04, 2.5),
        ({"OVERSAMP": 3, "CTYPE1": "RA---TAN", "CD1_1": 1e-4, "CD2_2": 1e-4}, 0.36, 3),
        ({"CTYPE1": "RA---TAN", "CDELT1": -5e-5, "CDELT2": 5e-5}, 0.36, 2),
        ({"GS_SCALE": 0.05}, 0.2, 4),
        ({"GS_SCALE": 1.0}, 0.2, 1),
        ({}, 0.2, 1),
    ],
)
def test_a_psfs_sampling(cards, image_scale, expected):
    found = layout(cards, PIXSCAL1=0.27).planes[0].psf_oversampling(image_scale)
    assert found == pytest.approx(expected)


def test_a_sampling_that_cannot_be_settled_is_named():
    (psf,) = layout({"PIXELSCL": 1e-5}).planes
    with pytest.warns(InputWarning, match="--psf-oversampling"):
        assert psf.psf_oversampling(None) == 1
    with pytest.raises(InputError, match="can hardly be"):
        psf.psf_oversampling(0.1)


@pytest.mark.parametrize("unit", [1e-30, 1, 1e30])
def test_a_huge_rms_marks_no_data_in_any_unit(unit):
    rms, expected = unit * np.array([1e16, 2, 2]), [0, 0.5, 0.5]
    np.testing.assert_allclose(inverse_rms(rms, "rms") * unit, expected, rtol=1e-6)
    np.testing.assert_allclose(inverse_rms(rms**2, "variance") * unit, expected, rtol=1e-6)
    assert inverse_rms(np.full(3, unit), "rms", unit * np.array([-1, 0, 3])).all()


def test_a_map_may_be_marked_nearly_or_wholly():
    rms = np.r_[np.full(999, 1e16, np.float32), 2]
    assert np.flatnonzero(inverse_rms(rms, "rms")).tolist() == [999]
    assert not inverse_rms(rms[:9], "rms", np.ones(9)).any()
