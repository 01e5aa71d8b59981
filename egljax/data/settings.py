"""The settings of each job on stamps, checked once. The commands make their options from them.

Importing it loads neither NumPy nor JAX, so that ``--help`` is quick.
"""

import math
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

from egljax.data.limits import MAX_ORDER, real_number, whole_number
from egljax.errors import InputError

if TYPE_CHECKING:
    from egljax.data.observations import Observations

_WIDEST_MASK = 10.0
#: The calibration's window, in σ of the PSF. A narrower one would amplify the noise without bound.
NARROWEST_WINDOW, _WIDEST_WINDOW = 1.5, 20


class Settings(NamedTuple):
    """The settings of a fit that shape the computation: each combination is compiled once."""

    order: int
    engine: str
    mask_sigma: float
    optimal_test: bool
    psf_order: int | None
    blur: bool


class Rules(NamedTuple):
    """The settings of a fit that are data, as scalar arrays: changing them compiles nothing."""

    f_psf: Any
    fallback: Any
    max_iterations: Any
    max_mask_pixels: Any


@dataclass(frozen=True, kw_only=True)
class FitSettings:
    """The arguments of ``fit`` that are not data."""

    order: int = 4
    """Order of the galaxy's Gauss-Laguerre expansion: higher is less biased and noisier."""
    psf_order: int | None = None
    """Expand the PSF to this order, as the paper does. Without it, the image is used exactly."""
    engine: Literal["pixel", "fourier"] = "pixel"
    """Sum over pixels, or over Fourier modes, which is faster but needs uniform noise."""
    f_psf: float = 1.2
    """The paper's f_PSF, which sets the size of the deconvolved basis."""
    mask_sigma: float | None = None
    """Radius of the fitting mask, in units of the object's size. Without it: 4, or more above
    order 4."""
    fallback: bool = True
    """Where the full order finds no shape, return that of a lower order, flagged."""
    optimal_test: bool = False
    """Use the paper's optimal quadrupole test in place of b20 = 0."""
    blur: bool = False
    """Apply the paper's remedy for Airy wings to the PSF, which must be expanded."""
    max_iterations: int = 20
    """Most Newton steps in one attempt."""
    max_mask_pixels: int = 500_000
    """Most pixels in a fitting mask; an object with more is flagged TooLarge."""
    dtype: Any = "float32"
    """The precision of the arithmetic: "float32" or "float64"."""

    def __post_init__(self) -> None:
        checked = vars(self)
        checked["order"] = whole_number("order", self.order, 2, MAX_ORDER)
        if self.psf_order is not None:
            checked["psf_order"] = whole_number("psf_order", self.psf_order, 2, MAX_ORDER)
        if self.engine not in ("pixel", "fourier"):
            raise InputError(f'engine must be "pixel" or "fourier", not {self.engine!r}')
        if self.mask_sigma is not None:
            checked["mask_sigma"] = real_number("mask_sigma", self.mask_sigma, 1, _WIDEST_MASK)
        if self.blur and self.psf_order is None:
            raise InputError(
                "blur is a remedy for a PSF's expansion: give the PSF as an image, with psf_order"
            )
        real_number("f_psf", self.f_psf, 0.1, 100)
        whole_number("max_iterations", self.max_iterations, 1, 1000)
        real_number("max_mask_pixels", self.max_mask_pixels, 1, 1e12)
        checked["dtype"] = _dtype_name(self.dtype)

    @property
    def static(self) -> Settings:
        """The settings that are compiled in."""
        # A mask that ends inside the outermost lobes leaves their coefficients unconstrained.
        radius = self.mask_sigma or max(4.0, round(math.sqrt(2 * self.order + 2) + 0.8, 1))
        optimal, blur = bool(self.optimal_test), bool(self.blur)
        return Settings(self.order, self.engine, radius, optimal, self.psf_order, blur)

    @property
    def rules(self) -> Rules:
        """The settings that are data."""
        import numpy as np

        return Rules(
            np.asarray(self.f_psf, self.dtype),
            np.asarray(bool(self.fallback)),
            np.asarray(self.max_iterations, np.int32),
            np.asarray(self.max_mask_pixels, self.dtype),
        )

    def check_against(self, data: "Observations") -> None:
        """Refuse settings that these data would leave without effect."""
        if self.psf_order is not None and data.psf_model.images is None:
            raise InputError("psf_order expands a PSF image, and none was given")


def _dtype_name(dtype: Any) -> str:
    name = dtype if isinstance(dtype, str) else None
    if name not in ("float32", "float64"):
        import numpy as np

        with suppress(TypeError):
            name = np.dtype(dtype).name
    if name not in ("float32", "float64"):
        raise InputError(f'dtype must be "float32" or "float64", not {dtype!r}')
    return name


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
