"""A user's selection, applied to a catalogue as it is and as a shear would have left it."""

import itertools
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from egljax.errors import InputError, InputWarning

PREFIX = "cal_"
#: Every calibrated catalogue keeps the response of these. Any other ``cal_X`` that has
#: ``cal_X_dg1`` and ``cal_X_dg2`` beside it is corrected too.
CUT_COLUMNS = ("snr", "size", "flux")
#: Measured from the pixels, and so changed by a shear, with no response kept.
_UNCORRECTED = {
    *("e1", "e2", "e1_err", "e2_err", "g1", "g2"),
    *("sigma", "observed_sigma", "snr", "flux_err", "nu", "order", "chi2", "dof"),
    *(PREFIX + name for name in ("e1", "e2", "weight", "r11", "r12", "r21", "r22")),
}
#: Names that mean one column in any catalogue.
_SYNONYMS = {"window_snr": PREFIX + "snr", "matched_snr": "snr"}
_BY_SHEAR = ("_dg1", "_dg2")

#: A function from columns to one boolean for each row; or those booleans; or None for all rows.
Selection = Callable[[Any], Any] | np.ndarray | None


def column(catalog: Mapping[str, Any], name: str) -> np.ndarray:
    """A column as a plain array, with NaN, False or nothing for its empty cells."""
    if name not in catalog:
        raise InputError(f"the catalogue has no column {name!r}")
    values = catalog[name]
    if not np.ma.is_masked(values):
        return np.asarray(values)
    values = np.ma.asarray(values)
    if values.dtype.kind in "iuf":
        return np.ma.filled(values.astype(float), np.nan)
    return np.ma.filled(values, values.dtype.type())


class Columns:
    """What a selection reads, by key or by attribute. It notes which columns those were."""

    def __init__(
        self,
        catalog: Mapping[str, Any],
        prefix: str,
        shear: tuple[float, float],
        reordered: Mapping[str, np.ndarray] | None = None,
    ) -> None:
        """The columns as this shear would leave them. Those ``reordered`` take other rows."""
        self._catalog, self._prefix, self._shear = catalog, prefix, shear
        self._reordered = reordered or {}
        self._read: set[str] = set()

    def __getitem__(self, name: str) -> np.ndarray:
        # FITS names know no case, unless the catalogue has two columns that differ only by it.
        own, lower = self._catalog.get(name), self._catalog.get(name.lower())
        name = name.lower() if own is None or own is lower else name
        if name in _SYNONYMS and name not in self._catalog:
            name = _SYNONYMS[name]
        elif self._prefix + name in self._catalog:
            name = self._prefix + name
        elif name not in self._catalog and (bands := self._by_band(name)):
            return np.stack([self[band] for band in bands], -1)
        self._read.add(name)
        values = column(self._catalog, name)[self._reordered.get(name, slice(None))]
        required = name.removeprefix(PREFIX) in CUT_COLUMNS
        if name.startswith(PREFIX) and (required or name + _BY_SHEAR[0] in self._catalog):
            for suffix, step in zip(_BY_SHEAR, self._shear, strict=True):
                values = values + step * column(self._catalog, name + suffix) if step else values
        return values

    def _by_band(self, name: str) -> list[str]:
        """The columns that make up ``band_flux`` or ``band_flux_err``, of shape (rows, bands)."""
        stem, suffix = name.removeprefix(self._prefix).partition("_err")[:2]
        names = (f"{self._prefix}{stem}_{k}{suffix}" for k in itertools.count())
        return list(itertools.takewhile(self._catalog.__contains__, names))

    def __getattr__(self, name: str) -> np.ndarray:
        if name.startswith("_"):
            raise AttributeError(name)
        return self[name]


def selected(selection: Selection, columns: Columns, rows: int) -> np.ndarray:
    """One boolean for each row."""
    if selection is None:
        return np.ones(rows, bool)
    kept = np.ma.filled(selection(columns) if callable(selection) else selection, False)
    if kept.dtype != bool or kept.shape not in ((), (rows,)):
        raise InputError(
            f"a selection must give one boolean for each of the {rows} rows, "
            f"not {kept.dtype} of shape {kept.shape}"
        )
    return np.broadcast_to(kept, rows)


def refuse_if_uncorrected(selection: Selection, columns: Columns, weighted: np.ndarray) -> None:
    """Refuse a selection that has read ``columns`` whose change with the shear is not kept.

    One that treats all the ``weighted`` rows alike, such as ``weight > 0``, does no harm.
    """
    if selection is not None and not callable(selection):
        message = (
            "a mask is taken not to depend on the shear; to correct a cut on S/N or size, "
            'give a function such as lambda c: c["window_snr"] > 10'
        )
        warnings.warn(message, InputWarning, stacklevel=4)
    names = sorted(n for n in columns._read if n in _UNCORRECTED or n.endswith(_BY_SHEAR))
    if not names:
        return
    rows = np.flatnonzero(weighted)
    kept = selected(selection, columns, len(weighted))[rows]
    for shift in (1, len(rows) // 2):
        order = np.arange(len(weighted))
        order[rows] = np.roll(rows, shift)
        others = Columns(columns._catalog, columns._prefix, (0, 0), dict.fromkeys(names, order))
        if (selected(selection, others, len(weighted))[rows] != kept).any():
            raise InputError(
                f"a cut on {', '.join(names)} depends on the shear and cannot be corrected, so it "
                "would bias the result; cut on window_snr, size or flux instead"
            )
