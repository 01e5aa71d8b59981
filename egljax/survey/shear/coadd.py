"""A tile as ``calibrate_image`` takes it: its bands read, freed of sky, masked and on one scale."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from egljax.data.correlations import noise_gain
from egljax.data.psf_model import PsfModel
from egljax.survey.exposure import Exposure, first_pass
from egljax.survey.settings import SurveySettings
from egljax.survey.shear.bright_stars import found_stars, mask_circles, with_radii
from egljax.survey.shear.tiles import Tile


@dataclass(frozen=True)
class Coadd:
    """The arrays are (bands, H, W), in multiples of ``unit`` so that float32 holds them."""

    image: np.ndarray
    weight: np.ndarray
    unit: float
    """In the units of the catalogue's fluxes."""
    good: np.ndarray
    """(H, W): the pixels that every band has, outside the bright stars' masks."""
    exposures: list[Exposure]
    psfs: list[PsfModel]
    shares: np.ndarray
    """Each band's part in the squared S/N of a point source of flat spectrum."""
    masked_stars: int


def read_coadd(
    tile: Tile,
    settings: SurveySettings,
    psf_stars: Sequence[np.ndarray | None],
    listed: np.ndarray,
    mask_snr: float | None,
) -> Coadd:
    """``psf_stars`` has the user's for each band, and ``listed`` the circles that they mask."""
    image, weight = (np.empty((len(tile.chips), *tile.shape), np.float32) for _ in range(2))
    good, clear = np.ones((2, *tile.shape), bool)
    exposures, psfs, depths, unit, masked = [], [], [], 0.0, 0
    for band, (chip, star_xy) in enumerate(zip(tile.chips, psf_stars, strict=True)):
        exposure, frame = first_pass(chip, settings, star_xy, lean=True, check_psf=True)
        assert exposure.psf is not None
        circles = listed
        if mask_snr is not None:
            circles = found_stars(exposure.found.objects, exposure.seeing, mask_snr)
        mask_circles(clear, with_radii(circles, frame, exposure.seeing))
        good &= frame.good

        sample = frame.inverse_rms[::7, ::7][frame.good[::7, ::7]]
        precision = chip.scale * float(
            np.median(sample) if sample.size else frame.inverse_rms.max()
        )
        unit = unit or 2.0 ** -round(math.log2(precision))
        np.multiply(frame.image, np.float32(1 / (chip.scale * unit)), out=image[band])
        np.multiply(frame.inverse_rms, np.float32(chip.scale * unit), out=weight[band])
        np.square(weight[band], out=weight[band])
        weight[band] *= frame.good

        masked = max(masked, len(circles))
        exposures.append(exposure)
        psfs.append(exposure.psf)
        gain = noise_gain(exposure.found.correlation, exposure.seeing)
        depths.append((precision * unit / (gain * exposure.seeing)) ** 2)
        del frame
    if masked:
        weight *= clear
    shares = np.divide(depths, sum(depths))
    return Coadd(image, weight, unit, good & clear, exposures, psfs, shares, masked)
