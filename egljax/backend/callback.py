"""Running a traced function of one object through the kernels, when it is lowered for a CPU.

A kernel is not XLA's code, so it cannot be a part of the user's program. That program calls back
instead, with all the objects of any ``vmap`` at once. For a GPU, for an export, for several devices
and without the generator, the function is lowered as it is written.
"""

import os
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jax.extend.core import Primitive
from jax.extend.mlir import ir
from jax.interpreters import mlir
from jaxtyping import Array, PyTree

from egljax.backend.arrays import Tree, over_rows, rows_of
from egljax.backend.codegen import machine
from egljax.backend.kernels import warn_of_slow_path

#: Given a device and NumPy arrays with rows of objects, or one row for all: the rows of results.
OnHost = Callable[[jax.Device, PyTree], PyTree]

_by_kernels, _callback = Primitive("egljax_by_kernels"), Primitive("egljax_callback")
_by_kernels.multiple_results = _callback.multiple_results = True


def by_kernels(plain: Callable[[PyTree], Tree], on_host: OnHost, like: Tree, given: PyTree) -> Tree:
    """``plain(given)``, whose shapes are ``like``. It has no derivative."""
    if not jax.sharding.get_abstract_mesh().empty:
        return plain(given)
    leaves, structure = jax.tree.flatten(given)
    kinds, layout = jax.tree.flatten(like)

    def flat_plain(*leaves: Array) -> list[Array]:
        return jax.tree.leaves(plain(jax.tree.unflatten(structure, leaves)))

    def flat_on_host(*leaves: np.ndarray) -> list[np.ndarray]:
        return jax.tree.leaves(on_host(_own_device(), jax.tree.unflatten(structure, leaves)))

    @custom_vmap
    def rows(*leaves: Array) -> list[Array]:
        count = rows_of(leaves)
        results = tuple(jax.core.ShapedArray((count, *k.shape), k.dtype) for k in kinds)
        return _by_kernels.bind(*leaves, plain=flat_plain, on_host=flat_on_host, results=results)

    @rows.def_vmap
    def more_rows(size: int, mapped: list[bool], *leaves: Array) -> tuple[list[Array], list[bool]]:
        own = [leaf if has else leaf[None] for leaf, has in zip(leaves, mapped, strict=True)]
        lead = (size, max(leaf.shape[1] for leaf in own))

        def merged(leaf: Array) -> Array:
            if leaf.shape[:2] == (1, 1):
                return leaf[0]
            return jax.lax.collapse(jnp.broadcast_to(leaf, lead + leaf.shape[2:]), 0, 2)

        if size:
            found = [part.reshape(lead + part.shape[1:]) for part in rows(*map(merged, own))]
        else:
            found = [jnp.zeros(lead + kind.shape, kind.dtype) for kind in kinds]
        return found, [True] * len(found)

    return jax.tree.unflatten(layout, [part[0] for part in rows(*(leaf[None] for leaf in leaves))])


@cache
def _own_device() -> jax.Device:
    """A device for a step with no kernel. JAX's own may have every thread waiting for us."""
    from jaxlib.xla_client import make_cpu_client

    client: Any = make_cpu_client(asynchronous=False)
    return client.devices()[0]


def _as_written(*leaves: Array, plain: Callable[..., list[Array]], **_: object) -> list[Array]:
    return over_rows(plain)(*leaves)


def _called_back(
    *leaves: Array,
    on_host: Callable[..., list[np.ndarray]],
    results: Sequence[jax.core.ShapedArray],
    **_: object,
) -> list[Array]:
    """Wide numbers come back as pairs of words, since XLA's threads do not know of enable_x64."""
    wide = [like.dtype.itemsize == 8 for like in results]

    def function(*leaves: np.ndarray) -> tuple[np.ndarray, ...]:
        parts = (x.astype(k.dtype) for x, k in zip(on_host(*leaves), results, strict=True))
        return tuple(x[..., None].view(np.uint32) if x.itemsize == 8 else x for x in parts)

    sent = tuple(
        jax.core.ShapedArray((*like.shape, 2), np.uint32) if split else like
        for like, split in zip(results, wide, strict=True)
    )
    parts = _callback.bind(*leaves, function=function, results=sent)
    return [
        jax.lax.bitcast_convert_type(part, like.dtype) if split else part
        for part, like, split in zip(parts, results, wide, strict=True)
    ]


def _lower_for_cpu(
    context: mlir.LoweringRuleContext, *leaves: ir.Value, **given: object
) -> Sequence[Any]:
    try:
        module = context.module_context
        alone = getattr(module.axis_context, "num_devices", None) == 1
        wanted = machine.is_wanted() and os.environ.get("EGLJAX_KERNELS") != "off"
        if wanted and alone and not module.lowering_parameters.for_export:
            _own_device()
            return mlir.lower_fun(_called_back)(context, *leaves, **given)
    except Exception as error:  # whatever a later JAX raises, the plain program is right
        warn_of_slow_path(error)
    return mlir.lower_fun(_as_written)(context, *leaves, **given)


def _lower_callback(
    context: mlir.LoweringRuleContext, *leaves: ir.Value, function: Callable, **_: object
) -> Sequence[ir.Value]:
    emit: Callable = partial(mlir.emit_python_callback, has_side_effect=False, returns_token=False)
    return emit(context, function, None, leaves, context.avals_in, context.avals_out)[0]


for _primitive in (_by_kernels, _callback):
    _primitive.def_abstract_eval(lambda *_, results, **__: results)
_by_kernels.def_impl(_as_written)
mlir.register_lowering(_by_kernels, mlir.lower_fun(_as_written))
mlir.register_lowering(_by_kernels, _lower_for_cpu, platform="cpu", cacheable=False)
mlir.register_lowering(_callback, _lower_callback, cacheable=False)
