"""Smooth models of objects whose light overlaps, fitted together, to be subtracted from stamps.

Each is a sum of concentric Gaussians on the object's adaptive ellipse, as observed, and is no
narrower than the PSF. In every round the image is divided among the models in proportion to
their light, and each is fitted to its share.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from egljax.survey.extraction.deblending import near_pairs
from egljax.survey.extraction.sky import CleanImage

#: The Gaussians' variances over the adaptive one, and the peaks that they have for a typical
#: galaxy or star, with their spread.
_VARIANCES = np.array([0.45, 1.0, 2.5, 8.0], np.float32)
_TYPICAL, _SPREAD = np.array([0.35, 0.5, 0.14, 0.01]), np.array([0.3, 0.3, 0.08, 0.015])
#: An object needs all the rounds only if another's light comes within so many σ of it.
_ROUNDS, _FEW_ROUNDS, _STRONG_OVERLAP = 6, 2, 1.0
_SIDES = np.array([16, 24, 32, 48, 64, 96, 192, 384])
#: An object's ellipse keeps half of its first guess at this S/N.
_TRUSTED_SNR = 6.0
_COMPANION_SIZE = 1.3
_GROUP_PIXELS = 1 << 16


@dataclass(frozen=True)
class OverlapModels:
    """The models of some of the objects in a frame, in its units."""

    total: np.ndarray
    """The sum of all the models, with the frame's shape."""
    parts: dict[int, tuple[np.ndarray, np.ndarray]]
    """Each label's model: the (x, y) of a square's corner in the frame, and its light there."""
    covariance: np.ndarray
    """Each label's adaptive second moments in square pixels, or NaN if it has no model."""
    disturbed: np.ndarray
    """Whether the models' light may matter to each label's object. True for 0, the undetected."""

    def own(self, labels: np.ndarray, corner: np.ndarray, side: int) -> np.ndarray:
        """Each object's light on a stamp with its ``corner`` in the frame; 0 if it has no model."""
        stamps = np.zeros((len(labels), side, side), np.float32)
        for stamp, label, (left, bottom) in zip(stamps, labels, corner.tolist(), strict=True):
            if label in self.parts:
                (x, y), light = self.parts[label]
                x, y, size = x - left, y - bottom, len(light)
                if -size < min(x, y) and max(x, y) < side:
                    part = light[max(-y, 0) : side - y, max(-x, 0) : side - x]
                    stamp[max(y, 0) : y + size, max(x, 0) : x + size] = part
        return stamps


