"""Stamps divided by their PSFs and smoothed by a round Gaussian, on the host.

What is measured on them does not depend on the PSF, so it can be compared between images however
their seeing differs, and however lopsided or off its middle a PSF's image is.
"""

import math
from typing import NamedTuple

import numpy as np

#: The window's least σ: over the PSF's, at which a centroid is least noisy, and in pixels.
_WINDOW, _NARROWEST = 1.4, 1.5
#: In units of the window's σ: how far a stamp reaches, and how near a masked pixel may come.
_REACH, _CLEAR = 6.0, 3.0
#: Modes are kept up to this k σ.
_HIGHEST = 4.5
_FAINTEST = 2e-3
_STEPS, _SETTLED = 4, 0.01


class Window(NamedTuple):
    """A round Gaussian, and the modes on which it is applied."""

    sigma: float
    """In pixels."""

    @classmethod
    def for_psf(cls, psf_sigma: float) -> "Window":
        """The window for a PSF of this σ in pixels."""
        return cls(max(_WINDOW * psf_sigma, _NARROWEST))

    @property
    def side(self) -> int:
        """Of a stamp, in pixels. It is odd."""
        return 2 * math.ceil(_REACH * self.sigma) + 1

    @property
    def axes(self) -> tuple[np.ndarray, np.ndarray]:
        """The wave numbers along y, and those along x that are not negative."""
        step = 2 * np.pi / self.side
        count = int(_HIGHEST / self.sigma / step)
        return step * np.arange(-count, count + 1), step * np.arange(count + 1)

    @property
    def weights(self) -> np.ndarray:
        """The Gaussian on the modes, with a sum of 1. Each mode with kx > 0 stands for two."""
        ky, kx = self.axes
        gaussian = np.exp(-(ky[:, None] ** 2 + kx**2) * self.sigma**2 / 2) * (1 + (kx > 0))
        return gaussian / gaussian.sum()

    def transform(self, images: np.ndarray, oversampling: float = 1.0) -> np.ndarray:
        """(n, ky, kx): the modes of images, about their middles."""
        down, across = (
            np.exp(-1j * np.outer(np.arange(n) - (n - 1) / 2, k) / oversampling).astype("c8")
            for n, k in zip(images.shape[1:], self.axes, strict=True)
        )
        rows = np.asarray(images, "f4").reshape(-1, len(across)) @ across.view("f4")
        return down.T @ rows.view("c8").reshape(len(images), len(down), across.shape[1])

    def transfer(
        self, psfs: np.ndarray, oversampling: float, peak: np.ndarray | None = None
    ) -> np.ndarray:
        """The transfer functions of PSF images; NaN for one with no flux.

        Given the pixels (x, y) from their middles to their ``peak``, they end where a stamp does.
        """
        with np.errstate(all="ignore"):
            psfs = psfs / psfs.sum((1, 2), keepdims=True)
        if peak is not None:
            y, x = (
                np.clip((self.side / 2 - abs(steps / oversampling - at)) * oversampling + 0.5, 0, 1)
                for n, at in zip(psfs.shape[1:], peak[::-1], strict=True)
                for steps in [np.arange(n) - (n - 1) / 2]
            )
            psfs *= np.outer(y, x).astype("f4")
        return self.transform(psfs, oversampling)


class Peaks(NamedTuple):
    """The maxima of deconvolved stamps."""

    xy: np.ndarray
    """(n, 2), from each stamp's middle; NaN where there is no maximum."""
    variance: np.ndarray
    """Of x and of y."""
    size: np.ndarray
    """The object's σ² in square pixels: zero for a star."""


class Deconvolved(NamedTuple):
    """The modes of stamps, each over its PSF's. A star of flux f has f on every mode."""

    modes: np.ndarray
    """(n, ky, kx). They are NaN if a stamp is masked near its middle."""
    power: np.ndarray
    """The variance of each."""
    window: Window

    @classmethod
    def of(
        cls, counts: np.ndarray, rms: np.ndarray, transfer: np.ndarray, window: Window
    ) -> "Deconvolved":
        """From stamps of the window's side, and their σ, which is zero where they are masked."""
        steps = np.arange(window.side) - window.side // 2
        core = rms[:, np.hypot(steps, steps[:, None]) < _CLEAR * window.sigma]
        variance = np.where(core.min(1) > 0, core.mean(1) ** 2, np.nan)[:, None, None]
        gain = 1 / np.maximum(transfer.real**2 + transfer.imag**2, _FAINTEST**2)
        modes = window.transform(np.where(rms > 0, counts, 0)) * (transfer.conj() * gain)
        return cls(modes + 0 * variance, variance * gain * window.side**2, window)

    def centred(self, xy: np.ndarray) -> "Deconvolved":
        """The modes about (n, 2) positions, which are counted from the stamps' middles."""
        down, across = self._phases(xy)
        return self._replace(modes=self.modes * down[:, :, None] * across[:, None])

    def flux(self) -> tuple[np.ndarray, np.ndarray]:
        """The flux in the window, which is all of a star's, and its error."""
        weights = self.window.weights
        return np.tensordot(self.modes.real, weights), np.sqrt(self._variance(weights))

    def peaks(self, start: np.ndarray) -> Peaks:
        """The maximum near each ``start``, by Newton's method on the logarithm."""
        (ky, kx), sigma, weights = self.window.axes, self.window.sigma, self.window.weights
        smoothed, xy = self.modes * weights.astype("f4"), start.astype(float)
        by_y, by_x = (np.vander(1j * k, 3, increasing=True).astype("c8") for k in (ky, kx))
        with np.errstate(all="ignore"):
            for _ in range(_STEPS):
                down, across = self._phases(xy)
                sums = ((down[:, None] * by_y.T) @ smoothed @ (across[..., None] * by_x)).real
                height = sums[:, 0, 0].astype(float)
                (_, x, xx), (y, cross, _), (yy, _, _) = sums.transpose(1, 2, 0) / height
                xx, cross, yy = xx - x * x, cross - x * y, yy - y * y
                determinant = xx * yy - cross**2
                step = np.stack([cross * y - yy * x, cross * x - xx * y], -1) / determinant[:, None]
                xy += step.clip(-sigma, sigma)
            found = (height > 0) & (xx < 0) & (determinant > 0) & (abs(step).max(1) < _SETTLED)
            found &= np.hypot(*(xy - start).T) < 1.5 * sigma
            # The flatter axis of an elongated peak decides how well it is placed.
            width = (xx**2 + 2 * cross**2 + yy**2) / (2 * determinant**2)
            variance = self._variance(weights * kx) * width / height**2
            return Peaks(np.where(found[:, None], xy, np.nan), variance, width**0.5 - sigma**2)

    def _phases(self, xy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        ky, kx = self.window.axes
        angles = (np.outer(xy[:, 1], ky).astype("f4"), np.outer(xy[:, 0], kx).astype("f4"))
        down, across = (np.cos(angle) + 1j * np.sin(angle) for angle in angles)
        return down, across

    def _variance(self, weights: np.ndarray) -> np.ndarray:
        return np.tensordot(self.power, weights**2 / (1 + (self.window.axes[1] > 0)))
