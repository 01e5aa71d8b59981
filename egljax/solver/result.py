"""What a fit returns, with its errors."""

import html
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
from egljax.solver.errors import EllipseErrors, Errors
from egljax.solver.observation import Units
from egljax.solver.rows import Rows
from egljax.solver.search import ObservedEllipse, Search, bit
from egljax.solver.truncation import with_reduced_order

if TYPE_CHECKING:
    from astropy.table import Table

#: With no other fatal flag than these, the position and flux were measured, if not the shape.
_SHAPE_ONLY = Flag.FrozeShear | Flag.CoarseFailure
_SHAPES = ("e", "e_err", "g", "eta", "ellipse_cov")
_ALWAYS = ("order", "flags", "ok", "psf_sigma", "psf_e", "bands")
_PER_BAND = ("band_flux", "band_flux_err")
_OBSERVED = ("observed_sigma", "observed_e")
#: The columns and the number of rows that show at the prompt.
_HEADINGS = ("", "x", "y", "e1", "e2", "sigma", "flux", "snr", "order", "flags")
_SHOWN = 8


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
    """The standard errors of ``e``: from pixel noise, and from what masked pixels hide."""
    g: Numbers
    """The shape as a reduced shear, of size (a − b) / (a + b)."""
    eta: Numbers
    """The shape as a conformal shear, of size ln(a / b)."""
    centroid: Numbers
    """(x, y) in pixels of the first exposure."""
    sigma: Numbers
    """The size of the basis. In a deconvolution it is chosen, not fitted."""
    flux: Numbers
    """Σ b_pp. A truncated series misses some of a galaxy's outer light."""
    flux_err: Numbers
    """The standard error of ``flux``."""
    nu: Numbers
    """The paper's significance, flux / flux_err."""
    snr: Numbers
    """The matched-filter S/N of the model as observed."""
    order: Numbers
    """The order that was used."""
    b: Numbers
    """The coefficients, packed as ``galsim.Shapelet.bvec``; zero above the order used."""
    b_cov: Numbers
    """The covariance of ``b`` at a fixed basis, with the bias of a mask or a lowered order."""
    ellipse_cov: Numbers
    """The covariance of (x, y, ln sigma, η1, η2); zero for what was held."""
    chi2: Numbers
    """χ² within the mask."""
    dof: Numbers
    """The degrees of freedom of ``chi2``."""
    observed_sigma: Numbers
    """The size before deconvolution, from a native fit at order 2."""
    observed_e: Numbers
    """The distortion before deconvolution, from a native fit at order 2."""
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
    """The standard errors of ``band_flux``."""
    bands: tuple[str, ...] = field(default=(), kw_only=True, metadata={"static": True})
    """The names of the bands."""

    @property
    def distortion(self) -> Numbers:
        """``e``, under a name that a ``Calibration``'s shape does not share."""
        return self.e

    @property
    def matched_snr(self) -> Numbers:
        """``snr``, under a name that a ``Calibration``'s S/N does not share."""
        return self.snr

    @property
    def expansion(self) -> Expansion:
        """The fitted model. That of a star can be given as ``psf``."""
        return Expansion(self.b, self.sigma, self.eta)

    def to_table(self) -> "Table":
        """The catalogue: one row for each object."""
        return schema.new_table(schema.columns_of(self.concatenate([self]), schema.FIT), self.bands)

    def __repr__(self) -> str:
        return _as_text(self)

    def _repr_html_(self) -> str | None:
        return _as_html(self)


def summarise(
    optimal: bool,
    found: Search,
    observed: Search | ObservedEllipse,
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


def _as_text(result: FitResult) -> str:
    """The first rows as aligned text, and a count of each flag."""
    if not _is_plain(result):
        return "FitResult(traced, or with several object axes)"
    title, rows, counts = _contents(result)
    table = [_HEADINGS, *rows]
    widths = [max(len(row[k]) for row in table) for k in range(len(_HEADINGS) - 1)]
    lines = [
        "  ".join(
            [*(cell.rjust(w) for cell, w in zip(row, widths, strict=False)), row[-1]]
        ).rstrip()
        for row in table
    ]
    notes = [f"{count} {flag.name}: {flag.meaning}" for flag, count in counts]
    return "\n".join([title, *lines, *notes])


def _as_html(result: FitResult) -> str | None:
    """The first rows as an HTML table, with what to try for each flag."""
    if not _is_plain(result):
        return None
    title, rows, counts = _contents(result)
    head = "".join(f"<th>{heading}</th>" for heading in _HEADINGS)
    body = "".join(f"<tr>{''.join(f'<td>{cell}</td>' for cell in row)}</tr>" for row in rows)
    notes = "".join(
        f"<li>{count} <b>{flag.name}</b>: {html.escape(f'{flag.meaning} {flag.advice}')}</li>"
        for flag, count in counts
    )
    return f"<p>{title}</p><table><tr>{head}</tr>{body}</table><ul>{notes}</ul>"


def _is_plain(result: FitResult) -> bool:
    leaves = jax.tree.leaves(result)
    arrays = all(
        hasattr(leaf, "dtype") and not isinstance(leaf, jax.core.Tracer) for leaf in leaves
    )
    return arrays and np.ndim(result.ok) <= 1 and np.shape(result.e) == (*np.shape(result.ok), 2)


def _contents(result: FitResult) -> tuple[str, list[tuple[str, ...]], list[tuple[Flag, int]]]:
    every = result.concatenate([result])
    rows = [_cells(index, every[index]) for index in range(min(len(every), _SHOWN))]
    if len(every) > _SHOWN:
        rows.append(("…", *[""] * (len(_HEADINGS) - 1)))
    counts = [(flag, int(np.count_nonzero(every.flags & int(flag)))) for flag in Flag]
    title = f"FitResult: {int(every.ok.sum())} of {len(every)} ok"
    return title, rows, [(flag, count) for flag, count in counts if count]


def _cells(index: int, one: FitResult) -> tuple[str, ...]:
    return (
        str(index),
        *(f"{value:.2f}" for value in one.centroid),
        *(
            f"{e:+.3f} ± {err:.3f}" if one.ok else "–"
            for e, err in zip(one.e, one.e_err, strict=True)
        ),
        *(f"{value:.4g}" for value in (one.sigma, one.flux, one.snr)),
        str(one.order),
        " ".join(str(flag.name) for flag in Flag(int(one.flags))),
    )
