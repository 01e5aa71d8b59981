"""Whole-array programs that are kept on disk."""

import os
import subprocess
import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from egljax.backend import cache, programs

VALUES = np.random.default_rng(0).normal(size=(4, 9)).astype("f")

SCRIPT = """
import jax
import jax.numpy as jnp
import numpy as np
from egljax.backend.programs import program
from egljax.backend.cache import enable_compilation_cache

enable_compilation_cache()

@program
def inverse(matrix):
    return jnp.linalg.inv(matrix)

second = jax.devices("cpu")[1]
found = inverse(jax.device_put(np.diag([2.0, 4.0]).astype(np.float32), second))
assert found.devices() == {second}
print(found.sum())
"""


def test_a_program_from_disk_can_call_lapack_and_is_not_spoilt_by_jaxs_cache(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    environment = os.environ | {"EGLJAX_CACHE": str(tmp_path / "cache"), "JAX_NUM_CPU_DEVICES": "2"}
    for how in ("compiled", "loaded", "compiled again", "loaded"):
        if how == "compiled again":
            (entry,) = (tmp_path / "cache").glob("v*-program-*")
            entry.unlink()
        printed = subprocess.check_output([sys.executable, tmp_path / "script.py"], env=environment)
        assert float(printed) == 0.75
        assert len(list((tmp_path / "cache").glob("v*-program-*"))) == 1


@partial(programs.program, static_argnames=("power",))
def spectrum(values, power=2, unused=None):
    table = np.ones((4000, 9), "f")
    return {"power": abs(jnp.fft.fft(values)) ** power * jnp.sum(table * (values[0, 0] < 99), 0)}


@pytest.fixture
def work(tmp_path, monkeypatch):
    """What has been traced and compiled."""
    monkeypatch.setenv("EGLJAX_CACHE", str(tmp_path))
    monkeypatch.setattr(programs, "_made", {})
    done, export, compile = [], jax.export.export, jax.stages.Lowered.compile
    monkeypatch.setattr(
        jax.export, "export", lambda *x, **k: done.append("trace") or export(*x, **k)
    )
    monkeypatch.setattr(
        jax.stages.Lowered, "compile", lambda x: done.append("compile") or compile(x)
    )
    return done


def as_a_new_process(power):
    programs._made.clear()
    expected = 4000 * abs(np.fft.fft(VALUES)) ** power
    np.testing.assert_allclose(spectrum(VALUES, power, 1.0)["power"], expected, rtol=1e-4)


def test_a_program_is_traced_and_compiled_once_and_changes_no_setting(work, caplog):
    settings = dict(jax.config.values)
    with caplog.at_level("INFO", "egljax.compiling"):
        for power in (2, 2, 3):
            as_a_new_process(power)
    assert work == ["trace", "compile"] * 2 and "Compiling" in caplog.text
    assert jax.config.values == settings
    gradient = jax.grad(lambda x: spectrum(x)["power"].sum())(VALUES)
    np.testing.assert_allclose(gradient, 4000 * 18 * VALUES, rtol=1e-4, atol=0.1)


def test_new_source_with_the_same_program_is_not_compiled(work, monkeypatch):
    as_a_new_process(2)
    monkeypatch.setattr(cache, "source_fingerprint", lambda: ["edited"])
    as_a_new_process(2)
    assert work == ["trace", "compile", "trace"]


def test_a_damaged_program_is_compiled_again(work, tmp_path):
    as_a_new_process(2)
    (entry,) = tmp_path.glob("v*-program-*")
    entry.write_bytes(entry.read_bytes()[:-10])
    as_a_new_process(2)
    assert work == ["trace", "compile"] * 2
