"""A function's derivative as one linear operation, whose transpose a CPU compiles apart.

Within the user's program a fit's gradient takes a minute to compile, in every process. Apart it
is a kernel, and is kept on disk. On other devices it is lowered as it is written.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from itertools import compress
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.tree_util import PyTreeDef
from jaxtyping import Array, PyTree

from egljax.backend.arrays import Tree, in_kernel, rows_of
from egljax.backend.callback import by_kernels
from egljax.backend.kernels import CPU_MINIBATCH, kernel_for, without_kernel
from egljax.backend.threads import cores, lasting_threads

_linear = Primitive("egljax_derivative")
_linear.multiple_results = True


class _Derivative(NamedTuple):
    """The derivative of some leaves of function(*static, *arguments), by some of its arguments."""

    function: Callable[..., PyTree]
    static: tuple[Hashable, ...]
    structure: PyTreeDef  # of the arguments
    moving: tuple[int, ...]
    read: tuple[int, ...]
    backward: bool

    def apply(self, *leaves: Array) -> list[Array]:
        """One object's Jacobian product, from the leaves of the point and then of a vector."""
        point, vector = leaves[: self.structure.num_leaves], leaves[self.structure.num_leaves :]

        def restricted(*moved: Array) -> list[Array]:
            whole = (dict(enumerate(point)) | dict(zip(self.moving, moved, strict=True))).values()
            results = jax.tree.leaves(self.function(*self.static, *self.structure.unflatten(whole)))
            return [results[k] for k in self.read]

        start = tuple(point[k] for k in self.moving)
        if self.backward:
            return list(jax.vjp(restricted, *start)[1](list(vector)))
        return jax.jvp(restricted, start, vector)[1]


class _Call(NamedTuple):
    """A derivative under any number of ``vmap``. Vectors have all of their axes, in front."""

    derivative: _Derivative
    results: tuple[jax.ShapeDtypeStruct, ...]  # for one object
    mapped: tuple[tuple[bool, ...], ...]  # which leaves of the point have each axis

    def over_all(self, one: Callable[..., list[Array]], *leaves: Array) -> list[Array]:
        for has in reversed(self.mapped):
            one = jax.vmap(one, [0 if x else None for x in has] + [0] * (len(leaves) - len(has)))
        return one(*leaves)


def change_of(
    function: Callable[..., Tree],
    static: tuple[Hashable, ...],
    like: Tree,
    arguments: tuple[PyTree, ...],
    tangents: tuple[PyTree, ...],
) -> Tree:
    """The tangent of function(*static, *arguments), whose value is ``like``.

    The arguments past those that have tangents are held fixed.
    """
    point, structure = jax.tree.flatten(arguments)
    results, layout = jax.tree.flatten(like)
    vector = jax.tree.leaves(tangents)
    moving, read = _real(vector), _real(results)
    derivative = _Derivative(function, static, structure, moving, read, backward=False)
    leaves = (*point, *(vector[k] for k in moving))
    if jax.sharding.get_abstract_mesh().empty:
        kinds = tuple(jax.ShapeDtypeStruct(results[k].shape, results[k].dtype) for k in read)
        found = _linear.bind(*leaves, call=_Call(derivative, kinds, ()))
    else:
        found = derivative.apply(*leaves)
    changes = dict(zip(read, found, strict=True))
    none = (np.zeros(result.shape, jax.dtypes.float0) for result in results)
    return jax.tree.unflatten(layout, [changes.get(k, zero) for k, zero in enumerate(none)])


def _real(leaves: Sequence[Array]) -> tuple[int, ...]:
    return tuple(k for k, leaf in enumerate(leaves) if jnp.issubdtype(leaf.dtype, jnp.inexact))


def _as_written(*leaves: Array, call: _Call) -> list[Array]:
    return call.over_all(call.derivative.apply, *leaves)


def _apart_if_backward(*leaves: Array, call: _Call) -> list[Array]:
    def one(*leaves: Array) -> list[Array]:
        on_host, like = partial(_on_host, call.derivative), cast(list[Array], list(call.results))
        return by_kernels(lambda x: call.derivative.apply(*x), on_host, like, leaves)

    return call.over_all(one if call.derivative.backward else call.derivative.apply, *leaves)


