"""``calibrate_image`` and its peers, each from a scene's arrays to the terms of a mean shear."""

import functools
import tempfile
import warnings
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from astropy.io import fits

import egljax
from egljax.calibration.means import Terms, calibrated_terms
from egljax.calibration.selection import Selection
from egljax.errors import InputWarning
from egljax.experiments.blends.cases import BlendCase
from egljax.experiments.blends.scenes import NOISE
from egljax.experiments.peers import anacal, metadetect
from egljax.lensing.parts import Catalog, Part
from egljax.survey import measure_field


class Data(NamedTuple):
    """One scene, as a method is given it."""

    image: np.ndarray
    weight: np.ndarray | float
    draw: np.ndarray
    psfs: list[np.ndarray]


class Found(NamedTuple):
    """A catalogue: its terms under any selection, and its rows' pixel positions and validity."""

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
        exact_noise=case.stated_noise == NOISE,
        draws=np.broadcast_to(data.draw[:, None], (len(data.draw), 4, *data.draw.shape[1:])),
    )
    return _calibrated(rows)


def _calibrated(catalog: Catalog) -> Found:
    part = Part.of(catalog)
    xy = np.nan_to_num(np.stack([part.columns["x"], part.columns["y"]], -1))
    return Found(functools.partial(calibrated_terms, part.columns), xy, part.true("cal_ok"))


@functools.cache
def _varying(case: BlendCase, x: float, y: float) -> np.ndarray:
    return case.sky.psf_image(0, x, y)


def with_anacal(case: BlendCase, data: Data) -> Found:
    """AnaCal with its own detection, and no cut."""
    rows = anacal.detect(data.image[0], data.psfs[0], NOISE, NOISE * data.draw[0], case.sky.pixel)
    terms = Terms(*anacal.shear_terms(rows))
    return Found(lambda _: terms, anacal.places(rows, case.sky.pixel), np.ones(len(rows), bool))


def with_field(case: BlendCase, data: Data) -> Found:
    """``egljax field --calibrate``, given the PSF, the noise and the sky."""
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)
        image, psf = Path(folder, "image.fits"), Path(folder, "psf.fits")
        fits.writeto(image, data.image[0])
        fits.writeto(psf, data.psfs[0])
        field = measure_field(image, psf=psf, noise_rms=NOISE, sky=0.0, calibrate=True)
    return _calibrated(field.catalog)


def with_metadetect(case: BlendCase, data: Data) -> Found:
    """Metadetect draws its own added noise, from a seed that changes with the scene."""
    seed = zlib.crc32(data.image.tobytes())
    found = metadetect.catalogs(data.image[0], NOISE, data.psfs[0], case.sky.pixel, seed)
    xy, ok = metadetect.places(found), metadetect.is_ok(found)
    return Found(lambda sample: Terms(*metadetect.shear_terms(found, sample)), xy, ok)


METHODS = {
    "calibrate_image": with_calibrate_image,
    "AnaCal": with_anacal,
    "metadetect": with_metadetect,
    "field": with_field,
}
