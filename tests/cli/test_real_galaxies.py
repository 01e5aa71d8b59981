"""Five HST and five SDSS galaxies. They share one file, and so one compilation."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from tests.cli.stamp_files import write_hdus

HST, SDSS = slice(0, 5), slice(5, 10)
#: From a slow fit on galsim.Shapelet at order 4: HST 01 HDU 1, HST 02 HDU 1 and SDSS 0.
BRIGHT = {1: (-0.211, 0.603), 4: (0.125, 0.174), 5: (0.429, -0.796)}
SDSS_CENTROIDS = [(35.1, 19.6), (19.4, 24.4), (8.5, 11.7), (19.6, 38.7), (57.5, 27.3)]


def gather(path, *patterns, folder):
    images = []
    for file in (file for pattern in patterns for file in sorted(folder.glob(pattern))):
        with fits.open(file, memmap=False) as hdus:
            images += [hdu.data for hdu in hdus]
    write_hdus(path, images)
    return images


@pytest.fixture
def galaxies(data_dir, tmp_path):
    gather(tmp_path / "psfs.fits", "hst/*PSF_images_*", "sdss/psf.*", folder=data_dir)
    return gather(tmp_path / "galaxies.fits", "hst/*w_images_*", "sdss/image.*", folder=data_dir)


@pytest.mark.parametrize(
    ("options", "rows"),
    [
        ("", slice(0, 10)),
        ("--noise-rms 0.00245 --sky 0 --psf-sky 0", HST),
        ("--noise-rms 5.93 --sky 1000 --psf-sky 1000", SDSS),
    ],
)
def test_all_are_measured_and_the_bright_ones_match(egljax, galaxies, options, rows):
    run = egljax(f"fit galaxies.fits --psf psfs.fits {options} -o shapes.fits")
    assert run.status == 0
    table = Table.read("shapes.fits", mask_invalid=False)
    assert len(table) == 10 and table["ok"][rows].all()
    for row in BRIGHT.keys() & range(10)[rows]:
        assert table["order"][row] == 4
        np.testing.assert_allclose([table["e1"][row], table["e2"][row]], BRIGHT[row], atol=0.03)
    if rows != HST:
        centroids = np.stack([table["x"], table["y"]], -1)[SDSS]
        np.testing.assert_allclose(centroids, SDSS_CENTROIDS, atol=1)
    if not options:
        assert "a pedestal of 1000 from 5 stamps" in run.err
        assert "a pedestal of 1000 from 5 PSF images" in run.err


def test_the_noise_is_estimated_though_the_border_is_constant(egljax, galaxies):
    egljax("fit galaxies.fits --psf psfs.fits -o estimated.fits")
    egljax("fit galaxies.fits --psf psfs.fits --noise-rms 5.93 -o given.fits")
    estimated, given = (Table.read(f"{name}.fits")["snr"][SDSS] for name in ("estimated", "given"))
    assert abs(np.median(estimated / given) - 1) < 0.15


def test_noise_that_cannot_be_estimated_is_named(egljax, galaxies):
    write_hdus("galaxies.fits", [np.float32(image == image.max()) for image in galaxies])
    run = egljax("fit galaxies.fits --psf psfs.fits -o shapes.fits")
    (error,) = run.said("error")
    assert run.status == 1 and "cannot be estimated" in error and "--noise-rms" in error
