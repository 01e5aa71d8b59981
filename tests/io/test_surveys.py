"""Files laid out as each survey's specification or source has them, and the real ones."""

import json
import pickle
from contextlib import contextmanager

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS

from egljax import InputError, InputWarning
from egljax.io.companions import pair_files
from egljax.io.images import list_ccds, read_image
from egljax.io.settings import ReadSettings
from tests.io.files import gaussian, tan, width, write

pytestmark = pytest.mark.filterwarnings("error::egljax.InputWarning")

RNG = np.random.default_rng(0)
COUNTS, NOISE = RNG.normal(size=(2, 40, 60)).astype(np.float32)
ONES = np.ones_like(COUNTS)


def listed(*names, **settings):
    settings = ReadSettings.of(**settings)
    ccds = [ccd for files in pair_files(names, settings) for ccd in list_ccds(files, settings)]
    return pickle.loads(pickle.dumps(ccds))


def read(*names, **settings):
    (ccd,) = listed(*names, **settings)
    return read_image(ccd)


def widths(psf, *xy):
    return [width(image) / psf.oversampling for image in psf.draw(np.array(xy, float))]


def mask_of(*values):
    mask = np.zeros(COUNTS.shape, np.int32)
    mask[0, : len(values)] = values
    return mask


def bad(image):
    return np.flatnonzero(~image.good).tolist()


def test_jwst(tmp_path):
    science = {"EXTNAME": "SCI", "BUNIT": "MJy/sr", "PIXAR_SR": 2.29e-14}
    planes = (COUNTS, science), (2 * ONES, "ERR"), (mask_of(4, 4096, 3, 1), "DQ")
    others = (ONES, "WHT"), (ONES, "VAR_POISSON"), (ONES, "AREA")
    cards = {"TELESCOP": "JWST", "FILTER": "F150W2", "PUPIL": "F162M"}
    path = write(tmp_path / "a.fits", *planes, *others, **cards)
    image = read(path)
    assert bad(image) == [2, 3] and np.flatnonzero(image.saturated).tolist() == [2]
    assert (image.noise.inverse_rms() == 0.5).all() and image.band == "F162M"
    assert image.zero_point == pytest.approx(-6.10 - 2.5 * np.log10(2.29e-14), abs=1e-3)
    assert bad(read(path, mask_bits="JUMP_DET,1")) == [0, 2, 3]
    told = read(path, plane=["ERR=other"], band="x", zero_point=20, saturation=2)
    assert (told.noise.inverse_rms() == 1).all() and (told.band, told.zero_point) == ("x", 20)
    assert told.saturated.sum() == (COUNTS >= 2).sum() + (COUNTS[0, 2] < 2)


def test_a_users_own_mask_is_not_read_as_jwsts(tmp_path):
    image = write(tmp_path / "a.fits", (COUNTS, "SCI"), TELESCOP="JWST")
    assert bad(read(image, write(tmp_path / "a_mask.fits", (mask_of(4, 1),)))) == [0, 1]
    assert bad(read(image, write(tmp_path / "a_dq.fits", (mask_of(4, 1),)))) == [1]


@pytest.mark.parametrize("mark", [{"NDRIZIM": 4}, {"S_RESAMP": "COMPLETE"}])
def test_sip_terms_that_drizzling_left_over(tmp_path, mark):
    plain = tan(0.05, (-1500.0, -1500.0))
    sip = {"A_ORDER": 2, "B_ORDER": 2, "A_2_0": 8e-6, "B_0_2": -9e-6}
    path = write(tmp_path / "a.fits", (COUNTS, plain | sip), **mark)
    xy = np.array([[5.0, 7.0]])
    with pytest.warns(InputWarning, match="drizzled"):
        found = read(path).wcs.to_sky(xy)
    np.testing.assert_allclose(found, WCS(plain).all_pix2world(xy, 0), rtol=0, atol=1e-10)
    np.testing.assert_array_equal(read(path, sip="ignore").wcs.to_sky(xy), found)
    distorted = WCS(plain | sip | {"CTYPE1": "RA---TAN-SIP", "CTYPE2": "DEC--TAN-SIP"})
    applied = read(path, sip="apply").wcs.to_sky(xy)
    np.testing.assert_allclose(applied, distorted.all_pix2world(xy, 0), rtol=0, atol=1e-10)


