"""Other libraries' images, as plain arrays."""

from typing import TYPE_CHECKING, Protocol, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np

from egljax.errors import InputError

if TYPE_CHECKING:
    import galsim

#: An argument as a user may give it: numbers, arrays, other libraries' images, or lists of them.
Given = object
Numbers = np.ndarray | jax.Array

#: Each of astropy's kinds of uncertainty is this power of the standard deviation.
_POWERS = {"std": 1, "var": 2, "ivar": -2}


class Sliceable(Protocol):
    """An array, a memory map or a lazy reader."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The length of each axis."""

    def __getitem__(self, which: int | slice, /) -> object: ...


def is_array(value: object) -> TypeGuard[Sliceable]:
    """Whether it has a shape and can be sliced."""
    return hasattr(value, "shape") and hasattr(value, "__getitem__")


def is_galsim_image(value: object) -> "TypeGuard[galsim.Image]":
    """Told by its attributes, so that GalSim need not be installed."""
    return hasattr(value, "bounds") and hasattr(value, "array")


def unwrap(value: Given) -> Given:
    """The pixels of a ``galsim.Image``, ``NDData`` or masked array, with NaN where masked."""
    if isinstance(value, np.ma.MaskedArray):
        return np.ma.filled(value.astype(np.promote_types(value.dtype, np.float32)), np.nan)
    if isinstance(value, np.ndarray) and hasattr(value, "unmasked"):  # astropy's Masked
        mask = getattr(value, "mask", False)
        return unwrap(np.ma.masked_array(np.asarray(value.unmasked), mask))
    if isinstance(value, np.ndarray | jax.Array):
        return value
    if is_galsim_image(value):
        return value.array
    if hasattr(value, "uncertainty") and hasattr(value, "data") and hasattr(value, "mask"):
        mask = False if value.mask is None else np.asarray(value.mask) != 0
        return unwrap(np.ma.masked_array(value.data, mask))
    return value


def own_weight(image: Given) -> Given:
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
    unit, shape = getattr(image, "unit", None), np.shape(getattr(image, "data", values))
    if unit is not None and uncertainty.unit is not None:
        values = uncertainty.unit.to(unit**power, values)
    with np.errstate(all="ignore"):
        # The sign is kept, so that a negative uncertainty is reported.
        return np.broadcast_to(np.sign(values) * abs(values) ** (-2 / power), shape)


def as_array(value: Given, name: str) -> Numbers:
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
