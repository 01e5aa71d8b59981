"""The first pass over a CCD: its sky, its objects and its PSF."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from egljax.cleaning.artefacts import Artefacts
from egljax.cleaning.streaks import Streaks
from egljax.cleaning.stripes import Stripes
from egljax.data.image import Image
from egljax.errors import InputError
from egljax.io.images import read_image, read_segmentation
from egljax.io.psf import read_psf
from egljax.noise.weights import WeightReading
from egljax.psf.model import PolynomialPsf, PsfModel
from egljax.psf.size import effective_sigma
from egljax.survey.extraction import CleanImage, Extraction, extract
from egljax.survey.extraction.segments import Segmentation
from egljax.survey.extraction.sky import Sky
from egljax.survey.inputs import Chip
from egljax.survey.pieces import Pieces, from_arrays, to_arrays
from egljax.survey.runners import noted
from egljax.survey.settings import SurveySettings

_SAVED_CLASSES = (
    Extraction,
    Sky,
    WeightReading,
    Segmentation,
    PolynomialPsf,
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
        pieces.save(piece_name(self.chip), arrays | to_arrays(self.found, "found"))

    @classmethod
    def load(cls, chip: Chip, pieces: Pieces) -> "Exposure":
        """Read what ``save`` wrote."""
        saved = pieces.load(piece_name(chip))
        found = from_arrays(saved, "found", _SAVED_CLASSES)
        assert isinstance(found, Extraction)
        numbers = float(saved["seeing"]), int(saved["psf_pixels"])
        return cls(chip, found, *numbers, saved["notes"].tolist())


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
    ``check_psf`` measures the stars beside a PSF that comes from a file.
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
            elif psf is not None and check_psf:
                found = found.with_stars_beside(frame, psf, star_xy)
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
    vars(exposure)["psf"] = psf
    return exposure, frame


def _is_blank(image: Image) -> bool:
    """Zeros are padding. The search ends at the first row with data."""
    return not any(
        counts[good].any() for counts, good in zip(image.counts, image.good, strict=True)
    )


def _seeing(psf: PsfModel, shape: tuple[int, int]) -> float:
    return float(effective_sigma(psf.draw(np.array([shape[::-1]]) / 2)[0])) / psf.oversampling
