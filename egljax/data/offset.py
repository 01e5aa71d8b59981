"""``Offset``: how far an image lies from the pixel grid on which it is measured."""

from dataclasses import dataclass, field, replace

import numpy as np

#: The powers of z = x + iy and of its conjugate. The first three are a shift, a turn with a change
#: of scale, and a shear.
_POWERS = np.array([(total - k, k) for total in range(4) for k in range(total + 1)])


@dataclass(frozen=True, eq=False)
class Offset:
    """A source at p on the grid lies at p + ``at(p)`` in the image, once that is deconvolved."""

    shape: tuple[int, int]
    """The grid's rows and columns."""
    coefficients: np.ndarray = field(default_factory=lambda: np.zeros(len(_POWERS), complex))
    """Of each of the ``terms``, in pixels, as x + iy."""
    psf_peak: tuple[float, float] = (0.0, 0.0)
    """Pixels from the middle of the PSF's image to its peak, by which the light lies further."""

    def terms(self, xy: np.ndarray) -> np.ndarray:
        """(n, 10): the monomials up to the third degree, at (n, 2) positions."""
        z = (xy - (np.array(self.shape[::-1]) - 1) / 2) @ [1, 1j] / (max(self.shape) / 2)
        powers = np.vander(z, _POWERS.max() + 1, increasing=True)
        return powers[:, _POWERS[:, 0]] * powers[:, _POWERS[:, 1]].conj()

    def with_terms(self, coefficients: np.ndarray) -> "Offset":
        """This offset, plus the first few terms with these coefficients."""
        total = self.coefficients.copy()
        total[: len(coefficients)] += coefficients
        return replace(self, coefficients=total)

    @property
    def varies(self) -> bool:
        """Whether it is more than a shift."""
        return bool(self.coefficients[1:].any())

    def at(self, xy: np.ndarray) -> np.ndarray:
        """(n, 2): the offset in pixels at each position on the grid."""
        moved = self.terms(xy) @ self.coefficients
        return np.stack([moved.real, moved.imag], -1)

    def slopes(self, xy: np.ndarray) -> np.ndarray:
        """(n, 2, 2): the derivatives of its x and y, by x and y."""
        return np.stack([self.at(xy + step) - self.at(xy - step) for step in np.eye(2) / 2], -1)

    def on_grid(self, xy: np.ndarray) -> np.ndarray:
        """Where on the grid the sources at (n, 2) positions in the image lie."""
        return xy - self.at(xy - self.at(xy))

    def whole_pixels(self, x: float, y: float) -> np.ndarray:
        """The whole numbers (x, y) of pixels by which the light near a place is moved."""
        return np.rint(self.at(np.array([[x, y]]))[0] + self.psf_peak).astype(int)

    def moved_back(self, mask: np.ndarray, side: int = 1) -> np.ndarray:
        """A map of the image, with blocks of ``side`` pixels, as it lies at the grid's middle."""
        x, y = np.rint(self.whole_pixels(*np.divide(self.shape[::-1], 2)) / side).astype(int)
        rows, columns = (np.arange(n) + step for n, step in zip(mask.shape, (y, x), strict=True))
        return mask.take(rows, 0, mode="clip").take(columns, 1, mode="clip")
