"""The Cartesian form of the basis: products h_a(u) h_b(v) / 2π of Hermite functions.

Those with a + b ≤ N span the same space as the Gauss-Laguerre functions with p + q ≤ N, and
are cheaper to sum over. Here h_n = H_n exp(−u²/2) / √(2ⁿ n!).
"""

import math
from collections.abc import Callable
from functools import cache

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from egljax.backend.arrays import recurrence
from egljax.basis.packing import labels, size


def recur(
    order: int, u: Array, first: Array, keep: Callable[[Array], Array] = lambda term: term
) -> Array:
    """keep(first · h_n(u) / h_0(u)) for n ≤ order, on a new first axis. ``keep`` is linear."""

    def step(terms: tuple[Array, Array], factor: Array) -> tuple[tuple[Array, Array], Array]:
        before, last = terms
        return (last, scaled * last - factor * before), keep(last)

    # Monic polynomials save a product in each term. At this scale they stay near the size of h_n.
    scale, n = math.sqrt(2 * math.e / (order + 2)), np.arange(order + 1)
    scaled, factors = scale * u, (n * scale**2 / 2).astype(u.dtype)
    kept = recurrence(step, (jnp.zeros_like(first), first), factors)
    norms = np.cumprod([1, *np.sqrt(2 / n[1:]) / scale]).astype(u.dtype)
    return kept * np.expand_dims(norms, tuple(range(1, kept.ndim)))


def hermite_functions(order: int, u: Array) -> Array:
    """h_0(u) … h_order(u), on a new first axis."""
    return recur(order, u, jnp.exp(-u * u / 2))


def hermite_table(order: int, u: Float[Array, " x"]) -> Float[Array, "x order+1"]:
    """h_0(u) … h_order(u) along each row.

    Each is a product over its roots, so a row is made at once, and nothing is transposed.
    """
    u, (odd, scales, roots) = u[:, None], (x.astype(u.dtype) for x in _factors(order))
    table, square = jnp.exp(-u * u / 2) * (odd[0] + odd[1] * u), u * u
    for scale, root in zip(scales, roots, strict=True):
        table *= scale * square - root
    return table


@cache
def _factors(order: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Such that h_n / h_0 = (odd[0] + odd[1] u) Π (scale u² − root), with n on the last axis."""
    odd, scales = np.zeros((2, order + 1)), np.zeros((order // 2, order + 1))
    roots = scales - 1
    for n in range(order + 1):
        pairs = n // 2
        # The norm is shared among the factors, so that float32 holds every partial product.
        norm = (2.0**n / math.factorial(n)) ** (0.5 / (pairs + 1))
        odd[n % 2, n], scales[:pairs, n] = norm, norm
        roots[:pairs, n] = norm * np.polynomial.hermite.hermgauss(max(n, 1))[0][:pairs] ** 2
    return odd, scales, roots


@cache
def powers(order: int) -> tuple[np.ndarray, np.ndarray]:
    """(a, b) of each product, sorted by a + b."""
    a, b = np.array([(n - b, b) for n in range(order + 1) for b in range(n + 1)]).T
    return a, b


def products(along_u: Array, along_v: Array) -> Float[Array, "n ..."]:
    """All products of two stacks of one-dimensional functions, in the order of ``powers``."""
    a, b = np.array(powers(len(along_u) - 1), np.int32)
    return along_u[a] * along_v[b]


@cache
def to_laguerre(order: int) -> np.ndarray:
    """U, such that the function that multiplies b_i is Σ_j U_ij (Hermite product j)."""
    matrix = np.zeros((size(order), size(order)))
    for row, (n, m, imaginary) in enumerate(zip(*labels(order), strict=True)):
        p, q = int(n + m) // 2, int(n - m) // 2
        # ψ_pq is (a†u + i a†v)^p (a†u − i a†v)^q on the Gaussian, and the ladder operators commute.
        raised = np.convolve(
            [math.comb(p, k) * 1j**k for k in range(p + 1)],
            [math.comb(q, k) * (-1j) ** k for k in range(q + 1)],
        )
        norm = [math.comb(p + q, p) / math.comb(p + q, b) / 2.0**n for b in range(n + 1)]
        function = raised * np.sqrt(norm) * (2 if m else 1)
        matrix[row, size(n - 1) : size(n)] = -function.imag if imaginary else function.real
    return matrix


@cache
def linearisation(order: int, other: int) -> np.ndarray:
    """C, such that h_a(u) h_b(u) = Σ_c C_abc h_c(√2 u), for a ≤ order and b ≤ other."""
    nodes, weights = np.polynomial.hermite.hermgauss(order + other + 1)

    def polynomials(top: int, u: np.ndarray) -> np.ndarray:
        norms = [math.sqrt(2.0**n * math.factorial(n)) for n in range(top + 1)]
        return np.polynomial.hermite.hermvander(u, top) / norms

    left, right = (polynomials(top, nodes / math.sqrt(2)) for top in (order, other))
    whole = polynomials(order + other, nodes)
    return np.einsum("k,ka,kb,kc->abc", weights / math.sqrt(math.pi), left, right, whole)
