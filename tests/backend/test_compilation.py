import jax
import jax.numpy as jnp
import numpy as np
import pytest

from egljax.backend.executable import Kernel
from egljax.batch import chunk
from egljax.geometry.numerics import contract


def run(function, *data):
    chunk._compiled.cache_clear()
    layout = chunk.Layout(tuple(jax.devices("cpu")[:1]), len(data[0]), None)
    count, data = layout.place((np.int32(len(data[0])), data))
    return chunk.Chunk(layout, count).map(function, *data)


def doubled(values):
    return 2 * values


def test_a_kernel_is_read_from_disk_unless_it_is_damaged(tmp_path, monkeypatch):
    monkeypatch.setenv("EGLJAX_CACHE", str(tmp_path))
    built, compile_kernel = [], Kernel.compile
    monkeypatch.setattr(Kernel, "compile", lambda *given: built.append(1) or compile_kernel(*given))
    values = np.arange(4, dtype="f")
    for expected_builds in (1, 1):
        np.testing.assert_array_equal(run(doubled, values), 2 * values)
        assert len(built) == expected_builds
    (entry,) = tmp_path.iterdir()
    entry.write_bytes(entry.read_bytes()[:-100])
    np.testing.assert_array_equal(run(doubled, values), 2 * values)
    assert len(built) == 2


def test_what_cannot_be_a_kernel_still_runs():
    values = np.random.default_rng(0).normal(size=(4, 9)).astype("f")
    np.testing.assert_array_equal(run(jnp.sort, values), np.sort(values))


@pytest.mark.parametrize(("m", "k", "n"), [(5, 7, 3), (70, 300, 45), (33, 129, 260), (200, 9, 17)])
def test_products_in_blocks_equal_numpys(monkeypatch, m, k, n):
    monkeypatch.setenv("EGLJAX_CACHE", "off")
    rng = np.random.default_rng(1)
    a, b = rng.normal(size=(2, 3, m, k)).astype("f"), rng.normal(size=(2, n, 3, k)).astype("f")
    product = run(lambda a, b: contract("bmk,nbk->bmn", a, b), a, b)
    np.testing.assert_allclose(product, np.einsum("obmk,onbk->obmn", a, b), atol=1e-4)
