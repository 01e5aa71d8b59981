import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from egljax.backend import cache, fusion, native, programs, serial
from egljax.backend.arrays import ignores_zero_padding
from egljax.backend.codegen import machine
from egljax.backend.products import contract
from egljax.batch import chunk

VALUES = np.random.default_rng(0).normal(size=(4, 9)).astype("f")


def run(function, *data):
    """As a new process would."""
    programs._made.clear()
    layout = chunk.Layout(tuple(jax.devices("cpu")[:1]), len(data[0]), None)
    count, data = layout.place((np.int32(len(data[0])), data))
    return chunk.Chunk(layout, count).map(function, *data)


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("EGLJAX_CACHE", str(tmp_path))
    monkeypatch.setattr(programs, "_made", {})
    monkeypatch.setattr(serial, "_warned", False)


@pytest.fixture(params=["own", "xla"])
def maker(request, monkeypatch):
    if request.param == "own":
        pytest.importorskip("llvmlite")
    monkeypatch.setenv("EGLJAX_KERNELS", request.param)
    return request.param


only_xla = pytest.mark.parametrize("maker", ["xla"], indirect=True)


@pytest.fixture
def work(monkeypatch, maker):
    """What has been traced and compiled."""
    done, executable = [], native.Executable

    def noting(module, name, word):
        real = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *given: done.append(word) or real(*given))

    def compiled(code, *where):
        done.extend(["compile"] * isinstance(code, str))
        return executable(code, *where)

    noting(serial, "_traced", "trace")
    noting(serial, "_generated", "trace")
    noting(machine, "object_code", "compile")
    monkeypatch.setattr(native, "Executable", compiled)
    return done


def doubled(values):
    return 2 * values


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


def test_what_cannot_be_a_kernel_still_runs_and_one_warning_says_why(maker):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        np.testing.assert_array_equal(run(jnp.sort, VALUES), np.sort(VALUES))
        np.testing.assert_array_equal(run(jnp.argsort, VALUES), np.argsort(VALUES))
    assert [warning.category for warning in caught] == [serial.SlowPathWarning]
    assert "sort" in str(caught[0].message)


@pytest.mark.parametrize("maker", ["own"], indirect=True)
def test_an_llvm_that_has_changed_costs_only_time(work, monkeypatch):
    monkeypatch.setattr(machine, "_llvm", lambda: None)
    with pytest.warns(serial.SlowPathWarning, match="AttributeError"):
        np.testing.assert_array_equal(run(doubled, VALUES), 2 * VALUES)
    assert work[-1] == "compile"


@pytest.mark.parametrize("llvmlite", [None, SimpleNamespace(__version__="0.43.0")])
def test_without_a_recent_llvmlite_xla_serves_and_the_notice_says_so(llvmlite, monkeypatch, caplog):
    monkeypatch.setitem(sys.modules, "llvmlite", llvmlite)
    monkeypatch.setattr(machine, "is_installed", machine.is_installed.__wrapped__)
    monkeypatch.setattr(machine, "object_code", None)
    with caplog.at_level("INFO", "egljax.compiling"):
        np.testing.assert_array_equal(run(doubled, VALUES), 2 * VALUES)
    assert "egljax[fast]" in caplog.text


def power_spectrum(values):
    return abs(jnp.fft.fft(values)) ** 2


def test_a_transform_is_left_to_xla_with_no_warning_and_traced_only_once(work):
    for _ in range(2):
        work.clear()
        expected = abs(np.fft.fft(VALUES)) ** 2
        np.testing.assert_allclose(run(power_spectrum, VALUES), expected, rtol=1e-4)
    assert not work


@only_xla
def test_a_jax_that_has_changed_costs_only_time(monkeypatch, maker):
    monkeypatch.delattr(native, "get_compile_options")
    with pytest.warns(serial.SlowPathWarning, match="get_compile_options"):
        np.testing.assert_array_equal(run(doubled, VALUES), 2 * VALUES)


