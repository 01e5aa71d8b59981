"""``fit``: any number of objects, on all local devices."""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal

import jax
import numpy as np

from egljax.basis.packing import size
from egljax.batch.chunk import Chunk
from egljax.batch.schedule import run_batch
from egljax.batch.source import Source
from egljax.errors import InputError
from egljax.solver import settings as limits
from egljax.solver.implicit import run_to_precision
from egljax.solver.observation import Observation
from egljax.solver.pipeline import measure
from egljax.solver.result import FitResult, fill_unmeasured, no_results
from egljax.solver.settings import Settings


def fit(
    image: Any,
    weight: Any = None,
    *,
    psf: Any = None,
    order: int = 4,
    jacobian: Any = None,
    offset: Any = None,
    sky: Any = 0.0,
    gain: Any = 1.0,
    guess: Any = None,
    psf_oversampling: float = 1.0,
    psf_order: int | None = None,
    engine: Literal["pixel", "fourier"] = "pixel",
    noise: Any = None,
    noise_power: Any = None,
    f_psf: float = 1.2,
    mask_sigma: float | None = None,
    fallback: bool = True,
    optimal_test: bool = False,
    blur: bool = False,
    max_iterations: int = limits.DEFAULT_MAX_ITERATIONS,
    max_mask_pixels: int = limits.DEFAULT_MAX_MASK_PIXELS,
    dtype: Any = "float32",
    progress: Callable[[int, int], None] | None = None,
) -> FitResult:
    """Measure the shapes of any number of objects. One that fails is a row with flags.

    ``weight``, ``psf``, ``jacobian``, ``offset``, ``sky``, ``gain`` and the noise may each be
    one for all, one for each object, or one for each exposure of each object.

    Args:
        image: (H, W), (objects, H, W), (objects, exposures, H, W), or a list of objects, each
            a stamp or a list of its exposures, of any sizes. A memory map is read in chunks.
            NaN, infinite and masked pixels are left out.
        weight: Inverse variances, as images or numbers. None takes an ``NDData``'s uncertainty,
            or else estimates the noise.
        psf: Images that include the pixel response, an ``Expansion``, or None for a native fit.
        order: The highest p + q of the galaxy's expansion, from 2 to 20.
        jacobian: 2×2, with world = jacobian @ ((x, y) − offset). By default, pixels.
        offset: The pixel (x, y) of the world's origin, which ties exposures together.
        sky: A pixel's value is sky + gain × flux.
        gain: See ``sky``.
        guess: Rows of (x, y), (x, y, sigma) or (x, y, sigma, e1, e2), as observed: the position
            in pixels of the first exposure, the rest in the world frame. NaN means "find it".
        psf_oversampling: PSF pixels per image pixel, along each axis.
        psf_order: Expand the PSF image to this order first, as the paper does.
        engine: "pixel" sums over pixels. "fourier" sums over modes, which is faster, and hands
            an object whose noise is not uniform to the pixel engine.
        noise: An image of pure noise, for its correlations; the larger the better. Weights then
            only mark the usable pixels. It needs the Fourier engine.
        noise_power: The same as a power spectrum, in the layout of ``numpy.fft.fft2`` and with
            the pixel variance as its mean.
        f_psf: The basis size is σ² = σ²(observed) − σ²(PSF) + f_psf σ²(PSF).
        mask_sigma: The radius of the mask, in σ. By default 4, and wider above order 4.
        fallback: Where the full order has no root, return that of a lower one.
        optimal_test: Use the paper's optimal quadrupole test in place of b20 = 0.
        blur: Blur image and PSF by a quarter of the object's size: the paper's remedy for the
            wings that an expansion misses. It needs ``psf_order``.
        max_iterations: The most Newton steps in one attempt.
        max_mask_pixels: An object with a larger mask is flagged TooLarge.
        dtype: "float32" or "float64".
        progress: Called with the number of objects done and their total.
    """
    settings = Settings.checked(order, engine, mask_sigma, optimal_test, psf_order, blur)
    dtype = checked_dtype(dtype)
    rules = limits.checked_rules(f_psf, fallback, max_iterations, max_mask_pixels, dtype)
    source = Source(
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
    )
    limits.check_combination(settings, source.psf is not None, noise, noise_power)
    if not len(source):
        return no_results(settings.order, dtype)

    def work(runner: Chunk, given: Observation, _: np.ndarray) -> tuple[FitResult, jax.Array]:
        if dtype == np.float64:
            return run_to_precision(partial(measure, settings), runner, given, double=True)[0]
        return measure(settings, runner, given)

    result = run_batch(source, rules, work, size(settings.order), progress)
    result = fill_unmeasured(result, np.nan, np)
    return result[0] if source.single else result


def checked_dtype(dtype: Any) -> np.dtype:
    """float32 or float64."""
    try:
        if np.dtype(dtype) in (np.float32, np.float64):
            return np.dtype(dtype)
    except TypeError:
        pass
    raise InputError(f'dtype must be "float32" or "float64", not {dtype!r}')
