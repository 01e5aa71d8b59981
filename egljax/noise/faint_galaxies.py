"""Telling the galaxies that are too faint to detect from the noise, in the correlation of the sky.

In a deep image they add a few per cent at each lag, but over so many lags that they can double
the power under a galaxy. They are sheared like any other, so they must not be taken for noise.
The PSF makes them wider than the noise, so they stand as a peak on its smooth spectrum.
"""

from typing import NamedTuple

import numpy as np

#: They correlate pixels as (1 + r²/(slope size²))^−slope, with a size in this range of pixels.
_SLOPE, _SIZES = 12, np.geomspace(2.2, 12, 24)
#: The noise's spectrum is exp(−bk²)(1 − ck⁴), with b these shares of the galaxies' own.
_NOISE_WIDTHS = np.linspace(-0.15, 0.65, 41) * np.abs(np.linspace(-0.15, 0.65, 41))
#: That holds only below some wavenumber, so these are tried in turn.
_LIMITS = (2.4, 2.0, 1.6, 1.3, 1.05)
#: The share by which the forms may miss; and the gain in χ² that shows galaxies to be there.
_ROUGHNESS, _LEAST_GAIN = 0.02, 12.0
#: Their peak ends where it is this share of the noise.
_PEAK = 0.01


class _Fit(NamedTuple):
    chi2: float
    gain: float
    """The fall in χ² that the galaxies bring."""
    noise: np.ndarray
    galaxies: np.ndarray


def faint_galaxies(correlation: np.ndarray, pixels: float) -> np.ndarray | None:
    """Their part of a square correlation that was measured on so many pixels, if it has any."""
    side = len(correlation)
    lags = np.fft.ifftshift(np.arange(side) - side // 2)
    squares = lags[:, None] ** 2 + lags**2
    rings, ring, modes = np.unique(squares, return_inverse=True, return_counts=True)
    to_rings = (ring.reshape(-1, 1) == np.arange(len(rings))) / modes

    def spectra(values: np.ndarray) -> np.ndarray:
        return np.fft.fft2(values).real.reshape(*values.shape[:-2], -1) @ to_rings

    k, power = 2 * np.pi / side * np.sqrt(rings), spectra(np.fft.ifftshift(correlation))
    peaks = spectra((1 + squares / (_SLOPE * _SIZES[:, None, None] ** 2)) ** -_SLOPE)
    scatter = np.hypot(np.sqrt(2 * side**2 / (pixels * modes)), _ROUGHNESS)
    error = scatter * np.maximum(power, 0.02 * power[1:].max())
    for limit in _LIMITS:
        # The mode k = 0 holds the sky's unevenness.
        used = (k > 0) & (k < limit)
        fit, freedom = _best(k, power, used / error, peaks), used.sum() - 5
        if fit.chi2 < freedom + 3 * np.sqrt(2 * freedom):
            break
    else:
        return None
    if fit.gain < _LEAST_GAIN or not fit.noise[0] > 0:
        return None
    # Under the peak the noise's form is surer than the galaxies', so they get all the rest.
    under = (fit.galaxies > _PEAK * fit.noise) & (k < limit)
    excess = np.where(under, power - fit.noise, fit.galaxies)
    return np.fft.fftshift(np.fft.ifft2(excess[ring].reshape(side, side)).real)


def _best(k: np.ndarray, power: np.ndarray, root_weight: np.ndarray, peaks: np.ndarray) -> _Fit:
    """On a grid of the two widths, with three amplitudes of which none may be negative."""
    smooth = np.exp(-np.multiply.outer(np.outer(_SIZES**2 / 4, _NOISE_WIDTHS), k**2).clip(-9, 30))
    terms = np.stack(np.broadcast_arrays(smooth, -smooth * k**4, peaks[:, None]), -1)
    design, data = terms * root_weight[:, None], power * root_weight
    alpha, beta = design.swapaxes(-1, -2) @ design, data @ design
    # Each row frees some of the amplitudes, and holds the others at zero.
    free = np.array([[1, 0, 0], [1, 1, 0], [1, 0, 1], [1, 1, 1]])[:, None, None]
    alpha = alpha * free[..., None] * free[..., None, :] + 1e-12 * np.eye(3)
    amplitudes = np.linalg.solve(alpha, (beta * free)[..., None])[..., 0]
    chi2 = np.where((amplitudes >= 0).all(-1), data @ data - np.sum(amplitudes * beta, -1), np.inf)
    best = np.unravel_index(chi2.argmin(), chi2.shape)
    fitted = terms[best[1:]] * amplitudes[best]
    return _Fit(chi2[best], chi2[:2].min() - chi2[best], fitted[:, :2].sum(1), fitted[:, 2])
