"""The settings of each job on stamps, checked once. The commands make their options from them.

It imports neither NumPy nor JAX, so that ``--help`` is quick.
"""

from dataclasses import dataclass
from typing import Literal

from egljax.data.limits import real_number, whole_number

#: The calibration's window, in σ of the PSF. A narrower one would amplify the noise without bound.
NARROWEST_WINDOW, _WIDEST_WINDOW = 1.5, 20


@dataclass(frozen=True)
class CalibrationSettings:
    """The arguments of ``calibrate`` that are not data."""

    window: float = 2.0
    """Size of the calibration's weight, in PSF sizes. Raise it for far larger galaxies."""
    seed: int = 0
    """Seed of the noise that the calibration adds."""

    def __post_init__(self) -> None:
        vars(self).update(
            window=real_number("window", self.window, NARROWEST_WINDOW, _WIDEST_WINDOW),
            seed=whole_number("seed", self.seed, 0, 2**63 - 1),
        )


@dataclass(frozen=True, kw_only=True)
class StampSettings:
    """What goes with a file of stamps, beside the ``ReadSettings`` that any file has."""

    psf: str | None = None
    """FITS file with one PSF image for all stamps, or one for each. Without it: the PSFs in the
    stamps' own file. If there are none, or with `none`, shapes are measured as observed."""
    weight: str | None = None
    """FITS file of weight maps: one for all stamps, or one for each."""
    mask: str | None = None
    """FITS file of masks of bad pixels: one for all stamps, or one for each."""
    noise_rms: float | None = None
    """Standard deviation of a pixel. Without this or weights, it is estimated from each stamp."""
    noise_image: str | None = None
    """FITS file of pure noise, for its correlations: one image for all stamps, or one for each.
    Without it, they are measured from the sky around the objects."""
    noise_check: bool = True
    """Put right the weights that the sky does not bear out, and allow for its correlations."""
    sky: float | None = None
    """Level to subtract from the stamps. Without it, a clear pedestal is found and removed."""
    frame: Literal["pixel", "sky"] | None = None
    """Axes of the shapes. Without it: the sky's (u west, v north) where there is a WCS."""
    coadd: Literal["skip", "use", "only"] | None = None
    """What to do with each object's first cutout. Without it: skip it if it is a coadd."""
