"""The pixel engine's operator: the paper's sums over a mask, each pixel with its own weight.

The convolved basis is band-limited, so its sums against any weights need only the weights'
lowest modes. β̂ is summed over those directly. For α̂, basis and weights are both put on one
small grid, which gives the sum over pixels at a cost that does not grow with their number.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
from jaxtyping import Array, Float

from egljax.geometry.ellipse import Ellipse
from egljax.geometry.numerics import each, total
from egljax.observe import small_grid
from egljax.observe.exposures import combined
from egljax.observe.fourier import data_sums
from egljax.observe.lattice import Grid, Lattice, Modes
from egljax.observe.operator import STATIC, Coverage, Frame, Sums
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
        finer = small_grid.for_weights(grid)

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
            cell, smooth = lattice.cell(grid), small_grid.draw(finer, weights)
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
            alpha = small_grid.alpha(order, grid, sampled.weight, kernel, inner, outer)
            return frame.own(order, Sums(alpha, beta))

        return each(one)(self.sampled).total(self.band)
