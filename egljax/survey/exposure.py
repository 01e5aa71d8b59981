"""The first pass over a CCD: its sky, its objects and its PSF."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from egljax.batch.images.foreground import detecting_sigma
from egljax.cleaning.artefacts import BIN, Artefacts
from egljax.cleaning.binning import Binned
from egljax.cleaning.foreground import Foreground, find_foreground
from egljax.cleaning.streaks import Streaks
from egljax.cleaning.stripes import Stripes
from egljax.data.image import Image
from egljax.errors import InputError
from egljax.io.images import read_image, read_segmentation
from egljax.io.psf import read_psf
from egljax.noise.weights import WeightReading
from egljax.psf.model import PolynomialPsf, PsfModel, RegionalPsf
from egljax.psf.size import effective_sigma, typical_psf
from egljax.survey.extraction import CleanImage, Extraction, extract
from egljax.survey.extraction.borders import RegionMap
from egljax.survey.extraction.segments import Segmentation
from egljax.survey.extraction.sky import Sky
from egljax.survey.inputs import Chip
from egljax.survey.pieces import Pieces, from_arrays, to_arrays
from egljax.survey.runners import noted
from egljax.survey.settings import ShearSettings, SurveySettings

#: In pixels. Where shapes are as observed, it sets only what counts as a halo.
_UNKNOWN_PSF_SIGMA = 2.0
_SAVED_CLASSES = (
    Extraction,
    Sky,
    WeightReading,
    Segmentation,
    PolynomialPsf,
    RegionalPsf,
    RegionMap,
    Artefacts,
    Stripes,
    Streaks,
)


class BlankImageError(InputError):
    """An image holds no data at all, so nothing is lost with it."""


@dataclass(frozen=True)
class Exposure:
    """All that is known of a CCD, but for its pixels."""

    chip: Chip
    found: Extraction
    seeing: float
    """The PSF's ``effective_sigma`` in pixels, or 0 with no PSF."""
    psf_pixels: int
    """The number of samples in one image of the PSF."""
    notes: list[str]
    """What was assumed or repaired, each with the CCD's name."""
    foreground: Foreground | None = None
    """It is still in the pixels that are read."""

    @cached_property
    def psf(self) -> PsfModel | None:
        """The PSF from its file or its stars; None for shapes as observed."""
        return read_psf(self.chip.ccd) if self.chip.psf_source == "file" else self.found.star_psf

    def read(self, low: int, high: int) -> tuple[CleanImage, np.ndarray]:
        """A range of rows, and their labels."""
        low, high = max(low, 0), min(high, self.chip.ccd.shape[0])
        frame = self.found.frame(read_image(self.chip.ccd, slice(low, high)))
        return frame, self.found.segmentation.rows(low, high - low)

    def save(self, pieces: Pieces) -> None:
        """Write it as the piece ``piece_name(chip)``."""
        arrays = {name: np.array(getattr(self, name)) for name in ("seeing", "psf_pixels", "notes")}
        arrays |= to_arrays(self.found, "found") | to_arrays(self.foreground, "foreground")
        pieces.save(piece_name(self.chip), arrays)

    @classmethod
    def load(cls, chip: Chip, pieces: Pieces) -> "Exposure":
        """Read what ``save`` wrote."""
        saved = pieces.load(piece_name(chip))
        found = from_arrays(saved, "found", _SAVED_CLASSES)
        foreground = from_arrays(saved, "foreground", [Foreground])
        assert isinstance(found, Extraction)
        assert isinstance(foreground, Foreground | None)
        numbers = float(saved["seeing"]), int(saved["psf_pixels"])
        return cls(chip, found, *numbers, saved["notes"].tolist(), foreground)


def piece_name(chip: Chip) -> str:
    """The piece that holds a CCD's first pass."""
    return "ccd-{}-{}".format(*chip.key)


def first_pass(
    chip: Chip,
    settings: SurveySettings,
    star_xy: np.ndarray | None = None,
    *,
    lean: bool = False,
    check_psf: bool = False,
) -> tuple[Exposure, CleanImage]:
    """What is found on a CCD, and its pixels without their sky.

    ``star_xy`` lists its stars, if the user did. A ``lean`` pass is for a shear from the whole
    image: it finds only the brighter objects.
    ``check_psf`` keeps the stars with which a PSF that comes from a file is tested.
    """
    ccd = chip.ccd
    with noted() as warned:
        image = read_image(ccd)
        psf = image.psf if chip.psf_source == "file" else None
        if _is_blank(image):
            raise BlankImageError(
                f"{ccd.name}: it has no usable pixel: all are blank, masked or of zero weight"
            )
        try:
            found, frame, notes = extract(
                image,
                settings,
                segmentation=read_segmentation(ccd) if ccd.segmentation else None,
                find_saturation=settings.reading.saturation is None,
                lean=lean,
            )
            del image
            if chip.psf_source == "stars":
                found, more = found.with_star_psf(frame, settings, star_xy, strict=lean)
                psf, notes = found.star_psf, notes + more
            elif psf is not None:
                found = found.with_stars_beside(frame, psf, star_xy)
                found = found if check_psf else replace(found, stars=found.stars[:0])
            if found.psf_regions is not None:
                notes.append(found.psf_regions.note())
        except InputError as error:
            cause = str(error)
            if settings.needs_psf:
                cause = cause.replace(", --stars FILE or --psf none", " or --stars FILE")
            raise InputError(f"{ccd.name}: {cause}") from error
    notes = warned + [f"{ccd.name}: {note}" for note in notes]
    exposure = Exposure(chip, found, 0.0, 0, notes)
    if psf is not None:
        seeing, pixels = _seeing(psf, ccd.shape), psf.shape[0] * psf.shape[1]
        exposure = replace(exposure, seeing=seeing, psf_pixels=pixels)
    if settings.clean and found.sky.noisy:
        exposure = replace(exposure, foreground=_foreground(frame, found.sky, psf, settings))
    vars(exposure)["psf"] = psf
    return exposure, frame


def _foreground(
    frame: CleanImage, sky: Sky, psf: PsfModel | None, settings: SurveySettings
) -> Foreground | None:
    (height, width), unit = frame.image.shape, frame.typical_rms
    sigma = _UNKNOWN_PSF_SIGMA if psf is None else typical_psf(psf, (height, width)).sigma
    window = detecting_sigma(
        sigma, settings.window if isinstance(settings, ShearSettings) else None
    )
    binned = Binned.of(partial(frame.pixels, unit=unit), (height, width), BIN)
    return find_foreground(binned, unit, window, partial(sky.bumps, (height, width)))


def _is_blank(image: Image) -> bool:
    """Zeros are padding. The search ends at the first row with data."""
    return not any(
        counts[good].any() for counts, good in zip(image.counts, image.good, strict=True)
    )


def _seeing(psf: PsfModel, shape: tuple[int, int]) -> float:
    return float(effective_sigma(psf.draw(np.array([shape[::-1]]) / 2)[0])) / psf.oversampling
