"""GalSim's HSM module: adaptive moments, and re-Gaussianisation (REGAUSS)."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from egljax.errors import InputError, import_extra

if TYPE_CHECKING:
    from galsim.hsm import ShapeData


def prepare(
    stamp: np.ndarray,
    psf: np.ndarray | None = None,
    *,
    valid: np.ndarray | None = None,
    center: tuple[float, float] | None = None,
    **options: float,
) -> Callable[[], "ShapeData"]:
    """REGAUSS on one stamp, or with no PSF its adaptive moments. A failure has an error_message.

    ``valid`` marks the pixels to use, and ``center`` is a guess (x, y) that counts pixels from 0.
    The ``options`` are GalSim's.
    """
    galsim = import_extra("galsim", "bench")
    given: dict[str, Any] = {"strict": False, **options}
    if valid is not None and not valid.all():
        given["weight"] = galsim.ImageI(valid.astype(np.int32))
    if center is not None:
        given["guess_centroid"] = galsim.PositionD(center[0] + 1, center[1] + 1)
    image = galsim.Image(stamp.copy(), scale=1)
    if psf is None:
        return partial(image.FindAdaptiveMom, **given)
    return partial(galsim.hsm.EstimateShear, image, galsim.Image(psf.copy(), scale=1), **given)


def distortions(shapes: Sequence["ShapeData"]) -> np.ndarray:
    """REGAUSS's (e₁, e₂) of each object, with NaN where it failed."""
    pairs = [(np.nan,) * 2 if s.error_message else (s.corrected_e1, s.corrected_e2) for s in shapes]
    return np.reshape(pairs, (-1, 2))


def regauss(image: Any, weight: Any = None, *, psf: Any) -> np.ndarray:
    """The distortions (objects, 2) that GalSim's REGAUSS measures, with NaN where it fails.

    ``psf`` is one image, or one for each stamp. REGAUSS has no use for ``weight``, and its shapes
    are not bounded by 1. Needs the ``bench`` extra.
    """
    if psf is None:
        raise InputError("REGAUSS needs a PSF image")
    images, psfs = np.asarray(image, float), np.asarray(psf, float)
    if images.ndim != 3 or psfs.shape[:-2] not in ((), images.shape[:1]) or psfs.ndim < 2:
        raise InputError("REGAUSS needs images (objects, H, W), and one PSF image or one for each")
    psfs = np.broadcast_to(psfs, (len(images), *psfs.shape[-2:]))
    return distortions([prepare(*pair)() for pair in zip(images, psfs, strict=True)])


def columns(shapes: Sequence["ShapeData"]) -> dict[str, np.ndarray]:
    """REGAUSS's results as arrays, for stamps whose pixel noise has σ = 1.

    ``e`` is the distortion and ``variance`` that of each component. ``ok`` includes the customary
    cut |e| < 4, and ``resolution`` is the galaxy's share of the observed area.
    """
    names = ("corrected_shape_err", "resolution_factor", "moments_amp", "moments_sigma")
    error, resolution, flux, sigma = (np.array([getattr(s, n) for s in shapes]) for n in names)
    e = distortions(shapes)
    return {
        "e": np.nan_to_num(e),
        "variance": (2 * error) ** 2,
        "ok": np.sum(e**2, 1) < 4**2,
        "snr": flux / (np.sqrt(4 * np.pi) * sigma),
        "resolution": resolution,
    }
