"""Each program fits the same images of stars, and its model is judged against the true PSF."""

import itertools
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
from astropy.io import fits

import egljax
from egljax.errors import InputError, import_extra
from egljax.experiments.harness import Row, Run, catalog_sums, note, pair_biases
from egljax.experiments.means import jackknife
from egljax.experiments.peers import piff, psfex
from egljax.experiments.psf_models.optics import SHEAR, TELESCOPES, Telescope
from egljax.io.companions import pair_files
from egljax.io.images import list_ccds, read_image
from egljax.io.psf import read_psf
from egljax.psf.model import PsfModel
from egljax.psf.moments import to_shape
from egljax.survey.extraction import extract
from egljax.survey.settings import SurveySettings
from egljax.survey.shear.psf_moments import image_moments

#: From the path of an image, its stars' places and its telescope, to a model.
Modeller = Callable[[Path, np.ndarray, Telescope], PsfModel | None]

_DEGREE, _STARS, _SIDE = 1, 120, 1500
#: Where the models are judged, from 0 to 1 across the image.
_POINTS = np.array(list(itertools.product((0.23, 0.77), repeat=2)))
_FIGURES = ("Δσ/σ", "Δe", "Δm4", "Δkurtosis", "m", "c")


def _ours(image: Path, xy: np.ndarray, telescope: Telescope) -> PsfModel | None:
    settings = SurveySettings(psf_degree=_DEGREE, reserve=0)
    found, frame, _ = extract(read_image(list_ccds(pair_files(image)[0])[0]), settings, lean=True)
    return found.with_star_psf(frame, settings, None)[0].star_psf


def _psfex(image: Path, xy: np.ndarray, telescope: Telescope) -> PsfModel | None:
    return _read(image, psfex.fit(image, _DEGREE, telescope.oversampling))


def _piff(image: Path, xy: np.ndarray, telescope: Telescope) -> PsfModel | None:
    return _read(image, piff.fit(image, xy, 1.0, _DEGREE, telescope.oversampling))


def _read(image: Path, model: Path) -> PsfModel | None:
    return read_psf(list_ccds(pair_files(image, psf=model)[0])[0])


MODELLERS: dict[str, Modeller] = {"egljax": _ours, "PSFEx": _psfex, "Piff": _piff}


def errors(run: Run) -> Iterator[Row]:
    """For each telescope and program, in units of 10⁻³: the mean errors of size and of m, and the
    rms error of each figure, which holds both its bias and its noise."""
    # A missing program is named before any image is drawn.
    psfex.programs()
    import_extra("piff", "piff")
    count = run.count(8, 2)
    for (case, telescope), program in itertools.product(TELESCOPES.items(), MODELLERS):
        measure = partial(_scene, telescope, MODELLERS[program])
        (misses,) = run.scenes(f"psf-{case}-{program}", count, measure, telescope)
        fitted = 1e3 * misses[np.isfinite(misses).all((1, 2))]
        row: Row = {"telescope": case, "model": program, "failed": count - len(fitted)}
        if len(fitted) > 1:
            ones, squares = np.ones(len(fitted)), np.mean(fitted**2, 1)
            row["Δσ/σ"], row["m"] = jackknife(np.divide, fitted.mean(1)[:, [0, 6]], ones)
            # Each pair of components becomes one figure.
            squares = np.add.reduceat(squares, [0, 1, 3, 5, 6, 7], 1) / [1, 2, 2, 1, 1, 2]
            rms = jackknife(lambda total, scenes: np.sqrt(total / scenes), squares, ones)
            row |= {f"rms {name}": value for name, value in zip(_FIGURES, rms, strict=True)}
        yield row


def _scene(telescope: Telescope, modeller: Modeller, seed: int) -> list[np.ndarray]:
    """(points, 9): the ``figures`` of a model of one image, less those of the true PSF."""
    pixels, xy = telescope.stars(seed, _SIDE, _STARS)
    with tempfile.TemporaryDirectory() as folder:
        fits.writeto(image := Path(folder, "image.fits"), pixels.astype(np.float32))
        try:
            model = modeller(image, xy, telescope)
        except InputError as error:
            note(f"A fit failed: {error}")
            model = None
    if model is None:
        return [np.full((len(_POINTS), 9), np.nan)]
    misses = [
        figures(telescope, point, drawn, model.oversampling)
        - figures(telescope, point, telescope.psf(point, model.oversampling), model.oversampling)
        for point, drawn in zip(_POINTS, model.draw(_POINTS * _SIDE), strict=True)
    ]
    return [np.array(misses)]


def figures(
    telescope: Telescope, point: np.ndarray, psf: np.ndarray, oversampling: float
) -> np.ndarray:
    """A PSF's ln σ, e1, e2 and three fourth moments, and the m, c₁ and c₂ that it gives there."""
    moments = image_moments(psf[None], np.eye(2) / oversampling)
    sigma, e1, e2 = to_shape(moments[:, [[0, 1], [1, 2]]])[0]
    sums = []
    for sign in (1, -1):
        image = telescope.galaxies(point, sign)
        known = {"exact_noise": True, "clean": False, "draws": np.zeros((4, *image.shape))}
        measure = partial(
            egljax.calibrate_image, image, 1.0, psf=psf, psf_oversampling=oversampling
        )
        sums.append(catalog_sums(partial(measure, **known))[0])
    return np.array([np.log(sigma), e1, e2, *moments[0, 3:], *pair_biases(np.array(sums), SHEAR)])
