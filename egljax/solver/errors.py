"""The errors of a finished fit: of its coefficients b, and from those of its ellipse.

With b = α⁻¹ β, the covariance of b is α⁻¹ V α⁻¹, where V is that of β. If the noise is what the
weights say, V = α. If it is correlated, V is the α of a basis that has been convolved with the
root of the noise's power. If a pixel's variance is x times what its weight w says, which is its
``excess_variance``, V is the α of the weights x w.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from egljax.basis.packing import flux_weights, labels
from egljax.geometry.ellipse import Ellipse, determinant, inverse, product
from egljax.geometry.numerics import contract, each, invert, select, total
from egljax.geometry.shear import eta_to_e, response_to_own_shear
from egljax.observe.exposures import Exposures, PixelEllipse
from egljax.observe.fourier import relative_power
from egljax.observe.lattice import Grid, Lattice, Modes
from egljax.observe.pixel import PixelOperator
from egljax.observe.psf import Psf
from egljax.observe.scene import StampScene
from egljax.solver import bands
from egljax.solver.newton import System, null_tests, shape_test_variance
from egljax.solver.observation import Units
from egljax.solver.search import Search, Stage, anchor_of

#: The slope of the shape test is 1 for a Gaussian, and at the most this, for a thin ring.
_STEEPEST = 1.5
#: With this error of η in its own frame, half of a measured shape is taken to be noise.
_HALF_NOISE = 0.35
#: Near this S/N a fit can settle on a peak of the noise, whatever its errors say.
_SPURIOUS_SNR = 4.7
#: Each component's variance is at least this share of the squared distance to the likelier shape.
_SHARE = 0.5


class BandFluxes(NamedTuple):
    """Each band's flux over that of b, and the variance of that flux itself."""

    amplitude: Float[Array, " bands"]
    variance: Float[Array, " bands"]  # zero for a band with no data


class Errors(NamedTuple):
    """What the noise does to a fit, in the solver's units."""

    covariance: Float[Array, "n n"]
    signal: Float[Array, ""]  # the matched-filter S/N, squared
    chi2: Float[Array, ""]
    dof: Float[Array, ""]
    bands: BandFluxes | None

    @classmethod
    def of(cls, found: Search) -> "Errors":
        """The errors of one band, whose noise is what the weights say."""
        linear, coverage = found.linear, found.coverage
        dof = jnp.round(coverage.samples) - (found.order + 1) * (found.order + 2) // 2
        chi2 = jnp.maximum(coverage.power - linear.explained, 0)
        return cls(linear.covariance, linear.explained, chi2, dof, None)


def has_excess_variance(excess_variance: Array) -> Bool[Array, ""]:
    """Whether any of an object's pixels is not as noisy as its weight says."""
    return each(total)(abs(excess_variance - 1)).sum() > 0


def find_errors(
    stage: Stage,
    radius: float,
    data: StampScene | Exposures,
    noisy: StampScene | None,
    excess_variance: Array | None,
    found: Search,
) -> Errors:
    """The errors of a search of ``data``. ``noisy`` is None if the weights describe the noise."""
    plain, b = Errors.of(found), found.linear.b
    active = jnp.asarray(labels(stage.order).n.astype(np.int32) <= found.order, b.dtype)
    anchor, beta_cov, expected = anchor_of(stage, found.initial, found.ellipse), None, None
    if noisy is not None:
        beta_cov, expected = _beta_covariance(
            stage.order, radius, noisy, excess_variance, anchor, found.ellipse
        )
    if (data.exposure if isinstance(data, StampScene) else data).band is None:
        assert beta_cov is not None
        share = contract("ij,jk->ik", plain.covariance, beta_cov)
        errors = plain._replace(covariance=contract("ij,jk->ik", share, plain.covariance))
        taken = jnp.trace(share)
    else:
        sums = stage.prepare(data, anchor).sums(found.ellipse)
        beta_cov = sums.alpha[:, : len(b)] if beta_cov is None else beta_cov
        a, flux = bands.amplitudes(sums, active), flux_weights(stage.order).astype(b.dtype)
        covariance, variances, taken = bands.joint_errors(sums, beta_cov, a, b, active, flux)
        dof = plain.dof + 1 - jnp.sum(variances > 0)
        errors = plain._replace(covariance=covariance, dof=dof, bands=BandFluxes(a, variances))
        beta_cov = contract("k,kij->ij", a * a, beta_cov)
    if noisy is None or expected is None:
        return errors
    scatter, rest = contract("i,ij,j->", b, beta_cov, b), expected - taken
    errors = errors._replace(
        signal=plain.signal * (plain.signal / jnp.where(scatter > 0, scatter, 1)),
        chi2=plain.chi2 * errors.dof / jnp.where(rest > 0, rest, 1),
    )
    if noisy.noise is None and errors.bands is None and excess_variance is not None:
        return select(
            has_excess_variance(excess_variance), errors, plain
        )  # as in a chunk with no excess
    return errors


