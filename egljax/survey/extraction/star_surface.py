"""The stars' sizes and shapes as a polynomial, a growth with flux, and a step in each region.

Each candidate is either a star on that surface or a galaxy, which may lie anywhere above it.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

#: For each star on the surface: the density above it of galaxies, which falls beyond this S/N,
#: and that all about it of double stars and defects.
_GALAXIES, _GALAXY_SNR, _DEFECTS = 250.0, 150.0, 10.0
#: The share of the stars that a faint neighbour widens, and the rms of what it adds to each value.
_BLENDS, _BLENDED = 0.15, 0.015
LEAST_SCATTER = 0.003
_SCATTERS = np.geomspace(LEAST_SCATTER, 0.02, 16)
#: The upper quartile of χ² with three degrees of freedom, and the most that a star may have.
_UPPER_QUARTILE, _MOST_CHI2 = 4.11, 16.0
#: The lengths, in half widths of the image, and the amplitudes of the smooth fields that are tried.
_OPTICAL_LENGTHS, _TURBULENT_LENGTH, _AMPLITUDES = (0.4, 0.9), 0.15, np.geomspace(3e-4, 0.3, 16)
#: The rms of a term or a step, before the stars are seen.
_TERM_PRIOR = 0.03
#: Stars near a border tell most of its sharpness, and are taken first.
_MOST_RIVAL_STARS = 160


def size_and_shear(stars: np.ndarray, prefix: str = "") -> np.ndarray:
    """(n, 3): ln σ, e1/2 and e2/2 of STAR rows, each of which has the error 1 / snr."""
    sigma, e1, e2 = (stars[prefix + name] for name in ("sigma", "e1", "e2"))
    return np.column_stack([np.log(sigma), e1 / 2, e2 / 2])


def nearest(points: np.ndarray, among: np.ndarray, count: int) -> np.ndarray:
    """(n, count): for each point, the nearest others of those that ``among`` marks."""
    rows, (x, y) = np.flatnonzero(among), points.T.astype(np.float32)
    square = (x[:, None] - x[rows]) ** 2 + (y[:, None] - y[rows]) ** 2
    square[rows, np.arange(len(rows))] = np.inf
    count = max(min(count, len(rows) - 1), 1)
    if count == 1:
        return rows[square.argmin(1)[:, None]]
    return rows[np.argpartition(square, count - 1)[:, :count]]


@dataclass(frozen=True)
class StarSurface:
    """Candidate stars, each in a region, and the surface that was last fitted to them."""

    points: np.ndarray
    values: np.ndarray
    """As ``size_and_shear`` gives them."""
    snr: np.ndarray
    smooth: np.ndarray
    """(n, k): the terms that all regions share."""
    labels: np.ndarray
    """Each one's region, from 0."""
    scatter: float = LEAST_SCATTER
    """Of true stars about the surface, beyond their noise."""
    roughness: float = LEAST_SCATTER
    """The part of the scatter that neighbours do not share, to which a step adds little."""
    offsets: np.ndarray = field(default_factory=lambda: np.zeros((0, 3)))
    """The values less the shared terms."""
    steps: np.ndarray = field(default_factory=lambda: np.zeros((1, 3)))
    """The offset of each region's stars."""

    @cached_property
    def variance(self) -> np.ndarray:
        """Of each of a star's values."""
        return self.snr**-2.0 + self.scatter**2

    @property
    def terms(self) -> np.ndarray:
        """The shared terms, and then one for each region but the first."""
        return np.hstack([self.smooth, self.labels[:, None] == np.arange(1, self.labels.max() + 1)])

    @cached_property
    def residual(self) -> np.ndarray:
        """The values less the surface."""
        return self.offsets - self.steps[self.labels]

    @cached_property
    def log_likelihood(self) -> np.ndarray:
        """Of each candidate, in its own region."""
        return self.log_likelihood_of(self.residual)

    @cached_property
    def is_star(self) -> np.ndarray:
        """Which candidates lie on the surface."""
        return self.agree(self.residual)

    def agree(self, residual: np.ndarray) -> np.ndarray:
        """Which candidates would be stars, if they had these residuals."""
        return np.sum(residual**2, -1) < _MOST_CHI2 * self.variance

    def log_density(self, residual: np.ndarray, rows: np.ndarray | slice = np.s_[:]) -> np.ndarray:
        """Of these candidates' residuals (..., 3), if they are stars."""
        variance = self.variance[rows]
        return -np.sum(residual**2, -1) / (2 * variance) - 1.5 * np.log(2 * np.pi * variance)

    def log_likelihood_of(
        self, residual: np.ndarray, rows: np.ndarray | slice = np.s_[:]
    ) -> np.ndarray:
        """Of these candidates' residuals (..., 3), whether they are stars or not."""
        smaller = residual[..., 0] < -3 * np.sqrt(self.variance[rows])
        galaxies = _GALAXIES / (1 + (self.snr[rows] / _GALAXY_SNR) ** 2)
        blends = np.exp(-np.sum(residual**2, -1) / (2 * _BLENDED**2))
        blends *= _BLENDS / (2 * np.pi * _BLENDED**2) ** 1.5
        others = np.log(_DEFECTS + ~smaller * (galaxies + blends))
        return np.logaddexp(self.log_density(residual, rows), others)

    def fitted(self, labels: np.ndarray, start: np.ndarray) -> "StarSurface":
        """Fit these regions: first to the candidates ``start``, and then to all that agree."""
        surface = replace(self, labels=np.unique(labels, return_inverse=True)[1])
        terms, shared, share = surface.terms, self.smooth.shape[1], start.astype(float)
        for turn in range(8):
            weighted = terms.T * (share / self.variance)
            alpha = weighted @ terms + 1e-3 * np.eye(terms.shape[1])
            solution = np.linalg.solve(alpha, weighted @ self.values)
            residual = self.values - terms @ solution
            if turn < 4:
                share = start / (1 + np.sum(residual**2, 1) / (4 * self.variance))
            else:
                share = np.exp(self.log_density(residual) - self.log_likelihood_of(residual))
        offsets = self.values - self.smooth @ solution[:shared]
        return replace(surface, offsets=offsets, steps=np.vstack([np.zeros(3), solution[shared:]]))

    def with_scatter(self, stars: np.ndarray) -> "StarSurface":
        """Measure the scatter of these ``stars``: about the surface, and between neighbours."""
        residual, noise = self.residual[stars], self.snr**-2.0
        other = nearest(self.points, stars, 1)[stars, 0]
        pairs = (residual - self.residual[other]) / np.sqrt(2), (noise[stars] + noise[other]) / 2
        return replace(self, scatter=_scatter(residual, noise[stars]), roughness=_scatter(*pairs))


