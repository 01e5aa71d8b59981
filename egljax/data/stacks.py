"""The many forms that an argument may take, each made into a stack over objects and exposures.

A stack is an array of shape (objects, exposures, ...), in which what is shared is a broadcast
view; or, for images of mixed sizes, a ``Ragged`` list. No pixel is read in making one.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from egljax.data.foreign import (
    Numbers,
    Sliceable,
    as_array,
    as_sliceable,
    is_array,
    namespace,
    rank_of,
    unwrap,
)
from egljax.errors import InputError

Shape = tuple[int, ...]
#: The shape of one exposure's value; None stands for any length.
Core = tuple[int | None, ...]
IMAGE: Core = (None, None)
#: ``map_images`` reads about so many pixels at once, which stay in a core's cache.
_PIXELS_AT_ONCE = 1 << 17


class BatchShape(NamedTuple):
    """How many objects there are, and how many exposures each has."""

    exposures: np.ndarray
    has_exposure_axis: bool
    #: The length of that axis, which an array of no objects still has.
    length: int = 1

    @property
    def shape(self) -> tuple[int, int]:
        """The number of objects, and the most exposures that one has."""
        return len(self.exposures), int(self.exposures.max(initial=self.length))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Ragged(Sequence[Sequence[Numbers]]):
    """A list of objects, each with one image for all of its exposures or one for each."""

    rows: Sequence[Sequence[Numbers]]

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: int) -> Sequence[Numbers]:  # type: ignore[override]
        return self.rows[index]

    def __iter__(self) -> Iterator[Sequence[Numbers]]:
        return iter(self.rows)


class OnDisk:
    """A lazy reader, such as an HDF5 data set, seen with axes for objects and exposures."""

    def __init__(self, reader: Sliceable, given: Shape, exposures: int) -> None:
        self._reader, self._given = reader, given
        self.shape = (given[0], exposures, *given[2:])

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: slice) -> np.ndarray:
        values = np.asarray(as_array(self._reader[rows], "an image")).reshape(-1, *self._given[1:])
        return np.broadcast_to(values, (len(values), *self.shape[1:]))


Stack = Numbers | OnDisk | Ragged


def is_shared(stack: Stack) -> bool:
    """Whether one value serves all objects."""
    return isinstance(stack, np.ndarray) and (len(stack) == 1 or stack.strides[0] == 0)


def compact(stack: Numbers) -> np.ndarray:
    """The array with one object, or one exposure, in place of those that share a value."""
    array = np.asarray(stack)
    return array[tuple(slice(None if step else 1) for step in array.strides[:2])]


def plane_of(stack: Stack, index: int, exposure: int) -> np.ndarray:
    """The image of one exposure of one object."""
    row = stack[index] if isinstance(stack, Ragged) else stack[index : index + 1][0]
    return np.asarray(row[exposure % len(row)][...])


def shapes_of(stack: Stack, index: int) -> list[Shape]:
    """The shape of each of an object's images, or the one that they all have."""
    if isinstance(stack, Ragged):
        return [tuple(image.shape) for image in stack[index]]
    return [tuple(stack.shape[2:])]


def rows_of(stack: Stack, which: np.ndarray) -> Numbers | Ragged:
    """The objects with the numbers ``which``. What was shared stays so."""
    if isinstance(stack, Ragged):
        return Ragged([stack[index] for index in which])
    if is_shared(stack) and len(stack):
        return np.broadcast_to(stack[:1], (len(which), *stack.shape[1:]))
    if not len(which) or (np.diff(which) == 1).all():
        start = int(which[0]) if len(which) else 0
        return stack[start : start + len(which)]
    if isinstance(stack, OnDisk):
        return np.concatenate([stack[index : index + 1] for index in which.tolist()])
    return stack[which]