def test_a_grid_from_stpsf(tmp_path):
    places = {(0, 0): 4, (30, 0): 5, (0, 50): 6, (30, 50): 7}
    cards = {f"DET_YX{k}": str((float(y), float(x))) for k, (y, x) in enumerate(places)}
    cube = np.stack([gaussian(sigma, 101) for sigma in places.values()])
    grid = write(tmp_path / "b.fits", (cube, cards | {"OVERSAMP": 4}))
    psf = read(write(tmp_path / "a.fits", (COUNTS,)), grid).psf
    expected = np.array([4, 6, 5, np.sqrt((16 + 36) / 2), 7]) / 4
    found = widths(psf, (0, 0), (50, 0), (0, 30), (25, 0), (99, 99))
    np.testing.assert_allclose(found, expected, rtol=1e-4)
    with pytest.raises(InputError, match="is resampled"):
        read(write(tmp_path / "c.fits", (COUNTS,), NDRIZIM=2), grid)


def test_hsts_standard_psfs_for_two_chips(tmp_path):
    x, y = np.linspace(0, 4096, 7), [0, 682, 1365, 2048, 2048, 2731, 3414, 4096]
    cards = {"NXPSFS": 7, "NYPSFS": 8} | {f"IPSFX{k + 1:02}": int(v) for k, v in enumerate(x)}
    cards |= {f"JPSFY{k + 1:02}": v for k, v in enumerate(y)} | {"IPSFX08": 9999}
    cube = np.repeat([gaussian(3 + row / 4, 51) for row in range(8)], 7, 0)
    chips = [(COUNTS, {"EXTNAME": "SCI", "EXTVER": 3 - chip, "CCDCHIP": chip}) for chip in (2, 1)]
    names = write(tmp_path / "a.fits", *chips), write(tmp_path / "b.fits", (cube, cards))
    lower, upper = (read_image(ccd).psf for ccd in listed(*names))
    np.testing.assert_allclose(widths(lower, (9, -1), (9, 681)), [3 / 4, 3.25 / 4], rtol=1e-4)
    np.testing.assert_allclose(widths(upper, (9, -1), (9, 682)), [4 / 4, 4.25 / 4], rtol=1e-4)


def test_a_euclid_vis_exposure(tmp_path):
    def quadrant(name):
        science = {"EXTNAME": f"{name}.SCI", "MAGZEROP": "24.5", "EXPTIME": 100.0}
        return (COUNTS, science), (ONES, f"{name}.RMS"), (mask_of(2**18, 1), f"{name}.FLG")

    def sheet(sigma):
        return np.block([[gaussian(sigma + y / 10 + x / 100) for x in range(9)] for y in range(9)])

    image = write(tmp_path / "a.fits", *quadrant("1-1.E"), *quadrant("1-1.F"), INSTRUME="VIS")
    grid = write(tmp_path / "b.fits", (sheet(1.5), "1-1.F"), (sheet(1.0), "1-1.E"))
    first, second = map(read_image, listed(image, grid))
    assert (first.band, first.zero_point, bad(first)) == ("VIS", 29.5, [1])
    np.testing.assert_allclose(
        widths(first.psf, (0, 0), (2047, 0), (0, 2065)), [1, 1.08, 1.8], 1e-4
    )
    np.testing.assert_allclose(widths(second.psf, (0, 0)), [1.5], 1e-4)


