"""Filling masked pixels from their neighbours, linearly, so that noise is filled as light is.

The PSF leaves no light at the highest frequencies. The fill is the one that puts the least
power there, which for a lone pixel or column is an interpolation of high order.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from egljax.geometry.numerics import Tree, contract, total

#: A masked pixel with more masked ones than this in the 5×5 around it is part of a hole.
_MOST_MASKED_NEARBY = 8
_STEEPNESS, _LAGS = 10, 16
_TOLERANCE, _MOST_ITERATIONS = 1e-3, 40


def only_if(needed: Array, work: Callable[[Tree], Tree], state: Tree) -> Tree:
    """``work(state)`` or ``state``. Unlike cond under vmap, it is skipped if no object needs it."""
    again = jax.lax.while_loop(
        lambda both: both[0], lambda both: (jnp.zeros((), bool), work(both[1])), (needed, state)
    )
    return again[1]


def holes(masked: Bool[Array, "height width"]) -> Bool[Array, "height width"]:
    """The masked pixels that have too few neighbours to be filled."""
    height, width = masked.shape
    count = jnp.pad(masked.astype(jnp.float32), 2)
    rows: Any = sum(count[shift : shift + height] for shift in range(5))
    return masked & (
        sum(rows[:, shift : shift + width] for shift in range(5)) > _MOST_MASKED_NEARBY
    )


def fill(images: Float[Array, "copies height width"], missing: Array, psf_sigma: Array) -> Array:
    """Images that are zero where ``missing``, filled. ``psf_sigma`` is in pixels, along x and y."""
    down, across = (
        _low_pass(missing.shape[0], psf_sigma[1]),
        _low_pass(missing.shape[1], psf_sigma[0]),
    )

    def smoothed(image: Array) -> Array:
        return jnp.where(
            missing, contract("ay,yb->ab", down, contract("yx,xb->yb", image, across)), 0
        )

    def one(image: Array) -> Array:
        def roughness(values: Array) -> Array:
            return values - smoothed(values)

        return image + _solved(roughness, smoothed(image))

    return jax.lax.map(one, images)


def _solved(linear: Callable[[Array], Array], right: Array) -> Array:
    """By conjugate gradients. JAX's own is made of operations that a kernel does not have."""

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        solution, residual, direction, square, count = state
        moved = linear(direction)
        length = square / total(direction * moved)
        residual = residual - length * moved
        left = total(residual**2)
        following = residual + left / square * direction
        return solution + length * direction, residual, following, left, count + 1

    def unfinished(state: tuple[Array, ...]) -> Array:
        return (state[3] > _TOLERANCE**2 * first) & (state[4] < _MOST_ITERATIONS)

    first = total(right**2)
    state: tuple[Array, ...] = (jnp.zeros_like(right), right, right, first, jnp.int32(0))
    return jax.lax.while_loop(unfinished, step, state)[0]


def _low_pass(side: int, psf_sigma: Array) -> Float[Array, "side side"]:
    """A Butterworth filter that passes what a PSF of this size does."""
    k = (np.arange(2 * _LAGS) + 0.5) * np.pi / (2 * _LAGS)
    edge = jnp.sin(jnp.clip(3 / psf_sigma, 1.2, 2.3) / 2)
    transfer = 1 / (1 + (np.sin(k / 2).astype(edge.dtype) / edge) ** _STEEPNESS)
    kernel = contract("lk,k->l", np.cos(np.outer(np.arange(_LAGS), k)) / len(k), transfer)
    lag = abs(np.subtract.outer(np.arange(side), np.arange(side)))
    return jnp.append(kernel, 0)[np.minimum(lag, _LAGS)]
