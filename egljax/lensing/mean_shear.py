"""``mean_shear``: from a result, a table, a catalogue's file or a data set."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from egljax.calibration.means import Terms, calibrated_terms, classical_terms
from egljax.calibration.selection import PREFIX, Selection
from egljax.errors import InputError
from egljax.lensing.parts import Catalog, Parts


def mean_shear(
    catalog: Catalog,
    selection: Selection | str = None,
    *,
    estimator: Literal["calibrated", "classical"] = "calibrated",
) -> tuple[np.ndarray, np.ndarray]:
    """The mean reduced shear (g1, g2) of a catalogue, and its errors.

    Args:
        catalog: A result of ``calibrate`` or ``fit``, a table, a file in any of our formats, or
            a folder of Parquet files, which is read one file at a time.
        selection: A function of the columns that says which rows to keep, such as
            ``lambda c: (c["snr"] > 10) & (c["size"] > 0.5) & (c["redshift"] < 1)``; or text,
            such as ``"snr > 10 and size > 0.5"``. For the calibrated estimator, a name means
            its ``cal_`` column if there is one, and cuts on ``snr``, ``size``, fluxes and
            magnitudes are corrected for.
        estimator: "calibrated" needs the columns of ``calibrate``. "classical" is the weighted
            mean of ``fit``'s shapes over their responsivity, which noise and cuts bias.
    """
    if estimator not in ("calibrated", "classical"):
        raise InputError(f'estimator must be "calibrated" or "classical", not {estimator!r}')
    parts = Parts(catalog)
    cut = parts.selection(selection)
    if estimator == "classical" and not parts.first.has("e1_err"):
        raise InputError("the classical estimator needs a catalogue from `fit`, with e1_err")
    if estimator == "calibrated" and not parts.first.has(PREFIX + "e1"):
        raise InputError(
            "the catalogue has no shear responses: make it with `calibrate` or --calibrate, "
            'or ask for estimator="classical"'
        )
    terms = calibrated_terms if estimator == "calibrated" else classical_terms
    sums = ShearSums()
    for part in parts:
        sums.add(terms(part.columns, cut))
    return sums.solve()


@dataclass
class ShearSums:
    """All that a mean shear and its errors need of the rows seen so far."""

    count: int = 0
    #: Of each row's shape (2) and response (4), and of the products of those six.
    total: np.ndarray = field(default_factory=lambda: np.zeros(6))
    products: np.ndarray = field(default_factory=lambda: np.zeros((6, 6)))

    def add(self, terms: Terms) -> None:
        """Take in more rows."""
        rows = np.hstack([terms.shape, terms.response.reshape(-1, 4)])
        self.count += int(terms.kept.sum())
        self.total += rows.sum(0)
        self.products += rows.T @ rows

    def inverse_response(self) -> np.ndarray:
        """The matrix that turns the sum of the weighted shapes into the shear."""
        if not self.count:
            raise InputError("no object with a shape is selected")
        try:
            return np.linalg.inv(self.total[2:].reshape(2, 2))
        except np.linalg.LinAlgError:
            raise InputError("the selected objects do not respond to shear") from None

    def solve(self) -> tuple[np.ndarray, np.ndarray]:
        """g and its errors, from the scatter of the rows. With one row the errors are NaN."""
        inverse = self.inverse_response()
        g = inverse @ self.total[:2]
        deviation = inverse @ np.hstack([np.eye(2), -np.kron(np.eye(2), g)])
        variance = np.maximum(np.diag(deviation @ self.products @ deviation.T), 0)
        return g, np.sqrt(variance * (self.count / (self.count - 1) if self.count > 1 else np.nan))