def map_images(
    function: Callable[[Numbers], tuple[Numbers, ...]], stack: Stack, batch: BatchShape
) -> list[Numbers]:
    """Each result of a function of (n, H, W) floats, as an array over objects and exposures.

    The images are read a few at a time, and one that is shared is read once.
    """
    blocks: Iterator[Numbers]
    if isinstance(stack, Ragged) and len(stack):
        blocks, places = _distinct_blocks(stack, batch)
    else:
        stack = np.zeros((0, 1, 1, 1)) if isinstance(stack, Ragged) else stack
        first, places = _distinct(stack[:1]), None
        count = 1 if is_shared(stack) else len(stack)
        step = 1 + _PIXELS_AT_ONCE // math.prod(first.shape[1:])
        blocks = (
            stack[start : min(start + step, count)][:, : first.shape[1]].reshape(
                -1, *first.shape[2:]
            )
            for start in range(0, max(count, 1), step)
        )
    results = []
    for parts in zip(*(function(_as_floats(block)) for block in blocks), strict=True):
        xp = namespace(*parts)
        whole = xp.concatenate(parts)
        core = whole.shape[1:]
        whole = whole.reshape(-1, first.shape[1], *core) if places is None else whole[places]
        results.append(xp.broadcast_to(whole, (*batch.shape, *core)))
    return results


def _distinct(rows: Numbers) -> Numbers:
    return compact(rows) if isinstance(rows, np.ndarray) and len(rows) else rows


def _distinct_blocks(stack: Ragged, batch: BatchShape) -> tuple[Iterator[Numbers], np.ndarray]:
    """A list's distinct images in blocks of one shape, and each exposure's place among them."""
    by_shape: dict[Shape, dict[int, Numbers]] = defaultdict(dict)
    for row in stack:
        for image in row:
            by_shape[image.shape][id(image)] = image
    numbers = {key: n for n, key in enumerate(key for same in by_shape.values() for key in same)}
    exposures = range(batch.shape[1])
    places = np.array([[numbers[id(row[k % len(row)])] for k in exposures] for row in stack])

    def blocks() -> Iterator[Numbers]:
        for shape, same in by_shape.items():
            images, step = list(same.values()), 1 + _PIXELS_AT_ONCE // math.prod(shape)
            for start in range(0, len(images), step):
                yield as_array([image[...] for image in images[start : start + step]], "an image")

    return blocks(), places


def _as_floats(images: Numbers) -> Numbers:
    images = namespace(images).asarray(as_array(images, "an image"))
    return images.astype(np.promote_types(images.dtype, np.float32), copy=False)


def split(name: str, value: object, ranks: tuple[int, ...] = (2,)) -> list:
    """One array of one of these ranks, or several: as a list. No pixel is read.

    The several are an object's exposures or an image's bands, in a list or along a first axis.
    """
    if 2 in ranks and _is_plain_image(value):
        return [value]
    if 2 in ranks and type(value) is list and value and all(map(_is_plain_image, value)):
        return value
    value = unwrap(value)
    if rank_of(value) in ranks:
        return [as_sliceable(value, name)]
    if not isinstance(value, list | tuple):
        whole = as_sliceable(value, name)
        value = (
            [whole[k] for k in range(whole.shape[0])] if rank_of(whole) - 1 in ranks else [whole]
        )
    parts = [as_sliceable(part, name) for part in value]
    for part in parts:
        if len(part.shape) not in ranks:
            axes = " or ".join(map(str, ranks))
            raise InputError(
                f"{name} must have {axes} axes, or one more for several, not the shape {part.shape}"
            )
    return parts


def for_each_band(name: str, value: object, count: int, ranks: tuple[int, ...] = (2,)) -> list:
    """An array for each of ``count`` bands, from one for all or one for each. None stays None."""
    if isinstance(value, list | tuple) and any(part is None for part in value):
        parts = [for_each_band(name, part, 1, ranks)[0] for part in value]
    else:
        parts = [None] if value is None else split(name, value, ranks)
    if len(parts) not in (1, count):
        raise InputError(f"{name} is given for {len(parts)} bands, but the image has {count}")
    return parts * count if len(parts) == 1 else parts


