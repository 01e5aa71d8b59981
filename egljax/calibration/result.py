"""What ``calibrate`` returns."""

from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from egljax._version import __version__
from egljax.calibration.means import calibrated_terms
from egljax.calibration.selection import CUT_COLUMNS, PREFIX, Selection
from egljax.solver.result import CATALOG_FORMAT
from egljax.solver.rows import Rows

if TYPE_CHECKING:
    from astropy.table import Table


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Calibration(Rows):
    """Shapes with their shear response, for one object or many along the first axis. A pytree.

    With no cuts, Σ weight e = (Σ weight response) g on average, in the world frame. An object
    that is not ``ok`` has a weight of zero, and NaN for the rest.
    """

    e: Any
    """The shape (e1, e2) in a round window. It is near the distortion for a bright galaxy."""
    weight: Any
    """Near 1 for a bright galaxy. It allows for the shape noise as well as the pixel noise."""
    response: Any
    """R[i, j] = d(weight e_i)/dg_j / weight. It is noisy, and only its means are of use."""
    snr: Any
    """The flux in the window, over its error."""
    size: Any
    """σ² of the deconvolved object over σ² of the PSF. Stars scatter about zero."""
    flux: Any
    """That of the Gaussian which has the object's flux and size in the window."""
    snr_dg: Any
    """The derivatives of ``snr`` by (g1, g2), which correct a cut on it."""
    size_dg: Any
    """The same for ``size``."""
    flux_dg: Any
    """The same for ``flux``."""
    centroid: Any
    """(x, y) in pixels of the first exposure."""
    flags: Any
    """The bits of ``egljax.Flag``."""
    ok: Any
    """Whether the object has a shape and a response."""

    def mean_shear(self, selection: Selection = None) -> tuple[np.ndarray, np.ndarray]:
        """The mean reduced shear (g1, g2) and its errors, corrected for the selection.

        Args:
            selection: A function that says which objects to keep, such as
                ``lambda c: (c["snr"] > 10) & (c["size"] > 0.5) & (redshift < 1)``. It is also
                called on sheared values of ``snr``, ``size`` and ``flux``, so it must read
                those from its argument.
        """
        return calibrated_terms(self._columns(), selection).solve()

    def to_table(self) -> "Table":
        """The catalogue: one row for each object."""
        from astropy.table import Table

        return Table(self._columns(), meta={"EGLJAX": __version__, "EGLFMT": CATALOG_FORMAT})

    def _columns(self) -> dict[str, np.ndarray]:
        rows = self[None] if np.ndim(self.ok) == 0 else self
        own = {"e1": rows.e[:, 0], "e2": rows.e[:, 1], "weight": rows.weight}
        own |= {f"r{i + 1}{j + 1}": rows.response[:, i, j] for i in range(2) for j in range(2)}
        own |= {name: getattr(rows, name) for name in CUT_COLUMNS}
        for name in CUT_COLUMNS:
            own |= {f"{name}_dg{j + 1}": getattr(rows, f"{name}_dg")[:, j] for j in range(2)}
        own |= {"flags": rows.flags, "ok": rows.ok}
        place = {"id": np.arange(len(rows)), "x": rows.centroid[:, 0], "y": rows.centroid[:, 1]}
        return place | {PREFIX + name: values for name, values in own.items()}

    def __repr__(self) -> str:
        if not isinstance(self.ok, np.ndarray | np.generic):
            return object.__repr__(self)
        return f"<Calibration of {np.size(self.ok)} objects, {np.sum(self.ok)} ok>"


def flagged(result: Calibration, flags: Array) -> Calibration:
    """One object with these flags, and with nothing measured if any is set."""
    ok = flags == 0
    blanked = jax.tree.map(lambda values: jnp.where(ok, values, jnp.nan), result)
    return replace(blanked, weight=jnp.where(ok, result.weight, 0), flags=flags, ok=ok)


def no_results(dtype: np.dtype) -> Calibration:
    """The result of calibrating no objects."""
    pairs = ("e", "snr_dg", "size_dg", "flux_dg", "centroid")
    shapes = dict.fromkeys(pairs, (2,)) | {"response": (2, 2)}
    kinds = {"flags": np.int32, "ok": bool}
    names = (field.name for field in fields(Calibration))
    return Calibration(*(np.zeros((0, *shapes.get(k, ())), kinds.get(k, dtype)) for k in names))
