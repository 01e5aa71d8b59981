"""Arguments with two names: one that says what it is, and a short one with other meanings."""

from typing import TypeVar

from egljax.errors import InputError

Value = TypeVar("Value")


def either(
    name: str, value: Value | None, short: str, other: Value, default: object = None
) -> Value:
    """The value given as ``name``, or else that of ``short``, which has this default."""
    if value is None:
        return other
    if other is not None and not (isinstance(other, int | float) and other == default):
        raise InputError(f"{name} and {short} are two names for one argument: give only {name}")
    return value
