"""The power of correlated noise in each mode of a lattice."""

import jax.numpy as jnp
from jaxtyping import Array

from egljax.geometry.numerics import total
from egljax.observe.exposures import pixel_axes
from egljax.observe.lattice import Grid, Lattice
from egljax.observe.psf import middle

#: No mode is taken to have less than this share of the noise power at k = 0.
_POWER_FLOOR = 0.01
#: For that floor, the power at k = 0 is at least this many times a pixel's variance.
_LEAST_AT_ZERO = 0.2


def relative_power(correlation: Array, grid: Grid, lattice: Lattice) -> Array:
    """The noise power of each mode, over that of white noise with the same variance in a pixel."""
    power = lattice.transform(grid, correlation, *pixel_axes(correlation, middle(correlation)))
    return jnp.maximum(power.real, _POWER_FLOOR * jnp.maximum(total(correlation), _LEAST_AT_ZERO))
