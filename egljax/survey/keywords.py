"""The keywords that the functions on whole images share, made into files and settings."""

from typing import Literal

from egljax.errors import InputError
from egljax.io.companions import NO_PSF, Files, ImageFiles, pair_files
from egljax.io.settings import ReadSettings
from egljax.survey.extraction.settings import ExtractionSettings
from egljax.survey.settings import DEFAULT_PSF, SurveySettings


def read_keywords(
    images: Files,
    *,
    psf: Files | None = DEFAULT_PSF,
    frame: Literal["pixel", "sky"] | None = None,
    separate: bool = False,
    weight: Files | None = None,
    noise_rms: float | None = None,
    noise_image: Files | None = None,
    mask: Files | None = None,
    segmentation: Files | None = None,
    sky: float | None = None,
    sky_box: int = ExtractionSettings.sky_box,
    threshold: float = ExtractionSettings.threshold,
    psf_degree: int = ExtractionSettings.psf_degree,
    reserve: float = ExtractionSettings.reserve,
    **reading: object,
) -> tuple[list[ImageFiles], SurveySettings]:
    """See ``measure_field``. ``reading`` holds the members of ``ReadSettings``."""
    if weight is not None and noise_rms is not None:
        raise InputError("give --weight or --noise-rms, not both")
    extraction = ExtractionSettings(
        noise_rms=noise_rms,
        sky=sky,
        sky_box=sky_box,
        threshold=threshold,
        psf_degree=psf_degree,
        reserve=reserve,
    )
    settings = SurveySettings(
        frame=frame, separate=separate, reading=ReadSettings.of(**reading), extraction=extraction
    )
    files = pair_files(
        images,
        settings.reading,
        psf=None if psf is DEFAULT_PSF else psf or NO_PSF,
        weight=weight,
        mask=mask,
        segmentation=segmentation,
        noise=noise_image,
    )
    return files, settings
