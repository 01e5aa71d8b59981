"""The calibration of one object, from its pixels to its shape, weight and response.

It is compiled in steps, which is quicker, and lets stamps of all sizes share the last.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from egljax.basis.expansion import Expansion
from egljax.calibration.copies import Copies, Faults, Variances, make_copies
from egljax.calibration.draws import Seed, colouring_kernel, seed_from_pixels
from egljax.calibration.estimator import estimate
from egljax.calibration.response import find_centroid, sums_and_response
from egljax.calibration.result import Calibration, flagged
from egljax.calibration.window import Core, Window, choose_window
from egljax.flags import Flag
from egljax.geometry.ellipse import apply, inverse
from egljax.geometry.numerics import each, select
from egljax.observe.psf import Psf, PsfImage
from egljax.solver.observation import (
    Observation,
    Pixels,
    Units,
    clean_pixels,
    clean_psf,
    noise_model,
)
from egljax.solver.runner import Runner
from egljax.solver.search import bit
from egljax.solver.start import to_world

#: Below this S/N, a peak that is not found is taken not to be there.
_SIGNIFICANT = 3
#: The arguments of ``clean_pixels``.
_Uncleaned = tuple[Pixels, Array, Array | None]


class Choices(NamedTuple):
    """The user's settings for one object."""

    window: Float[Array, ""]
    seed: Seed  # with a sign of zero if the object has no id


def measure(run: Runner, given: Observation, choices: Choices) -> tuple[Calibration, Array]:
    """The result, and the problems behind a flag BadInput."""
    psf, bad_psf, core = run.map(_clean_psf, given.psf)
    kernels = rms = None
    if given.noise is not None or given.noise_power is not None:
        kernels, rms = run.map(_coloured_noise, given.noise, given.noise_power)
    # Each step cleans the pixels for itself, which is quicker than storing them.
    pixels = (given.pixels, bad_psf, rms)
    static = (isinstance(psf, PsfImage),)
    window, seed, units, problems = run.map(
        _place, pixels, core, given.guess, choices, static=static
    )
    copied = run.map(_copy, pixels, psf, kernels, window, seed)
    return run.map(_summarise, *copied, window, units, problems), problems


def _clean_psf(given: PsfImage | Expansion) -> tuple[Psf, Array, Core]:
    psf, bad = clean_psf(given)
    return psf, bad, each(Core.of)(psf)


def _coloured_noise(image: Array | None, power: Array | None) -> tuple[Array, Array]:
    correlation, rms = noise_model(image, power)
    return jax.vmap(colouring_kernel)(correlation), rms


def _place(
    in_pixels: bool, pixels: _Uncleaned, core: Core, guess: Array, choices: Choices
) -> tuple[Window, Seed, Units, Array]:
    exposures, units, problems = clean_pixels(*pixels)
    if in_pixels:
        origin = jnp.zeros_like(exposures.offset)
        core = core._replace(ellipse=to_world(core.ellipse, exposures.jacobian, origin))
    window = choose_window(exposures, core, guess, choices.window)
    given = choices.seed
    seed = select(given.sign == 0, seed_from_pixels(given.words, exposures), given)
    return window, seed, units, problems


def _copy(
    pixels: _Uncleaned, psf: Psf, kernels: Array | None, window: Window, seed: Seed
) -> tuple[Copies, Variances, Faults]:
    exposures, units, _ = clean_pixels(*pixels)
    return make_copies(exposures, psf, kernels, units.noise, window, seed)


def _summarise(
    copies: Copies,
    variances: Variances,
    faults: Faults,
    window: Window,
    units: Units,
    problems: Array,
) -> Calibration:
    center, found = find_centroid(copies, (window.start - window.place) / window.sigma)
    sums, changes, d_log_weight = sums_and_response(copies, center)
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
    finite = jnp.isfinite(jnp.sum(result.response) + result.snr + result.flux)
    lost = ~faults.other & ~(found & finite & (sums.narrow[0] > 0) & (sums.wide[0] > 0))
    flags = bit(faults.outside, Flag.OutOfBounds) | bit(faults.edge, Flag.Edge)
    flags |= bit(lost & (value.snr > _SIGNIFICANT), Flag.DidNotConverge)
    flags |= bit(lost & ~(value.snr > _SIGNIFICANT), Flag.NoSource)
    flags = jnp.where(problems != 0, jnp.int32(int(Flag.BadInput)), flags)
    return flagged(result, flags | bit(faults.other | (flags != 0), Flag.Uncalibrated))
