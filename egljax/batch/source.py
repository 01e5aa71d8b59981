"""Observations, cut into padded chunks as they are needed."""

import numpy as np

from egljax.basis.expansion import Expansion
from egljax.batch.buckets import Bucket, padded_shape, sort_into_buckets
from egljax.data.foreign import as_array, within_float32
from egljax.data.observations import Observations
from egljax.data.stacks import Ragged, Shape, Stack, is_shared, rows_of, shapes_of
from egljax.observe.psf import PsfImage
from egljax.solver.observation import Observation, Pixels
from egljax.solver.search import Rules


class ChunkSource:
    """The objects of a batch, in buckets. No pixel is read until its chunk is asked for."""

    def __init__(self, observations: Observations) -> None:
        self.data = data = observations[None] if observations.single else observations
        self.buckets = sort_into_buckets(data.image)
        self._psf = None if isinstance(data.psf, Expansion) else data.psf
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
        """Some objects of a bucket, in arrays of ``rows`` rows, or of one where they are shared."""
        data, bucket = self.data, self.buckets[number]
        exposures = bucket.exposures

        def finish(values: np.ndarray, shared: bool = False) -> np.ndarray:
            if len(values) == (1 if shared else rows) and values.dtype == dtype:
                return np.ascontiguousarray(values)
            filled = np.zeros((1 if shared else rows, *values.shape[1:]), dtype)
            with np.errstate(over="ignore"):
                filled[: len(which)] = values
            return filled

        def numbers(stack: Stack, fill: float = 0.0) -> np.ndarray:
            return finish(_padded(stack, which, exposures, shapes_of(stack, 0)[0], fill))

        def images(stack: Stack, shape: Shape, fill: float) -> np.ndarray:
            return finish(_padded(stack, which, exposures, shape, fill), is_shared(stack))

        image = _padded(data.image, which, exposures, bucket.stamp, np.nan)
        if isinstance(data.image, Ragged):
            counts = np.array([len(data.image[index]) for index in which])
            image[np.arange(exposures) >= counts[:, None]] = np.nan
        weight, unit = None, np.ones(1)
        if data.weight is not None:
            shape = (1, 1) if _is_one_number(data.weight) else bucket.stamp
            weight, unit = within_float32(_padded(data.weight, which, exposures, shape, 0.0))
        pixels = Pixels(
            image=finish(image),
            weight=None if weight is None else finish(weight),
            weight_unit=finish(unit),
            extent=finish(_extents(data.image, which, exposures)),
            jacobian=numbers(data.jacobian),
            offset=numbers(data.offset),
            sky=numbers(data.sky),
            gain=numbers(data.gain, 1.0),
        )
        psf: PsfImage | Expansion | None = None
        if isinstance(data.psf, Expansion):
            psf = Expansion(*map(numbers, data.psf))
        elif data.psf is not None:
            shared = is_shared(data.psf) and is_shared(data.psf_oversampling)
            image = _padded(data.psf, which, exposures, self._psf_shapes[number], 0.0)
            origin = (_extents(data.psf, which, exposures) - 1) / 2
            factor = _padded(data.psf_oversampling, which, exposures, (), 1.0)
            psf = PsfImage(*(finish(part, shared) for part in (image, origin, factor)))
        noise, power = (
            None if stack is None else images(stack, _noise_shape(stack, bucket), np.nan)
            for stack in (data.noise, data.noise_power)
        )
        guess = finish(np.asarray(data.guess)[which])
        return Observation(pixels, guess, psf, noise, power, Rules(*(r[None] for r in rules)))


def _padded(
    stack: Stack, which: np.ndarray, exposures: int, core: Shape, fill: float
) -> np.ndarray:
    """The values of some objects, padded. Shared ones come as a single row."""
    rows = rows_of(stack, which[:1] if is_shared(stack) else which)
    if isinstance(rows, Ragged):
        double = any(image.dtype != np.float32 for row in rows for image in row)
        padded = np.full((len(rows), exposures, *core), fill, float if double else np.float32)
        for target, row in zip(padded, rows, strict=True):
            for k, image in enumerate(row):
                image = image if type(image) is np.ndarray else as_array(image[...], "an image")
                target[(slice(None) if len(row) == 1 else k, *map(slice, image.shape))] = image
        return padded
    values = np.asarray(rows)[:, :exposures]
    if values.shape[1:] == (exposures, *core):
        return values
    padded = np.full((len(values), exposures, *core), fill, np.promote_types(values.dtype, "f"))
    padded[tuple(map(slice, values.shape))] = values
    return padded


def _extents(images: Stack, which: np.ndarray, exposures: int) -> np.ndarray:
    """(width, height) of each image."""
    if not isinstance(images, Ragged):
        return np.broadcast_to(np.array(images.shape[:1:-1], float), (1, exposures, 2))
    extents = np.ones((len(which), exposures, 2))
    for row, index in zip(extents, which, strict=True):
        shapes = [shape[::-1] for shape in shapes_of(images, index)]
        row[: exposures if len(shapes) == 1 else len(shapes)] = shapes
    return extents


def _is_one_number(weight: Stack) -> bool:
    return not isinstance(weight, Ragged) and weight.shape[2:] == (1, 1)


def _noise_shape(noise: Stack, bucket: Bucket) -> Shape:
    # One noise image for all may be a whole CCD's, and a power spectrum cannot be padded.
    objects = bucket.objects if isinstance(noise, Ragged) else bucket.objects[:1]
    shapes = {shape for index in objects for shape in shapes_of(noise, index)}
    return shapes.pop() if len(shapes) == 1 else padded_shape(noise, bucket)


def Source(image, weight, *, psf, jacobian, offset, sky, gain, guess, psf_oversampling, noise, noise_power):  # noqa  # fmt: skip
    source = ChunkSource(Observations(**locals()))
    source.psf, source.noise, source.noise_power = source._psf, noise, noise_power
    return source
