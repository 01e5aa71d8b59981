"""Studies of ``egljax field``: its shear, and its shapes among neighbours.

The shear is measured on three dithers, with a distorted WCS and only the field's own stars.
Crowded scenes are measured beside the same galaxies drawn apart.
"""

import tempfile
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.table import Table, vstack
from scipy.spatial import KDTree

import egljax
from egljax import sim
from egljax.errors import import_extra
from egljax.experiments.field_images import THREE_DITHERS, FieldScene, ShearField, make_scene
from egljax.experiments.harness import Row, Run
from egljax.experiments.means import Estimate, jackknife
from egljax.flags import Flag
from egljax.lensing import treecorr_catalog
from egljax.sim.painting import SceneObjects, paint
from egljax.survey import measure_field

SHEAR = np.array([0.03, -0.03])
#: The range of the galaxies' S/N in each of the three dithers.
SNR = (100.0, 300.0)

_CLUSTER_PEAK, _CLUSTER_CORE_ARCSEC = 0.1, 30.0
#: Three exposures of the faintest galaxy reach about 150; a noise peak stays under 10.
_LEAST_SNR = 30
_GALAXIES = f"snr > {_LEAST_SNR} and size > 0.15"
_QUANTITIES = "m1 m2 c1 c2 cal_m1 cal_m2 cal_c1 cal_c2 tangential cross"

#: Galaxies per square arcminute, their faintest magnitude, and the noise of a pixel. The faintest
#: have a S/N of about 20 in the first two, and of 7 in the last.
CROWDS = ((36, 24.66, 0.5), (108, 26.2, 0.15), (108, 26.2, 0.5))

_FWHM_PIXELS, _GRID_STEP = 4.0, 48
_MATCH_PIXELS, _BORDER_PIXELS = 2.0, 4.0
#: Shapes are compared with the truth above this S/N.
_COMPARED_SNR = 20


def shear_biases(run: Run) -> list[Row]:
    """Means over independent fields. Errors are from their scatter, so they include the PSF's.

    ``m`` and ``c`` are those of the weighted mean of g1 and g2, and ``cal_m`` and ``cal_c`` those
    of ``mean_shear``. ``tangential`` and ``cross`` are TreeCorr's, from the calibrated shapes, over
    the true tangential shear.
    """
    fields, side = run.scenes_and_side(16, 1024, 680)
    values, counts = run.scenes("field-shear", fields, lambda seed: _field(seed, side), side, SNR)
    means = jackknife(np.divide, values, np.ones(fields))
    galaxies, lost = counts.sum(0)
    return [
        {"quantity": name, "value": value, "galaxies": galaxies, "lost": lost}
        for name, value in zip(_QUANTITIES.split(), means, strict=True)
    ]


def _field(seed: int, side: int) -> list[np.ndarray]:
    """``_QUANTITIES`` of one field, and its counts of galaxies drawn and lost.

    The field is drawn with +g, −g and a cluster, on the same noise.
    """
    scene = make_scene((side, side), seed, snr=SNR)
    galaxies = scene.objects[scene.objects["radius"] > 0]
    with tempfile.TemporaryDirectory() as name:
        cases = {"plus": lambda uv: SHEAR + 0 * uv, "minus": lambda uv: -SHEAR + 0 * uv}
        cases["cluster"] = _cluster_shear
        tables = [_catalog(scene, shear, seed, Path(name, case)) for case, shear in cases.items()]
    plus, minus, cluster = (_around_center(table, scene) for table in tables)
    # The same galaxies with opposite shears give the part that is due to their own shapes.
    signal = cluster - (plus + minus) / 2
    signal /= np.mean(_tangential(np.hypot(galaxies["u"], galaxies["v"])))
    plain = _biases(*map(_weighted_mean, tables[:2]))
    calibrated = _biases(*(egljax.mean_shear(table, _GALAXIES)[0] for table in tables[:2]))
    measured = sum(np.count_nonzero(t["weight"] * (t["snr"] > _LEAST_SNR)) for t in tables)
    drawn = len(tables) * len(galaxies)
    return [np.concatenate([plain, calibrated, signal]), np.array([drawn, drawn - measured])]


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


