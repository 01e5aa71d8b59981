"""The arguments of ``calibrate_image``, in any form that users give, as an ``Image`` each."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from egljax.data.foreign import (
    Given,
    Sliceable,
    as_array,
    is_array,
    is_galsim_image,
    own_weight,
    unwrap,
)
from egljax.data.image import Image
from egljax.data.limits import MAX_BANDS, MAX_STAMP_SIDE, real_number
from egljax.data.stacks import for_each_band, split
from egljax.errors import InputError
from egljax.noise.model import Noise
from egljax.psf.model import FunctionPsf, PolynomialPsf, PsfModel


def read_images(
    image: Given,
    weight: Given,
    *,
    psf: Given,
    psf_oversampling: Given,
    noise_image: Given,
    noise_power: Given,
) -> list[Image]:
    """Each band, with its PSF and the noise that was stated for it."""
    planes = _planes(image)
    count, shape = len(planes), tuple(planes[0].shape)
    if noise_image is not None and noise_power is not None:
        raise InputError("give noise_image or noise_power, not both")
    stated = zip(
        for_each_band("weight", own_weight(image) if weight is None else weight, count, (0, 2)),
        for_each_band("noise_image", noise_image, count),
        for_each_band("noise_power", noise_power, count),
        strict=True,
    )
    noises = [_noise(shape, *given) for given in stated]
    if psf_oversampling is None:
        psf_oversampling = _galsim_oversampling(image, psf)
    psfs = _psfs(psf, psf_oversampling, count, shape)
    return [_with_unit(image) for image in map(Image.of, planes, noises, psfs)]


def read_draws(draws: Given, count: int, shape: tuple[int, int]) -> list[Sliceable] | None:
    """The unit white noise from which each band's added noise is made, if it is given."""
    if draws is None:
        return None
    draws = draws if is_array(draws) else as_array(draws, "draws")
    if tuple(draws.shape) not in ((count, 4, *shape), (4, *shape) * (count == 1) or None):
        wanted = (4, *shape) if count == 1 else (count, 4, *shape)
        raise InputError(f"draws must have the shape {wanted}, not {tuple(draws.shape)}")
    return [draws[0]] if len(draws.shape) == 3 else [draws[k][0] for k in range(count)]  # type: ignore


def read_stars(stars: Given, bands: int) -> np.ndarray:
    """(n, 2): the positions of the stars that are to show the PSF's trend with colour."""
    if stars is None:
        return np.zeros((0, 2))
    xy = np.asarray(as_array(stars, "stars"), float)
    if xy.size and (xy.ndim != 2 or xy.shape[1] != 2 or not np.isfinite(xy).all()):
        raise InputError(f"stars must be finite rows of (x, y), not of shape {xy.shape}")
    if bands < 2:
        raise InputError("stars show the PSF's trend with colour, which needs two bands or more")
    return xy.reshape(-1, 2)


def galsim_jacobian(image: Given) -> np.ndarray | None:
    """The Jacobian at the middle of a ``galsim.Image``, or of the first in a list."""
    image = image[0] if isinstance(image, list | tuple) and image else image
    if not is_galsim_image(image) or image.wcs is None:
        return None
    return image.wcs.jacobian(image.true_center).getMatrix()


def _planes(image: Given) -> list[Sliceable]:
    images = split("image", image)
    shapes = sorted({tuple(part.shape) for part in images})
    if len(shapes) != 1 or len(shapes[0]) != 2 or 0 in shapes[0]:
        found = " and ".join(map(str, shapes)) or "no bands"
        raise InputError(f"image must be (H, W), or (bands, H, W) on one pixel grid, not {found}")
    if len(images) > MAX_BANDS:
        raise InputError(
            f"image has {len(images)} bands, and the limit is {MAX_BANDS}; bands come first, as "
            "in (bands, H, W), and stamps are for `calibrate`"
        )
    return images


def _noise(
    shape: tuple[int, ...], weights: Sliceable | None, noise_image: Given, power: Given
) -> Noise:
    if weights is not None and tuple(weights.shape) not in ((), (1, 1), shape):
        raise InputError(f"weight has the shape {weights.shape}, but the image has {shape}")
    noise = Noise(weights)
    if weights is not None and not weights.shape and not 0 < noise.typical_weight() < np.inf:
        raise InputError(f"a weight for a whole image must be above zero, not {weights}")
    if noise_image is not None:
        return noise.with_image(noise_image)
    if power is not None:
        return noise.with_power(np.asarray(power, float))
    return noise


