"""``calibrate``: shapes with their shear response, for any number of objects."""

import hashlib
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from egljax.batch.chunk import Chunk
from egljax.batch.findings import report
from egljax.batch.schedule import run_batch
from egljax.batch.source import ChunkSource
from egljax.calibration.result import Calibration, no_results, without
from egljax.calibration.stamps.draws import Seed, colouring_kernel
from egljax.calibration.stamps.pipeline import Choices, measure
from egljax.data.foreign import Given
from egljax.data.observations import Observations, of_many
from egljax.data.settings import CalibrationSettings, FitSettings
from egljax.errors import InputError
from egljax.flags import Flag
from egljax.solver.observation import Observation

#: Odd, so that multiplying by it keeps ids distinct while it spreads them over all the bits.
_SCRAMBLE = 0x2545F4914F6CDD1D


def calibrate(
    image: Given,
    weight: Given = None,
    *,
    psf: Given = None,
    jacobian: Given = None,
    offset: Given = None,
    sky: Given = None,
    flux_scale: Given = None,
    guess: Given = None,
    psf_oversampling: Given = None,
    noise_image: Given = None,
    noise_power: Given = None,
    band: Given = None,
    window: float = CalibrationSettings.window,
    seed: int = 0,
    ids: ArrayLike | None = None,
    dtype: DTypeLike = "float32",
    progress: Callable[[int, int], None] | None = None,
) -> Calibration:
    """Give each object a shape, a weight and a response to shear, for ``mean_shear``.

    Use it for the shear of isolated galaxies at known places. Each object's response comes from its
    own pixels, so the mean is right under noise and cuts, with no simulation. It knows nothing of
    blending or detection: for a deep image, use ``calibrate_image``.

    ```python
    galaxy = sim.exponential(2.5).shear((0.04, 0))
    stamps = sim.simulate(0, galaxy, psf=sim.moffat(3.5), count=500, snr=20)
    cal = egljax.calibrate(stamps.image, stamps.weight, psf=stamps.psf)
    g, g_err = cal.mean_shear(lambda c: c["window_snr"] > 10)
    ```

    The arguments that are not listed here are those of ``fit``.

    Args:
        weight: Inverse variances, as images or numbers. They must be the true ones, since they
            set the noise that is added. None estimates the noise.
        guess: Rows of (x, y), in pixels of the first exposure. Further columns are ignored.
        window: The σ of the Gaussian window, over that of the PSF. Raise it if most galaxies
            are several times the PSF's size. It shrinks to fit a small stamp, and grows if the
            PSF passes too few modes.
        seed: Another seed gives other added noise.
        ids: A whole number or a name for each object, which seeds its added noise; −n gets the
            opposite of n's. No two objects of one mean shear should share one. By default each
            object is seeded from its own pixels.
    """
    settings = CalibrationSettings(window, seed)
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
    result, problems = calibrate_objects(observations, settings, dtype, ids=ids, progress=progress)
    report(problems, observations)
    return result[0] if observations.single else result


def calibrate_objects(
    observations: Observations,
    settings: CalibrationSettings,
    dtype: DTypeLike = "float32",
    *,
    ids: ArrayLike | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> tuple[Calibration, np.ndarray]:
    """A row for each object, and its ``Problem`` bits, with no warning or error about them."""
    # The rules of a search play no part, apart from carrying the type.
    rules = FitSettings(dtype=dtype).rules
    # The added noise must be like the true noise, shot noise included.
    source, dtype = ChunkSource(observations, sky_weights=True), rules.f_psf.dtype
    if observations.psf is None and len(source):
        raise InputError("calibrating needs a PSF, since a shear acts before the PSF does")
    numbers = np.zeros(len(source), np.int64) if ids is None else _numbered(ids, len(source))
    if not len(source):
        return no_results(dtype, observations.bands), np.zeros(0, np.int32)
    salt = _hashed(str(settings.seed))

    def work(runner: Chunk, given: Observation, which: np.ndarray) -> tuple[Calibration, jax.Array]:
        own = np.pad(numbers[which], (0, runner.layout.size - len(which)))
        words = ((np.abs(own) ^ salt) * _SCRAMBLE).astype("<i8").view("<u4").reshape(-1, 2)
        sign = np.where(own < 0, -1, 1).astype(np.int32) * (ids is not None)
        choices = Choices(np.full(1, settings.window, dtype), Seed(words, sign))  # type: ignore[arg-type]
        lags = given.noise.correlation
        kernels: Any = None if lags is None else colouring_kernel(np.asarray(lags))
        choices, kernels = runner.layout.place((choices, kernels))
        return runner.perform(partial(measure, given=given, choices=choices, kernels=kernels))

    result, problems = run_batch(source, rules, work, 6, progress)
    flags = source.findings.flags(result.flags, result.centroid)
    if (lost := flags != result.flags).any():
        result = without(result, lost, flags | lost * np.int32(Flag.Uncalibrated))
    return replace(source.findings.in_given_units(result), bands=observations.bands), problems


def _hashed(text: str) -> int:
    digest = hashlib.blake2b(text.encode(errors="backslashreplace"), digest_size=8).digest()
    return int.from_bytes(digest, "little") >> 1


def _numbered(ids: ArrayLike, count: int) -> np.ndarray:
    ids = np.atleast_1d(ids)
    if ids.shape != (count,):
        raise InputError(f"ids has the shape {ids.shape}, but there are {count} objects")
    if ids.dtype.kind in "iu" or not count:
        return ids.astype(np.int64)
    if ids.dtype.kind not in "OSU":
        raise InputError(f"ids must be whole numbers or names, not {ids.dtype}")
    names = (name.decode("utf-8", "replace") if isinstance(name, bytes) else name for name in ids)
    return np.array([_hashed(str(name)) for name in names], np.int64)
