"""Generated kernels give what XLA gives, for each primitive and for programs made at random."""

import ctypes
import mmap
import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.extend.random import threefry2x32_p

from egljax.backend import kernels
from egljax.backend.codegen import Unsupported, machine

pytest.importorskip("llvmlite")

RNG = np.random.default_rng(0)
EDGES = np.array([0, -0.0, 0.5, -0.5, 1, -1, 1.5, 2.5, -7.25, 80, -80, 3e9, -3e9, 1e30, 1e-30])
EDGES = np.concatenate([EDGES, [np.inf, -np.inf, np.nan]])
WHOLE = np.array([0, 1, -1, 2, -7, 31, 32, 33, 12345, 2**31 - 1, -(2**31)], np.int32)


@pytest.fixture(params=[8, 16], autouse=True)
def width(request, monkeypatch):
    monkeypatch.setattr(machine, "vector_width", lambda: request.param)


def kernel(function, *rows):
    source = kernels._generated(function, rows)
    made = machine.Loaded(machine.object_code(source.assembly), source.outputs)

    def call(count, *rows):
        outputs = made(count, rows)
        return [outputs[k] for k in source.places]

    return call


def check(function, *rows, rtol=2e-5, atol=2e-5):
    found = kernel(function, *rows)(len(rows[0]), *rows)
    jitted = jax.jit(function)
    for k, row in enumerate(zip(*rows, strict=True)):
        for mine, theirs in zip(found, jax.tree.leaves(jitted(*row)), strict=True):
            assert (mine[k].shape, mine.dtype) == (theirs.shape, theirs.dtype)
            if mine.dtype.kind == "f":
                np.testing.assert_allclose(mine[k], theirs, rtol=rtol, atol=atol)
            else:
                np.testing.assert_array_equal(mine[k], theirs)


def normal(*shape):
    return RNG.normal(size=(2, *shape)).astype("f")


def check_scalars_and_vectors(function, values, **tolerances):
    x, y = (side.ravel() for side in np.meshgrid(values, values))
    check(function, x, y, **tolerances)
    check(function, x[None], y[None], **tolerances)


@pytest.mark.parametrize(("dtype", "rtol"), [("f", 1e-5), ("d", 1e-13)])
def test_real_functions_at_the_edges(dtype, rtol):
    unary = (lax.exp, lax.log, lax.sqrt, lax.rsqrt, lax.floor, lax.ceil, lax.round, jnp.round)
    unary += (lax.sign, lax.abs, lax.neg, lax.is_finite, lax.tanh, lax.atanh, lax.asinh, lax.sin)
    binary = (lax.add, lax.sub, lax.mul, lax.div, lax.max, lax.min, lax.lt, lax.ge, lax.eq, lax.ne)

    def every(x, y):
        limited = jnp.clip(x, -2, 3), jnp.maximum(np.nan, x), x / 4, x / 3, (x + 3) ** -3
        converted = [x.astype(kind) for kind in ("i4", "u4", "u1", "?", "f")]
        return [f(x) for f in unary], [f(x, y) for f in binary], limited, converted

    with jax.enable_x64(dtype == "d"):
        check_scalars_and_vectors(every, EDGES.astype(dtype), rtol=rtol, atol=0)


@pytest.mark.parametrize(("dtype", "largest"), [("f", 86), ("d", 707)])
def test_exp_and_log_are_right_to_two_roundings(dtype, largest):
    x = np.concatenate([np.linspace(-largest, largest, 5001), RNG.normal(size=5000) / 9])[None]
    x, y = x.astype(dtype), np.exp(x).astype(dtype)
    with jax.enable_x64(dtype == "d"):
        found = kernel(lambda x, y: (jnp.exp(x), jnp.log(y)), x, y)(1, x, y)
    exact = np.exp(x.astype(np.longdouble)), np.log(y.astype(np.longdouble))
    for mine, true in zip(found, exact, strict=True):
        assert (abs(mine - true) <= 2 * np.finfo(dtype).eps * abs(true)).all()


@pytest.mark.parametrize("dtype", ["i4", "u4"])
def test_whole_numbers_at_the_edges(dtype):
    binary = (lax.add, lax.mul, lax.div, lax.rem, lax.max, lax.min, lax.lt, lax.bitwise_xor)
    binary += (lax.shift_left, lax.shift_right_logical, lax.shift_right_arithmetic)

    def every(x, y):
        others = ~x, -x, jnp.sign(x), abs(x), x.astype("f"), x.astype("i1"), (x > 0) + (y > 0)
        return [f(x, y) for f in binary], others, lax.bitcast_convert_type(x, "f").view("u4")

    check_scalars_and_vectors(every, WHOLE.astype(dtype))


