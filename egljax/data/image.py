"""``Image``: a whole picture, with all that is needed to measure it."""

from dataclasses import KW_ONLY, dataclass
from typing import Protocol

import numpy as np

from egljax.errors import InputError
from egljax.noise.model import Noise
from egljax.psf.model import PsfModel


class WorldCoordinates(Protocol):
    """Where pixels lie on the sky. Pixels count from 0, and angles are degrees."""

    def to_sky(self, xy: np.ndarray) -> np.ndarray:
        """(n, 2) pixel positions as right ascension and declination."""

    def to_pixel(self, radec: np.ndarray) -> np.ndarray:
        """(n, 2) sky positions as pixels; NaN for those far off the image."""

    def jacobian(self, xy: np.ndarray) -> np.ndarray:
        """(n, 2, 2): arcseconds west and north per pixel."""


@dataclass(frozen=True, eq=False)
class Image:
    """One CCD or one band of a coadd, or a range of its rows. The arrays are (H, W)."""

    counts: np.ndarray
    """Finite everywhere."""
    good: np.ndarray
    """False where a pixel is masked, saturated, blank or without weight."""
    saturated: np.ndarray
    noise: Noise = Noise()  # noqa: RUF009
    """As its file or its user states it, until it is held to the pixels."""
    _: KW_ONLY
    noise_image: np.ndarray | None = None
    """Pure noise that went through the same processing as the counts."""
    psf: PsfModel | None = None
    wcs: WorldCoordinates | None = None
    band: str = ""
    zero_point: float | None = None
    """The magnitude of one count."""
    name: str = "the image"
    first_row: int = 0
    """The row of the whole picture at which the arrays begin."""

    def __post_init__(self) -> None:
        if self.counts.ndim != 2:
            raise InputError(f"{self.name} is not a 2-D image")
        for member in ("good", "saturated", "noise_image"):
            plane = getattr(self, member)
            if plane is not None and plane.shape != self.shape:
                raise InputError(
                    f"{self.name} has the shape {self.shape}, but its {member} has {plane.shape}"
                )

    @property
    def shape(self) -> tuple[int, int]:
        """Rows and columns."""
        return self.counts.shape[0], self.counts.shape[1]
