"""Small images for the tests of the first pass, which need no fit."""

import galsim
import numpy as np

from egljax.data.image import Image
from egljax.noise.model import Noise
from egljax.survey.extraction import extract
from egljax.survey.settings import SurveySettings

PSF = galsim.Moffat(3, fwhm=3.5)


def noise(shape, seed=3):
    return np.random.default_rng(seed).standard_normal(shape)


def image_of(counts, good=True, inverse_rms=None, **more):
    good = np.broadcast_to(good, counts.shape).copy()
    stated = (
        Noise()
        if inverse_rms is None
        else Noise.from_inverse_rms(np.float32(inverse_rms + 0 * counts))
    )
    return Image(counts.astype(np.float32), good, np.zeros(counts.shape, bool), stated, **more)


def extracted(counts, good=True, inverse_rms=None, **more):
    """The extraction, the frame and the notes."""
    return extract(image_of(counts, good, inverse_rms, **more), SurveySettings())


def disc(flux, e1=0.3, radius=2.5):
    return galsim.Exponential(half_light_radius=radius, flux=flux).shear(e1=e1)


def star(flux):
    return galsim.DeltaFunction(flux=flux)


def on_grid(profiles, psf=PSF, cell=48, seed=2):
    """A noise-free image with one profile in each cell, and their (x, y)."""
    cells = int(np.ceil(np.sqrt(len(profiles))))
    image = np.zeros(((cells + 1) * cell,) * 2)
    offsets = np.random.default_rng(seed).uniform(-0.5, 0.5, (len(profiles), 2))
    corners = cell * np.stack(np.divmod(np.arange(len(profiles)), cells)[::-1], -1)
    for profile, offset, (x, y) in zip(profiles, offsets, corners, strict=True):
        observed = galsim.Convolve(profile, psf)
        stamp = observed.drawImage(nx=2 * cell, ny=2 * cell, scale=1, offset=offset)
        image[y : y + 2 * cell, x : x + 2 * cell] += stamp.array
    return image, corners + cell - 0.5 + offsets


def nearest(found_xy, xy):
    """For each of ``xy``: the row of the nearest that was found, and how far it is."""
    distance = np.nan_to_num(np.linalg.norm(xy[:, None] - found_xy, axis=-1), nan=np.inf)
    return distance.argmin(1), distance.min(1)
