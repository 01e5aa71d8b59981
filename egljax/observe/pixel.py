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
from egljax.geometry.numerics import contract, each, overlaps, total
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
    weight: Float[Array, "points points"]  # band-limited, on the small grid


def _finer(grid: Grid) -> Grid:
    """The modes of a product of two basis functions, which reach about √2 times as far."""
    return Grid(4 * math.ceil(1.3 * grid.count / 4), grid.step)


@cache
def _synthesis(grid: Grid, points: int) -> tuple[np.ndarray, np.ndarray]:
    """Real matrices that sum modes onto ``points`` points of a period: over κ₁, then over κ₂."""
    u = (np.arange(points) + 0.5 - points / 2) * 2 * grid.reach / points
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


def _basis_on_grid(
    order: int, grid: Grid, points: int, kernel: Modes, inner: Array, outer: Array
) -> Float[Array, "n points points"]:
    """φ: each Hermite product to ``order``, convolved with the kernel.

    Its transform is (−i)^(a+b) h_a(inner) h_b(outer) × kernel, and ``outer`` depends on κ₂ alone.
    So the sum over κ₁ is needed only for each a.
    """

    def by_second(real: Array, imag: Array) -> Array:
        """A row for each κ₂: the real parts along κ₁, and then the imaginary ones."""
        return jnp.concatenate([part.reshape(-1, grid.count).T for part in (real, imag)], 1)

    first, second = _synthesis(grid, points)
    inner = by_second(inner, inner)
    h_a = hermite.recur(order, inner, by_second(*kernel) * jnp.exp(-inner * inner / 2))
    half = contract("akj,gj->akg", h_a, first).reshape(order + 1, -1, points)
    a, b = hermite.powers(order)
    waves = (second[: grid.count] - 1j * second[grid.count :]).T * (-1j) ** (a + b)[:, None, None]
    waves = np.stack([waves.real, -waves.imag], -1).reshape(len(a), points, -1)
    h_b = take(hermite.hermite_functions(order, jnp.repeat(outer[: grid.count], 2)), b)
    return contract("nhk,nkg->nhg", waves.astype(inner.dtype) * h_b[:, None], take(half, a))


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
            sampled = Sampled(
                lattice,
                exposure.jacobian,
                exposure.offset,
                Modes(*map(grid.folded, transfer)),
                Modes(*map(grid.folded, data.times(transfer.conjugate).scaled(cell))),
                smooth * (2 * cell**2 / smooth.size),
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
            phi = _basis_on_grid(order + 2, grid, len(sampled.weight), kernel, inner, outer)
            return frame.own(order, Sums(overlaps(phi, sampled.weight, size(order)), beta))

        return each(one)(self.sampled).total(self.band)