@pytest.mark.parametrize("first", [0, 1])
def test_a_cutout_of_a_euclid_mosaic_finds_its_psfs_on_the_sky(tmp_path, first):
    sigmas, cutout = np.array([[1.0, 1.2], [1.4, 1.6]]), tan(0.1, (-5000.0, -7000.0))
    xy = np.array([[5, 5], [55, 5], [5, 35], [9000, 9000]])
    ra, dec = WCS(cutout).all_pix2world(xy, 0).T
    centers = {"x_center": [9, 28, 9, 28], "y_center": [9, 9, 28, 28]}
    table = Table({k: np.add(v, first) for k, v in centers.items()} | {"RA": ra, "Dec": dec})
    sheet = np.block([[gaussian(sigma, 19) for sigma in row] for row in sigmas])
    psfs = write(tmp_path / "b.fits", (sheet, {"STMPSIZE": 19}), fits.BinTableHDU(table))
    psf = read(write(tmp_path / "a.fits", (COUNTS, cutout)), psfs).psf
    expected = [gaussian(sigma, 19) for sigma in (1.0, 1.2, 1.4)]
    np.testing.assert_allclose(psf.draw(xy[:3] + 3.0), expected, atol=1e-7)


def psfex_row(sigma, side=25, **columns):
    """Padded to 31 pixels and three terms, as merging pads it."""
    mask = np.zeros((3, 31, 31))
    mask[0, :side, :side] = gaussian(sigma, side)
    axes = {"polname1": "X_IMAGE", "polname2": "Y_IMAGE", "polgrp1": 1, "polgrp2": 1}
    axes |= {"polzero1": 1.0, "polzero2": 1.0, "polscal1": 1.0, "polscal2": 1.0, "polnaxis": 2}
    sizes = {"psf_samp": 1.0, "psfaxis1": side, "psfaxis2": side, "psfaxis3": 3, "poldeg1": 1}
    return axes | sizes | {"psf_mask": mask, "expnum": 7} | columns


def test_merged_psfex_models(tmp_path):
    constant = {"poldeg1": 0, "psfaxis3": 1, "polname1": "", "polname2": ""}
    rows = [
        psfex_row(1.5, ccdname="S7"),
        psfex_row(9.0, ccdname="N2", expnum=6),
        psfex_row(2.0, 31, ccdname="N2", **constant),
    ]
    models = write(tmp_path / "b.fits", fits.BinTableHDU(Table(rows)))
    image = write(tmp_path / "a.fits", (COUNTS, "N2"), (COUNTS, "S7"), (COUNTS, "N9"), EXPNUM=7)
    n2, s7, n9 = listed(image, models)
    found = [widths(read_image(ccd).psf, (5, 5))[0] for ccd in (n2, s7)]
    np.testing.assert_allclose(found, [2.0, 1.5], rtol=5e-3)
    with pytest.raises(InputError, match=r"has no PSF for .*, only for S7, N2"):
        read_image(n9)
    told = read_image(listed(image, models, psf_chip=0)[2]).psf
    assert widths(told, (5, 5)) == pytest.approx([1.5], rel=5e-3)


def test_a_brick_of_the_legacy_surveys(tmp_path):
    def band(kind, pixels):
        return write(
            tmp_path / f"b-{kind}-g.fits", (pixels,), IMTYPE=kind, FILTER="g", BUNIT="nanomaggy"
        )

    bits = {"MBIT_0": "NPRIMARY", "MBIT_1": "BRIGHT", "MBIT_2": "SATUR_G", "MBIT_3": "ALLMASK_G"}
    planes = (mask_of(1, 2, 4, 8), "MASKBITS"), (ONES, "WISEM1"), (ONES, "WISEM2")
    mask = write(tmp_path / "b-maskbits.fits", *planes, IMTYPE="maskbits", **bits)
    image = read(band("image", COUNTS), band("invvar", 4 * ONES), band("copsf", gaussian(2)), mask)
    assert (image.band, image.zero_point, bad(image)) == ("g", 22.5, [2, 3])
    assert (image.noise.inverse_rms() == 2).all() and widths(image.psf, (0, 0)) == pytest.approx(
        [2], 1e-4
    )


