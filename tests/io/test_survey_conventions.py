"""Bands, zero points, bits and WCS that a survey keeps in a place or a sense of its own."""

import io

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from egljax import InputError, InputWarning
from egljax.io.companions import pair_files
from egljax.io.fits_file import OpenFiles
from egljax.io.images import read_image
from egljax.io.settings import ReadSettings
from egljax.io.stamps import open_stamps
from tests.io.files import gaussian, tan, width, write
from tests.io.test_surveys import COUNTS, NOISE, ONES, bad, listed, mask_of, read, widths
from tests.io.test_wcs import plate

pytestmark = pytest.mark.filterwarnings("error::egljax.InputWarning")


def stamp_source(files, *names):
    return open_stamps(files, pair_files(names), ReadSettings())


def afw_file(path, own, **cards):
    """An archive of three calibrations and filters, of which the row ``own`` is the image's."""
    tables = {
        "PhotoCalib": Table({"calibrationMean": [1.99, 57.5, 0.71]}),
        "FilterLabel": Table({"band": ["r", "i", ""], "physical": ["HSC-R", "HSC-I2", "NB0921"]}),
        "CoaddInputs": Table({"visit": [1, 2]}),
    }
    rows = [
        (10 * place + row, place, row, 1, name)
        for place, (name, table) in enumerate(tables.items(), 1)
        for row in range(len(table))
    ]
    index = Table(rows=rows, names=["id", "cat.archive", "row0", "nrows", "name"])
    hdus = [fits.BinTableHDU(table, fits.Header({"AR_NAME": k})) for k, table in tables.items()]
    ids = {"AR_HDU": 3, "HIERARCH PHOTOCALIB_ID": 10 + own, "HIERARCH ARCHIVE_ID_FILTER": 20 + own}
    return write(path, (COUNTS, "IMAGE"), fits.BinTableHDU(index), *hdus, **ids, **cards)


@pytest.mark.parametrize(("own", "band", "nanojansky"), [(1, "i", 57.5), (2, "NB0921", 0.71)])
def test_afws_archive_gives_the_images_own_band_and_zero_point(tmp_path, own, band, nanojansky):
    path = afw_file(tmp_path / "a.fits", own, MAGZERO=26.9)
    with OpenFiles() as files:
        for found in (read(path), stamp_source(files, path)):
            assert found.band == band
            assert found.zero_point == pytest.approx(-2.5 * np.log10(nanojansky / 3631e9), abs=1e-3)


@pytest.mark.parametrize(
    ("cards", "expected"),
    [
        ({"EXPTIME": 30.0}, 26.958 + 3.693),
        ({"FLUXMAG0": 1e12}, 30),
        ({"BUNIT": "nJy", "EXPTIME": 30.0}, 31.4),
    ],
)
def test_rubins_magzero_is_of_a_count_a_second(tmp_path, cards, expected):
    cards = cards | {"MAGZERO": 26.958, "HIERARCH MAGZERO_NOBJ": 64}
    image = read(write(tmp_path / "a.fits", (COUNTS,), **cards))
    assert image.zero_point == pytest.approx(expected, abs=1e-3)


AFW = "NO_DATA INTRP CR SAT EDGE DETECTED"
RENAMED = "NO_DATA INTERPOLATED COSMIC_RAY SATURATED DETECTION_EDGE DETECTED"


@pytest.mark.parametrize("names", [AFW, RENAMED])
@pytest.mark.parametrize(
    ("more", "cards", "expected"),
    [
        ("", {}, [0, 1, 2, 3, 4]),
        (" CLIPPED INEXACT_PSF", {}, [0, 3, 4]),
        (" CLIPPED INEXACT_PSF", {"HIERARCH DETECTOR_ID": 3}, [0, 1, 2, 3, 4]),
    ],
)
def test_a_coadd_is_sound_where_an_input_was_mended(tmp_path, names, more, cards, expected):
    named = {f"HIERARCH MP_{name}": bit for bit, name in enumerate((names + more).split())}
    mask = mask_of(*(1 << np.arange(8))), named | {"EXTNAME": "MASK"}
    assert bad(read(write(tmp_path / "a.fits", (COUNTS, "IMAGE"), mask, **cards))) == expected


