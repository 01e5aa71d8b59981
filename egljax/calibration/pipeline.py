"""The calibration of one object, from its pixels to its shape, weight and response."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from egljax.calibration.copies import Variances, make_copies
from egljax.calibration.draws import Seed, colouring_kernel, seed_from_pixels
from egljax.calibration.estimator import estimate
from egljax.calibration.response import find_centroid, sums_and_response
from egljax.calibration.result import Calibration
from egljax.calibration.window import choose_window, psf_ellipses
from egljax.flags import Flag
from egljax.geometry.ellipse import apply, inverse
from egljax.geometry.numerics import select
from egljax.observe.psf import Psf
from egljax.solver.observation import Observation, Pixels, clean_pixels, clean_psf, noise_model
from egljax.solver.runner import Runner
from egljax.solver.search import bit


class Choices(NamedTuple):
    """The user's settings for one object."""

    window: Float[Array, ""]
    seed: Seed  # with a sign of zero if the object has no id


def measure(run: Runner, given: Observation, choices: Choices) -> tuple[Calibration, Array]:
    """The result, and the problems behind a flag BadInput."""
    psf, bad_psf = run.map(clean_psf, given.psf)
    noise = None
    if given.noise is not None or given.noise_power is not None:
        noise = run.map(_coloured_noise, given.noise, given.noise_power)
    return run.map(_calibrate, given.pixels, given.guess, psf, bad_psf, noise, choices)


def _coloured_noise(image: Array | None, power: Array | None) -> tuple[Array, Array]:
    correlation, rms = noise_model(image, power)
    return jax.vmap(colouring_kernel)(correlation), rms


def _calibrate(
    pixels: Pixels,
    guess: Array,
    psf: Psf,
    bad_psf: Array,
    noise: tuple[Array, Array] | None,
    choices: Choices,
) -> tuple[Calibration, Array]:
    kernels, noise_rms = noise or (None, None)
    exposures, units, problems = clean_pixels(pixels, bad_psf, noise_rms)
    seed = select(
        choices.seed.sign == 0, seed_from_pixels(choices.seed.words, exposures), choices.seed
    )
    window = choose_window(exposures, psf_ellipses(psf, exposures), guess, choices.window)
    copies, variances, faults = make_copies(exposures, psf, kernels, units.noise, window, seed)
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
    finite = jnp.isfinite(sum(jnp.sum(0 * leaf) for leaf in jax.tree.leaves(result)))
    lit = (sums.narrow[0] > 0) & (sums.wide[0] > 0)
    flags = bit(faults.outside, Flag.OutOfBounds) | bit(faults.edge, Flag.Edge)
    flags |= bit(~faults.other & ~lit, Flag.NoSource)
    flags |= bit(~faults.other & lit & ~(found & finite), Flag.DidNotConverge)
    flags = jnp.where(problems != 0, jnp.int32(int(Flag.BadInput)), flags)
    return result.flagged(flags | bit(faults.other | (flags != 0), Flag.Uncalibrated)), problems
