"""The noise's level and correlations, told apart from the galaxies that are too faint to detect.

A shear's response needs the noise power at the scales of galaxies to a per cent. But there the
undetected galaxies of a deep image have as much power again, and they are sheared like any others.
They come through the PSF, and the noise does not. So the power of the sky between the objects is
fitted as a smooth noise, which the high wavenumbers pin down, plus galaxies of any sizes times
the PSF's power.
"""

import itertools
from typing import NamedTuple

import numpy as np

from egljax.noise.covariance import IMAGE_LAG, faded, to_lags
from egljax.noise.lags import SkyLags
from egljax.psf.size import TypicalPsf

#: The scale lengths of the galaxies' profiles, over the PSF's σ.
_GALAXY_SIZES = (0.05, 0.35, 1.1, 4.0)
#: With no PSF, their light is a sum of Gaussians of these σ, over the least that a PSF may have.
_BLURS = (1.15, 1.5, 2.0, 2.8, 4.0)
#: The first so many have at most about this share of the sky's power, times the share that is lit.
_SMALL_SIZES, _HIDDEN = 2, 3.0
#: The fit ends at this wavenumber times the PSF's σ, and at this one in radians a pixel.
_LIMIT, _HIGHEST = 4.6, 2.6
#: Between the axes it reaches this much further.
_CORNER = 1.1
#: It also ends where the power has fallen to this share of that where the galaxies' ends.
_FAINTEST, _GALAXIES_END = 0.05, 2.5
#: ln N is a polynomial of this degree in kx² and ky².
_DEGREE = 3
#: The sizes that each group of terms may have; the data weigh them by their evidence. White noise
#: has only a level. A resampling kernel is a product of one along x and one along y, so unless it
#: was turned it needs no mixed terms. The noise at low kx then shows at high ky, past the galaxies.
_NONE = 1e-5
_OF_SQUARES, _OF_POWERS = (_NONE, 0.03, 0.3, 3.0, 10.0), (_NONE, 0.02, 0.1, 0.5, 3.0)
_OF_GALAXIES = (_NONE, 0.5, 3.0, 30.0)
#: A stated level is as likely to be right as to be off by about this share.
_OF_LEVEL = (_NONE, 0.05)
#: A stated correlation has errors of its own, so it is kept if its terms need no more than this.
_OF_STATED = 0.03
#: Where the galaxies' power ends, noise leaves at least this share of the sky's. Light leaves less.
_LEAST_NOISE = 0.003
#: White noise, and then its stated level, are given up where their probability falls below this.
_UNLIKELY = 0.02
_FIRST_STEPS, _LAST_STEPS = 5, 2


class NoiseFit(NamedTuple):
    """An image's noise, as its pixels show it."""

    rms: float
    """The σ of a pixel, over the σ that was stated for it."""
    correlation: np.ndarray | None
    """The correlation of two pixels at each lag, with 1 in the middle; None for white noise."""
    as_stated: bool
    """Whether the pixels agree with the stated noise, in its level and in its correlations."""


