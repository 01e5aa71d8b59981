"""Several bands with one shape: band k shows the model b, times its own amplitude a_k.

Least squares in both is a linear fit for b, in which each band counts by a_k². So a band in which
the object is dark adds no noise. The amplitudes are scaled to a mean square of one, by depth.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from egljax.geometry.numerics import contract, invert
from egljax.observe.operator import Sums

#: Each round leaves a few per cent of the error, where the bands' PSFs differ.
_ROUNDS = 5


def amplitudes(sums: Sums, active: Float[Array, " n"]) -> Float[Array, " bands"]:
    """Each band's amplitude for the ``active`` coefficients, from fits of a and of b in turn."""
    n = len(active)
    alpha, beta, depth = sums.alpha[:, :n], sums.beta[:, :n] * active, _depths(sums)

    def scaled(signal: Array, information: Array) -> Array:
        a = jnp.where(information > 0, signal / jnp.where(information > 0, information, 1), 0)
        square = jnp.sum(depth * a * a)
        sign = jnp.where(jnp.sum(depth * a * abs(a)) < 0, -1, 1)
        return jnp.where(square > 0, sign * a * jax.lax.rsqrt(jnp.where(square > 0, square, 1)), 1)

    def refined(_: int, a: Array) -> Array:
        normal = contract("k,kij->ij", a * a, alpha)
        normal = jnp.where(active[:, None] * active > 0, normal, jnp.eye(n, dtype=a.dtype))
        b = contract("ij,j->i", invert(normal)[0], contract("k,kj->j", a, beta))
        information = contract("ki,i->k", contract("kij,j->ki", alpha, b), b)
        return scaled(contract("ki,i->k", beta, b), information)

    return jax.lax.fori_loop(0, _ROUNDS, refined, scaled(beta[:, 0], alpha[:, 0, 0]))


def combined(sums: Sums, a: Float[Array, " bands"]) -> Sums:
    """The sums of all bands, for b at these amplitudes."""
    return Sums(contract("k,kij->ij", a * a, sums.alpha), contract("k,ki->i", a, sums.beta))


def joint_errors(
    sums: Sums,
    beta_cov: Float[Array, "bands n n"],
    a: Array,
    b: Array,
    active: Array,
    flux: np.ndarray,
) -> tuple[Float[Array, "n n"], Float[Array, " bands"], Float[Array, ""]]:
    """The covariance of b, the variance of each a_k flux·b, and the χ² that the fit takes up.

    ``beta_cov`` is the covariance of each band's β, which for white noise is its α.
    """
    n, own = len(b), np.eye(len(a), dtype=b.dtype)
    # How each band's model changes with b and with the amplitudes.
    slopes = jnp.concatenate([a[:, None, None] * jnp.diag(active), b[:, None] * own[:, None]], -1)

    def over_all(matrices: Array) -> Array:
        return contract("kip,kiq->pq", slopes, contract("kij,kjq->kiq", matrices, slopes))

    normal, noise = over_all(sums.alpha[:, :n]), over_all(beta_cov)
    # Raising b and lowering every amplitude changes nothing. Their scaling rules that out.
    held = jnp.concatenate([0 * b, _depths(sums) * a])
    normal += jnp.sum(jnp.diagonal(normal)[n:] * a * a) * held[:, None] * held
    inverse = invert(normal + jnp.diag(jnp.diagonal(normal) == 0))[0]
    taken = contract("pq,qr->pr", inverse, noise)
    covariance = contract("pq,qr->pr", taken, inverse)
    fluxes = contract("i,kip->kp", flux, slopes)
    variances = jnp.sum(contract("kp,pq->kq", fluxes, covariance) * fluxes, -1)
    return covariance[:n, :n], jnp.where(_depths(sums) > 0, variances, 0), jnp.trace(taken)


def _depths(sums: Sums) -> Array:
    depth = jnp.maximum(sums.alpha[:, 0, 0], 0)
    return depth / jnp.where(depth.sum() > 0, depth.sum(), 1)
