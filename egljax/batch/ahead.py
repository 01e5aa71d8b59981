"""Compiling ahead of a run, by measuring two made-up objects that are laid out as its own are."""

from dataclasses import dataclass

import numpy as np

from egljax.batch.catalog import measure
from egljax.data.limits import MAX_EXPOSURES, MAX_STAMP_SIDE, whole_number
from egljax.data.observations import Observations
from egljax.data.settings import CalibrationSettings, FitSettings


@dataclass(frozen=True)
class Kind:
    """All that compiled code depends on in the data."""

    side: int
    psf_side: int  # zero for no PSF
    exposures: int
    bands: int
    one_psf: bool
    one_weight: bool
    correlated: bool

    def __post_init__(self) -> None:
        whole_number("a stamp's side", self.side, 8, MAX_STAMP_SIDE)
        whole_number("the PSF's side", self.psf_side, 0, MAX_STAMP_SIDE)
        whole_number("exposures", self.exposures, 1, MAX_EXPOSURES)
        whole_number("bands", self.bands, 1, self.exposures)


def compile_for(kind: Kind, fit: FitSettings, calibration: CalibrationSettings | None) -> None:
    """Leave the code for this kind of data in the cache."""

    def blobs(side: int, sigma: float) -> np.ndarray:
        profile = np.exp(-((np.arange(side) - (side - 1) / 2) ** 2) / (2 * sigma**2))
        return np.tile(np.outer(profile, profile), (2, kind.exposures, 1, 1)).astype(np.float32)

    image = 100 * blobs(kind.side, 2.5)
    image[1, :, kind.side // 2, kind.side // 2] = np.nan  # the Fourier engine hands this one over
    psf = blobs(kind.psf_side, 1.5) if kind.psf_side else None
    band = np.tile(np.arange(kind.exposures) % kind.bands, (2, 1)).astype(str)
    observations = Observations(
        image,
        1.0 if kind.one_weight else np.ones_like(image),
        psf=psf[0, 0] if psf is not None and kind.one_psf else psf,
        correlation=blobs(5, 0.5) if kind.correlated else None,
        band=band if kind.bands > 1 else None,
    )
    measure(observations, fit, calibration, sky_weights=True)
