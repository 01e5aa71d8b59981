"""Picking rows out of the result tables, and the quantities that follow from their columns."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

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


def _shear_error(row: Row) -> Value:
    """The paper's Δγ/γ = f Δη/e."""
    e2 = row["e"] ** 2
    return _column(row, "bias").scaled((1 + e2 / 2) / (1 - e2 / 2) * (1 - e2) / row["e"])


_DERIVED: dict[str, Callable[[Row], Value]] = {
    "shear_error": _shear_error,
    "leakage/psf_e": lambda row: _column(row, "leakage").scaled(1 / row["psf_e"]),
    "|leakage|/psf_e": lambda row: Value(*map(abs, quantity(row, "leakage/psf_e"))),
    "c/psf_e": lambda row: _column(row, "c").scaled(1 / row["psf_e"]),
    # The paper's additive bias is the mean shape itself, not divided by the responsivity.
    "mean_e": lambda row: _column(row, "c").scaled(row["responsivity"]),
    "mean_e/psf_e": lambda row: _column(row, "c").scaled(row["responsivity"] / row["psf_e"]),
    "signal": _signal,
    "1/wings": lambda row: Value(1 / row["wings"], 0.0),
    "1/nu^2": lambda row: Value(row["nu"] ** -2, 0.0),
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
