"""The PSF of a whole image, in any of the forms that users give."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from egljax.batch.images.bands import by_band, rank_of
from egljax.data.foreign import Given, as_array, is_galsim_image, unwrap
from egljax.data.limits import MAX_STAMP_SIDE, real_number
from egljax.errors import InputError
from egljax.psf.model import GridPsf, PolynomialPsf

#: The typical width is the median over this many places along each axis.
_PLACES = 3
#: A narrower weight would close in on one sample of a sharp core.
_LEAST_VARIANCE = 0.8


@dataclass(frozen=True)
class PsfField:
    """One band's PSF."""

    at: Callable[[float, float], Given]
    oversampling: float
    varies: bool
    #: Where along x and along y it jumps from one image to the next, in pixels.
    seams: tuple[tuple[int, ...], tuple[int, ...]] = ((), ())

    def image(self, x: float, y: float) -> np.ndarray | None:
        """With unit flux; or None where there is none that can be used."""
        image = np.asarray(as_array(self.at(x, y), "psf"), float)
        if image.ndim != 2 or not 0 < min(image.shape) <= max(image.shape) <= MAX_STAMP_SIDE:
            raise InputError(
                f"the PSF at ({x:g}, {y:g}) must be an image of up to {MAX_STAMP_SIDE} pixels on a "
                f"side, not of shape {image.shape}"
            )
        usable = np.isfinite(image).all() and image.sum() > 0
        return (image / image.sum()).astype(np.float32) if usable else None

    def typical(
        self, shape: tuple[int, ...], among: np.ndarray | None = None
    ) -> tuple[np.ndarray, float]:
        """The image of median width, and its σ in the image's pixels.

        It is that of the whole image, or else of the (n, 2) positions ``among``.
        """
        for count in (_PLACES, 8 * _PLACES) if self.varies else (1,):
            axes = [(np.arange(count) + 0.5) / count * side - 0.5 for side in shape[::-1]]
            places = list(itertools.product(*axes))
            if among is not None:
                places = [among[np.hypot(*(among - place).T).argmin()] for place in places]
            images = (self.image(x, y) for x, y in places)
            found = [(width(image), image) for image in images if image is not None]
            if found := sorted((f for f in found if f[0] > 0), key=lambda pair: pair[0]):
                sigma, image = found[len(found) // 2]
                return image, sigma / self.oversampling
        raise InputError("the PSF must be finite, with a positive sum and its peak near its middle")


def width(psf: np.ndarray) -> float:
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


def read_psfs(
    psf: Given, oversampling: Given, count: int, shape: tuple[int, ...]
) -> list[PsfField]:
    """The PSF of each band."""
    if psf is None:
        raise InputError("calibrating needs a PSF, since a shear acts before the PSF does")
    factors = [
        real_number("psf_oversampling", np.asarray(factor)[()], 0.1, 64)
        for factor in by_band("psf_oversampling", oversampling, count, (0,))
    ]
    if count == 1 and isinstance(psf, list | tuple) and len(psf) > 1:
        psf = _stacked(psf)  # the rows of a grid
    each = by_band("psf", psf, count, (2, 4))
    return [_field(one, k, count, factors[k], shape) for k, one in enumerate(each)]


def galsim_frame(image: Given, psf: Given) -> tuple[np.ndarray | None, float | None]:
    """The Jacobian and the PSF's oversampling, as far as GalSim's images give them."""

    def jacobian(value: Given) -> np.ndarray | None:
        value = value[0] if isinstance(value, list | tuple) and value else value
        if not is_galsim_image(value) or value.wcs is None:
            return None
        return value.wcs.jacobian(value.true_center).getMatrix()

    own, other = jacobian(image), jacobian(psf)
    if own is None or other is None:
        return own, None
    return own, math.sqrt(abs(np.linalg.det(own) / np.linalg.det(other)))


def _stacked(parts: Given) -> Given:
    if isinstance(parts, list | tuple):
        return as_array([_stacked(part) for part in parts], "psf")
    return unwrap(parts)


def _field(psf: Given, band: int, count: int, factor: float, shape: tuple[int, ...]) -> PsfField:
    if hasattr(psf, "draw") and hasattr(psf, "oversampling"):
        draw = psf.draw
        constant = isinstance(psf, PolynomialPsf | GridPsf) and len(psf.images) == 1
        seams = _seams(psf.xy, shape) if isinstance(psf, GridPsf) else ((), ())
        return PsfField(
            lambda x, y: draw(np.array([[x, y]]))[0], psf.oversampling, not constant, seams
        )
    if callable(psf):
        return PsfField(lambda x, y: by_band("psf", psf(x, y), count)[band], factor, True)
    images = as_array(psf, "psf")
    if rank_of(images) == 2:
        return PsfField(lambda x, y: images, factor, False)
    (rows, columns), (height, length) = images.shape[:2], shape
    if not (0 < rows <= height and 0 < columns <= length):
        raise InputError(f"a grid of PSFs is (rows, columns, h, w), not {images.shape}")

    def at(x: float, y: float) -> Given:
        return images[int((y + 0.5) * rows / height), int((x + 0.5) * columns / length)]

    across, down = (
        tuple(round(k * side / cells) for k in range(1, cells))
        for side, cells in ((length, columns), (height, rows))
    )
    return PsfField(at, factor, rows * columns > 1, (across, down))


def _seams(xy: np.ndarray, shape: tuple[int, ...]) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """Half way between the places of PSFs, if those lie on a grid of cells."""
    axes = [np.unique(np.round(values)) for values in xy.T]
    if (
        len(axes[0]) * len(axes[1]) > 2 * len(xy)
        or min(np.diff(a).min(initial=99) for a in axes) < 64
    ):
        return (), ()
    middles = [np.ceil((axis[1:] + axis[:-1]) / 2).astype(int).tolist() for axis in axes]
    across, down = (
        tuple(place for place in places if 0 < place < side)
        for places, side in zip(middles, shape[::-1], strict=True)
    )
    return across, down
