"""Everything that a deconvolution reads, and where its lattice and mask lie."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from egljax.geometry.ellipse import Ellipse
from egljax.observe.exposures import Exposures, PixelEllipse
from egljax.observe.lattice import Grid, Lattice, Modes
from egljax.observe.psf import Psf


class StampScene(NamedTuple):
    """Exposures with their PSFs. Without the first axis of each array, one exposure."""

    exposure: Exposures
    psf: Psf | None
    psf_ellipse: Ellipse | None  # in the world frame
    noise: Float[Array, "exposures lags lags"] | None  # the correlation: 1 at zero lag

    def mask(self, anchor: Ellipse) -> PixelEllipse:
        """The source basis, placed where this exposure shows the object."""
        if self.psf_ellipse is not None:
            anchor = anchor._replace(center=anchor.center + self.psf_ellipse.center)
        return PixelEllipse.of(anchor, self.exposure)

    def convolved(self, anchor: Ellipse, share: float = 1.0) -> PixelEllipse:
        """The source basis, widened by a share of the PSF's second moments."""
        if self.psf_ellipse is not None:
            anchor = Ellipse.from_covariance(
                anchor.center + self.psf_ellipse.center,
                anchor.covariance + share * self.psf_ellipse.covariance,
            )
        return PixelEllipse.of(anchor, self.exposure)

    def lattice(self, grid: Grid, anchor: Ellipse) -> tuple[PixelEllipse, Modes]:
        """The outline that sets the lattice, and the PSF's transfer function on it."""
        # Only half, since a real PSF reaches further in k than a Gaussian of its size.
        outline = self.convolved(anchor, 0.5)
        if self.psf is None:
            ones = jnp.ones_like(Lattice.of(outline).wave_vectors(grid)[0])
            return outline, Modes(ones, 0 * ones)
        jacobian = self.exposure.jacobian
        return outline, self.psf.transfer(grid, outline, jacobian, 1.3 * grid.reach)
