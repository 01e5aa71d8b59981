"""Lining up the CCDs that are fitted together, by landmarks that their first passes save."""

import warnings
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from egljax.batch.images.coverage import at, blank_blocks
from egljax.cleaning.deconvolved import Window
from egljax.cleaning.landmarks import Picture
from egljax.cleaning.matching import FARTHEST, are_unlike, offset_between
from egljax.cleaning.psf_changes import STAR_LIGHT, Changes, star_light
from egljax.data.offset import Offset
from egljax.errors import InputWarning
from egljax.io.ccd import Ccd
from egljax.noise.level import Region
from egljax.psf.model import PolynomialPsf, PsfModel
from egljax.psf.size import TypicalPsf, typical_psf
from egljax.survey.exposure import Exposure
from egljax.survey.extraction.sky import CleanImage
from egljax.survey.inputs import Chip, margin
from egljax.survey.pieces import Pieces, from_arrays, hashed_name, to_arrays

#: With no PSF, objects are found as under one of this σ in pixels.
_USUAL_SIGMA = 1.5


@dataclass(frozen=True)
class References:
    """What a CCD is compared with others by. Positions are those under its PSF, once centred."""

    landmarks: np.ndarray
    """LANDMARK rows."""
    blank: np.ndarray
    """The blocks in which it has no data."""
    psf_shift: np.ndarray
    """The whole samples (x, y) by which the PSF's images are off their middles, if by a pixel."""
    stars: np.ndarray
    """STAR_LIGHT rows, if other bands overlap it."""
    changes: Changes | None
    """Those in which the stars are measured."""

    @classmethod
    def of(cls, exposure: Exposure, frame: CleanImage, *, colours: bool) -> "References":
        """Measure a whole CCD. Its stars are measured only for their ``colours``."""
        picture = _picture(exposure, frame)
        peak, fine = picture.psf_peak, picture.psf.oversampling
        shift = np.rint(peak * fine).astype(int) * (abs(peak).max() >= 1)
        landmarks = picture.landmarks(Window.for_psf(picture.typical.sigma))
        stars, changes = np.zeros(0, STAR_LIGHT), None
        if colours and exposure.psf is not None:
            rows, changes = exposure.found.stars, Changes.of(picture.typical)
            xy = np.column_stack([rows["x"], rows["y"]])[rows["used"] | rows["reserved"]]
            stars = star_light(picture, changes, xy - peak)
            stars = stars[np.isfinite(stars["flux"])]
        for rows in (landmarks, stars):
            rows["xy"] += shift / fine
        blank = blank_blocks(frame.good.__getitem__, picture.shape)
        return cls(landmarks, blank, shift, stars, changes)

    @staticmethod
    def piece_name(chip: Chip) -> str:
        """The piece that holds a CCD's references."""
        return hashed_name("ccd", chip.key, "references")

    def save(self, chip: Chip, pieces: Pieces) -> None:
        """Write them as a piece."""
        pieces.save(self.piece_name(chip), to_arrays(self, "references"))

    @classmethod
    def load(cls, chip: Chip, pieces: Pieces) -> "References":
        """Read what ``save`` wrote."""
        saved = from_arrays(pieces.load(cls.piece_name(chip)), "references", [cls, Changes])
        assert isinstance(saved, References)
        return saved


class LinedUp(NamedTuple):
    """One of the CCDs of a batch."""

    exposure: Exposure
    offset: Offset
    """How far its WCS puts an object from where the first CCD has it, in that one's pixels."""
    references: References | None


