"""What ``calibrate`` and ``calibrate_image`` return."""

from dataclasses import dataclass, field, fields, replace
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from egljax.calibration.means import calibrated_terms
from egljax.calibration.neighbours import row_places
from egljax.calibration.selection import Selection
from egljax.data import schema
from egljax.data.foreign import Numbers
from egljax.solver.rows import Rows

if TYPE_CHECKING:
    from astropy.table import Table


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Calibration(Rows):
    """Shapes with their shear response, for one object or many along the first axis. A pytree.

    For a weak shear and no cuts, Σ weight e = (Σ weight response) g, in the world frame. An object
    that is not ``ok`` has a weight of zero; from ``calibrate``, it has NaN for the rest.
    """

    e: Numbers
    """The shape (e1, e2) in a round window. It is near the distortion for a bright galaxy."""
    weight: Numbers
    """The weight: near 1 for a bright galaxy. It allows for shape noise and for pixel noise."""
    response: Numbers
    """R[i, j] = d(weight e_i)/dg_j / weight. It is noisy, and only its means are of use."""
    snr: Numbers
    """The flux in the window, over its error."""
    size: Numbers
    """σ² of the deconvolved object over σ² of the PSF. Stars scatter about zero."""
    flux: Numbers
    """The flux of the Gaussian which has the object's flux and size in the window."""
    snr_dg: Numbers
    """The derivatives of ``snr`` by (g1, g2), which correct a cut on it."""
    size_dg: Numbers
    """The derivatives of ``size`` by (g1, g2)."""
    flux_dg: Numbers
    """The derivatives of ``flux`` by (g1, g2)."""
    centroid: Numbers
    """(x, y) in pixels of the first exposure."""
    flags: Numbers
    """The bits of ``egljax.Flag``."""
    ok: Numbers
    """Whether the object has a shape and a response."""
    band_flux: Numbers | None = field(default=None, kw_only=True)
    """Each band's flux in one deconvolved window: their ratios are colours, whatever the seeing."""
    band_flux_err: Numbers | None = field(default=None, kw_only=True)
    """The standard errors of ``band_flux``."""
    band_flux_dg: Numbers | None = field(default=None, kw_only=True)
    """The derivatives of ``band_flux`` by (g1, g2), of shape (bands, 2)."""
    masked_fraction: Numbers | None = field(default=None, kw_only=True)
    """From ``calibrate_image``: the share of the window that is masked or off the image."""
    edge_distance: Numbers | None = field(default=None, kw_only=True)
    """From ``calibrate_image``: the distance to the image's nearest edge, in pixels."""
    bands: tuple[str, ...] = field(default=(), kw_only=True, metadata={"static": True})
    """The names of the bands."""

    @property
    def window_e(self) -> Numbers:
        """``e``, under a name that a ``FitResult``'s distortion does not share."""
        return self.e

    @property
    def window_snr(self) -> Numbers:
        """``snr``, under a name that a ``FitResult`` does not share. A selection may use either."""
        return self.snr

    def mean_shear(self, selection: Selection = None) -> tuple[np.ndarray, np.ndarray]:
        """The mean reduced shear (g1, g2) and its errors: exact at any size, and for the cuts.

        Args:
            selection: A function that says which objects to keep, such as
                ``lambda c: (c["window_snr"] > 10) & (c["size"] > 0.5) & (redshift < 1)``. It is
                also called on sheared values of the S/N, ``size``, ``flux`` and ``band_flux``, so
                it must read those from its argument.
        """
        columns = self._columns()
        return calibrated_terms(columns, selection).solve(row_places(columns))

    def to_table(self) -> "Table":
        """The catalogue: one row for each object."""
        return schema.new_table(self._columns(), self.bands)

    def _columns(self) -> dict[str, np.ndarray]:
        rows = self[None] if np.ndim(self.ok) == 0 else self
        return schema.columns_of(rows, (*schema.CALIBRATION, *schema.IMAGE))

    def __repr__(self) -> str:
        if not isinstance(self.ok, np.ndarray | np.generic):
            return object.__repr__(self)
        return f"<Calibration of {np.size(self.ok)} objects, {np.sum(self.ok)} ok>"


def flagged(result: Calibration, flags: Array) -> Calibration:
    """One object with these flags, and with nothing measured if any is set."""
    ok = flags == 0
    blanked = jax.tree.map(lambda values: jnp.where(ok, values, jnp.nan), result)
    return replace(blanked, weight=jnp.where(ok, result.weight, 0), flags=flags, ok=ok)


def without(result: Calibration, lost: np.ndarray, flags: np.ndarray) -> Calibration:
    """Many objects with new flags, and with nothing measured for those that are ``lost``."""

    def blanked(values: np.ndarray) -> np.ndarray:
        return np.where(lost, np.nan, values.T).T if values.dtype.kind == "f" else values

    weight = np.where(lost, 0, result.weight)
    return replace(jax.tree.map(blanked, result), weight=weight, flags=flags, ok=result.ok & ~lost)


def no_results(dtype: np.dtype, bands: tuple[str, ...] = ()) -> Calibration:
    """The result of calibrating no objects."""
    pairs = ("e", "snr_dg", "size_dg", "flux_dg", "centroid")
    shapes = dict.fromkeys(pairs, (2,)) | {"response": (2, 2)}
    kinds = {"flags": np.int32, "ok": bool}
    names = (member.name for member in fields(Calibration) if not member.kw_only)
    result = Calibration(*(np.zeros((0, *shapes.get(k, ())), kinds.get(k, dtype)) for k in names))
    if len(bands) < 2:
        return replace(result, bands=bands)
    none = np.zeros((0, len(bands), 2), dtype)
    flux = none[..., 0]
    return replace(result, band_flux=flux, band_flux_err=flux, band_flux_dg=none, bands=bands)