def test_a_cutout_in_several_bands(tmp_path):
    cube = np.stack([COUNTS, NOISE]), {"BAND0": "g", "BAND1": "z"} | tan()
    g, z = map(
        read_image, listed(write(tmp_path / "a.fits", cube, (np.stack([ONES, 9 * ONES]), "IVAR")))
    )
    assert (g.band, z.band, g.noise.inverse_rms()[0, 0], z.noise.inverse_rms()[0, 0]) == (
        "g",
        "z",
        1,
        3,
    )
    np.testing.assert_array_equal(z.counts, NOISE)


def test_an_hsc_exposure_with_its_archive(tmp_path):
    def table(name, **columns):
        return fits.BinTableHDU(Table([columns]), fits.Header({"AR_NAME": name}))

    terms = np.stack([gaussian(2), gaussian(2.5) - gaussian(2), 0 * gaussian(2)])
    model = {"degree": 1, "_size": [21, 21, 3], "_comp": terms.ravel()}
    model |= {"_context_first": [110.0, 0.0], "_context_second": [40.0, 1.0]}
    path = write(
        tmp_path / "calexp.fits",
        (COUNTS, {"EXTTYPE": "IMAGE", "CRVAL1A": 100, "CRVAL2A": 0}),
        (mask_of(32, 2), {"EXTTYPE": "MASK", "MP_SAT": 1, "HIERARCH MP_DETECTED": 5}),
        (4 * ONES, {"EXTTYPE": "VARIANCE"}),
        table("PhotoCalib", calibrationMean=10.0),
        table("PsfexPsf", _pixstep=1.0),
        table("PsfexPsf", **model),
    )
    image = read(path)
    assert bad(image) == [1] and image.zero_point == pytest.approx(28.9)
    np.testing.assert_allclose(widths(image.psf, (10, 0), (50, 0)), [2, 2.5], rtol=5e-3)


def rubin_file(path, psf, *hdus, version=1):
    """A cutout whose first pixel is (650, 350) in its tract."""
    tree = {"min_read_version": version, "band": "i", "image": {"yx0": [350, 650]}, "psf": psf}
    text = fits.Column("JSON", "PB()", array=[np.frombuffer(json.dumps(tree).encode(), "u1")])
    names = {"EXTNAME": "MASK", "MSKN0000": "NO_DATA", "MSKN0001": "DETECTED"}
    return write(
        path,
        (COUNTS, {"EXTNAME": "IMAGE", "BUNIT": "nJy"}),
        (mask_of(2, 1), names),
        (ONES, "VARIANCE"),
        (ONES, "MASK_FRACTIONS/REJECTED"),
        (NOISE, "NOISE_REALIZATIONS/0"),
        (-NOISE, "NOISE_REALIZATIONS/1"),
        *hdus,
        fits.BinTableHDU.from_columns([text], name="JSON"),
        JSONADDR=1,
    )


def test_a_rubin_cell_coadd(tmp_path):
    cube = np.array([[gaussian(1 + y / 2 + x / 10) for x in range(3)] for y in range(2)])
    cube[1, 2] = np.nan
    box = {"y": {"start": 330}, "x": {"start": 630}}
    bounds = {"bbox": box, "grid": {"cell_shape": {"y": 30, "x": 30}}}
    psf = {"array": {"source": "fits:PSF"}, "bounds": bounds}
    image = read(rubin_file(tmp_path / "a.fits", psf, (cube, "PSF")))
    assert (image.band, bad(image)) == ("i", [1]) and image.zero_point == pytest.approx(31.4)
    np.testing.assert_array_equal(image.noise_image, NOISE)
    found = widths(image.psf, (9, 9), (10, 9), (9, 10), (40, 9), (41, 39))
    np.testing.assert_allclose(found, [1, 1.1, 1.5, 1.2, 1.6], rtol=1e-4)
    with pytest.raises(InputError, match="version 2 of Rubin's format"):
        read(rubin_file(tmp_path / "b.fits", psf, version=2))
    bare = read(write(tmp_path / "c.fits", (COUNTS, "IMAGE"), (cube, "PSF"))).psf
    np.testing.assert_allclose(widths(bare, (19, 19), (20, 19), (19, 20)), [1, 1.1, 1.5], rtol=1e-4)


