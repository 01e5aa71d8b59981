"""A whole fit is the same from our own kernels as from XLA's, which serve without llvmlite."""

import numpy as np
import pytest

import egljax
from egljax import sim

pytest.importorskip("llvmlite")


@pytest.mark.parametrize("measure", [egljax.fit, egljax.calibrate])
def test_both_makers_give_one_result(measure, monkeypatch):
    galaxy = sim.exponential(2.5, e=(0.3, -0.1))
    stamps = sim.simulate(0, galaxy, 48, psf=sim.moffat(3.5), count=20, snr=60)
    image = np.array(stamps.image)
    image[::2, :, 30] = np.nan
    found = []
    for maker in ("own", "xla"):
        monkeypatch.setenv("EGLJAX_KERNELS", maker)
        found.append(measure(image, stamps.weight, psf=stamps.psf))
    own, xla = found
    assert own.ok.all() and (own.flags == xla.flags).all()
    np.testing.assert_allclose(own.e, xla.e, atol=1e-4)
    np.testing.assert_allclose(own.flux, xla.flux, rtol=1e-4)
