"""What a fit returns, with its errors."""

from dataclasses import dataclass, field, fields, replace
from types import ModuleType
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np

from egljax.basis.expansion import Expansion
from egljax.basis.packing import flux_weights, order_of
from egljax.data import schema
from egljax.data.foreign import Numbers
from egljax.flags import FATAL, Flag
from egljax.geometry.ellipse import Ellipse, apply, inverse
from egljax.geometry.numerics import contract
from egljax.geometry.shear import eta_to_e, eta_to_g
from egljax.observe.psf import PsfShape
from egljax.solver.ellipse_errors import EllipseErrors
from egljax.solver.errors import Errors
from egljax.solver.observation import Units
from egljax.solver.rows import Rows
from egljax.solver.search import Outline, Search, bit
from egljax.solver.truncation import with_reduced_order

if TYPE_CHECKING:
    from astropy.table import Table

#: With no other fatal flag than these, the position and flux were measured, if not the shape.
_SHAPE_ONLY = Flag.FrozeShear | Flag.CoarseFailure
_SHAPES = ("e", "e_err", "g", "eta", "ellipse_cov")
_ALWAYS = ("order", "flags", "ok", "psf_sigma", "psf_e", "bands")
_PER_BAND = ("band_flux", "band_flux_err")
_OBSERVED = ("observed_sigma", "observed_e")


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class FitResult(Rows):
    """The fit of one object, or of many along the first axis. It is a pytree.

    Sizes and shapes are in the world frame. What was not measured is NaN in a result of
    ``fit``, and zero in one of ``fit_stamp``, which keeps sums and gradients finite.
    """

    e: Numbers
    """The distortion (e1, e2), of size (a² − b²) / (a² + b²)."""
    e_err: Numbers
    """Its standard errors: from pixel noise, and from what masked pixels hide."""
    g: Numbers
    """The same shape as a reduced shear, of size (a − b) / (a + b)."""
    eta: Numbers
    """The same shape as a conformal shear, of size ln(a / b)."""
    centroid: Numbers
    """(x, y) in pixels of the first exposure."""
    sigma: Numbers
    """The size of the basis. In a deconvolution it is chosen, not fitted."""
    flux: Numbers
    """Σ b_pp. A truncated series misses some of a galaxy's outer light."""
    flux_err: Numbers
    """Its standard error."""
    nu: Numbers
    """The paper's significance, flux / flux_err."""
    snr: Numbers
    """The matched-filter S/N of the model as observed."""
    order: Numbers
    """The order that was used."""
    b: Numbers
    """The coefficients, packed as ``galsim.Shapelet.bvec``; zero above the order used."""
    b_cov: Numbers
    """Their covariance at a fixed basis ellipse, with the bias of a mask or a lowered order."""
    ellipse_cov: Numbers
    """The covariance of (x, y, ln sigma, η1, η2); zero for what was held."""
    chi2: Numbers
    """χ² within the mask."""
    dof: Numbers
    """Its degrees of freedom."""
    observed_sigma: Numbers
    """The size before deconvolution, from a native fit at order 2."""
    observed_e: Numbers
    """The distortion from the same fit."""
    psf_sigma: Numbers
    """The PSF's size, as the harmonic mean over exposures; zero with no PSF."""
    psf_e: Numbers
    """The PSF's mean distortion."""
    flags: Numbers
    """The bits of ``egljax.Flag``."""
    ok: Numbers
    """Whether the shape is valid."""
    band_flux: Numbers | None = field(default=None, kw_only=True)
    """With several bands, the flux in each. ``flux`` and ``b`` are then at their RMS, by depth."""
    band_flux_err: Numbers | None = field(default=None, kw_only=True)
    """Its standard errors."""
    bands: tuple[str, ...] = field(default=(), kw_only=True, metadata={"static": True})
    """The names of the bands."""

    @property
    def distortion(self) -> Numbers:
        """``e``, under a name that a ``Calibration``'s shape does not share."""
        return self.e

    @property
    def matched_snr(self) -> Numbers:
        """``snr``, likewise."""
        return self.snr

    @property
    def expansion(self) -> Expansion:
        """The fitted model. That of a star can be given as ``psf``."""
        return Expansion(self.b, self.sigma, self.eta)

    def to_table(self) -> "Table":
        """The catalogue: one row for each object."""
        return schema.new_table(schema.columns_of(self.concatenate([self]), schema.FIT), self.bands)

    def __repr__(self) -> str:
        from egljax.solver.display import as_text

        return as_text(self)

    def _repr_html_(self) -> str | None:
        from egljax.solver.display import as_html

        return as_html(self)


