"""Where each coefficient sits in b, which is packed as ``galsim.Shapelet.bvec``.

The order is b00, Re b10, Im b10, Re b20, Im b20, b11, Re b30, ... so that an expansion of a
lower order is a leading slice.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from egljax.errors import InputError


def size(order: int) -> int:
    """The number of real coefficients with p + q ≤ order."""
    return (order + 1) * (order + 2) // 2


def order_of(length: int) -> int:
    """The order of an expansion with this many coefficients."""
    order = (math.isqrt(8 * length + 1) - 3) // 2
    if length < 1 or size(order) != length:
        raise InputError(f"an expansion has 1, 3, 6, 10, 15, ... coefficients, not {length}")
    return order


class Labels(NamedTuple):
    """For each coefficient: p + q, p − q, and whether it is an imaginary part."""

    n: np.ndarray
    m: np.ndarray
    imaginary: np.ndarray

    @property
    def partner(self) -> np.ndarray:
        """The index of the other part of the same complex coefficient."""
        return np.arange(len(self.n)) + np.where(self.imaginary, -1, self.m > 0)


@cache
def labels(order: int) -> Labels:
    """The labels of all coefficients up to an order."""
    rows = [
        (n, m, part)
        for n in range(order + 1)
        for m in range(n, -1, -2)
        for part in range(2 if m else 1)
    ]
    n, m, imaginary = np.array(rows).T
    return Labels(n, m, imaginary.astype(bool))


def flux_weights(order: int) -> np.ndarray:
    """The vector whose product with b is the flux, Σ b_pp."""
    return (labels(order).m == 0).astype(float)
