"""Every transform gives the same through ``change_of`` as through JAX's own derivative."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import grad, jacfwd, jacrev, vmap

from egljax.backend import derivative, kernels
from egljax.backend.codegen import Unsupported

RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(2, 3)).astype("f")
MANY = jnp.asarray(RNG.normal(size=(19, 3)), jnp.float32)


def curved(power, x, y):
    return jnp.sin(x) * y[::-1] ** power + x, jnp.sum(x * x * y), jnp.sum(x > 0)


def plain(x, y):
    return curved(2, x, y)


apart = jax.custom_jvp(plain)


@apart.defjvp
def _(primals, tangents):
    value = apart(*primals)
    return value, derivative.change_of(curved, (2,), value, primals, tangents)


def scalar(f):
    return lambda x, y: f(x, y)[0][0] * f(x, y)[1]


def twice_transposed(f):
    pull = jax.vjp(lambda x: f(x, Y)[0], X)[1]
    return jax.linear_transpose(pull, X)((Y,))


def scanned(f):
    return grad(lambda y: jax.lax.scan(lambda x, _: (f(x, y)[0],) * 2, X, length=3)[1].sum())(Y)


USES = {
    "grad": lambda f: grad(scalar(f), (0, 1))(X, Y),
    "one result": lambda f: grad(lambda y: f(X, y)[1])(Y),
    "vmap of grad": lambda f: vmap(grad(scalar(f), (0, 1)), (1, None))(MANY.T, Y),
    "grad of vmap": lambda f: grad(lambda y: vmap(scalar(f), (0, None))(MANY, y).sum())(Y),
    "two vmaps": lambda f: grad(
        lambda x: vmap(vmap(scalar(f), (0, None)), (None, 0))(x, MANY[:2]).sum()
    )(MANY),
    "no objects": lambda f: vmap(grad(scalar(f)))(MANY[:0], MANY[:0]),
    "jacfwd": lambda f: jacfwd(lambda x: f(x, Y)[:2])(X),
    "jacrev": lambda f: jacrev(lambda x: f(x, Y)[:2])(X),
    "hessian": lambda f: jax.hessian(scalar(f))(X, Y),
    "reverse over reverse": lambda f: jacrev(grad(scalar(f)), 1)(X, Y),
    "reverse over forward": lambda f: jacrev(jacfwd(scalar(f)), 1)(X, Y),
    "checkpoint": lambda f: grad(jax.checkpoint(scalar(f)))(X, Y),
    "twice transposed": twice_transposed,
    "scan": scanned,
}


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize("wrapped", [jax.jit, lambda f: f], ids=["jit", "eager"])
def test_a_transform_gives_what_jax_gives(use, wrapped):
    found, expected = (jax.tree.leaves(wrapped(lambda f=f: USES[use](f))()) for f in (apart, plain))
    for one, other in zip(found, expected, strict=True):
        np.testing.assert_allclose(one, other, rtol=2e-5, atol=1e-5)


def test_without_the_generator_a_gradient_is_the_same_and_has_no_callback(monkeypatch):
    monkeypatch.setenv("EGLJAX_KERNELS", "xla")
    found, expected = (jax.jit(lambda f=f: USES["vmap of grad"](f)) for f in (apart, plain))
    np.testing.assert_allclose(found(), expected(), rtol=2e-5, atol=1e-5)
    assert "callback" not in found.lower().as_text()


def test_float64_stays_so(x64):
    found, expected = (
        jax.jit(grad(scalar(f)))(X.astype(float), Y.astype(float)) for f in (apart, plain)
    )
    np.testing.assert_allclose(found, expected, rtol=1e-13)


def test_only_a_cpus_program_calls_back():
    traced = jax.jit(grad(scalar(apart))).trace(X, Y)
    assert "callback" in traced.lower().as_text()
    assert "callback" not in traced.lower(lowering_platforms=("cuda",)).as_text()
    exported = jax.export.export(jax.jit(grad(scalar(apart))))(X, Y)
    np.testing.assert_allclose(exported.call(X, Y), grad(scalar(plain))(X, Y), rtol=1e-5)


def test_without_a_kernel_a_gradient_is_right_and_traced_once(monkeypatch):
    traces = []

    def counted(x, y):
        traces.append(x)
        return plain(x, y)

    def rule(primals, tangents):
        value = plain(*primals)
        return value, derivative.change_of(counted, (), value, primals, tangents)

    slow = jax.custom_jvp(plain)
    slow.defjvp(rule)
    refusals = []
    monkeypatch.setattr(kernels, "_found_or_made", lambda *_: Unsupported("this"))
    monkeypatch.setattr(kernels, "warn_of_slow_path", refusals.append)
    gradient = jax.jit(grad(scalar(slow)))
    np.testing.assert_allclose(gradient(X, Y), grad(scalar(plain))(X, Y), rtol=2e-5)
    first = len(traces)
    np.testing.assert_allclose(gradient(Y, X), grad(scalar(plain))(Y, X), rtol=2e-5)
    assert len(traces) == first > 0 and refusals
