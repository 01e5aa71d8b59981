"""The many forms that an argument of ``fit`` may take, read a chunk of objects at a time."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from egljax.errors import InputError
from egljax.solver.foreign import as_array, unwrap

Shape = tuple[int, ...]
#: The shape of one exposure's value; None stands for any length.
Core = tuple[int | None, ...]


class Census(NamedTuple):
    """How many objects there are, and how many exposures each has."""

    exposures: np.ndarray
    has_exposure_axis: bool

    def __len__(self) -> int:
        return len(self.exposures)


def is_array(value: Any) -> bool:
    """Whether it has a shape and can be sliced, as a memory map or a lazy reader can."""
    return hasattr(value, "shape") and hasattr(value, "__getitem__")


def _read(value: Any, name: str) -> np.ndarray:
    return np.asarray(as_array(value, name))


class Dense:
    """One array, with axes for objects and exposures or shared along either."""

    def __init__(self, name: str, values: Any, lead: Shape, core: Shape) -> None:
        self.name, self.values, self.lead, self.core = name, values, lead, core
        self.shared = lead[0] == 1

    def shapes(self, index: int, exposures: int) -> list[Shape]:
        """The shape of each of an object's values."""
        return [self.core] * exposures

    def take(self, which: np.ndarray, exposures: int, core: Shape, fill: float) -> np.ndarray:
        """The values of some objects, padded. Shared ones come as a single row."""
        if self.shared:
            values = self.values[:] if len(self.values.shape) else self.values
        elif which[-1] - which[0] == len(which) - 1:
            values = self.values[int(which[0]) : int(which[-1]) + 1]
        else:
            values = [self.values[int(index) : int(index) + 1] for index in which]
        values = _read(values, self.name).reshape(-1, self.lead[1], *self.core)
        if self.lead[1] == 1 or self.lead[1] >= exposures:
            values = np.broadcast_to(values[:, :exposures], (len(values), exposures, *self.core))
        if values.shape[1:] == (exposures, *core):
            return values
        padded = np.full((len(values), exposures, *core), fill, np.promote_types(values.dtype, "f"))
        padded[tuple(slice(side) for side in values.shape)] = values
        return padded

    def extents(self, which: np.ndarray, exposures: int) -> np.ndarray:
        """(width, height) of each image."""
        return np.broadcast_to(np.array(self.core[::-1], float), (1, exposures, 2))


class Ragged:
    """A list of objects, each with one value for all of its exposures or one for each."""

    shared = False

    def __init__(self, name: str, rows: list[Sequence[Any]]) -> None:
        self.name, self.rows = name, rows

    def shapes(self, index: int, exposures: int) -> list[Shape]:
        """The shape of each of an object's values."""
        shapes = [tuple(value.shape) for value in self.rows[index]]
        return shapes * exposures if len(shapes) == 1 else shapes

    def take(self, which: np.ndarray, exposures: int, core: Shape, fill: float) -> np.ndarray:
        """The values of some objects, padded."""
        double = any(self.rows[index][0].dtype != np.float32 for index in which)
        padded = np.full((len(which), exposures, *core), fill, float if double else np.float32)
        for row, index in zip(padded, which, strict=True):
            values = self.rows[index]
            for k, value in enumerate(values):
                value = value if type(value) is np.ndarray else _read(value[...], self.name)
                target = row if len(values) == 1 else row[k : k + 1]
                target[(slice(None), *map(slice, value.shape))] = value
        return padded

    def extents(self, which: np.ndarray, exposures: int) -> np.ndarray:
        """(width, height) of each image."""
        extents = np.ones((len(which), exposures, 2))
        for row, index in zip(extents, which, strict=True):
            shapes = self.shapes(index, exposures)
            row[: len(shapes)] = [shape[::-1] for shape in shapes]
        return extents


Argument = Dense | Ragged


def _entries(name: str, value: Any, rank: int) -> list[Any]:
    """One object's value for each exposure, or a single one for all."""
    value = unwrap(value)
    if isinstance(value, list | tuple) and value and rank == 2 and is_array(unwrap(value[0])):
        parts = [unwrap(part) for part in value]
        if all(is_array(part) and len(part.shape) == 2 for part in parts):
            return [part if _is_real(part) else _read(part, name) for part in parts]
    if not (is_array(value) and _is_real(value)):
        value = _read(value, name)
    if len(value.shape) not in (rank, rank + 1):
        raise InputError(f"{name} has the shape {value.shape}, which fits no form that is taken")
    return [value] if len(value.shape) == rank else list(value)


def _is_real(value: Any) -> bool:
    return getattr(getattr(value, "dtype", None), "kind", "O") in "fiub"


def read_images(image: Any) -> tuple[Argument, Census, bool]:
    """The stamps, their census, and whether there is just one, with no axis of objects."""
    image = unwrap(image)
    if not is_array(image):
        if isinstance(image, str | bytes) or not isinstance(image, Sequence):
            raise InputError(
                f"image must be an array or a list of stamps, not {type(image).__name__}"
            )
        if _is_nested_numbers(image):
            image = _read(image, "image")
    if not is_array(image):
        rows = [_entries(f"stamp {index}", stamp, 2) for index, stamp in enumerate(image)]
        counts = np.array([len(row) for row in rows], int)
        return Ragged("image", rows), Census(counts, bool(np.any(counts != 1))), False  # type: ignore[arg-type]
    shape = tuple(image.shape)
    if len(shape) not in (2, 3, 4):
        raise InputError(
            f"image must be (H, W), (objects, H, W) or (objects, exposures, H, W), not {shape}"
        )
    lead = (*shape[:-2], 1, 1)[:2]
    census = Census(np.broadcast_to(lead[1], lead[0]), len(shape) == 4)
    return Dense("image", image, lead, shape[-2:]), census, len(shape) == 2