def read_images(image: object) -> tuple[Stack, BatchShape, bool]:
    """The stamps, their number, and whether there is just one, with no axis of objects."""
    image = unwrap(image)
    if not is_array(image):
        if isinstance(image, str | bytes) or not isinstance(image, Sequence):
            raise InputError(
                f"image must be an array or a list of stamps, not {type(image).__name__}"
            )
        if not _is_nested_numbers(image):
            rows = [split(f"stamp {index}", stamp) for index, stamp in enumerate(image)]
            counts = np.array([len(row) for row in rows], int)
            return Ragged(rows), BatchShape(counts, bool(np.any(counts != 1))), False
        image = as_array(image, "image")
    shape = tuple(image.shape)
    if len(shape) not in (2, 3, 4):
        raise InputError(
            f"image must be (H, W), (objects, H, W) or (objects, exposures, H, W), not {shape}"
        )
    count, exposures = (*shape[:-2], 1, 1)[:2]
    batch = BatchShape(np.broadcast_to(exposures, count), len(shape) == 4, max(exposures, 1))
    stack = _spread("image", image, (count, exposures, *shape[-2:]), (count, exposures))
    return stack, batch, len(shape) == 2


def read_stack(name: str, value: object, batch: BatchShape) -> Stack:
    """Images that are one for all, one for each object, or one for each exposure."""
    value = unwrap(value)
    if isinstance(value, list | tuple | Ragged) and not _is_nested_numbers(value):
        return Ragged(_rows(name, value, IMAGE, batch))
    return _read_dense(name, value, IMAGE, batch)


def read_numbers(
    name: str, value: object, core: Core, batch: BatchShape, fill: float = 0
) -> Numbers:
    """Values of the shape ``core`` for every exposure. ``fill`` stands for absent exposures."""
    if isinstance(value, list | tuple) and not _is_regular(value):
        rows = _rows(name, value, core, batch)
        sides = np.max([np.shape(part) for row in rows for part in row], 0) if core else ()
        numbers = np.full((*batch.shape, *sides), float(fill))
        for target, row in zip(numbers, rows, strict=True):
            for k, part in enumerate(row):
                target[(slice(None) if len(row) == 1 else k, *map(slice, part.shape))] = part
        return numbers
    stack = _read_dense(name, as_array(value, name), core, batch)
    assert not isinstance(stack, OnDisk)
    return stack


def read_weight(weight: object, images: Stack, batch: BatchShape) -> Stack:
    """The weights. Those that are one number for an exposure become images of one pixel."""
    weight = unwrap(weight)
    if isinstance(weight, list | tuple | Ragged) and len(weight) and not _is_nested_numbers(weight):
        ranks = {rank_of(_first(entry)) >= 2 for entry in weight}
        if len(ranks) > 1:
            raise InputError("weight mixes numbers and images; give the same kind for all objects")
        are_images = ranks.pop()
    elif isinstance(weight, list | tuple) and not _is_regular(weight):
        are_images = False
    else:
        weight = weight if is_array(weight) else as_array(weight, "weight")
        shape = tuple(weight.shape)
        if len(shape) > 2 and shape[-2:] == (1, 1):
            weight, shape = as_array(weight, "weight")[..., 0, 0], ()
        is_table = batch.has_exposure_axis and len(shape) == 2
        is_table = is_table and all(n in (1, m) for n, m in zip(shape, batch.shape, strict=True))
        if is_table and math.prod(shape) > 1 and shape == shapes_of(images, 0)[0]:
            raise InputError(
                f"weight {shape} could be an image or one number for each exposure; "
                f"give it the shape {(1, 1, *shape)} or {(*shape, 1, 1)}"
            )
        are_images = len(shape) >= 2 and not is_table
    if not are_images:
        return read_numbers("weight", weight, (), batch)[..., None, None]
    weights = read_stack("weight", weight, batch)
    any_ragged = isinstance(weights, Ragged) or isinstance(images, Ragged)
    for index in range(len(images) if any_ragged else min(1, len(images))):
        own, wanted = shapes_of(weights, index), shapes_of(images, index)
        for k in range(max(len(own), len(wanted)) if own != wanted and wanted else 0):
            (height, width), other = own[k % len(own)], wanted[k % len(wanted)]
            if (height, width) != other:
                raise InputError(
                    f"the weight of object {index} is {height}×{width} pixels, "
                    f"but its image is {other[0]}×{other[1]}"
                )
    return weights