def _on_host(derivative: _Derivative, device: jax.Device, leaves: Sequence[np.ndarray]) -> PyTree:
    double = any(leaf.dtype == np.float64 for leaf in leaves)

    def run(first: int) -> PyTree:
        part = [x[first : first + CPU_MINIBATCH] if len(x) > 1 else x for x in leaves]
        with jax.enable_x64(double):
            if kernel := kernel_for(_without_while_loops, (derivative,), part):
                return kernel(rows_of(part), part)
            return without_kernel(_Derivative.apply, (derivative,), rows_of(part), part, device)

    firsts = range(0, rows_of(leaves), CPU_MINIBATCH)
    parts = list(lasting_threads("callback", cores()).map(run, firsts))
    return [np.concatenate(pieces) for pieces in zip(*parts, strict=True)]


def _without_while_loops(derivative: _Derivative, *leaves: Array) -> list[Array]:
    """The derivative, traced as for ``vmap``, since JAX cannot go backward through a while loop."""
    with in_kernel(False):
        return derivative.apply(*leaves)


def _shapes(*leaves: jax.core.ShapedArray, call: _Call) -> list[jax.core.ShapedArray]:
    lead = leaves[-1].shape[: len(call.mapped)]
    return [jax.core.ShapedArray(lead + like.shape, like.dtype) for like in call.results]


def _batched(
    leaves: Sequence[Array], axes: Sequence[int | None], call: _Call
) -> tuple[list[Array], list[int]]:
    fixed = call.derivative.structure.num_leaves
    (size,) = {x.shape[axis] for x, axis in zip(leaves, axes, strict=True) if axis is not None}
    moved = [x if k is None else jnp.moveaxis(x, k, 0) for x, k in zip(leaves, axes, strict=True)]
    for k in range(fixed, len(moved)):
        moved[k] = jax.lax.broadcast(moved[k], (size,)) if axes[k] is None else moved[k]
    mapped = tuple(axis is not None for axis in axes[:fixed])
    found = _linear.bind(*moved, call=call._replace(mapped=(mapped, *call.mapped)))
    return found, [0] * len(found)


def _second_order(leaves: Sequence[Array], tangents: Sequence[Any], call: _Call) -> Any:
    tangents = [ad.instantiate_zeros(tangent) for tangent in tangents]
    return jax.jvp(partial(_as_written, call=call), list(leaves), tangents)


def _transposed(cotangents: Sequence[Any], *leaves: Any, call: _Call) -> Sequence[Any]:
    """The transpose, from the cotangents that are not zero to the arguments that are asked for."""
    old = call.derivative
    point, vector = leaves[: old.structure.num_leaves], leaves[old.structure.num_leaves :]
    asked = [ad.is_undefined_primal(leaf) for leaf in vector]
    given = [type(cotangent) is not ad.Zero for cotangent in cotangents]
    if not any(given):
        return [None] * len(leaves)
    moving, read = (given, asked) if old.backward else (asked, given)
    new = old._replace(
        moving=tuple(compress(old.moving, moving)),
        read=tuple(compress(old.read, read)),
        backward=not old.backward,
    )
    kinds = tuple(
        jax.ShapeDtypeStruct(leaf.aval.shape[len(call.mapped) :], leaf.aval.dtype)
        for leaf in compress(vector, asked)
    )
    arguments = (*point, *compress(cotangents, given))
    found = iter(_linear.bind(*arguments, call=_Call(new, kinds, call.mapped)))
    return [None] * len(point) + [next(found) if wanted else None for wanted in asked]


_linear.def_impl(_as_written)
_linear.def_abstract_eval(_shapes)
ad.primitive_jvps[_linear] = _second_order
ad.primitive_transposes[_linear] = _transposed
batching.primitive_batchers[_linear] = _batched
mlir.register_lowering(_linear, mlir.lower_fun(_apart_if_backward), cacheable=False)
