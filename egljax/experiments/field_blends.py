"""``egljax field`` on crowded scenes, beside the same galaxies drawn apart.

``egljax bench field-blends`` runs it.
"""

import tempfile
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.table import Table, vstack
from scipy.spatial import KDTree

from egljax import sim
from egljax.flags import Flag
from egljax.sim.painting import Brush, paint
from egljax.survey import measure_field

#: Galaxies per square arcminute, their faintest magnitude, and the noise of a pixel. The faintest
#: have a S/N of about 20 in the first two, and of 7 in the last.
CASES = ((36, 24.66, 0.5), (108, 26.2, 0.15), (108, 26.2, 0.5))

_FWHM_PIXELS, _CELL = 4.0, 48
_MATCH_PIXELS, _BORDER_PIXELS = 2.0, 4.0
_LEAST_SNR = 20


def crowded_and_apart(seed: int, side: int, faintest: float, noise: float) -> tuple[Table, Table]:
    """The catalogues of one scene and of its galaxies on a grid, each with its true shapes."""
    scene = sim.scene(seed, side, psf_e=(0, 0), faintest=faintest, noise=noise, stars=0)
    truth = scene.truth
    xy = np.stack([truth["x"], truth["y"]], -1)
    g = np.asarray(truth["own_g1"] + 1j * truth["own_g2"])
    cells = int(np.ceil(np.sqrt(len(truth))))
    grid = _CELL * (1 + np.stack(np.divmod(np.arange(len(truth)), cells), -1)) + xy % 1
    looks = (truth["flux"], truth["radius"] / scene.pixel_scale, truth["bulge"], g, 0 * g)
    apart = paint((_CELL * (cells + 1),) * 2, Brush(grid, *map(np.asarray, looks)), _FWHM_PIXELS)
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


def outcomes(table: Table) -> dict[str, float]:
    """Shares of the detections, in per cent, and the errors of the shapes of S/N over 20."""
    rows = table[table["ok"] & np.isfinite(table["true_e"]) & (table["snr"] > _LEAST_SNR)]
    e, true = np.asarray(rows["e1"] + 1j * rows["e2"]), np.asarray(rows["true_e"])
    norm = np.sum(abs(true) ** 2)
    slope = np.sum(e * true.conj()).real / norm
    found: dict[str, float] = {"detections": len(table)}
    shares = {
        "not_converged": table["flags"] & Flag.DidNotConverge > 0,
        "no_shape": ~table["ok"],
        "inner_no_shape": ~table["ok"][table["inner"]],
    }
    for name, failed in shares.items():
        share = np.mean(failed)
        found |= {
            name: 100 * share,
            f"{name}_err": 100 * np.sqrt(share * (1 - share) / len(failed)),
        }
    return found | {
        "median_miss": float(np.median(abs(e - true))),
        "slope": slope,
        "slope_err": np.linalg.norm(((e - slope * true) * true.conj()).real) / norm,
    }


def field_blends_report(scenes: int = 4, side: int = 1536) -> Table:
    """Two rows for each case. ``inner`` leaves out what lies within 4 pixels of the border."""
    rows = []
    for density, faintest, noise in CASES:
        tables = [crowded_and_apart(seed, side, faintest, noise) for seed in range(scenes)]
        for name, parts in zip(("crowded", "apart"), zip(*tables, strict=True), strict=True):
            case = {"density": density, "noise": noise, "galaxies": name}
            rows.append(case | outcomes(vstack(parts)))
    report = Table(rows)
    for name in report.colnames[4:]:
        report[name].format = ".3f"
    return report
