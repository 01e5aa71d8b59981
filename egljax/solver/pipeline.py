"""The fit of one object, from its pixels to its result: section 3 of the paper."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from egljax.basis.expansion import Expansion
from egljax.basis.packing import flux_weights
from egljax.data.settings import Rules, Settings
from egljax.flags import Flag
from egljax.geometry.ellipse import Ellipse
from egljax.geometry.numerics import contract, each, select
from egljax.geometry.shear import e_to_eta
from egljax.noise.model import Noise
from egljax.observe.exposures import NARROWEST_SAMPLED, Exposures, is_aliased, pixel_axes
from egljax.observe.native import NativeOperator
from egljax.observe.psf import Psf, PsfExpansion, PsfImage, PsfShape, blur
from egljax.observe.scene import StampScene
from egljax.solver import stages
from egljax.solver.errors import Errors, find_errors, has_excess_variance
from egljax.solver.linear import linear_fit
from egljax.solver.observation import (
    Observation,
    Pixels,
    Units,
    clean_pixels,
    clean_psf,
    stand_in_for_unused,
)
from egljax.solver.result import FitResult, summarise
from egljax.solver.runner import Runner
from egljax.solver.search import ObservedEllipse, Origin, Search, Stage, bit, has
from egljax.solver.start import find_start, psf_start, to_world
from egljax.solver.truncation import with_mask

#: If the observed size fails in one of these ways, no deconvolution can do better.
_UNRECOVERABLE = Flag.BadInput | Flag.OutOfBounds | Flag.TooLarge | Flag.NoSource | Flag.Singularity
_RECOVERED = Flag.ReducedOrder | Flag.RaisedMu | Flag.FrozeDilation
_BLUR = 0.25


class _Stamps(NamedTuple):
    """What it takes to find an object, and its size as observed."""

    pixels: Pixels
    guess: Array
    noise: Noise
    rules: Rules


def measure(settings: Settings, run: Runner, given: Observation) -> tuple[FitResult, Array]:
    """One object's result, and the bits of the problems behind a flag BadInput."""
    psf = bad_psf = sized = None
    correlation = given.noise.correlation
    stamps = _Stamps(given.pixels, given.guess, given.noise, given.rules)
    if given.psf is None and settings.order == 2 and settings.engine == "pixel":
        static = (settings._replace(optimal_test=False),)
        return run.group(_measure_native, stamps, correlation, given.excess_variance, static=static)
    if given.psf is not None:
        psf, bad_psf, sized = run.group(_size_psf, given.psf, given.rules)
    exposures, units, problems, observed = run.group(_size_object, bad_psf, stamps)
    if settings.blur:
        exposures, psf, begin = run.map(_blur, exposures, psf, observed, given.rules)
        observed = run.map(ObservedEllipse.of, run.solve(stages.OBSERVED_SIZE, exposures, begin))
        psf, _, sized = run.group(_size_psf, psf, given.rules)
    if settings.psf_order is not None:
        psf = run.map(_expand, psf, sized, static=(settings.psf_order,))
    engine = _pixel_engine if settings.engine == "pixel" else _fourier_engine
    scene = StampScene(exposures, psf, sized, correlation)
    return engine(settings, run, scene, given, observed, units), problems


def _measure_native(
    settings: Settings,
    run: Runner,
    stamps: _Stamps,
    correlation: Array | None,
    excess_variance: Array | None,
) -> tuple[FitResult, Array]:
    """The fit with no PSF at order 2, which is a single search."""
    exposures, units, problems, begin = run.map(_clean_and_start, None, stamps)
    scene = StampScene(exposures, None, None, correlation)
    found = run.solve(*exact_stage(settings, scene), begin)
    errors = _pixel_errors(settings, run, scene, excess_variance, found)
    rest = (scene, found, found, None, units, errors)
    return run.map(_summarise_pixels, *rest, static=(False, settings.mask_sigma)), problems


