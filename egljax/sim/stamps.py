"""Noisy stamps of simulated galaxies, in the form that ``egljax.fit`` takes."""

import functools
import math
import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from egljax.errors import InputError
from egljax.geometry import Ellipse, eta_to_e
from egljax.geometry.ellipse import apply, congruent, inverse
from egljax.geometry.shear import Matrix, matrix
from egljax.sim.checks import as_finite, as_jacobian, as_pairs, as_positive, common_shape, require
from egljax.sim.pixels import as_psf, draw, over_objects, psf_batch_shape, stamp_shape
from egljax.sim.source import Source, broadcast

Images = Float[Array, "objects exposures H W"]
PerObject = Float[Array, " objects"]

MAX_PIXELS = 2**30
_PIXELS = (1, 2, 3)
_POISSON_STEPS = _MOMENT_STEPS = 8
_MANY_PHOTONS = 1e3
_PIXEL_VARIANCE = 1 / 12
_POISSON_NU_STEPS = 3


class Stamps(NamedTuple):
    """Simulated data and its truth; a pytree. Fit it with ``egljax.fit(**stamps.data)``."""

    image: Array
    """Sky-subtracted pixels: (objects, H, W), or (objects, exposures, H, W) with dithers."""
    weight: Array
    """The true inverse variance: one for each object, or like ``image`` for Poisson noise."""
    psf: Array | None
    """One PSF image for all, or one for each stamp."""
    jacobian: Array | None
    offset: Array | None
    guess: Array | None
    clean: Array
    """``image`` before the noise."""
    center: Array
    """The true position (x, y) of each source's origin, in the first exposure."""

    @property
    def data(self) -> dict[str, Array]:
        """What an observer would have, as keywords of ``egljax.fit``."""
        names = ("image", "weight", "psf", "jacobian", "offset", "guess")
        return {name: value for name in names if (value := getattr(self, name)) is not None}


