"""Testing a PSF that came with an image on the image's stars, region by region."""

import numpy as np

from egljax.errors import InputError
from egljax.psf.model import PsfModel, resample, varies
from egljax.survey.extraction.borders import RegionMap
from egljax.survey.extraction.jumps import find_regions
from egljax.survey.extraction.star_sample import StarSample
from egljax.survey.extraction.star_surface import size_and_shear
from egljax.survey.extraction.stars import STAR, StarField

_DEGREE = 2
_MOST_STELLAR_SIZE = 1.15
#: In ln σ and in shear: how far a region's stars may be from the model, beyond their noise; and
#: how far those of the best region may be, as the stars' colours or fluxes can explain that much.
_TOLERANCE, _TOLERANCE_OF_THE_BEST = 0.004, 0.015


def stars_beside(field: StarField, psf: PsfModel) -> tuple[np.ndarray, RegionMap | None]:
    """STAR rows that test a model which was made without them, and the map of where it holds.

    There is a map only if the stars jump where the model does not, or the reverse. All the stars
    count as reserved, but for those of a region that refutes the model.
    """
    sample = StarSample.of(field, _DEGREE)
    if sample is None:
        return np.zeros(0, STAR), None
    sample.measure_model(_drawn(sample, psf))
    stars = sample.found.rows
    stars["flux"] *= sample.found.unit
    stars["reserved"] = True
    # In a field without stars the smallest galaxies pile up instead, well above the PSF's size.
    is_stellar = 2 * np.sum(stars["sigma"] < _MOST_STELLAR_SIZE * stars["model_sigma"]) > len(stars)
    if sample.regions.total == 1 and not is_stellar and field.listed is None:
        return stars[:0], None

    residual, regions = size_and_shear(stars) - size_and_shear(stars, "model_"), sample.regions
    known = regions.is_star & np.isfinite(residual).all(1)
    if not known.any():
        return stars, None
    if varies(psf):
        # An object at which the model has no PSF is an outlier.
        values = np.nan_to_num(residual, nan=1)
        regions = find_regions(stars, values, sample.points, known, _DEGREE)
    if regions.total == 1:
        return stars, None
    each = [regions.is_star & known & (regions.labels == k) for k in range(regions.total)]
    misses = np.array([_miss(residual[own], stars["snr"][own]) for own in each])
    holds = (misses < _TOLERANCE) | (misses == min(misses.min(), _TOLERANCE_OF_THE_BEST))
    if not holds.any():
        raise InputError(
            "its stars show a PSF that jumps, and the given one fits on neither side; "
            "give --psf stars"
        )
    stars["reserved"] = holds[regions.labels]
    if holds.all():
        return stars, None
    labels = np.where(holds[regions.labels], holds.argmax(), regions.labels)
    return stars, RegionMap.of(
        regions._replace(labels=labels), sample.xy, field.labels.shape, holds
    )


def _drawn(sample: StarSample, psf: PsfModel) -> np.ndarray:
    """The model on each star's stamp, with its flux."""
    found, step = sample.found, psf.oversampling
    side = found.stamps.image.shape[-1]
    centers = (np.array(psf.shape) - 1) / 2 - step * (found.centroid[:, ::-1] - (side - 1) / 2)
    drawn = np.array(
        [
            resample(model, step, (side, side), (row, column))
            for model, (row, column) in zip(psf.draw(sample.xy), centers, strict=True)
        ],
        np.float32,
    )
    return drawn * (found.rows["flux"] / drawn.sum((1, 2)))[:, None, None]


def _miss(residual: np.ndarray, snr: np.ndarray) -> float:
    """How far the typical star is from the model, less twice the error of that."""
    if not len(snr):
        return np.inf
    error = 1.25 * np.median(1 / snr) / np.sqrt(len(snr))
    return float(np.linalg.norm(np.median(residual, 0)) - 2 * error)
