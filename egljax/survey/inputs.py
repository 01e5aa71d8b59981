"""The CCDs of a run, each with its files and its scale of flux."""

import warnings
from dataclasses import dataclass, replace
from typing import Literal

from egljax.errors import InputWarning
from egljax.io.ccd import Ccd
from egljax.io.companions import NO_PSF, OWN_STARS, ImageFiles
from egljax.io.images import list_ccds
from egljax.survey.settings import SurveySettings


@dataclass(frozen=True)
class Chip:
    """One CCD of an image."""

    source: ImageFiles
    ccd: Ccd
    scale: float = 1.0
    """Its counts for one unit of the catalogue's flux."""

    @property
    def key(self) -> tuple[int, int]:
        """Its image and HDU. The order of keys is that of the catalogue's rows."""
        return self.source.index, self.ccd.image.hdu

    @property
    def psf_source(self) -> Literal["none", "stars", "file"]:
        """Where its PSF comes from. Unless the user says, a file's own goes before the stars'."""
        if self.source.psf == NO_PSF:
            return "none"
        return "stars" if self.source.psf == OWN_STARS or self.ccd.psf is None else "file"


def list_chips(source: ImageFiles, settings: SurveySettings) -> list[Chip]:
    """Read an image's headers."""
    ccds = list_ccds(source, settings.reading)
    if settings.extraction.noise_rms is not None:
        ccds = [replace(ccd, weight=None) for ccd in ccds]
    return [Chip(source, ccd) for ccd in ccds]


def on_one_scale(chips: list[Chip]) -> tuple[list[Chip], float | None]:
    """Set each chip's scale, and return the zero point of the catalogue's fluxes, if known."""
    zero_points = [chip.ccd.zero_point for chip in chips]
    known = [value for value in zero_points if value is not None]
    reference = known[0] if known else None
    if len(known) == len(chips):
        scales = [10 ** (0.4 * (value - known[0])) for value in known]
    elif all(chip.ccd.flux_scale for chip in chips):
        scales, reference = [1 / (chip.ccd.flux_scale or 1) for chip in chips], None
    else:
        times = [chip.ccd.exposure_time or 0.0 for chip in chips]
        scales = [time / times[0] if all(times) else 1.0 for time in times]
        if reference is not None or len(set(scales)) > 1:
            lacking = chips[zero_points.index(None)].ccd.name
            outcome = "scaled by EXPTIME" if len(set(scales)) > 1 else "taken to be on one scale"
            message = f"{lacking} has no zero point, so the images are {outcome}: see --zero-point"
            warnings.warn(message, InputWarning, stacklevel=2)
        reference = None
    return [
        replace(chip, scale=scale) for chip, scale in zip(chips, scales, strict=True)
    ], reference