def simulate(
    seed: Any,
    source: Source,
    shape: int | tuple[int, int] = 48,
    *,
    psf: Any = None,
    count: int | None = None,
    snr: Any = None,
    nu: Any = None,
    noise: Any = None,
    sky: Any = None,
    dithers: Any = None,
    jacobian: Any = None,
    guess_scatter: Any = None,
    order: int = 4,
    pixel_response: bool = True,
    bandwidth: float = 2.0,
) -> Stamps:
    """Draw sources at random pixel phases and add noise, set by one of snr, nu and noise.

    With none of the three, the stamps are noise-free and have unit weight. The same seed, count and
    shape give the same phases, displacements and Gaussian deviates whatever the source.

    ```python
    stamps = sim.simulate(0, sim.exponential(2.5), psf=sim.moffat(3.5), count=100, snr=50)
    fit = egljax.fit(**stamps.data)
    ```

    Args:
        seed: A whole number or a JAX key.
        source: One galaxy, or a batch with one axis.
        shape: The side, or (height, width), of the stamps and of the PSF images.
        psf: As for ``draw``. With dithers, its batch shape broadcasts to (objects, exposures).
        count: The number of objects; by default as many as the other arguments have.
        snr: The matched-filter S/N of all exposures together: one for all, or one an object.
        nu: The significance that a fit of the noise-free stamp reports. It costs that fit.
        noise: The standard deviation of the sky in a pixel.
        sky: Photons of sky in a pixel. If given, the noise is Poisson and the source adds to it.
        dithers: (exposures, 2) shifts in pixels, one row for each exposure.
        jacobian: As for ``draw``: one for all, or one for each exposure.
        guess_scatter: Make starting guesses, off by this much (rms) in x/σ, y/σ, ln σ, η₁ and η₂.
        order: The order of the fit that defines ``nu``.
        pixel_response: As for ``draw``.
        bandwidth: As for ``draw``.
    """
    if not isinstance(source, Source):
        raise InputError("source must be a profile from egljax.sim, such as sim.exponential(3.0)")
    level_name, level = noise_setting(snr=snr, nu=nu, noise=noise)
    if sky is not None:
        sky = as_positive("sky", sky)
        if sky.ndim or level_name is None:
            raise InputError("sky must be one number, and needs one of snr, nu and noise with it")
    shape, psf = stamp_shape(shape), as_psf(psf)
    shifts = as_pairs("dithers", np.zeros((1, 2)) if dithers is None else dithers)
    if shifts.ndim != 2 or not len(shifts):
        raise InputError(f"dithers must have shape (exposures, 2), not {shifts.shape}")
    exposures = len(shifts)
    maps = as_jacobian(np.eye(2) if jacobian is None else jacobian)
    if maps.shape[:-2] not in ((), (exposures,)):
        raise InputError(f"jacobian must be one 2×2 matrix, or one for each exposure ({exposures})")
    psf_batch = psf_batch_shape(psf)
    if dithers is None and psf_batch:
        psf = _with_exposure_axis(psf)
    elif psf_batch:
        common_shape("the PSF and the exposures", psf_batch[-1:], (exposures,))
        psf_batch = psf_batch[:-1]
    count = _object_count(count, source.batch_shape, psf_batch, level.shape)
    if count * exposures * math.prod(shape) > MAX_PIXELS:
        raise InputError(f"more than {MAX_PIXELS:,} pixels at once: simulate them in several calls")

    phase_key, noise_key, guess_key = jax.random.split(as_key(seed), 3)
    offset, center = _positions(phase_key, shifts, maps, count, shape)
    drawing: dict[str, Any] = {
        "jacobian": None if jacobian is None else maps,
        "pixel_response": pixel_response,
        "bandwidth": bandwidth,
    }
    source = _with_exposure_axis(source) if source.batch_shape else source
    clean = draw(source, shape, psf=psf, center=center, **drawing)
    psf_image = draw(psf, shape, **drawing) if isinstance(psf, Source) else psf
    if psf_image is not None and psf_image.ndim > 2:
        psf_image = jnp.broadcast_to(psf_image, (count, exposures, *psf_image.shape[-2:]))
    offset = jnp.broadcast_to(offset, (count, exposures, 2))
    maps = jnp.broadcast_to(maps, (count, exposures, 2, 2))

    sigma = jnp.broadcast_to(level, count).astype(clean.dtype)
    if level_name == "snr":
        sigma = sigma_for_snr(clean, sigma, sky)
    elif level_name == "nu":
        sigma = _sigma_for_nu(clean, sigma, sky, psf_image, maps, offset, order)
        require(np.isfinite, "nu is undefined, for a fit of the noise-free stamp fails", sigma)
    image = clean if level_name is None else add_noise(noise_key, clean, sigma, sky)
    guess = None
    if guess_scatter is not None:
        scatter = as_finite("guess_scatter", guess_scatter)
        guess = displaced_guesses(guess_key, clean[:, 0], center[:, 0], maps[:, 0], scatter)

    def per_stamp(array: Array) -> Array:
        return array[:, 0] if dithers is None else array

    return Stamps(
        image=per_stamp(image),
        weight=1 / sigma**2 if sky is None else per_stamp(1 / variance(clean, sigma, sky)),
        psf=psf_image if psf_image is None or psf_image.ndim == 2 else per_stamp(psf_image),
        jacobian=None if jacobian is None else per_stamp(maps),
        offset=None if dithers is None else offset,
        guess=guess,
        clean=per_stamp(clean),
        center=center[:, 0],
    )


def noise_setting(**levels: Any) -> tuple[str | None, Array]:
    """The name and value of the one way of setting the noise that was given."""
    given = [name for name, value in levels.items() if value is not None]
    if len(given) > 1:
        raise InputError(f"{' and '.join(given)} each set the noise: give only one")
    return (given[0], as_positive(given[0], levels[given[0]])) if given else (None, jnp.ones(()))


def as_key(seed: Any) -> Array:
    if isinstance(seed, numbers.Integral) and 0 <= int(seed) < 2**32:
        return jax.random.key(np.uint32(seed))
    if isinstance(seed, Array):
        if seed.shape == () and jnp.issubdtype(seed.dtype, jax.dtypes.prng_key):
            return seed
        if seed.shape == () and jnp.issubdtype(seed.dtype, jnp.integer):
            return jax.random.key(seed)
        if seed.shape == (2,) and seed.dtype == np.uint32:
            return jax.random.wrap_key_data(seed)
    raise InputError(f"seed must be a whole number from 0 to 2³² − 1 or a JAX key, not {seed!r}")


