"""The size of a PSF's image, and the typical image of a model that varies."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from egljax.errors import InputError
from egljax.psf.model import PsfModel, image_at, varies

#: The typical size is the median over this many places along each axis.
_PLACES = 3
#: In samples². A narrower weight would close in on one sample of a sharp core.
_LEAST_VARIANCE = 0.8


class TypicalPsf(NamedTuple):
    """One image that stands for a PSF model."""

    image: np.ndarray
    """With unit flux."""
    oversampling: float
    """Its samples to a pixel."""
    sigma: float
    """Its ``psf_sigma``, in pixels."""


def typical_psf(
    model: PsfModel, shape: Sequence[int], among: np.ndarray | None = None
) -> TypicalPsf:
    """The PSF of median size over an image of this shape, or ``among`` (n, 2) positions in it."""
    for count in (_PLACES, 8 * _PLACES) if varies(model) else (1,):
        axes = [(np.arange(count) + 0.5) / count * side - 0.5 for side in shape[::-1]]
        places = list(itertools.product(*axes))
        if among is not None:
            places = [among[np.hypot(*(among - place).T).argmin()] for place in places]
        images = (image_at(model, x, y) for x, y in places)
        found = [(psf_sigma(image), image) for image in images if image is not None]
        if found := sorted((pair for pair in found if pair[0] > 0), key=lambda pair: pair[0]):
            sigma, image = found[len(found) // 2]
            return TypicalPsf(image, model.oversampling, sigma / model.oversampling)
    raise InputError("the PSF must be finite, with a positive sum and its peak near its middle")


def psf_sigma(psf: np.ndarray) -> float:
    """The σ of the round Gaussian that fits a PSF best, in its samples. NaN if none does."""
    row, column = np.unravel_index(psf.argmax(), psf.shape)
    if max(abs(row / len(psf) - 0.5), abs(column / psf.shape[1] - 0.5)) > 0.25 < min(psf.shape) / 9:
        return math.nan
    y, x = np.arange(len(psf)) - float(row), np.arange(psf.shape[1]) - float(column)
    twice = np.sum(psf > psf.max() / 2) / 4.355
    for _ in range(12):
        variance = max(twice, _LEAST_VARIANCE)
        down, across = np.exp(-y * y / (2 * variance)), np.exp(-x * x / (2 * variance))
        rows, columns = down * (psf @ across), across * (down @ psf)
        if not (flux := rows.sum()) > 0:
            return math.nan
        y, x = y - rows @ y / flux, x - columns @ x / flux
        twice = max((rows @ y**2 + columns @ x**2) / flux, 0.05)
    # Under a weight that is too wide, the moment is that of the product of two Gaussians.
    return math.sqrt(twice if twice >= variance else twice * variance / (2 * variance - twice))


def effective_sigma(psf: np.ndarray) -> np.ndarray:
    """The σ, in samples, of the Gaussian with the area (Σp)² / Σp² of each PSF image.

    Unlike ``psf_sigma`` it grows with the wings, so it sets the size of stamps and masks.
    """
    psf = psf.astype(float)
    return psf.sum((-2, -1)) / np.sqrt(4 * np.pi * np.sum(psf**2, (-2, -1)))
