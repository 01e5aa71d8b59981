"""Loops and functions that a CPU kernel wants arranged otherwise than an accelerator does."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

Tree = TypeVar("Tree")

#: True while a generated kernel is traced. Its loops and branches serve one object, so that they
#: cost others nothing; under ``vmap`` all objects would take the longest loop, and both branches.
in_kernel = jax.make_user_context(False)

#: The numbers in the widest vector of a CPU.
VECTOR = 16
_UNROLLED_UP_TO = 11


def each(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """``function`` over an object's exposures: vmap, or a loop where that is quicker."""

    def over(*data: PyTree) -> Tree:
        if len(jax.tree.leaves(data)[0]) == 1:
            only = jax.tree.map(lambda leaf: jax.lax.squeeze(leaf, (0,)), data)
            return jax.tree.map(lambda leaf: jax.lax.expand_dims(leaf, (0,)), function(*only))
        if in_kernel.value:
            return jax.lax.map(lambda one: function(*one), data)
        return jax.vmap(function)(*data)

    return over


def rows_of(tree: PyTree) -> int:
    """The number of rows in a chunk, some of whose arrays are shared."""
    return max(len(leaf) for leaf in jax.tree.leaves(tree))


def over_rows(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """``vmap``, where an array of one row is shared by all."""

    def over(*data: PyTree) -> Tree:
        rows = rows_of(data)
        axes = jax.tree.map(lambda leaf: 0 if len(leaf) > 1 else None, data)
        data = jax.tree.map(lambda leaf: leaf if len(leaf) > 1 else leaf[0], data)
        return jax.vmap(function, axes, axis_size=rows)(*data)

    return over


def recurrence(
    step: Callable[[Tree, Array], tuple[Tree, Array]], terms: Tree, factors: np.ndarray
) -> Array:
    """What ``jax.lax.scan`` stacks, written out where that is quicker."""
    if len(factors) > _UNROLLED_UP_TO and not in_kernel.value:
        return jax.lax.scan(step, terms, jnp.asarray(factors))[1]
    kept = []
    for row in factors:
        terms, value = step(terms, row)
        kept.append(value)
    return jnp.stack(kept)


def in_memory(values: Array) -> Array:
    """``values``, computed once and not again by each of its readers. It has no gradient.

    XLA ignores an optimisation barrier on a CPU, but it cannot see into a loop that never runs.
    """

    def never(values: Array) -> Array:
        return (values.ravel()[0] > 1) & (values.ravel()[0] ** 2 < 0.5)

    return jax.lax.while_loop(never, jnp.zeros_like, values)


def convenient_length(length: int) -> int:
    """The length, raised to fill whole vectors, which is several times quicker on a CPU."""
    return length + -length % VECTOR if length > VECTOR // 2 else length