def _object_count(count: int | None, *batches: tuple[int, ...]) -> int:
    if count is not None and not (isinstance(count, numbers.Integral) and count > 0):
        raise InputError(f"count must be a whole number above 0, not {count!r}")
    batch = common_shape("count, source, psf and the noise", (count or 1,), *batches)
    if len(batch) != 1 or not batch[0]:
        raise InputError(f"the objects must lie along one axis, but their batch shape is {batch}")
    return batch[0]


@jax.jit
def _with_exposure_axis(batch: Any) -> Any:
    if isinstance(batch, Source):
        batch = broadcast(batch, batch.batch_shape)
    return jax.tree.map(lambda leaf: leaf[:, None], batch)


@functools.partial(jax.jit, static_argnums=(3, 4))
def _positions(
    key: Array, shifts: Array, maps: Array, count: int, shape: tuple[int, int]
) -> tuple[Float[Array, "X 2"], Float[Array, "n X 2"]]:
    """Where each exposure has the world's origin, and where it has each object."""
    offset = shifts + ((np.array(shape[::-1]) - 1) / 2).astype(shifts.dtype)
    phase = jax.random.uniform(key, (count, 1, 2), shifts.dtype, -0.5, 0.5)
    return offset, offset + apply(inverse(maps), apply(maps.reshape(-1, 2, 2)[0], phase))


@functools.partial(jax.jit, static_argnums=6)
def _sigma_for_nu(
    clean: Images,
    nu: PerObject,
    sky: Array | None,
    psf: Array | None,
    jacobian: Array,
    offset: Array,
    order: int,
) -> PerObject:
    from egljax.solver.stamp import fit_stamp

    def significance(one: tuple[Array, Array, Array | None, Array, Array]) -> Array:
        image, weight, own_psf, jacobian, offset = one
        fit = fit_stamp(
            image,
            jnp.broadcast_to(weight, image.shape),
            psf=psf if own_psf is None else own_psf,
            order=order,
            jacobian=jacobian,
            offset=offset,
        )
        return jnp.where(fit.ok, fit.nu, jnp.nan)

    own_psf = psf if psf is not None and psf.ndim > 2 else None

    # ν is proportional to S/N at fixed relative weights, which only Poisson noise changes.
    def rescale(_: int, snr: PerObject) -> PerObject:
        weight = 1 / variance(clean, sigma_for_snr(clean, snr, sky), sky)
        objects = (clean, weight, own_psf, jacobian, offset)
        return snr * nu / over_objects(significance, objects, nu.shape, clean[0].size)

    snr = jax.lax.fori_loop(0, 1 if sky is None else _POISSON_NU_STEPS, rescale, 2 * nu)
    return sigma_for_snr(clean, snr, sky)


def variance(clean: Images, sigma: PerObject, sky: Array | None) -> Array:
    """Each pixel's variance. ``sigma`` is the sky's noise, and ``sky`` its photons per pixel."""
    sigma = sigma[:, None, None, None]
    if sky is None:
        return sigma**2
    return sigma**2 + jnp.maximum(clean, 0) * sigma / jnp.sqrt(sky)


@jax.jit
def sigma_for_snr(clean: Images, snr: PerObject, sky: Array | None) -> PerObject:
    """The sky noise at which Σ I²/variance, over all exposures, is ``snr``²."""
    # Working in units of the peak keeps the squares inside float32's range.
    peak = jax.lax.stop_gradient(jnp.max(jnp.abs(clean), _PIXELS))
    scaled = clean / peak[:, None, None, None]
    sigma = jnp.sqrt(jnp.sum(scaled**2, _PIXELS)) / snr
    if sky is None:
        return sigma * peak

    def newton_step(_: int, sigma: PerObject) -> PerObject:
        total = variance(scaled, sigma, sky)
        terms = scaled**2 / total
        snr2 = jnp.sum(terms, _PIXELS)
        slope = 1 + sigma**2 * jnp.sum(terms / total, _PIXELS) / snr2  # −d ln snr² / d ln σ
        return sigma * (snr2 / snr**2) ** (1 / slope)

    return jax.lax.fori_loop(0, _POISSON_STEPS, newton_step, sigma) * peak


