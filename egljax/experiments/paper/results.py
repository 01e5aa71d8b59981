"""Picking rows out of the result tables, and the quantities that follow from their columns."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

Row = dict[str, Any]
#: The shear of every ring test, as a distortion.
DELTA = 0.02


class Value(NamedTuple):
    value: float
    error: float

    def scaled(self, factor: float) -> "Value":
        return Value(self.value * factor, self.error * abs(factor))


def _column(row: Row, name: str) -> Value:
    return Value(row[name], row.get(f"{name}_err", 0.0))


def _signal(row: Row) -> Value:
    return Value(1 + row["m"], row["m_err"]).scaled(row["responsivity"] * DELTA)


_DERIVED: dict[str, Callable[[Row], Value]] = {
    "bias/e": lambda row: _column(row, "bias").scaled(1 / row["e"]),
    "leakage/psf_e": lambda row: _column(row, "leakage").scaled(1 / row["psf_e"]),
    "c/psf_e": lambda row: _column(row, "c").scaled(1 / row["psf_e"]),
    # The paper's additive bias is the mean shape itself, not divided by the responsivity.
    "mean_e": lambda row: _column(row, "c").scaled(row["responsivity"]),
    "mean_e/psf_e": lambda row: _column(row, "c").scaled(row["responsivity"] / row["psf_e"]),
    "signal": _signal,
    "shear_noise": lambda row: _column(row, "scatter").scaled(DELTA / _signal(row).value),
    "error_ratio-1": lambda row: Value(row["error_ratio"] - 1, row["error_ratio_err"]),
}


def quantity(row: Row, name: str) -> Value:
    """A column, or something derived from columns, with its standard error."""
    return _DERIVED[name](row) if name in _DERIVED else _column(row, name)


def select(rows: Iterable[Row], **wanted: Any) -> list[Row]:
    """The rows whose settings are as wanted; a tuple allows any of its values."""
    allowed = {k: v if isinstance(v, tuple) else (v,) for k, v in wanted.items()}
    return [row for row in rows if all(row[k] in values for k, values in allowed.items())]


def nu_at_99_percent(rows: list[Row]) -> float:
    """The ν above which 99% of fits converge: the least ν tried if all do, NaN if none does.

    The share that fails is interpolated in its logarithm, against that of ν.
    """
    rows = sorted(rows, key=lambda row: row["nu"])
    failing = [i for i, row in enumerate(rows) if row["converged"] < 0.99]
    if not failing:
        return rows[0]["nu"]
    if failing[-1] == len(rows) - 1:
        return np.nan
    pair = rows[failing[-1] + 1], rows[failing[-1]]
    shares = [max(1 - row["converged"], 0.5 / row["fits"]) for row in pair]
    return float(np.exp(np.interp(np.log(0.01), np.log(shares), np.log([r["nu"] for r in pair]))))
