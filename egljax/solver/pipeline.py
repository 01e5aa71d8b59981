"""The fit of one object, from its pixels to its result: section 3 of the paper."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from egljax.basis.packing import flux_weights
from egljax.flags import Flag
from egljax.geometry.ellipse import Ellipse
from egljax.geometry.numerics import contract, select
from egljax.geometry.shear import e_to_eta
from egljax.observe.blur import blur
from egljax.observe.exposures import Exposures
from egljax.observe.native import NativeOperator
from egljax.observe.psf import Psf, PsfExpansion, PsfImage, PsfShape
from egljax.observe.scene import Scene
from egljax.solver import stages
from egljax.solver.linear import linear_fit
from egljax.solver.observation import (
    Observation,
    Pixels,
    Units,
    clean_pixels,
    clean_psf,
    noise_model,
    stand_in_for_unused,
)
from egljax.solver.result import FitResult, summarise
from egljax.solver.runner import Runner
from egljax.solver.search import Origin, Rules, Search, bit, has
from egljax.solver.settings import Settings
from egljax.solver.start import find_start, psf_start, to_world

#: If the observed size fails in one of these ways, no deconvolution can do better.
_HOPELESS = Flag.BadInput | Flag.OutOfBounds | Flag.TooLarge | Flag.NoSource | Flag.Singularity
_RECOVERED = Flag.ReducedOrder | Flag.RaisedMu | Flag.FrozeDilation
_BLUR = 0.25


class Prepared(NamedTuple):
    """An object with its observed size known, ready for the fit proper."""

    scene: Scene
    observed: Search
    units: Units
    problems: Int[Array, ""]


def measure(settings: Settings, run: Runner, given: Observation) -> tuple[FitResult, Array]:
    """The result, and the problems behind a flag BadInput."""
    scene, observed, units, problems = prepare(settings, run, given)
    native = stages.native(
        settings.order, settings.mask_sigma, stages.SHAPE_TOLERANCE, settings.optimal_test
    )
    found, psf_shape = observed, None
    if not _is_one_fit(settings, given):
        used, order = scene.exposure.extent, (settings.order,)
        begin, psf_shape = run.map(_begin, observed, scene.psf_ellipse, used, static=order)
        exact, data = (native, scene.exposure)
        if scene.psf is not None:
            exact, data = stages.over_pixels(settings), scene
        if scene.psf is None and settings.engine == "pixel":
            found = run.solve(exact, data, begin)
        else:
            rough = run.solve(stages.over_modes(settings), scene, begin)
            resumed = run.map(_hand_over, begin, rough, static=(settings.engine,))
            found = run.solve(exact._replace(seldom=settings.engine == "fourier"), data, resumed)
            if settings.engine == "fourier":
                found = run.map(_either, resumed.done, rough, found)
    static = (settings.optimal_test,)
    return run.map(summarise, found, observed, psf_shape, units, static=static), problems


def prepare(settings: Settings, run: Runner, given: Observation) -> Prepared:
    """Clean the input, and measure the PSFs and the observed object by native fits."""
    psf = bad_psf = psf_ellipse = correlation = rms = None
    if given.psf is not None:
        psf, bad_psf = run.map(clean_psf, given.psf)
    if given.noise is not None or given.noise_power is not None:
        correlation, rms = run.map(noise_model, given.noise, given.noise_power)
    exposures, units, problems, begin = run.map(
        _clean_and_start, given.pixels, given.guess, bad_psf, rms, given.rules
    )
    sizing = stages.native(2, 4.0, stages.SIZE_TOLERANCE)
    if _is_one_fit(settings, given):
        sizing = stages.native(2, settings.mask_sigma, stages.SHAPE_TOLERANCE)
    observed = run.solve(sizing, exposures, begin)
    if settings.blur:
        exposures, psf, begin = run.map(_blur, exposures, psf, observed)
        observed = run.solve(sizing, exposures, begin)
    if psf is not None:
        sized = None
        if isinstance(psf, PsfImage):
            sized = run.solve(stages.PSF_SIZE, psf.image, run.map(_begin_psf, psf, given.rules))
        # Pixels are left out, so that nothing copies them.
        frames = exposures._replace(image=None, weight=None)
        outline = psf._replace(image=None) if isinstance(psf, PsfImage) else psf
        psf_ellipse = run.map(_psf_in_world, outline, sized, frames)
        if settings.psf_order is not None:
            psf = run.map(_expand, psf, sized, static=(settings.psf_order,))
    return Prepared(Scene(exposures, psf, psf_ellipse, correlation), observed, units, problems)


def _is_one_fit(settings: Settings, given: Observation) -> bool:
    """Whether the native fit at order 2 is all that is asked for."""
    return given.psf is None and settings.order == 2 and settings.engine == "pixel"


def _clean_and_start(
    pixels: Pixels, guess: Array, bad_psf: Array | None, rms: Array | None, rules: Rules
) -> tuple[Exposures, Units, Array, Search]:
    exposures, units, problems = clean_pixels(pixels, bad_psf, rms)
    flags = bit(problems != 0, Flag.BadInput)
    flags |= bit((problems == 0) & ~exposures.used.any(), Flag.Singularity)
    origin = Origin.native(find_start(exposures, guess), flags)
    return exposures, units, problems, Search.begin(origin, rules, 2)


def _size_of(search: Search) -> Ellipse:
    """A native fit's ellipse. Even a start is good enough to choose a basis by."""
    return select(search.ok, search.ellipse, search.origin.ellipse(search.f_psf))


