"""From the summed shapes and responses to a reduced shear of any size.

Galaxies have no preferred direction, so their mean shape lies along the shear g. A small further
shear ε at 45° to g only turns it, to g + iε(1 + g²). So, at every order in g,

    g / (1 + g²) = Σ w e_t / Σ w R_××,

where t is the direction of the shear and × the one at 45° to it. This is the ring test of
Nakajima & Bernstein (2006) in closed form.
"""

from typing import NamedTuple

import numpy as np

#: A shear g makes R_tt and R_×× differ from their mean by up to this many times g².
_MOST_FROM_SHEAR = 3.5
#: Bad columns and stamps' edges make them differ by up to this share.
_MOST_FROM_MASKS = 0.003
#: An anisotropy of this many σ is not noise.
_SIGNIFICANT = 4.0
#: In a deep field, this share of the twist's variance is the square of a shear of 4σ.
_UNSURE = 0.3
#: The slope of g against the right side is infinite at g = 1, so errors take it no further up.
_STEEPEST_AT = 0.8


def from_half_distortion(half: np.ndarray | float) -> np.ndarray:
    """The g for which g / (1 + g²) is ``half``; or ±1, where noise has pushed that past ½."""
    half = np.clip(half, -0.5, 0.5)
    return 2 * half / (1 + np.sqrt(1 - 4 * half**2))


def response_slope(square: np.ndarray | float) -> np.ndarray:
    """d(g / (1 + g²))/dg, from g²."""
    square = np.minimum(square, _STEEPEST_AT**2)
    return (1 - square) / (1 + square) ** 2


def spin_parts(response: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The isotropic part a and the spin-4 part c of (..., 2, 2) responses: δe = a δg + c δḡ."""
    (r11, r12), (r21, r22) = np.moveaxis(response, (-2, -1), (0, 1))
    return (r11 + r22) / 2, (r11 - r22 + 1j * (r12 + r21)) / 2


class Secant(NamedTuple):
    """The matrix M of Σ w e = M g, as a linear function of the summed response R."""

    of_response: np.ndarray
    """(2, 2, 2, 2): M is this, contracted with R."""
    bend: np.ndarray
    """(2, 2): what M's own change with g adds to the derivative of Σ w e."""

    @classmethod
    def linear(cls) -> "Secant":
        """M = R, which is right to first order in the shear."""
        return cls(np.eye(4).reshape(2, 2, 2, 2), np.zeros((2, 2)))

    @classmethod
    def exact(cls, shape: np.ndarray, response: np.ndarray, covariance: np.ndarray) -> "Secant":
        """M = R_×× / (1 + g²), unless the measurement has a direction of its own.

        ``covariance`` is that of the summed shape (2) and response (4).
        """
        isotropic, length = float(spin_parts(response)[0]), float(np.hypot(*shape))
        if not (isotropic > 0 and length > 0):
            return cls.linear()
        along = shape / length
        across = np.array([-along[1], along[0]])
        if not (cross := across @ response @ across) > 0:
            return cls.linear()
        square = float(from_half_distortion(length / cross)) ** 2
        rough = float(from_half_distortion(length / max(isotropic, cross))) ** 2
        share = _exact_share(rough, response / isotropic, covariance / isotropic**2)
        exact = np.multiply.outer(np.eye(2), np.outer(across, across)) + _twist(covariance)
        exact /= 1 + square
        bend = cross * (response_slope(square) - 1 / (1 + square)) * np.outer(along, along)
        return cls(share * exact + (1 - share) * cls.linear().of_response, share * bend)


def twist_variance(covariance: np.ndarray) -> float:
    """The variance of Σ w (R₁₂ − R₂₁), from the covariance of the summed shape and response.

    It is zero for bright galaxies of any shape. Pixel noise and blends scatter it as much as R_××.
    """
    return float(max(covariance[3, 3] + covariance[4, 4] - 2 * covariance[3, 4], 0))


def _twist(covariance: np.ndarray) -> np.ndarray:
    """The (2, 2, 2, 2) part of M that turns the mean shape away from the shear.

    Only galaxies of one handedness do that, as in a ring test of a lopsided one. On the sky the
    twist is noise, so it counts as far as it is quieter than the shapes.
    """
    shapes = float(np.trace(covariance[:2, :2]))
    share = shapes / (shapes + twist_variance(covariance)) if shapes > 0 else 0.0
    turn = np.array([[0.0, -1.0], [1.0, 0.0]])
    return share * np.multiply.outer(turn, turn) / 2


def _exact_share(square: float, response: np.ndarray, covariance: np.ndarray) -> float:
    """1 if a shear of this g² outweighs the masks' anisotropy and the noise, and 0 if it does not.

    The response and the covariance are in units of the isotropic response.
    """
    if not (sure := square - _UNSURE * twist_variance(covariance)) > 0:
        return 0.0
    anisotropy = float(np.abs(spin_parts(response)[1]))
    to_spin_4 = np.array([[0, 0, 1, 0, 0, -1], [0, 0, 0, 1, 1, 0]]) / 2
    noise = np.sqrt(max(np.trace(to_spin_4 @ covariance @ to_spin_4.T), 0) / 2)
    # Noise may hide the masks' part, but not one far above its own level.
    hidden = max(anisotropy - _SIGNIFICANT * noise, min(anisotropy, _MOST_FROM_MASKS))
    part = np.clip(2 - hidden / (_MOST_FROM_SHEAR * sure), 0, 1)
    return float(part * part * (3 - 2 * part))
