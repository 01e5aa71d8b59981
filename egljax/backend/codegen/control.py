"""Loops and branches."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from egljax.backend.codegen import Unsupported
from egljax.backend.codegen.elementwise import apply
from egljax.backend.codegen.graph import BOOL, INDEX, Block, Graph, Node, Shape, without_units
from egljax.backend.codegen.indexing import dynamic_slice
from egljax.backend.codegen.values import Value, delivered, scalars, suits_scalars, whole

Function = Callable[[list[Value]], list[Value]]


class Carried(NamedTuple):
    """A scalar or an array that a loop hands from each turn to the next."""

    first: Node
    current: Node
    following: Node
    result: Node


class Stacked(NamedTuple):
    """An array that a loop fills, one part on each turn."""

    part: Node
    stride: int
    result: Node


class Loop(NamedTuple):
    """A loop, which turns while the first of what it carries is true."""

    body: Block
    carried: list[Carried]
    stacked: list[Stacked]
    turn: Node | None  # the place of the parts


class Chosen(NamedTuple):
    """A scalar or an array that comes from either branch."""

    options: tuple[Node, ...]
    result: Node


class Branch(NamedTuple):
    """Two blocks, of which one is run. The first is for false."""

    blocks: tuple[Block, ...]
    chosen: list[Chosen]


def _parts(graph: Graph, value: Value) -> list[Node]:
    """The nodes in which a value leaves a block."""
    if suits_scalars(value.shape):
        return scalars(graph, value)
    return [delivered(graph, value, graph.layout(value.shape))]


def _like(graph: Graph, op: str, parts: Sequence[Node]) -> list[Node]:
    return [graph.new(op, part.dtype, part.shape, ()) for part in parts]


def _value(graph: Graph, parts: Sequence[Node], like: Value) -> Value:
    if not parts:
        return like
    if parts[0].shape:
        return whole(graph, parts[0], like.shape)
    return Value.from_scalars(parts, like.shape)


def _loop(
    graph: Graph, state: list[Value], body: Function, length: int | None = None
) -> list[Value]:
    """The last state, and then a stack of each further thing that ``body`` returns.

    The state begins with whether to go on and, if there is a ``length``, the place in the stacks.
    """
    firsts = [_parts(graph, value) for value in state]
    with graph.inside(is_branch=False) as block:
        currents = [_like(graph, "carried", parts) for parts in firsts]
        found = body([_value(graph, *pair) for pair in zip(currents, state, strict=True)])
        followings = [_parts(graph, value) for value in found[: len(state)]]
        shapes = [(length or 0, *value.shape) for value in found[len(state) :]]
        parts = [
            delivered(graph, value, graph.layout(shape)[0], padded=value.items.size > 1)
            for value, shape in zip(found[len(state) :], shapes, strict=True)
        ]
    results = [_like(graph, "result", parts) for parts in firsts]
    rows = zip(firsts, currents, followings, results, strict=True)
    carried = [Carried(*nodes) for row in rows for nodes in zip(*row, strict=True)]
    stacked = [_stack(graph, *pair) for pair in zip(parts, shapes, strict=True)]
    loop = Loop(block, carried, stacked, currents[1][0] if length else None)
    block.owner = graph.new("loop", BOOL, (), (), loop)
    for item in carried:
        item.current.detail = item.result.detail = block.owner, item
    for stack in stacked:
        stack.result.detail = block.owner, stack
    stacks = [whole(graph, x.result, shape) for x, shape in zip(stacked, shapes, strict=True)]
    return [_value(graph, *pair) for pair in zip(results, state, strict=True)] + stacks


def _stack(graph: Graph, part: Node, shape: Shape) -> Stacked:
    real = without_units(shape)
    return Stacked(
        part,
        math.prod(graph.padded(real)[1:]) if real[1:] else 1,
        graph.new("result", part.dtype, real, ()),
    )


def repeat_while(graph: Graph, test: Function, body: Function, state: list[Value]) -> list[Value]:
    """``lax.while_loop``."""
    (go,) = test(state)
    if go.items.size != 1:
        raise Unsupported("a loop under vmap")

    def turn(state: list[Value]) -> list[Value]:
        following = body(state[1:])
        return [*test(following), *following]

    return _loop(graph, [go, *state], turn)[1:]


def scan(
    graph: Graph, body: Function, state: list[Value], rows: list[Value], length: int, reverse: bool
) -> list[Value]:
    """``lax.scan``, of at least one turn."""
    zero = Value.of(0, INDEX)

    def step(place: Value, state: list[Value]) -> list[Value]:
        def row(value: Value) -> Value:
            shape = value.shape[1:]
            starts = [place, *[zero] * len(shape)]
            return dynamic_slice(graph, value, starts, (1, *shape)).reshaped(shape)

        return body([*state, *map(row, rows)])

    def turn(state: list[Value]) -> list[Value]:
        following = apply(graph, "add", state[1], Value.of(-1 if reverse else 1, INDEX))
        go = apply(graph, "ne", following, Value.of(-1 if reverse else length, INDEX))
        return [go, following, *step(state[1], state[2:])]

    if length == 1:
        found = step(zero, state)
        return found[: len(state)] + [x.reshaped((1, *x.shape)) for x in found[len(state) :]]
    start = [Value.of(True, BOOL), Value.of(length - 1 if reverse else 0, INDEX)]
    return _loop(graph, [*start, *state], turn, length)[2:]


def choose(graph: Graph, index: Value, options: Sequence[Callable[[], list[Value]]]) -> list[Value]:
    """``lax.switch``."""
    if index.is_known or len(options) == 1:
        return options[int(np.clip(index.items, 0, len(options) - 1)) if index.is_known else 0]()
    (last,) = scalars(graph, apply(graph, "ge", index, Value.of(len(options) - 1, index.dtype)))
    blocks, sides = [], []
    for side in (lambda: choose(graph, index, options[:-1]), options[-1]):
        with graph.inside(is_branch=True) as block:
            found = side()
            blocks.append(block)
            sides.append([_parts(graph, value) for value in found])
    results = [_like(graph, "result", parts) for parts in sides[0]]
    rows = zip(*sides, results, strict=True)
    chosen = [Chosen((no, yes), out) for row in rows for no, yes, out in zip(*row, strict=True)]
    owner = graph.new("branch", BOOL, (), (last,), Branch(tuple(blocks), chosen))
    for block in blocks:
        block.owner = owner
    for item in chosen:
        item.result.detail = owner, item
    return [_value(graph, *pair) for pair in zip(results, found, strict=True)]