class TreeWriter:
    """Takes a model from Piff, as ``lsst.images`` does."""

    def __init__(self, hdus):
        self.hdus, self.tree = hdus, {"structs": {}, "tables": {}, "wcs": {}, "objects": {}}

    def write_struct(self, name, struct):
        self.tree["structs"][name] = json.loads(json.dumps(struct, default=lambda v: v.item()))

    def write_table(self, name, array, metadata=None):
        self.hdus.append(fits.BinTableHDU(array, name=f"PIFF/{name}"))
        column = {"data": {"source": f"fits:PIFF/{name.upper()}[1]"}}
        self.tree["tables"][name] = {"metadata": metadata or {}, "table": {"columns": [column]}}

    def write_wcs_map(self, name, wcs_map, pointing):
        self.tree["wcs"][name] = {"scale": wcs_map[0].scale}

    def get_full_name(self, name):
        return name

    @contextmanager
    def nested(self, name):
        inner = TreeWriter(self.hdus)
        yield inner
        self.tree["objects"][name] = inner.tree


def test_a_rubin_visit_image_with_its_piff_model(tmp_path):
    piff, galsim = pytest.importorskip("piff"), pytest.importorskip("galsim")
    wcs, stars = {0: galsim.PixelScale(0.2)}, []
    for x, y in ((650, 350), (700, 350), (650, 390), (700, 390)):
        stars.append(piff.Star.makeTarget(x=x, y=y, wcs=wcs[0], stamp_size=24))
        profile = galsim.Gaussian(sigma=0.4 + (x - 650) / 1000)
        profile.drawImage(stars[-1].image, center=stars[-1].image_pos)
    model = piff.SimplePSF(piff.Gaussian(fastfit=False), piff.Polynomial(order=1))
    model.fit(stars, wcs, None)
    del model.stars
    writer = TreeWriter([])
    model._write(writer, "piff", piff.config.LoggerWrapper(None))
    psf = read(rubin_file(tmp_path / "a.fits", {"piff": writer.tree}, *writer.hdus)).psf
    np.testing.assert_allclose(widths(psf, (0, 0), (50, 0)), np.hypot([2, 2.25], 12**-0.5), 5e-4)


def test_a_table_of_cells(tmp_path):
    def outer(pixels, x, y):
        return np.pad(pixels[20 * y : 20 * y + 20, 20 * x : 20 * x + 20], 3, constant_values=77)

    planes = {
        "image": COUNTS,
        "mask": np.int16(mask_of(32, 2)),
        "variance": 4 * ONES,
        "noise_0": NOISE,
    }
    rows = [
        {"cell_id": np.int16([x, y]), "psf": gaussian(1 + y / 2 + x / 10)}
        | {name: outer(pixels, x, y) for name, pixels in planes.items()}
        for x, y in ((2, 0), (0, 1), (0, 0), (1, 0), (1, 1))
    ]
    grid = {
        "GRCELL1": 20,
        "GRCELL2": 20,
        "GRSHAPE1": 3,
        "GRSHAPE2": 2,
        "GRMIN1": 300,
        "GRMIN2": 600,
    }
    cells = fits.BinTableHDU(Table(rows, units={"image": "nJy"}), fits.Header(grid | {"BAND": "r"}))
    (ccd,) = listed(write(tmp_path / "a.fits", cells, **tan()))
    image, present = read_image(ccd), np.ones(COUNTS.shape, bool)
    present[20:, 40:] = False
    np.testing.assert_array_equal(image.counts, COUNTS * present)
    np.testing.assert_array_equal(image.noise_image, NOISE * present)
    np.testing.assert_array_equal(read_image(ccd, slice(15, 27)).counts, image.counts[15:27])
    assert np.flatnonzero(image.good != present).tolist() == [1]
    assert image.band == "r" and image.zero_point == pytest.approx(31.4)
    np.testing.assert_allclose(widths(image.psf, (19, 19), (20, 20)), [1, 1.6], rtol=1e-4)
    expected = WCS(tan()).all_pix2world([[300, 600]], 0)
    np.testing.assert_allclose(image.wcs.to_sky(np.zeros((1, 2))), expected, rtol=0, atol=1e-10)


