"""Second moments as (σ, e1, e2), and the adaptive moments of many stars at once.

Those are of the elliptical Gaussian that fits best, as in a native fit of order 2. All is in NumPy,
so that a first pass compiles nothing.
"""

from typing import NamedTuple

import numpy as np

_MOST_STEPS = 30
_CONVERGED = 2e-5
#: The powers of x and y in the Gaussian's exponent.
_POWERS = np.array([(0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2)])
_CURVATURE, _FACTORS = [[3, 4], [4, 5]], np.array([[2, 1], [1, 2]])


class AdaptiveMoments(NamedTuple):
    """The Gaussian that fits each stamp, in pixels; NaN where none does."""

    centroid: np.ndarray
    shape: np.ndarray
    """σ, e1 and e2."""
    flux: np.ndarray
    snr: np.ndarray


def adaptive_moments(
    image: np.ndarray, weight: np.ndarray, center: np.ndarray, shape: np.ndarray
) -> AdaptiveMoments:
    """Fit stamps, from a guess of each one's (x, y) and of its (σ, e1, e2)."""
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
    """The coefficients of _POWERS in the exponents of Gaussians with a peak of 1."""
    inverse = np.linalg.inv(covariance)
    slope = np.einsum("nij,nj->ni", inverse, mean)
    curvature = inverse[:, [0, 0, 1], [0, 1, 1]] * [-0.5, -1, -0.5]
    return np.column_stack([-np.sum(slope * mean, -1) / 2, slope, curvature])


def to_covariance(shape: np.ndarray) -> np.ndarray:
    """(n, 3) rows of σ, e1, e2 as (n, 2, 2) second moments."""
    sigma, e1, e2 = shape.T
    with np.errstate(all="ignore"):
        half_trace = sigma**2 / np.sqrt(1 - e1**2 - e2**2)
        return np.moveaxis(half_trace * np.array([[1 + e1, e2], [e2, 1 - e1]]), -1, 0)


def to_shape(covariance: np.ndarray) -> np.ndarray:
    """(n, 2, 2) second moments as (n, 3) rows of σ, e1, e2."""
    xx, xy, yy = covariance[:, 0, 0], covariance[:, 0, 1], covariance[:, 1, 1]
    return np.stack([(xx * yy - xy**2) ** 0.25, (xx - yy) / (xx + yy), 2 * xy / (xx + yy)], -1)


def transformed(covariance: np.ndarray, linear: np.ndarray) -> np.ndarray:
    """The second moments after a linear map."""
    return linear @ covariance @ linear.swapaxes(-1, -2)
