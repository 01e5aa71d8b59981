"""Each command gives the same for padding as for pixels that are plainly missing."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from tests.cli.stamp_files import write
from tests.io.files import tan
from tests.survey.pictures import PSF, disc, nearest, noise, on_grid


def pack(name, pixels, **cards):
    options = {"quantize_level": 4, "quantize_method": 1, "dither_seed": 3}
    fits.CompImageHDU(np.float32(pixels), fits.Header(cards), **options).writeto(name)


def catalogue(egljax, line):
    run = egljax(f"{line} -o out.fits --overwrite")
    assert run.status == 0, run.err
    return Table.read("out.fits", mask_invalid=False)


@pytest.mark.parametrize("value", [0, -9999, 1e30])
def test_fit(egljax, stamps, value):
    images = stamps[0] + np.float32(13.7)
    blank = np.zeros(images.shape, bool)
    blank[0, :, :9] = blank[1, 40:] = blank[2] = blank[3, 25, 20] = True
    blank[2, 3:45, 4:44] = False
    write("missing.fits", np.where(blank, np.nan, images))
    write("padded.fits", np.where(blank, value, images))
    missing, padded = (
        catalogue(egljax, f"fit {name}.fits --psf psfs.fits") for name in ("missing", "padded")
    )
    assert padded["ok"].all()
    np.testing.assert_allclose(padded["flux"], 2000, rtol=0.02)
    for column in ("e1", "e2", "e1_err", "flux"):
        np.testing.assert_array_equal(padded[column], missing[column])


@pytest.mark.parametrize("command", ["field", "shear"])
def test_whole_images(egljax, command):
    light, xy = on_grid([disc(1500)] * 25)
    y, x = np.indices(light.shape)
    blank, counts = (x < 70) | (y > 265), 137 + light + noise(light.shape)
    write("psf.fits", PSF.drawImage(nx=32, ny=32, scale=1).array)
    write("missing.fits", np.float32(np.where(blank, np.nan, counts)), fits.Header(tan()))
    pack("padded.fits", np.where(blank, -9999, counts), **tan())
    missing, padded = (
        catalogue(egljax, f"{command} {name}.fits --psf psf.fits") for name in ("missing", "padded")
    )
    snr, flux = ("snr", "flux") if command == "field" else ("cal_snr", "cal_snr")
    found = [table[table[snr] > 10] for table in (missing, padded)]
    assert len(found[0]) == len(found[1]) == np.count_nonzero(xy[:, 0] > 70)
    rows, _ = nearest(*(np.stack([table["x"], table["y"]], -1) for table in found))
    np.testing.assert_allclose(found[1][flux], found[0][flux][rows], rtol=0.01)
    assert padded.meta.get("AREA") == missing.meta.get("AREA")
