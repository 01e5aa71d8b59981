"""The settings of a fit, checked once."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from egljax.basis.expansion import Expansion
from egljax.data.limits import MAX_ORDER, real_number, whole_number
from egljax.data.observations import Observations
from egljax.errors import InputError
from egljax.solver.search import Rules

MAX_MASK_SIGMA = 10.0

DEFAULT_MAX_ITERATIONS = 20
DEFAULT_MAX_MASK_PIXELS = 500_000


class Settings(NamedTuple):
    """The settings that shape the computation: each combination is compiled once."""

    order: int
    engine: str
    mask_sigma: float
    optimal_test: bool
    psf_order: int | None
    blur: bool

    @classmethod
    def checked(
        cls,
        order: int,
        engine: str,
        mask_sigma: float | None,
        optimal_test: bool,
        psf_order: int | None,
        blur: bool,
    ) -> "Settings":
        """The settings, or an error that names the wrong one."""
        order = whole_number("order", order, 2, MAX_ORDER)
        if psf_order is not None:
            psf_order = whole_number("psf_order", psf_order, 2, MAX_ORDER)
        if engine not in ("pixel", "fourier"):
            raise InputError(f'engine must be "pixel" or "fourier", not {engine!r}')
        if mask_sigma is None:
            # A mask that ends inside the outermost lobes leaves their coefficients unconstrained.
            mask_sigma = max(4.0, round(math.sqrt(2 * order + 2) + 0.8, 1))
        mask_sigma = real_number("mask_sigma", mask_sigma, 1, MAX_MASK_SIGMA)
        if blur and psf_order is None:
            raise InputError(
                "blur is a remedy for a PSF's expansion: give the PSF as an image, with psf_order"
            )
        return cls(order, engine, mask_sigma, bool(optimal_test), psf_order, bool(blur))


def checked_rules(
    f_psf: float, fallback: bool, max_iterations: int, max_mask_pixels: int, dtype: DTypeLike
) -> Rules:
    """The settings that are data, or an error that names the wrong one."""
    values = (
        np.asarray(real_number("f_psf", f_psf, 0.1, 100), dtype),
        np.asarray(bool(fallback)),
        np.asarray(whole_number("max_iterations", max_iterations, 1, 1000), np.int32),
        np.asarray(real_number("max_mask_pixels", max_mask_pixels, 1, 1e12), dtype),
    )
    return Rules(*values)  # type: ignore[arg-type]


def checked_dtype(dtype: DTypeLike) -> np.dtype:
    """float32 or float64."""
    try:
        if np.dtype(dtype) in (np.float32, np.float64):
            return np.dtype(dtype)
    except TypeError:
        pass
    raise InputError(f'dtype must be "float32" or "float64", not {dtype!r}')


@dataclass(frozen=True, kw_only=True)
class FitSettings:
    """The arguments of ``fit`` that are not data."""

    order: int = 4
    psf_order: int | None = None
    engine: str = "pixel"
    f_psf: float = 1.2
    mask_sigma: float | None = None
    fallback: bool = True
    optimal_test: bool = False
    blur: bool = False
    max_iterations: int = DEFAULT_MAX_ITERATIONS
    max_mask_pixels: int = DEFAULT_MAX_MASK_PIXELS
    dtype: str = "float32"

    def __post_init__(self) -> None:
        vars(self)["dtype"] = checked_dtype(self.dtype).name
        _ = self.static, self.rules

    @property
    def static(self) -> Settings:
        """Those that are compiled in."""
        return Settings.checked(
            self.order, self.engine, self.mask_sigma, self.optimal_test, self.psf_order, self.blur
        )

    @property
    def rules(self) -> Rules:
        """Those that are data."""
        return checked_rules(
            self.f_psf, self.fallback, self.max_iterations, self.max_mask_pixels, self.dtype
        )

    def check_against(self, data: Observations) -> None:
        """Refuse settings that these data would leave without effect."""
        if self.psf_order is not None and (data.psf is None or isinstance(data.psf, Expansion)):
            raise InputError("psf_order expands a PSF image, and none was given")
