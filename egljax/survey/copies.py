"""Telling whether two images on one pixel grid have the same noise, as copies of one image do.

Real bands and exposures share their objects, but not their noise. A copy that was taken for one
more would make the noise seem lower than it is, and every S/N, error and response wrong.
"""

import itertools
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from egljax.data.image import Image
from egljax.errors import InputError
from egljax.io.images import read_image
from egljax.noise.weights import robust_scatter
from egljax.survey.extraction.sky import measure_sky
from egljax.survey.inputs import Chip
from egljax.survey.runners import noted
from egljax.survey.settings import SurveySettings

#: The noise is sampled at up to so many points along each axis.
_SAMPLES = 128
#: The mean product of two signs, for noises whose correlation coefficient is 0.4.
_SHARED_SIGNS = 2 / np.pi * np.arcsin(0.4)
_SIGNIFICANCE = 4.5
#: An image with less than this share of the noise that is stated for it is a model.
_LEAST_NOISE = 0.1


def noise_signs(counts: np.ndarray, good: np.ndarray) -> np.ndarray:
    """The sign of ∂⁴/∂x²∂y² at a lattice of points, or 0 beside a bad pixel.

    Noise decides it, and neither the sky, a unit of flux nor lossy compression changes it much.
    """
    rows, columns = (
        (np.arange(0, side - 2, max(3, -(-side // _SAMPLES)))[:, None] + np.arange(3)).ravel()
        for side in counts.shape
    )
    patches, usable = (
        values[np.ix_(rows, columns)].reshape(len(rows) // 3, 3, len(columns) // 3, 3)
        for values in (counts, good)
    )
    curvature = np.diff(np.diff(patches.astype(float), 2, 1), 2, 3)[:, 0, :, 0]
    return np.where(usable.all((1, 3)), np.sign(curvature), 0).astype(np.int8).ravel()


def sharing_noise(
    chips: Sequence[Chip], signs: Sequence[np.ndarray], settings: SurveySettings
) -> list[tuple[int, int]]:
    """The indices of each two images that have the same noise, given their ``noise_signs``."""
    values = np.array(signs, np.float32)
    agreement, count = abs(values @ values.T), abs(values) @ abs(values).T
    shared = agreement > _SHARED_SIGNS * count + _SIGNIFICANCE * np.sqrt(count)
    pairs = [(a, b) for a, b in np.argwhere(np.triu(shared, 1)).tolist()]
    noisy = {k for k in set(itertools.chain(*pairs)) if _has_noise(chips[k], settings)}
    return [pair for pair in pairs if noisy.issuperset(pair)]


def refusal(first: Chip, second: Chip) -> str:
    """Why two images with the same noise cannot both be used."""
    return (
        f"{first.ccd.name} and {second.ccd.name} have the same noise, so one is a copy of the "
        "other or was made from it: leave one out, or add --separate to measure each alone"
    )


def same_grids(chips: Sequence[Chip]) -> list[list[Chip]]:
    """The groups of two or more images that have one size and one centre on the sky."""
    groups = defaultdict(list)
    for chip in chips:
        if chip.ccd.wcs is not None:
            groups[chip.ccd.shape, *np.round(chip.ccd.wcs.circle[0], 7)].append(chip)
    return [group for group in groups.values() if len(group) > 1]


def find_copy(chips: Sequence[Chip], settings: SurveySettings) -> str | None:
    """Read images of one grid, and give the ``refusal`` of the first two with the same noise."""
    signs = [noise_signs(*read_counts(chip)) for chip in chips]
    pairs = sharing_noise(chips, signs, settings)
    return refusal(*(chips[k] for k in pairs[0])) if pairs else None


def read_counts(chip: Chip) -> tuple[np.ndarray, np.ndarray]:
    """An image's pixels, and which hold data. None does in a bad file, as its own task will say."""
    try:
        image = _pixels(chip)
    except (InputError, OSError):
        return np.zeros(chip.ccd.shape, np.int8), np.zeros(chip.ccd.shape, bool)
    return image.counts, image.good & (image.counts != 0)


def _pixels(chip: Chip) -> Image:
    with noted():  # its own task gives the warnings
        return read_image(replace(chip.ccd, psf=None, noise=None))


def _has_noise(chip: Chip, settings: SurveySettings) -> bool:
    """Whether an image has noise. A noiseless simulation's bands are alike, but are no copies."""
    image = _pixels(chip)
    try:
        sky = measure_sky(image, settings)[0]
    except InputError:
        return False
    frame = sky.subtract(image, image.shape[0])
    return (
        sky.noisy and robust_scatter((frame.image * frame.inverse_rms)[frame.good]) > _LEAST_NOISE
    )
