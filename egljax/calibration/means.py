"""The mean shear of a catalogue: calibrated, or by the classical responsivity."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from egljax.calibration.selection import (
    PREFIX,
    Columns,
    Selection,
    column,
    selected,
    warn_if_uncorrected,
)
from egljax.errors import InputError

#: The shear by which a cut is probed. A smaller one would count fewer objects crossing it.
_STEP = 0.04
#: The scatter of each component of galaxies' distortions, for the classical weights.
SHAPE_NOISE = 0.35


class Terms(NamedTuple):
    """Each row's part in the two sums of Σ shape = (Σ response) g."""

    shape: np.ndarray  # (rows, 2)
    response: np.ndarray  # (rows, 2, 2)
    kept: np.ndarray

    def solve(self) -> tuple[np.ndarray, np.ndarray]:
        """g and its errors, from the scatter of the rows. With one row the errors are NaN."""
        sums = ShearSums()
        sums.add(self)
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


def _numbers(catalog: Mapping[str, Any], prefix: str, names: str) -> np.ndarray:
    try:
        return np.stack([column(catalog, prefix + n).astype(float) for n in names.split()], -1)
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"the catalogue has text where numbers belong: {error}") from None


def _is_ok(catalog: Mapping[str, Any], name: str) -> np.ndarray:
    ok = column(catalog, name)
    if ok.dtype.kind in "OSU":
        return np.isin(np.char.lower(ok.astype(str)), ["true", "t", "1"])
    return ok == 1


def calibrated_terms(catalog: Mapping[str, Any], selection: Selection) -> Terms:
    """The terms, with the response of the selection: that of the objects that cross its edge."""
    values = _numbers(catalog, PREFIX, "weight e1 e2 r11 r12 r21 r22")
    usable = _is_ok(catalog, PREFIX + "ok") & np.isfinite(values).all(1)
    weighted = np.where(usable[:, None], values[:, 1:] * values[:, :1], 0)
    shape, rows = weighted[:, :2], len(usable)

    columns = Columns(catalog, PREFIX, (0, 0))
    kept = selected(selection, columns, rows) & usable
    warn_if_uncorrected(selection, columns)
    response = weighted[:, 2:].reshape(-1, 2, 2) * kept[:, None, None]
    for j, (g1, g2) in enumerate(_STEP * np.eye(2)):
        plus, minus = (
            selected(selection, Columns(catalog, PREFIX, (sign * g1, sign * g2)), rows)
            for sign in (1, -1)
        )
        response[:, :, j] += shape * ((1.0 * plus - minus) / (2 * _STEP))[:, None]
    return Terms(shape * kept[:, None], response, kept)


def classical_terms(catalog: Mapping[str, Any], selection: Selection) -> Terms:
    """The weighted distortions, and twice their responsivity 1 − e²/2, from ``fit``'s columns."""
    values = _numbers(catalog, "", "e1 e2 e1_err e2_err")
    kept = _is_ok(catalog, "ok") & np.isfinite(values).all(1)
    kept &= selected(selection, Columns(catalog, "", (0, 0)), len(kept))
    e, error = np.split(np.where(kept[:, None], values, 0), 2, 1)
    square = np.sum(e**2, 1)
    # Errors in e shrink as e grows. Those in the object's own frame do not, so they set weights.
    rounder = np.maximum(1 - square, 1e-6)
    weight = kept / (SHAPE_NOISE**2 + np.sum(error**2, 1) / (rounder + rounder**2))
    return Terms(weight[:, None] * e, (weight * (2 - square))[:, None, None] * np.eye(2), kept)
