"""The program as a graph: scalars, which live in registers, and arrays, which live in scratch.

A loop finds its operands by the pattern in an array of places, which count elements, not bytes.
"""

import math
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

Shape = tuple[int, ...]
INDEX, BOOL = np.dtype(np.int32), np.dtype(bool)
_LARGEST_HOISTED = 512


@dataclass(eq=False)
class Block:
    """The whole program, the body of a loop or a branch."""

    parent: "Block | None"
    depth: int
    #: Work that would give the same in a block further out is moved there, but not out of a branch.
    is_branch: bool
    owner: "Node | None" = None


@dataclass(eq=False, slots=True, repr=False)
class Node:
    """A scalar, if its shape is empty. No axis of an array has length one."""

    op: str
    dtype: np.dtype
    shape: Shape
    inputs: tuple["Node", ...]
    detail: Any
    block: Block
    number: int


@dataclass
class Graph:
    """Makes nodes, each distinct one once."""

    width: int  # of a vector, in numbers
    root: Block = field(default_factory=lambda: Block(None, 0, True))

    def __post_init__(self) -> None:
        self.block = self._floor = self.root
        self._known: dict[Hashable, Node] = {}
        self._layouts: dict[Shape, np.ndarray] = {}
        self._count = 0

    def new(
        self, op: str, dtype: np.dtype, shape: Shape, inputs: tuple[Node, ...], detail: Any = None
    ) -> Node:
        """A node of its own, in the current block."""
        self._count += 1
        return Node(op, dtype, shape, inputs, detail, self.block, self._count)

    def node(
        self, op: str, dtype: np.dtype, shape: Shape, inputs: tuple[Node, ...], detail: Hashable
    ) -> Node:
        """The node that computes this, as far out of loops as its inputs allow."""
        # A large array is made again sooner than it is fetched, and a loop may not turn at all.
        floor = self.block if math.prod(shape) > _LARGEST_HOISTED else self._floor
        block = floor if inputs else self.root
        for given in inputs:
            if given.block.depth > block.depth:
                block = given.block
        key = (op, dtype, shape, inputs, detail, block)
        if (found := self._known.get(key)) is None:
            found = self._known[key] = self.new(op, dtype, shape, inputs, detail)
            found.block = block
        return found

    def constant(self, value: Any, dtype: np.dtype) -> Node:
        """A scalar that is known now."""
        return self.node("constant", dtype, (), (), np.asarray(value, dtype).tobytes())

    @contextmanager
    def inside(self, is_branch: bool) -> Iterator[Block]:
        """Make a block within the current one current."""
        before = self.block, self._floor
        self.block = Block(self.block, self.block.depth + 1, is_branch)
        self._floor = self.block if is_branch else self._floor
        yield self.block
        self.block, self._floor = before

    @property
    def registers(self) -> int:
        """How many vectors to keep at hand. Processors with narrow ones have fewer."""
        return 20 if self.width >= 16 else 16

    def lanes(self, length: int) -> int:
        """The width of the vectors that cover a row."""
        return min(self.width, 1 << (length - 1).bit_length())

    def padded(self, shape: Shape) -> Shape:
        """The shape in scratch, where every row is a whole number of vectors."""
        return (*shape[:-1], shape[-1] + -shape[-1] % self.lanes(shape[-1])) if shape else ()

    def layout(self, shape: Shape) -> np.ndarray:
        """The place in scratch of each element of an array."""
        if shape not in self._layouts:
            real = without_units(shape)
            whole = dense(self.padded(real))
            self._layouts[shape] = (whole[..., : real[-1]] if real else whole).reshape(shape)
        return self._layouts[shape]


def dense(shape: Shape) -> np.ndarray:
    """The place of each element of an array that has no padding."""
    return np.arange(math.prod(shape), dtype=INDEX).reshape(shape)


def without_units(shape: Shape) -> Shape:
    """The shape without its axes of length one."""
    return tuple(length for length in shape if length != 1)


def known(node: Node) -> Any:
    """The value of a constant, or else None."""
    return np.frombuffer(node.detail, node.dtype)[0] if node.op == "constant" else None


class Offsets(NamedTuple):
    """base + Σ stride × counter. With a table, that is the entry which holds the offset."""

    base: int
    strides: tuple[int, ...]
    table: bytes | None = None

    @classmethod
    def of(cls, places: np.ndarray) -> "Offsets":
        """The offsets that give ``places``, with one counter for each axis."""
        strides = [stride_along(places, axis) for axis in range(places.ndim)]
        if None not in strides:
            return cls(int(places.flat[0]), tuple(stride or 0 for stride in strides))
        table = places[tuple(slice(1 if stride == 0 else None) for stride in strides)]
        entries = cls.of(np.broadcast_to(dense(table.shape), places.shape))
        return entries._replace(table=table.astype(INDEX).tobytes())


class Access(NamedTuple):
    """The rows of an array. Along one, ``step`` is 1, or 0 if one element stands for all."""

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
