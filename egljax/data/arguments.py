"""From the keywords of ``Observations`` to its members: the noise, the PSF, guesses and bands."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from egljax.basis.expansion import Expansion
from egljax.basis.packing import order_of
from egljax.data import limits
from egljax.data.foreign import Given, Numbers, as_array, namespace
from egljax.data.stacks import (
    BatchShape,
    Ragged,
    Stack,
    is_shared,
    map_images,
    read_numbers,
    read_stack,
    shapes_of,
)
from egljax.errors import InputError
from egljax.noise.covariance import (
    IMAGE_LAG,
    STAMP_LAG,
    covariance_of_image,
    covariance_of_power,
    faded,
)
from egljax.noise.model import Noise

_Weights = TypeVar("_Weights", bound=Numbers)

#: The keywords that describe correlated noise. The first two give its level as well.
NOISE_FORMS = ("noise_image", "noise_power", "correlation")
#: A noise image's covariance fades out from this lag on, where it is mostly scatter.
_FADE_LAG = 2


class StampPsf(NamedTuple):
    """The PSF of each exposure of each object. It is a pytree."""

    profile: Stack | Expansion | None
    """Centred images that include the pixel response, an expansion, or None for no PSF."""
    oversampling: Numbers
    """The images' pixels per stamp pixel, along each axis."""

    @property
    def images(self) -> Stack | None:
        """The profile, if it is given as images."""
        return None if isinstance(self.profile, Expansion) else self.profile


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class UsablePixels:
    """An inverse variance of 1 wherever a weight is positive, so the level is ``Noise.unit``.

    It stands for the array of ones and zeros, which would take reading every weight to make.
    """

    weight: Stack | None

    @staticmethod
    def among(weight: _Weights) -> _Weights:
        """That array, for weights that have been read. Those that are faults stay as they are."""
        return namespace(weight).where((weight > 0) & (weight < np.inf), np.float32(1), weight)


def read_noise(weight: Stack | None, batch: BatchShape, **forms: Given) -> Noise:
    """The noise from the weights and at most one of ``NOISE_FORMS``.

    Its ``unit`` has a value for each exposure. A correlation that is unusable is all zeros.
    """
    named = [name for name, value in forms.items() if value is not None]
    if len(named) > 1:
        raise InputError(f"give {named[0]} or {named[1]}, not both")
    if not named:
        return Noise(weight, None, np.broadcast_to(1.0, batch.shape))
    (name,) = named
    stack = read_stack(name, forms[name], batch)
    rows = range(len(stack) if isinstance(stack, Ragged) else 1)
    shapes = {shape for index in rows for shape in shapes_of(stack, index)}
    if any(0 in shape for shape in shapes):
        raise InputError(f"{name} is empty")
    if name == "noise_image" and len(shapes) > 1:
        check_sizes("noise image", stack)
    elif len(shapes) > 1:
        raise InputError(f"the images in {name} must all have one shape")
    if name == "correlation" and any(side % 2 == 0 for shape in shapes for side in shape):
        raise InputError("correlation must have odd sides, with zero lag in the middle")
    with np.errstate(all="ignore"):
        correlation, rms = map_images(partial(_correlation_and_rms, name), stack, batch)
    if name == "correlation":
        return Noise(weight, correlation, np.broadcast_to(1.0, batch.shape))
    return Noise(UsablePixels(weight), correlation, rms)


