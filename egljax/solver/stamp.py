"""``fit_stamp`` and ``fit_linear``: one object's fit, and one step of it, as pure functions."""

from dataclasses import replace
from functools import partial
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from egljax.basis.expansion import Expansion
from egljax.data.arguments import UsablePixels
from egljax.data.foreign import Given, Numbers, as_array, within_float32
from egljax.data.observations import Observations, of_one
from egljax.data.settings import (
    FitSettings,
    Settings,
)
from egljax.data.stacks import Ragged, Stack
from egljax.geometry.ellipse import Ellipse, apply
from egljax.geometry.numerics import each
from egljax.noise.model import Noise
from egljax.observe.psf import PsfImage
from egljax.observe.scene import StampScene
from egljax.solver import stages
from egljax.solver.linear import linear_fit
from egljax.solver.observation import Observation, Pixels, clean_pixels, clean_psf
from egljax.solver.pipeline import exact_stage, psfs_in_world
from egljax.solver.result import FitResult
from egljax.solver.start import psf_start
from egljax.solver.traced import fit_one


def fit_stamp(
    image: Given,
    weight: Given = None,
    *,
    psf: Given = None,
    order: int = 4,
    jacobian: Given = None,
    offset: Given = None,
    sky: Given = None,
    flux_scale: Given = None,
    guess: Given = None,
    psf_oversampling: Given = None,
    psf_order: int | None = None,
    engine: Literal["pixel", "fourier"] = "pixel",
    noise_image: Given = None,
    noise_power: Given = None,
    band: Given = None,
    f_psf: float = 1.2,
    mask_sigma: float | None = None,
    fallback: bool = True,
    optimal_test: bool = False,
    blur: bool = False,
    max_iterations: int = FitSettings.max_iterations,
    max_mask_pixels: int = FitSettings.max_mask_pixels,
) -> FitResult:
    """Fit one object. It is pure, and works under jit, vmap, grad, jacfwd and jacrev.

    Use it where the fit is a step in a JAX program of your own, such as a forward model. For a
    catalogue, ``fit`` is simpler: it checks its input, and takes stamps of mixed sizes.

    ```python
    psf = sim.moffat(3.5)
    image, star = sim.draw(sim.exponential(2.5, flux=1000), 48, psf=psf), sim.draw(psf, 48)
    by_pixel = jax.grad(lambda image: egljax.fit_stamp(image, 1.0, psf=star).distortion[0])(image)
    ```

    ``image`` is (H, W), (exposures, H, W) or the ``Observations`` of one object. The other
    arguments are those of ``fit``; each array is one for all exposures, or has their axis first.
    The fit is in float64 if JAX has it enabled and ``image`` is float64. A fit that fails gives
    zeros, with zero derivatives. Unlike ``fit``, it takes the weights and pixels as they are.
    """
    settings = FitSettings(
        order=order,
        psf_order=psf_order,
        engine=engine,
        f_psf=f_psf,
        mask_sigma=mask_sigma,
        fallback=fallback,
        optimal_test=optimal_test,
        blur=blur,
        max_iterations=max_iterations,
        max_mask_pixels=max_mask_pixels,
    )
    observations = of_one(
        image,
        weight=weight,
        psf=psf,
        jacobian=jacobian,
        offset=offset,
        sky=sky,
        flux_scale=flux_scale,
        guess=guess,
        psf_oversampling=psf_oversampling,
        noise_image=noise_image,
        noise_power=noise_power,
        band=band,
    )
    result = fit_one(settings.static, as_observation(observations, settings))
    return replace(result, bands=observations.bands)


def as_observation(data: Observations, settings: FitSettings) -> Observation:
    """One object's observations, as the arrays that the solver takes."""
    settings.check_against(data)
    image, extent = _stacked(data.image, np.nan)
    dtype = jax.dtypes.canonicalize_dtype(float if image.dtype == np.float64 else np.float32)

    def each(values: Given) -> Array:
        array = jnp.asarray(as_array(values, "an argument"), dtype)
        return jnp.broadcast_to(array, (len(image), *array.shape[1:]))

    weight, unit = None if data.weight is None else _stacked(data.weight, 0.0)[0], data.noise.unit
    if data.weight_is_mask:
        weight = np.ones((1, 1, 1)) if weight is None else UsablePixels.among(weight)
    if isinstance(weight, np.ndarray):
        (weight,), (root,) = within_float32(weight[None])
        unit = unit / float(root)
    noise = jax.tree.map(each, Noise(weight, data.correlation, unit))
    band = None
    if data.band is not None and len(data.bands) > 1:
        band = jax.nn.one_hot(each(data.band).astype(int), len(data.bands), dtype=dtype)
    psf: PsfImage | Expansion | None = None
    if isinstance(data.psf, Expansion):
        psf = Expansion(*map(each, data.psf))
    elif data.psf is not None:
        kernel, sides = _stacked(data.psf, 0.0)
        psf = PsfImage(each(kernel), each((sides - 1) / 2), each(data.psf_oversampling))
    pixels = Pixels(
        image=each(image),
        extent=each(extent),
        jacobian=each(data.jacobian),
        offset=each(data.offset),
        sky=each(data.sky),
        flux_scale=each(data.flux_scale),
        band=band,
    )
    rules = jax.tree.map(jnp.asarray, replace(settings, dtype=dtype).rules)
    return Observation(pixels, jnp.asarray(data.guess, dtype), psf, noise, rules)


