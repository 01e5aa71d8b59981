import re
import sys
import tomllib
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import filelock
import jax.numpy as jnp
import numpy as np
import pytest

from egljax.backend import cache, kernels, notice
from egljax.backend.codegen import machine
from egljax.geometry.numerics import contract
from egljax.solver.runner import Serial

pytest.importorskip("llvmlite")

VALUES = np.random.default_rng(0).normal(size=(19, 9)).astype("f")


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("EGLJAX_CACHE", str(tmp_path))
    monkeypatch.setattr(kernels, "_made", {})
    monkeypatch.setattr(kernels, "_warned", False)


def run(function, *data):
    """As a new process would."""
    kernels._made.clear()
    return Serial(len(data[0])).map(function, *data)


@pytest.fixture
def work(monkeypatch):
    """What has been traced and compiled."""
    done = []

    def noting(module, name, word):
        real = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *given: done.append(word) or real(*given))

    noting(kernels, "_generated", "trace")
    noting(machine, "object_code", "compile")
    return done


def doubled(values):
    return 2 * values


def in_order(values):
    return jnp.sort(values)


def faulty(values):
    raise NotImplementedError("the primitive sort")


def test_a_kernel_is_read_from_disk(work):
    for _ in range(2):
        np.testing.assert_array_equal(run(doubled, VALUES), 2 * VALUES)
    assert work == ["trace", "compile"]


@pytest.mark.parametrize(("kind", "again"), [("kernel", ["compile"]), ("source", ["trace"])])
def test_a_damaged_entry_is_made_again(work, tmp_path, kind, again):
    run(doubled, VALUES)
    (entry,) = tmp_path.glob(f"v*-{kind}-*")
    entry.write_bytes(entry.read_bytes()[:-10])
    np.testing.assert_array_equal(run(doubled, VALUES), 2 * VALUES)
    assert work[2:] == again


def test_new_source_is_compiled_only_if_its_program_is_new(work, monkeypatch):
    for edit, factor in enumerate((2, 2, 3)):
        monkeypatch.setattr(cache, "source_fingerprint", lambda edit=edit: [edit])
        np.testing.assert_array_equal(run(lambda x, k=factor: k * x, VALUES), factor * VALUES)
    assert work == ["trace", "compile", "trace", "trace", "compile"]


def test_a_large_table_stays_inside_the_kernel(work):
    table = np.arange(9000.0).reshape(1000, 9)
    result = run(lambda x: contract("ij,j->i", table, x), VALUES)
    np.testing.assert_allclose(result, VALUES @ table.T, rtol=1e-4, atol=1e-2)
    assert work == ["trace", "compile"]


def test_what_cannot_be_a_kernel_still_runs_and_one_warning_says_why():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        np.testing.assert_array_equal(run(jnp.sort, VALUES), np.sort(VALUES))
        np.testing.assert_array_equal(run(jnp.argsort, VALUES), np.argsort(VALUES))
    assert [warning.category for warning in caught] == [kernels.SlowPathWarning]
    assert "sort" in str(caught[0].message)


def test_an_llvm_that_has_changed_costs_only_time(work, monkeypatch):
    monkeypatch.setattr(machine, "_llvm", lambda: None)
    with pytest.warns(kernels.SlowPathWarning, match="AttributeError"):
        np.testing.assert_array_equal(run(doubled, VALUES), 2 * VALUES)
    assert work == ["trace"] and not list(cache.cache_folder().glob("v*-kernel-*"))


@pytest.mark.parametrize("llvmlite", [None, SimpleNamespace(__version__="0.43.0")])
def test_without_a_recent_llvmlite_xla_serves_and_the_notice_says_so(llvmlite, monkeypatch, caplog):
    monkeypatch.setitem(sys.modules, "llvmlite", llvmlite)
    monkeypatch.setattr(machine, "is_installed", machine.is_installed.__wrapped__)
    monkeypatch.setattr(machine, "object_code", None)
    np.testing.assert_array_equal(run(doubled, VALUES), 2 * VALUES)
    with caplog.at_level("INFO", "egljax.compiling"):
        notice.say_compiling(None)
    assert "llvmlite" in caplog.text


@pytest.mark.parametrize(("m", "k", "n"), [(5, 7, 3), (70, 300, 45), (33, 129, 260), (200, 9, 17)])
def test_large_products_equal_numpys(m, k, n):
    rng = np.random.default_rng(1)
    a, b = rng.normal(size=(2, 3, m, k)).astype("f"), rng.normal(size=(2, n, 3, k)).astype("f")
    product = run(lambda a, b: contract("bmk,nbk->bmn", a, b), a, b)
    np.testing.assert_allclose(product, np.einsum("obmk,onbk->obmn", a, b), atol=1e-4)


def test_closures_of_one_name_are_told_apart():
    for factor in (2, 3):
        np.testing.assert_array_equal(run(lambda x, k=factor: k * x, VALUES), factor * VALUES)


def test_source_that_changed_after_the_import_names_no_kernel(monkeypatch):
    assert cache.name_by_source(doubled)
    monkeypatch.setattr(cache, "_digest", cache._digest.__wrapped__)
    monkeypatch.setattr(cache, "_IMPORTED", 0)
    assert cache.name_by_source(doubled) is None


def test_a_refusal_is_kept_on_disk(work):
    with pytest.warns(kernels.SlowPathWarning, match="does not handle the primitive sort"):
        for _ in range(2):
            np.testing.assert_array_equal(run(in_order, VALUES), np.sort(VALUES))
    assert work == ["trace"]


def test_a_fault_is_no_refusal_whatever_it_says_and_reaches_the_caller(work):
    with pytest.warns(kernels.SlowPathWarning, match="failed"):
        for _ in range(2):
            with pytest.raises(NotImplementedError):
                run(faulty, VALUES)
    assert work == ["trace"] * 2


def test_workers_that_start_together_compile_once(work):
    with ThreadPoolExecutor(3) as pool:  # the lock on a file also holds between threads
        made = pool.map(kernels._found_or_made, [doubled] * 3, [doubled] * 3, [(VALUES,)] * 3)
    for kernel in made:
        np.testing.assert_array_equal(kernel(len(VALUES), VALUES), 2 * VALUES)
    assert work == ["trace", "compile"]


def test_a_folder_that_cannot_be_written_is_still_read(work, monkeypatch):
    def refuse(*_, **__):
        raise PermissionError

    run(doubled, VALUES)
    monkeypatch.setattr(filelock.FileLock, "acquire", refuse)
    monkeypatch.setattr(cache.tempfile, "TemporaryDirectory", refuse)
    np.testing.assert_array_equal(run(doubled, VALUES), 2 * VALUES)
    assert work == ["trace", "compile"]
    np.testing.assert_array_equal(run(doubled, VALUES[:, :5]), 2 * VALUES[:, :5])


def test_every_layer_below_the_batches_names_the_kernels():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())
    layers = re.findall(r"\w+", str(project["tool"]["importlinter"]["contracts"][0]["layers"]))
    below = layers[layers.index("batch") : layers.index("backend") + 1]
    assert set(below) - {"sim", "cleaning"} <= set(cache._LAYERS)