def _biases(plus: np.ndarray, minus: np.ndarray) -> np.ndarray:
    """m₁, m₂, c₁ and c₂."""
    return np.append((plus - minus) / (2 * SHEAR) - 1, (plus + minus) / 2)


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


def _crowded_and_apart(seed: int, side: int, faintest: float, noise: float) -> tuple[Table, Table]:
    """The catalogues of one scene and of its galaxies on a grid, each with its true shapes."""
    scene = sim.scene(seed, side, psf_e=(0, 0), faintest=faintest, noise=noise, stars=0)
    truth = scene.truth
    xy = np.stack([truth["x"], truth["y"]], -1)
    g = np.asarray(truth["own_g1"] + 1j * truth["own_g2"])
    cells = int(np.ceil(np.sqrt(len(truth))))
    grid = _GRID_STEP * (1 + np.stack(np.divmod(np.arange(len(truth)), cells), -1)) + xy % 1
    looks = (truth["flux"], truth["radius"] / scene.pixel_scale, truth["bulge"], g, 0 * g)
    apart = paint(
        (_GRID_STEP * (cells + 1),) * 2, SceneObjects(grid, *map(np.asarray, looks)), _FWHM_PIXELS
    )
    apart += np.random.default_rng(seed).normal(0, noise, apart.shape)
    psf = np.asarray(scene.psf)
    return _measured(scene.image, psf, xy, g), _measured(apart, psf, grid, g)


def _measured(image: np.ndarray, psf: np.ndarray, xy: np.ndarray, g: np.ndarray) -> Table:
    with tempfile.TemporaryDirectory() as folder:
        paths = Path(folder, "image.fits"), Path(folder, "psf.fits")
        for path, pixels in zip(paths, (image, psf), strict=True):
            fits.writeto(path, pixels)
        table = measure_field(paths[0], psf=paths[1]).catalog
    found = np.stack([table["x"], table["y"]], -1)
    distance, nearest = KDTree(xy).query(found)
    table["true_e"] = np.where(
        distance < _MATCH_PIXELS, (2 * g / (1 + abs(g) ** 2))[nearest], np.nan
    )
    table["inner"] = np.minimum(found, len(image) - 1 - found).min(-1) > _BORDER_PIXELS
    table.meta.clear()
    return table


def _outcomes(table: Table) -> Row:
    """Shares of the detections, in per cent, and the errors of the shapes of S/N over 20."""
    rows = table[table["ok"] & np.isfinite(table["true_e"]) & (table["snr"] > _COMPARED_SNR)]
    e, true = np.asarray(rows["e1"] + 1j * rows["e2"]), np.asarray(rows["true_e"])
    norm = np.sum(abs(true) ** 2)
    slope = np.sum(e * true.conj()).real / norm
    slope_error = np.linalg.norm(((e - slope * true) * true.conj()).real) / norm

    def per_cent(failed: np.ndarray) -> Estimate:
        return Estimate(np.mean(failed), np.std(failed) / np.sqrt(len(failed))).scaled(100)

    return {
        "detections": len(table),
        "% not converged": per_cent(table["flags"] & Flag.DidNotConverge > 0),
        "% no shape": per_cent(~table["ok"]),
        "% of inner": per_cent(~table["ok"][table["inner"]]),
        "median miss × 10³": 1e3 * np.median(abs(e - true)),
        "slope": Estimate(slope, slope_error),
    }


def crowding(run: Run) -> list[Row]:
    """Two rows for each density. "inner" leaves out what lies within 4 pixels of the border."""
    (scenes, side), rows = run.scenes_and_side(4, 1536, 900, fewest=1), []
    for density, faintest, noise in CROWDS:
        tables = [_crowded_and_apart(seed, side, faintest, noise) for seed in range(scenes)]
        for name, parts in zip(("crowded", "apart"), zip(*tables, strict=True), strict=True):
            case = {"density": density, "noise": noise, "galaxies": name}
            rows.append(case | _outcomes(vstack(parts)))
    return rows
