"""The largest input that is taken, and the checks that hold a number to its range."""

import numbers

from egljax.errors import InputError

MAX_ORDER = 20
MAX_STAMP_SIDE = 1024
MAX_EXPOSURES = 1024
MAX_BANDS = 64


def whole_number(name: str, value: object, least: int, most: int) -> int:
    """The value as an int, or an InputError if it is not a whole number in range."""
    if not isinstance(value, numbers.Integral) or not least <= int(value) <= most:
        raise InputError(f"{name} must be a whole number from {least} to {most}, not {value!r}")
    return int(value)


def real_number(name: str, value: object, least: float, most: float) -> float:
    """The value as a float, or an InputError if it is not a number in range."""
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