def _stacked(images: Stack, fill: float) -> tuple[Numbers, np.ndarray]:
    """One object's images, padded to one size, and the (width, height) of each."""
    if not isinstance(images, Ragged):
        return as_array(images, "an image"), np.array([images.shape[:0:-1]])
    parts = [as_array(image[...], "an image") for image in images[0]]
    arrays = np if all(isinstance(part, np.ndarray) for part in parts) else jnp
    shapes = np.array([part.shape for part in parts])
    padded = [
        arrays.pad(part * np.float32(1), [(0, n) for n in spare], constant_values=fill)
        if spare.any()
        else part
        for part, spare in zip(parts, shapes.max(0) - shapes, strict=True)
    ]
    return arrays.stack(padded), shapes[:, ::-1]


class LinearResult(NamedTuple):
    """The least-squares fit on one ellipse. It is all zeros unless ``ok``."""

    b: Float[Array, " n"]
    """The coefficients, packed as ``galsim.Shapelet.bvec``."""
    b_cov: Float[Array, "n n"]
    """Their covariance."""
    db_dE: Float[Array, "n 5"]
    """Their derivatives by the five changes of ``Ellipse.step``, from sums to order N + 2."""
    ok: Bool[Array, ""]
    """Whether the input is usable, suits the engine, and constrains every coefficient."""


def fit_linear(
    image: Given,
    weight: Given = None,
    *,
    ellipse: Ellipse,
    psf: Given = None,
    order: int = 4,
    jacobian: Given = None,
    offset: Given = None,
    sky: Given = None,
    flux_scale: Given = None,
    psf_oversampling: Given = None,
    engine: Literal["pixel", "fourier"] = "pixel",
    mask_sigma: float | None = None,
) -> LinearResult:
    """One step of ``fit_stamp``: the weighted linear fit at a fixed basis ellipse. It is pure.

    ``ellipse`` is in the world frame, which by default is that of the pixels. The mask is
    laid on it, and stays there in a derivative by the ellipse, as it does in ``db_dE``. The other
    arguments are those of ``fit_stamp``.
    """
    settings = FitSettings(order=order, engine=engine, mask_sigma=mask_sigma)
    observations = of_one(
        image,
        weight=weight,
        psf=psf,
        jacobian=jacobian,
        offset=offset,
        sky=sky,
        flux_scale=flux_scale,
        psf_oversampling=psf_oversampling,
    )
    given = as_observation(observations, settings)
    ellipse = Ellipse(*(jnp.asarray(part, given.pixels.image.dtype) for part in ellipse))
    return _fit_at(settings.static, given, ellipse)


@partial(jax.jit, static_argnums=0)
def _fit_at(settings: Settings, given: Observation, ellipse: Ellipse) -> LinearResult:
    psf, bad_psf = (None, None) if given.psf is None else clean_psf(given.psf)
    exposures, units, problems = clean_pixels(given.pixels, bad_psf, given.noise)
    rough = None
    if isinstance(psf, PsfImage):
        rough = each(psf_start)(psf.image)
        rough = rough._replace(center=rough.center - psf.origin)
    scene = StampScene(exposures, psf, psf and psfs_in_world(psf, rough, exposures), None)
    stage, data = exact_stage(settings, scene)
    if settings.engine == "fourier":
        stage, data = stages.over_modes(settings), scene
    moved = apply(units.jacobian, given.pixels.offset[0] - units.origin)
    ellipse = ellipse._replace(center=ellipse.center + moved)
    operator = stage.prepare(data, jax.lax.stop_gradient(ellipse))
    linear = linear_fit(operator.sums(ellipse), ellipse.eta)
    ok = (problems == 0) & (linear.supported_order == settings.order) & ~operator.coverage.uneven
    error = units.noise * units.flux
    values = (linear.b * units.flux, linear.covariance * error * error, linear.db_dE * units.flux)
    return LinearResult._make((*(jnp.where(ok, part, 0) for part in values), ok))
