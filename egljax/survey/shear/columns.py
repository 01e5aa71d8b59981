"""A tile's columns: turned to the frame at each object, named by band, and given magnitudes.

A tile is measured in the frame of its middle. That at an object differs by a rotation, since north
turns, and by a small shear, since the pixels are distorted. The rotation is applied exactly, and
the shear through each row's own response.
"""

import numpy as np

Columns = dict[str, np.ndarray]

_PAIR = ("1", "2")

_POGSON = 2.5 / np.log(10)
_BAND_FLUX = "cal_band_flux_"


def turn_and_shear(local: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Split (n, 2, 2) maps into a reduced shear, g1 + i g2, and a turn after it, as exp(2iθ)."""
    (a, b), (c, d) = local.transpose(1, 2, 0)
    conformal, shearing = (a + d) + 1j * (c - b), (a - d) + 1j * (c + b)
    return conformal / conformal.conj(), shearing / conformal


def to_local_frame(columns: Columns, local: np.ndarray) -> Columns:
    """The ``cal_`` columns as if each object had been mapped by its own (2, 2) of ``local``."""
    turn, shear = turn_and_shear(local)
    changed = dict(columns)

    def pair(stem: str) -> np.ndarray:
        return columns[stem + "1"] + 1j * columns[stem + "2"]

    def store(stem: str, values: np.ndarray) -> None:
        for part, numbers in zip(_PAIR, (values.real, values.imag), strict=True):
            changed[stem + part] = numbers.astype(columns[stem + part].dtype)

    for name in (name.removesuffix("_dg1") for name in columns if name.endswith("_dg1")):
        slope = pair(f"{name}_dg")
        changed[name] = (columns[name] + (slope * shear.conj()).real).astype(columns[name].dtype)
        store(f"{name}_dg", slope * turn)

    first, second = pair("cal_r1"), pair("cal_r2")
    step = (first * shear.conj()).real + 1j * (second * shear.conj()).real
    store("cal_e", (pair("cal_e") + step) * turn)
    store("cal_r1", (turn.real * first - turn.imag * second) * turn)
    store("cal_r2", (turn.imag * first + turn.real * second) * turn)
    return changed


def by_band(
    columns: Columns, measured: tuple[str, ...], bands: tuple[str, ...], unit: float
) -> Columns:
    """Name the ``measured`` bands' fluxes, and multiply all by ``unit``. Other bands get NaN."""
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
