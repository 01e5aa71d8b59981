"""The round Gaussian window in which an object is measured, and whether it is clear.

Its size comes from the PSFs and the stamp, and its place from the guess or the stamp's middle,
so neither it nor the flags that follow from it depend on the shear.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from egljax.calibration.filling import only_if
from egljax.geometry.ellipse import Ellipse, apply, congruent, inverse
from egljax.geometry.numerics import each
from egljax.observe.exposures import Exposures, Footprint
from egljax.observe.psf import Psf, PsfExpansion
from egljax.solver.observation import stand_in_for_unused
from egljax.solver.start import find_start, psf_start, to_world

DEFAULT_WINDOW = 2.0
#: In a narrower window, deconvolution would amplify the noise without bound. In PSF σ.
NARROWEST_WINDOW = 1.5
#: No edge or hole may come nearer than this, in σ of the window.
CLEARANCE = 3.5
#: The window shrinks to leave this much room to the stamp's edge.
_ROOM = 4.25
#: A peak within so many PSF σ of the stamp's middle is taken to be there: noise then moves no flag.
_CENTRED = 1.5


class Window(NamedTuple):
    """In the world frame."""

    place: Float[Array, "2"]  # about where the exposures show the object
    start: Float[Array, "2"]  # where the search for its deconvolved centre begins
    sigma: Float[Array, ""]
    psf_sigma: Float[Array, ""]

    def footprint(self, exposure: Exposures) -> Footprint:
        """The window in one exposure's pixels."""
        to_pixels = inverse(exposure.jacobian)
        moments = congruent(to_pixels, self.sigma**2 * jnp.eye(2, dtype=self.sigma.dtype))
        center = exposure.offset + apply(to_pixels, self.place)
        return Footprint(center, moments[0, 0], moments[0, 1], moments[1, 1])


def psf_core(psf: Psf) -> tuple[Ellipse, Array | None]:
    """Each PSF's core about its origin; and its oversampling, unless it is in the world frame."""
    if isinstance(psf, PsfExpansion):
        return psf.ellipse, None
    core = each(psf_start)(psf.image)
    return core._replace(center=core.center - psf.origin), psf.oversampling


def psf_in_world(core: Ellipse, oversampling: Array | None, frames: Exposures) -> Ellipse:
    """The same in the world frame."""
    if oversampling is not None:
        jacobian = frames.jacobian / oversampling[:, None, None]
        core = to_world(core, jacobian, jnp.zeros_like(core.center))
    return stand_in_for_unused(core, frames)


def choose_window(exposures: Exposures, psfs: Ellipse, guess: Array, ratio: Array) -> Window:
    """A window ``ratio`` times the size of the PSFs, each counted by its depth for a star."""
    depth = jnp.where(exposures.used, exposures.weight.max(1).max(1) / psfs.sigma**2, 0)
    share = depth / depth.sum()
    psf_sigma = jnp.sqrt(jnp.sum(share * psfs.sigma**2))

    frames = exposures._replace(image=None, weight=None)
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

    fitting = each(room)(frames).max() / _ROOM
    return unit._replace(sigma=jnp.clip(fitting, NARROWEST_WINDOW * psf_sigma, ratio * psf_sigma))
