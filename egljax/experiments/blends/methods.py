"""``calibrate_image`` and its peers, each from a scene's arrays to the terms of a mean shear."""

import functools
import tempfile
import warnings
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import egljax
from egljax.calibration.means import Terms, calibrated_terms
from egljax.calibration.selection import Selection
from egljax.errors import InputWarning, import_extra
from egljax.experiments.blends import metadetect
from egljax.experiments.blends.cases import BlendCase
from egljax.experiments.blends.scenes import NOISE

#: The best of the settings that were tried on these scenes.
ANACAL = {"sigma_arcsec": 0.4, "snr_peak_min": 7, "omega_f": 0.6, "omega_v": 0.03, "fpfs_c0": 150}


class Data(NamedTuple):
    """One scene, as a method is given it."""

    image: np.ndarray
    weight: np.ndarray | float
    draw: np.ndarray
    psfs: list[np.ndarray]


class Found(NamedTuple):
    """A catalogue."""

    terms: Callable[[Any], Terms]
    xy: np.ndarray
    ok: np.ndarray

    def pooled(self, cuts: Selection | tuple[Selection, ...]) -> Terms:
        """Each row counts once for every cut that keeps it."""
        each = map(self.terms, cuts if isinstance(cuts, tuple) else [cuts])
        shape, response, kept = (np.sum(part, 0) for part in zip(*each, strict=True))
        return Terms(shape, response, kept > 0)


def with_calibrate_image(case: BlendCase, data: Data) -> Found:
    sky = case.sky
    rows = egljax.calibrate_image(
        data.image,
        data.weight,
        psf=(lambda x, y: _varying(case, x, y)) if sky.psf == "varying" else data.psfs,
        jacobian=sky.matrix,
        psf_oversampling=sky.oversampling,
        noise_power=case.noise_power,
        draws=np.broadcast_to(data.draw[:, None], (len(data.draw), 4, *data.draw.shape[1:])),
    )
    columns = rows._columns()
    return Found(lambda cut: calibrated_terms(columns, cut), rows.centroid, rows.ok)  # type: ignore[arg-type]


@functools.cache
def _varying(case: BlendCase, x: float, y: float) -> np.ndarray:
    return case.sky.psf_image(0, x, y)


def with_anacal(case: BlendCase, data: Data) -> Found:
    """With its own detection."""
    anacal, scale = import_extra("anacal", "bench"), case.sky.pixel
    fixed = {"mag_zero": 30, "num_epochs": 0, "force_size": True, "force_center": True}
    task = anacal.task.Task(scale=scale, **fixed, **ANACAL)
    height, width = data.image.shape[1:]
    cells = anacal.geometry.get_cell_list(
        img_nx=width, img_ny=height, cell_nx=250, cell_ny=250, cell_overlap=64, scale=scale
    )
    psf = np.pad(data.psfs[0].astype(float), (1, 0))  # its middle is the pixel at half its side
    rows = task.process_image(data.image[0], psf, NOISE**2, cells, noise_array=NOISE * data.draw[0])
    e = np.stack([rows["fpfs_e1"], rows["fpfs_e2"]], -1)
    own = [
        rows["wsel"] * rows[f"fpfs_de{j}_dg{j}"] + e[:, j - 1] * rows[f"dwsel_dg{j}"]
        for j in (1, 2)
    ]
    response = np.transpose(own)[:, None] * np.eye(2)
    terms = Terms(rows["wsel"][:, None] * e, response, rows["wsel"] > 0)
    return Found(
        lambda _: terms, np.stack([rows["x1"], rows["x2"]], -1) / scale, np.ones(len(e), bool)
    )


def with_field(case: BlendCase, data: Data) -> Found:
    """``egljax field --calibrate``, given the PSF, the noise and the sky."""
    from astropy.io import fits

    from egljax.survey import measure_field

    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)
        image, psf = Path(folder, "image.fits"), Path(folder, "psf.fits")
        fits.writeto(image, data.image[0])
        fits.writeto(psf, data.psfs[0])
        table = measure_field(image, psf=psf, noise=NOISE, sky=0.0, calibrate=True).catalog
    columns = {name: table[name] for name in table.colnames}
    xy = np.nan_to_num(np.stack([table["x"], table["y"]], -1))
    return Found(lambda cut: calibrated_terms(columns, cut), xy, np.asarray(table["cal_ok"]))


def with_metadetect(case: BlendCase, data: Data) -> Found:
    """It draws its own added noise, from a seed that changes with the scene."""
    seed = zlib.crc32(data.image.tobytes())
    found = metadetect.catalogs(data.image[0], NOISE, data.psfs[0], case.sky.pixel, seed)
    xy = metadetect.places(found)
    ok = np.concatenate([(rows["wmom_flags"] == 0) | (k != "noshear") for k, rows in found.items()])
    return Found(lambda sample: metadetect.terms(found, sample), xy, ok)


METHODS = {
    "calibrate_image": with_calibrate_image,
    "AnaCal": with_anacal,
    "metadetect": with_metadetect,
    "field": with_field,
}
