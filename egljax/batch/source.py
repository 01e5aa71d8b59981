"""Observations, cut into padded chunks as they are needed."""

import math
from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Array
from numpy.typing import DTypeLike

from egljax.basis.expansion import Expansion
from egljax.batch.buckets import Bucket, padded_shape, sort_into_buckets
from egljax.batch.findings import Findings
from egljax.data import screening
from egljax.data.arguments import UsablePixels
from egljax.data.foreign import as_array, within_float32
from egljax.data.observations import Observations
from egljax.data.settings import Rules
from egljax.data.stacks import Ragged, Shape, Stack, is_shared, rows_of, shapes_of
from egljax.noise.covariance import STAMP_LAG
from egljax.noise.model import Noise
from egljax.observe.psf import PsfImage
from egljax.solver.observation import Observation, Pixels

#: Pixels or flux scales beyond this power of two are rescaled, so float32 holds a variance.
_ORDINARY = 25
_ALIGNMENT = 64


class _Screened(NamedTuple):
    """A chunk's pixels and weights, before they are padded to their bucket's size."""

    image: np.ndarray
    weight: np.ndarray | None
    excess_variance: np.ndarray | None
    peak: np.ndarray


class ChunkSource:
    """The objects of a batch, in buckets. No pixel is read until its chunk is asked for.

    With ``sky_weights`` the weights are used as they are, and no shot noise is taken out of them.
    """

    def __init__(self, observations: Observations, *, sky_weights: bool = False) -> None:
        self.data = data = observations[None] if observations.single else observations
        self.buckets = sort_into_buckets(data.image)
        self.findings = Findings(data)
        self._sky_weights = sky_weights or data.weight_is_mask
        self._psf = data.psf_model.images
        self._psf_shapes = [
            () if self._psf is None else padded_shape(self._psf, bucket) for bucket in self.buckets
        ]

    def __len__(self) -> int:
        return len(self.data)

    def pixels_per_object(self, number: int) -> int:
        """How many pixels of image and PSF an object of a bucket has."""
        bucket, psf = self.buckets[number], self._psf_shapes[number]
        own_psf = 0 if self._psf is None or is_shared(self._psf) else np.prod(psf)
        return int(bucket.exposures * (np.prod(bucket.stamp) + own_psf))

    def chunk(
        self, number: int, which: np.ndarray, rows: int, rules: Rules, dtype: np.dtype
    ) -> Observation:
        """The objects ``which`` of a bucket, in arrays of ``rows`` rows; or one row if shared."""
        data, bucket = self.data, self.buckets[number]
        exposures = bucket.exposures

        def finish(values: np.ndarray, shared: bool = False) -> Array:
            """The values in the chunk's type and number of rows, still on the host."""
            if len(values) == (1 if shared else rows) and values.dtype == dtype:
                return cast(Array, np.ascontiguousarray(values))
            filled = _aligned((1 if shared else rows, *values.shape[1:]), dtype)
            with np.errstate(over="ignore"):
                filled[: len(which)] = values
            return cast(Array, filled)

        def stamps(values: np.ndarray, fill: float) -> Array:
            return finish(_grown(values, exposures, bucket.stamp, fill))

        def numbers(stack: Stack, fill: float = 0.0) -> np.ndarray:
            return _padded(stack, which, exposures, shapes_of(stack, 0)[0], fill)

        sky, flux_scale = numbers(data.sky), numbers(data.flux_scale, 1.0)
        image, weight, excess, peak = self._screened(which, bucket, sky)
        counts, per_flux = _unit_of(np.fmax(abs(peak), abs(sky))), _unit_of(flux_scale)
        if (counts != 1).any():
            image = image / counts[..., None, None]
        self.findings.flux_unit[which] = (counts / per_flux)[:, 0]
        unit, weights, correlation = numbers(data.noise.unit, 1.0) / counts, None, None
        if data.weight_is_mask:
            weight = np.ones((1, exposures, 1, 1)) if weight is None else UsablePixels.among(weight)
        if weight is not None:
            weight, root = within_float32(weight)
            weights = finish(weight) if weight.shape[2:] == (1, 1) else stamps(weight, 0.0)
            unit = unit / root[:, None]
        if (lags := data.correlation) is not None:
            # Padding to one side lets any reach share the compiled code.
            margins = [(max(STAMP_LAG - side // 2, 0),) * 2 for side in lags.shape[2:]]
            correlation = finish(np.pad(numbers(lags), [(0, 0), (0, 0), *margins]), is_shared(lags))
        noise = Noise(weights, correlation, finish(unit))
        band = None
        if data.band is not None and len(data.bands) > 1:
            band = finish(numbers(data.band)[..., None] == np.arange(len(data.bands)))
        pixels = Pixels(
            image=stamps(image, np.nan),
            extent=finish(_extents(data.image, which, exposures)),
            jacobian=finish(numbers(data.jacobian)),
            offset=finish(numbers(data.offset)),
            sky=finish(sky / counts),
            flux_scale=finish(flux_scale / per_flux),
            band=band,
        )
        psf: PsfImage | Expansion | None = None
        if isinstance(data.psf, Expansion):
            psf = Expansion._make(finish(numbers(np.asarray(part))) for part in data.psf)
        elif data.psf is not None:
            shared = is_shared(data.psf) and is_shared(data.psf_oversampling)
            image = _padded(data.psf, which, exposures, self._psf_shapes[number], 0.0)
            origin = (_extents(data.psf, which, exposures) - 1) / 2
            factor = numbers(data.psf_oversampling, 1.0)
            psf = PsfImage(*(finish(part, shared) for part in (image, origin, factor)))
        guess, own_rules = finish(np.asarray(data.guess)[which]), Rules(*(r[None] for r in rules))
        excess_variance = None if excess is None else stamps(excess, 1.0)
        return Observation(pixels, guess, psf, noise, own_rules, excess_variance)

    def _screened(self, which: np.ndarray, bucket: Bucket, sky: np.ndarray) -> _Screened:
        """The pixels, less blank exposures and shot noise. What else they show is noted."""
        data, lead = self.data, (len(which), bucket.exposures)
        shape = bucket.stamp if isinstance(data.image, Ragged) else data.image.shape[2:]
        image = _padded(data.image, which, bucket.exposures, shape, np.nan)
        image = image.astype(np.promote_types(image.dtype, np.float32), copy=False)
        if isinstance(data.image, Ragged):
            counts = np.array([len(data.image[index]) for index in which])
            image[np.arange(bucket.exposures) >= counts[:, None]] = np.nan

        def planes(values: np.ndarray) -> np.ndarray:
            core = values.shape[2:]
            return np.broadcast_to(values, (*lead, *core)).reshape(-1, *core)

        weight = maps = excess = None
        if data.weight is not None:
            core = (1, 1) if _is_one_number(data.weight) else shape
            weight = _padded(data.weight, which, bucket.exposures, core, 0.0)
            maps = None if _is_one_number(data.weight) else planes(weight)
        with np.errstate(all="ignore"):
            pixels = (planes(image), maps, planes(sky))
            peaks = screening.find_peaks(*pixels)
            if weight is not None and maps is None:
                peaks.value[~(planes(weight).ravel() > 0)] = np.nan
            blank, clipped = (x.reshape(lead) for x in screening.blank_or_clipped(*pixels, peaks))
            if maps is not None and not self._sky_weights:
                found, even = screening.without_shot_noise(pixels[0], maps, pixels[2], peaks)
                if len(found):
                    weight, excess = maps.astype(float), np.ones(maps.shape, np.float32)
                    excess[found] = np.where(even > 0, even / maps[found], 1)
                    weight[found] = even
                    weight, excess = (x.reshape(*lead, *shape) for x in (weight, excess))
                    excess[~np.isfinite(excess)] = 1
        peak = peaks.value.reshape(lead)
        empty = blank.any(1) & (blank | np.isnan(peak)).all(1)
        if (dropped := blank & ~empty[:, None]).any():
            image = np.where(dropped[..., None, None], np.nan, image)
        self.findings.note(which, empty, np.where(clipped, peak, np.nan))
        return _Screened(image, weight, excess, peak)


def _unit_of(values: np.ndarray) -> np.ndarray:
    """For each object, a power of two near its largest value, or one if that is ordinary."""
    exponent = np.frexp(np.max(values, 1, where=np.isfinite(values), initial=0, keepdims=True))[1]
    return np.ldexp(1.0, np.where(abs(exponent) > _ORDINARY, exponent, 0))


def _padded(
    stack: Stack, which: np.ndarray, exposures: int, core: Shape, fill: float
) -> np.ndarray:
    """The values of the objects ``which``, padded. Shared ones come as a single row."""
    rows = rows_of(stack, which[:1] if is_shared(stack) else which)
    if not isinstance(rows, Ragged):
        return _grown(np.asarray(rows)[:, :exposures], exposures, core, fill)
    double = any(image.dtype != np.float32 for row in rows for image in row)
    padded = _aligned((len(rows), exposures, *core), float if double else np.float32)
    if fill:
        padded.fill(fill)
    for target, row in zip(padded, rows, strict=True):
        for k, image in enumerate(row):
            image = image if type(image) is np.ndarray else as_array(image[...], "an image")
            target[(slice(None) if len(row) == 1 else k, *map(slice, image.shape))] = image
    return padded


def _grown(values: np.ndarray, exposures: int, core: Shape, fill: float) -> np.ndarray:
    if values.shape[1:] == (exposures, *core):
        return values
    padded = np.full((len(values), exposures, *core), fill, np.promote_types(values.dtype, "f"))
    padded[tuple(map(slice, values.shape))] = values
    return padded


def _extents(images: Stack, which: np.ndarray, exposures: int) -> np.ndarray:
    """The (width, height) of each image, in pixels."""
    if not isinstance(images, Ragged):
        return np.broadcast_to(np.array(images.shape[:1:-1], float), (1, exposures, 2))
    shapes: list[Shape] = []
    for own in (shapes_of(images, index) for index in which.tolist()):
        shapes += own * exposures if len(own) == 1 else own + [(1, 1)] * (exposures - len(own))
    return np.array(shapes, float).reshape(len(which), exposures, 2)[..., ::-1]


def _aligned(shape: Shape, dtype: DTypeLike) -> np.ndarray:
    """Zeros that begin on a cache line, which JAX on a CPU takes without a copy."""
    length = math.prod(shape) * np.dtype(dtype).itemsize
    room = np.zeros(length + _ALIGNMENT, np.uint8)
    return room[-room.ctypes.data % _ALIGNMENT :][:length].view(dtype).reshape(shape)


def _is_one_number(weight: Stack | None) -> bool:
    return weight is not None and not isinstance(weight, Ragged) and weight.shape[2:] == (1, 1)
