"""The pixel engine's α̂, summed on a small grid that holds the band-limited basis and weights.

In the subscripts, j is a function of the fit, k is κ₂, h and g are the grid's rows and columns,
and p tells cosines from sines. The grid is symmetric, so only half of its rows are drawn.
"""

import math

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


def _angles(grid: Grid, points: int) -> np.ndarray:
    """κ u, for each positive κ and each point of the upper half of a period."""
    return np.outer(grid.positive, (np.arange(points // 2) + 0.5) * 2 * grid.reach / points)


def _over_second(grid: Grid, points: int) -> Float[np.ndarray, "2 columns half"]:
    """What sums real parts over κ₂ to an image's even part, and imaginary ones to its odd part."""
    angles = _angles(grid, points)
    return np.stack([np.cos(angles), -np.sin(angles)])


def _over_first(
    grid: Grid, points: int, modes: Float[Array, "a 2 rows columns"]
) -> Float[Array, "a 2 columns points"]:
    """Real and imaginary parts, summed over κ₁ onto points that run outward, up and then down."""
    modes, angles = modes.reshape(-1, 2, 2, grid.count, grid.count), _angles(grid, points)
    # The wave of −κ₁ has the same cosine, and the opposite sine. So has that at the point −u.
    cosines = contract("apjk,jg->apkg", modes[:, :, 0] + modes[:, :, 1], np.cos(angles))
    sines = contract("apjk,jg->apkg", modes[:, :, 0] - modes[:, :, 1], np.sin(angles))
    turned = sines[:, ::-1] * np.array([-1, 1], modes.dtype)[:, None, None]
    return jnp.concatenate([cosines + turned, cosines - turned], -1)


def draw(grid: Grid, modes: Modes) -> Float[Array, "2 half points"]:
    """Re Σ modes exp(i κ·u) at twice as many points as modes: its even and odd parts by row."""
    points = 2 * grid.count
    rows = _over_first(grid, points, jnp.stack(modes)[None])[0]
    return contract("pkh,pkg->phg", _over_second(grid, points), rows)


def alpha(
    order: int, grid: Grid, weight: Array, kernel: Modes, inner: Array, outer: Array
) -> Float[Array, "augmented n"]:
    """Σ φ weight φ, where φ is a Hermite product convolved with the kernel.

    Its transform is (−i)^(a+b) h_a(inner) h_b(outer) × kernel, and ``outer`` depends on κ₂ alone.
    So only the n functions of the fit are drawn. Times the weight they go back to κ₂, where the
    sums for all of the augmented functions separate.
    """
    count, points, dtype = grid.count, weight.shape[-1], inner.dtype
    first = jnp.stack(kernel.scaled(jnp.exp(-inner * inner / 2)))
    rows = _over_first(grid, points, hermite.recur(order + 2 + spare(order + 3, 4), inner, first))
    rows = jax.lax.collapse(rows, 0, 2)
    h_b = hermite.hermite_table(order + 2, outer[:count])
    upper = _over_second(grid, points)

    def through_weight(which: Array, factors: Array) -> Array:
        waves = upper.astype(dtype) * factors[..., None]
        even, odd = (
            contract("kh,kg->hg", waves[p], jax.lax.dynamic_index_in_dim(rows, which[p], 0, False))
            for p in range(2)
        )
        weighted = weight[0] * even + weight[1] * odd, weight[0] * odd + weight[1] * even
        return jnp.stack([contract("kh,hg->kg", upper[p], weighted[p]) for p in range(2)])

    k, part = np.arange(count), np.arange(2)[:, None]
    c, d = (power[:, None, None] for power in hermite.powers(order))
    turn = (-1j) ** (c + d + part)
    factors = take(h_b, k, d) * (turn.real - turn.imag).round().astype(dtype)
    back = each(through_weight)((2 * c + (c + d + part) % 2)[..., 0].astype(np.uint32), factors)

    by_column = jax.lax.collapse(contract("jpkg,rkg->kjpr", back, rows), 2)
    for_each = jnp.broadcast_to(h_b.T.ravel(), (len(back), h_b.size))
    sums = contract("jbk,kjr->jbr", for_each.reshape(len(back), -1, count), by_column)
    a, b = (power[:, None] for power in hermite.powers(order + 2))
    j, odd, turn = np.arange(size(order)), (a + b) % 2, (-1j) ** (a + b)
    of_cosine, of_sine = (
        take(sums, j, b, p * len(rows) + 2 * a + (odd ^ p)) * factor.round().astype(dtype)
        for p, factor in enumerate((turn.real - turn.imag, turn.real + turn.imag))
    )
    return of_cosine + of_sine
