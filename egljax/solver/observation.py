"""One object's input as it is given, and the cleaning that makes it safe to sum over.

Pixels and weights are scaled by powers of two to about one, so that float32 holds any units.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from egljax.basis.expansion import Expansion
from egljax.data.screening import Problem
from egljax.data.settings import Rules
from egljax.geometry.ellipse import Ellipse, apply, determinant, inverse
from egljax.geometry.numerics import contract, each, power_of_two_below, select, total
from egljax.noise.model import Noise
from egljax.noise.traced import estimate_variance
from egljax.observe.exposures import Exposures
from egljax.observe.psf import PsfExpansion, PsfImage

#: Shares of a PSF image's light.
_LEAST_NET_FLUX, _MOST_MISSING_FLUX = 1e-3, 1e-4


class Pixels(NamedTuple):
    """The stamps of one object and what places them. Padding is NaN."""

    image: Float[Array, "exposures height width"]
    extent: Float[Array, "exposures 2"]
    jacobian: Float[Array, "exposures 2 2"]
    offset: Float[Array, "exposures 2"]
    sky: Float[Array, " exposures"]
    flux_scale: Float[Array, " exposures"]
    band: Float[Array, "exposures bands"] | None = None  # 1 for its own, if there are several


class Observation(NamedTuple):
    """All that is given for one object."""

    pixels: Pixels
    guess: Float[Array, "5"]
    psf: PsfImage | Expansion | None
    #: Each member has an axis of exposures. Without an inverse variance, the level is estimated.
    noise: Noise
    rules: Rules
    #: Each pixel's variance × its weight, where shot noise was taken out of the weights.
    excess_variance: Float[Array, "exposures height width"] | None = None


class Units(NamedTuple):
    """The factors and the frame that take the solver's values back to the user's."""

    flux: Float[Array, ""]  # the user's flux of a scaled pixel of one
    noise: Float[Array, ""]  # the σ of a scaled pixel whose scaled weight is one
    origin: Float[Array, "2"]  # the first exposure's offset, as the solver has it
    jacobian: Float[Array, "2 2"]  # the first exposure's


def clean_psf(psf: PsfImage | Expansion) -> tuple[PsfImage | PsfExpansion, Bool[Array, " x"]]:
    """Each exposure's PSF with unit flux, and whether it was unusable and has been replaced."""

    def image(psf: PsfImage) -> tuple[PsfImage, Array]:
        values = jnp.where(jnp.isfinite(psf.image), psf.image, 0)
        flux = total(values)
        usable = flux > _LEAST_NET_FLUX * total(abs(values))
        values = jnp.where(usable, values * (1 / jnp.where(usable, flux, 1)), 0)
        # A NaN counts only if its row and column suggest that there would be light in it.
        rows = contract("yx,x->y", values, np.ones(values.shape[1]))
        holes = jnp.where(jnp.isfinite(psf.image), 0, rows[:, None]).sum(0)
        missing = jnp.sum(holes * values.sum(0))
        return psf._replace(image=values), ~usable | (missing > _MOST_MISSING_FLUX)

    def expansion(psf: Expansion) -> tuple[PsfExpansion, Array]:
        b, sigma, eta = map(jnp.asarray, psf)
        usable = jnp.isfinite(b).all() & jnp.isfinite(eta).all() & jnp.isfinite(sigma)
        usable &= (psf.flux > 0) & (sigma > 0)
        psf = select(usable, psf, Expansion(np.eye(1, len(b), dtype=b.dtype)[0], 1, 0))
        return PsfExpansion(jnp.asarray(psf.b) / psf.flux, psf.ellipse, None), ~usable

    return each(image)(psf) if isinstance(psf, PsfImage) else each(expansion)(psf)


