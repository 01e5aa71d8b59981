"""The pixel engine's operator: the paper's sums over a mask, each pixel with its own weight.

The convolved basis is band-limited, so its sums against any weights need only the weights'
lowest modes. β̂ is summed over those directly. For α̂, basis and weights are both put on one
small grid, which gives the sum over pixels at a cost that does not grow with their number.

In the subscripts, j is a function of the fit, k is κ₂, h and g are that grid's rows and columns,
and p tells cosines from sines. The grid is symmetric, so only half of its rows are drawn.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from egljax.basis import hermite
from egljax.basis.packing import size
from egljax.geometry.ellipse import Ellipse
from egljax.geometry.numerics import contract, each, total
from egljax.observe.exposures import LARGE, combined, sum_masked
from egljax.observe.fourier import data_sums
from egljax.observe.lattice import Grid, Lattice, Modes
from egljax.observe.operator import STATIC, Coverage, Frame, Sums, take
from egljax.observe.scene import StampScene


class Sampled(NamedTuple):
    """One exposure, ready for sums."""

    lattice: Lattice
    jacobian: Float[Array, "2 2"]
    offset: Float[Array, "2"]
    transfer: Modes
    data: Modes  # conj(PSF) × the transform of weight × data
    weight: Float[Array, "2 half points"]  # band-limited, on the small grid, by parity


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PixelOperator:
    """Weighted sums of the convolved basis over the pixels of a mask."""

    order: int = field(metadata=STATIC)
    grid: Grid = field(metadata=STATIC)
    sampled: Sampled
    coverage: Coverage
    band: Float[Array, "exposures bands"] | None

    @classmethod
    def prepare(
        cls, scene: StampScene, anchor: Ellipse, *, order: int, radius: float
    ) -> "PixelOperator":
        """Keep the pixels within ``radius`` σ of the anchor."""
        grid = Grid.for_order(order, radius)
        finer = _grid_for_weights(grid)

        def one(scene: StampScene) -> tuple[Sampled, Coverage]:
            exposure = scene.exposure
            outline, transfer = scene.lattice(grid, anchor)
            lattice, mask = Lattice.of(outline), scene.mask(anchor)

            def window(x: Array, y: Array, image: Array, weight: Array, share: Array) -> tuple:
                weight, x, y = share * weight, x - lattice.center[0], y - lattice.center[1]
                modes = lattice.transform(grid, weight * image, x, y)
                counts = total(share), total(weight * image**2)
                return modes, lattice.transform(finer, weight, x, y), counts

            data, weights, counts = sum_masked(window, exposure, mask, radius, LARGE)
            cell, smooth = lattice.cell(grid), _on_small_grid(finer, weights)
            transfer = transfer.folded(grid)
            sampled = Sampled(
                lattice,
                exposure.jacobian,
                exposure.offset,
                transfer,
                data.folded(grid).times(transfer.conjugate).scaled(cell),
                smooth * (4 * cell**2 / smooth.size),
            )
            return sampled, mask.coverage(exposure, radius, *counts)

        sampled, coverage = each(one)(scene)
        return cls(order, grid, sampled, combined(coverage), scene.exposure.band)

    def sums(self, ellipse: Ellipse) -> Sums:
        """α̂ and β̂ for a basis ellipse."""
        order, grid = self.order, self.grid

        def one(sampled: Sampled) -> Sums:
            frame = Frame.of(ellipse, sampled.jacobian, sampled.offset)
            inner, outer, phase = sampled.lattice.in_frame(grid, frame)
            beta = data_sums(order + 2, sampled.data.times(phase), inner, outer)
            kernel = sampled.transfer.times(phase.conjugate)
            alpha = _alpha(order, grid, sampled.weight, kernel, inner, outer)
            return frame.own(order, Sums(alpha, beta))

        return each(one)(self.sampled).total(self.band)


def _grid_for_weights(grid: Grid) -> Grid:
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


def _on_small_grid(grid: Grid, modes: Modes) -> Float[Array, "2 half points"]:
    """Re Σ modes exp(i κ·u) at twice as many points as modes: its even and odd parts by row."""
    points = 2 * grid.count
    rows = _over_first(grid, points, jnp.stack(modes)[None])[0]
    return contract("pkh,pkg->phg", _over_second(grid, points), rows)


def _alpha(
    order: int, grid: Grid, weight: Array, kernel: Modes, inner: Array, outer: Array
) -> Float[Array, "augmented n"]:
    """α̂ = Σ φ weight φ, where φ is a Hermite product convolved with the kernel.

    Its transform is (−i)^(a+b) h_a(inner) h_b(outer) × kernel, and ``outer`` depends on κ₂ alone.
    So only the n functions of the fit are drawn. Times the weight they go back to κ₂, where the
    sums for all of the augmented functions separate.
    """
    count, points, dtype = grid.count, weight.shape[-1], inner.dtype
    first = jnp.stack(kernel.scaled(jnp.exp(-inner * inner / 2)))
    rows = _over_first(grid, points, hermite.recur(order + 2, inner, first))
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
