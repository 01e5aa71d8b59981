"""Piff models, drawn by Piff itself."""

import itertools
import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from egljax.errors import InputError, InputWarning, import_extra
from egljax.io.images.ccd import Ccd

#: The share of a Gaussian's flux in its central pixel, at a FWHM of 3 pixels.
_UNDERSAMPLED_PEAK = 0.098
_SIDE = 48


@dataclass(frozen=True)
class PiffPsf:
    """One chip of a Piff model."""

    model: Any
    chip: int
    properties: dict[str, float]
    oversampling: int = 1
    shape: tuple[int, int] = (_SIDE, _SIDE)

    def draw(self, xy: np.ndarray) -> np.ndarray:
        """Finer sampling comes from interlacing shifted drawings."""
        fine = self.oversampling
        side = _SIDE // fine
        images = np.empty((len(xy), _SIDE, _SIDE), np.float32)
        shifts = ((fine - 1) / 2 - np.arange(fine)) / fine
        # Piff counts pixels from 1.
        for image, (x, y) in zip(images, xy + 1, strict=True):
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


def is_piff(hdus: fits.HDUList) -> bool:
    """Piff names the model's class in a table called PSF."""
    return any(
        hdu.name.upper() == "PSF" and not hdu.is_image and "type" in hdu.columns.names
        for hdu in hdus
    )


def read_piff(path: Path, ccd: Ccd) -> PiffPsf:
    """The chip whose number is the CCD's CCDNUM, or else its place in its file."""
    piff = import_extra("piff", "piff")
    try:
        model = piff.read(str(path))
    except Exception as error:  # Piff has no error class of its own.
        raise InputError(f"{path} cannot be read by Piff: {error}") from error
    chips = [int(chip) for chip in model.wcs]
    if ccd.number in chips:
        chip = ccd.number
    elif len(chips) == ccd.siblings:
        chip = sorted(chips)[ccd.place]
    else:
        raise InputError(f"{path} has chips {chips}, and none is the CCDNUM of {ccd.name}")
    psf = PiffPsf(model, chip, _typical_properties(model, path))
    central = psf.draw(np.array([ccd.shape[::-1]]) / 2)[0]
    return replace(psf, oversampling=2) if central.max() > _UNDERSAMPLED_PEAK else psf


def _typical_properties(model: Any, path: Path) -> dict[str, float]:
    names = sorted(set(model.interp_property_names) - {"u", "v", "x", "y", "chipnum"})
    typical = {name: float(np.median([star[name] for star in model.stars])) for name in names}
    for name, value in typical.items():
        warnings.warn(
            f"{path} varies with {name}: its stars' median, {value:.3g}, is used for every object",
            InputWarning,
            stacklevel=2,
        )
    return typical
