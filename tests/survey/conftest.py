import numpy as np
import pytest
from astropy.table import Table

from egljax.experiments.field_images import THREE_DITHERS, make_scene

#: The cheapest fit to compile, for tests of everything around the fit.
NATIVE = {"psf": None, "order": 2}


@pytest.fixture(scope="session")
def scene():
    return make_scene((240, 280), 1)


@pytest.fixture(scope="session")
def exposure(scene):
    """One CCD of 30 objects. Copy it before changing it."""
    pointing = THREE_DITHERS[0]
    return scene.exposure(pointing, scene.draw(pointing), 1)


@pytest.fixture
def images(tmp_path, exposure):
    """Four CCDs that do not overlap."""
    paths = [tmp_path / f"ccd{number}.fits" for number in range(4)]
    for number, path in enumerate(paths):
        hdu = exposure.copy()
        hdu.data = np.roll(hdu.data, 3 * number, 0)
        hdu.header["CRVAL1"] += number
        hdu.writeto(path)
    return paths


def assert_same(found: Table, expected: Table):
    assert found.colnames == expected.colnames
    assert len(expected) > 0
    for name in expected.colnames:
        np.testing.assert_array_equal(found[name], expected[name], err_msg=name)
