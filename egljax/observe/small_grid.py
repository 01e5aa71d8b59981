"""The pixel engine's α̂, summed on a small grid that holds the band-limited basis and weights.

In the subscripts, j is a function of the fit, k is κ₂, h and g are the grid's rows and columns,
and p tells cosines from sines. The grid is symmetric, so only half of its rows are drawn.
"""

import math
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from egljax.backend.arrays import spare
from egljax.basis import hermite
from egljax.basis.packing import size
from egljax.geometry.numerics import contract, each
from egljax.observe.lattice import Grid, Modes
from egljax.observe.operator import take


def for_weights(grid: Grid) -> Grid:
    """The modes of a product of two basis functions, which reach about √2 times as far."""
    return Grid(4 * math.ceil(1.3 * grid.count / 4), grid.step)


def _points(grid: Grid, points: int) -> np.ndarray:
    return (np.arange(points) + 0.5 - points / 2) * 2 * grid.reach / points


@cache
def _synthesis(grid: Grid, points: int) -> tuple[np.ndarray, np.ndarray]:
    """Real matrices that sum modes onto ``points`` points of a period: over κ₁, then over κ₂."""
    u = _points(grid, points)
    first, second = np.exp(1j * np.outer(u, grid.signed)), np.exp(1j * np.outer(grid.positive, u))
    return (
        np.block([[first.real, -first.imag], [first.imag, first.real]]),
        np.concatenate([second.real, -second.imag]),
    )


def draw(grid: Grid, modes: Modes) -> Array:
    """Re Σ modes exp(i κ·u), at twice as many points as there are modes on a side."""
    points = 2 * grid.count
    first, second = _synthesis(grid, points)
    half = contract("gj,jk->gk", first, jnp.concatenate(modes))
    return contract("kh,gk->hg", second, jnp.concatenate([half[:points], half[points:]], -1))


def by_parity(weight: Float[Array, "points points"]) -> Float[Array, "2 half points"]:
    """Each row of the upper half, plus and minus its mirror image. Columns run outward, twice."""
    upper = np.arange(len(weight) // 2, len(weight))
    halves = np.stack([upper, len(weight) - 1 - upper])
    top, bottom = (take(weight, rows[:, None], halves.ravel()) for rows in halves)
    return top + np.array([1, -1], weight.dtype)[:, None, None] * bottom


def _rows_of_basis(
    order: int, grid: Grid, points: int, kernel: Modes, inner: Array
) -> Float[Array, "a columns 2 points"]:
    """h_a(inner) × kernel, summed over κ₁ onto the small grid: real and imaginary parts."""
    both = jnp.stack(kernel.scaled(jnp.exp(-inner * inner / 2)))
    h_a = hermite.recur(order, inner, both).reshape(order + 1, 2, 2, grid.count, grid.count)
    # The wave of −κ₁ has the same cosine, and the opposite sine. So has that at the point −u.
    angles = np.outer(grid.positive, _points(grid, points)[points // 2 :])
    cosines = contract("apjk,jg->apkg", h_a[:, :, 0] + h_a[:, :, 1], np.cos(angles))
    sines = contract("apjk,jg->apkg", h_a[:, :, 0] - h_a[:, :, 1], np.sin(angles))
    signs = np.array([[-1, 1], [1, -1]], inner.dtype)[:, None, :, None]
    rows = cosines[..., None, :] + signs * sines[:, ::-1, :, None]
    return jax.lax.collapse(rows, 3).swapaxes(1, 2)


def alpha(
    order: int, grid: Grid, weight: Array, kernel: Modes, inner: Array, outer: Array
) -> Float[Array, "augmented n"]:
    """Σ φ weight φ, where φ is a Hermite product convolved with the kernel.

    Its transform is (−i)^(a+b) h_a(inner) h_b(outer) × kernel, and ``outer`` depends on κ₂ alone.
    So only the n functions of the fit are drawn. Times the weight they go back to κ₂, where the
    sums for all of the augmented functions separate.
    """
    count, points, dtype = grid.count, weight.shape[-1], inner.dtype
    rows = _rows_of_basis(order + 2 + spare(order + 3, 4), grid, points, kernel, inner)
    h_b = hermite.hermite_table(order + 2, outer[:count])
    # Cosines give the part of an image that is even in the row's number, and sines the odd part.
    upper = _synthesis(grid, points)[1].reshape(2, count, points)[..., points // 2 :]

    def through_weight(first: Array, factors: Array) -> Array:
        drawn = rows_by_part.at[first].get(mode="promise_in_bounds") * factors[..., None]
        images = contract("pkh,pkg->phg", upper, drawn)
        return contract("pkh,phg->pkg", upper, weight[0] * images + weight[1] * images[::-1])

    rows_by_part = jax.lax.collapse(rows.swapaxes(1, 2), 0, 2)
    k, part = np.arange(count), np.arange(2)[:, None]
    c, d = (power[:, None, None] for power in hermite.powers(order))
    turn = (-1j) ** (c + d + part)
    factors = take(h_b, k, d) * (turn.real - turn.imag).round().astype(dtype)
    back = each(through_weight)((2 * c + (c + d + part) % 2)[..., 0].astype(np.uint32), factors)

    rows = jax.lax.collapse(rows.transpose(1, 0, 2, 3), 1, 3)
    by_column = jax.lax.collapse(contract("jpkg,krg->kjpr", back, rows), 2)
    for_each = jnp.broadcast_to(h_b.T.ravel(), (len(back), h_b.size))
    sums = contract("jbk,kjr->jbr", for_each.reshape(len(back), -1, count), by_column)
    a, b = (power[:, None] for power in hermite.powers(order + 2))
    j, odd, turn = np.arange(size(order)), (a + b) % 2, (-1j) ** (a + b)
    of_cosine, of_sine = (
        take(sums, j, b, p * rows.shape[1] + 2 * a + (odd ^ p)) * factor.round().astype(dtype)
        for p, factor in enumerate((turn.real - turn.imag, turn.real + turn.imag))
    )
    return of_cosine + of_sine