def clean_pixels(
    pixels: Pixels, bad_psf: Array | None, noise: Noise
) -> tuple[Exposures, Units, Int[Array, ""]]:
    """Finite, sky-subtracted, scaled exposures; their units; and the object's problems."""
    finite, weight = jnp.isfinite(pixels.image), noise.inverse_variance
    given = jnp.ones_like(pixels.image[:, :1, :1]) if weight is None else weight
    valid = finite & jnp.isfinite(given) & (given > 0)
    present = _any(valid)

    exposed = jnp.isfinite(pixels.sky) & jnp.isfinite(pixels.flux_scale) & (pixels.flux_scale > 0)
    sky, flux_scale = jnp.where(exposed, pixels.sky, 0), jnp.where(exposed, pixels.flux_scale, 1)
    placed = jnp.isfinite(pixels.offset).all(-1) & jnp.isfinite(1 / determinant(pixels.jacobian))
    placed &= jnp.isfinite(pixels.jacobian).all((1, 2))
    image = jnp.where(valid, pixels.image, sky[:, None, None]) - sky[:, None, None]
    light = each(total)(abs(image))

    # root² × given is each pixel's inverse variance.
    known = jnp.ones_like(present)
    if weight is None:
        own = unit_of(light)
        variance = each(estimate_variance)(image / own[:, None, None], valid, pixels.extent)
        known = variance > 0
        root = jax.lax.rsqrt(jnp.where(known, variance, 1)) / own
    else:
        given = jnp.where(jnp.isfinite(given), given, 0)
        own = unit_of(each(total)(abs(given)) / given[0].size)
        given = given / own[:, None, None]
        # The derivative of 1 / unit would overflow, so its power of two is taken out first.
        exponent = unit_of(noise.unit)
        root = jnp.sqrt(own) / (noise.unit / exponent) / exponent
    no_correlation: Array | bool = False
    if noise.correlation is not None:
        rows, columns = noise.correlation.shape[1:]
        no_correlation = ~(noise.correlation[:, rows // 2, columns // 2] > 0)

    # The first exposure's frame is that of the guess and the centroid, even if it has no pixels.
    frames_matter = present | (np.arange(len(present)) == 0)
    faults = {
        Problem.WEIGHT: _any(finite & (0 if weight is None else weight < 0)),
        Problem.PSF: present & (False if bad_psf is None else bad_psf),
        Problem.GEOMETRY: frames_matter & ~placed,
        Problem.PHOTOMETRY: present & ~exposed,
        Problem.NOISE_LEVEL: present & ~known,
        Problem.NOISE_MODEL: present & no_correlation,
    }
    problems = sum(fault.any() * jnp.int32(int(kind)) for kind, fault in faults.items())

    flux_unit = unit_of((light / flux_scale).max())
    root = jnp.where(present, root * flux_scale, 0)
    root_unit = unit_of(root.max())
    jacobian = jnp.where(placed[:, None, None], pixels.jacobian, jnp.eye(2, dtype=image.dtype))
    offset = jnp.where(placed[:, None], pixels.offset, 0)
    # Move the world's origin to the first stamp, where float32 resolves positions finely.
    shift = jax.lax.stop_gradient(apply(jacobian[0], pixels.extent[0] / 2 - offset[0]))
    offset = offset + apply(inverse(jacobian), shift)
    exposures = Exposures(
        image=image * (1 / flux_unit / flux_scale)[:, None, None],
        weight=jnp.where(valid, given * ((root / root_unit) ** 2)[:, None, None], 0),
        jacobian=jacobian,
        offset=jnp.where(present[:, None] | (jnp.arange(len(offset)) == 0)[:, None], offset, 0),
        extent=jnp.where(present[:, None], pixels.extent, 0),
        band=pixels.band,
    )
    units = Units(flux_unit, 1 / (root_unit * flux_unit), offset[0], jacobian[0])
    return exposures, units, jnp.asarray(problems)


def stand_in_for_unused(ellipses: Ellipse, exposures: Exposures) -> Ellipse:
    """PSF ellipses of a pixel's size in place of those that no exposure uses."""
    size = jnp.log(abs(determinant(exposures.jacobian))) / 2
    pixel = Ellipse(jnp.zeros_like(ellipses.center), size, jnp.zeros_like(ellipses.eta))
    return each(select)(exposures.used, ellipses, pixel)


def unit_of(largest: Array) -> Array:
    """A power of two near ``largest``, or one if that is zero."""
    tiny = jnp.finfo(largest.dtype).tiny
    return power_of_two_below(jnp.where(largest > tiny, jnp.minimum(largest, 0.25 / tiny), 1))


def _any(pixels: Array) -> Bool[Array, " exposures"]:
    """Whether any pixel of each exposure is set. A sum vectorises, where ``any`` does not."""
    return each(total)(pixels) > 0
