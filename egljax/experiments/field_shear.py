"""Shear through ``egljax field``: three dithers, a distorted WCS, and only the field's own stars.

``egljax bench field-shear`` runs it.
"""

import tempfile
from pathlib import Path

import numpy as np
from astropy.table import Table

import egljax
from egljax.errors import import_extra
from egljax.experiments.field_images import THREE_DITHERS, FieldScene, ShearField, make_scene
from egljax.lensing import treecorr_catalog
from egljax.survey import measure_field

SHEAR = np.array([0.03, -0.03])

_CLUSTER_PEAK, _CLUSTER_CORE_ARCSEC = 0.1, 30.0
#: Three exposures of the faintest galaxy reach about 150; a noise peak stays under 10.
_LEAST_SNR = 30
_GALAXIES = f"snr > {_LEAST_SNR} and size > 0.15"


def field_shear(
    seed: int, side: int = 1024, snr: tuple[float, float] = (100, 300)
) -> dict[str, float]:
    """The biases on one field, which is drawn with +g, -g and a cluster, on the same noise.

    ``m`` and ``c`` are those of the weighted mean of g1 and g2, and ``cal_m`` and ``cal_c`` those
    of ``mean_shear``. ``tangential`` and ``cross`` are TreeCorr's, from the calibrated shapes, over
    the true tangential shear.
    """
    scene = make_scene((side, side), seed, snr=snr)
    galaxies = scene.objects[scene.objects["radius"] > 0]
    with tempfile.TemporaryDirectory() as name:
        cases = {"plus": lambda uv: SHEAR + 0 * uv, "minus": lambda uv: -SHEAR + 0 * uv}
        cases["cluster"] = _cluster_shear
        tables = [_catalog(scene, shear, seed, Path(name, case)) for case, shear in cases.items()]
    plus, minus, cluster = (_around_center(table, scene) for table in tables)
    # The same galaxies with opposite shears give the part that is due to their own shapes.
    signal = cluster - (plus + minus) / 2
    signal /= np.mean(_tangential(np.hypot(galaxies["u"], galaxies["v"])))
    found = _biases("", *map(_weighted_mean, tables[:2]))
    found |= _biases("cal_", *(egljax.mean_shear(table, _GALAXIES)[0] for table in tables[:2]))
    measured = sum(
        np.count_nonzero(table["weight"] * (table["snr"] > _LEAST_SNR)) for table in tables
    )
    counts = {"galaxies": 3 * len(galaxies), "lost": 3 * len(galaxies) - int(measured)}
    return found | {"tangential": signal[0], "cross": signal[1]} | counts


def field_shear_report(fields: int = 16, side: int = 1024) -> Table:
    """Means over independent fields. Errors are from their scatter, so they include the PSF's."""
    rows = Table([field_shear(seed, side) for seed in range(fields)])
    counts = {name: int(rows[name].sum()) for name in ("galaxies", "lost")}
    names = [name for name in rows.colnames if name not in counts]
    values = [rows[name].mean() for name in names]
    errors = [rows[name].std(ddof=1) / np.sqrt(fields) for name in names]
    report = Table({"quantity": names, "value": values, "error": errors}, meta=counts)
    report["value"].format = report["error"].format = ".5f"
    return report


def _tangential(radius: np.ndarray) -> np.ndarray:
    return _CLUSTER_PEAK * _CLUSTER_CORE_ARCSEC / np.hypot(radius, _CLUSTER_CORE_ARCSEC)


def _cluster_shear(places: np.ndarray) -> np.ndarray:
    place = places @ [1, 1j]
    shear = -_tangential(np.abs(place)) * np.exp(2j * np.angle(place))
    return np.stack([shear.real, shear.imag], -1)


def _catalog(scene: FieldScene, shear: ShearField, seed: int, stem: Path) -> Table:
    images = [Path(f"{stem}{n}.fits") for n in range(len(THREE_DITHERS))]
    for n, (pointing, image) in enumerate(zip(THREE_DITHERS, images, strict=True)):
        scene.exposure(pointing, scene.draw(pointing, shear), [seed, n]).writeto(image)
    return measure_field(images, calibrate=True).catalog


def _weighted_mean(table: Table) -> np.ndarray:
    rows = table[(table["weight"] > 0) & (table["snr"] > _LEAST_SNR)]
    return np.array([np.average(rows[name], weights=rows["weight"]) for name in ("g1", "g2")])


def _biases(prefix: str, plus: np.ndarray, minus: np.ndarray) -> dict[str, float]:
    biases = {"m": (plus - minus) / (2 * SHEAR) - 1, "c": (plus + minus) / 2}
    return {f"{prefix}{name}{n + 1}": pair[n] for name, pair in biases.items() for n in (0, 1)}


def _around_center(table: Table, scene: FieldScene) -> np.ndarray:
    """The mean tangential and cross shear of a catalogue, by TreeCorr."""
    treecorr = import_extra("treecorr", "bench")
    units = {"ra_units": "deg", "dec_units": "deg", "verbose": 0}
    center = treecorr.Catalog(ra=[scene.center[0]], dec=[scene.center[1]], **units)
    pairs = treecorr.NGCorrelation(
        min_sep=0.01, max_sep=3600, nbins=1, sep_units="arcsec", brute=True, verbose=0
    )
    pairs.process(center, treecorr_catalog(table, _GALAXIES), num_threads=1)
    return np.array([pairs.xi[0], pairs.xi_im[0]])