def _pixel_engine(
    settings: Settings,
    run: Runner,
    scene: StampScene,
    given: Observation,
    observed: ObservedEllipse,
    units: Units,
) -> FitResult:
    """The fit in which each pixel has its own weight. Correlations change only the errors."""
    white, excess_variance = scene._replace(noise=None), given.excess_variance
    psfs, psf_shape, _, resumed = run.group(
        _over_modes, white, observed, given.rules, static=(settings,)
    )
    found = run.solve(*exact_stage(settings, white._replace(psf_ellipse=psfs)), resumed)
    scene = scene._replace(psf_ellipse=psfs)
    errors = _pixel_errors(settings, run, scene, excess_variance, found)
    rest = (scene, found, observed, psf_shape, units, errors)
    return run.map(_summarise_pixels, *rest, static=(settings.optimal_test, settings.mask_sigma))


def _fourier_engine(
    settings: Settings,
    run: Runner,
    scene: StampScene,
    given: Observation,
    observed: ObservedEllipse,
    units: Units,
) -> FitResult:
    """The fit in which each mode has its own weight. Uneven noise is handed on to the pixels."""
    psfs, psf_shape, rough, resumed = run.group(
        _over_modes, scene, observed, given.rules, static=(settings,)
    )
    scene, excess_variance = scene._replace(psf_ellipse=psfs), given.excess_variance
    if excess_variance is not None:
        resumed = run.map(_reopen_if_shot_noise, resumed, excess_variance)
    stage, data = exact_stage(settings, scene._replace(noise=None))
    exact = run.solve(stage._replace(on_demand=True), data, resumed)
    rough_errors = exact_errors = None
    if scene.exposure.band is not None:
        static = (stages.over_modes(settings), settings.mask_sigma)
        rough_errors = run.map(find_errors, scene, None, None, rough, static=static)
    if exact is not resumed:
        exact_errors = _pixel_errors(settings, run, scene, excess_variance, exact)
    rest = (resumed.done, (rough, rough_errors), (exact, exact_errors), observed, psf_shape, units)
    options = (settings.optimal_test, settings.mask_sigma)
    return run.map(_summarise_either, scene, *rest, static=options)


def _pixel_errors(
    settings: Settings, run: Runner, scene: StampScene, excess_variance: Array | None, found: Search
) -> Errors | None:
    """The errors of a search over pixels, unless they are those that its weights imply."""
    white = scene.noise is None and excess_variance is None
    if white and scene.exposure.band is None:
        return None
    stage, data = exact_stage(settings, scene)
    static = (stage, settings.mask_sigma)
    return run.map(
        find_errors, data, None if white else scene, excess_variance, found, static=static
    )


def _size_object(
    run: Runner, bad_psf: Array | None, given: _Stamps
) -> tuple[Exposures, Units, Array, ObservedEllipse]:
    """The clean exposures, and the object as observed."""
    exposures, units, problems, begin = run.map(_clean_and_start, bad_psf, given)
    found = run.solve(stages.OBSERVED_SIZE, exposures, begin)
    return exposures, units, problems, run.map(ObservedEllipse.of, found)


def _size_psf(
    run: Runner, given: PsfImage | Expansion, rules: Rules
) -> tuple[Psf, Array, Ellipse | None]:
    """The clean PSFs, which of them were unusable, and an image's ellipse in its own pixels."""
    psf, bad, begin = run.map(_clean_and_start_psf, given, rules)
    if not isinstance(psf, PsfImage) or begin is None:
        return psf, bad, None
    found = run.solve(stages.PSF_SIZE, psf.image, begin)
    return psf, bad, run.map(_about_origin, found, psf.origin)


def _over_modes(
    settings: Settings, run: Runner, scene: StampScene, observed: ObservedEllipse, rules: Rules
) -> tuple[Ellipse | None, PsfShape | None, Search | None, Search]:
    """The PSFs' shapes, the search over modes if it is exact, and the next one, over pixels."""
    # Pixels are left out, so that nothing copies them.
    nothing: Any = None
    frames = scene.exposure._replace(image=nothing, weight=nothing)
    psf = scene.psf._replace(image=nothing) if isinstance(scene.psf, PsfImage) else scene.psf
    without_pixels = StampScene(frames, psf, scene.psf_ellipse, None)
    psfs, psf_shape, begin = run.map(
        _begin, without_pixels, observed, rules, static=(settings.order,)
    )
    if scene.psf is None and settings.engine == "pixel":
        return None, None, None, begin
    rough = run.solve(stages.over_modes(settings), scene._replace(psf_ellipse=psfs), begin)
    resumed = run.map(_hand_over, begin, rough, static=(settings.engine,))
    return psfs, psf_shape, rough if settings.engine == "fourier" else None, resumed