def _with_unit(image: Image) -> Image:
    """Noise that is yet to be measured starts from the pixels' typical size."""
    if image.noise.inverse_variance is not None:
        return image
    step = 1 + max(image.shape) // 256
    sample = abs(np.asarray(image.counts[::step, ::step], float))
    sample = sample[(sample > 0) & (sample < np.inf)]
    return replace(image, noise=Noise(unit=float(np.median(sample)) if sample.size else 1.0))


def _galsim_oversampling(image: Given, psf: Given) -> float:
    own, other = galsim_jacobian(image), galsim_jacobian(psf)
    if own is None or other is None:
        return 1.0
    return math.sqrt(abs(np.linalg.det(own) / np.linalg.det(other)))


def _psfs(psf: Given, oversampling: Given, count: int, shape: tuple[int, ...]) -> list[PsfModel]:
    if psf is None:
        raise InputError("calibrating needs a PSF, since a shear acts before the PSF does")
    factors = [
        real_number("psf_oversampling", np.asarray(factor)[()], 0.1, 64)
        for factor in for_each_band("psf_oversampling", oversampling, count, (0,))
    ]
    several = isinstance(psf, list | tuple)
    if _is_model(psf) or (several and any(map(_is_model, psf))):  # type: ignore[call-overload]
        each = list(psf) if several else [psf]  # type: ignore[call-overload]
        if len(each) not in (1, count):
            raise InputError(f"psf is given for {len(each)} bands, but the image has {count}")
    elif count == 1 and several and len(psf) > 1:  # type: ignore[arg-type]
        each = for_each_band("psf", _stacked(psf), 1, (2, 4))  # the rows of a grid
    else:
        each = for_each_band("psf", psf, count, (2, 4))
    return [_psf(each[k % len(each)], k, count, factors[k], shape) for k in range(count)]


def _is_model(psf: Given) -> bool:
    return (callable(psf) or hasattr(psf, "draw")) and not is_galsim_image(psf)


def _stacked(parts: Given) -> Given:
    if isinstance(parts, list | tuple):
        return as_array([_stacked(part) for part in parts], "psf")
    return unwrap(parts)


def _psf(psf: Given, band: int, count: int, factor: float, shape: tuple[int, ...]) -> PsfModel:
    if hasattr(psf, "draw") and hasattr(psf, "oversampling"):
        return psf  # type: ignore[return-value]
    if _is_model(psf):
        own: Any = psf
        return FunctionPsf(
            lambda *xy: _psf_image(for_each_band("psf", own(*xy), count)[band]), factor
        )
    images = as_array(psf, "psf")
    if images.ndim == 2 or images.shape[:-2] == (1, 1):
        return PolynomialPsf.constant(_psf_image(images.reshape(images.shape[-2:])), factor)
    (rows, columns), (height, width) = (*images.shape, 0, 0)[:2], shape
    if not (images.ndim == 4 and 0 < rows <= height and 0 < columns <= width):
        raise InputError(f"a grid of PSFs is (rows, columns, h, w), not {images.shape}")

    def at(x: float, y: float) -> np.ndarray:
        return _psf_image(images[int((y + 0.5) * rows / height), int((x + 0.5) * columns / width)])

    across, down = (
        tuple(round(k * side / cells) for k in range(1, cells))
        for side, cells in ((width, columns), (height, rows))
    )
    return FunctionPsf(at, factor, (across, down))


def _psf_image(psf: Given) -> np.ndarray:
    """One image, scaled to a peak of 1, so that float32 holds it."""
    image = np.asarray(as_array(psf, "psf"), float)
    if image.ndim != 2 or not 0 < min(image.shape) <= max(image.shape) <= MAX_STAMP_SIDE:
        raise InputError(
            f"a PSF must be an image of up to {MAX_STAMP_SIDE} pixels on a side, not of shape "
            f"{image.shape}"
        )
    with np.errstate(all="ignore"):
        return image / abs(image).max()