def model_overlaps(
    frame: CleanImage, objects: np.ndarray, psf: np.ndarray, reach: float
) -> OverlapModels | None:
    """Model those of the OBJECT rows whose light comes within ``reach`` σ of another, if any.

    ``psf`` holds the PSF's adaptive second moments, in square pixels.
    """
    covariance = np.full((len(objects) + 1, 2, 2), np.nan)
    disturbed = np.append(True, objects["cosmic_ray"])
    y = objects["xy"][:, 1] - frame.first_row
    labels = 1 + np.flatnonzero((y >= -0.5) & (y < len(frame.image) - 0.5) & ~objects["cosmic_ray"])
    objects = objects[labels - 1]
    major = np.sqrt(np.linalg.eigvalsh(objects["covariance"])[:, -1])
    extent = major * (2 + 1.5 * np.log10(np.maximum(objects["snr"], 10)))
    pairs = np.array(near_pairs(objects["xy"], 2 * np.maximum(extent, reach * major)))
    apart = np.hypot(*np.subtract(*objects["xy"][pairs]).T)
    # How far the light of one stays from the other, in the other's σ.
    clearance = np.min((apart - extent[pairs]) / major[pairs[::-1]], 0)
    rows, overlapping = (
        np.unique(pairs[:, clearance < least]) for least in (reach, _STRONG_OVERLAP)
    )
    if not len(rows):
        return None

    sides = _SIDES.take(np.searchsorted(_SIDES, 2 * extent[rows]), mode="clip")
    rounds = np.where(np.isin(rows, overlapping), _ROUNDS, _FEW_ROUNDS)
    canvas = _Canvas(frame, sides.max() // 2 + 1)
    groups = []
    for side, count in np.unique([sides, rounds], axis=1).T[::-1].tolist():
        alike = rows[(sides == side) & (rounds == count)]
        size = max(_GROUP_PIXELS // side**2, 1)
        for part in (alike[start : start + size] for start in range(0, len(alike), size)):
            groups.append((count, _Group(objects[part], labels[part], psf, side, canvas)))
    for turn in range(_ROUNDS):
        for group in (group for count, group in groups if turn < count):
            group.improve()
    parts: dict[int, tuple[np.ndarray, np.ndarray]] = {}
    for _, group in groups:
        covariance[group.labels], disturbed[group.labels] = group.covariance, True
        own = zip(group.corner - canvas.margin, group.light / canvas.unit, strict=True)
        parts |= dict(zip(group.labels.tolist(), own, strict=True))
    canvas.total /= canvas.unit
    total = canvas.total[canvas.margin : -canvas.margin, canvas.margin : -canvas.margin]
    return OverlapModels(total, parts, covariance, disturbed)


class _Canvas:
    """A frame with a margin, and the sum of the models on it. ``unit`` makes its noise 1."""

    def __init__(self, frame: CleanImage, margin: int) -> None:
        self.margin, self.shift = margin, (margin, margin - frame.first_row)
        self.unit = np.float32(_typical_inverse_rms(frame))
        self.image = np.pad(frame.image, margin)
        # A pixel far noisier than the rest would throw an unweighted fit.
        self.usable = np.pad(frame.good & (frame.inverse_rms > self.unit / 4), margin)
        self.total = np.zeros(self.image.shape, np.float32)


def _typical_inverse_rms(frame: CleanImage) -> float:
    sample = frame.inverse_rms[::7, ::7][frame.good[::7, ::7]]
    return float(np.median(sample) if sample.size else frame.inverse_rms.max()) or 1.0


class _Group:
    """Models on squares of one size, in units of the noise."""

    def __init__(
        self, objects: np.ndarray, labels: np.ndarray, psf: np.ndarray, side: int, canvas: _Canvas
    ) -> None:
        self.labels, self.side, self.psf = labels, side, psf
        self.total, shift = canvas.total, canvas.shift
        self.corner = np.floor(objects["xy"] + shift + 1 - side / 2).astype(int)
        self.start = self.center = objects["xy"] + shift - self.corner - side // 2
        measured, companion = _at_least(objects["covariance"], psf), objects["companion"]
        self.widest = 2 * np.linalg.eigvalsh(measured)[:, 1:] + 1
        # A companion's segment is mostly another's light, so it starts small and may grow.
        self.guess = self.covariance = np.where(
            companion[:, None, None], _COMPANION_SIZE * psf + 0.5 * np.eye(2), measured
        )
        self.max_shift = 0.7 * np.sqrt(np.linalg.eigvalsh(self.guess)[:, 1:])
        self.usable = self._cut(canvas.usable)
        self.image = np.where(self.usable, self._cut(canvas.image), 0) * canvas.unit
        y, x = (np.indices((side, side), np.float32) - side // 2).reshape(2, -1)
        self.powers = np.stack([x**0, x, y, x * x, x * y, y * y])
        self.light = np.zeros((len(labels), side, side), np.float32)
        gaussians = self._gaussians()
        seen = self.window * self.usable
        peak = np.sum(seen * self.image, -1) / (np.sum(seen * self.window, -1) + 1e-3)
        self._draw(np.maximum(peak, 0.1)[:, None] * _TYPICAL, gaussians)

    def improve(self) -> None:
        """Fit each model to its share of the image, and bring the total up to date."""
        light, everything = self.light.reshape(len(self.light), -1), self._cut(self.total)
        fraction = light / np.maximum(np.maximum(everything, light), np.float32(1e-20))
        share = light + fraction * self.usable * (self.image - everything)
        self._match_ellipse(share)
        gaussians = self._gaussians()
        self._draw(_peaks(gaussians, share), gaussians)

    def _match_ellipse(self, share: np.ndarray) -> None:
        """One step towards the adaptive moments, which stays near the first guess."""
        sums = ((share * self.window) @ self.powers.T).astype(float)
        snr = np.maximum(sums[:, 0], 0) / np.sqrt(np.sum(self.window**2, -1))
        moments = sums / np.maximum(sums[:, :1], 1e-9)
        mean = moments[:, 1:3]
        spread = moments[:, [[3, 4], [4, 5]]] - mean[:, :, None] * mean[:, None]
        trust = (snr**2 / (snr**2 + _TRUSTED_SNR**2))[:, None]
        self.center = self.start + np.clip(
            trust * (2 * mean - self.center - self.start), -self.max_shift, self.max_shift
        )
        variances, axes = np.linalg.eigh(self.guess + trust[..., None] * (2 * spread - self.guess))
        variances = np.minimum(variances, self.widest)
        self.covariance = _at_least(axes * variances[:, None] @ axes.swapaxes(1, 2), self.psf)

    def _gaussians(self) -> np.ndarray:
        """(objects, Gaussians, pixels), each with a peak of 1."""
        # A star is the PSF in all its parts. A large galaxy's are each widened by its core alone.
        pointlike = np.trace(self.psf) / np.trace(self.covariance, axis1=1, axis2=2)
        spared = np.outer(1 - pointlike, 1 - _VARIANCES)[..., None, None] * self.psf
        inverse = np.linalg.inv(self.covariance[:, None] * _VARIANCES[:, None, None] + spared)
        slope = np.einsum("nkij,nj->nki", inverse, self.center)
        curvature = inverse[..., [0, 0, 1], [0, 1, 1]] * [-0.5, -1, -0.5]
        height = -0.5 * np.sum(slope * self.center[:, None], -1, keepdims=True)
        terms = np.concatenate([height, slope, curvature], -1).astype(np.float32)
        exponent = (terms.reshape(-1, 6) @ self.powers).reshape(*terms.shape[:2], -1)
        # Floored, since arithmetic on denormal numbers is slow.
        gaussians = np.exp(np.maximum(exponent, -20, out=exponent), out=exponent)
        self.window = gaussians[:, 1].copy()
        return gaussians

    def _draw(self, peaks: np.ndarray, gaussians: np.ndarray) -> None:
        light = (peaks.astype(np.float32)[:, None] @ gaussians).reshape(self.light.shape)
        for (x, y), change in zip(self.corner.tolist(), light - self.light, strict=True):
            self.total[y : y + self.side, x : x + self.side] += change
        self.light = light

    def _cut(self, plane: np.ndarray) -> np.ndarray:
        windows = sliding_window_view(plane, (self.side, self.side))
        return windows[self.corner[:, 1], self.corner[:, 0]].reshape(len(self.corner), -1)


def _at_least(covariance: np.ndarray, psf: np.ndarray) -> np.ndarray:
    """The covariances, widened so that none is narrower than the PSF's in any direction."""
    variances, axes = np.linalg.eigh(covariance - psf)
    return psf + axes * variances.clip(0)[:, None] @ axes.swapaxes(1, 2)


def _peaks(gaussians: np.ndarray, share: np.ndarray) -> np.ndarray:
    """The Gaussians' peaks by non-negative least squares, with the typical profile as a prior."""
    alpha = (gaussians @ gaussians.swapaxes(1, 2)).astype(float)
    beta = (gaussians @ share[..., None]).astype(float)[..., 0]
    scale = np.maximum(beta @ _TYPICAL / (alpha @ _TYPICAL @ _TYPICAL), 0.01)[:, None]
    prior = (scale * _SPREAD) ** -2.0 + 1e-4
    beta += prior * scale * _TYPICAL
    for _ in range(3):
        peaks = np.linalg.solve(alpha + prior[..., None] * np.eye(4), beta[..., None])[..., 0]
        prior = np.where(peaks < 0, 1e12, prior)
    return np.maximum(peaks, 0)
