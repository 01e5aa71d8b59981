"""A CPU's schedule: one object after another, inside a single compiled kernel.

An object's data then stay in the core's cache, it takes only the steps that it needs, and its
result is the same to the last bit in any batch. XLA would otherwise launch each of a fit's
hundreds of small operations as a kernel of its own.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array

from egljax.backend.kernel import in_kernel
from egljax.batch.tiles import rows_of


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
