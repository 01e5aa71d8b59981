"""Other libraries' images, as plain arrays."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from egljax.errors import InputError

#: Each of astropy's kinds of uncertainty is this power of the standard deviation.
_POWERS = {"std": 1, "var": 2, "ivar": -2}


def unwrap(value: Any) -> Any:
    """The pixels of a ``galsim.Image``, ``NDData`` or masked array, with NaN where masked."""
    if isinstance(value, np.ma.MaskedArray):
        return np.ma.filled(value.astype(np.promote_types(value.dtype, np.float32)), np.nan)
    if isinstance(value, np.ndarray) and hasattr(value, "unmasked"):  # astropy's Masked
        masked: Any = value
        return unwrap(np.ma.masked_array(np.asarray(masked.unmasked), masked.mask))
    if isinstance(value, np.ndarray | jax.Array):
        return value
    if hasattr(value, "bounds") and hasattr(value, "array"):
        return value.array
    if hasattr(value, "uncertainty") and hasattr(value, "data"):
        mask = False if value.mask is None else np.asarray(value.mask) != 0
        return unwrap(np.ma.masked_array(value.data, mask))
    return value


def own_weight(image: Any) -> Any:
    """The inverse variances that an ``NDData``, or a list of them, carries. None if it has none."""
    if isinstance(image, list | tuple):
        weights = [own_weight(entry) for entry in image]
        given = sum(weight is not None for weight in weights)
        if 0 < given < len(weights):
            raise InputError("only some of the images have an uncertainty: give a weight for all")
        return weights if given else None
    uncertainty = getattr(image, "uncertainty", None)
    if uncertainty is None or uncertainty.array is None:
        return None
    power = _POWERS.get(uncertainty.uncertainty_type)
    if power is None:
        raise InputError(
            "the image's uncertainty is of an unknown kind: give a weight, or make it a "
            "StdDevUncertainty, VarianceUncertainty or InverseVariance"
        )
    values = np.asarray(unwrap(uncertainty.array), float)
    if image.unit is not None and uncertainty.unit is not None:
        values = uncertainty.unit.to(image.unit**power, values)
    with np.errstate(all="ignore"):
        # The sign is kept, so that a negative uncertainty is reported.
        return np.broadcast_to(np.sign(values) * abs(values) ** (-2 / power), np.shape(image.data))


def as_array(value: Any, name: str) -> Any:
    """A numpy array of real numbers in this machine's byte order, or a JAX one if it holds any."""
    value = unwrap(value)
    if isinstance(value, list | tuple):
        value = [unwrap(entry) for entry in value]
    try:
        traced = any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(value))
        array = jnp.asarray(value) if traced else np.asarray(value)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not an array: its parts differ in size or kind") from error
    if array.dtype.kind not in "fiub":
        raise InputError(f"{name} must hold real numbers, not {array.dtype}")
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))


def within_float32(weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Weights over the square of a unit for each object, chosen so that float32 holds them."""
    unit = np.ones(len(weight))
    if weight.dtype.itemsize > 4 and weight.dtype.kind == "f" and weight.size:
        axes = tuple(range(1, weight.ndim))
        largest = np.max(weight, axes, where=np.isfinite(weight), initial=0)
        exponent = np.frexp(largest)[1] // 2
        if np.any(abs(exponent) > 30):
            unit = np.ldexp(1.0, np.where(abs(exponent) > 30, exponent, 0))
            weight = weight / np.expand_dims(unit**2, axes)
    return weight, unit
