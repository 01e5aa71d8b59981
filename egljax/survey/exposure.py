"""The first pass over a CCD: its sky, its objects and its PSF, saved as one piece."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from egljax.data.psf_model import PolynomialPsf, PsfModel
from egljax.io.images.ccd_pixels import read_ccd, read_planes
from egljax.io.psf.psf_file import read_psf
from egljax.survey.detection import Segmentation, detect
from egljax.survey.inputs import NO_PSF, OWN_STARS, Chip
from egljax.survey.pieces import Arrays, Pieces
from egljax.survey.runners import noted
from egljax.survey.settings import Settings
from egljax.survey.sky import Frame, Sky, refine_sky, rough_sky
from egljax.survey.star_psf import psf_from_stars
from egljax.survey.stars import STAR


@dataclass(frozen=True)
class Exposure:
    """All that the fit needs of a CCD, but for its pixels."""

    chip: Chip
    settings: Settings
    sky: Sky
    segmentation: Segmentation
    objects: np.ndarray
    stars: np.ndarray
    star_psf: PolynomialPsf | None
    seeing: float
    """Roughly the PSF's σ in pixels, or 0 with no PSF."""
    psf_pixels: int
    """In one drawing of the PSF."""
    notes: list[str]

    @classmethod
    def load(cls, chip: Chip, settings: Settings, pieces: Pieces) -> "Exposure":
        """Read what ``prepare`` saved."""
        saved = pieces.load(piece_name(chip))
        return cls(
            chip,
            settings,
            _unpacked(Sky, saved),
            _unpacked(Segmentation, saved),
            saved["objects"],
            saved["stars"],
            _unpacked(PolynomialPsf, saved) if chip.source.psf == OWN_STARS else None,
            float(saved["seeing"]),
            int(saved["psf_pixels"]),
            saved["notes"].tolist(),
        )

    @cached_property
    def psf(self) -> PsfModel | None:
        """None for a native fit."""
        return self.star_psf or _psf_from_file(self.chip, self.settings)

    def read(self, low: int, high: int) -> tuple[Frame, np.ndarray]:
        """A range of rows, and their labels."""
        height = self.chip.ccd.shape[0]
        low, high = max(low, 0), min(high, height)
        frame = self.sky.subtract(read_ccd(self.chip.ccd, slice(low, high)), height, low)
        return frame, self.segmentation.rows(low, high - low)


def piece_name(chip: Chip) -> str:
    """The piece that ``prepare`` saves."""
    return "ccd-{}-{}".format(*chip.key)


def prepare(chip: Chip, settings: Settings, star_xy: np.ndarray | None, pieces: Pieces) -> None:
    """Make a CCD's first pass and save it. ``star_xy`` lists its stars, if the user did."""
    ccd, height = chip.ccd, chip.ccd.shape[0]
    with noted() as notes:
        psf = _psf_from_file(chip, settings)
        pixels = read_ccd(ccd)
        sky = rough_sky(pixels, settings.sky_box, settings.sky, settings.noise, ccd.name)
        frame = sky.subtract(pixels, height)
        given = ccd.segmentation and read_planes([ccd.segmentation])[ccd.segmentation]
        labels, objects = detect(frame, settings.threshold, ccd.name, given)
        noise_unknown = settings.noise is None and ccd.weight is None
        sky = refine_sky(sky, frame, labels > 0, level=settings.sky is None, noise=noise_unknown)
        segmentation = Segmentation.of(labels)
        saved = _packed(sky) | _packed(segmentation) | {"stars": np.zeros(0, STAR)}
        if chip.source.psf == OWN_STARS:
            listed = None if star_xy is None else segmentation.nearest(star_xy)
            frame = sky.subtract(pixels, height)
            psf, saved["stars"] = psf_from_stars(frame, labels, objects, listed, settings, ccd.name)
            saved |= _packed(psf)
    saved |= {"objects": objects, "seeing": _seeing(psf, ccd.shape), "notes": np.array(notes, str)}
    saved["psf_pixels"] = np.prod(psf.shape) if psf else 0
    pieces.save(piece_name(chip), saved)


def _psf_from_file(chip: Chip, settings: Settings) -> PsfModel | None:
    if chip.source.psf in (OWN_STARS, NO_PSF):
        return None
    return read_psf(
        chip.source.psf, chip.ccd, oversampling=settings.psf_oversampling, sky=settings.psf_sky
    )


def _seeing(psf: PsfModel | None, shape: tuple[int, int]) -> float:
    if psf is None:
        return 0.0
    image = psf.draw(np.array([shape[::-1]]) / 2)
    return float(image.sum() / np.sqrt(4 * np.pi * np.sum(image**2)) / psf.oversampling)


def _packed(part: Any) -> Arrays:
    kind = type(part).__name__
    return {f"{kind}.{field.name}": getattr(part, field.name) for field in fields(part)}


def _unpacked(kind: Any, saved: Arrays) -> Any:
    arrays = (saved[f"{kind.__name__}.{field.name}"] for field in fields(kind))
    return kind(*(array if array.ndim else array.item() for array in arrays))