def test_a_table_of_cells_names_its_bits(tmp_path):
    planes = {"image": COUNTS, "mask": mask_of(1, 2, 512, 4), "variance": ONES}
    grid = {"GRCELL1": 60, "GRCELL2": 40, "GRSHAPE1": 1, "GRSHAPE2": 1, "GRMIN1": 0, "GRMIN2": 0}
    cells = fits.BinTableHDU(Table([{"cell_id": [0, 0]} | planes]), fits.Header(grid))
    names = {"MASK_NAME": ["CR", "DETECTED", "NO_DATA", "REJECTED"], "BIT_VALUE": [0, 1, 9, 2]}
    path = write(tmp_path / "a.fits", cells, fits.BinTableHDU(Table(names), name="MASKDEF"))
    assert bad(read(path)) == [2] and bad(read(path, mask_bits="REJECTED")) == [3]


def viewer_psfs(path, bands="zrg"):
    sigmas = {"g": 2.0, "r": 1.7, "z": 1.4, "i": 1.5}
    return write(path, *((gaussian(sigmas[band]), {"BAND": band}) for band in bands))


def test_the_viewers_cubes(tmp_path):
    cards = tan() | {"SURVEY": "DECaLS", "BAND0": "g", "BAND1": "z"}
    path = write(
        tmp_path / "cutout.fits",
        (np.stack([COUNTS, NOISE]), cards | {"IMAGETYP": "IMAGE"}),
        (np.stack([ONES, 9 * ONES]), cards | {"IMAGETYP": "INVVAR"}),
        (mask_of(1, 2, 4, 4096, 128), cards | {"IMAGETYP": "MASKBITS"}),
    )
    psfs = viewer_psfs(tmp_path / "copsf.fits")
    g, z = map(read_image, listed(path, psfs))
    assert (g.band, z.band, g.zero_point, bad(z)) == ("g", "z", 22.5, [2, 4])
    assert (g.noise.inverse_rms()[9, 9], z.noise.inverse_rms()[9, 9]) == (1, 3)
    assert widths(g.psf, (0, 0)) + widths(z.psf, (0, 0)) == pytest.approx([2, 1.4], 1e-4)
    with pytest.raises(InputError, match="no PSF in the band g"):
        read_image(listed(path, viewer_psfs(tmp_path / "psf.fits", "ri"))[0])


def test_the_viewers_cutout_of_one_band_finds_its_psf(tmp_path):
    path = write(tmp_path / "cutout.fits", (COUNTS, {"BAND0": "r", "IMAGETYP": "IMAGE"}))
    psfs = viewer_psfs(tmp_path / "copsf.fits")
    assert widths(read(path, psfs).psf, (0, 0)) == pytest.approx([1.7], 1e-4)
    with OpenFiles() as files:
        psf = stamp_source(files, path, psfs).read(0, 1).observations.psf
    assert width(np.asarray(psf)[0, 0]) == pytest.approx(1.7, 1e-4)


@pytest.mark.parametrize("observed", ["std", "sky flat", "object"])
def test_what_was_observed_is_no_kind_of_plane(tmp_path, observed):
    image = read(write(tmp_path / "a.fits", (COUNTS, {"IMAGETYP": observed})))
    np.testing.assert_array_equal(image.counts, COUNTS)


def test_euclid_nirs_corrections_are_applied_once(tmp_path):
    microjansky = 0.335 * 1.004 * 0.997 * 1.031 / 87.2
    expected = -2.5 * np.log10(microjansky / 3631e6)
    detector = {"EXTNAME": "DET11.SCI", "PHRELDT": 1.031, "ZPAB": expected}
    cards = {"PHOTFNU": 0.335, "PHRELOB": 1.004, "PHRELEX": 0.997, "EXPTIME": 87.2}
    for name, primary in {"whole.fits": cards, "cutout.fits": {}}.items():
        image = read(write(tmp_path / name, (COUNTS, detector), **primary))
        assert image.zero_point == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(("band", "expected"), [("DECAM_z", [1]), ("VIS", [0, 3])])
def test_a_euclid_mosaic_has_the_bits_of_its_instrument(tmp_path, band, expected):
    planes = (COUNTS, "SCI"), (mask_of(1, 2, 4, 8, 16), "FLAG")
    assert bad(read(write(tmp_path / "a.fits", *planes, FILTER=band, PPOID="MER_x"))) == expected


