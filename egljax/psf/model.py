"""``PsfModel``: a PSF that can be drawn anywhere on an image, in each of its forms."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Protocol

import numpy as np

if TYPE_CHECKING:
    from scipy.spatial import KDTree

_LANCZOS_LOBES = 5
#: PSFs that lie closer than so many pixels sample a smooth model, and are not a coadd's cells.
_SMALLEST_CELL = 64

#: The pixels along x, and those along y, at which a PSF jumps from one image to the next.
Seams = tuple[tuple[int, ...], tuple[int, ...]]


class PsfModel(Protocol):
    """What every estimator needs of a whole image's PSF."""

    @property
    def oversampling(self) -> float:
        """Samples per image pixel, along each axis."""

    @property
    def shape(self) -> tuple[int, int]:
        """The rows and columns of the images that it draws."""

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
        """A model that has one image everywhere."""
        return cls(image[None], np.zeros((1, 2), int), np.zeros(2), np.ones(2), oversampling)

    @property
    def shape(self) -> tuple[int, int]:
        return self.images.shape[1], self.images.shape[2]

    def draw(self, xy: np.ndarray) -> np.ndarray:
        terms = monomials((xy - self.zero) / self.scale, self.powers)
        return np.tensordot(terms.astype(np.float32), self.images.astype(np.float32), 1)


@dataclass(frozen=True)
class RegionalPsf:
    """A polynomial for each region of an image. A region is made of whole square cells."""

    images: np.ndarray
    """(regions, terms, H, W). These and the next four are as in ``PolynomialPsf``."""
    powers: np.ndarray
    zero: np.ndarray
    scale: np.ndarray
    oversampling: float
    cells: np.ndarray
    """(rows, columns): each cell's region."""
    side: int
    """A cell's side, in pixels."""

    @property
    def shape(self) -> tuple[int, int]:
        return self.images.shape[2], self.images.shape[3]

    @property
    def seams(self) -> Seams:
        """Where it jumps."""
        across, down = (
            tuple((self.side * (1 + np.flatnonzero(np.diff(cells).any(0)))).tolist())
            for cells in (self.cells, self.cells.T)
        )
        return across, down

    def by_region(self, xy: np.ndarray) -> Iterator[tuple[np.ndarray, PolynomialPsf]]:
        """For each region that holds any of these positions: which it holds, and its model."""
        last = np.array(self.cells.shape[::-1]) - 1
        x, y = np.clip(np.nan_to_num(xy + 0.5) // self.side, 0, last).astype(int).T
        for region in np.unique(regions := self.cells[y, x]):
            rest = self.powers, self.zero, self.scale, self.oversampling
            yield regions == region, PolynomialPsf(self.images[region], *rest)

    def draw(self, xy: np.ndarray) -> np.ndarray:
        drawn = np.zeros((len(xy), *self.shape), np.float32)
        for inside, model in self.by_region(xy):
            drawn[inside] = model.draw(xy[inside])
        return drawn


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


@dataclass(frozen=True)
class FunctionPsf:
    """A function of (x, y) that gives the PSF's image there."""

    function: Callable[[float, float], np.ndarray]
    oversampling: float
    seams: Seams = ((), ())

    @property
    def shape(self) -> tuple[int, int]:
        rows, columns = self.function(0, 0).shape
        return rows, columns

    def draw(self, xy: np.ndarray) -> np.ndarray:
        return np.array([self.function(x, y) for x, y in xy.tolist()])


def image_at(model: PsfModel, x: float, y: float) -> np.ndarray | None:
    """The PSF at one position, with unit flux; or None where the model has none."""
    image = np.asarray(model.draw(np.array([[x, y]]))[0], float)
    usable = np.isfinite(image).all() and image.sum() > 0
    return (image / image.sum()).astype(np.float32) if usable else None


def varies(model: PsfModel) -> bool:
    """Whether the PSF may differ from place to place."""
    return not (isinstance(model, PolynomialPsf | GridPsf) and len(model.images) == 1)


def seams_of(model: PsfModel, shape: Sequence[int]) -> Seams:
    """Where a model that is made of cells jumps, on an image of this shape."""
    if not isinstance(model, GridPsf):
        return model.seams if isinstance(model, FunctionPsf | RegionalPsf) else ((), ())
    axes = [np.unique(np.round(values)) for values in model.xy.T]
    closest = min(np.diff(axis).min(initial=_SMALLEST_CELL) for axis in axes)
    if len(axes[0]) * len(axes[1]) > 2 * len(model.xy) or closest < _SMALLEST_CELL:
        return (), ()
    middles = [np.ceil((axis[1:] + axis[:-1]) / 2).astype(int).tolist() for axis in axes]
    across, down = (
        tuple(place for place in places if 0 < place < side)
        for places, side in zip(middles, shape[::-1], strict=True)
    )
    return across, down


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
