"""Fluxes in the catalogue's unit and under their bands' names, and magnitudes with responses."""

import numpy as np

from egljax.survey.shear.local_frame import Columns

_POGSON = 2.5 / np.log(10)
_BAND_FLUX = "cal_band_flux_"


def by_band(
    columns: Columns, measured: tuple[str, ...], bands: tuple[str, ...], unit: float
) -> Columns:
    """Name the fluxes that were ``measured`` in multiples of ``unit``. Other ``bands`` get NaN."""
    named = {name: values for name, values in columns.items() if not name.startswith(_BAND_FLUX)}
    for name in ("cal_flux", "cal_flux_dg1", "cal_flux_dg2"):
        named[name] = columns[name] * np.float64(unit)
    for band in bands:
        for part in ("", "_err", "_dg1", "_dg2"):
            named[f"{_BAND_FLUX}{band}{part}"] = (
                columns[f"{_BAND_FLUX}{measured.index(band)}{part}"] * np.float64(unit)
                if band in measured
                else np.full(len(columns["x"]), np.nan)
            )
    return named


def magnitudes(columns: Columns, bands: tuple[str, ...], zero_point: float) -> Columns:
    """Asinh magnitudes (Lupton, Gunn & Szalay 1999), softened at the flux's error.

    Unlike logarithms they stay smooth through zero flux, so a cut on a colour can be corrected
    even for the objects that one band does not see.
    """
    errors = [columns[f"{_BAND_FLUX}{band}_err"] for band in bands]
    sources = {f"cal_mag_{band}": f"{_BAND_FLUX}{band}" for band in bands}
    found = {}
    with np.errstate(divide="ignore", invalid="ignore"):
        errors.insert(0, np.nansum([error**-2 for error in errors], 0) ** -0.5)
        for (name, source), error in zip(
            ({"cal_mag": "cal_flux"} | sources).items(), errors, strict=True
        ):
            flux, soft = columns[source], np.sqrt(_POGSON) * error
            found[name] = zero_point - _POGSON * (np.arcsinh(flux / (2 * soft)) + np.log(soft))
            for part in ("_dg1", "_dg2"):
                found[name + part] = -_POGSON / np.hypot(flux, 2 * soft) * columns[source + part]
    return {name: values.astype(np.float32) for name, values in found.items()}