@only_xla
def test_an_option_that_xla_has_dropped_is_left_out(work, monkeypatch):
    monkeypatch.setitem(native._OPTIONS, "xla_cpu_no_such_option", True)
    monkeypatch.setattr(native, "_known_options", native._known_options.__wrapped__)
    np.testing.assert_array_equal(run(doubled, VALUES), 2 * VALUES)
    assert work == ["trace", "compile"] and not serial._warned


def test_only_shared_or_repeated_work_is_kept():
    def kept(function):
        return fusion.as_one_kernel(jax.jit(function).lower(VALUES).as_text()).count("call @kept")

    assert kept(lambda x: jnp.where(x > 0, jnp.exp(x) + 1, x)) == 0
    assert kept(lambda x: x * jnp.exp(x[0, 0])) == 1
    assert kept(lambda x: (jnp.exp(x) + 1, jnp.exp(x) * 2)) == 1


@pytest.mark.parametrize(("m", "k", "n"), [(5, 7, 3), (70, 300, 45), (33, 129, 260), (200, 9, 17)])
def test_large_products_equal_numpys(m, k, n, maker):
    rng = np.random.default_rng(1)
    a, b = rng.normal(size=(2, 3, m, k)).astype("f"), rng.normal(size=(2, n, 3, k)).astype("f")
    product = run(lambda a, b: contract("bmk,nbk->bmn", a, b), a, b)
    np.testing.assert_allclose(product, np.einsum("obmk,onbk->obmn", a, b), atol=1e-4)


@only_xla
def test_padding_changes_no_sum(maker):
    outer = ignores_zero_padding(lambda x: (x[:, None] * x, x.sum()))
    square, summed = run(outer, VALUES)
    np.testing.assert_allclose(square, VALUES[:, :, None] * VALUES[:, None], rtol=1e-6)
    np.testing.assert_allclose(summed, VALUES.sum(1), atol=1e-5)


def test_closures_of_one_name_are_told_apart():
    for factor in (2, 3):
        np.testing.assert_array_equal(run(lambda x, k=factor: k * x, VALUES), factor * VALUES)


def test_source_that_changed_after_the_import_names_no_kernel(monkeypatch):
    assert cache.name_by_source(doubled)
    monkeypatch.setattr(cache, "_digest", cache._digest.__wrapped__)
    monkeypatch.setattr(cache, "_IMPORTED", 0)
    assert cache.name_by_source(doubled) is None


@partial(programs.program, static_argnames=("power",))
def spectrum(values, power=2):
    return {"power": abs(jnp.fft.fft(values)) ** power * np.ones((40, 9), "f").sum(0)}


def test_a_whole_program_is_kept_and_says_when_it_compiles(work, caplog):
    with caplog.at_level("INFO", "egljax.compiling"):
        for power in (2, 2, 3):
            programs._made.clear()
            expected = 40 * abs(np.fft.fft(VALUES)) ** power
            np.testing.assert_allclose(spectrum(VALUES, power)["power"], expected, rtol=1e-4)
    assert work == ["compile"] * 2 and "Compiling" in caplog.text
    gradient = jax.grad(lambda x: spectrum(x)["power"].sum())(VALUES)
    np.testing.assert_allclose(gradient, 40 * 18 * VALUES, rtol=1e-4, atol=1e-3)


@only_xla
def test_workers_that_start_together_compile_once(work):
    count, data = jax.device_put((np.int32(4), (VALUES,)))
    trace = partial(serial._traced, doubled, count, data)
    with ThreadPoolExecutor(3) as pool:  # the lock on a file also holds between threads
        made = pool.map(programs._found_or_made, [doubled] * 3, [trace] * 3, jax.devices()[:1] * 3)
    for code in made:
        np.testing.assert_array_equal(code(count, data), 2 * VALUES)
    assert work == ["trace", "compile"]
