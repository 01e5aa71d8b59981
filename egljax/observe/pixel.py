"""The pixel engine's operator: the paper's sums over a mask, each pixel with its own weight.

The convolved basis is band-limited, so its sums against any weights need only the weights'
lowest modes. β̂ is summed over those directly. For α̂, basis and weights are both put on one
small grid, which gives the sum over pixels at a cost that does not grow with their number.
"""

import math
from dataclasses import dataclass, field
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from egljax.basis import hermite
from egljax.basis.packing import size
from egljax.geometry.ellipse import Ellipse
from egljax.geometry.numerics import contract, each, total
from egljax.observe.exposures import combined
from egljax.observe.fourier import data_sums
from egljax.observe.lattice import Grid, Lattice, Modes
from egljax.observe.operator import STATIC, Coverage, Frame, Sums, take
from egljax.observe.scene import StampScene
from egljax.observe.windows import LARGE, sum_masked


class Sampled(NamedTuple):
    """One exposure, ready for sums."""

    lattice: Lattice
    jacobian: Float[Array, "2 2"]
    offset: Float[Array, "2"]
    transfer: Modes
    data: Modes  # conj(PSF) × the transform of weight × data
    weight: Float[Array, "2 half points"]  # band-limited, on the small grid, by parity


def _finer(grid: Grid) -> Grid:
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


def _on_grid(grid: Grid, modes: Modes) -> Array:
    """Re Σ modes exp(i κ·u), at twice as many points as there are modes on a side."""
    points = 2 * grid.count
    first, second = _synthesis(grid, points)
    half = contract("gj,jk->gk", first, jnp.concatenate(modes))
    return contract("kh,gk->hg", second, jnp.concatenate([half[:points], half[points:]], -1))


def _by_parity(weight: Float[Array, "points points"]) -> Float[Array, "2 half points"]:
    """Each row of the upper half, plus and minus its mirror image. Columns run outward, twice."""
    upper = np.arange(len(weight) // 2, len(weight))
    halves = np.stack([upper, len(weight) - 1 - upper])
    top, bottom = (take(weight, rows[:, None], halves.ravel()) for rows in halves)
    return top + np.array([1, -1], weight.dtype)[:, None, None] * bottom


def _rows_of_basis(
    order: int, grid: Grid, points: int, kernel: Modes, inner: Array
) -> Float[Array, "a columns 2 points"]:
    """h_a(inner) × kernel, summed over κ₁ onto the small grid: real and imaginary parts."""
    place = np.arange(inner.size).reshape(-1, grid.count).T
    both = jnp.concatenate(kernel.scaled(jnp.exp(-inner * inner / 2))).ravel()
    first = take(both, np.concatenate([place, place + inner.size], 1))
    h_a = hermite.recur(order, take(inner.ravel(), np.tile(place, 2)), first)
    waves = np.exp(1j * np.outer(grid.signed, _points(grid, points)[points // 2 :]))
    sums = contract("rj,jg->rg", h_a.reshape(-1, len(waves)), np.hstack([waves.real, waves.imag]))
    sums = sums.reshape(order + 1, grid.count, 2, 2, points // 2)
    # The point −u has the same sum of cosines, and the opposite one of sines.
    signs = np.array([[-1, 1], [1, -1]], inner.dtype)[..., None]
    rows = sums[..., :1, :] + signs * sums[:, :, ::-1, 1:]
    return jax.lax.collapse(rows, 3)


def _alpha(
    order: int, grid: Grid, weight: Array, kernel: Modes, inner: Array, outer: Array
) -> Float[Array, "augmented n"]:
    """Σ φ weight φ, where φ is a Hermite product convolved with the kernel.

    Its transform is (−i)^(a+b) h_a(inner) h_b(outer) × kernel, and ``outer`` depends on κ₂ alone.
    So only the n functions of the fit are drawn. Times the weight they go back to κ₂, where the
    sums for all of the augmented functions separate.
    """
    count, points, dtype = grid.count, weight.shape[-1], inner.dtype
    rows = _rows_of_basis(order + 2 + -(order + 3) % 4, grid, points, kernel, inner)
    h_b = hermite.hermite_table(order + 2, outer[:count])
    # Cosines give the part of an image that is even in the row's number, and sines the odd part.
    upper = _synthesis(grid, points)[1].reshape(2, count, points)[..., points // 2 :]
    waves = jnp.broadcast_to(upper.astype(dtype), (size(order), *upper.shape))

    k, part = np.arange(count), np.arange(2)[:, None]
    c, d = (power[:, None, None] for power in hermite.powers(order))
    turn = (-1j) ** (c + d + part)
    signs = (turn.real - turn.imag).round()
    drawn = (
        take(rows, c, k, (c + d + part) % 2) * (take(h_b, k, d) * signs.astype(dtype))[..., None]
    )
    images = contract("jpkh,jpkg->jphg", waves, drawn)
    weighted = weight[0] * images + weight[1] * images[:, ::-1]
    back = contract("jpkh,jphg->jpkg", waves, weighted)

    rows = jax.lax.collapse(rows.transpose(1, 0, 2, 3), 1, 3)
    by_column = jax.lax.collapse(contract("jpkg,krg->kjpr", back, rows), 2)
    sums = contract(
        "jbk,kjr->jbr",
        jnp.broadcast_to(h_b.T.ravel(), (len(back), h_b.size)).reshape(len(back), -1, count),
        by_column,
    )
    a, b = (power[:, None] for power in hermite.powers(order + 2))
    j, odd, turn = np.arange(size(order)), (a + b) % 2, (-1j) ** (a + b)
    of_cosine, of_sine = (
        take(sums, j, b, p * rows.shape[1] + 2 * a + (odd ^ p)) * factor.round().astype(dtype)
        for p, factor in enumerate((turn.real - turn.imag, turn.real + turn.imag))
    )
    return of_cosine + of_sine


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
        finer = _finer(grid)

        def one(scene: StampScene) -> tuple[Sampled, Coverage]:
            exposure = scene.exposure
            footprint, transfer = scene.lattice(grid, anchor)
            lattice, mask = Lattice.of(footprint), scene.mask(anchor)

            def window(x: Array, y: Array, image: Array, weight: Array, share: Array) -> tuple:
                weight, x, y = share * weight, x - lattice.center[0], y - lattice.center[1]
                modes = lattice.transform(grid, weight * image, x, y)
                counts = total(share), total(weight * image**2)
                return modes, lattice.transform(finer, weight, x, y), counts

            data, weights, counts = sum_masked(window, exposure, mask, radius, LARGE)
            cell, smooth = lattice.cell(grid), _on_grid(finer, weights)
            transfer = transfer.folded(grid)
            sampled = Sampled(
                lattice,
                exposure.jacobian,
                exposure.offset,
                transfer,
                data.folded(grid).times(transfer.conjugate).scaled(cell),
                _by_parity(smooth) * (2 * cell**2 / smooth.size),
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
