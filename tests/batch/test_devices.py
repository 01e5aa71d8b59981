"""What can be checked of GPUs and of many devices, on a CPU."""

import os
import re
import subprocess
import sys

import jax
import numpy as np
import pytest

import egljax
from egljax.batch.chunk import Chunk, Layout
from egljax.batch.source import ChunkSource
from egljax.solver.pipeline import measure
from egljax.solver.settings import Settings, checked_rules
from tests.galaxies import noisy, quick_jit, typical

IMAGE, PSF = typical()
IMAGES = np.concatenate([noisy(IMAGE, snr, 15, seed=snr) for snr in (15, 100)] + [-IMAGE[None]])


def as_on_a_gpu(engine, order):
    """A fit in vmapped tiles that are regrouped between rounds, and its arguments."""
    source = ChunkSource(egljax.Observations(IMAGES, 1.0, psf=PSF))
    rules = checked_rules(1.2, True, 20, 500_000, np.float32)
    layout = Layout(tuple(jax.devices()), 32 // jax.device_count(), tile=4)
    settings = Settings.checked(order, engine, None, False, None, False)
    given = source.chunk(0, np.arange(len(IMAGES)), layout.size, rules, np.dtype("f"))

    def fit(count, given):
        return measure(settings, Chunk(layout, count), given)[0]

    return fit, layout.place((np.int32(len(IMAGES)), given))


def assert_fit_for_a_gpu(function, *arguments):
    program = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    # Callbacks, LAPACK's SVD and eigensolvers would all be custom calls.
    assert set(re.findall(r"custom_call @(\w+)", program)) <= {"Sharding"}
    assert not re.search(r"[x<]f64>", program)
    products = re.findall(r"stablehlo\.dot_general.*", program)
    assert len(products) > 10
    assert all("precision = [HIGHEST, HIGHEST]" in product for product in products)


@pytest.mark.parametrize("engine", ["pixel", "fourier"])
def test_the_batch_fit_lowers_for_cuda(engine):
    fit, arguments = as_on_a_gpu(engine, 4)
    assert_fit_for_a_gpu(fit, *arguments)


@pytest.mark.slow
def test_a_gradient_lowers_for_cuda():
    def shape(image):
        return egljax.fit_stamp(image, psf=np.float32(PSF)).e[0]

    assert_fit_for_a_gpu(jax.vmap(jax.grad(shape)), np.float32(IMAGES))


def on_four_devices(path):
    assert jax.device_count() == 4
    fit, arguments = as_on_a_gpu("pixel", 2)
    tiled = quick_jit(fit)(*arguments)
    assert len(tiled.e.sharding.device_set) == 4
    plain = egljax.fit(np.tile(IMAGES, (40, 1, 1)), 1.0, psf=PSF, order=2)
    np.savez(path, e=plain.e, flags=plain.flags, tiled_e=tiled.e, tiled_flags=tiled.flags)


def test_four_devices_give_the_result_of_one_under_either_schedule(tmp_path):
    code = f"from {__name__} import on_four_devices as run; run({str(tmp_path / 'four')!r})"
    four_cpus = {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "4"}
    subprocess.run([sys.executable, "-c", code], check=True, env=os.environ | four_cpus)
    four, one = np.load(tmp_path / "four.npz"), egljax.fit(IMAGES, 1.0, psf=PSF, order=2)
    assert one.ok.sum() == 30
    np.testing.assert_array_equal(four["flags"], np.tile(one.flags, 40))
    np.testing.assert_allclose(four["e"], np.tile(one.e, (40, 1)), atol=1e-5)
    np.testing.assert_array_equal(four["tiled_flags"][:31], one.flags)
    np.testing.assert_allclose(four["tiled_e"][:31], np.nan_to_num(one.e), atol=1e-4)
