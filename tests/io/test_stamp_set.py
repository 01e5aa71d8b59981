import numpy as np
import pytest

from egljax import Flag, InputError, InputWarning
from egljax.data.settings import StampSettings
from egljax.io.companions import pair_files
from egljax.io.fits_file import OpenFiles
from egljax.io.settings import ReadSettings
from egljax.io.stamps import open_stamps
from tests.io.files import gaussian, tan, width, write
from tests.io.meds_files import meds_hdus

pytestmark = pytest.mark.filterwarnings("error::egljax.InputWarning")

STAMP = np.random.default_rng(0).normal(size=(20, 24)).astype(np.float32)
TWOS = np.full(STAMP.shape, 2.0)


def read(*names, psf=None, weight=None, noise=None, noise_image=None, **settings):
    settings = ReadSettings.of(**settings)
    images = pair_files(names, settings, psf=psf, weight=weight, noise=noise_image)
    with OpenFiles() as files:
        source = open_stamps(files, images, settings, StampSettings(noise_rms=noise))
        return source.read(0, len(source.ids))


@pytest.mark.parametrize(
    "names",
    [
        ("1-1.E.SCI", "1-1.E.RMS", "1-1.E.FLG"),
        ("VIS_BGSUB", "VIS_RMS", "VIS_FLAG"),
        ({"EXTTYPE": "IMAGE"}, {"EXTTYPE": "SIGMA"}, {"EXTTYPE": "MASK"}),
    ],
)
def test_a_stamp_takes_the_planes_beside_it(tmp_path, names):
    mask = np.zeros(STAMP.shape, np.int32)
    mask[3, 4] = 1
    path = write(tmp_path / "a.fits", *zip((STAMP, TWOS, mask), names, strict=True))
    data = read(path).observations
    assert len(data) == 1 and (data.weight == 0.25).all()
    assert np.argwhere(np.isnan(data.image[0, 0])).tolist() == [[3, 4]]
    assert (read(path, noise=10.0).observations.weight == 0.01).all()


def test_each_stamp_is_judged_in_its_own_unit(tmp_path):
    rms = np.multiply.outer([1e-20, 1.0, 1e20], TWOS)
    rms[1, 0, :3] = 1e16, 0, -2
    image = write(tmp_path / "a.fits", (np.stack([STAMP] * 3),))
    weight = read(image, weight=write(tmp_path / "b.fits", (rms, "VIS_RMS"))).observations.weight
    np.testing.assert_allclose(weight[:, 0, 5, 5], [0.25e40, 0.25, 0.25e-40])
    assert weight[1, 0, 0, :3].tolist() == [0, 0, -0.25]


@pytest.mark.parametrize("cards", [{"OVERSAMP": 4}, {"PIXELSCL": 0.05}, tan(0.05)])
def test_a_psf_says_how_finely_it_is_sampled(tmp_path, cards):
    image = write(tmp_path / "a.fits", (STAMP, tan(0.2)))
    psf = write(tmp_path / "psf.fits", (gaussian(4, 63), cards))
    assert read(image, psf).observations.psf_oversampling == 4
    assert read(image, psf, psf_oversampling=1).observations.psf_oversampling == 1


def test_stpsfs_fine_plane_gains_the_pixel(tmp_path):
    cards = {"OVERSAMP": 2, "DET_SAMP": 4, "DIFFLMT": 0.06}
    planes = [(gaussian(4, 63), cards | {"EXTNAME": "OVERSAMP"}), (gaussian(1), "DET_SAMP")]
    image, psf = write(tmp_path / "a.fits", (STAMP,)), write(tmp_path / "b.fits", *planes)
    data = read(image, psf).observations
    # The variance of a box of 4 pixels, less that of the fine pixel that is there already.
    assert data.psf_oversampling == 4
    assert width(data.psf[0, 0]) ** 2 == pytest.approx(16 + 15 / 12, rel=1e-5)
    assert width(read(image, psf, psf_pixel="included").observations.psf[0, 0]) == pytest.approx(4)


def test_saturation_flags_only_the_stamps_whose_object_has_it(tmp_path):
    cube = np.stack([STAMP] * 3)
    cube[0, 10, 12] = cube[1, 0, 0] = 500
    chunk = read(write(tmp_path / "a.fits", (cube, {"SATURATE": 400})))
    assert chunk.flags.tolist() == [Flag.Saturated, 0, 0]
    assert np.isnan(chunk.observations.image).sum((1, 2, 3)).tolist() == [1, 1, 0]


