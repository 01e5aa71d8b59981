"""Loops and functions that a CPU kernel wants arranged otherwise than an accelerator does."""

import math
from collections.abc import Callable
from functools import wraps
from typing import Any, Literal, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

Tree = TypeVar("Tree")

#: Who compiles a CPU's program: XLA as it likes, XLA as one kernel, or ``codegen``.
Maker = Literal["plain", "xla", "own"]
#: Set while a kernel is traced. It changes how sums are arranged, and nothing else.
traced_for = jax.make_user_context("plain")

VECTOR = 16
_UNROLLED_UP_TO = 11
#: In XLA's kernel a loop costs nothing but the copying of its terms.
_LARGE = 600
#: sin(2π t) / t / (1/4 − t²) for |t| ≤ 1/2, as a polynomial in t², to 4e-9.
_SINE: list[Any] = (
    np.polynomial.Chebyshev.interpolate(
        lambda square: np.sin(2 * np.pi * square**0.5) / square**0.5 / (0.25 - square), 5, (0, 0.25)
    )
    .convert(kind=np.polynomial.Polynomial)
    .coef.tolist()
)


def loops_are_free() -> bool:
    """Whether each object may loop as often as it needs to, at no cost to the others."""
    return traced_for.value != "plain"


def branches_are_free() -> bool:
    """Whether a second, cheaper way through is worth compiling, and only one of them is run."""
    return traced_for.value == "own"


def in_xla_kernel() -> bool:
    """Whether the code must take the few forms that XLA vectorises within a kernel."""
    return traced_for.value == "xla"


def each(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """``function`` over an object's exposures: vmap, or a loop where that is quicker."""

    def over(*data: PyTree) -> Tree:
        if len(jax.tree.leaves(data)[0]) == 1:
            only = jax.tree.map(lambda leaf: jax.lax.squeeze(leaf, (0,)), data)
            return jax.tree.map(lambda leaf: jax.lax.expand_dims(leaf, (0,)), function(*only))
        if loops_are_free():
            return jax.lax.map(lambda one: function(*one), data)
        return jax.vmap(function)(*data)

    return over


def rows_of(tree: PyTree) -> int:
    """The number of rows in a chunk, some of whose arrays are shared."""
    return max(len(leaf) for leaf in jax.tree.leaves(tree))


def with_rows(tree: Tree, rows: int) -> Tree:
    """A chunk on the host with zeros after its rows, apart from the arrays that are shared."""

    def filled(leaf: np.ndarray) -> np.ndarray:
        if len(leaf) in (1, rows):
            return leaf
        return np.concatenate([leaf, np.zeros((rows - len(leaf), *leaf.shape[1:]), leaf.dtype)])

    return jax.tree.map(filled, tree)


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
    small = jax.tree.leaves(terms)[0].size < _LARGE
    long = len(factors) > _UNROLLED_UP_TO and traced_for.value != "own"
    if long or (in_xla_kernel() and small):
        return jax.lax.scan(step, terms, jnp.asarray(factors))[1]
    kept = []
    for row in factors:
        terms, value = step(terms, row)
        kept.append(value)
    return jnp.stack(kept)


def in_memory(values: Array) -> Array:
    """The same, worked out once and not again for each of its neighbours. It has no gradient.

    XLA ignores an optimisation barrier on a CPU, but it cannot see into a loop that never runs.
    """

    def never(values: Array) -> Array:
        return (values.ravel()[0] > 1) & (values.ravel()[0] ** 2 < 0.5)

    return jax.lax.while_loop(never, jnp.zeros_like, values)


def spare(length: int, multiple: int) -> int:
    """What makes a length a multiple, for XLA's kernel, which is slow on any other."""
    return -length % multiple if in_xla_kernel() else 0


def convenient_length(length: int) -> int:
    """The length, raised to fill whole vectors, which is several times quicker on a CPU."""
    return length + -length % VECTOR if length > VECTOR // 2 else length


def ignores_zero_padding(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """Marks a function of arrays whose results are only extended if its arguments are, by zeros."""

    def padded(array: Array | np.ndarray) -> Array | np.ndarray:
        widths = [(0, convenient_length(length) - length) for length in array.shape]
        return np.pad(array, widths) if isinstance(array, np.ndarray) else jnp.pad(array, widths)

    @wraps(function)
    def call(*arrays: Array | np.ndarray) -> Tree:
        if not in_xla_kernel():
            return function(*arrays)
        return jax.tree.map(
            lambda result, like: result[tuple(map(slice, like.shape))],
            function(*map(padded, arrays)),
            jax.eval_shape(lambda: function(*arrays)),
        )

    return call


def sine(turns: Array) -> Array:
    """sin(2π turns). In float32 by a series, since XLA's own does not vectorise on a CPU."""
    if turns.dtype != jnp.float32:
        return jnp.sin(2 * math.pi * turns)
    return _sine(turns)


@jax.jit  # traced once for each shape
def _sine(turns: Array) -> Array:
    part = turns - jnp.floor(turns + 0.5)
    square = part * part
    series: Array | float = _SINE[-1]
    for factor in reversed(_SINE[:-1]):
        series = series * square + factor
    # With its zeros as factors, it is as precise at half a turn as at none.
    return part * (0.25 - square) * series
