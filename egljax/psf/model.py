"""A PSF that can be drawn anywhere on a CCD."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Protocol

import numpy as np

if TYPE_CHECKING:
    from scipy.spatial import KDTree

_LANCZOS_LOBES = 5


class PsfModel(Protocol):
    """What the fit needs of a PSF."""

    @property
    def oversampling(self) -> float:
        """Samples per image pixel, along each axis."""

    @property
    def shape(self) -> tuple[int, int]:
        """Of the images that it draws."""

    def draw(self, xy: np.ndarray) -> np.ndarray:
        """(n, H, W): the PSF, pixel response included, at 0-based positions, each centred."""


@dataclass(frozen=True)
class PolynomialPsf:
    """Images weighted by the monomials of the position, (x, y) → ((x, y) - zero) / scale."""

    images: np.ndarray
    powers: np.ndarray
    """(terms, 2): the powers of x and y that go with each image."""
    zero: np.ndarray
    scale: np.ndarray
    oversampling: float

    @classmethod
    def constant(cls, image: np.ndarray, oversampling: float) -> "PolynomialPsf":
        """The same image everywhere."""
        return cls(image[None], np.zeros((1, 2), int), np.zeros(2), np.ones(2), oversampling)

    @property
    def shape(self) -> tuple[int, int]:
        return self.images.shape[1], self.images.shape[2]

    def draw(self, xy: np.ndarray) -> np.ndarray:
        terms = monomials((xy - self.zero) / self.scale, self.powers)
        return np.tensordot(terms.astype(np.float32), self.images.astype(np.float32), 1)


@dataclass(frozen=True)
class GridPsf:
    """Images that each hold for the pixels nearest to their place, as a coadd's cells do."""

    images: np.ndarray
    xy: np.ndarray
    """(images, 2): the place of each."""
    oversampling: float = 1.0

    @property
    def shape(self) -> tuple[int, int]:
        return self.images.shape[1], self.images.shape[2]

    def nearest(self, xy: np.ndarray) -> np.ndarray:
        """Which image holds at each position."""
        return self._tree.query(np.nan_to_num(xy))[1]

    def draw(self, xy: np.ndarray) -> np.ndarray:
        return self.images[self.nearest(xy)].astype(np.float32, copy=False)

    @cached_property
    def _tree(self) -> "KDTree":
        from scipy.spatial import KDTree

        return KDTree(self.xy)


@dataclass(frozen=True)
class BilinearPsf:
    """Images at the nodes of a grid, interpolated between them and constant beyond."""

    images: np.ndarray
    """(len(y), len(x), H, W)."""
    x: np.ndarray
    y: np.ndarray
    oversampling: float

    @property
    def shape(self) -> tuple[int, int]:
        return self.images.shape[2], self.images.shape[3]

    def draw(self, xy: np.ndarray) -> np.ndarray:
        across, up = (
            np.stack([np.interp(places, nodes, one) for one in np.eye(len(nodes))], -1)
            for places, nodes in zip(xy.T, (self.x, self.y), strict=True)
        )
        shares = (up[:, :, None] * across[:, None, :]).astype(np.float32)
        return np.tensordot(shares, self.images.astype(np.float32, copy=False), 2)


def effective_sigma(image: np.ndarray) -> float:
    """The σ, in samples, of the Gaussian that has this PSF's effective area (Σp)² / Σp²."""
    return float(image.sum(dtype=float) / np.sqrt(4 * np.pi * np.sum(image.astype(float) ** 2)))


def with_pixel_response(images: np.ndarray, oversampling: float) -> np.ndarray:
    """Images binned into fine pixels, as if averaged over a whole pixel of the detector."""
    ky, kx = np.fft.fftfreq(images.shape[-2])[:, None], np.fft.rfftfreq(images.shape[-1])
    response = np.sinc(ky * oversampling) * np.sinc(kx * oversampling) / (np.sinc(ky) * np.sinc(kx))
    return np.fft.irfft2(np.fft.rfft2(images) * response, images.shape[-2:]).astype(images.dtype)


def powers_up_to(degree: int) -> np.ndarray:
    """The powers of x and y in a polynomial of this degree, x running fastest."""
    return np.array([(x, y) for y in range(degree + 1) for x in range(degree + 1 - y)])


def monomials(points: np.ndarray, powers: np.ndarray) -> np.ndarray:
    """(n, terms): each monomial at each point."""
    return np.prod(points[:, None, :] ** powers, -1)


def resample(
    images: np.ndarray,
    step: float,
    shape: tuple[int, int],
    center: tuple[float, float] | None = None,
) -> np.ndarray:
    """Interpolate images onto a centred grid whose samples are ``step`` old ones apart.

    ``center`` is the (row, column) that becomes the middle; by default, the old middle.
    """
    old = images.shape[-2:]
    center = center or ((old[0] - 1) / 2, (old[1] - 1) / 2)
    rows, columns = (_lanczos(old[axis], center[axis], shape[axis], step) for axis in (0, 1))
    return rows.astype(images.dtype) @ images @ columns.T.astype(images.dtype)


def _lanczos(old: int, center: float, new: int, step: float) -> np.ndarray:
    def kernel(distance: np.ndarray) -> np.ndarray:
        inside = np.abs(distance) < _LANCZOS_LOBES
        return np.sinc(distance) * np.sinc(distance / _LANCZOS_LOBES) * inside

    places = (center + step * (np.arange(new) - (new - 1) / 2))[:, None]
    taps = np.arange(-_LANCZOS_LOBES, _LANCZOS_LOBES + 1)
    return kernel(places - np.arange(old)) / kernel(places % 1 - taps).sum(-1, keepdims=True)
