"""Between second moments and (σ, e1, e2), in NumPy: the planning of a run never starts JAX."""

import numpy as np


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
