"""Fitting Gauss-Laguerre coefficients to the pixels of many stars at once.

Each star is weighted by its full α. That is the least-squares interpolation of the stars' own
coefficients, but it still works where one star alone, masked or undersampled, leaves some open.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite import hermvander

from egljax.basis.hermite import powers
from egljax.survey.extraction.stars import MeasuredStars

#: It takes so many stars, at many phases of the pixel, to see past the Nyquist frequency.
FEWEST_PAST_NYQUIST = 20

#: The order for at least this summed S/N. High orders follow the wings.
_ORDERS = ((500.0, 12), (150.0, 8), (0.0, 4))
#: A basis wider than the star reaches further into its wings.
_BASIS_STRETCH = 1.25
_RIDGE = 1e-6
#: A star is dropped if the model misses more than this share of it, beyond its noise.
_MISFIT = 0.03
_STARS_AT_ONCE = 8


class Basis(NamedTuple):
    """The round GL basis in its Cartesian form. In NumPy, as every CCD has its own star count."""

    order: int
    sigma: float

    def at(self, center: np.ndarray, side: int, step: float = 1.0) -> np.ndarray:
        """(n, functions, side²) on square grids, around (n, 2) centres given in samples."""
        (across, down), (a, b) = self._factors(center, side, step), powers(self.order)
        products = np.einsum("nfy,nfx->nfyx", down[:, b], across[:, a])
        return products.reshape(len(center), -1, side**2)

    @property
    def reach(self) -> float:
        """The radius in pixels beyond which all the functions die away."""
        return self.sigma * math.sqrt(2 * self.order + 2)

    def on_grid(self, side: int, oversampling: float) -> np.ndarray:
        """(functions, side²), about the middle of a square grid."""
        return self.at(np.full((1, 2), (side - 1) / 2), side, 1 / oversampling)[0]

    def projected(self, images: np.ndarray, center: np.ndarray) -> np.ndarray:
        """(n, functions): each image's sum with the functions around its centre."""
        (across, down), (a, b) = self._factors(center, images.shape[-1], 1.0), powers(self.order)
        return (down @ images @ across.swapaxes(1, 2))[:, b, a]

    def drawn(self, coefficients: np.ndarray, center: np.ndarray, side: int) -> np.ndarray:
        """(n, side, side): a sum of the functions around each centre."""
        (across, down), (a, b) = self._factors(center, side, 1.0), powers(self.order)
        matrix = np.zeros((len(center), self.order + 1, self.order + 1), np.float32)
        matrix[:, b, a] = coefficients
        return down.swapaxes(1, 2) @ matrix @ across

    def _factors(self, center: np.ndarray, side: int, step: float) -> np.ndarray:
        """(2, n, order + 1, side): each function is a product of one along x and one along y."""
        u = (np.arange(side) - center.T[..., None]) * (step / self.sigma)
        norms = [math.sqrt(2.0**n * math.factorial(n)) for n in range(self.order + 1)]
        along = hermvander(u, self.order) / norms * np.exp(-(u**2) / 2)[..., None]
        along = along.swapaxes(-1, -2) / (math.sqrt(2 * math.pi) * self.sigma)
        # Arithmetic on denormal numbers is slow.
        return np.where(abs(along) > 1e-9, along, 0).astype(np.float32)


class Normal(NamedTuple):
    """Each star's linear fit, for unit flux and unit S/N."""

    alpha: np.ndarray
    beta: np.ndarray
    square: np.ndarray
    pixels: np.ndarray


def choose_basis(stars: np.ndarray) -> Basis:
    """The size and the order that these STAR rows can fix."""
    sigma = _BASIS_STRETCH * float(np.median(stars["sigma"]))
    order = next(order for least, order in _ORDERS if np.linalg.norm(stars["snr"]) >= least)
    # Order N reaches the wavenumber √(2N+1)/σ.
    wavenumber = np.pi * (1.6 if len(stars) >= FEWEST_PAST_NYQUIST else 1.0)
    return Basis(int(np.clip(((wavenumber * sigma) ** 2 - 1) // 4 * 2, 2, order)), sigma)


def normal_equations(found: MeasuredStars, basis: Basis) -> Normal:
    """Each star's sums over its pixels."""
    parts = []
    for start in range(0, len(found.rows), _STARS_AT_ONCE):
        stars, stamps, centroid, _ = found.take(slice(start, start + _STARS_AT_ONCE))
        root = np.sqrt(stamps.weight).reshape(len(stars), -1) / stars["snr"][:, None]
        data = stamps.image.reshape(len(stars), -1) * root
        design = basis.at(centroid, stamps.image.shape[-1])
        design *= (root * stars["flux"][:, None]).astype(np.float32)[:, None]
        beta = (design @ data.astype(np.float32)[..., None])[..., 0]
        parts.append(
            (design @ design.swapaxes(1, 2), beta, np.sum(data**2, -1), np.count_nonzero(root, -1))
        )
    return Normal(*map(np.concatenate, zip(*parts, strict=True)))


def solve(normal: Normal, terms: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The coefficient (terms, functions) of each monomial in each basis function."""
    size = terms.shape[1] * normal.beta.shape[1]
    pairs = weight[:, None, None] * terms[:, :, None] * terms[:, None, :]
    alpha = np.tensordot(pairs, normal.alpha, (0, 0)).swapaxes(1, 2).reshape(size, size)
    beta = (weight[:, None] * terms).T @ normal.beta
    alpha += _RIDGE * np.trace(alpha) / size * np.eye(size)
    return np.linalg.solve(alpha, beta.ravel()).reshape(beta.shape)


def misfits(normal: Normal, b: np.ndarray, snr: np.ndarray, used: np.ndarray) -> np.ndarray:
    """Stars whose moments agree with the model, but whose pixels do not: doubles, or hits."""
    explained = np.sum(b * normal.beta, -1) ** 2 / np.einsum("si,sij,sj->s", b, normal.alpha, b)
    missed = normal.square - explained
    # In units of the typical star's, in case the weights are off by a factor.
    per_pixel = missed * snr**2 / normal.pixels
    noise = np.quantile(per_pixel[used], 0.25) * normal.pixels / snr**2
    excess = missed - noise
    allowed = max(_MISFIT**2, 5 * np.median(excess[used]))
    return excess > allowed + 6 * noise * np.sqrt(2 / normal.pixels)
