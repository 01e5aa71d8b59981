"""Adaptive moments of many stars at once, in NumPy, so that a first pass compiles nothing.

They are those of the elliptical Gaussian that fits best, as in a native fit of order 2.
"""

from typing import NamedTuple

import numpy as np

from egljax.psf.ellipses import to_covariance, to_shape

_MOST_STEPS = 30
_CONVERGED = 2e-5
#: The powers of x and y in the Gaussian's exponent.
_POWERS = np.array([(0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2)])
_CURVATURE, _FACTORS = [[3, 4], [4, 5]], np.array([[2, 1], [1, 2]])


class AdaptiveMoments(NamedTuple):
    """NaN where no Gaussian fits."""

    centroid: np.ndarray
    shape: np.ndarray
    """σ, e1 and e2."""
    flux: np.ndarray
    snr: np.ndarray


def adaptive_moments(
    image: np.ndarray, weight: np.ndarray, center: np.ndarray, shape: np.ndarray
) -> AdaptiveMoments:
    """Of stamps, from a guess of each one's (x, y) and of its (σ, e1, e2)."""
    count, height, width = image.shape
    image, weight = (
        part.reshape(count, height * width).astype(np.float32) for part in (image, weight)
    )
    # Lengths are in units of the typical σ, from the stamps' middle.
    unit, middle = (
        float(np.median(shape[:, 0])) if count else 1.0,
        (np.array([width, height]) - 1) / 2,
    )
    x, y = (np.indices((height, width))[::-1].reshape(2, -1) - middle[:, None]) / unit
    terms = (x ** _POWERS[:, :1] * y ** _POWERS[:, 1:]).astype(np.float32)
    products = (terms[:, None] * terms).reshape(-1, height * width)

    def gaussians(exponents: np.ndarray) -> np.ndarray:
        return np.exp(np.clip(exponents.astype(np.float32) @ terms, -20, 20))

    exponents = _exponents((center - middle) / unit, to_covariance(shape) / unit**2)
    first = gaussians(exponents)
    with np.errstate(all="ignore"):
        peak = np.sum(weight * first * image, -1) / np.sum(weight * first**2, -1)
        image /= peak[:, None]
    power, going = np.full(count, np.nan), np.flatnonzero(peak > 0)
    for _ in range(_MOST_STEPS):
        model = gaussians(exponents[going])
        weighted = weight[going] * model
        alpha = ((weighted * model) @ products.T).reshape(-1, 6, 6).astype(float)
        beta = (weighted * (image[going] - model)) @ terms.T
        ridge = (1e-9 * alpha[:, :1, :1] + 1e-30) * np.eye(6)
        step = np.linalg.solve(alpha + ridge, beta[..., None])[..., 0]
        # No step may change the Gaussian by much, where it has light.
        change = np.sqrt(np.abs(np.sum(step * beta, -1)) / (alpha[:, 0, 0] + 1e-30))
        exponents[going] += step / np.maximum(change / 0.25, 1)[:, None]
        done = change < _CONVERGED
        power[going[done]] = alpha[done, 0, 0]
        going = going[~done & np.isfinite(change)]
        if not len(going):
            break

    inverse = -exponents[:, _CURVATURE] * _FACTORS
    found = (power > 0) & (np.linalg.det(np.nan_to_num(inverse)) > 1e-6) & (inverse[:, 0, 0] > 0)
    covariance = np.linalg.inv(np.where(found[:, None, None], inverse, np.eye(2)))
    covariance[~found] = np.nan
    mean = np.einsum("nij,nj->ni", covariance, exponents[:, 1:3])
    shape = to_shape(covariance * unit**2)
    with np.errstate(over="ignore"):
        top = peak * np.exp(exponents[:, 0] + np.sum(mean * exponents[:, 1:3], -1) / 2)
    flux = 2 * np.pi * shape[:, 0] ** 2 * top
    return AdaptiveMoments(middle + unit * mean, shape, flux, peak * np.sqrt(power))


def _exponents(mean: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Of Gaussians with a peak of 1."""
    inverse = np.linalg.inv(covariance)
    slope = np.einsum("nij,nj->ni", inverse, mean)
    curvature = inverse[:, [0, 0, 1], [0, 1, 1]] * [-0.5, -1, -0.5]
    return np.column_stack([-np.sum(slope * mean, -1) / 2, slope, curvature])