def exact_stage(settings: Settings, scene: StampScene) -> tuple[Stage, Any]:
    """The search over pixels, and what it reads."""
    if scene.psf is not None:
        return stages.over_pixels(settings), scene
    order, radius, optimal = settings.order, settings.mask_sigma, settings.optimal_test
    return stages.native(order, radius, stages.SHAPE_TOLERANCE, optimal), scene.exposure


def _clean_and_start(
    bad_psf: Array | None, given: _Stamps
) -> tuple[Exposures, Units, Array, Search]:
    exposures, units, problems = clean_pixels(given.pixels, bad_psf, given.noise)
    flags = bit(problems != 0, Flag.BadInput)
    flags |= bit((problems == 0) & ~exposures.used.any(), Flag.Singularity)
    origin = Origin.native(find_start(exposures, given.guess), flags)
    return exposures, units, problems, Search.begin(origin, given.rules, 2)


def _clean_and_start_psf(
    given: PsfImage | Expansion, rules: Rules
) -> tuple[Psf, Array, Search | None]:
    def one(image: Array) -> Search:
        return Search.begin(Origin.native(psf_start(image), jnp.int32(0)), own_rules, 2)

    # A limit that the user sets for galaxies must not change the size of the PSF.
    own_rules = rules._replace(max_iterations=jnp.int32(20))
    psf, bad = clean_psf(given)
    return psf, bad, each(one)(psf.image) if isinstance(psf, PsfImage) else None


def _about_origin(found: Search, origin: Array) -> Ellipse:
    ellipses = each(ObservedEllipse.of)(found).ellipse
    return ellipses._replace(center=ellipses.center - origin)


def psfs_in_world(psf: Psf, in_pixels: Ellipse | None, frames: Exposures) -> Ellipse:
    """Each PSF's ellipse, given that of an image in its own pixels."""
    if psf.oversampling is None:
        assert isinstance(psf, PsfExpansion)
        return stand_in_for_unused(psf.ellipse, frames)
    jacobian = frames.jacobian / psf.oversampling[:, None, None]
    return stand_in_for_unused(each(to_world)(in_pixels, jacobian, 0 * frames.offset), frames)


def _expand(order: int, psf: PsfImage, ellipses: Ellipse) -> PsfExpansion:
    """The linear fit to each whole PSF image, to as high an order as its pixels support."""

    def one(psf: PsfImage, ellipse: Ellipse) -> PsfExpansion:
        # On its own pixels a high order is aliased, so the image is first interpolated to halves.
        down, across = (
            np.sinc(np.arange(2 * n)[:, None] / 2 - np.arange(n)).astype(psf.image.dtype)
            for n in psf.image.shape
        )
        image = contract("ax,xb->ab", contract("ay,yx->ax", down, psf.image), across.T)
        x, y = pixel_axes(image, 2 * psf.origin)
        weight = ((x <= 2 * psf.origin[0]) & (y <= 2 * psf.origin[1])[:, None]).astype(x.dtype)
        frame = (jnp.eye(2, dtype=x.dtype) / 2, 2 * psf.origin, 4 * psf.origin + 1)
        star = jax.tree.map(lambda leaf: leaf[None], Exposures(image, weight, *frame))
        sums = NativeOperator.prepare(star, ellipse, order=order, radius=12.0).sums(ellipse)
        b = linear_fit(sums, ellipse.eta, linear_fit(sums, ellipse.eta).supported_order).b
        flux = contract("i,i->", b, flux_weights(order))
        return PsfExpansion(jnp.where(flux > 0, b / flux, 0), ellipse, psf.oversampling)

    return each(one)(psf, ellipses)


def _blur(
    exposures: Exposures, psf: PsfImage, observed: ObservedEllipse, rules: Rules
) -> tuple[Exposures, PsfImage, Search]:
    ellipse = observed.ellipse
    origin = Origin.native(ellipse, observed.flags & int(_UNRECOVERABLE))
    return *blur(exposures, psf, _BLUR * ellipse.sigma), Search.begin(origin, rules, 2)


