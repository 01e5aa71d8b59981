"""The round Gaussian window in which an object is measured, and whether it is clear.

Its size comes from the PSFs and the stamp, and its place from the object's position alone, so
neither it nor the flags that follow from it depend on the shear.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from egljax.calibration.stamps.filling import only_if
from egljax.calibration.stamps.projection import GRID, K_SQUARED
from egljax.data.settings import NARROWEST_WINDOW
from egljax.geometry.ellipse import Ellipse, apply, congruent, determinant, inverse
from egljax.geometry.numerics import each
from egljax.observe.exposures import Exposures, PixelEllipse
from egljax.observe.psf import Psf, PsfExpansion
from egljax.solver.observation import stand_in_for_unused
from egljax.solver.start import find_start, psf_start

#: The window must have died away, at this k σ, before the PSF passes less than _FAINT.
_BAND, _FAINT = 5.25, 3e-3
#: The least σ of a window in pixels, at which it has died away by their Nyquist limit.
_FEWEST_PIXELS = _BAND / np.pi
#: No edge or hole may come nearer than this, in σ of the window.
CLEARANCE = 3.5
#: The window shrinks to leave this much room to the stamp's edge.
_ROOM = 4.25
#: A peak within so many PSF σ of the stamp's middle is taken to be there: noise then moves no flag.
_CENTRED = 1.5


class Window(NamedTuple):
    """An object's Gaussian window, with positions and sizes in the world frame."""

    place: Float[Array, "2"]  # about where the exposures show the object
    start: Float[Array, "2"]  # where the search for its deconvolved centre begins
    sigma: Float[Array, ""]
    psf_sigma: Float[Array, ""]

    def footprint(self, exposure: Exposures) -> PixelEllipse:
        """The window in one exposure's pixels."""
        to_pixels = inverse(exposure.jacobian)
        moments = congruent(to_pixels, self.sigma**2 * jnp.eye(2, dtype=self.sigma.dtype))
        center = exposure.offset + apply(to_pixels, self.place)
        return PixelEllipse(center, moments[0, 0], moments[0, 1], moments[1, 1])


class Core(NamedTuple):
    """A PSF's core, in the image's pixels or in the world frame, and the window that it needs."""

    ellipse: Ellipse
    narrowest: Float[Array, " exposures"]  # the window's σ over the core's major axis

    @classmethod
    def of(cls, psf: Psf) -> "Core":
        """The core of one exposure's PSF. An expansion's is in the world frame."""
        if isinstance(psf, PsfExpansion):
            core = psf.ellipse
        else:
            core = psf_start(psf.image)
            center = (core.center - psf.origin) / psf.oversampling
            core = Ellipse(center, core.mu - jnp.log(psf.oversampling), core.eta)
        moments = NARROWEST_WINDOW**2 * core.covariance
        footprint = PixelEllipse(0 * core.center, moments[0, 0], moments[0, 1], moments[1, 1])
        transfer = psf.transfer(GRID, footprint, jnp.eye(2, dtype=moments.dtype), GRID.reach)
        k = np.sqrt(K_SQUARED).astype(moments.dtype) / NARROWEST_WINDOW
        band_edge = jnp.where(transfer.power < _FAINT**2, k, jnp.inf).min(0).min()
        return cls(core, _BAND / band_edge)


def choose_window(exposures: Exposures, core: Core, guess: Array, ratio: Array) -> Window:
    """A window ``ratio`` times the size of the PSFs, each counted by its depth for a star."""
    psfs = stand_in_for_unused(core.ellipse, exposures)
    depth = jnp.where(exposures.used, exposures.weight.max(1).max(1) / psfs.sigma**2, 0)
    share = depth / depth.sum()
    psf_sigma = jnp.sqrt(jnp.sum(share * psfs.sigma**2))

    frames = exposures._replace(image=None, weight=None)  # type: ignore[arg-type]
    first = jax.tree.map(lambda leaf: leaf[jnp.argmax(frames.used)], frames)
    middle = apply(first.jacobian, (first.extent - 1) / 2 - first.offset)
    placed = jnp.isfinite(guess[:2]).all()
    guessed = apply(exposures.jacobian[0], guess[:2] - exposures.offset[0])
    found = only_if(~placed, lambda _: find_start(exposures, guess).center, guessed)
    centred = jnp.sum((found - middle) ** 2) < (_CENTRED * psf_sigma) ** 2
    place = jnp.where(centred & ~placed, middle, found)
    start = found - jnp.sum(share[:, None] * psfs.center, 0)
    unit = Window(place, start, jnp.ones_like(psf_sigma), psf_sigma)

    def room(frame: Exposures) -> Array:
        return jnp.where(frame.used, unit.footprint(frame).clearance(frame.extent), 0)

    major = psfs.sigma * jnp.exp(jnp.sqrt(jnp.sum(psfs.eta**2, -1)) / 2)
    needed = jnp.sum(jnp.where(frames.used, share * core.narrowest * major, 0))
    fitting = jnp.minimum(each(room)(frames).max() / _ROOM, ratio * psf_sigma)
    # A finely sampled PSF passes modes that the pixels fold back, so the window must not.
    pixel = jnp.where(frames.used, jnp.sqrt(abs(determinant(frames.jacobian))), 0).max()
    needed = jnp.maximum(needed, _FEWEST_PIXELS * pixel)
    return unit._replace(
        sigma=jnp.maximum(fitting, jnp.maximum(needed, NARROWEST_WINDOW * psf_sigma))
    )