def _correlation_and_rms(form: str, values: Numbers) -> tuple[Numbers, Numbers]:
    """The correlation, with 1 at zero lag, and the σ of a pixel, for each image of a form."""
    xp = namespace(values)
    # In units of each image's largest value, float32 holds the squares.
    scale = xp.max(xp.where(xp.isfinite(values), abs(values), 0), (-2, -1), keepdims=True)
    scale = xp.where(scale > 0, scale, 1)
    scale = scale if xp is np else jax.lax.stop_gradient(scale)
    covariance = values / scale
    if form == "noise_image":
        covariance = faded(covariance_of_image(covariance, STAMP_LAG), _FADE_LAG)
    elif form == "noise_power":
        covariance, scale = covariance_of_power(covariance, IMAGE_LAG), xp.sqrt(scale)
    variance = covariance[..., covariance.shape[-2] // 2, covariance.shape[-1] // 2, None, None]
    most = 1.001 * variance if form == "correlation" else np.inf
    usable = (variance > 0) & xp.all(abs(covariance) < most, (-2, -1), keepdims=True)
    variance = xp.where(usable, variance, 1)
    correlation = xp.where(usable, covariance / variance, 0).astype(values.dtype)
    return correlation, (scale * xp.sqrt(variance))[..., 0, 0]


def read_psf(psf: Given, oversampling: Given, batch: BatchShape) -> StampPsf:
    """The PSFs from images or expansions. An ``oversampling`` of None is 1."""
    given = 1.0 if oversampling is None else oversampling
    factors = read_numbers("psf_oversampling", given, (), batch, fill=1)
    if isinstance(factors, np.ndarray) and factors.size:
        distinct = factors[:1] if is_shared(factors) else factors
        for extreme in (distinct.min(), distinct.max()):
            limits.real_number("psf_oversampling", float(extreme), 0.1, 100)
    if isinstance(psf, list) and psf and all(isinstance(one, Expansion) for one in psf):
        psf = Expansion._make(map(list, zip(*psf, strict=True)))
    if isinstance(psf, Expansion):
        b = read_numbers("psf.b", psf.b, (None,), batch)
        limits.whole_number("the PSF's order", order_of(b.shape[-1]), 0, limits.MAX_ORDER)
        sigma = read_numbers("psf.sigma", psf.sigma, (), batch)
        return StampPsf(Expansion(b, sigma, read_numbers("psf.eta", psf.eta, (2,), batch)), factors)
    if psf is None:
        return StampPsf(None, factors)
    images = read_stack("psf", psf, batch)
    check_sizes("PSF", images)
    return StampPsf(images, factors)


def check_sizes(noun: str, images: Stack) -> None:
    """Refuse a stack with an empty image, or one past the limits."""
    if not isinstance(images, Ragged):
        if len(images):
            limits.check_size(f"each {noun}", *images.shape[1:])
        return
    first: dict[tuple[int, ...], int] = {}
    for index, row in enumerate(images):
        for shape in [image.shape for image in row] or [(0, 0)]:
            first.setdefault((len(row), *shape), index)
    for sizes, index in first.items():
        limits.check_size(f"{noun} {index}", *sizes)


def read_guess(guess: Given, count: int) -> Numbers:
    """A row of (x, y, sigma, e1, e2) for each object, with NaN for what is to be found."""
    given = as_array((np.nan, np.nan) if guess is None else guess, "guess")
    arrays = namespace(given)
    rows = arrays.atleast_2d(arrays.asarray(given) * 1.0)
    if rows.ndim != 2 or rows.shape[1] not in (2, 3, 5) or len(rows) not in (1, count):
        raise InputError(
            f"guess must be (x, y[, sigma[, e1, e2]]), for all or for each of {count} objects, "
            f"not of shape {given.shape}"
        )
    padded = arrays.pad(rows, ((0, 0), (0, 5 - rows.shape[1])), constant_values=np.nan)
    return arrays.broadcast_to(padded, (count, 5))


def read_bands(
    band: Given, bands: Sequence[str] | None, batch: BatchShape
) -> tuple[Numbers | None, tuple[str, ...]]:
    """Each exposure's place among the names, and the names."""
    if band is None:
        if bands:
            raise InputError("bands lists the names in band, which was not given")
        return None, ()
    places = {name: k for k, name in enumerate(dict.fromkeys(map(_name, bands or ())))}

    def numbered(value: object) -> object:
        if isinstance(value, np.ndarray | jax.Array):
            value = value.tolist()
        if isinstance(value, list | tuple):
            return [numbered(entry) for entry in value]
        if bands is not None and _name(value) not in places:
            raise InputError(f"the band {_name(value)!r} is not among {', '.join(places)}")
        return float(places.setdefault(_name(value), len(places)))

    numbers = numbered(band)
    if len(places) > limits.MAX_BANDS:
        raise InputError(f"there are {len(places)} bands, and the limit is {limits.MAX_BANDS}")
    return read_numbers("band", numbers, (), batch), tuple(places)


def _name(band: object) -> str:
    return (band.decode(errors="replace") if isinstance(band, bytes) else str(band)).strip()
