"""``fit``: any number of objects, on all local devices."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Literal

import jax
import numpy as np
from numpy.typing import DTypeLike

from egljax.basis.packing import size
from egljax.batch.chunk import Chunk
from egljax.batch.findings import report
from egljax.batch.schedule import run_batch
from egljax.batch.source import ChunkSource
from egljax.data.foreign import Given
from egljax.data.observations import Observations, of_many
from egljax.data.settings import (
    FitSettings,
)
from egljax.flags import FATAL
from egljax.solver.implicit import run_to_precision
from egljax.solver.observation import Observation
from egljax.solver.pipeline import measure
from egljax.solver.result import FitResult, fill_unmeasured, no_results


def fit(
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
    dtype: DTypeLike = "float32",
    progress: Callable[[int, int], None] | None = None,
) -> FitResult:
    """Measure the shapes of any number of objects. One that fails is a row with flags.

    Use it for each galaxy's own shape, size and flux, and give it all the objects in one call: a
    batch is far faster than a loop. Noise and cuts bias the mean of these shapes, so for a shear
    use ``calibrate``. Inside ``jax.jit`` or ``jax.grad``, use ``fit_stamp``.

    ```python
    galaxy = sim.exponential(2.5, e=(0.3, 0))
    stamps = sim.simulate(0, galaxy, psf=sim.moffat(3.5), count=100, snr=50)
    fit = egljax.fit(stamps.image, stamps.weight, psf=stamps.psf)
    print(fit.distortion[fit.ok].mean(0))
    ```

    ``weight``, ``psf``, ``jacobian``, ``offset``, ``sky``, ``flux_scale``, ``band`` and the noise
    may each be one for all, one for each object, or one for each exposure of each object.

    Args:
        image: (H, W), (objects, H, W), (objects, exposures, H, W), or a list of objects, each
            a stamp or a list of its exposures, of any sizes. A memory map is read in chunks.
            NaN, infinite and masked pixels are left out. Or an ``Observations``, which holds
            the other data too.
        weight: Inverse variances, as images or numbers. None takes an ``NDData``'s uncertainty,
            or else estimates the noise. An object's own shot noise is taken out of them, and
            counts in its errors.
        psf: Images that include the pixel response, an ``Expansion``, or None for a native fit.
        order: The highest p + q of the galaxy's expansion, from 2 to 20.
        jacobian: 2×2, with world = jacobian @ ((x, y) − offset). By default, pixels.
        offset: The pixel (x, y) of the world's origin, which ties exposures together.
        sky: The level under the object. By default 0.
        flux_scale: A pixel's value is sky + flux_scale × flux. By default 1.
        guess: Rows of (x, y), (x, y, sigma) or (x, y, sigma, e1, e2), as observed: the position
            in pixels of the first exposure, the rest in the world frame. NaN means "find it".
        psf_oversampling: PSF pixels per image pixel, along each axis. By default that of the
            scales of GalSim's images, or else 1.
        psf_order: Expand the PSF image to this order first, as the paper does.
        engine: "pixel" sums over pixels. "fourier" sums over modes, which is faster, and hands
            an object whose noise is not uniform to the pixel engine.
        noise_image: Pure noise, for its level and correlations; the larger the better. Weights
            then only mark the usable pixels.
        noise_power: The noise's power spectrum, in the layout of ``numpy.fft.fft2`` and with
            a pixel's variance as its mean. Weights then only mark the usable pixels.
        band: The name of each exposure's filter. Each band gets its own flux, and all share
            one shape.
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
        dtype=dtype,
    )
    observations = of_many(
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
    result, problems = fit_objects(observations, settings, progress)
    report(problems, observations)
    return result[0] if observations.single else result


def fit_objects(
    observations: Observations,
    settings: FitSettings,
    progress: Callable[[int, int], None] | None = None,
    *,
    sky_weights: bool = False,
) -> tuple[FitResult, np.ndarray]:
    """A row for each object, and its ``Problem`` bits, with no warning or error about them."""
    settings.check_against(observations)
    source, static = ChunkSource(observations, sky_weights=sky_weights), settings.static
    if not len(source):
        nothing = no_results(static.order, np.dtype(settings.dtype), observations.bands)
        return nothing, np.zeros(0, np.int32)

    def work(runner: Chunk, given: Observation, _: np.ndarray) -> tuple[FitResult, jax.Array]:
        if settings.dtype == "float64":
            steps = partial(run_to_precision, partial(measure, static), given=given, double=True)
            return runner.perform(steps)[0]
        return runner.perform(partial(measure, static, given=given))

    result, problems = run_batch(source, settings.rules, work, size(static.order), progress)
    located = np.where(result.sigma[:, None] > 0, result.centroid, np.nan)
    flags = source.findings.flags(result.flags, located)
    result = fill_unmeasured(replace(result, flags=flags, ok=flags & int(FATAL) == 0), np.nan, np)
    return replace(source.findings.in_given_units(result), bands=observations.bands), problems
