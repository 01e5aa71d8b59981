"""The mean shear of a catalogue: calibrated, or by the classical responsivity."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from egljax.calibration.neighbours import (
    FURTHER,
    NEAREST,
    at_neighbours,
    in_patches,
    nearest,
    neighbour_count,
)
from egljax.calibration.reduced_shear import Secant
from egljax.calibration.selection import (
    PREFIX,
    Columns,
    Selection,
    column,
    refuse_if_uncorrected,
    selected,
)
from egljax.errors import InputError

#: The shear by which a cut is probed. A smaller one would count fewer objects crossing it.
_STEP = 0.04
#: The scatter of each component of galaxies' distortions, for the classical weights.
SHAPE_NOISE = 0.35
#: The neighbours' part in the variance is measured on at most about this many rows of a table.
_SAMPLED = 100_000
#: Noise in that part may lower the variance by no more than this factor.
_LEAST_FACTOR = 0.5


class Terms(NamedTuple):
    """Each row's part in the sums of the weighted shapes and of their response to shear."""

    shape: np.ndarray  # (rows, 2)
    response: np.ndarray  # (rows, 2, 2)
    kept: np.ndarray

    def total(self) -> np.ndarray:
        """The sums over the rows of the shape (2) and of the response (4)."""
        return np.append(self.shape.sum(0), self.response.sum(0))

    def solve(self, places: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """g and its errors, as ``ShearSums`` gives them."""
        sums = ShearSums()
        sums.add(self, places)
        return sums.solve()


@dataclass
class ShearSums:
    """All that a mean shear and its errors need of the rows seen so far."""

    #: Whether the response holds only at zero shear, as the classical one does.
    linear: bool = False
    count: int = 0
    #: The sums of each row's shape (2) and response (4), and of the products of those six.
    total: np.ndarray = field(default_factory=lambda: np.zeros(6))
    products: np.ndarray = field(default_factory=lambda: np.zeros((6, 6)))
    #: The products of each row's six with its nearest neighbour's, its second's and so on, and
    #: how many such pairs there are.
    neighbours: np.ndarray = field(default_factory=lambda: np.zeros((NEAREST + FURTHER, 6, 6)))
    pairs: np.ndarray = field(default_factory=lambda: np.zeros(NEAREST + FURTHER))

    @classmethod
    def of_total(cls, total: np.ndarray, *, linear: bool = False) -> "ShearSums":
        """Sums of the shape (2) and the response (4) alone, which give a shear but no errors."""
        return cls(linear, 1, total, np.outer(total, total))

    def add(self, terms: Terms, places: np.ndarray | None = None) -> None:
        """Take in more rows. Without their ``row_places``, they count as independent."""
        rows = np.hstack([terms.shape, terms.response.reshape(-1, 4)])
        self.count += int(terms.kept.sum())
        self.total += rows.sum(0)
        self.products += rows.T @ rows
        if places is None or not (placed := terms.kept & np.isfinite(places).all(1)).any():
            return
        sample = np.flatnonzero(placed)[in_patches(places[placed], _SAMPLED / placed.sum())]
        rows, each = rows[sample], placed.sum() / len(sample)
        for rank, near in enumerate(nearest(places[sample], len(self.pairs)).T):
            self.neighbours[rank] += each * rows.T @ at_neighbours(rows, near)
            self.pairs[rank] += each * np.sum(near < len(rows))

    def secant_response(self) -> np.ndarray:
        """The matrix M for which the sum of the weighted shapes is M g."""
        return np.tensordot(self._secant().of_response, self.total[2:].reshape(2, 2))

    def solve(self) -> tuple[np.ndarray, np.ndarray]:
        """g and its errors, from the scatter of the rows. With one row the errors are NaN."""
        g, deviation = self.solution()
        variance = np.maximum(np.diag(deviation @ self.products @ deviation.T), 0)
        spare = self.count / (self.count - 1) if self.count > 1 else np.nan
        return g, np.sqrt(variance * spare * self.neighbour_factor())

    def neighbour_factor(self) -> float:
        """The variance of the mean shear, over what it would be if the rows were independent."""
        deviation, near = self.solution()[1], slice(neighbour_count(self.count))
        own = np.trace(deviation @ self.products @ deviation.T)
        products = np.trace(deviation @ self.neighbours @ deviation.T, 0, 1, 2)
        if not (self.pairs[NEAREST:].any() and own > 0):
            return 1.0
        of_shear = self.pairs[near].sum() * products[NEAREST:].sum() / self.pairs[NEAREST:].sum()
        return max(float(1 + (products[near].sum() - of_shear) / own), _LEAST_FACTOR)

    def _secant(self) -> Secant:
        if not self.count:
            raise InputError("no object with a shape is selected")
        if self.linear:
            return Secant.linear()
        covariance = self.products - np.outer(self.total, self.total) / self.count
        return Secant.exact(self.total[:2], self.total[2:].reshape(2, 2), covariance)

    def solution(self) -> tuple[np.ndarray, np.ndarray]:
        """g, and its (2, 6) derivatives by the sums."""
        secant, matrix = self._secant(), self.secant_response()
        try:
            g = np.linalg.solve(matrix, self.total[:2])
            inverse = np.linalg.inv(matrix + secant.bend)
        except np.linalg.LinAlgError:
            raise InputError("the selected objects do not respond to shear") from None
        by_response = np.einsum("ijkl,j->ikl", secant.of_response, g).reshape(2, 4)
        return g / max(np.hypot(*g), 1), inverse @ np.hstack([np.eye(2), -by_response])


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
    refuse_if_uncorrected(selection, columns, usable & (values[:, 0] > 0))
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
    weight = kept / (SHAPE_NOISE**2 + np.mean(error**2, 1))
    return Terms(weight[:, None] * e, (weight * (2 - square))[:, None, None] * np.eye(2), kept)