def _scatter(residual: np.ndarray, noise: np.ndarray) -> float:
    """The least that explains (n, 3) residuals, beside the variance of their ``noise``."""
    chi2 = np.sum(residual**2, 1) / (noise + _SCATTERS[:-1, None] ** 2)
    return float(_SCATTERS[np.sum(np.quantile(chi2, 0.75, axis=1) > _UPPER_QUARTILE)])


class SmoothRival:
    """How well a surface's stars are explained if a smooth random field is added to it.

    No polynomial follows the atmosphere or the optics exactly. What it misses has no edge, so a
    Gaussian process explains that as well as a step would, and a true step far worse.
    """

    def __init__(self, surface: StarSurface) -> None:
        stars = surface.is_star & (surface.snr > 1)
        near = surface.labels[nearest(surface.points, stars, 8)]
        inland = np.all(near == surface.labels[:, None], 1)
        order = np.lexsort([-surface.snr, inland, ~stars])
        self._surface, self._rows = surface, order[: min(stars.sum(), _MOST_RIVAL_STARS)]
        points, root = surface.points[self._rows], surface.variance[self._rows] ** -0.5
        apart = np.linalg.norm(points[:, None] - points, axis=-1)
        kernels = [np.exp(-((apart / length) ** 2) / 2) for length in _OPTICAL_LENGTHS]
        kernels.append((1 + apart / _TURBULENT_LENGTH) * np.exp(-apart / _TURBULENT_LENGTH))
        power, modes = np.linalg.eigh(root[:, None] * np.array(kernels) * root)
        self._whitening = modes.swapaxes(1, 2) * root
        self._variance = 1 + _AMPLITUDES[:, None, None] ** 2 * power.clip(0)

    def log_evidence(self, labels: np.ndarray) -> float:
        """With a step for each of these regions, and the field that suits each value best."""
        terms = replace(self._surface, labels=labels).terms[self._rows] * _TERM_PRIOR
        largest = np.ptp(self._surface.steps, axis=0).max()
        terms[:, self._surface.smooth.shape[1] :] *= max(largest / 2 / _TERM_PRIOR, 1)
        values = self._surface.values[self._rows]
        columns = self._whitening @ np.hstack([terms, values - values.mean(0)])
        sums = (columns / self._variance[..., None]).swapaxes(-1, -2) @ columns
        alpha, beta = sums[..., :-3, :-3] + np.eye(terms.shape[1]), sums[..., :-3, -3:]
        chi2 = np.diagonal(sums, 0, -2, -1)[..., -3:] - np.sum(
            beta * np.linalg.solve(alpha, beta), -2
        )
        volume = np.log(self._variance).sum(-1) + np.linalg.slogdet(alpha)[1]
        return float(-(chi2 + volume[..., None]).min((0, 1)).sum() / 2)
