"""One colour for each object, from its fluxes in any bands: its place along the stars' locus."""

from typing import NamedTuple

import numpy as np

#: The change of ln flux in one magnitude.
MAGNITUDE = 0.4 * np.log(10)

#: Beyond its noise, a flux lies off the locus by this share.
_OFF_LOCUS = 0.05
#: The colours that an object may have, in magnitudes from the stars' mean.
_GRID = np.linspace(-4, 4, 129, dtype=np.float32)
_LEAST_STAR_SNR = 10
_ROUNDS = 12
#: Objects are grouped by their S/N, since the fainter are of other colours.
_MOST_GROUPS, _FEWEST_ALIKE = 6, 150
#: The colours' distribution is found from up to so many objects, and so many are worked on at once.
_AT_ONCE = 4096


class Locus(NamedTuple):
    """In each band, ln flux = a constant of the object + ``level`` + ``slope`` × its colour."""

    level: np.ndarray
    """NaN for a band that takes no part."""
    slope: np.ndarray

    @classmethod
    def of_stars(cls, flux: np.ndarray, error: np.ndarray) -> tuple["Locus", np.ndarray] | None:
        """The locus of stars with these (n, bands) fluxes, and their colours; NaN if they lack one.

        A colour is in magnitudes between the bands that differ most, and its sign is arbitrary.
        None if no two bands share a star.
        """
        seen = flux > _LEAST_STAR_SNR * error
        seen &= (known := seen.sum(1) > 1)[:, None]
        if not known.any():
            return None
        seen, flux, error = seen[known], flux[known], error[known]
        logs = np.log(np.where(seen, flux, 1))
        weight = np.where(seen, 1 / ((error / flux) ** 2 + _OFF_LOCUS**2), 0)
        first, second = np.unravel_index(np.triu(weight.T @ weight, 1).argmax(), seen.shape[1:] * 2)
        both = seen[:, first] & seen[:, second]
        own, colour, share = (
            logs[:, first],
            logs[:, second] - logs[:, first],
            weight * both[:, None],
        )
        for _ in range(_ROUNDS):
            level, slope = _lines(colour, (logs - own[:, None]).T, share.T)
            (own, colour), share = _lines(slope, logs - level, weight), weight
        used, colours = seen.any(0), np.full(len(known), np.nan)
        span, mean = max(np.ptp(slope[used]), 1e-9) / MAGNITUDE, colour.mean()
        colours[known] = (colour - mean) * span
        return cls(np.where(used, level + mean * slope, np.nan), slope / span), colours

    def colours(self, fluxes: np.ndarray, error: np.ndarray, weight: np.ndarray) -> np.ndarray:
        """(versions, n): the expected colours of objects with (versions, n, bands) fluxes.

        A ratio of noisy fluxes would be biased. So each is the posterior mean, under the
        distribution that the first version shows among weighted objects of a like S/N. Fluxes may
        be NaN.
        """
        found, order = (
            np.zeros(fluxes.shape[:2]),
            np.argsort(np.nansum((fluxes[0] / error) ** 2, 1)),
        )
        for alike in np.array_split(order, np.clip(len(order) // _FEWEST_ALIKE, 1, _MOST_GROUPS)):
            some = alike[:: 1 + len(alike) // _AT_ONCE]
            shares = _distribution(self._likelihood(fluxes[0, some], error[some]), weight[some])
            for rows in np.array_split(alike, 1 + len(alike) // _AT_ONCE):
                for own, flux in zip(found, fluxes, strict=True):
                    likelihood = self._likelihood(flux[rows], error[rows])
                    own[rows] = likelihood @ (shares * _GRID) / (likelihood @ shares)
        return found

    def _likelihood(self, flux: np.ndarray, error: np.ndarray) -> np.ndarray:
        """(n, colours), with each object's brightness at its best."""
        used = np.isfinite(flux + error + self.level) & (error > 0)
        spread = np.where(used, np.hypot(error, _OFF_LOCUS * flux), np.inf)
        level = np.nan_to_num(self.level)
        scaled = np.exp(level) / spread
        scaled /= scaled.max(1, keepdims=True).clip(1e-300)
        spectra = np.exp(np.outer(self.slope, _GRID))
        overlap = (np.where(used, flux, 0) / spread * scaled) @ spectra
        gain = overlap.clip(0) ** 2 / (scaled**2 @ spectra**2 + 1e-300)
        return np.exp(np.maximum(gain - gain.max(1, keepdims=True), -120) / 2)


def _distribution(likelihood: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The share of weighted objects at each true colour, by expectation-maximisation."""
    shares, weight = np.exp(-(_GRID**2) / 2), (weight + 1e-9) / np.sum(weight + 1e-9)
    for _ in range(_ROUNDS):
        shares = shares * ((weight / (likelihood @ shares)) @ likelihood) + 1e-6
    return shares


def _lines(x: np.ndarray, y: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The intercept and the slope of each row of y against x; zeros for one with no weight."""
    weight = weight / weight.sum(1, keepdims=True).clip(1e-300)
    mean = weight @ x
    apart = x - mean[:, None]
    slope = np.sum(weight * apart * y, 1) / (np.sum(weight * apart**2, 1) + 1e-10)
    return np.sum(weight * y, 1) - slope * mean, slope