def band(name, zero_point, sigma, **wcs):
    cards = {"EXTNAME": f"{name}_SCI", "FILTER": name, "MAGZERO": zero_point} | tan(**wcs)
    return (STAMP, cards), (TWOS * sigma, f"{name}_RMS"), (gaussian(sigma), f"{name}_PSF")


def test_bands_of_one_object_are_its_exposures(tmp_path):
    g, r = band("g", 30.0, 1), band("r", 25.0, 2, crpix=(12.0, 9.0))
    together = write(tmp_path / "a.fits", *g, *r)
    apart = write(tmp_path / "g.fits", *g), write(tmp_path / "r.fits", *r)
    for data in (read(together).observations, read(*apart).observations):
        assert len(data) == 1 and data.bands == ("g", "r")
        np.testing.assert_allclose(data.flux_scale, [[1, 0.01]])
        np.testing.assert_allclose(data.offset[0, 1] - data.offset[0, 0], [2, -1], atol=1e-6)
        np.testing.assert_allclose([width(psf) for psf in data.psf[0]], [1, 2], rtol=1e-4)
        assert [weight[0, 0] for weight in data.weight[0]] == [1 / 4, 1 / 16]
    assert len(read(together, band="one").observations) == 2
    elsewhere = band("r", 25.0, 2, ra=151.0)
    assert len(read(write(tmp_path / "b.fits", *g, *elsewhere)).observations) == 2
    with pytest.raises(InputError, match="puts it on the same objects"):
        read(apart[0], write(tmp_path / "far.fits", *elsewhere))


def test_a_cube_of_bands(tmp_path):
    cards = {"BANDS": "gr", "BAND0": "g", "BAND1": "r"}
    cubes = (np.stack([STAMP, 2 * STAMP]), cards), (np.stack([TWOS, 3 * TWOS]), "INVVAR")
    data = read(write(tmp_path / "a.fits", *cubes)).observations
    assert data.bands == ("g", "r") and [weight[0, 0] for weight in data.weight[0]] == [2, 6]
    np.testing.assert_array_equal(data.image[0], cubes[0][0])


def test_each_band_keeps_the_level_of_its_noise_image(tmp_path):
    cards = {"BANDS": "gr", "BAND0": "g", "BAND1": "r"}
    pure = np.random.default_rng(0).normal(size=(2, 200, 200)) * [[[2]], [[5]]]
    cube = write(tmp_path / "a.fits", (np.stack([STAMP, STAMP]), cards))
    data = read(cube, noise_image=write(tmp_path / "b.fits", (pure,))).observations
    assert data.weight_is_mask and data.correlation.shape == (1, 2, 17, 17)
    np.testing.assert_allclose(data.noise.unit, [[2, 5]], rtol=0.02)


def test_meds_files_of_several_bands(tmp_path):
    meds_hdus((4, 0, 0)).writeto(g := tmp_path / "tile_g_meds-Y3.fits")
    meds_hdus((3, 3, 0)).writeto(r := tmp_path / "tile_r_meds-Y3.fits")
    chunk = read(g, r)
    data = chunk.observations
    assert data.bands == ("g", "r") and [len(row) for row in data.image] == [5, 2, 1]
    assert data.band[0].tolist() == [0, 0, 0, 1, 1] and data.band[1, :2].tolist() == [1, 1]
    assert (chunk.flags & Flag.BadInput > 0).tolist() == [False, False, True]


def test_a_psf_whose_scale_cannot_be_compared_is_named_once(tmp_path):
    image = write(tmp_path / "a.fits", (STAMP,), (STAMP,))
    psfs = write(tmp_path / "b.fits", *[(gaussian(2), {"PIXELSCL": 0.05})] * 2)
    with pytest.warns(InputWarning, match="taken to be the same") as caught:
        read(image, psf=psfs)
    assert len(caught) == 1


def test_a_psf_that_gives_the_detectors_scale_beside_its_oversampling(tmp_path):
    image = write(tmp_path / "a.fits", (STAMP, tan(0.2)))
    psf = write(tmp_path / "psf.fits", (gaussian(4, 63), {"OVERSAMP": 4, "PIXELSCL": 0.2}))
    with pytest.warns(InputWarning, match="the first is believed"):
        assert read(image, psf).observations.psf_oversampling == 4
