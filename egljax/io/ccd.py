"""What every reader of whole images gives: where an image's planes are, and what is known of it."""

import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from egljax.io.fits_file import (
    HduKey,
    ImageHdu,
    OpenFiles,
    Section,
    quantization_steps,
    read_pixels,
    restore_zeros,
)
from egljax.io.mask_bits import MaskBits
from egljax.io.settings import ReadSettings, WeightType
from egljax.io.wcs import SkyMapping


@dataclass(frozen=True)
class Plane:
    """Pixels on disk: here an image HDU. A format that stores them otherwise overrides ``read``."""

    path: Path
    hdu: int
    layer: int = 0
    """The index of the image, if the HDU is a cube."""

    def __str__(self) -> str:
        return f"{self.path.name}[{self.hdu}]"

    def read(self, files: OpenFiles, rows: slice) -> np.ndarray:
        """A range of rows, scaled, with NaN for BLANK."""
        hdu, section = self._section(files, rows)
        values = read_pixels(hdu, section, f"{self.path}[{self.hdu}]", raw=True)
        return values.reshape(-1, hdu.shape[-1])

    def read_map(self, files: OpenFiles, rows: slice) -> np.ndarray:
        """Rows of a weight map or a mask, with the zeros that lossy compression moved put back."""
        values = self.read(files, rows)
        return restore_zeros(values, *self._section(files, rows)) if self._is_hdu else values

    def steps(self, files: OpenFiles, rows: slice) -> np.ndarray | float:
        """The steps to which compression rounded these rows, broadcastable to them; or 0."""
        return quantization_steps(*self._section(files, rows)) if self._is_hdu else 0.0

    @property
    def _is_hdu(self) -> bool:
        return type(self) is Plane

    def _section(self, files: OpenFiles, rows: slice) -> tuple[ImageHdu, Section]:
        hdu = files.hdus(self.path)[self.hdu]
        layer = map(int, np.unravel_index(self.layer, hdu.shape[:-2])) if hdu.shape[:-2] else ()
        return hdu, (*layer, rows)


class PsfFile(NamedTuple):
    """The file, and perhaps the HDU, that holds a PSF."""

    path: Path
    key: HduKey | None = None

    def __str__(self) -> str:
        key = ",".join(map(str, self.key)) if isinstance(self.key, tuple) else self.key
        return f"{self.path}" if key is None else f"{self.path}[{key}]"


@dataclass(frozen=True, kw_only=True)
class Ccd:
    """All that is known of one CCD, or one band of a coadd, without reading its pixels."""

    name: str
    shape: tuple[int, int]
    image: Plane
    place: int = 0
    """The index among the CCDs of its file, from 0."""
    siblings: int = 1
    """The number of CCDs in its file."""
    label: str = ""
    """The HDU's name less words such as SCI, which its planes in other files share."""
    weight: Plane | None = None
    weight_type: WeightType = "ivar"
    mask: Plane | None = None
    mask_bits: MaskBits = field(default_factory=MaskBits)
    segmentation: Plane | None = None
    noise: Plane | None = None
    psf: PsfFile | None = None
    wcs: SkyMapping | None = None
    pixel_scale: float | None = None
    """The side of a pixel, in arcseconds."""
    resampled: bool = False
    """Whether the pixels are no longer a detector's."""
    saturation: float = math.inf
    gain: float | None = None
    """Electrons per count."""
    unit: str = ""
    zero_point: float | None = None
    zero_point_source: str = ""
    flxscale: float | None = None
    """SWarp's card FLXSCALE, which multiplies the counts. A ``flux_scale`` divides them."""
    exposure_time: float | None = None
    band: str = ""
    number: int | None = None
    """CCDNUM, or HST's CCDCHIP."""
    detector: str = ""
    """The detector's name, such as DECam's N2."""
    exposure_number: int | None = None
    settings: ReadSettings = field(default_factory=ReadSettings)
    """The settings that the CCD was listed with, which also say how its PSF is read."""
