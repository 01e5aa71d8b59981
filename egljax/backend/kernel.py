"""What code needs when XLA compiles it to a single CPU kernel (see ``egljax.batch.serial``)."""

import math
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array

Tree = TypeVar("Tree")

#: Set while such code is traced. It changes how sums are arranged, and nothing else.
in_kernel = jax.make_user_context(False)

# Inside a kernel, XLA has fast code only for products of at most (32 × 128) (128 × 128).
_ROWS, _DEPTH, _COLUMNS, _VECTOR = 32, 128, 128, 8


def stored(tree: Tree) -> Tree:
    """The same values, worked out once. XLA would repeat the work in every loop that uses them.

    It also keeps XLA from folding a transpose into a product, which it then cannot vectorise.
    """
    if not in_kernel.value:
        return tree
    return set_xla_metadata(_pass_through(tree), inlineable="false")


@jax.jit
def _pass_through(tree: Tree) -> Tree:
    return jax.lax.optimization_barrier(tree)


def dot_in_blocks(left: Array, right: Array, axes: Any, *options: Any, **named: Any) -> Array:
    """``dot_general``, as a batch of products that are small enough."""
    (left_summed, right_summed), (left_batch, right_batch) = axes
    left_free = [k for k in range(left.ndim) if k not in (*left_summed, *left_batch)]
    right_free = [k for k in range(right.ndim) if k not in (*right_summed, *right_batch)]
    batch, rows, depth = (
        [left.shape[k] for k in ks] for ks in (left_batch, left_free, left_summed)
    )
    columns = [right.shape[k] for k in right_free]
    b, m, k, n = map(math.prod, (batch, rows, depth, columns))
    if min(m, k, n) <= 2:
        return jax.lax.dot_general(left, right, axes, *options, **named)
    left = left.transpose(*left_batch, *left_free, *left_summed).reshape(b, m, k)
    right = right.transpose(*right_batch, *right_summed, *right_free).reshape(b, k, n)
    down = _blocks(m, _COLUMNS if n <= _ROWS else _ROWS, 1)
    deep, across = _blocks(k, _DEPTH, 1), _blocks(n, _COLUMNS, _VECTOR)
    left = _split(left, down, deep).transpose(0, 3, 1, 2, 4)[:, :, :, None]
    right = _split(right, deep, across).transpose(0, 1, 3, 2, 4)[:, :, None]
    lead = (b, deep[0], down[0], across[0])
    left, right = (
        jnp.broadcast_to(side, lead + side.shape[-2:]).reshape(-1, *side.shape[-2:])
        for side in (left, right)
    )
    blocks = jax.lax.batch_matmul(left, right).reshape(*lead, down[1], across[1]).sum(1)
    whole = blocks.transpose(0, 1, 3, 2, 4).reshape(b, math.prod(down), math.prod(across))
    return whole[:, :m, :n].reshape(*batch, *rows, *columns)


def _blocks(length: int, most: int, multiple: int) -> tuple[int, int]:
    """How many equal blocks cover a length, and how long each is."""
    fewest = math.ceil(length / most)
    exact = (count for count in range(fewest, 2 * fewest) if length % (count * multiple) == 0)
    count = next(exact, fewest)
    return count, multiple * math.ceil(length / count / multiple)


def _split(matrices: Array, rows: tuple[int, int], columns: tuple[int, int]) -> Array:
    _, height, width = matrices.shape
    padding = [(0, 0, 0), (0, math.prod(rows) - height, 0), (0, math.prod(columns) - width, 0)]
    return jax.lax.pad(matrices, matrices.dtype.type(0), padding).reshape(-1, *rows, *columns)