def test_the_cipher_is_jaxs():
    check(threefry2x32_p.bind, *RNG.integers(2**32, size=(4, 2, 3, 21), dtype="u4"))


@pytest.mark.parametrize("shape", [(3,), (2, 2), (13,), (5, 16), (37, 3), (4, 9, 35)])
def test_reductions_with_and_without_nan(shape):
    def every(x):
        axes = [None, *range(len(shape))]
        real = (jnp.sum, jnp.max, jnp.min, jnp.argmax, jnp.argmin)
        of_truths = [
            f(x > limit, axis) for f, limit in ((jnp.any, 2), (jnp.all, -2)) for axis in axes
        ]
        return [f(x, axis) for f in real for axis in axes], of_truths, jnp.prod(1 + x / 99, -1)

    x = normal(*shape)
    x[1].flat[x[1].size // 2] = np.nan
    check(every, x)


@pytest.mark.parametrize(
    ("subscripts", "sizes"),
    [
        ("ik,kj->ij", (2, 2, 2)),
        ("ik,kj->ij", (37, 70, 19)),
        ("ik,jk->ij", (5, 3, 40)),
        ("ki,jk->ji", (18, 21, 7)),
        ("ik,k->i", (28, 1, 15)),
        ("k,kj->j", (1, 100, 9)),
        ("kj,kj->j", (1, 20, 9)),
        ("ijk,kji->", (3, 5, 17)),
        ("i,j->ij", (9, 20, 1)),
        ("jik,jkj->ij", (6, 11, 5)),
        ("ik,kji->ji", (7, 6, 12)),
        ("k,kij->ij", (6, 28, 15)),
    ],
)
def test_products(subscripts, sizes):
    lengths = dict(zip("ijk", sizes, strict=True))
    a, b = (normal(*map(lengths.get, side)) for side in subscripts.split("->")[0].split(","))

    def every(x, y):
        pairs = (x, y), (2 * x, y + 1), (a[0], y), (x, b[0] * (b[0] > 0))
        return [jnp.einsum(subscripts, *pair) for pair in pairs]

    check(every, a, b)


def test_places_that_are_known_only_at_run_time():
    def every(x, at):
        at, y = jnp.concatenate([at, jnp.array([-1, 40])]), 2 * x
        read = y[at], y[:, at], y[at, at[::-1]], y.at[at].get(mode="fill"), y[at[0]], y.T[at[1]]
        taken = jnp.take_along_axis(y, jnp.abs(y).astype(int), 1), jnp.arange(9.0)[at]
        slices = (
            lax.dynamic_slice(x, at[:2], (3, 17)),
            lax.dynamic_update_slice(y, x[:3, :5], at[1:3]),
        )
        added = y.at[at].add(x[: len(at)]), y.at[at, 2].add(1, mode="clip"), y.at[at[0]].add(x[0])
        return read, taken, slices, added

    check(every, normal(12, 19), np.array([[0, 3, 3, 11, 5], [14, -3, 7, 2, 20]], np.int32))


def test_loops_and_branches():
    def every(x, count):
        def turn(state):
            k, a, b, unused = state
            return k + 1, b.T + 1, a, lax.fori_loop(0, k, lambda _, c: c * x[0, 0] + x[0], unused)

        def step(total, row):
            return total + row, (total * row, row.sum(), total[:2], jnp.outer(row, row))

        start = x * 2
        turned = lax.while_loop(lambda state: state[0] < count, turn, (0, start, x, x[1]))
        scans = [
            lax.scan(step, x[0], rows, reverse=back)
            for rows, back in ((x, 0), (start, 1), (x[:1], 0))
        ]
        options = [lambda: (x, x[0, 0]), lambda: (jnp.exp(start), start.sum()), lambda: (x.T, 1.0)]
        return turned, scans, lax.switch(count, options), start + turned[1]

    check(every, np.concatenate([normal(11, 11)] * 2) / 2, np.array([0, 1, 2, 5], np.int32))


def random_program(seed):
    """Two dozen operations, each on what earlier ones gave."""

    def program(*given):
        rng, values = np.random.default_rng(seed), list(given)

        def like(x):
            return jnp.resize(values[rng.integers(len(values))], x.shape)

        def axis(x):
            return int(rng.integers(x.ndim))

        def cut(n):
            start = rng.integers(n) * rng.integers(2)
            return slice(
                start, rng.integers(start, n) + 1 + n * rng.integers(2), rng.choice([1, 1, 2])
            )

        def looped(x):
            other = like(x)
            return lax.fori_loop(0, 2, lambda _, c: (c[1] * other, c[0] + x), (x, -x))[0]

        def chosen(x):
            other = like(x)
            return lax.cond(other.sum() > 0.1, lambda: x - other, lambda: other)

        def product(x):
            y = values[rng.integers(len(values))]
            k = min(x.shape[-1], len(y))
            return jnp.tensordot(x[..., :k], y[:k], 1) / k if x.size * y.size < 3e4 * k else x

        steps = (
            lambda x: jnp.exp(-x * x) + x,
            lambda x: x * like(x),
            lambda x: jnp.where(x > 0.1, like(x), x / 2),
            lambda x: x - x.mean(axis(x), keepdims=True),
            lambda x: x * rng.normal(size=x.shape[axis(x) :]).astype("f"),
            lambda x: x.mean(axis(x)),
            lambda x: x.transpose(rng.permutation(x.ndim)),
            lambda x: jnp.flip(x, axis(x)),
            lambda x: x[tuple(map(cut, x.shape))],
            lambda x: x.reshape(x.shape[::-1]),
            lambda x: x.take(rng.integers(len(x), size=rng.integers(1, 20)), 0),
            lambda x: jnp.concatenate([x + 1, like(x), x], axis(x)),
            lambda x: jnp.stack([x * 2, x * 3], axis(x)),
            lambda x: lax.pad(x, 0.5, [tuple(rng.integers(2, size=3)) for _ in x.shape]),
            lambda x: lax.map(lambda row: row * row.mean(), x),
            looped,
            chosen,
            product,
        )
        for _ in range(24):
            x = values[-1 - min(rng.geometric(0.4), len(values)) + 1]
            found = jnp.atleast_1d(steps[rng.integers(len(steps))](x))
            values += [found / (1 + found * found / 9)] if rng.random() < 0.3 else [found]
            values = values if found.size < 4000 and found.ndim < 5 else values[:-1]
        return values[len(given) :: 3], values[-1]

    rng = np.random.default_rng(seed)
    shapes = [rng.choice([1, 2, 3, 5, 8, 12, 16, 17, 32, 35], n) for n in (1, 2, 2)]
    return program, [rng.normal(size=(2, *shape)).astype("f") / 2 for shape in shapes]


@pytest.mark.parametrize("seed", range(int(os.environ.get("EGLJAX_TEST_PROGRAMS", 12))))
def test_a_random_program_and_its_gradient(seed, width):
    program, rows = random_program(seed)
    gradient = jax.grad(lambda *x: sum(jnp.sin(y).mean() for y in program(*x)[0]), (0, 1, 2))
    check(gradient if seed % 3 == 0 else program, *rows, rtol=1e-3, atol=1e-4)


def test_any_rows_shared_or_not_give_the_same_bits():
    x, y = RNG.normal(size=(2, 7, 20)).astype("f")
    call = kernel(lambda x, y: jnp.exp(x * y).sum(), x, y)
    (every,), (some,), (shared,) = call(7, x, y), call(3, x[2:], y[2:]), call(7, x, y[4:5])
    assert list(some) == list(every[2:5]) and shared[4] == every[4]


def test_nothing_is_read_past_the_end_of_an_argument():
    room = np.frombuffer(mmap.mmap(-1, 2 * mmap.PAGESIZE), np.uint8)
    unreadable = ctypes.c_void_p(room.ctypes.data + mmap.PAGESIZE)
    assert ctypes.CDLL(None).mprotect(unreadable, ctypes.c_size_t(mmap.PAGESIZE), 0) == 0
    x = room[: mmap.PAGESIZE].view("f")[-2 * 7 * 19 :].reshape(2, 7, 19)
    x[:] = normal(7, 19)
    check(lambda x: (x + 1, x.T, x[:, 14:].T, x.sum(0), x[:, :7] @ x, x[:, 16:] * 2, x @ x[0]), x)


def test_a_kernel_loads_when_free_pages_lie_far_apart():
    x = np.ones((1, 200), "f")
    source = kernels._generated(lambda x: [jnp.tanh(x[k : k + 16]) * 1.5 for k in range(20)], (x,))
    code = machine.object_code(source.assembly)
    pages = [mmap.mmap(-1, mmap.PAGESIZE) for _ in range(9000)]
    with mmap.mmap(-1, 8 << 30, prot=0):
        del pages[::2]
        for _ in range(100):
            found = machine.Loaded(code, source.outputs)(1, [x])
    np.testing.assert_allclose(found, 1.5 * np.tanh(1), rtol=1e-6)


def test_subnormal_numbers_are_zero_in_a_kernel_and_not_in_its_caller():
    x = np.full((1, 20), 1e-20, "f")
    (squares,) = kernel(jnp.square, x)(1, x)
    assert not squares.any()
    assert np.float32(1e-37) / np.float32(1000) > 0


def test_an_unknown_primitive_is_refused_by_name():
    with pytest.raises(Unsupported, match="sort"):
        kernel(jnp.sort, normal(9))
