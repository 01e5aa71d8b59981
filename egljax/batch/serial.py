"""A CPU's schedule: one object after another, inside a single compiled kernel.

An object's data then stay in the core's cache, it takes only the steps that it needs, and its
result is the same to the last bit in any batch. XLA would otherwise launch each of a fit's
hundreds of small operations as a kernel of its own.
"""

import re
from collections.abc import Callable
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array

from egljax.batch.tiles import rows_of
from egljax.geometry.kernel import in_kernel

_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    # Libraries cannot be called from inside a kernel, so XLA has to write the products itself.
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_opt_preset": "CPU_OPT_PRESET_FAST_COMPILE",
}
_NEEDS_A_LIBRARY = re.compile(r"stablehlo\.(scatter|sort|fft|custom_call|convolution)|chlo\.top_k")


def one_by_one(function: Callable[..., Any], count: Array, data: Any) -> tuple[Any, Array]:
    """``function`` of each of the first ``count`` rows, and a number to be thrown away."""

    @jax.jit  # traced once, for its shapes and for the loop
    def one(index: Array, data: Any) -> Any:
        def pick(leaf: Array) -> Array:
            return (
                leaf[0] if len(leaf) == 1 else jax.lax.dynamic_index_in_dim(leaf, index, 0, False)
            )

        return function(*jax.tree.map(pick, data))

    @jax.jit
    def kernel(count: Array, data: Any) -> tuple[Any, Array]:
        def store(index: Array, whole: Any) -> Any:
            def write(target: Array, row: Array) -> Array:
                return jax.lax.dynamic_update_index_in_dim(target, row, index, 0)

            return jax.tree.map(write, whole, one(index, data))

        shapes, rows = one.eval_shape(count, data), rows_of(data)
        blank = jax.tree.map(lambda like: jnp.zeros((rows, *like.shape), like.dtype), shapes)
        # XLA aborts on a kernel with an argument that it does not read.
        read = sum(leaf.ravel()[0].astype(jnp.float32) for leaf in jax.tree.leaves((count, data)))
        return jax.lax.fori_loop(jnp.int32(0), count, store, blank), jnp.reshape(read, 1)

    with in_kernel(True):
        return set_xla_metadata(kernel(count, data), xla_cpu_small_call="true", inlineable="false")


def compile_kernel(lowered: jax.stages.Lowered) -> jax.stages.Compiled | None:
    """A program made by ``one_by_one``, or None if it cannot be one kernel."""
    if not _options_are_known() or _NEEDS_A_LIBRARY.search(lowered.as_text()):
        return None
    return lowered.compile(_OPTIONS)  # type: ignore[arg-type]


@cache
def _options_are_known() -> bool:
    try:
        jax.jit(lambda x: x).lower(jax.ShapeDtypeStruct((), jnp.float32)).compile(_OPTIONS)  # type: ignore[arg-type]
    except jax.errors.JaxRuntimeError:
        return False
    return True
