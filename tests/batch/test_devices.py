"""What can be checked of GPUs and of many devices, on a CPU."""

import os
import pickle
import re
import subprocess
import sys
from unittest import mock

import jax
import numpy as np
import pytest

import egljax
from egljax.batch import chunk, minibatches, schedule
from egljax.batch.chunk import Chunk, Layout
from egljax.batch.source import ChunkSource
from egljax.data.settings import FitSettings
from egljax.solver.pipeline import measure
from egljax.solver.runner import shares
from tests.galaxies import noisy, quick_jit, typical

IMAGE, PSF = typical()
IMAGES = np.concatenate([noisy(IMAGE, snr, 15, seed=snr) for snr in (15, 100)] + [-IMAGE[None]])


def as_on_a_gpu(engine, order, images=IMAGES, rows=32, width=4):
    """A fit in minibatches that are refilled between rounds, and its arguments."""
    source = ChunkSource(egljax.Observations(images, 1.0, psf=PSF))
    layout = Layout(tuple(jax.devices()), rows // jax.device_count(), width)
    settings = FitSettings(order=order, engine=engine)
    given = source.chunk(0, np.arange(len(images)), layout.size, settings.rules, np.dtype("f"))

    def fit(count, given):
        return measure(settings.static, Chunk(layout, count), given)[0]

    return fit, layout.place((np.int32(len(images)), given))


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
    fit, arguments = as_on_a_gpu(engine, 4, rows=128, width=64)
    assert_fit_for_a_gpu(fit, *arguments)


@pytest.mark.slow
def test_a_gradient_lowers_for_cuda():
    def shape(image):
        return egljax.fit_stamp(image, psf=np.float32(PSF)).e[0]

    assert_fit_for_a_gpu(jax.vmap(jax.grad(shape)), np.float32(IMAGES))


def on_four_devices(path):
    assert jax.device_count() == 4
    fit, arguments = as_on_a_gpu("pixel", 2)
    vmapped = quick_jit(fit)(*arguments)
    assert len(vmapped.e.sharding.device_set) == 4
    plain = egljax.fit(np.tile(IMAGES, (40, 1, 1)), 1.0, psf=PSF, order=2)
    np.savez(path, e=plain.e, flags=plain.flags, vmapped_e=vmapped.e, vmapped_flags=vmapped.flags)


def test_four_devices_give_the_result_of_one_under_either_schedule(tmp_path):
    code = f"from {__name__} import on_four_devices as run; run({str(tmp_path / 'four')!r})"
    four_cpus = {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "4"}
    subprocess.run([sys.executable, "-c", code], check=True, env=os.environ | four_cpus)
    four, one = np.load(tmp_path / "four.npz"), egljax.fit(IMAGES, 1.0, psf=PSF, order=2)
    assert one.ok.sum() == 30
    np.testing.assert_array_equal(four["flags"], np.tile(one.flags, 40))
    np.testing.assert_allclose(four["e"], np.tile(one.e, (40, 1)), atol=1e-5)
    np.testing.assert_array_equal(four["vmapped_flags"][:31], one.flags)
    np.testing.assert_allclose(four["vmapped_e"][:31], np.nan_to_num(one.e), atol=1e-4)


def test_slow_objects_end_in_a_narrow_minibatch_with_the_same_results():
    images = np.concatenate([noisy(typical((0, 0), 1.2)[0], 12, 40), noisy(IMAGE, 100, 60)])
    images = np.random.default_rng(0).permutation(images)
    fit, arguments = as_on_a_gpu("pixel", 2, images, rows=128, width=64)
    widths, on_minibatch = [], minibatches._on_minibatch

    def noted(function, data, pick, width):
        jax.debug.callback(lambda: widths.append(width))
        return on_minibatch(function, data, pick, width)

    # Programs traced with the callback must not be kept for other tests.
    uncached = mock.patch.object(chunk, "_compiled", chunk._compiled.__wrapped__)
    with uncached, mock.patch.object(minibatches, "_on_minibatch", noted):
        vmapped = jax.device_get(quick_jit(fit)(*arguments))
    jax.effects_barrier()
    serial = egljax.fit(images, 1.0, psf=PSF, order=2)
    assert set(widths) >= {64, 8} and serial.ok.sum() > 80
    np.testing.assert_array_equal(vmapped.flags[:100], serial.flags)
    np.testing.assert_allclose(vmapped.e[:100][serial.ok], serial.e[serial.ok], atol=1e-4)


def every_kind_of_fit():
    """At the default settings, with faint, empty and masked objects, in two unequal chunks."""
    images = np.concatenate([IMAGES, noisy(IMAGE, 40, 44, seed=1)])
    images[-5:, :, 26] = np.nan
    weights, psfs = np.ones_like(images), np.float32([PSF] * len(images))
    visits = np.stack([images, images[::-1]], 1)
    return {
        "pixel": egljax.fit(images, 1.0, psf=PSF),
        "fourier": egljax.fit(images, 1.0, psf=PSF, engine="fourier"),
        "native": egljax.fit(images, 1.0),
        "calibrated": egljax.calibrate(images, weights, psf=psfs),
        "exposures": egljax.fit(visits, 1.0, psf=PSF),
    }


def as_two_accelerators(path):
    def plan(objects, *_):
        return schedule.accelerator_layout(tuple(jax.devices()), objects, room=32)

    assert plan(75) == Layout(tuple(jax.devices()), 32, 4) and jax.device_count() == 2
    with mock.patch.object(schedule, "plan", plan), open(path, "wb") as file:
        pickle.dump(every_kind_of_fit(), file)


@pytest.mark.slow
def test_the_accelerators_schedule_gives_the_cpus_results(tmp_path):
    path = tmp_path / "vmapped"
    code = f"from {__name__} import as_two_accelerators as run; run({str(path)!r})"
    quick = "--xla_backend_optimization_level=0"
    quick += " --xla_cpu_use_fusion_emitters=false" * (jax.__version_info__ < (0, 11))
    two_cpus = {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "2", "XLA_FLAGS": quick}
    subprocess.run([sys.executable, "-c", code], check=True, env=os.environ | two_cpus)
    vmapped = pickle.loads(path.read_bytes())
    for kind, serial in every_kind_of_fit().items():
        assert serial.ok.sum() > 65, kind
        np.testing.assert_array_equal(vmapped[kind].flags, serial.flags, kind)
        np.testing.assert_allclose(vmapped[kind].e, serial.e, atol=1e-4, err_msg=kind)
        for name in ("response", "weight") if kind == "calibrated" else ("e_err", "flux"):
            found, expected = getattr(vmapped[kind], name), getattr(serial, name)
            np.testing.assert_allclose(found, expected, 2e-3, 1e-4, err_msg=f"{kind} {name}")


@pytest.mark.parametrize("objects", [1, 10, 17, 300, 5000, 40_000])
def test_an_accelerator_is_sent_little_more_than_the_input(objects):
    layout = schedule.accelerator_layout(tuple(jax.devices()[:1]), objects, room=1 << 15)
    chunks = shares(objects, layout.size, 1)
    assert [k for share in chunks for k in range(objects)[share]] == list(range(objects))
    assert all(share.stop - share.start <= layout.size for share in chunks)
    assert len(chunks) * layout.size <= max(16, 4 * objects) and layout.rows % layout.minibatch == 0