def read_argument(name: str, value: Any, core: Core, census: Census) -> Argument:
    """A value that is one for all, one for each object, or one for each exposure."""
    value = unwrap(value)
    if isinstance(value, list | tuple):
        is_one_array = _is_nested_numbers if core == (None, None) else _is_regular
        if not is_one_array(value):
            return _read_ragged(name, value, core, census)
    if not is_array(value) or len(value.shape) <= len(core):
        value = _read(value, name)
    shape = tuple(value.shape)
    lead, own = shape[: max(0, len(shape) - len(core))], shape[max(0, len(shape) - len(core)) :]
    _check_core(name, own, core)
    count, most = len(census), int(census.exposures.max(initial=1))
    if len(lead) == 1 and census.has_exposure_axis and lead[0] == most > 1:
        if most == count:
            raise InputError(
                f"{name} has {most} entries, which could be for the {count} objects or the {most} "
                f"exposures; give it the leading shape ({count}, 1) or (1, {most})"
            )
        lead = (1, most)
    full = (*lead, 1, 1)[:2]
    if len(lead) > 2 or full[0] not in (1, count) or full[1] not in (1, most):
        objects = f"{count} objects" + (f" of {most} exposures" if most > 1 else "")
        raise InputError(f"{name} has {'×'.join(map(str, lead))} entries, but there are {objects}")
    return Dense(name, value, full, own)


def _read_ragged(name: str, value: Sequence[Any], core: Core, census: Census) -> Ragged:
    if len(value) != len(census):
        raise InputError(f"{name} has {len(value)} entries, but there are {len(census)} objects")
    rows: list[Sequence[Any]] = []
    for index, (entry, exposures) in enumerate(zip(value, census.exposures, strict=True)):
        label = f"{name} of object {index}"
        rows.append(_entries(label, entry, len(core)))
        if len(rows[-1]) not in (1, exposures):
            raise InputError(f"{label} has {len(rows[-1])} entries for {exposures} exposures")
        for part in rows[-1]:
            _check_core(label, tuple(part.shape), core)
    return Ragged(name, rows)


def _check_core(name: str, shape: Shape, core: Core) -> None:
    if len(shape) != len(core) or any(c not in (None, n) for c, n in zip(core, shape, strict=True)):
        wanted = "an image" if core == (None, None) else f"of shape {core}"
        raise InputError(f"each {name} must be {wanted}, not of shape {shape}")


def _is_regular(value: Sequence[Any]) -> bool:
    try:
        return np.asarray(value).dtype != object
    except ValueError:
        return False


def _is_nested_numbers(value: Any) -> bool:
    """Whether it is one image, typed as a list of lists."""
    first = value[0] if len(value) else None
    return isinstance(first, list | tuple) and len(first) > 0 and np.isscalar(first[0])


def read_weight(weight: Any, images: Argument, census: Census) -> tuple[Argument, bool]:
    """The weights, and whether they are images rather than one number for each exposure."""
    weight = unwrap(weight)
    if isinstance(weight, list | tuple) and len(weight) and not _is_nested_numbers(weight):
        ranks = {len(getattr(unwrap(_first(entry)), "shape", ())) >= 2 for entry in weight}
        if len(ranks) > 1:
            raise InputError("weight mixes numbers and images; give the same kind for all objects")
        are_images = ranks.pop()
    elif isinstance(weight, list | tuple) and not _is_regular(weight):
        are_images = False
    else:
        weight = weight if is_array(weight) else _read(weight, "weight")
        shape = tuple(weight.shape)
        if len(shape) > 2 and shape[-2:] == (1, 1):
            weight, shape = _read(weight, "weight")[..., 0, 0], ()
        stamp = images.shapes(0, 1)[0] if len(census) else ()
        table = (len(census), int(census.exposures.max(initial=1)))
        is_table = census.has_exposure_axis and len(shape) == 2
        is_table = is_table and all(n in (1, most) for n, most in zip(shape, table, strict=True))
        if is_table and shape == stamp and math.prod(shape) > 1:
            raise InputError(
                f"weight {shape} could be an image or one number for each exposure; "
                f"give it the shape {(1, 1, *shape)} or {(*shape, 1, 1)}"
            )
        are_images = len(shape) >= 2 and not is_table
    weights = read_argument("weight", weight, (None, None) if are_images else (), census)
    if are_images:
        both_dense = isinstance(weights, Dense) and isinstance(images, Dense)
        for index in range(min(1, len(census)) if both_dense else len(census)):
            exposures = int(census.exposures[index])
            given, wanted = weights.shapes(index, exposures), images.shapes(index, exposures)
            if given != wanted:
                pair = next((a, b) for a, b in zip(given, wanted, strict=True) if a != b)
                raise InputError(
                    f"the weight of object {index} is {pair[0][0]}×{pair[0][1]} pixels, "
                    f"but its image is {pair[1][0]}×{pair[1][1]}"
                )
    return weights, are_images


def _first(entry: Any) -> Any:
    return entry[0] if isinstance(entry, list | tuple) and entry else entry