def _read_dense(name: str, value: object, core: Core, batch: BatchShape) -> Numbers | OnDisk:
    array = value if is_array(value) else as_array(value, name)
    shape = tuple(array.shape)
    lead, own = shape[: max(0, len(shape) - len(core))], shape[max(0, len(shape) - len(core)) :]
    _check_core(name, own, core)
    count, most = batch.shape
    if len(lead) == 1 and batch.has_exposure_axis and lead[0] == most > 1:
        if most == count:
            raise InputError(
                f"{name} has {most} entries, which could be for the {count} objects or the {most} "
                f"exposures; give it the leading shape ({count}, 1) or (1, {most})"
            )
        lead = (1, most)
    full = (*lead, 1, 1)[:2]
    if len(lead) > 2 or full[0] not in (1, count) or (count and full[1] not in (1, most)):
        objects = f"{count} objects" + (f" of {most} exposures" if most > 1 else "")
        raise InputError(f"{name} has {'×'.join(map(str, lead))} entries, but there are {objects}")
    return _spread(name, array, (*full, *own), (count, most if count else full[1]))


def _spread(name: str, values: Sliceable, given: Shape, lead: Shape) -> Numbers | OnDisk:
    """Values of the ``given`` shape, as a view with a row for each object and exposure."""
    if isinstance(values, jax.core.Tracer):
        return jnp.broadcast_to(jnp.reshape(as_array(values, name), given), (*lead, *given[2:]))
    if not isinstance(values, np.ndarray | np.generic | jax.Array):
        if given[0] > 1:
            return OnDisk(values, given, lead[1])
        values = as_array(values[:], name)
    # A memory map keeps its byte order until a part of it is read.
    array = np.asarray(as_sliceable(values, name)).reshape(given)
    return array if given[:2] == lead else np.broadcast_to(array, (*lead, *given[2:]))


def _rows(name: str, value: Sequence[object], core: Core, batch: BatchShape) -> list[list[Numbers]]:
    count = len(batch.exposures)
    if len(value) != count:
        raise InputError(f"{name} has {len(value)} entries, but there are {count} objects")
    rows = []
    for index, (entry, exposures) in enumerate(zip(value, batch.exposures, strict=True)):
        label = f"{name} of object {index}"
        rows.append(split(label, entry, (len(core),)))
        if len(rows[-1]) not in (1, exposures):
            raise InputError(f"{label} has {len(rows[-1])} entries for {exposures} exposures")
        for part in rows[-1] if core != IMAGE else ():  # an image's rank is already checked
            _check_core(label, tuple(part.shape), core)
    return rows


def _check_core(name: str, shape: Shape, core: Core) -> None:
    if len(shape) != len(core) or any(c not in (None, n) for c, n in zip(core, shape, strict=True)):
        wanted = "an image" if core == IMAGE else f"of shape {core}"
        raise InputError(f"each {name} must be {wanted}, not of shape {shape}")


def _is_plain_image(value: object) -> bool:
    return type(value) is np.ndarray and value.ndim == 2 and value.dtype.kind == "f"


def _is_regular(value: Sequence[object]) -> bool:
    try:
        as_array(value, "")
    except InputError:
        return False
    return True


def _is_nested_numbers(value: Sequence[object]) -> bool:
    """Whether it is one image, typed as a list of lists."""
    first = value[0] if len(value) else None
    return isinstance(first, list | tuple) and len(first) > 0 and np.isscalar(first[0])


def _first(entry: object) -> object:
    return entry[0] if isinstance(entry, list | tuple) and entry else entry
