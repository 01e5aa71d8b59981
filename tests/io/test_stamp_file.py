import gzip
import itertools

import numpy as np
import pytest
from astropy.io import fits

from egljax import InputError
from egljax.io.fits_file import OpenFiles
from egljax.io.hdus import Role
from egljax.io.settings import ReadSettings
from egljax.io.stamps.source import chunk_ranges
from egljax.io.stamps.stamp_set import stamps_in

CUBE = np.arange(5 * 30 * 40).reshape(5, 30, 40)


def read(spec, start=0, stop=None, role=Role.IMAGE):
    with OpenFiles() as files:
        file = stamps_in(files, str(spec), role, ReadSettings())
        return file.read(start, stop or len(file))


def write(path, *hdus):
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(path)
    return path


def scaled():
    hdu = fits.ImageHDU(CUBE.astype(float))
    hdu.scale("int16", bscale=0.5, bzero=1000)
    return hdu


@pytest.mark.parametrize(
    "hdus",
    [
        lambda: [fits.ImageHDU(CUBE.astype(">f8"))],
        lambda: [fits.ImageHDU(CUBE.astype(np.uint16))],
        lambda: [scaled()],
        lambda: [fits.CompImageHDU(CUBE.astype(np.int32))],
        lambda: [fits.ImageHDU(CUBE[:, None].astype(np.float32))],
        lambda: [fits.ImageHDU(stamp) for stamp in CUBE],
        lambda: [fits.ImageHDU(CUBE[:2]), fits.BinTableHDU(), fits.ImageHDU(CUBE[2:])],
    ],
)
@pytest.mark.parametrize("zipped", [False, True])
def test_every_layout_gives_the_same_stamps(tmp_path, hdus, zipped):
    path = write(tmp_path / "stamps.fits", *hdus())
    if zipped:
        path.write_bytes(gzip.compress(path.read_bytes(), 1))
    stamps = read(path, 1, 4)
    np.testing.assert_array_equal(stamps, CUBE[1:4])
    assert stamps.dtype.kind == "f" and stamps.dtype.isnative and stamps.flags.writeable


def test_blank_pixels_are_nan(tmp_path):
    hdu = fits.ImageHDU(np.int16([[1, -99], [2, 3]]))
    hdu.header["BLANK"] = -99
    np.testing.assert_array_equal(read(write(tmp_path / "a.fits", hdu)), [[[1, np.nan], [2, 3]]])


def test_hdus_are_picked_by_number_name_or_role(tmp_path):
    names = ["SCI", "WHT", "SCI", "WHT"]
    hdus = [fits.ImageHDU(CUBE[n], name=name, ver=1 + n // 2) for n, name in enumerate(names)]
    path = write(tmp_path / "a.fits", *hdus)
    np.testing.assert_array_equal(read(f"{path}[2]"), CUBE[[1]])
    np.testing.assert_array_equal(read(f"{path}[sci]"), CUBE[[0, 2]])
    np.testing.assert_array_equal(read(f"{path}[SCI,2]"), CUBE[[2]])
    np.testing.assert_array_equal(read(path, role=Role.WEIGHT), CUBE[[1, 3]])
    np.testing.assert_array_equal(read(path), CUBE[[0, 2]])
    with pytest.raises(InputError, match="say which is the PSF"):
        read(path, role=Role.PSF)
    with pytest.raises(InputError, match="has no HDU 9; it has 0 PRIMARY, 1 SCI"):
        read(f"{path}[9]")
    with pytest.raises(InputError, match=r"\[0\] holds no image"):
        read(f"{path}[0]")


@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
@pytest.mark.parametrize("zipped", [False, True])
def test_a_file_cut_anywhere_is_called_truncated(tmp_path, kind, zipped):
    noise = np.random.default_rng(0).integers(0, 2**30, (2, 40, 60), np.int32)
    path = write(tmp_path / "a.fits", *map(kind, noise))
    whole = gzip.compress(path.read_bytes()) if zipped else path.read_bytes()
    for size in range(1001, len(whole) - 2880, 2000):
        # A cut in the padding after an HDU leaves a whole, shorter file.
        path.write_bytes(whole[:size])
        try:
            np.testing.assert_array_equal(read(path), noise[:1])
        except InputError as error:
            assert "truncated" in str(error)


def test_chunks_cover_every_object_in_bounded_memory():
    pixels = np.random.default_rng(0).choice(
        [0, 48**2, 1024**2, 10**8], 5000, p=[0.1, 0.7, 0.19, 0.01]
    )
    ranges = list(chunk_ranges(pixels))
    assert list(itertools.chain(*itertools.starmap(range, ranges))) == list(range(5000))
    assert max(pixels[start : stop - 1].sum() for start, stop in ranges) <= 16e6
