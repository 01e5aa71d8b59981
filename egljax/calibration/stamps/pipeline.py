"""The calibration of one object, from its pixels to its shape, weight and response.

It is compiled in steps, which is quicker, and lets stamps of all sizes share the last.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from egljax.basis.expansion import Expansion
from egljax.calibration.result import Calibration, flagged
from egljax.calibration.stamps.copies import Bands, Copies, Faults, Variances, make_copies
from egljax.calibration.stamps.draws import Seed, seed_from_pixels
from egljax.calibration.stamps.estimator import (
    estimate,
    exposure_fluxes,
    find_centroid,
    sums_and_response,
)
from egljax.calibration.stamps.window import Core, Window, choose_window
from egljax.flags import Flag
from egljax.geometry.ellipse import apply, inverse
from egljax.geometry.numerics import contract, each, select
from egljax.noise.model import Noise
from egljax.observe.exposures import NARROWEST_SAMPLED, is_aliased
from egljax.observe.psf import Psf, PsfImage
from egljax.solver.observation import Observation, Pixels, Units, clean_pixels, clean_psf
from egljax.solver.runner import Runner
from egljax.solver.search import bit
from egljax.solver.start import to_world

#: Below this S/N, a peak that is not found is taken not to be there.
_SIGNIFICANT = 3
#: The arguments of ``clean_pixels``.
_Uncleaned = tuple[Pixels, Array, Noise]


class Choices(NamedTuple):
    """The user's settings for one object."""

    window: Float[Array, ""]
    seed: Seed  # with a sign of zero if the object has no id


def measure(
    run: Runner, given: Observation, choices: Choices, kernels: Array | None
) -> tuple[Calibration, Array]:
    """The result, and the problems behind a flag BadInput.

    ``kernels`` holds each exposure's ``colouring_kernel``, or is None for white noise.
    """
    psf, bad_psf, core = run.map(_clean_psf, given.psf)
    # Each step cleans the pixels for itself, which is quicker than storing them.
    pixels = (given.pixels, bad_psf, given.noise)
    fine = psf.oversampling if isinstance(psf, PsfImage) else None
    window, seed, units, problems, aliased = run.map(
        _place, pixels, core, fine, given.guess, choices
    )
    copied = run.map(_copy, pixels, psf, kernels, window, seed)
    return run.map(_summarise, *copied, window, units, problems, aliased), problems


def _clean_psf(given: PsfImage | Expansion) -> tuple[Psf, Array, Core]:
    psf, bad = clean_psf(given)
    return psf, bad, each(Core.of)(psf)


def _place(
    pixels: _Uncleaned, core: Core, oversampling: Array | None, guess: Array, choices: Choices
) -> tuple[Window, Seed, Units, Array, Array]:
    exposures, units, problems = clean_pixels(*pixels)
    aliased = jnp.zeros((), bool)
    if oversampling is not None:
        aliased = jnp.any(exposures.used & (core.ellipse.sigma * oversampling < NARROWEST_SAMPLED))
        origin = jnp.zeros_like(exposures.offset)
        core = core._replace(ellipse=to_world(core.ellipse, exposures.jacobian, origin))
    window = choose_window(exposures, core, guess, choices.window)
    # The window hides the aliases of a PSF half as wide as a fit needs. The object's own size plays
    # no part, so that a cut on the flag does not depend on the shear.
    aliased |= is_aliased(exposures, window.place, 2 * window.psf_sigma)
    given = choices.seed
    seed = select(given.sign == 0, seed_from_pixels(given.words, exposures), given)
    return window, seed, units, problems, aliased


def _copy(
    pixels: _Uncleaned, psf: Psf, kernels: Array | None, window: Window, seed: Seed
) -> tuple[Copies, Variances, Faults, Bands | None]:
    exposures, units, _ = clean_pixels(*pixels)
    return make_copies(exposures, psf, kernels, units.noise, window, seed)


def _summarise(
    copies: Copies,
    variances: Variances,
    faults: Faults,
    bands: Bands | None,
    window: Window,
    units: Units,
    problems: Array,
    aliased: Array,
) -> Calibration:
    center, found = find_centroid(copies, (window.start - window.place) / window.sigma)
    sums, changes, d_log_weight, shift = sums_and_response(copies, center)
    rms = Variances(*(units.noise * jnp.sqrt(variance) for variance in variances))
    value, derivative = jax.linearize(lambda sums: estimate(sums, rms, window), sums)
    change = jax.vmap(derivative)(changes)
    d_log_weight += change.weight / value.weight

    result = Calibration(
        e=value.e,
        weight=value.weight,
        response=change.e.T + value.e[:, None] * d_log_weight,
        snr=value.snr,
        size=value.size,
        flux=value.flux * units.flux,
        snr_dg=change.snr,
        size_dg=change.size,
        flux_dg=change.flux * units.flux,
        centroid=units.origin
        + apply(inverse(units.jacobian), window.place + window.sigma * center),
        flags=jnp.int32(0),
        ok=jnp.ones((), bool),
    )
    if bands is not None:
        # One factor takes every band from the window to the whole, so it cancels in colours.
        whole = value.flux / sums.narrow[0] * units.flux
        d_log_whole = change.flux / value.flux - changes.narrow[:, 0] / sums.narrow[0]
        own = whole * contract("xk,xi->ki", bands.factors, exposure_fluxes(copies, center, shift))
        known = jnp.where(bands.variance > 0, 1, jnp.nan).astype(own.dtype)
        result = replace(
            result,
            band_flux=own[:, 0] * known,
            band_flux_err=whole * (units.noise * jnp.sqrt(bands.variance)) * known,
            band_flux_dg=(own[:, 1:] + own[:, :1] * d_log_whole) * known[:, None],
        )
    finite = jnp.isfinite(jnp.sum(result.response) + result.snr + result.flux)
    lost = ~faults.other & ~(found & finite & (sums.narrow[0] > 0) & (sums.wide[0] > 0))
    flags = bit(faults.outside, Flag.OutOfBounds) | bit(faults.edge, Flag.Edge)
    flags |= bit(lost & (value.snr > _SIGNIFICANT), Flag.DidNotConverge)
    flags |= bit(lost & ~(value.snr > _SIGNIFICANT), Flag.NoSource)
    flags = jnp.where(problems != 0, jnp.int32(int(Flag.BadInput)), flags)
    result = flagged(result, flags | bit(faults.other | (flags != 0), Flag.Uncalibrated))
    return replace(result, flags=result.flags | bit(aliased & (problems == 0), Flag.Undersampled))
