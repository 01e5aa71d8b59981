"""Other libraries' images, as plain arrays, with the weights and frames that they carry."""

from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple, Protocol, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np

from egljax.errors import InputError

if TYPE_CHECKING:
    import galsim

    from egljax.data.stacks import BatchShape

#: An argument as a user may give it: numbers, arrays, other libraries' images, or lists of them.
Given = object
Numbers = np.ndarray | jax.Array

#: Each of astropy's kinds of uncertainty is this power of the standard deviation.
_POWERS = {"std": 1, "var": 2, "ivar": -2}
#: A PSF whose axes differ from its image's by less than this is not turned.
_SAME_AXES = 1e-4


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
    """Whether it has a ``galsim.Image``'s attributes, so that GalSim need not be installed."""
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


def as_sliceable(value: Given, name: str) -> Sliceable:
    """An array of real numbers. A memory map or a lazy reader stays as it is, and is not read."""
    value = unwrap(value)
    if not is_array(value):
        return as_array(value, name)
    if (dtype := getattr(value, "dtype", None)) is None:
        return value
    kind = getattr(dtype, "kind", None)  # a tensor of another library has none
    if kind is None:
        return as_array(value, name)
    if kind not in "fiub":
        raise InputError(f"{name} must hold real numbers, not {dtype}")
    return value


def rank_of(value: Given) -> int:
    """The number of axes of an array. Lists are judged by their first entries."""
    value = unwrap(value)
    if isinstance(value, list | tuple):
        return 1 + rank_of(value[0]) if value else 1
    return len(value.shape) if is_array(value) else 0


def namespace(*values: object) -> ModuleType:
    """``jax.numpy`` if any of the values is being traced, and otherwise NumPy."""
    return jnp if any(isinstance(value, jax.core.Tracer) for value in values) else np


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


class GalsimFrames(NamedTuple):
    """What the WCS of each ``galsim.Image`` says. None stands for nothing, or for the default."""

    #: From each exposure's pixels to the first exposure's.
    jacobian: np.ndarray | None = None
    offset: np.ndarray | None = None
    psf_oversampling: np.ndarray | None = None
    #: The PSFs on the axes of their images, if any had others.
    psf: list[list[np.ndarray]] | None = None


def read_frames(image: object, psf: object, batch: "BatchShape") -> GalsimFrames:
    """The frames of images that are all GalSim's, and all have a WCS."""
    images = _by_exposure(image, batch)
    if images is None:
        return GalsimFrames()
    local = _jacobians(images, batch)
    jacobian = np.linalg.solve(local[:, :1], local)
    frames = GalsimFrames()
    if not np.allclose(jacobian, np.eye(2), rtol=0, atol=1e-9):
        frames = frames._replace(jacobian=jacobian)
    if batch.shape[1] > 1:
        offset = np.zeros((*batch.shape, 2))
        for target, row, own in zip(offset, images, local, strict=True):
            target[: len(row)] = _offsets(row, own)
        frames = frames._replace(offset=offset)
    psfs = _by_exposure(psf, batch)
    if psfs is None:
        return frames
    own = _jacobians(psfs, batch)
    # GalSim gives a scale of 1 to an image whose file has none.
    unscaled = (own == np.eye(2)).all((2, 3), keepdims=True)
    to_psf = np.where(unscaled, np.eye(2), np.linalg.solve(own, local))
    factor = np.sqrt(abs(np.linalg.det(to_psf)))
    turn = to_psf / factor[..., None, None]
    frames = frames._replace(psf_oversampling=factor)
    if np.allclose(turn, np.eye(2), rtol=0, atol=_SAME_AXES):
        return frames
    turned = [list(map(_turned, row, each)) for row, each in zip(psfs, turn, strict=True)]
    return frames._replace(psf=turned)


def _by_exposure(value: object, batch: "BatchShape") -> "list[list[galsim.Image]] | None":
    first = value
    while isinstance(first, list | tuple) and first:
        first = first[0]
    if not is_galsim_image(first):
        return None
    entries = value if isinstance(value, list | tuple) else [value] * batch.shape[0]
    rows = [list(entry) if isinstance(entry, list | tuple) else [entry] for entry in entries]
    if not all(is_galsim_image(one) and one.wcs is not None for row in rows for one in row):
        return None
    pairs = zip(rows, batch.exposures, strict=True)
    return [row * count if len(row) == 1 else row for row, count in pairs] or None


def _jacobians(images: "list[list[galsim.Image]]", batch: "BatchShape") -> np.ndarray:
    jacobians = np.tile(np.eye(2), (*batch.shape, 1, 1))
    for target, row in zip(jacobians, images, strict=True):
        target[: len(row)] = [one.wcs.jacobian(one.true_center).getMatrix() for one in row]
    if not (abs(np.linalg.det(jacobians)) > 0).all():
        raise InputError("a galsim.Image has a singular WCS")
    return jacobians


def _offsets(row: "list[galsim.Image]", jacobians: np.ndarray) -> np.ndarray:
    """Each exposure's pixel at one point of the sky."""
    middles = (np.array([one.array.shape[::-1] for one in row]) - 1) / 2
    if any(one.wcs.isLocal() for one in row):
        # With no origin, GalSim draws an object at the middle of each image.
        alike = np.allclose(jacobians[: len(row)], jacobians[0])
        return 0 * middles if alike else middles
    point = row[0].wcs.toWorld(row[0].true_center)
    moves = (one.wcs.toImage(point) - one.true_center for one in row)
    return middles + np.array([(move.x, move.y) for move in moves])


def _turned(psf: "galsim.Image", turn: np.ndarray) -> np.ndarray:
    """The PSF at ``turn`` @ (x, y) from its middle, by band-limited interpolation."""
    pixels = np.asarray(psf.array, float)
    y, x = (np.arange(side) - (side - 1) / 2 for side in pixels.shape)
    across, down = turn @ np.reshape(np.meshgrid(x, y), (2, -1))
    values = np.sum((np.sinc(down[:, None] - y) @ pixels) * np.sinc(across[:, None] - x), 1)
    return values.reshape(pixels.shape)