@jax.jit
def add_noise(key: Array, clean: Images, sigma: PerObject, sky: Array | None) -> Images:
    """``clean`` with noise, and with the sky's mean taken off again."""
    if sky is None:
        return clean + sigma[:, None, None, None] * jax.random.normal(key, clean.shape, clean.dtype)
    per_photon = sigma[:, None, None, None] / jnp.sqrt(sky)
    mean = jax.lax.stop_gradient(sky + jnp.maximum(clean, 0) / per_photon)
    # JAX's Poisson sampler works in float32 and loses its accuracy at large means, where a normal
    # deviate with the same skewness is the better draw.
    normal = jax.random.normal(jax.random.fold_in(key, 1), clean.shape, clean.dtype)
    skewed = normal * jnp.sqrt(mean) + (normal**2 - 1) / 6
    drawn = jax.random.poisson(key, jnp.minimum(mean, _MANY_PHOTONS))
    counts = jnp.where(mean < _MANY_PHOTONS, drawn, jnp.round(mean + skewed))
    # Counts have no derivative, so the deviate is held fixed and its scale carries the gradient.
    deviate = jax.lax.stop_gradient((counts - mean) / jnp.sqrt(mean))
    return clean + deviate * jnp.sqrt(variance(clean, sigma, sky))


def _observed_moments(clean: Float[Array, "H W"], center: Float[Array, " 2"]) -> Matrix:
    """The covariance of the Gaussian that best matches a noise-free image, to a few per cent."""
    clean = clean / jnp.max(clean)
    x = jnp.arange(clean.shape[1], dtype=clean.dtype) - center[0]
    y = jnp.arange(clean.shape[0], dtype=clean.dtype) - center[1]
    unit = jnp.eye(2, dtype=clean.dtype)

    def step(_: int, covariance: Matrix) -> Matrix:
        (a, b), (_, c) = inverse(covariance)
        r2 = a * x**2 + (2 * b * x + c * y[:, None]) * y[:, None]
        weighted = clean * jnp.exp(-jnp.minimum(r2, 60) / 2)
        sums = jnp.stack([y**0, y, y**2]) @ weighted @ jnp.stack([x**0, x, x**2], -1)
        moments = 2 * matrix(sums[0, 2], sums[1, 1], sums[1, 1], sums[2, 0]) / sums[0, 0]
        # M C⁻¹ M takes the step twice over; the floor keeps an unresolved object finite.
        twice = congruent(moments, inverse(covariance))
        return twice + unit * jnp.maximum(_PIXEL_VARIANCE - jnp.min(jnp.diag(twice)), 0)

    return jax.lax.fori_loop(0, _MOMENT_STEPS, step, unit * (1 + jnp.sum(clean) / (2 * jnp.pi)))


@jax.jit
def displaced_guesses(
    key: Array,
    clean: Float[Array, "n H W"],
    center: Float[Array, "n 2"],
    jacobian: Matrix,
    scatter: Array,
) -> Float[Array, "n 5"]:
    """Rows of (x, y, sigma, e1, e2), off by ``scatter`` rms in x/σ, y/σ, ln σ, η₁ and η₂."""
    clean, center, jacobian = jax.lax.stop_gradient((clean, center, jacobian))
    moments = over_objects(
        lambda one: _observed_moments(*one), (clean, center), clean.shape[:1], clean[0].size
    )
    change = scatter * jax.random.normal(key, (len(clean), 5), clean.dtype)
    in_pixels = Ellipse.from_covariance(center, moments).step(change)
    in_world = Ellipse.from_covariance(center, congruent(jacobian, in_pixels.covariance))
    return jnp.column_stack([in_pixels.center, in_world.sigma, eta_to_e(in_world.eta)])