def test_a_stamp_with_a_plate_solution_is_on_the_sky(tmp_path):
    path = write(tmp_path / "a.fits", (COUNTS, dict(plate())))
    assert listed(path)[0].pixel_scale == pytest.approx(1.699, abs=1e-3)
    with OpenFiles() as files:
        assert stamp_source(files, path).frame == "sky"


def test_jwsts_own_wcs(tmp_path):
    asdf, gwcs = pytest.importorskip("asdf"), pytest.importorskip("gwcs")
    from astropy.coordinates import ICRS
    from astropy.modeling import models
    from gwcs import geometry

    # From the detector to the telescope's V2 and V3, and then by rotations to the sky.
    v2 = models.Polynomial2D(3, c0_0=120.6, c1_0=0.031, c2_0=2e-6, c1_2=1e-8)
    v3 = models.Polynomial2D(3, c0_0=-527.4, c0_1=0.031, c1_1=3e-6)
    to_sky = (
        models.Scale(1 / 3600) & models.Scale(1 / 3600)
        | geometry.SphericalToCartesian(wrap_lon_at=180)
        | models.RotationSequence3D([120.6 / 3600, 527.4 / 3600, 37, -27.8, -53.1], "zyxyz")
        | geometry.CartesianToSpherical()
    )
    steps = [
        (gwcs.Frame2D(name="detector"), models.Mapping((0, 1, 0, 1)) | v2 & v3),
        (gwcs.Frame2D(name="v2v3"), to_sky),
        (gwcs.CelestialFrame(reference_frame=ICRS(), name="world"), None),
    ]
    wcs, stored = gwcs.WCS(steps), io.BytesIO()
    asdf.AsdfFile({"data": COUNTS, "meta": {"wcs": wcs}}).write_to(stored)

    def exposure(name, pixels, cards, text=None):
        text = text or stored.getvalue()
        column = fits.Column("ASDF_METADATA", f"{len(text)}B", array=[np.frombuffer(text, "u1")])
        extension = fits.BinTableHDU.from_columns([column], name="ASDF")
        science = pixels, cards | {"EXTNAME": "SCI"}
        return write(tmp_path / name, science, extension, TELESCOP="JWST")

    xy = np.random.default_rng(1).uniform(0, 39, (20, 2))
    found = read(exposure("a.fits", COUNTS, {})).wcs.to_sky(xy)
    np.testing.assert_allclose(found.T, wcs(*xy.T), rtol=0, atol=1e-4 * 0.031 / 3600)
    with pytest.warns(InputWarning, match="differs from that in its ASDF"):
        np.testing.assert_array_equal(read(exposure("b.fits", COUNTS, tan())).wcs.to_sky(xy), found)
    with pytest.warns(InputWarning, match="header's approximation is used"):
        damaged = read(exposure("c.fits", COUNTS, tan(), b"#ASDF 1.0.0\n%YAML: ["))
    cut = read(exposure("d.fits", COUNTS[5:], tan()))
    for image in (damaged, cut, read(tmp_path / "b.fits", sip="apply")):
        assert image.wcs.projection == "TAN"


def test_an_unnamed_mask_is_afws_if_its_bit_for_detections_covers_the_light(tmp_path):
    light = 900 * np.pad(gaussian(2), ((10, 9), (20, 19)))
    lit, planes = light > 1, ((COUNTS + light, "SCI"),)
    defects = mask_of(1, 2, 256, 4096)
    path = write(tmp_path / "a.fits", *planes, (defects | 32 * lit, "MASK"))
    with pytest.warns(InputWarning, match="HSC and Rubin"), OpenFiles() as files:
        assert bad(read(path)) == [0, 1, 2]
        stamp = stamp_source(files, path).read(0, 1).observations
    assert np.isfinite(np.asarray(stamp.image)[0, 0][lit]).all()
    for name, bits in {"b.fits": 64 * lit, "c.fits": 32 * np.roll(lit, 20)}.items():
        image = read(write(tmp_path / name, *planes, (defects | bits, "MASK")))
        np.testing.assert_array_equal(image.good, defects | bits == 0)