class _Coloured(NamedTuple):
    """A PSF, convolved with the kernel that would make white noise into this exposure's."""

    psf: Psf | None
    correlation: Float[Array, "lags lags"]

    def transfer(self, grid: Grid, outline: PixelEllipse, jacobian: Array, radius: float) -> Modes:
        root = jnp.sqrt(relative_power(self.correlation, grid, Lattice.of(outline)))
        if self.psf is None:
            return Modes(root, 0 * root)
        return self.psf.transfer(grid, outline, jacobian, radius).scaled(root)


def _beta_covariance(
    order: int,
    radius: float,
    scene: StampScene,
    excess_variance: Array | None,
    anchor: Ellipse,
    ellipse: Ellipse,
) -> tuple[Array, Array]:
    """V, the covariance of β, for each band if there are several; and the χ² of pure noise."""
    weight = scene.exposure.weight
    variance = 1 / jnp.where(weight > 0, weight, 1)
    if scene.noise is not None:
        scene = scene._replace(psf=_Coloured(scene.psf, scene.noise))  # type: ignore[arg-type]
    # With each pixel's RMS for an image, the power in the mask is the χ² that is expected.
    rms = jax.lax.stop_gradient(jnp.sqrt(variance))
    exposures = scene.exposure._replace(
        image=rms, weight=weight if excess_variance is None else weight * excess_variance
    )
    scene = scene._replace(exposure=exposures, noise=None)
    operator = PixelOperator.prepare(scene, anchor, order=order, radius=radius)
    alpha = operator.sums(ellipse).alpha
    return alpha[..., : alpha.shape[-1], :], operator.coverage.power


class EllipseErrors(NamedTuple):
    """The covariance of a fitted ellipse, and the standard errors of its distortion.

    To first order they are J⁻¹ M C Mᵀ J⁻ᵀ, at the root that was found. That misleads in two ways
    when the root is noisy. Noise or rounding can steepen J, which shrinks the errors. And noise
    can draw the root out to a thin ellipse, where de/dη is small, though the galaxy is not thin.
    Both remedies leave the errors of a well measured shape as they are.
    """

    covariance: Float[Array, "5 5"]  # of x and y in pixels, ln σ, η₁ and η₂
    e_err: Float[Array, "2"]

    @classmethod
    def of(cls, found: Search, errors: Errors, units: Units, optimal: bool) -> "EllipseErrors":
        """The errors of a finished search, in the user's units."""
        linear, ellipse, noise = found.linear, found.ellipse, units.noise
        tests = jnp.where(found.free[:, None], null_tests(linear, optimal) / linear.b[0], 0)
        per_test = invert(System.of(linear, optimal, found.free).slope)[0]
        per_b = contract("kl,li->ki", per_test, tests)
        shear = per_b[3:] * _flattening(per_test[3:, 3:])
        to_eta, to_e = response_to_own_shear(ellipse.eta)
        to_pixels = product(inverse(units.jacobian), ellipse.matrix)
        rows = jnp.concatenate(
            [product(to_pixels, per_b[:2]), per_b[2:3], product(to_eta, shear), shear]
        )
        covariance = contract("kj,lj->kl", contract("ki,ij->kj", rows, errors.covariance), rows)
        own = covariance[5:, 5:]

        plain = shape_test_variance(errors.covariance) / linear.b[0] ** 2
        doubt = jnp.maximum(jnp.trace(own) / 2, plain) * noise * noise
        doubt += (_SPURIOUS_SNR**2 * noise * noise / errors.signal) ** 2
        # Faint galaxies are rarely thin, so a noisy shape is likelier to be rounder than it looks.
        kept = _HALF_NOISE**4 / (_HALF_NOISE**4 + doubt**2)
        by_eta = _SHARE * jnp.sum((ellipse.eta * (1 - kept)) ** 2)
        by_e = _SHARE * jnp.sum((eta_to_e(ellipse.eta) - eta_to_e(kept * ellipse.eta)) ** 2)

        e_variance = jnp.maximum(jnp.sum(product(to_e, own) * to_e, 1), by_e / noise / noise)
        more = jnp.maximum(by_eta / noise / noise - jnp.trace(covariance[3:5, 3:5]) / 2, 0)
        covariance = covariance[:5, :5] + jnp.diag(more * (jnp.arange(5) >= 3))
        e_err = jnp.sqrt(jnp.where(found.ok, e_variance, 1)) * noise
        return cls(covariance * noise * noise, e_err)


def _flattening(per_test: Float[Array, "2 2"]) -> Array:
    """The factor on the errors of a shape whose slope, the inverse of ``per_test``, is too steep.

    It is the square of the excess: such a slope is noise, and the true one may be far lower.
    """
    mean, area = jnp.sum(per_test**2) / 2, determinant(per_test) ** 2
    steepest = (mean + jnp.sqrt(jnp.maximum(mean**2 - area, 1e-12))) / area
    return jnp.maximum(steepest / _STEEPEST**2, 1)
