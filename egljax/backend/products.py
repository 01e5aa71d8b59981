"""Sums of products, arranged as each device does them best."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from egljax.backend.arrays import in_xla_kernel

# Inside a kernel, XLA has fast code only for products of at most (32 × 128) (128 × 128).
_ROWS, _DEPTH, _COLUMNS, _VECTOR = 32, 128, 128, 8


def contract(subscripts: str, *operands: Array | np.ndarray) -> Array:
    """einsum at full precision, which a GPU does not use unasked. Tables take the data's type."""
    dtype = jnp.result_type(float, *(x for x in operands if not isinstance(x, np.ndarray)))
    # numpy does the casting, since JAX remembers a table as float32 once it has seen it so.
    cast = [jnp.asarray(x.astype(dtype)) for x in operands]
    dot = _dot_in_blocks if in_xla_kernel() else jax.lax.dot_general
    return jnp.einsum(subscripts, *cast, precision=jax.lax.Precision.HIGHEST, _dot_general=dot)


def column_sums(values: Array) -> Array:
    """The sum down each column. In its kernel, XLA vectorises it only as a product."""
    if in_xla_kernel():
        return contract("y,yx->x", np.ones(len(values)), values)
    return values.sum(0)


def total(values: Array) -> Array:
    """The sum of an image. Of a mask, its count in float32."""
    return column_sums(values.astype(jnp.float32) if values.dtype == bool else values).sum()


def _dot_in_blocks(
    left: Array, right: Array, axes: jax.lax.DotDimensionNumbers, *options: Any, **named: Any
) -> Array:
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
