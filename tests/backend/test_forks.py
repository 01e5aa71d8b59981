"""A process that is forked after JAX has started gets its result or an error, and never hangs."""

import multiprocessing
import subprocess
import sys

import numpy as np
import pytest

import egljax
from egljax import sim
from egljax.backend import kernels
from egljax.backend.codegen import machine

pytestmark = [
    pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks safely at all"),
    pytest.mark.filterwarnings("ignore:.*fork"),
]

Y, X = np.mgrid[:48, :48] - 23.5
STAMPS = 97 * np.exp(-np.hypot(X / 3.1, Y / 2.3)) + np.random.default_rng(1).normal(
    size=(3, 48, 48)
)
PSF = np.exp(-(X**2 + Y**2) / 7.3)
IMAGE = np.random.default_rng(2).normal(size=(256, 256))

#: The first ``{}`` comes before JAX starts, and the second between that and the fork.
SCRIPT = """
import os, signal, numpy as np, jax
{}
{}
if not os.fork():
    signal.alarm(100)
    import egljax
    y, x = np.mgrid[:48, :48] - 23.5
    try:
        print(egljax.fit(97 * np.exp(-np.hypot(x / 3, y / 2)), 1.0, order=2).ok, flush=True)
    except RuntimeError as error:
        print(error, flush=True)
    os._exit(0)
os.wait()
"""


def native_fit():
    return egljax.fit(STAMPS, 1.0, order=2).e


def another_fit():
    return egljax.fit(STAMPS, 1.0, psf=PSF)


def calibration():
    return egljax.calibrate(STAMPS, 1.0, psf=PSF)


def whole_image():
    return egljax.calibrate_image(IMAGE, 1.0, psf=PSF)


def one_cell():
    return egljax.CellCalibrator.of(256, 1.0, psf=PSF)(IMAGE, 1.0, PSF, IMAGE)


@pytest.fixture
def nothing_loaded(monkeypatch):
    """JAX has started, but no kernel of an earlier test is at hand."""
    native_fit()
    monkeypatch.setattr(kernels, "_made", {})


def one_stamp():
    return egljax.fit_stamp(STAMPS[0], 1.0, order=2).e


def many_shears():
    return egljax.geometry.g_to_e(np.full((500_000, 2), 0.13, np.float32))


def simulation():
    return sim.simulate(0, sim.exponential(np.full(300, 2.7)), 48, snr=31).image


def in_a_fork(function, *arguments, **keywords):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        return pool.apply_async(function, arguments, keywords).get(60)


@pytest.mark.parametrize("call", [another_fit, calibration, whole_image, one_cell])
def test_what_needs_xla_is_refused(call, nothing_loaded):
    with pytest.raises(RuntimeError, match=r"forked.*spawn"):
        in_a_fork(call)


@pytest.mark.parametrize("call", [one_stamp, many_shears, simulation])
def test_plain_jax_is_refused_even_if_the_parent_has_compiled_it(call):
    np.asarray(call())
    with pytest.raises(RuntimeError, match="forked"):
        in_a_fork(call)


@pytest.mark.parametrize("name", ["measure_shear", "measure_field"])
def test_a_run_over_files_is_refused(name, tmp_path, nothing_loaded):
    sim.scene(0, 200, stars=30).hdu().writeto(tmp_path / "a.fits")
    with pytest.raises(RuntimeError, match="forked"):
        in_a_fork(getattr(egljax.survey, name), tmp_path / "a.fits")


@pytest.mark.skipif(not machine.is_wanted(), reason="needs the generated kernels")
def test_a_fit_whose_kernels_are_loaded_gives_its_result():
    expected = native_fit()
    np.testing.assert_array_equal(in_a_fork(native_fit), expected)


@pytest.mark.parametrize(
    ("imports", "work", "said"),
    [
        ("from egljax import fit", "", "True"),
        ("", "jax.numpy.ones(3).block_until_ready()", "forked"),
    ],
)
def test_only_the_start_of_jax_matters_and_not_the_import_of_egljax(imports, work, said):
    script = SCRIPT.format(imports, work)
    assert said in subprocess.check_output([sys.executable, "-c", script], text=True)
