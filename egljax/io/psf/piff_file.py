"""Piff models, drawn by Piff itself."""

import itertools
import re
import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from astropy.io import fits

from egljax.errors import InputError, InputWarning, import_extra
from egljax.io.ccd import Ccd, PsfFile
from egljax.io.hdus import is_piff
from egljax.io.psf.choosing import by_psf_chip
from egljax.io.wcs import unit_vectors

if TYPE_CHECKING:
    import piff

#: The share of a Gaussian's flux in its central pixel, at a FWHM of 3 pixels.
_UNDERSAMPLED_PEAK = 0.098
_SIDE = 48
#: The name of a colour, such as GI_COLOR, g-i or gmi.
_COLOUR = re.compile(r"colou?r|^[ugrizyjhk](_?minus_?|[-_m])?[ugrizyjhk]$", re.IGNORECASE)
#: The offsets, in CCD radii, of the same chip under a later WCS, and of another chip.
_SAME_PLACE, _OTHER_PLACE = 1e-3, 0.3


@dataclass(frozen=True)
class PiffPsf:
    """One chip of a Piff model."""

    model: "piff.PSF"
    chip: int
    properties: dict[str, float]
    oversampling: int = 1
    shape: tuple[int, int] = (_SIDE, _SIDE)
    origin: tuple[float, float] = (1.0, 1.0)
    """What the model calls the first pixel."""

    @property
    def colour_term(self) -> tuple[str, float] | None:
        """The name and the value of the one property that is a colour, if there is one."""
        colours = [term for term in self.properties.items() if _COLOUR.search(term[0])]
        return colours[0] if len(colours) == 1 else None

    def at_colour(self, colour: float) -> "PiffPsf":
        """The model for another value of its ``colour_term``."""
        term = self.colour_term
        return replace(self, properties=self.properties | {term[0]: colour}) if term else self

    def sampled_for(self, ccd: Ccd) -> "PiffPsf":
        """The model, sampled twice as finely if the CCD's pixels do not resolve it."""
        central = self.draw(np.array([ccd.shape[::-1]]) / 2)[0]
        return replace(self, oversampling=2) if central.max() > _UNDERSAMPLED_PEAK else self

    def draw(self, xy: np.ndarray) -> np.ndarray:
        """The PSF's images at (n, 2) pixel positions, oversampled by interlacing shifted ones."""
        fine = self.oversampling
        side = _SIDE // fine
        images = np.empty((len(xy), _SIDE, _SIDE), np.float32)
        shifts = ((fine - 1) / 2 - np.arange(fine)) / fine
        for image, (x, y) in zip(images, xy + self.origin, strict=True):
            for row, column in itertools.product(range(fine), repeat=2):
                image[row::fine, column::fine] = self.model.draw(
                    x,
                    y,
                    chipnum=self.chip,
                    center=True,
                    offset=(shifts[column], shifts[row]),
                    stamp_size=side,
                    **self.properties,
                ).array
        return images


def read_piff(hdus: fits.HDUList, file: PsfFile, ccd: Ccd) -> PiffPsf | None:
    """The chip that was fitted to this CCD."""
    if not is_piff(hdus):
        return None
    reader = import_extra("piff", "piff")
    try:
        model = reader.read(str(file.path))
    except Exception as error:  # Piff has no error class of its own.
        raise InputError(f"{file.path} cannot be read by Piff: {error}") from error
    psf = PiffPsf(model, _chip(model, file, ccd), _typical_properties(model, file.path))
    return psf.sampled_for(ccd)


def _chip(model: "piff.PSF", file: PsfFile, ccd: Ccd) -> int:
    """The CCD's chip. Piff counts from 0 unless told otherwise, so the WCS is the surer guide."""
    chips = sorted(int(chip) for chip in model.wcs)
    if ccd.settings.psf_chip is not None:
        return chips[by_psf_chip(chips, file, ccd)]
    if len(chips) == ccd.siblings == 1:
        return chips[0]
    near = _chips_over(model, ccd)
    by_place = chips[ccd.place] if len(chips) == ccd.siblings else None
    by_number = ccd.number if ccd.number in chips else None
    # Chips that do not count from 0 were numbered on purpose.
    if by_number is not None and chips != list(range(len(chips))):
        by_place = None
    possible = near if len(near) == 1 else {by_place, by_number} & set(near)
    if len(possible) != 1:
        raise InputError(
            f"{file} has the chips {chips}, and neither their WCS nor their numbers say which is "
            f"that of {ccd.name}: give --psf-chip"
        )
    return int(possible.pop())  # type: ignore[arg-type]


def _chips_over(model: "piff.PSF", ccd: Ccd) -> list[int]:
    """The chips that put the CCD's middle where it does; all of them if there is no telling."""
    chips = [int(chip) for chip in model.wcs]
    if ccd.wcs is None or not all(wcs.isCelestial() for wcs in model.wcs.values()):
        return chips
    center, radius = ccd.wcs.circle
    x, y = (np.array(ccd.shape[::-1]) + 1) / 2
    places = np.array([wcs.xyToradec(x, y, units="deg") for wcs in model.wcs.values()])
    apart = np.linalg.norm(unit_vectors(places) - center, axis=-1) / radius
    near = apart < min(2 * apart.min() + _SAME_PLACE, _OTHER_PLACE)
    return list(itertools.compress(chips, near))


def _typical_properties(model: "piff.PSF", path: Path) -> dict[str, float]:
    names = sorted(set(model.interp_property_names) - {"u", "v", "x", "y", "chipnum"})
    typical = {name: float(np.median([star[name] for star in model.stars])) for name in names}
    for name, value in typical.items():
        which = "that has no colour from several bands" if _COLOUR.search(name) else ""
        warnings.warn(
            f"{path} varies with {name}: its stars' median, {value:.3g}, is used for every "
            f"object {which}".rstrip(),
            InputWarning,
            stacklevel=2,
        )
    return typical
