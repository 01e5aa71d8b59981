"""How a loop finds its operands: the pattern in an array of places."""

import math
from typing import NamedTuple

import numpy as np

from egljax.backend.codegen.graph import INDEX, Node, dense


class Offsets(NamedTuple):
    """base + Σ stride × counter. With a table, that is the entry which holds the offset."""

    base: int
    strides: tuple[int, ...]
    table: bytes | None = None

    @classmethod
    def of(cls, places: np.ndarray) -> "Offsets":
        """Those that give ``places``, with one counter for each axis."""
        strides = [stride_along(places, axis) for axis in range(places.ndim)]
        if None not in strides:
            return cls(int(places.flat[0]), tuple(stride or 0 for stride in strides))
        table = places[tuple(slice(1 if stride == 0 else None) for stride in strides)]
        entries = cls.of(np.broadcast_to(dense(table.shape), places.shape))
        return entries._replace(table=table.astype(INDEX).tobytes())


class Access(NamedTuple):
    """Rows of an array. Along one, ``step`` is 1, or 0 if one element stands for all."""

    node: Node | None  # None for the array that is being written
    rows: Offsets
    step: int
    shift: Node | None = None  # added to every place
    moved_by: "Access | None" = None  # an array of further shifts, one for each row

    @property
    def inputs(self) -> tuple[Node, ...]:
        """The nodes that it reads."""
        own = tuple(node for node in (self.node, self.shift) if node is not None)
        return own + (self.moved_by.inputs if self.moved_by else ())


#: A scalar stands for every element.
Operand = Node | Access


def inputs_of(*operands: Operand) -> tuple[Node, ...]:
    """The nodes that some operands read."""
    return tuple(n for x in operands for n in (x.inputs if isinstance(x, Access) else (x,)))


def stride_along(places: np.ndarray, axis: int) -> int | None:
    """The step from each place to the next, if it is the same everywhere."""
    if places.shape[axis] == 1 or places.strides[axis] == 0:
        return 0
    places = unrepeated(places).swapaxes(0, axis)
    steps = places[1:] - places[:-1]
    first = int(steps.flat[0])
    return first if (steps == first).all() else None


def unrepeated(items: np.ndarray) -> np.ndarray:
    """The array with each axis that was broadcast cut back to one element."""
    if 0 not in items.strides:
        return items
    return items[tuple(slice(None if stride else 1) for stride in items.strides)]


def run_length(places: np.ndarray, steps: tuple[int, ...] = (1,)) -> int:
    """The longest equal pieces of the rows within which places go up by one of the steps."""
    differences = np.diff(places.reshape(-1, places.shape[-1]))
    breaks = (np.flatnonzero((differences != step).any(0)) + 1 for step in steps)
    return max(math.gcd(places.shape[-1], *found.tolist()) for found in breaks)