def line_up(exposures: list[Exposure], pieces: Pieces | None) -> list[LinedUp]:
    """The first exposure, and those that show its sky. With no ``pieces``, as their WCS says."""
    own = exposures[0].chip.ccd
    if pieces is None or len(exposures) == 1:
        return [LinedUp(exposure, Offset(own.shape), None) for exposure in exposures]
    first, *others = (References.load(exposure.chip, pieces) for exposure in exposures)
    lineup = [LinedUp(_centred(exposures[0], first), Offset(own.shape), first)]
    for exposure, theirs in zip(exposures[1:], others, strict=True):
        if (offset := _offset(own, first, exposure.chip.ccd, theirs)) is not None:
            lineup.append(LinedUp(_centred(exposure, theirs), offset, theirs))
            continue
        names = " and ".join(sorted([own.name, exposure.chip.ccd.name]))
        message = (
            f"{names} overlap, but have no objects in common within {FARTHEST} pixels, so they "
            "cannot be lined up and are measured apart: check their WCS"
        )
        warnings.warn(message, InputWarning, stacklevel=2)
    return lineup


def carried(xy: np.ndarray, source: Ccd, target: Ccd) -> np.ndarray:
    """Positions on one CCD as positions on another, by their WCS; NaN if they are far off it."""
    if source is target or source.wcs is None or target.wcs is None or not len(xy):
        return xy.copy()
    return target.wcs.to_pixel(source.wcs.to_sky(xy))


def _offset(own: Ccd, ours: References, other: Ccd, theirs: References) -> Offset | None:
    """None if the two CCDs are unlike. With too few objects to tell, their WCS is believed."""
    landmarks = theirs.landmarks.copy()
    landmarks["xy"] = carried(landmarks["xy"], other, own)
    landmarks["variance"] *= ((other.pixel_scale or 1) / (own.pixel_scale or 1)) ** 2
    landmarks = landmarks[np.isfinite(landmarks["xy"]).all(1)]
    if offset := offset_between(ours.landmarks, landmarks, own.shape):
        return offset

    def covers(ccd: Ccd, references: References, xy: np.ndarray) -> np.ndarray:
        there = carried(xy, own, ccd)
        return (margin(ccd, there) > FARTHEST) & ~at(references.blank, there)

    both = (lambda xy: covers(own, ours, xy), lambda xy: covers(other, theirs, xy))
    return None if are_unlike(ours.landmarks, landmarks, both) else Offset(own.shape)


def _picture(exposure: Exposure, frame: CleanImage) -> Picture:
    precision, shape = frame.inverse_rms[::16, ::16].max() or 1, exposure.chip.ccd.shape

    def pixels(region: Region) -> tuple[np.ndarray, np.ndarray]:
        inverse = frame.inverse_rms[region] * frame.good[region]
        rms = np.divide(precision, inverse, out=np.zeros_like(inverse), where=inverse > 0)
        return frame.image[region] * precision, rms

    point = np.ones((1, 1), np.float32)
    psf = exposure.psf or PolynomialPsf.constant(point, 1.0)
    typical = typical_psf(psf, shape) if exposure.psf else TypicalPsf(point, 1.0, _USUAL_SIGMA)
    return Picture(pixels, 1 / float(precision), shape, psf, typical, exposure.found.correlation)


@dataclass(frozen=True)
class _CentredPsf:
    """A model whose images are padded, so that their middles move by whole samples (x, y)."""

    model: PsfModel
    shift: np.ndarray

    @property
    def oversampling(self) -> float:
        return self.model.oversampling

    @property
    def shape(self) -> tuple[int, int]:
        rows, columns = (self.model.shape + 2 * abs(self.shift[::-1])).tolist()
        return rows, columns

    def draw(self, xy: np.ndarray) -> np.ndarray:
        widths = [(abs(step) - step, abs(step) + step) for step in self.shift[::-1].tolist()]
        return np.pad(self.model.draw(xy), [(0, 0), *widths])


def _centred(exposure: Exposure, references: References) -> Exposure:
    """Stamps are cut about the light, and fits begin there, so each PSF must be about centred."""
    if not references.psf_shift.any() or exposure.psf is None:
        return exposure
    centred = replace(exposure)
    vars(centred)["psf"] = _CentredPsf(exposure.psf, references.psf_shift)
    return centred
