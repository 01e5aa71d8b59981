"""The settings of a fit, checked once, and the limits on its input."""

import math
import numbers
from typing import Any, NamedTuple

import numpy as np

from egljax.errors import InputError
from egljax.solver.search import Rules

MAX_ORDER = 20
MAX_STAMP_SIDE = 1024
MAX_EXPOSURES = 1024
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
    f_psf: float, fallback: bool, max_iterations: int, max_mask_pixels: int, dtype: Any
) -> Rules:
    """The settings that are data, or an error that names the wrong one."""
    values = (
        np.asarray(real_number("f_psf", f_psf, 0.1, 100), dtype),
        np.asarray(bool(fallback)),
        np.asarray(whole_number("max_iterations", max_iterations, 1, 1000), np.int32),
        np.asarray(real_number("max_mask_pixels", max_mask_pixels, 1, 1e12), dtype),
    )
    return Rules(*values)  # type: ignore[arg-type]


def whole_number(name: str, value: Any, least: int, most: int) -> int:
    """``value``, if it is an integer in range."""
    if not isinstance(value, numbers.Integral) or not least <= int(value) <= most:
        raise InputError(f"{name} must be a whole number from {least} to {most}, not {value!r}")
    return int(value)


def real_number(name: str, value: Any, least: float, most: float) -> float:
    """``value``, if it is a number in range."""
    if not isinstance(value, numbers.Real) or not least <= float(value) <= most:
        raise InputError(f"{name} must be a number from {least:g} to {most:g}, not {value!r}")
    return float(value)


def check_size(what: str, exposures: int, height: int, width: int) -> None:
    """Refuse an empty stamp, or one past the limits."""
    if min(exposures, height, width) < 1:
        raise InputError(f"{what} is empty: {exposures} exposures of {height}×{width} pixels")
    if max(height, width) > MAX_STAMP_SIDE:
        raise InputError(
            f"{what} is {height}×{width} pixels, and the limit is {MAX_STAMP_SIDE} on a side; "
            "for a whole CCD, use `egljax field`"
        )
    if exposures > MAX_EXPOSURES:
        raise InputError(f"{what} has {exposures} exposures, and the limit is {MAX_EXPOSURES}")


def check_combination(settings: Settings, psf_is_image: bool, noise: Any, noise_power: Any) -> None:
    """Refuse arguments that would be ignored."""
    if settings.psf_order is not None and not psf_is_image:
        raise InputError("psf_order expands a PSF image, and none was given")
    if noise is not None and noise_power is not None:
        raise InputError("give noise or noise_power, not both")
    if (noise is not None or noise_power is not None) and settings.engine != "fourier":
        raise InputError('correlated noise needs engine="fourier"')
