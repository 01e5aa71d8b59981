"""A tile as ``calibrate_image`` takes it: its bands read, freed of sky, masked and on one scale."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from egljax.batch.images.coverage import blank_blocks
from egljax.errors import InputError
from egljax.noise.correlations import noise_gain
from egljax.psf.model import PsfModel
from egljax.survey.copies import noise_signs, refusal, sharing_noise
from egljax.survey.exposure import BlankImageError, Exposure, first_pass
from egljax.survey.extraction import CleanImage
from egljax.survey.runners import in_words
from egljax.survey.settings import SurveySettings
from egljax.survey.shear.bright_stars import found_stars, mask_circles, with_radii
from egljax.survey.shear.tiles import Tile


@dataclass(frozen=True)
class CoaddBand:
    """One band. Its arrays are (H, W), in multiples of the coadd's unit."""

    name: str
    exposure: Exposure
    psf: PsfModel
    image: np.ndarray
    weight: np.ndarray
    """The inverse variance; zero at a bad pixel, and in the bright stars' masks."""
    typical_weight: float
    blank: np.ndarray
    """The blocks in which its file has no data."""
    depth: float
    """The squared S/N of a point source of unit flux, up to a factor that all bands share."""


@dataclass(frozen=True)
class Coadd:
    """A tile's usable bands, in an order that does not depend on that of the files."""

    bands: list[CoaddBand]
    unit: float
    """In the units of the catalogue's fluxes. It keeps the pixels within the range of float32."""
    masked_stars: int
    notes: list[str]
    failures: list[str]
    """Why each band that has data, but cannot be used, is left out."""


def read_coadd(
    tile: Tile,
    settings: SurveySettings,
    psf_stars: Sequence[np.ndarray | None],
    listed: np.ndarray,
    mask_snr: float | None,
) -> Coadd:
    """``psf_stars`` has the user's for each band, and ``listed`` the circles that they mask."""
    clear, unit, masked = np.ones(tile.shape, bool), 0.0, 0
    bands, signs, notes, failures = [], [], list[str](), []
    for name, chip, star_xy in zip(tile.bands, tile.chips, psf_stars, strict=True):
        try:
            exposure, frame = first_pass(chip, settings, star_xy, lean=True, check_psf=True)
        except BlankImageError as error:
            notes.append(f"{error} (left out)")
            continue
        except (InputError, OSError) as error:
            failures.append(in_words(error))
            continue
        circles = listed
        if mask_snr is not None:
            circles = found_stars(exposure.found.objects, exposure.seeing, mask_snr)
        mask_circles(clear, with_radii(circles, frame, exposure.seeing))
        masked = max(masked, len(circles))
        unit = unit or 2.0 ** -round(math.log2(chip.scale * _precision(frame)))
        signs.append(noise_signs(frame.image, frame.good))
        bands.append(_band(name, exposure, frame, chip.scale * unit))
        notes += exposure.notes
        del frame

    chips = [band.exposure.chip for band in bands]
    if len(bands) > 1 and (pairs := sharing_noise(chips, signs, settings)):
        raise InputError(refusal(*(chips[k] for k in pairs[0])))
    for band in bands if masked else ():
        np.multiply(band.weight, clear, out=band.weight)
    # The noise that is added to a band follows its place in this list.
    bands.sort(key=lambda one: (one.exposure.chip.ccd.band.lower(), one.exposure.seeing, one.depth))
    return Coadd(bands, unit, masked, notes, failures)


def _precision(frame: CleanImage) -> float:
    """The inverse of a typical pixel's noise."""
    sample = frame.inverse_rms[::7, ::7][frame.good[::7, ::7]]
    return float(np.median(sample) if sample.size else frame.inverse_rms.max())


def _band(name: str, exposure: Exposure, frame: CleanImage, unit: float) -> CoaddBand:
    """``unit`` is in the image's own counts. The frame's arrays are taken over, to save memory."""
    assert exposure.psf is not None
    gain = noise_gain(exposure.found.correlation, exposure.seeing)
    typical = (_precision(frame) * unit) ** 2
    depth = typical / (gain * exposure.seeing) ** 2
    image, weight = frame.image, frame.inverse_rms
    image *= np.float32(1 / unit)
    weight *= np.float32(unit)
    weight *= weight
    weight *= frame.good
    blank = blank_blocks(frame.good.__getitem__, image.shape)
    return CoaddBand(name, exposure, exposure.psf, image, weight, typical, blank, depth)
