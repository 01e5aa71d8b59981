"""A CPU's schedule: one object after another, inside a single compiled kernel.

An object's data then stay in the core's cache, it takes only the steps that it needs, and its
result is the same to the last bit in any batch. XLA would otherwise launch each of a fit's
hundreds of small operations as a kernel of its own.
"""

import re
import warnings
from collections.abc import Callable, Hashable
from functools import cache, partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from egljax.backend.arrays import Tree, over_rows, rows_of, traced_for
from egljax.backend.codegen import machine
from egljax.backend.fusion import as_one_kernel
from egljax.backend.programs import Compiled, Traced, compiled, no_tracebacks

_NEEDS_A_LIBRARY = re.compile(r"stablehlo\.(scatter|sort|custom_call|convolution)|chlo\.top_k")
_warned = False


class SlowPathWarning(RuntimeWarning):
    """A fit could not be compiled as one kernel. It is still right, but slower."""


def xla_kernel_for(
    function: Callable[..., PyTree],
    static: tuple[Hashable, ...],
    count: Array,
    data: PyTree,
    wait: bool = True,
) -> Compiled | None:
    """function(*static, *row) for the first ``count`` rows, unless XLA cannot compile it so."""
    trace = partial(_traced, partial(function, *static), count, data)
    code = compiled(("rows", function, static), (count, data), trace, wait)
    if isinstance(code, Compiled):
        return code
    warn_of_slow_path(code)
    return None


def own_kernel_for(
    function: Callable[..., PyTree],
    static: tuple[Hashable, ...],
    count: Array,
    data: PyTree,
    wait: bool = True,
) -> Compiled | None:
    """The same from ``codegen``, if that is to be had."""
    if not machine.is_wanted():
        return None
    trace = partial(_generated, partial(function, *static), data)
    code = compiled(("own", function, static), (count, data), trace, wait, any_rows=True)
    if isinstance(code, Compiled):
        return code
    if not str(code).startswith(("fft", "complex")):  # XLA's library is the fast path for those
        warn_of_slow_path(code)
    return None


@cache
def vmapped(function: Callable[..., Tree], static: tuple[Hashable, ...]) -> Callable[..., Tree]:
    """The slow path: function(*static, *row) for all rows at once."""
    return jax.jit(over_rows(partial(function, *static)))


def warn_of_slow_path(error: Exception) -> None:
    """Say why, once in a process."""
    global _warned
    if not _warned:
        cause = f"{type(error).__name__}: {error}".splitlines()[0][:200]
        message = (
            f"The fit cannot be compiled as a fast CPU kernel with JAX {jax.__version__} "
            f"({cause}). The results are right, but take two to three times as long."
        )
        warnings.warn(message, SlowPathWarning, stacklevel=1)
        _warned = True


def _generated(function: Callable[..., PyTree], data: PyTree) -> Traced:
    """The kernel as ``codegen`` writes it, which serves any number of rows, shared or not."""
    from egljax.backend.codegen.module import assembly

    row = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), data)
    with traced_for("own"), no_tracebacks():
        program, like = jax.make_jaxpr(function, return_shape=True)(*row)
    if [x.dtype for x in program.in_avals] != [x.dtype for x in jax.tree.leaves(row)]:
        raise TypeError("64-bit arguments need jax.enable_x64")
    text, places = assembly(program, machine.vector_width())
    kinds = dict(zip(places, program.out_avals, strict=True)).values()
    outputs = tuple(((1, *kind.shape), kind.dtype) for kind in kinds)
    return Traced(text, "own", jax.tree.structure(like), outputs, places)


def _traced(function: Callable[..., PyTree], count: Array, data: PyTree) -> Traced:
    """The loop over rows, for XLA."""
    leaves, structure = jax.tree.flatten(data)
    results = []

    @jax.jit  # traced once, for its shapes and for the loop
    def one(index: Array, leaves: list[Array]) -> list[Array]:
        row = [
            x[0] if len(x) == 1 else jax.lax.dynamic_index_in_dim(x, index, 0, False)
            for x in leaves
        ]
        values, layout = jax.tree.flatten(function(*jax.tree.unflatten(structure, row)))
        distinct = {id(value): value for value in values}
        results.append((layout, tuple(list(distinct).index(id(value)) for value in values)))
        return list(distinct.values())

    def loop(count: Array, leaves: list[Array]) -> list[Array]:
        def store(index: Array, whole: list[Array]) -> list[Array]:
            write = partial(jax.lax.dynamic_update_index_in_dim, index=index, axis=0)
            return list(map(write, whole, one(index, leaves)))

        shapes, rows = one.eval_shape(count, leaves), rows_of(leaves)
        blank = [jnp.zeros((rows, *like.shape), like.dtype) for like in shapes]
        count = jnp.minimum(count, rows)
        # XLA aborts on a kernel with an argument that it does not read.
        read = sum(leaf.ravel()[0].astype(jnp.float32) for leaf in leaves)
        return [*jax.lax.fori_loop(jnp.int32(0), count, store, blank), jnp.reshape(read, 1)]

    with traced_for("xla"):
        traced = Traced.of(loop, count, leaves)
    traced = traced._replace(structure=results[0][0], places=results[0][1])
    if "stablehlo.fft" in traced.text:
        return traced  # the library's own transform is the fast path
    if found := _NEEDS_A_LIBRARY.search(traced.text):
        raise ValueError(f"{found[0]} needs a library")
    return traced._replace(text=as_one_kernel(traced.text), maker="xla")
