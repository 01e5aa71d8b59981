"""How the basis changes with an infinitesimal change of its ellipse."""

from functools import cache

import numpy as np

from egljax.basis.hermite import powers, to_laguerre
from egljax.basis.packing import size


def generators(order: int) -> np.ndarray:
    """G[k, i, j], with dψ_i/dE_k = Σ_j G_kij ψ_j. Index j runs to order + 2.

    E_k is (x, y, μ, η₁, η₂), in the frame in which the basis ellipse is the unit circle.
    """
    return generators_with_rotation(order)[:5].copy()


@cache
def generators_with_rotation(order: int) -> np.ndarray:
    """The five generators, and last that of a rotation, u ∂v − v ∂u."""
    lower = np.diag(np.sqrt(np.arange(1, order + 4)), 1)
    # Row n of each holds the expansion of the operator applied to h_n.
    times, slope = (lower + lower.T) / np.sqrt(2), (lower.T - lower) / np.sqrt(2)
    same, stretch = np.eye(order + 4), slope @ times
    a, b = powers(order + 2)

    def pair(along_u: np.ndarray, along_v: np.ndarray) -> np.ndarray:
        return along_u[np.ix_(a, a)] * along_v[np.ix_(b, b)]

    cartesian = np.stack(
        [
            -pair(slope, same),
            -pair(same, slope),
            -pair(stretch, same) - pair(same, stretch) - 2 * pair(same, same),
            -(pair(stretch, same) - pair(same, stretch)) / 2,
            -(pair(times, slope) + pair(slope, times)) / 2,
            pair(times, slope) - pair(slope, times),
        ]
    )
    convert = to_laguerre(order + 2)
    polar = (convert @ cartesian @ np.linalg.inv(convert))[:, : size(order)]
    return np.where(abs(polar) < 1e-12, 0.0, polar)
