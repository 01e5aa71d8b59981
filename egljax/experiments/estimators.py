"""Shape estimators as the ring test calls them: ``estimator(image, weight, psf=psf)``."""

from collections.abc import Callable
from typing import Any

import numpy as np

from egljax.errors import InputError, import_extra

Estimator = Callable[..., Any]


def regauss(image: Any, weight: Any = None, *, psf: Any) -> np.ndarray:
    """The distortions (objects, 2) that GalSim's REGAUSS measures, with NaN where it fails.

    ``psf`` is one image, or one for each stamp. REGAUSS has no use for ``weight``, and its shapes
    are not bounded by 1. Needs the ``bench`` extra.
    """
    galsim = import_extra("galsim", "bench")
    if psf is None:
        raise InputError("REGAUSS needs a PSF image")
    images, psfs = np.asarray(image, float), np.asarray(psf, float)
    if images.ndim != 3 or psfs.shape[:-2] not in ((), images.shape[:1]) or psfs.ndim < 2:
        raise InputError("REGAUSS needs images (objects, H, W), and one PSF image or one for each")
    psfs = np.broadcast_to(psfs, (len(images), *psfs.shape[-2:]))
    shapes = np.full((len(images), 2), np.nan)
    for row, stamp, own_psf in zip(shapes, images, psfs, strict=True):
        result = galsim.hsm.EstimateShear(
            galsim.Image(stamp.copy()), galsim.Image(own_psf.copy()), strict=False
        )
        if not result.error_message:
            row[:] = result.corrected_e1, result.corrected_e2
    return shapes


def shapes_from(estimator: Estimator, image: np.ndarray, weight: Any, **data: Any) -> np.ndarray:
    """An estimator's shapes as (objects, 2), with NaN in both columns of every failure."""
    result = estimator(image, weight, **data)
    if hasattr(result, "e") and hasattr(result, "ok"):
        result = np.where(np.asarray(result.ok)[:, None], result.e, np.nan)
    if np.shape(result) != (len(image), 2):
        raise InputError(
            f"the estimator must return a FitResult or shapes ({len(image)}, 2), "
            f"but gave {type(result).__name__} of shape {np.shape(result)}"
        )
    shapes: np.ndarray = np.ma.filled(np.ma.asarray(result, float), np.nan)
    return np.where(np.isfinite(shapes).all(-1, keepdims=True), shapes, np.nan)
