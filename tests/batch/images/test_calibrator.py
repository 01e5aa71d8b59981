"""The pure core of ``calibrate_image``, under JAX's transforms."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from egljax import CellCalibrator
from tests.batch.images.fields import PSF, SIDE, noisy

pytestmark = pytest.mark.slow

SHARDED = """
import jax, numpy as np, egljax
from tests.batch.images.fields import PSF, SIDE, assert_same, noisy
image, draws = noisy()
core = egljax.CellCalibrator.of(SIDE, 1.0, psf=PSF, capacity=64)
cells = np.array([image, image.T + 3], "f4")
mesh = jax.sharding.Mesh(np.array(jax.devices()), ["cells"])
spread = jax.device_put(cells, jax.NamedSharding(mesh, jax.P("cells")))
rows = jax.jit(jax.vmap(lambda cell: core(cell, 1.0, PSF, draws[0])))(spread)
assert len(rows.e.sharding.device_set) == 2 and not rows.e.sharding.is_fully_replicated
first, second = jax.device_get(rows)
whole = egljax.calibrate_image(image, 1.0, psf=np.array([[PSF, PSF]]), draws=draws)
assert_same(first[first.ok], whole[whole.edge_distance >= core.margin])
assert not np.any(first.flags & egljax.Flag.Overfull)
assert np.all(second.flags & egljax.Flag.Overfull)
"""


def test_it_maps_and_shards_and_gives_the_rows_of_calibrate_image():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    run = subprocess.run([sys.executable, "-c", SHARDED], env=environment, capture_output=True)
    assert run.returncode == 0, run.stderr.decode()


def test_it_lowers_for_cuda_with_no_call_to_the_host():
    core = CellCalibrator.of(SIDE, 1.0, psf=PSF)
    cells = jax.ShapeDtypeStruct((8, SIDE, SIDE), "f4")
    function = jax.jit(jax.vmap(lambda image, draw: core(image, 1.0, PSF, draw).e))
    text = jax.export.export(function, platforms=["cuda"])(cells, cells).mlir_module()
    assert "stablehlo.fft" in text and "callback" not in text


def test_gradients_in_the_pixels_and_the_psf_match_differences():
    image, draws = noisy()
    image = np.where(np.arange(SIDE) == 90, np.nan, image)
    core = CellCalibrator.of(SIDE, 1.0, psf=PSF, capacity=128)

    @jax.jit
    @jax.value_and_grad
    def shear(given):
        rows = core(given[0], 1.0, given[1], draws[0])
        return rows.weight @ rows.e[:, 0] / (rows.weight @ rows.response[:, 0, 0])

    given = (jnp.asarray(image, "f4"), jnp.asarray(PSF, "f4"))
    gradient = shear(given)[1]
    assert all(np.isfinite(part).all() for part in gradient)
    y, x = np.indices(PSF.shape) - len(PSF) // 2
    for steps in ((0.05 * draws[1], 0), (0, 2e-4 * PSF * (x * x - y * y).clip(-30, 30))):
        plus, minus = (
            shear(tuple((a + sign * b).astype("f4") for a, b in zip(given, steps, strict=True)))[0]
            for sign in (1, -1)
        )
        expected = sum(np.sum(a * b) for a, b in zip(gradient, steps, strict=True))
        assert float(plus - minus) / 2 == pytest.approx(float(expected), rel=0.01)
