"""Operations on each element, and reductions."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from egljax.backend.codegen.graph import (
    BOOL,
    Graph,
    Node,
    Operand,
    Shape,
    inputs_of,
    known,
    unrepeated,
    without_units,
)
from egljax.backend.codegen.values import Value, has_rows, operand, scalars, suits_scalars, whole

COMPARISONS = {
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "eq": np.equal,
    "ne": np.not_equal,
}
#: What NumPy does as JAX would, so that it can be done now to numbers that are known.
_FOLDED: dict[str, Callable[..., Any]] = COMPARISONS | {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "max": np.maximum,
    "min": np.minimum,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
    "not": np.invert,
    "neg": np.negative,
    "abs": np.abs,
    "sqrt": np.sqrt,
    "floor": np.floor,
    "exp": np.exp,
    "log": np.log,
    "select": np.where,
    "convert": lambda x: x,
}


class Reduction(NamedTuple):
    """A reduction, which keeps the first ``kept`` axes and, unless ``across``, the last."""

    op: str
    domain: Shape
    kept: int
    across: bool
    operand: Operand


def apply(graph: Graph, op: str, *values: Value, dtype: np.dtype | None = None) -> Value:
    """``op`` on each element. Its type is by default that of the last operand."""
    dtype = BOOL if op in COMPARISONS else values[-1].dtype if dtype is None else dtype
    shapes = {value.shape for value in values}
    shape = shapes.pop() if len(shapes) == 1 else np.broadcast_shapes(*shapes)
    if not shape:
        return Value.from_scalars(
            [scalar(graph, op, dtype, *(scalars(graph, x)[0] for x in values))]
        )
    values = tuple(value.arranged(unrepeated) for value in values)
    if op in _FOLDED and all(value.is_known for value in values):
        return Value(dtype, _folded(op, dtype, [x.items for x in values])).broadcast(shape)
    numbers = [x.items.flat[0] if x.is_known and x.items.size == 1 else None for x in values]
    if (unchanged := _unchanged(op, numbers, op == "select" and _same(*values[1:]))) is not None:
        return values[unchanged].broadcast(shape)
    small = np.broadcast_shapes(shape and (1,) * len(shape), *(value.shape for value in values))
    values = tuple(value.broadcast(small) for value in values)
    if suits_scalars(small, any(value.node for value in values)):
        columns = zip(*(scalars(graph, value) for value in values), strict=True)
        found = Value.from_scalars([scalar(graph, op, dtype, *row) for row in columns], small)
        return found.broadcast(shape)
    values = tuple(value.reshaped(without_units(small)) for value in values)
    last = _best_last_axis(graph, values)
    values = tuple(value.arranged(lambda x: x.swapaxes(last, -1)) for value in values)
    operands = tuple(operand(graph, value) for value in values)
    node = graph.node("map", dtype, values[0].shape, inputs_of(*operands), (op, operands))
    found = whole(graph, node, node.shape).arranged(lambda x: x.swapaxes(last, -1))
    return found.reshaped(small).broadcast(shape)


def scalar(graph: Graph, op: str, dtype: np.dtype, *nodes: Node) -> Node:
    """``op`` on scalars."""
    numbers = [known(node) for node in nodes]
    if op in _FOLDED and all(number is not None for number in numbers):
        return graph.constant(_folded(op, dtype, numbers), dtype)
    unchanged = _unchanged(op, numbers, op == "select" and nodes[1] is nodes[2])
    return graph.node("scalar", dtype, (), nodes, op) if unchanged is None else nodes[unchanged]


def _folded(op: str, dtype: np.dtype, numbers: Sequence[Any]) -> np.ndarray:
    with np.errstate(all="ignore"):
        found = np.asarray(_FOLDED[op](*numbers))
        if found.dtype.kind == "f" and dtype.kind in "iu":
            limits = np.iinfo(dtype)
            found = np.clip(np.nan_to_num(found.astype(np.longdouble)), limits.min, limits.max)
        return found.astype(dtype)


def _unchanged(op: str, numbers: Sequence[Any], same_choices: bool) -> int | None:
    """Which operand is the result, given those that are known."""
    if op == "select":
        return 1 if same_choices else None if numbers[0] is None else 2 - int(numbers[0])
    for k, number in enumerate(numbers):
        if number is None:
            continue
        if op in ("and", "or") and number.dtype == BOOL:
            return 1 - k if number == (op == "and") else k
        if (
            number == 1
            if op == "mul"
            else number == 0 and (op in ("add", "or") or (op, k) == ("sub", 1))
        ):
            return 1 - k
    return None


def _same(first: Value, second: Value) -> bool:
    alike = first[2:] == second[2:] and first.is_known == second.is_known
    return alike and np.array_equal(first.items, second.items)


def _best_last_axis(graph: Graph, values: Sequence[Value]) -> int:
    """The axis to lay vectors along. An operand that does not lie so has to be copied."""
    shape = values[0].shape
    if all(map(has_rows, values)):
        return len(shape) - 1

    def cost(axis: int) -> float:
        vectors = math.prod(shape) / shape[axis] * math.ceil(shape[axis] / graph.width)
        return 3 * vectors + sum(unrepeated(x.items).size for x in values if not has_rows(x, axis))

    return min(reversed(range(len(shape))), key=cost)


def neutral(op: str, dtype: np.dtype) -> Any:
    """What a reduction begins with."""
    if op in ("max", "min") and dtype != BOOL:
        limits = (
            (-np.inf, np.inf) if dtype.kind == "f" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
        )
        return limits[op == "min"]
    return ~dtype.type(0) if op in ("and", "min") else op == "mul"


def reduce(graph: Graph, op: str, value: Value, axes: Sequence[int]) -> Value:
    """The reduction over some axes."""
    dtype, full = value.dtype, value.shape
    shape = tuple(length for axis, length in enumerate(full) if axis not in axes)
    if not value.items.size:
        return Value.of(neutral(op, dtype), dtype).broadcast(shape)
    real = [axis for axis, length in enumerate(full) if length > 1]
    value, axes = value.reshaped(without_units(full)), [real.index(k) for k in axes if k in real]
    if not axes:
        return value.reshaped(shape)
    kept = [axis for axis in range(len(real)) if axis not in axes]
    if value.is_known:
        return Value.of(_FOLDED[op].reduce(value.items, tuple(axes)), dtype).reshaped(shape)  # type: ignore[attr-defined]
    if suits_scalars(value.shape, value.node is not None):
        nodes = scalars(graph, value.arranged(lambda x: x.transpose(*kept, *axes)))
        count, join = len(nodes) // math.prod(shape), partial(scalar, graph, op, dtype)
        rows = [in_pairs(join, nodes[k : k + count]) for k in range(0, len(nodes), count)]
        return Value.from_scalars(rows, shape)
    last = _best_last_axis(graph, [value])
    outer = [axis for axis in kept if axis != last]
    order = [*outer, *(axis for axis in sorted(axes) if axis != last), last]
    value = value.arranged(lambda x: x.transpose(order))
    detail = Reduction(op, value.shape, len(outer), last in axes, operand(graph, value))
    left = [axis for axis in order if axis in kept]
    own = tuple(value.shape[order.index(axis)] for axis in left)
    node = graph.node("reduce", dtype, own, inputs_of(detail.operand), detail)
    return whole(graph, node, own).arranged(lambda x: x.transpose(np.argsort(left))).reshaped(shape)


def in_pairs(join: Callable[[Node, Node], Node], nodes: Sequence[Node]) -> Node:
    """The nodes joined as a balanced tree, which the processor finishes soonest."""
    half = len(nodes) // 2
    return join(in_pairs(join, nodes[:half]), in_pairs(join, nodes[half:])) if half else nodes[0]