def test_a_roman_exposure(tmp_path):
    asdf, gwcs = pytest.importorskip("asdf"), pytest.importorskip("gwcs")
    from astropy.coordinates import ICRS
    from astropy.modeling import models

    step = 0.11 / 3600
    x, y = (
        models.Polynomial2D(3, c1_0=-step, c2_0=1e-5 * step, c1_2=1e-8 * step),
        models.Polynomial2D(3, c0_1=step, c1_1=2e-5 * step),
    )
    to_sky = models.Mapping((0, 1, 0, 1)) | x & y | models.Pix2Sky_TAN()
    frames = gwcs.Frame2D(name="detector"), gwcs.CelestialFrame(reference_frame=ICRS())
    wcs = gwcs.WCS(
        [(frames[0], to_sky | models.RotateNative2Celestial(30, 45, 180)), (frames[1], None)]
    )
    photometry = {"conversion_megajanskys": 0.5, "pixel_area": 2.8e-13}
    meta = {"wcs": wcs, "photometry": photometry, "instrument": {"optical_element": "F158"}}
    arrays = {"data": COUNTS, "err": np.float16(2**-18 * ONES), "dq": np.uint32(mask_of(4, 1))}
    asdf.AsdfFile({"roman": arrays | {"meta": meta}}).write_to(path := tmp_path / "a_cal.asdf")
    image = read(path)
    np.testing.assert_array_equal(image.counts, COUNTS)
    assert (image.band, bad(image)) == ("F158", [1]) and (image.noise.inverse_rms() == 2**18).all()
    assert image.zero_point == pytest.approx(-2.5 * np.log10(0.5e6 * 2.8e-13 / 3631), abs=1e-3)
    xy = RNG.uniform(0, 39, (20, 2))
    np.testing.assert_allclose(image.wcs.to_sky(xy).T, wcs(*xy.T), rtol=0, atol=1e-4 * step)
    path.write_bytes(path.read_bytes()[:-9000])
    with pytest.raises(InputError, match="truncated or damaged"):
        read(path)


def test_an_rms_map_called_noise_is_not_taken_for_noise(tmp_path):
    path = write(tmp_path / "a.fits", (COUNTS, "SCI"), (2 * ONES, "NOISE"))
    with pytest.warns(InputWarning, match="never negative"):
        assert read(path).noise_image is None
    assert (read(path, plane="NOISE=rms").noise.inverse_rms() == 0.5).all()


def test_the_real_legacy_files(data_dir):
    galsim = pytest.importorskip("galsim")
    image = read(*sorted((data_dir / "legacy").iterdir()))
    found = galsim.Image(image.psf.draw(np.array([[122.0, 125.0]]))[0]).FindAdaptiveMom()
    shape = found.moments_sigma, found.observed_shape.e1, found.observed_shape.e2
    np.testing.assert_allclose(shape, (1.585, 0.058, -0.044), atol=5e-3)
    sky = image.counts[image.good]
    scatter = np.subtract(*np.quantile(sky, [0.84, 0.16])) / 2
    assert scatter * np.median(image.noise.inverse_rms()) == pytest.approx(1, abs=0.1)
    # The cosmic ray is masked, and is not saturated.
    assert not image.good[200:205, 31:36].all() and not image.saturated.any()


def test_the_real_euclid_cutout(data_dir):
    path = next((data_dir / "euclid").glob("*.fits"))
    images = {image.band: image for image in map(read_image, listed(path))}
    assert len(images) == 8 and images["VIS"].zero_point == 24.6
    rms, psf = fits.getdata(path, "VIS_RMS"), fits.getdata(path, "NIR_J_PSF")
    np.testing.assert_array_equal(images["VIS"].good, rms < 1e15)
    np.testing.assert_allclose(
        images["NIR_J"].psf.draw(np.zeros((1, 2)))[0], psf / psf.sum(), atol=1e-8
    )
