"""Objects' photon noise, in images of whole electrons."""

import numpy as np
import pytest
from astropy.io import fits
from scipy import ndimage

from egljax import sim
from egljax.noise.photons import photon_noise
from egljax.survey import measure_shear
from egljax.survey.shear import task

SKY, GAIN = 317.0, 1.73


@pytest.fixture(scope="module")
def scene():
    return sim.scene(11, 900, stars=3)


def electrons(scene):
    return np.random.default_rng(4).poisson(SKY + 2 * SKY**0.5 * scene.clean.clip(0)) - SKY


@pytest.mark.parametrize("blur", [0, 0.53])
def test_the_share_is_one_over_the_skys_electrons(scene, blur):
    blank = ndimage.gaussian_filter(np.random.default_rng(5).poisson(SKY, (900, 900)) - SKY, blur)
    image = ndimage.gaussian_filter(electrons(scene), blur) / blank.std()
    image[::97, ::89] += 60
    image[400:440, 300:] = np.nan
    share = photon_noise(image.__getitem__, image.shape)
    assert share / blank.std() == pytest.approx(1 / SKY, rel=0.12)


@pytest.mark.parametrize("binning", [1, 2])
def test_sharp_cores_are_not_taken_for_it(scene, binning):
    light = scene.clean.reshape(900 // binning, binning, -1, binning).sum((1, 3))
    image = light + np.random.default_rng(6).standard_normal(light.shape)
    assert photon_noise(image.__getitem__, image.shape) == 0


@pytest.mark.parametrize("source", ["pixels", "weights", "gain"])
def test_the_command_finds_it(scene, source, tmp_path, monkeypatch):
    counts, found = electrons(scene) / GAIN, []
    fits.writeto(image := tmp_path / "image.fits", np.float32(counts))
    fits.writeto(psf := tmp_path / "psf.fits", scene.psf)
    fits.writeto(weight := tmp_path / "weight.fits", np.float32(GAIN**2 / (SKY + GAIN * counts)))
    measured = task._measured

    def kept(tile, coadd, plan):
        found.append(coadd.bands[0].image.photon_noise / coadd.unit)
        return measured(tile, coadd, plan)

    monkeypatch.setattr(task, "_measured", kept)
    given = {"pixels": {}, "weights": {"weight": weight}, "gain": {"electrons_per_count": GAIN}}
    measure_shear(image, psf=psf, **given[source])
    assert found == [pytest.approx(GAIN / SKY, rel=0.12 if source == "pixels" else 0.04)]
