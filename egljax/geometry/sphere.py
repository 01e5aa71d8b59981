"""Directions on the sky."""

import numpy as np
from numpy.typing import ArrayLike


def unit_vectors(ra: ArrayLike, dec: ArrayLike) -> np.ndarray:
    """(..., 3), from degrees."""
    a, d = np.radians(np.asarray(ra, float)), np.radians(np.asarray(dec, float))
    return np.stack([np.cos(d) * np.cos(a), np.cos(d) * np.sin(a), np.sin(d)], -1)
