"""A tile as ``calibrate_image`` takes it: its bands read, freed of sky, masked and on one scale."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from egljax.batch.images.coverage import BLOCK, blank_blocks
from egljax.cleaning.offsets import UNLIKE
from egljax.data.image import Image
from egljax.errors import InputError
from egljax.noise.covariance import aperture_factor
from egljax.noise.model import Noise
from egljax.noise.weights import as_depth
from egljax.survey.copies import noise_signs, refusal, sharing_noise
from egljax.survey.exposure import BlankImageError, Exposure, first_pass
from egljax.survey.extraction import CleanImage
from egljax.survey.runners import in_words
from egljax.survey.settings import SurveySettings
from egljax.survey.shear.bands import on_tile
from egljax.survey.shear.bright_stars import found_stars, mask_circles, with_radii
from egljax.survey.shear.tiles import Tile


@dataclass(frozen=True)
class CoaddBand:
    """One band of a tile."""

    name: str
    exposure: Exposure
    image: Image
    """With no sky, in the coadd's unit. Bad pixels and bright stars' masks have no weight."""
    blank: np.ndarray
    """The blocks in which its file has no data."""
    depth: float
    """The squared S/N of a point source of unit flux, up to a factor that all bands share."""


@dataclass(frozen=True)
class Coadd:
    """A tile's usable bands, in an order that does not depend on that of the files."""

    bands: list[CoaddBand]
    unit: float
    """The images' unit, in that of the catalogue's fluxes. It keeps them within float32's range."""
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
    """Read a tile. ``psf_stars`` and ``listed`` are the user's stars: for each PSF, and to mask."""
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
        if (regions := exposure.found.psf_regions) is not None:
            frame = frame._replace(good=frame.good.copy())
            regions.mask(frame.good, np.s_[0 : tile.shape[0], 0 : tile.shape[1]])
        unit = unit or 2.0 ** -round(math.log2(chip.scale / frame.typical_rms))
        signs.append(noise_signs(frame.image, frame.good))
        bands.append(_band(name, exposure, frame, chip.scale * unit, settings))
        notes += exposure.notes
        del frame

    chips = [band.exposure.chip for band in bands]
    if len(bands) > 1 and (pairs := sharing_noise(chips, signs, settings)):
        raise InputError(refusal(*(chips[k] for k in pairs[0])))
    for band in bands if masked else ():
        weight = band.image.noise.inverse_variance
        weight *= clear
    # The noise that is added to a band follows its place in this list.
    bands.sort(key=lambda one: (one.exposure.chip.ccd.band.lower(), one.exposure.seeing, one.depth))
    if settings.clean:
        bands = _lined_up(tile, bands, failures)
    return Coadd(bands, unit, masked, notes, failures)


def _lined_up(tile: Tile, bands: list[CoaddBand], failures: list[str]) -> list[CoaddBand]:
    """The bands with their offsets. One that shows another sky is added to the ``failures``."""
    kept, images = [], on_tile(tile, [b.exposure for b in bands], [b.image for b in bands])
    for band, image in zip(bands, images, strict=True):
        if image is None:
            failures.append(f"{band.exposure.chip.ccd.name}: {UNLIKE}")
        else:
            blank = image.offset.moved_back(band.blank, BLOCK) if image.offset else band.blank
            kept.append(replace(band, image=image, blank=blank))
    return kept


def _band(
    name: str, exposure: Exposure, frame: CleanImage, unit: float, settings: SurveySettings
) -> CoaddBand:
    """A band in multiples of ``unit`` counts. It takes over the frame's arrays, to save memory."""
    sky, counts, weight = exposure.found.sky, frame.image, frame.inverse_rms
    if sky.correlation is not None and sky.weights is not None:
        as_depth(weight, frame.good)
    counts *= np.float32(1 / unit)
    weight *= np.float32(unit)
    weight *= weight
    weight *= frame.good
    image = Image.of(counts, Noise(weight, sky.correlation), exposure.psf)
    if sky.noisy:
        # The first pass's correlations were measured without the PSF, so only a file's are stated.
        stated = image if exposure.chip.ccd.noise else replace(image, noise=Noise(weight))
        measured = stated.with_measured_noise(level_is_stated=sky.weights is not None)
        image = image if measured is stated else measured
        if settings.noise_rms is not None:
            image = replace(image, noise=image.noise._replace(unit=1.0))
        image = _with_photon_noise(image, exposure, unit)
    if exposure.foreground is not None:
        exposure.foreground.subtract(counts, np.s_[0 : len(counts), 0 : counts.shape[1]], unit)
    factor = aperture_factor(image.noise.correlation, exposure.seeing)
    depth = (image.typical_rms * factor * exposure.seeing) ** -2
    blank = blank_blocks(frame.good.__getitem__, image.shape)
    return CoaddBand(name, exposure, image, blank, depth)


def _with_photon_noise(image: Image, exposure: Exposure, unit: float) -> Image:
    """The band with the photon noise that the user or its weight map states, or its pixels show."""
    weights, gain = exposure.found.sky.weights, exposure.chip.ccd.settings.electrons_per_count
    if gain:
        # Resampling lowers a pixel's variance, but not that of a large area.
        sky = (image.typical_rms * aperture_factor(image.noise.correlation, np.inf)) ** 2
        return replace(image, photon_noise=1 / (gain * unit * sky))
    if weights is not None and weights.variance_per_count:
        return replace(image, photon_noise=weights.variance_per_count * unit)
    return image.with_measured_photon_noise()