def _begin(
    order: int, scene: StampScene, observed: ObservedEllipse, rules: Rules
) -> tuple[Ellipse | None, PsfShape | None, Search]:
    """The PSFs in the world frame, their mean, and the search for the shape."""
    ellipse = observed.ellipse
    if scene.psf is None:
        coarse_failure = bit(~observed.ok & ~has(observed.flags, Flag.BadInput), Flag.CoarseFailure)
        origin = Origin.native(ellipse, observed.flags | coarse_failure)
        return None, None, Search.begin(origin, rules, order)
    psfs = psfs_in_world(scene.psf, scene.psf_ellipse, scene.exposure)
    psf = PsfShape.of(psfs, scene.exposure.used)
    moments = ellipse.covariance - psf.covariance
    # For Gaussians this is the answer. It is held back where it is mostly noise.
    trace = jnp.maximum(moments[0, 0] + moments[1, 1], 0.4 * psf.variance)
    e = jnp.stack([moments[0, 0] - moments[1, 1], 2 * moments[0, 1]]) / trace
    e = e * jnp.minimum(1, 0.85 * jax.lax.rsqrt(jnp.sum(e**2) + 1e-6))
    aliased = observed.ok & is_aliased(scene.exposure, ellipse.center, ellipse.sigma)
    if scene.psf.oversampling is not None and scene.psf_ellipse is not None:
        aliased |= jnp.any(scene.exposure.used & (scene.psf_ellipse.sigma < NARROWEST_SAMPLED))
    flags = observed.flags & int(_UNRECOVERABLE)
    flags |= bit(aliased & ~has(flags, Flag.BadInput), Flag.Undersampled)
    origin = Origin(
        center=ellipse.center - psf.center,
        eta=e_to_eta(e),
        variance=jnp.maximum(jnp.exp(2 * ellipse.mu) - psf.variance, 0),
        psf_variance=psf.variance,
        f_psf=rules.f_psf,
        flags=flags,
    )
    return psfs, psf, Search.begin(origin, rules, order, coarse=order > 2)


def _hand_over(engine: str, begin: Search, rough: Search) -> Search:
    """Go on over pixels from where the sums over modes ended, or afresh if they may mislead."""
    uneven, zero = rough.coverage.uneven, jnp.zeros_like(rough.steps)
    doubtful = _RECOVERED if engine == "pixel" else Flag.ReducedOrder
    trusted = rough.ok & ~rough.damping.on & ~(uneven & has(rough.flags, doubtful))
    resumed = rough._replace(checkpoint=rough.ellipse, steps=zero, bad_steps=zero, done=begin.done)
    resumed = select(trusted, resumed, begin)
    return resumed._replace(done=begin.done | ~uneven) if engine == "fourier" else resumed


def _reopen_if_shot_noise(resumed: Search, excess_variance: Array) -> Search:
    """Hand an object with shot noise on to the pixels, though its weights look even."""
    return resumed._replace(
        done=resumed.done & ~(has_excess_variance(excess_variance) & resumed.ok)
    )


def _summarise_pixels(
    optimal: bool,
    radius: float,
    scene: StampScene,
    found: Search,
    observed: Search | ObservedEllipse,
    psf: PsfShape | None,
    units: Units,
    errors: Errors | None,
) -> FitResult:
    errors = errors or Errors.of(found)
    checked, errors = with_mask(radius, scene, found, errors, units.noise, found.ok)
    return summarise(optimal, checked, observed, psf, units, errors)


def _summarise_either(
    optimal: bool,
    radius: float,
    scene: StampScene,
    even: Array,
    over_modes: tuple[Search, Errors | None],
    over_pixels: tuple[Search, Errors | None],
    observed: ObservedEllipse,
    psf: PsfShape | None,
    units: Units,
) -> FitResult:
    (rough, rough_errors), (exact, exact_errors) = over_modes, over_pixels
    exact = exact._replace(flags=exact.flags | int(Flag.UnevenNoise))
    # With bands, the pixels have no errors only if no object was handed over.
    errors = rough_errors
    if exact_errors is not None:
        errors = select(even, rough_errors or Errors.of(rough), exact_errors)
    found = select(even, rough, exact)
    errors = errors or Errors.of(found)
    found, errors = with_mask(radius, scene, found, errors, units.noise, found.ok & ~even)
    return summarise(optimal, found, observed, psf, units, errors)
