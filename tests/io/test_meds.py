from functools import partial

import galsim
import galsim.des
import numpy as np
import pytest
from astropy.io import fits

from egljax import Flag, InputError, InputWarning
from egljax.data.settings import StampSettings
from egljax.io.fits_file import open_fits, read_span
from egljax.io.settings import ReadSettings
from egljax.io.stamps.meds import MedsFile
from tests.io import meds_files
from tests.io.meds_files import meds_hdus

pytestmark = pytest.mark.filterwarnings("error::egljax.InputWarning")


@pytest.fixture
def read(tmp_path):
    def read(hdus, coadd=None, **settings):
        path = tmp_path / "meds.fits"
        if hdus is not None:
            hdus.writeto(path, overwrite=True)
        with open_fits(path) as opened:
            file = MedsFile(opened, path, ReadSettings(**settings), StampSettings(coadd=coadd))
            return file.read(0, len(file.ids))

    return read


def exposures(chunk):
    return [np.isfinite(image).any((1, 2)).sum() for image in chunk.observations.image]


def test_the_coadd_is_not_counted_twice(read):
    assert exposures(read(meds_hdus())) == [3, 3, 0, 1]
    assert exposures(read(None, coadd="use")) == [4, 4, 0, 2]
    assert exposures(read(None, coadd="only")) == [1, 1, 0, 1]
    assert exposures(read(meds_hdus(coadd=False))) == [4, 4, 0, 2]
    assert exposures(read(None, coadd="skip")) == [3, 3, 0, 1]


def test_a_coadd_is_known_by_its_name_and_kept_where_it_is_alone(read):
    hdus = meds_hdus((2, 1), coadd=False)
    hdus["image_info"].data["image_path"][0] = "coadd"
    assert exposures(read(hdus)) == [1, 1]


def test_flagged_exposures_are_left_out(read):
    hdus = meds_hdus()
    hdus["image_info"].data["image_flags"][1] = 8
    chunk = read(hdus)
    assert exposures(chunk) == [2, 2, 0, 0]
    assert (chunk.flags & Flag.BadInput > 0).tolist() == [False, False, True, True]


def test_masked_bits_are_left_out(read):
    pixel = tuple(meds_files.BAD_PIXEL)
    assert np.isnan(read(meds_hdus()).observations.image[0][0][pixel])
    assert read(None, mask_bits=3).observations.image[0][0][pixel] == 1e5


@pytest.mark.parametrize("coadd", [True, False])
def test_the_neighbour_is_masked_in_every_epoch(read, coadd):
    chunk = read(meds_hdus(coadd=coadd))
    alone, crowded = np.array(chunk.observations.image[:2])
    assert (np.nansum(crowded - alone, (1, 2)) < 0.01 * meds_files.NEIGHBOUR_FLUX).all()
    assert (np.nansum(crowded, (1, 2)) > 0.95 * np.nansum(alone, (1, 2))).all()
    assert (chunk.flags & Flag.Blended > 0).tolist() == [False, True, False, False]


def test_positions_are_in_the_first_cutout_and_on_the_sky(read):
    chunk = read(meds_hdus((4,)))
    world = np.array(meds_files.TRUE_OFFSET)
    centroid = chunk.observations.offset[0][0] + np.linalg.solve(
        chunk.observations.jacobian[0][0], world
    )
    found = chunk.locate(centroid[None])
    np.testing.assert_allclose([*found["x"], *found["y"]], meds_files.CENTERS[0] + world / 0.26)
    center = galsim.CelestialCoord(0 * galsim.degrees, -60 * galsim.degrees)
    true = center.deproject(*(value * galsim.arcsec for value in world))
    np.testing.assert_allclose(
        [*found["ra"], *found["dec"]], [true.ra.deg % 360, true.dec.deg], atol=1e-10, rtol=0
    )


def test_a_tile_compressed_file(read):
    kind = partial(
        fits.CompImageHDU, compression_type="GZIP_2", quantize_level=0, tile_shape=(1000,)
    )
    plain, packed = read(meds_hdus()).observations, read(meds_hdus(kind=kind)).observations
    for name in ("image", "weight", "psf"):
        np.testing.assert_array_equal(getattr(packed, name)[1], getattr(plain, name)[1])


def test_a_file_written_by_galsim(read, tmp_path):
    wcs = meds_files.JACOBIANS[2].withOrigin(galsim.PositionD(15.5, 14.25))
    rng = np.random.default_rng(0)
    images, psfs = (
        [galsim.ImageF(rng.random((side, side)), scale=1) for _ in range(3)] for side in (32, 48)
    )
    one = galsim.des.MultiExposureObject(images, psf=psfs, wcs=[wcs] * 3, id=77)
    galsim.des.WriteMEDS([one, one], str(tmp_path / "meds.fits"))
    chunk = read(None)
    assert chunk.ids.tolist() == [77, 77] and not chunk.flags.any()
    np.testing.assert_array_equal(chunk.observations.image[1], [image.array for image in images])
    np.testing.assert_array_equal(chunk.observations.psf[1], [image.array for image in psfs])
    np.testing.assert_array_equal(chunk.observations.jacobian[1][2], wcs.jacobian().getMatrix())
    np.testing.assert_array_equal(chunk.observations.offset[1][2], [15.5, 14.25])


def test_a_cutout_past_the_end_costs_only_itself(read):
    hdus = meds_hdus()
    hdus["object_data"].data["start_row"][1, 2] = 10**9
    with pytest.warns(InputWarning, match=f"point outside.*{2**60 + 1}"):
        assert exposures(read(hdus)) == [3, 2, 0, 1]


def test_a_missing_part_is_named(read):
    hdus = meds_hdus((1,))
    hdus["object_data"].columns.change_name("dudrow", "other")
    with pytest.raises(InputError, match="lacks the MEDS columns dudrow"):
        read(hdus)
    del hdus["image_cutouts"]
    with pytest.raises(InputError, match="without its image_cutouts"):
        read(hdus)


@pytest.mark.parametrize("kind", ["RICE_1", "GZIP_2"])
def test_a_compressed_vector_of_over_two_billion_pixels(tmp_path, kind):
    """Its last four tiles are real, and dithered as their place demands. The rest are empty."""
    side, tiles = 2**16, 2**15 + 10
    pixels = np.random.default_rng(0).normal(size=4 * side - 100).astype(np.float32)
    packed = fits.CompImageHDU(
        pixels, compression_type=kind, tile_shape=(side,), quantize_method=1, dither_seed=9000
    )
    packed.writeto(tmp_path / "short.fits")
    expected = fits.getdata(tmp_path / "short.fits")
    with fits.open(tmp_path / "short.fits", disable_image_compression=True) as hdus:
        header, place = hdus[1].header.copy(), hdus[1].fileinfo()
    stored = (tmp_path / "short.fits").read_bytes()[place["datLoc"] :][: header.data_size]
    data = bytes((tiles - 4) * header["NAXIS1"]) + stored
    before = (tiles - 4) * side
    header.update(NAXIS2=tiles, ZNAXIS1=before + len(pixels))
    header["ZDITHER0"] = (9000 - 1 - (tiles - 4)) % 10_000 + 1
    headers = (fits.PrimaryHDU().header.tostring() + header.tostring()).encode()
    (tmp_path / "long.fits").write_bytes(headers + data + bytes(-len(data) % 2880))
    with open_fits(tmp_path / "long.fits") as hdus:
        for low, high in ((5, 900), (side - 10, 2 * side + 10), (3 * side, len(pixels))):
            found = read_span(hdus[1], slice(before + low, before + high), "it")
            np.testing.assert_array_equal(found, expected[low:high])
