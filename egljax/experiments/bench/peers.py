"""The peers. Each prepares its own kind of input, untimed, and returns the call to time.

They are told where the object is and about how large, which egljax has to find. The call
returns the number of failures.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from egljax.errors import import_extra
from egljax.experiments.bench.stamps import PIXEL, PSF_SIDE, BenchStamps

Timed = Callable[[], int]


def _for_hsm(stamps: BenchStamps) -> list[tuple[Any, dict[str, Any]]]:
    galsim = import_extra("galsim", "bench")

    def one(pixels: np.ndarray) -> tuple[Any, dict[str, Any]]:
        valid = np.isfinite(pixels)
        mask = {} if valid.all() else {"weight": galsim.ImageI(valid.astype(np.int32))}
        return galsim.Image(np.nan_to_num(pixels), scale=1), {
            "strict": False,
            "check": False,
        } | mask

    return [one(pixels) for pixels in stamps.image]


def adaptive_moments(stamps: BenchStamps) -> Timed:
    """GalSim's ``FindAdaptiveMom``."""
    images = _for_hsm(stamps)
    return lambda: sum(
        bool(image.FindAdaptiveMom(guess_sig=3.0, **options).error_message)
        for image, options in images
    )


def regauss(stamps: BenchStamps) -> Timed:
    """GalSim's ``EstimateShear``."""
    galsim = import_extra("galsim", "bench")
    images, psfs = _for_hsm(stamps), [galsim.Image(psf, scale=1) for psf in stamps.psf]
    sizes = {"guess_sig_gal": 3.0, "guess_sig_PSF": 2.0}
    return lambda: sum(
        bool(galsim.hsm.EstimateShear(image, psf, sky_var=1.0, **sizes, **options).error_message)
        for (image, options), psf in zip(images, psfs, strict=True)
    )


def anacal(stamps: BenchStamps) -> Timed:
    """AnaCal's FPFS modes at given positions, with no noise correction, by its lowest calls."""
    fpfs = import_extra("anacal", "bench").fpfs
    psfs = stamps.psf.astype(float)
    # Its stamps are the size of its PSF, so smaller ones are padded.
    margin = PSF_SIDE // 2
    images = [np.pad(np.nan_to_num(pixels), margin) for pixels in stamps.image]
    task = fpfs.FpfsTask(
        npix=PSF_SIDE, pixel_scale=PIXEL, sigma_shapelets=0.55, psf_array=psfs[0], kmax_thres=1e-8
    )

    def with_a_psf_each() -> int:
        measure, filters = task.mtask.measure_source_at, task.bfunc_use
        modes = [
            measure(image, filters, psf, len(image) // 2, len(image) // 2)
            for image, psf in zip(images, psfs, strict=True)
        ]
        return int(np.sum(~(np.array(modes)[:, 0] > 0)))

    if len(psfs) > 1:
        return with_a_psf_each
    mosaic, side = np.concatenate(images), len(images[0])
    places = np.zeros(len(images), [("y", float), ("x", float)])
    places["x"], places["y"] = side // 2, side // 2 + side * np.arange(len(images))
    given = {"gal_array": mosaic, "psf_array": psfs[0], "det": places}
    return lambda: int(np.sum(~(task.run_psf_array(**given)[0][:, 0] > 0)))
