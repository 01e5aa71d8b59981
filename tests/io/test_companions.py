import numpy as np
import pytest

from egljax import InputError, InputWarning
from egljax.io.companions import pair_files
from egljax.io.images import list_ccds, read_image
from egljax.io.settings import ReadSettings
from tests.io.files import gaussian, write

pytestmark = pytest.mark.filterwarnings("error::egljax.InputWarning")

ONES = np.ones((8, 8), np.float32)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def paired(*names, **options):
    """Files whose headers say nothing, sorted by their names."""
    found = pair_files([write(name, (ONES,)) for name in names], **options)
    return [(one.image, one.weight, one.mask, one.psf) for one in found]


@pytest.mark.parametrize(
    "pattern",
    [
        ("c4d_{}_ooi_z.fits", "c4d_{}_oow_z.fits", "c4d_{}_ood_z.fits", "c4d_{}_ooi_z-psfex.fits"),
        ("b-image-{}.fits", "b-invvar-{}.fits", "b-maskbits-{}.fits", "b-copsf-{}.fits"),
        ("t{}.fits", "t{}.weight.fits", "t{}.flag.fits", "psf{}.fits"),
        ("noise_{}_sci.fits", "noise_{}_wht.fits", "noise_{}_dq.fits", "noise_{}_psf.fits"),
    ],
)
def test_each_image_gets_its_own_in_any_order(pattern):
    groups = [tuple(name.format(tag) for name in pattern) for tag in ("1_2", "2_1", "12")]
    assert sorted(paired(*sorted(sum(groups, ()), reverse=True))) == sorted(groups)


def test_a_companion_that_names_no_image_serves_all():
    assert paired("b-image-g.fits", "b-image-r.fits", "b-maskbits.fits", "psf.fits") == [
        (f"b-image-{band}.fits", None, "b-maskbits.fits", "psf.fits") for band in "gr"
    ]


def test_euclids_mosaics_are_paired_despite_their_time_stamps():
    def name(product, stamp):
        return f"EUC_MER_{product}_TILE102018211-{stamp}_20241018T14{stamp[::-1]}Z_00.00.fits"

    products = ("BGSUB-MOSAIC-{}", "MOSAIC-{}-RMS", "MOSAIC-{}-FLAG", "CATALOG-PSF-{}")
    groups = [
        tuple(name(product.format(band), f"A{7 * k + n}C{n}") for n, product in enumerate(products))
        for k, band in enumerate(("VIS", "NIR-Y", "NIR-J"))
    ]
    with pytest.warns(InputWarning, match="BGMOD.* is not used"):
        assert paired(*sum(groups, ()), name("BGMOD-VIS", "F00")) == groups


def test_euclids_exposures_share_their_psf_grid_and_keep_their_rms():
    images = [f"EUC_VIS_SWL-DET-002681-0{n}-1-0000000__2024101{n}Z.fits" for n in (0, 1)]
    grid = "EUC_VIS_GRD-PSF-000-000000-0000000__20240322Z.fits"
    with pytest.warns(InputWarning, match="SWL-WGT.* is not used"):
        found = paired(*images, grid, "EUC_VIS_SWL-WGT-002681-00-1-0000000__20241015Z.fits")
    assert found == [(image, None, None, grid) for image in images]


def test_everyday_words_leave_an_image_an_image():
    names = ("m31.fits", "deep_sky.fits", "with_noise.fits", "best_model.fits")
    assert [row[0] for row in paired(*names)] == list(names)
    assert len(paired("psf_small.fits", "psf_large.fits")) == 2


def test_a_loose_guess_is_told_and_can_be_overridden():
    with pytest.warns(InputWarning, match="sigma_ori.fits is taken for the weight file of m42"):
        paired("m42.fits", "sigma_ori.fits")
    settings = ReadSettings(plane=("sigma_ori.fits=image",))
    assert len(pair_files(["m42.fits", "sigma_ori.fits"], settings)) == 2


def test_what_is_ambiguous_is_refused():
    with pytest.raises(InputError, match=r"could belong to tile_1.fits or to tile_2.fits"):
        paired("tile_1.fits", "tile_2.fits", "tile_3_wht.fits")
    names = write("g.fits", (ONES,), FILTER="g"), write("w.fits", (ONES, "WHT"), FILTER="r")
    with pytest.raises(InputError, match="of another band"):
        pair_files(names)


def test_headers_tell_where_names_do_not():
    names = [
        write("a.fits", (2 * ONES, "VIS_RMS")),
        write("b.fits", (ONES,)),
        write("c.fits", (gaussian(2), {"IMTYPE": "psf"})),
    ]
    image = read_image(*list_ccds(*pair_files(names)))
    assert image.name == "b.fits" and (image.noise.inverse_rms() == 0.5).all()
    np.testing.assert_allclose(image.psf.draw(np.zeros((1, 2)))[0], gaussian(2), atol=1e-8)
    with pytest.warns(InputWarning, match="c.fits is not used, since --psf is given"):
        assert list_ccds(*pair_files(names, psf="stars"))[0].psf is None


def test_a_weight_file_is_matched_by_the_names_of_its_ccds():
    image = write("a.fits", (ONES, "S7"), (ONES, "N2"))
    weight = write("a.weight.fits", (4 * ONES, "N2"), (ONES, "N9"), (9 * ONES, "S7"))
    ccds = list_ccds(*pair_files([image, weight]))
    assert [read_image(ccd).noise.inverse_rms()[0, 0] for ccd in ccds] == [3, 2]
