"""Everything that a deconvolution reads, and where its lattice and mask lie."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from egljax.geometry.ellipse import Ellipse
from egljax.observe.exposures import Exposures, Footprint
from egljax.observe.lattice import Grid, Lattice, Modes
from egljax.observe.psf import Psf


class StampScene(NamedTuple):
    """Exposures with their PSFs. Without the first axis of each array, one exposure."""

    exposure: Exposures
    psf: Psf | None
    psf_ellipse: Ellipse | None  # in the world frame
    noise: Float[Array, "exposures lags lags"] | None  # autocorrelation, in units of 1 / weight

    def mask(self, anchor: Ellipse) -> Footprint:
        """The source basis, placed where this exposure shows the object."""
        if self.psf_ellipse is not None:
            anchor = anchor._replace(center=anchor.center + self.psf_ellipse.center)
        return Footprint.of(anchor, self.exposure)

    def convolved(self, anchor: Ellipse, share: float = 1.0) -> Footprint:
        """The source basis, widened by a share of the PSF's second moments."""
        if self.psf_ellipse is not None:
            anchor = Ellipse.from_covariance(
                anchor.center + self.psf_ellipse.center,
                anchor.covariance + share * self.psf_ellipse.covariance,
            )
        return Footprint.of(anchor, self.exposure)

    def lattice(self, grid: Grid, anchor: Ellipse) -> tuple[Footprint, Modes]:
        """The footprint that sets the lattice, and the PSF's transfer function on it."""
        # Only half, since a real PSF reaches further in k than a Gaussian of its size.
        footprint = self.convolved(anchor, 0.5)
        if self.psf is None:
            ones = jnp.ones_like(Lattice.of(footprint).wave_vectors(grid)[0])
            return footprint, Modes(ones, 0 * ones)
        jacobian = self.exposure.jacobian
        return footprint, self.psf.transfer(grid, footprint, jacobian, 1.3 * grid.reach)