def summarise(
    optimal: bool,
    found: Search,
    observed: Search | Outline,
    psf: PsfShape | None,
    units: Units,
    errors: Errors | None = None,
) -> FitResult:
    """The result of a finished search, in the user's units."""
    linear, ellipse, noise = found.linear, found.ellipse, units.noise
    errors = with_reduced_order(found, errors or Errors.of(found), noise)
    weights = flux_weights(order_of(len(linear.b)))
    flux = contract("i,i->", linear.b, weights)
    flux_err = jnp.sqrt(contract("i,ij,j->", weights, errors.covariance, weights))

    spread = EllipseErrors.of(found, errors, units, optimal)

    zero, damped = jnp.zeros_like(ellipse.eta), found.ok & found.damping.on
    psf_ellipse = None if psf is None else Ellipse.from_covariance(zero, psf.covariance)
    result = FitResult(
        e=eta_to_e(ellipse.eta),
        e_err=spread.e_err,
        g=eta_to_g(ellipse.eta),
        eta=ellipse.eta,
        centroid=units.origin + apply(inverse(units.jacobian), ellipse.center),
        sigma=ellipse.sigma,
        flux=flux * units.flux,
        flux_err=flux_err * (noise * units.flux),
        nu=flux / flux_err / noise,
        snr=jnp.sqrt(errors.signal) / noise,
        order=found.order,
        b=linear.b * units.flux,
        b_cov=errors.covariance * (noise * units.flux) * (noise * units.flux),
        ellipse_cov=spread.covariance,
        chi2=errors.chi2 / noise / noise,
        dof=errors.dof,
        observed_sigma=jnp.where(observed.ok, observed.ellipse.sigma, 0),
        observed_e=jnp.where(observed.ok, eta_to_e(observed.ellipse.eta), 0),
        psf_sigma=zero[0] if psf_ellipse is None else psf_ellipse.sigma,
        psf_e=zero if psf_ellipse is None else eta_to_e(psf_ellipse.eta),
        flags=found.flags | bit(found.coverage.edge, Flag.Edge) | bit(damped, Flag.Damped),
        ok=found.ok,
    )
    if errors.bands is not None:
        amplitude, variance = errors.bands
        error = jnp.sqrt(jnp.where(variance > 0, variance, 1)) * (variance > 0)
        band_flux, band_flux_err = amplitude * result.flux, error * (noise * units.flux)
        result = replace(result, band_flux=band_flux, band_flux_err=band_flux_err)
    checked = (result.e, result.e_err, result.centroid, result.flux, result.nu, result.snr)
    sound = jnp.isfinite(jnp.concatenate([jnp.ravel(values) for values in checked])).all()
    flags = result.flags | bit(found.ok & ~sound, Flag.Singularity)
    flags |= bit(~found.done, Flag.DidNotConverge)
    result = replace(result, flags=flags, ok=flags & int(FATAL) == 0)
    result = jax.tree.map(
        lambda values: jnp.where(jnp.isnan(values), 0, values).astype(values.dtype), result
    )
    return fill_unmeasured(result, 0.0, jnp)


def fill_unmeasured(result: FitResult, value: float, arrays: ModuleType) -> FitResult:
    """Put ``value`` wherever a failed fit measured nothing. ``arrays`` is numpy or jax.numpy."""
    fatal = result.flags & int(FATAL)
    located = (fatal == 0) | (
        (fatal & int(Flag.FrozeShear) != 0) & (fatal & ~int(_SHAPE_ONLY) == 0)
    )
    changes = {}
    for name in (member.name for member in fields(result) if member.name not in _ALWAYS):
        if (values := getattr(result, name)) is None:
            continue
        known = result.ok if name in _SHAPES else located
        known = result.observed_sigma > 0 if name in _OBSERVED else known
        known = arrays.reshape(known, known.shape + (1,) * (values.ndim - known.ndim))
        if name in _PER_BAND and result.band_flux_err is not None:
            known = known & (result.band_flux_err > 0)
        changes[name] = arrays.where(known, values, value)
    return replace(result, **changes)


def no_results(order: int, dtype: np.dtype, bands: tuple[str, ...]) -> FitResult:
    """The result of fitting no objects."""
    n = len(flux_weights(order))
    pairs = ("e", "e_err", "g", "eta", "centroid", "observed_e", "psf_e")
    shapes = dict.fromkeys(pairs, (2,)) | {"b": (n,), "b_cov": (n, n), "ellipse_cov": (5, 5)}
    kinds = {"order": np.int32, "flags": np.int32, "ok": bool}
    names = (member.name for member in fields(FitResult) if not member.kw_only)
    result = FitResult(*(np.zeros((0, *shapes.get(k, ())), kinds.get(k, dtype)) for k in names))
    flux = np.zeros((0, len(bands)), dtype) if len(bands) > 1 else None
    return replace(result, band_flux=flux, band_flux_err=flux, bands=bands)
