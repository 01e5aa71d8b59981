"""Checks of parameter values, made wherever the values are known (so not under jit or grad)."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from egljax.errors import InputError


def require(holds: Callable[..., Any], message: str, *values: Any) -> None:
    """Refuse with ``message`` unless ``holds`` is true of every element of ``values``."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values)):
        return
    if not np.all(holds(*(np.asarray(value, float) for value in values))):
        raise InputError(message)


def as_floats(name: str, value: Any) -> jax.Array:
    if isinstance(value, np.ndarray):
        value = value.astype(value.dtype.newbyteorder("="))  # FITS data are big-endian
    try:
        array = jax.numpy.asarray(value)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a number or an array of numbers") from None
    return array if jax.numpy.issubdtype(array.dtype, np.floating) else array.astype(float)


def as_finite(name: str, value: Any) -> jax.Array:
    array = as_floats(name, value)
    require(np.isfinite, f"{name} must be finite", array)
    return array


def as_positive(name: str, value: Any) -> jax.Array:
    array = as_floats(name, value)
    require(lambda v: (v > 0) & np.isfinite(v), f"{name} must be positive and finite", array)
    return array


def as_jacobian(value: Any) -> jax.Array:
    jacobian = as_finite("jacobian", value)
    if jacobian.shape[-2:] != (2, 2):
        raise InputError(f"jacobian must be 2×2, but has shape {jacobian.shape}")
    require(lambda j: abs(np.linalg.det(j)) > 0, "jacobian must be invertible", jacobian)
    return jacobian


def as_pairs(name: str, value: Any) -> jax.Array:
    pairs = as_finite(name, value)
    if pairs.shape[-1:] != (2,):
        raise InputError(
            f"{name} needs two components on its last axis, but has shape {pairs.shape}"
        )
    return pairs


def as_distortion(name: str, value: Any) -> jax.Array:
    e = as_pairs(name, value)
    require(lambda v: np.sum(v**2, -1) < 1, f"{name} is a distortion, so |{name}| must be < 1", e)
    return e


def common_shape(what: str, *shapes: tuple[int, ...]) -> tuple[int, ...]:
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError:
        listed = ", ".join(str(shape) for shape in shapes if shape)
        raise InputError(f"the batch shapes of {what} do not broadcast: {listed}") from None