def _begin_psf(psf: PsfImage, rules: Rules) -> Search:
    def one(image: Array) -> Search:
        return Search.begin(Origin.native(psf_start(image), jnp.int32(0)), own_rules, 2)

    # A limit that the user sets for galaxies must not change the size of the PSF.
    own_rules = rules._replace(max_iterations=jnp.int32(20))
    return jax.vmap(one)(psf.image)


def _psf_in_world(psf: Psf, sized: Search | None, frames: Exposures) -> Ellipse:
    if isinstance(psf, PsfExpansion):
        return stand_in_for_unused(psf.ellipse, frames)
    jacobian = frames.jacobian / psf.oversampling[:, None, None]
    ellipses = jax.vmap(to_world)(jax.vmap(_size_of)(sized), jacobian, psf.origin)
    return stand_in_for_unused(ellipses, frames)


def _expand(order: int, psf: PsfImage, sized: Search) -> PsfExpansion:
    """The linear fit to each whole PSF image, to as high an order as its pixels support."""

    def one(psf: PsfImage, sized: Search) -> PsfExpansion:
        ellipse = _size_of(sized)
        ellipse = ellipse._replace(center=ellipse.center - psf.origin)
        weight, extent = jnp.isfinite(psf.image).astype(psf.image.dtype), 2 * psf.origin + 1
        star = Exposures(psf.image, weight, jnp.eye(2, dtype=weight.dtype), psf.origin, extent)
        star = jax.tree.map(lambda leaf: leaf[None], star)
        sums = NativeOperator.prepare(star, ellipse, order=order, radius=12.0).sums(ellipse)
        b = linear_fit(sums, ellipse.eta, linear_fit(sums, ellipse.eta).supported_order).b
        flux = contract("i,i->", b, flux_weights(order))
        return PsfExpansion(jnp.where(flux > 0, b / flux, 0), ellipse, psf.oversampling)

    return jax.vmap(one)(psf, sized)


def _blur(
    exposures: Exposures, psf: PsfImage, observed: Search
) -> tuple[Exposures, PsfImage, Search]:
    ellipse = _size_of(observed)
    origin = Origin.native(ellipse, observed.flags & int(_HOPELESS))
    return *blur(exposures, psf, _BLUR * ellipse.sigma), Search.begin(origin, observed.rules, 2)


def _begin(
    order: int, observed: Search, psfs: Ellipse | None, extent: Array
) -> tuple[Search, PsfShape | None]:
    """The search for the shape, from the native fit at order 2."""
    ellipse, rules = _size_of(observed), observed.rules
    if psfs is None:
        coarse_failure = bit(~observed.ok & ~has(observed.flags, Flag.BadInput), Flag.CoarseFailure)
        origin = Origin.native(ellipse, observed.flags | coarse_failure)
        return Search.begin(origin, rules, order), None
    psf = PsfShape.of(psfs, extent[:, 0] > 0)
    moments = ellipse.covariance - psf.covariance
    # For Gaussians this is the answer. It is held back where it is mostly noise.
    trace = jnp.maximum(moments[0, 0] + moments[1, 1], 0.4 * psf.variance)
    e = jnp.stack([moments[0, 0] - moments[1, 1], 2 * moments[0, 1]]) / trace
    e = e * jnp.minimum(1, 0.85 * jax.lax.rsqrt(jnp.sum(e**2) + 1e-6))
    origin = Origin(
        center=ellipse.center - psf.center,
        eta=e_to_eta(e),
        variance=jnp.maximum(jnp.exp(2 * ellipse.mu) - psf.variance, 0),
        psf_variance=psf.variance,
        f_psf=rules.f_psf,
        flags=observed.flags & int(_HOPELESS),
    )
    return Search.begin(origin, rules, order, coarse=order > 2), psf


def _hand_over(engine: str, begin: Search, rough: Search) -> Search:
    """Go on over pixels from where the sums over modes ended, or afresh if they may mislead."""
    uneven, zero = rough.coverage.uneven, jnp.zeros_like(rough.steps)
    trusted = rough.ok & ~(uneven & has(rough.flags, _RECOVERED))
    resumed = rough._replace(anchor=rough.ellipse, steps=zero, strikes=zero, done=begin.done)
    resumed = select(trusted, resumed, begin)
    return resumed._replace(done=begin.done | ~uneven) if engine == "fourier" else resumed


def _either(even: Array, over_modes: Search, over_pixels: Search) -> Search:
    flagged = over_pixels._replace(flags=over_pixels.flags | int(Flag.UnevenNoise))
    return select(even, over_modes, flagged)
