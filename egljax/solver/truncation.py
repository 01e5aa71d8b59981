"""The errors that light beyond the fitted order brings, which no S/N removes.

With even weights that light is nearly orthogonal to the series. With masked pixels or a stamp's
edge the fit takes more of it up, and so does one that had to lower its order. α̂ says how much of
each function of the next two orders is taken up. Their coefficients are not known, so typical ones
turn that bias into a covariance.

The constants are those that match the shapes of masked and whole galaxies, of Sérsic indices from
0.5 to 3.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from egljax.basis.packing import flux_weights, labels, order_of
from egljax.flags import Flag
from egljax.geometry.numerics import contract
from egljax.observe.holes import UniformWeights, incompleteness
from egljax.observe.operator import Sums
from egljax.observe.scene import StampScene
from egljax.solver.errors import BandFluxes, Errors
from egljax.solver.linear import LinearFit, linear_fit
from egljax.solver.newton import shape_test_variance
from egljax.solver.search import Search, bit

#: The first round coefficient that is left out, over b00. A deconvolution's basis is wider than
#: its galaxy, and so leaves out more; a native fit's falls with the order.
_NEXT_DECONVOLVED, _NEXT_NATIVE_AT_ORDER_2 = 0.17, 0.09
#: The other coefficients of those orders, over the round one.
_NOT_ROUND = 0.05
#: A deconvolution's error of η, over the square of the hidden share of the core or the outskirts.
_HIDDEN = np.array([0.5, 1.0])
#: A fit whose flux is over this many times as noisy as with even weights is an extrapolation, and
#: each further factor of e adds so much to the error of η.
_EXTRAPOLATING, _EXTRAPOLATED = 3.0, 0.05
#: The errors of b00, b10 and b20, over that of η: the flux and centroid suffer with the shape.
_PER_ETA = np.array([1, 0.5, 0.5, 8**-0.5, 8**-0.5])
#: Errors of η: one that is worth a flag, and one past which the root may be a false one.
_SLIGHT_ERROR, _MOST_ERROR = 0.03, 0.3


def with_reduced_order(found: Search, errors: Errors, noise: Array) -> Errors:
    """The errors, with the bias of an order below the one that was asked for.

    ``noise`` is the unit of ``errors``.
    """
    extra = jax.lax.cond(
        found.ok & (found.order < order_of(len(found.linear.b))),
        lambda: _covariance_of_bias(found, _taken_up(found.linear)),
        lambda: jnp.zeros_like(errors.covariance),
    )
    return _added(errors, extra, found.linear.b[0] / noise)


def with_mask(
    radius: float, scene: StampScene, found: Search, errors: Errors, noise: Array, wanted: Array
) -> tuple[Search, Errors]:
    """A search over pixels with the flags that holes and edges earn it, and its errors with theirs.

    ``radius`` is that of the fit's mask in σ, and ``noise`` the unit of ``errors``. Nothing
    changes unless ``wanted``.
    """
    scene = scene._replace(noise=None)
    near = partial(incompleteness, scene, found.ellipse, radius)
    share = jax.lax.cond(wanted, near, lambda: jnp.zeros_like(noise))
    amplitude = jnp.ones(1, noise.dtype) if errors.bands is None else errors.bands.amplitude
    nothing = jnp.zeros_like(errors.covariance), jnp.zeros_like(amplitude), jnp.ones((), bool)
    of_mask = partial(_of_mask, radius, scene, found, amplitude)
    extra, by_band, inside = jax.lax.cond(share > 0, of_mask, lambda: nothing)

    variance = share * shape_test_variance(extra)
    obscured = ~(variance <= _MOST_ERROR**2)
    if errors.bands is not None:
        obscured &= ~jnp.any((errors.bands.variance > 0) & (by_band < _SLIGHT_ERROR**2))
    lost = jnp.where(inside, bit(obscured, Flag.Obscured), int(Flag.Edge | Flag.OutOfBounds))
    masked = bit((variance > _SLIGHT_ERROR**2) & ~found.coverage.edge, Flag.Masked)
    flags = found.flags | jnp.where(obscured, lost, masked)
    scale = found.linear.b[0] / noise
    return found._replace(flags=flags), _added(errors, share * extra, scale, share * by_band)


def _of_mask(
    radius: float, scene: StampScene, found: Search, amplitude: Float[Array, " bands"]
) -> tuple[Float[Array, "n n"], Float[Array, " bands"], Bool[Array, ""]]:
    """The covariance of b / b00 about what even weights give, and each band's own variance.

    Also whether the centre lies among the usable pixels of any exposure.
    """
    linear, dtype = found.linear, amplitude.dtype
    even = UniformWeights.of(scene, found.ellipse, order_of(len(linear.b)), radius)
    band = scene.exposure.band
    band = jnp.ones((len(even.seen), 1), dtype) if band is None else band
    alpha = contract("x,xaj->aj", contract("xk,k->x", band, amplitude**2), even.alpha)
    ideal = linear_fit(Sums(alpha, alpha[:, 0]), found.ellipse.eta, found.order)
    covariance = _covariance_of_bias(found, _taken_up(linear) - _taken_up(ideal))

    # Where much is hidden, higher orders count too, and the basis itself has moved.
    hidden, depth = even.hidden(band)
    by_band = jnp.sum((_HIDDEN.astype(dtype) * hidden**2) ** 2, 1)
    depth = depth[:, 1] * amplitude**2
    noisier = _flux_variance(linear.covariance) / _flux_variance(ideal.covariance)
    extrapolated = _EXTRAPOLATED * jnp.log(jnp.maximum(noisier / _EXTRAPOLATING**2, 1)) / 2
    beyond = jnp.sum(depth * by_band) / jnp.maximum(depth.sum(), 1e-15) + extrapolated**2
    beyond *= (_next(found) / _NEXT_DECONVOLVED) ** 2
    lowest = np.diag(np.pad(_PER_ETA**2, (0, len(linear.b) - len(_PER_ETA)))).astype(dtype)
    return covariance + lowest * beyond, by_band, even.surrounds.any()


def _taken_up(linear: LinearFit) -> Float[Array, "augmented n"]:
    """The b that would be fitted to each function of the augmented basis."""
    return contract("aj,ji->ai", linear.alpha, linear.covariance)


def _next(found: Search) -> Array:
    """The typical size of the first round coefficient that the fit leaves out, over b00."""
    native = _NEXT_NATIVE_AT_ORDER_2 / (found.order // 2).astype(found.f_psf.dtype)
    return jnp.where(found.origin.psf_variance == 0, native, _NEXT_DECONVOLVED)


def _covariance_of_bias(found: Search, taken_up: Array) -> Float[Array, "n n"]:
    """The covariance of b / b00 from typical coefficients of the next two orders."""
    label = labels(order_of(len(taken_up)))
    above = label.n.astype(np.int32) - found.order
    typical = np.where(label.m == 0, 1, _NOT_ROUND).astype(taken_up.dtype) * _next(found)
    bias = taken_up * jnp.where((above > 0) & (above <= 2), typical, 0)[:, None]
    return contract("ai,aj->ij", bias, bias)


def _added(errors: Errors, relative: Array, scale: Array, by_band: Array | float = 0) -> Errors:
    """The errors with more covariance of b and variance of each band, in units of ``scale``."""
    bands = errors.bands
    if bands is not None:
        more = bands.amplitude**2 * (_flux_variance(relative) + by_band) * scale * scale
        bands = BandFluxes(bands.amplitude, bands.variance + (bands.variance > 0) * more)
    return errors._replace(covariance=errors.covariance + relative * scale * scale, bands=bands)


def _flux_variance(covariance: Array) -> Array:
    weights = flux_weights(order_of(len(covariance)))
    return contract("i,ij,j->", weights, covariance, weights)