def fit_spectrum(
    lags: SkyLags, psf: TypicalPsf | None, stated: np.ndarray | None = None
) -> NoiseFit | None:
    """The noise in the sky's covariance; None if it has none, or refutes the ``stated``."""
    power, k = lags.spectrum(lags.covariance), lags.wavenumbers()
    if psf is not None and not _has_noise(power, abs(k), lags.sigma):
        return None
    limit = _limit(power, abs(k), lags.sigma)
    edge = np.maximum(np.maximum(abs(k.real), abs(k.imag)), abs(k) / _CORNER) / limit
    used = edge < 1
    terms, groups = _noise_terms(k[used] / limit)
    galaxies = _galaxy_spectra(lags, psf)
    if stated is not None:
        # Over the stated spectrum, noise that agrees with it is white.
        shape = lags.spectrum(to_lags(stated, len(power) // 2))
        shape = np.maximum(shape, _FAINTEST**2 * shape.max())
        power, galaxies = power / shape, galaxies / shape
    if not (level := np.median(power[used])) > 0:
        return None
    galaxies *= level / abs(galaxies[:, used]).max(1)[:, None, None]
    fit = _Fit(power[used], terms, galaxies[:, used], np.sqrt(2 * power.size / lags.pixels))

    # The galaxies have no power left in the outer half, which gives a start.
    outer, solution = abs(k[used]) > limit / 2, np.zeros(len(terms) + len(galaxies))
    start = np.log(np.maximum(power[used][outer], _FAINTEST**2 * level))
    solution[:3] = np.linalg.lstsq(terms[:3, outer].T, start)[0]
    priors = _priors(np.append(groups, [4] * len(galaxies)))
    # Coarse input pixels leave noise as wide as the PSF, which then looks like small galaxies. But
    # many can hide only where many others are seen. Noise that is as stated needs no such help.
    small = priors[:, len(terms) :][:, : 3 * _SMALL_SIZES]
    typical = np.mean(power[abs(k) * lags.sigma < 1.5]) / level
    white = (priors[:, 1 : len(terms)] == _NONE).all(1)
    small[~white] = np.minimum(small[~white], max(_HIDDEN * lags.lit * typical, _NONE))
    for _ in range(_FIRST_STEPS):
        solution = fit.step(solution, priors[-1:])[0]
    for _ in range(_LAST_STEPS):
        solution, evidence = fit.step(solution, priors)

    near = white if stated is None else (priors[:, 1 : len(terms)] <= _OF_STATED).all(1)
    if evidence[near].sum() > _UNLIKELY:
        solution, evidence = fit.step(solution, priors[white & (priors[:, 0] > _OF_LEVEL[-1])])
        likely = fit.step(solution, priors[white])[1][priors[white, 0] == _NONE].sum() > _UNLIKELY
        return NoiseFit(float(np.exp(solution[0] / 2)), stated, bool(likely))
    if stated is not None:
        return None
    noise = power - np.tensordot(solution[len(terms) :], galaxies, 1)
    measured = np.clip(edge[used] * 5 - 4, 0, 1)
    noise[used] += (1 - measured) * (fit.noise(solution) - noise[used])
    covariance = np.fft.fftshift(np.fft.ifft2(np.maximum(noise, 0)).real)
    if not (variance := float(covariance.max())) > 0:
        return None
    # Past a resampling kernel's reach, the lags hold only the scatter of their measurement.
    reach = min(len(power) // 2, max(IMAGE_LAG, len(power) // 4))
    correlation = faded(to_lags(covariance / variance, reach), 2 * (reach + 1) / 3, reach + 1)
    return NoiseFit(variance**0.5, correlation, False)


def _has_noise(power: np.ndarray, k: np.ndarray, sigma: float) -> bool:
    """Whether the sky has power that cannot have come through the PSF."""
    end = min(_GALAXIES_END / sigma, _HIGHEST)
    beyond = power[(k >= end) & (k < end + 2 * k[0, 1])]
    return bool(beyond.mean() > _LEAST_NOISE * power[(k > 0) & (k < end / 2 + k[0, 1])].mean())


class _Fit(NamedTuple):
    """power = exp(a · terms) + b · galaxies, where the solution holds a and then b."""

    power: np.ndarray
    terms: np.ndarray
    galaxies: np.ndarray
    scatter: float
    """The scatter of each mode's power, as a share of it."""

    def noise(self, solution: np.ndarray) -> np.ndarray:
        return np.exp(solution[: len(self.terms)] @ self.terms)

    def step(self, solution: np.ndarray, priors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A Gauss-Newton step, averaged over rows of prior widths; and each row's probability."""
        noise, light = self.noise(solution), solution[len(self.terms) :] @ self.galaxies
        # Errors from the measured power would favour the modes that happen to be low.
        error = self.scatter * (noise + np.maximum(light, 0))
        design = np.concatenate([self.terms * noise, self.galaxies]) / error
        data = (self.power - noise + noise * np.log(noise)) / error
        alpha = design @ design.T * priors[:, None] * priors[..., None] + np.eye(len(design))
        beta = priors * (design @ data)
        each = np.linalg.solve(alpha, beta[..., None])[..., 0]
        evidence = (np.sum(each * beta, 1) - np.linalg.slogdet(alpha)[1]) / 2
        evidence = np.exp(evidence - evidence.max())
        evidence /= evidence.sum()
        change = evidence @ (each * priors) - solution
        largest = abs(change[: len(self.terms)] @ self.terms).max()
        return solution + change / max(largest, 1), evidence


def _limit(power: np.ndarray, k: np.ndarray, sigma: float) -> float:
    """The highest wavenumber along each axis that is fitted."""
    ring = np.rint(k / k[0, 1]).astype(int).ravel()
    mean = np.bincount(ring, power.ravel()) / np.bincount(ring)
    first = min(round(_GALAXIES_END / sigma / k[0, 1]), len(mean) // 2)
    faint = first + np.argmax([*(mean[first:] < _FAINTEST * mean[first]), True])
    return float(max(min(_LIMIT / sigma, _HIGHEST, faint * k[0, 1] / 1.2), 3.1 * k[0, 1]))


def _noise_terms(k: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Powers of kx and ky, and each one's group: the level, squares, higher powers, mixed terms."""
    x, y = k.real, k.imag
    level, squares = [x**0], [x**2, y**2]
    powers = [axis ** (2 * n) for n in range(2, _DEGREE + 1) for axis in (x, y)]
    mixed = [x**a * y ** (2 * n - a) for n in range(1, _DEGREE + 1) for a in range(1, 2 * n)]
    each = level, squares, powers, mixed
    return np.concatenate(each), np.repeat(np.arange(4), [len(terms) for terms in each])


def _priors(groups: np.ndarray) -> np.ndarray:
    """Each choice of the groups' widths, as a width for each term. The last is the widest."""
    every = itertools.product(_OF_SQUARES, _OF_POWERS, _OF_POWERS)
    shapes = [shape for shape in every if max(shape[1:]) <= 5 * shape[0]]
    # Only white noise can have been stated, so any other has a free level.
    noises = [(level, *shapes[0]) for level in _OF_LEVEL] + [(30.0, *shape) for shape in shapes]
    return np.array([(*noise, light) for noise in noises for light in _OF_GALAXIES])[:, groups]


def _galaxy_spectra(lags: SkyLags, psf: TypicalPsf | None) -> np.ndarray:
    """The power of exponential discs of each size through the PSF, and its change with a shear."""
    along = 2 * np.pi * np.fft.fftfreq(3 * len(lags.covariance))
    k, spectra = (along + 1j * along[:, None]) * lags.sigma, []
    if psf is None:
        seen = np.exp(-np.multiply.outer(np.square(_BLURS), abs(k) ** 2))
        seen = np.array([one * turn for one in seen for turn in (1, (k**2).real, (k**2).imag)])
    else:
        for size in _GALAXY_SIZES:
            falling = 1 / (1 + abs(k * size) ** 2)
            spectra += [falling**3, falling**4 * (k**2).real, falling**4 * (k**2).imag]
        samples = (np.arange(side) / psf.oversampling for side in psf.image.shape)
        down, across = (np.exp(-1j * np.outer(along, places)) for places in samples)
        seen = np.array(spectra) * abs(down @ psf.image @ across.T) ** 2
    covariances = np.fft.ifft2(seen).real[:, lags.steps[:, None], lags.steps]
    # The sky's unevenness adds the same at every lag.
    return lags.spectrum(np.concatenate([covariances, np.ones_like(covariances[:1])]))
