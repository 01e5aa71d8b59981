import errno

import numpy as np
import pytest
from astropy.io import fits

from egljax import InputError
from egljax.io.companions import ImageFiles
from egljax.io.images import list_ccds, read_image
from egljax.io.settings import ReadSettings

COUNTS = np.random.default_rng(2).integers(100, 40_000, (30, 20)).astype(np.float32)


def write(path, *hdus, **cards):
    fits.HDUList([fits.PrimaryHDU(header=fits.Header(cards)), *hdus]).writeto(path)
    return path


def scaled():
    hdu = fits.ImageHDU(COUNTS.copy())
    hdu.scale("int32", bscale=0.25, bzero=1000)
    return hdu


@pytest.mark.parametrize(
    ("name", "make"),
    [
        ("a.fits", lambda: fits.ImageHDU(COUNTS.astype("<f8"))),
        ("a.fits", lambda: fits.ImageHDU(COUNTS.astype(">f4"))),
        ("a.fits", lambda: fits.ImageHDU(COUNTS.astype(np.uint16))),
        ("a.fits", lambda: fits.ImageHDU(COUNTS[None, None])),
        ("a.fits", scaled),
        ("a.fits.gz", lambda: fits.ImageHDU(COUNTS)),
        ("a.fits.fz", lambda: fits.CompImageHDU(COUNTS.astype(np.uint16))),
        (
            "a.fits.fz",
            lambda: fits.CompImageHDU(COUNTS, compression_type="GZIP_2", quantize_level=0),
        ),
    ],
)
def test_every_storage_gives_the_same_counts(tmp_path, name, make):
    (ccd,) = list_ccds(write(tmp_path / name, make()))
    pixels = read_image(ccd)
    assert pixels.counts.dtype == np.float32
    assert pixels.good.all()
    np.testing.assert_array_equal(pixels.counts, COUNTS)
    np.testing.assert_array_equal(read_image(ccd, slice(7, 19)).counts, COUNTS[7:19])


def test_blank_and_clipped_integers_are_bad(tmp_path):
    counts = COUNTS.astype(np.uint16)
    counts[0, :2] = 0, 65535
    hdu = fits.ImageHDU(counts)
    hdu.header["BLANK"] = -32768
    pixels = read_image(*list_ccds(write(tmp_path / "a.fits", hdu)))
    assert np.flatnonzero(~pixels.good).tolist() == [0, 1]
    assert np.flatnonzero(pixels.saturated).tolist() == [1]


@pytest.mark.parametrize(("kind", "value"), [("ivar", 0.25), ("variance", 4.0), ("rms", 2.0)])
def test_weight_types(tmp_path, kind, value):
    weight = np.full(COUNTS.shape, value, np.float32)
    weight[0, :5] = 0, -1, np.nan, np.inf, 0 if kind == "ivar" else 1e30
    image = write(tmp_path / "a.fits", fits.ImageHDU(COUNTS))
    weights = write(tmp_path / "w.fits", fits.ImageHDU(weight))
    pixels = read_image(
        *list_ccds(ImageFiles(0, image, weight=weights), ReadSettings(weight_type=kind))
    )
    assert np.flatnonzero(~pixels.good).tolist() == [0, 1, 2, 3, 4]
    assert (pixels.noise.inverse_rms()[pixels.good] == 0.5).all()


def test_a_mosaic_pairs_its_hdus_by_name(tmp_path):
    hdus = []
    for number in (1, 2):
        mask = np.zeros(COUNTS.shape, np.int16)
        mask[number] = -32768
        hdus += [
            fits.ImageHDU(COUNTS, fits.Header({"GAIN": number}), name="SCI", ver=number),
            fits.ImageHDU(np.full(COUNTS.shape, 2.0 * number), name="ERR", ver=number),
            fits.ImageHDU(mask, name="DQ", ver=number),
        ]
    path = write(tmp_path / "a.fits", *hdus, SATURATE=50_000, MAGZERO="31.5", GAIN=9)
    first, second = list_ccds(path)
    assert (first.gain, second.gain, second.saturation, second.zero_point) == (1, 2, 50_000, 31.5)
    assert list_ccds(f"{path}[SCI,2]") == [second]
    pixels = read_image(second)
    assert (pixels.noise.inverse_rms() == 0.25).all()
    assert np.flatnonzero(~pixels.good.all(1)).tolist() == [2]


def test_rubins_detected_plane_is_not_bad(tmp_path):
    mask = np.zeros(COUNTS.shape, np.int32)
    mask[0, :3] = 32, 33, 2
    planes = fits.Header({"MP_BAD": 0, "MP_SAT": 1, "HIERARCH MP_DETECTED": 5})
    hdus = fits.ImageHDU(COUNTS, name="IMAGE"), fits.ImageHDU(mask, planes, name="MASK")
    pixels = read_image(*list_ccds(write(tmp_path / "a.fits", *hdus)))
    assert np.flatnonzero(~pixels.good).tolist() == [1, 2]


def test_what_does_not_match_is_named(tmp_path):
    image = write(tmp_path / "a.fits", fits.ImageHDU(COUNTS), fits.ImageHDU(COUNTS))
    small = write(tmp_path / "w.fits", fits.ImageHDU(COUNTS[:10]))
    with pytest.raises(InputError, match="has 1 image HDUs for the 2 of"):
        list_ccds(ImageFiles(0, image, weight=small))
    with pytest.raises(InputError, match=r"is 20×10, but .*a.fits\[1\] is 20×30"):
        list_ccds(ImageFiles(0, f"{image}[1]", mask=small))
    with pytest.raises(InputError, match="not a 2-D image"):
        list_ccds(write(tmp_path / "cube.fits", fits.ImageHDU(np.ones((3, 4, 5)))))
    with pytest.raises(InputError, match="holds no image"):
        list_ccds(write(tmp_path / "empty.fits"))


def test_a_file_that_is_only_too_large_is_not_called_damaged(tmp_path, monkeypatch):
    def failing(error):
        def fail(*_):
            raise error

        return fail

    path = write(tmp_path / "a.fits.gz", fits.ImageHDU(COUNTS))
    ccds = list_ccds(path)
    monkeypatch.setattr(fits.Section, "__getitem__", failing(MemoryError()))
    with pytest.raises(InputError, match="too large for the memory"):
        read_image(*ccds)
    monkeypatch.setattr("shutil.copyfileobj", failing(OSError(errno.ENOSPC, "No space left")))
    with pytest.raises(InputError, match=r"too large to unpack .* set TMPDIR"):
        read_image(*ccds)
