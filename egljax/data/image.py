"""``Image``: a whole picture, with all that is needed to measure it."""

import math
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from egljax.data.offset import Offset
from egljax.errors import InputError
from egljax.noise.level import Region, roughness
from egljax.noise.measure import measure_noise
from egljax.noise.model import LEAST_WEIGHT, Noise
from egljax.noise.photons import photon_noise
from egljax.psf.model import PsfModel
from egljax.psf.size import TypicalPsf, typical_psf

#: A pixel this many times its noise is a marker, and would swamp its cell in rounding errors.
_MARKER = 1e11
#: So many pixels tell whether an image has noise.
_TELLING_PIXELS = 40_000


class WorldCoordinates(Protocol):
    """Where pixels lie on the sky. Pixels count from 0, and angles are degrees."""

    def to_sky(self, xy: np.ndarray) -> np.ndarray:
        """(n, 2) pixel positions as right ascension and declination."""

    def to_pixel(self, radec: np.ndarray) -> np.ndarray:
        """(n, 2) sky positions as pixels; NaN for those far off the image."""

    def jacobian(self, xy: np.ndarray) -> np.ndarray:
        """(n, 2, 2): arcseconds west and north per pixel."""


class Correction(Protocol):
    """Something on an image that is not the lensed sky. Regions lie within the whole picture."""

    def subtract(self, counts: np.ndarray, region: Region, unit: float) -> None:
        """Take its light, in multiples of ``unit``, from a region's float32 ``counts``."""

    def mask(self, good: np.ndarray, region: Region) -> None:
        """Clear a region's ``good`` where it hides the sky."""


@dataclass(frozen=True, eq=False)
class Image:
    """One CCD or one band of a coadd, or a range of its rows. The arrays are (H, W)."""

    counts: np.ndarray
    """The pixels. A file's are finite; a user's may have NaN, and be a memory map."""
    good: np.ndarray
    """False where a pixel is masked, saturated, blank or without weight."""
    saturated: np.ndarray
    noise: Noise = Noise()  # noqa: RUF009
    """The noise as its file or its user states it, until it is held to the pixels."""
    _: KW_ONLY
    noise_image: np.ndarray | None = None
    """Pure noise that went through the same processing as the counts."""
    photon_noise: float = 0.0
    """The share by which each count above the sky raises a pixel's variance beyond ``noise``."""
    corrections: tuple[Correction, ...] = ()
    """What ``pixels`` takes out of the counts, which are never changed."""
    psf: PsfModel | None = None
    offset: Offset | None = None
    """How far it lies from the grid that it shares with other bands. ``pixels`` ignores it."""
    wcs: WorldCoordinates | None = None
    band: str = ""
    zero_point: float | None = None
    """The magnitude of one count."""
    name: str = "the image"
    first_row: int = 0
    """The row of the whole picture at which the arrays begin."""

    def __post_init__(self) -> None:
        if len(self.counts.shape) != 2:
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

    @classmethod
    def of(cls, counts: Any, noise: Noise, psf: PsfModel | None = None) -> "Image":
        """An image in which only NaN and a weight of zero mask a pixel."""
        good = np.broadcast_to(True, counts.shape)
        return cls(counts, good, np.broadcast_to(False, counts.shape), noise, psf=psf)

    @cached_property
    def typical_weight(self) -> float:
        """The median of the noise's positive ``inverse_variance``."""
        return self.noise.typical_weight()

    @property
    def typical_rms(self) -> float:
        """The σ of a pixel of typical weight, in counts."""
        return float(self.noise.unit) / math.sqrt(self.typical_weight)

    @property
    def psf_model(self) -> PsfModel:
        """The PSF, for an estimator that needs one."""
        if self.psf is None:
            raise InputError(f"{self.name} has no PSF")
        return self.psf

    def typical_psf(self, among: np.ndarray | None = None) -> TypicalPsf:
        """The PSF of median size over the whole image, or ``among`` (n, 2) positions in it."""
        return typical_psf(self.psf_model, self.shape, among)

    def pixels(self, region: Region, unit: float) -> tuple[np.ndarray, np.ndarray]:
        """A region's counts and their σ, in multiples of ``unit``. σ is zero where it is masked."""
        weight, rms = self.noise.inverse_variance, np.float32(self.typical_rms / unit)
        with np.errstate(all="ignore"):
            counts = _scaled(np.asarray(self.counts[region]), 1 / unit)
            usable = abs(counts) < _MARKER * rms
            if any(self.good.strides):
                usable &= self.good[region]
            rows, columns = (
                slice(*part.indices(n)) for part, n in zip(region, self.shape, strict=True)
            )
            for correction in self.corrections:
                correction.subtract(counts, (rows, columns), unit)
                correction.mask(usable, (rows, columns))
            if np.shape(weight) == self.shape:
                weight = _scaled(np.asarray(weight[region]), 1 / self.typical_weight)
                usable &= (weight > LEAST_WEIGHT) & (weight < np.inf)
                rms = rms / np.sqrt(weight)
        return counts, np.asarray(rms) if usable.all() else np.where(usable, rms, np.float32(0))

    def whitened(self, region: Region) -> np.ndarray:
        """A region over its σ. It is not finite where it is masked, or padded with zeros."""
        counts, rms = self.pixels(region, self.typical_rms)
        with np.errstate(all="ignore"):
            counts /= rms
        if not counts.all():
            # Whole numbers are often zero, but seldom all nine of a square.
            flat = np.pad(counts == 0, 1, "edge")
            flat = flat[:-2] & flat[1:-1] & flat[2:]
            counts[flat[:, :-2] & flat[:, 1:-1] & flat[:, 2:]] = np.nan
        return counts

    def is_noisy(self) -> bool:
        """False for an image that shows no noise of its own, such as a model."""
        rough = roughness(self.whitened, self.shape, _TELLING_PIXELS)
        return rough is not None and rough.noisy

    def with_measured_photon_noise(self) -> "Image":
        """A copy with the photon noise that its objects show. Its other noise must be known."""
        share = photon_noise(self.whitened, self.shape)
        return replace(self, photon_noise=share / self.typical_rms)

    def with_correction(self, correction: Correction | None) -> "Image":
        """A copy from whose pixels this is taken too."""
        if correction is None:
            return self
        return replace(self, corrections=(*self.corrections, correction))

    def with_measured_noise(self, *, level_is_stated: bool = True) -> "Image":
        """A copy with the noise that its sky shows, unless that agrees with the stated noise.

        It needs the PSF. An image that has too little sky, or no noise, is returned as it is.
        """
        fit = measure_noise(self.whitened, self.shape, self.typical_psf(), self.noise.correlation)
        if fit is None or (fit.as_stated and level_is_stated):
            return self
        weight = np.ones(()) if self.noise.inverse_variance is None else self.noise.inverse_variance
        return replace(self, noise=Noise(weight, fit.correlation, self.noise.unit * fit.rms))


def _scaled(values: np.ndarray, factor: float) -> np.ndarray:
    """The product in float32, by way of float64 if the factor or the values need it."""
    if values.dtype.itemsize <= 4 and 1e-30 < factor < 1e30:
        return np.multiply(values, np.float32(factor), dtype=np.float32)
    return np.multiply(values, factor, dtype=float).astype(np.float32)
