"""``fit_stamp``: the fit of one object as a pure function."""

from functools import partial
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array

from egljax.basis.expansion import Expansion
from egljax.basis.packing import order_of
from egljax.errors import InputError
from egljax.observe.psf import PsfImage, middle
from egljax.solver import settings as limits
from egljax.solver.foreign import as_array, own_weight, within_float32
from egljax.solver.implicit import differentiable
from egljax.solver.observation import Observation, Pixels
from egljax.solver.pipeline import measure
from egljax.solver.result import FitResult
from egljax.solver.settings import Settings


def fit_stamp(
    image: ArrayLike,
    weight: ArrayLike | None = None,
    *,
    psf: ArrayLike | Expansion | None = None,
    order: int = 4,
    jacobian: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    sky: ArrayLike = 0.0,
    gain: ArrayLike = 1.0,
    guess: ArrayLike | None = None,
    psf_oversampling: float = 1.0,
    psf_order: int | None = None,
    engine: Literal["pixel", "fourier"] = "pixel",
    noise: ArrayLike | None = None,
    noise_power: ArrayLike | None = None,
    f_psf: float = 1.2,
    mask_sigma: float | None = None,
    fallback: bool = True,
    optimal_test: bool = False,
    blur: bool = False,
    max_iterations: int = limits.DEFAULT_MAX_ITERATIONS,
    max_mask_pixels: int = limits.DEFAULT_MAX_MASK_PIXELS,
) -> FitResult:
    """Fit one object. It is pure, and works under jit, vmap, grad, jacfwd and jacrev.

    ``image`` is (H, W) or (exposures, H, W). The other arguments are those of ``fit``; each
    array is one for all exposures, or has their axis first. The fit is in float64 if JAX has
    it enabled and ``image`` is float64. A fit that fails gives zeros, with zero derivatives.
    """
    settings = Settings.checked(order, engine, mask_sigma, optimal_test, psf_order, blur)
    given = observe_stamp(
        settings,
        image,
        weight,
        psf=psf,
        jacobian=jacobian,
        offset=offset,
        sky=sky,
        gain=gain,
        guess=guess,
        psf_oversampling=psf_oversampling,
        noise=noise,
        noise_power=noise_power,
        rules=(f_psf, fallback, max_iterations, max_mask_pixels),
    )
    return _fit(settings, given)


@partial(jax.jit, static_argnums=0)
def _fit(settings: Settings, given: Observation) -> FitResult:
    double = given.pixels.image.dtype == jnp.float64
    return differentiable(partial(measure, settings), double, given)[0][0]


def observe_stamp(
    settings: Settings,
    image: Any,
    weight: Any,
    *,
    psf: Any,
    jacobian: Any,
    offset: Any,
    sky: Any,
    gain: Any,
    guess: Any,
    psf_oversampling: float,
    noise: Any,
    noise_power: Any,
    rules: tuple[float, bool, int, int],
) -> Observation:
    """The arguments of ``fit_stamp``, checked and given an axis of exposures."""
    is_image = psf is not None and not isinstance(psf, Expansion)
    limits.check_combination(settings, is_image, noise, noise_power)
    weight = own_weight(image) if weight is None else weight
    image = as_array(image, "image")
    if image.ndim not in (2, 3):
        raise InputError(f"image must be (H, W) or (exposures, H, W), not {image.shape}")
    dtype = jax.dtypes.canonicalize_dtype(float if image.dtype == np.float64 else np.float32)
    image = image.reshape((1, *image.shape)[-3:])
    limits.check_size("the stamp", *image.shape)

    def each(name: str, value: Any, core: tuple[int | None, ...]) -> Array:
        value = as_array(value, name)
        lead, own = value.shape[: value.ndim - len(core)], value.shape[value.ndim - len(core) :]
        fits = len(own) == len(core) and all(c in (None, n) for c, n in zip(core, own, strict=True))
        if not fits or lead not in ((), (1,), image.shape[:1]):
            wanted = ", ".join("any" if side is None else str(side) for side in core)
            raise InputError(
                f"{name} has the shape {value.shape}; it must be ({wanted}), "
                f"or one such for each of the {len(image)} exposures"
            )
        return jnp.broadcast_to(jnp.asarray(value, dtype), (len(image), *own))

    unit: Any = 1.0
    if weight is not None:
        weight = as_array(weight, "weight")
        if isinstance(weight, np.ndarray):
            weight, unit = within_float32(weight[None])
            weight, unit = weight[0], unit[0]
        if weight.ndim < 2 or weight.shape[-2:] == (1, 1):
            weight = each("weight", weight.reshape(-1), ())[:, None, None]
        else:
            weight = each("weight", weight, image.shape[1:])
    if isinstance(psf, Expansion):
        b = each("psf.b", psf.b, (None,))
        limits.whole_number("the PSF's order", order_of(b.shape[1]), 0, limits.MAX_ORDER)
        psf = Expansion(b, each("psf.sigma", psf.sigma, ()), each("psf.eta", psf.eta, (2,)))
    elif psf is not None:
        psf = each("psf", psf, (None, None))
        limits.check_size("the PSF", *psf.shape)
        factor = limits.real_number("psf_oversampling", psf_oversampling, 0.1, 100)
        psf = PsfImage(psf, each("psf", middle(psf), (2,)), each("psf", factor, ()))
    pixels = Pixels(
        image=jnp.asarray(image, dtype),
        weight=weight,
        weight_unit=jnp.asarray(unit, dtype),
        extent=each("image", image.shape[:0:-1], (2,)),
        jacobian=each("jacobian", np.eye(2) if jacobian is None else jacobian, (2, 2)),
        offset=each("offset", np.zeros(2) if offset is None else offset, (2,)),
        sky=each("sky", sky, ()),
        gain=each("gain", gain, ()),
    )
    guess = jnp.asarray(as_array((np.nan, np.nan) if guess is None else guess, "guess"), dtype)
    if guess.shape not in ((2,), (3,), (5,)):
        raise InputError(f"guess must be (x, y[, sigma[, e1, e2]]), not of shape {guess.shape}")
    return Observation(
        pixels,
        jnp.pad(guess, (0, 5 - len(guess)), constant_values=jnp.nan),
        psf,
        None if noise is None else each("noise", noise, (None, None)),
        None if noise_power is None else each("noise_power", noise_power, (None, None)),
        jax.tree.map(jnp.asarray, limits.checked_rules(*rules, dtype)),
    )
