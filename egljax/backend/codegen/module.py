"""A whole kernel: the function of one object, and the loop that calls it for each row.

It is ``kernel(count, places, scratch)``. ``places`` holds the address of each argument and then of
each result, and after those the bytes from each one's row to the next: zero, if it is shared.
"""

import math
import platform
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain
from typing import Any

import numpy as np

from egljax.backend.codegen.arithmetic import compute
from egljax.backend.codegen.control import Branch, Carried, Loop
from egljax.backend.codegen.graph import INDEX, Block, Graph, Node, dense
from egljax.backend.codegen.loops import Fused, copy, pack
from egljax.backend.codegen.memory import ALIGNMENT, Address, Memory, Scratch
from egljax.backend.codegen.primitives import evaluate
from egljax.backend.codegen.products import multiply
from egljax.backend.codegen.schedule import Plan, Step
from egljax.backend.codegen.values import Value, delivered
from egljax.backend.codegen.writer import COUNT, POINTER, Register, Writer, literal

#: Bits of each control register that make subnormal numbers zero, as they are in XLA's code.
_FLUSH_ON_X86, _FLUSH_ON_ARM = 0x8040, 1 << 24
_ASSEMBLED = ("assemble", "deliver")
_MOVABLE = ("map", "reduce", "product", "pack", "assemble")


def assembly(function: Any, width: int) -> tuple[str, tuple[int, ...]]:
    """A jaxpr's kernel for vectors of ``width`` numbers, and which result each output is."""
    graph, given = Graph(width), []
    for kind in function.in_avals:
        node = graph.new("input", kind.dtype, (kind.size,), ())
        given.append(Value(kind.dtype, dense(kind.shape), node))
    found = evaluate(graph, function, given)
    names = [id(name) for name in function.jaxpr.outvars]
    distinct = dict(zip(names, found, strict=True))
    results = [delivered(graph, x, dense(x.shape), padded=False) for x in distinct.values()]
    arrays: list[Node | None] = [*(value.node for value in given), *results]
    plan, memory = Plan(graph, results), Memory(Writer())
    places = Address(Register("%places", POINTER))
    for k, array in enumerate(arrays):
        if array in plan.needed:
            place = memory.load(memory.pointer(places, COUNT, at=k), POINTER)
            memory.addresses[array] = Address(place)
    blocks = Blocks(plan, memory, Register("%scratch", POINTER))
    blocks.write(graph.root)
    driver = _over_rows(len(arrays))
    bits = 32 * width
    text = "\n".join(
        [
            *memory.w.declarations.values(),
            *driver.declarations.values(),
            f"@scratch_size = constant i64 {blocks.scratch.size}",
            "define internal void @one(ptr noalias %places, ptr %scratch) #0 {",
            *memory.w.lines,
            "ret void\n}",
            "define void @kernel(i64 %count, ptr %places, ptr %scratch) #0 {",
            *driver.lines,
            "ret void\n}",
            f'attributes #0 = {{ noinline nounwind "prefer-vector-width"="{bits}" }}',
        ]
    )
    return text, tuple(map(list(distinct).index, names))


def _over_rows(arrays: int) -> Writer:
    w = Writer()
    memory, places = Memory(w), Address(Register("%places", POINTER))

    def advance(counters: list[Register], nothing: list[Register]) -> list[Register]:
        place, stride = (memory.pointer(places, COUNT, [(counters[0], 1)], k) for k in (0, arrays))
        moved = w.put(f"add {memory.load(place, COUNT)}, {memory.load(stride, COUNT).name}", COUNT)
        memory.store(moved, place)
        return nothing

    def go_on(done: Register) -> list[Register]:
        return [w.put(f"icmp slt {done}, %count", np.dtype(bool)), done]

    def row(state: list[Register]) -> list[Register]:
        w.lines.append("call void @one(ptr %places, ptr %scratch)")
        w.nest([arrays], [], advance)
        return go_on(w.put(f"add {state[1]}, 1", COUNT))

    with _flushing_to_zero(memory):
        w.loop(go_on(literal(0, COUNT)), row, may_skip=True)
    return w


@contextmanager
def _flushing_to_zero(memory: Memory) -> Iterator[None]:
    """Code written within runs with no subnormal numbers. The caller's mode is then restored."""
    w = memory.w
    if platform.machine() == "x86_64":
        control = w.put("alloca i32", POINTER)
        w.call("llvm.x86.sse.stmxcsr", None, control)
        before = memory.load(control, INDEX)
        memory.store(w.put(f"or {before}, {_FLUSH_ON_X86}", INDEX), control)
        w.call("llvm.x86.sse.ldmxcsr", None, control)
        yield
        memory.store(before, control)
        w.call("llvm.x86.sse.ldmxcsr", None, control)
    elif platform.machine() in ("aarch64", "arm64"):
        before = w.call("llvm.aarch64.get.fpcr", literal(0, COUNT))
        w.call("llvm.aarch64.set.fpcr", None, w.put(f"or {before}, {_FLUSH_ON_ARM}", COUNT))
        yield
        w.call("llvm.aarch64.set.fpcr", None, before)
    else:
        yield


class Blocks:
    """Writes the blocks of a plan."""

    def __init__(self, plan: Plan, memory: Memory, scratch: Register) -> None:
        self.plan, self.graph, self.memory, self.w = plan, plan.graph, memory, memory.w
        self.scratch, self._start = Scratch(), scratch
        #: Arrays that are made within another, at some element of it.
        self._parents: dict[Node, tuple[Node, int]] = {}

    def write(self, block: Block) -> None:
        """Write one block. An array has scratch from its first writing to its last reading."""
        steps = self.plan.steps(block)
        for node in (node for step in steps for node in step.nodes if node.op in _ASSEMBLED):
            for move in node.detail:
                source = None if move.in_place is None else move.source.node
                if source and source.op in _MOVABLE and source.block is block:
                    self._parents.setdefault(source, (node, move.in_place))
        last = {buffer: k for k, step in enumerate(steps) for buffer in self._buffers_used(step)}
        taken: dict[int, list[tuple[int, int]]] = {}
        for k, step in enumerate(steps):
            for node in self._written(step):
                buffer, offset = self._buffer(node)
                if buffer not in self.memory.addresses:
                    size = self._size(buffer) * (2 if self._is_carried(buffer) else 1)
                    start = self.scratch.take(size)
                    self.memory.addresses[buffer] = Address(self._start, start)
                    taken.setdefault(last[buffer], []).append((start, size))
                base, start = self.memory.addresses[buffer]
                self.memory.addresses[node] = Address(base, start + offset * node.dtype.itemsize)
            self._step(step)
            for start, size in taken.pop(k, ()):
                self.scratch.give_back(start, size)

    def _size(self, node: Node) -> int:
        size = math.prod(self.graph.padded(node.shape)) * node.dtype.itemsize
        return size + -size % ALIGNMENT

    def _buffer(self, node: Node) -> tuple[Node, int]:
        """The array that holds this one, and where."""
        offset = 0
        while node in self._parents:
            node, further = self._parents[node]
            offset += further
        return node, offset

    def _is_carried(self, node: Node) -> bool:
        return node.op == "result" and isinstance(node.detail[1], Carried)

    def _written(self, step: Step) -> list[Node]:
        inner = step.nodes[0].detail if step.nodes else None
        if isinstance(inner, Loop):
            results = [x.result for x in inner.carried if x.current in self.plan.needed]
            results += [x.result for x in inner.stacked if x.result in self.plan.needed]
        elif isinstance(inner, Branch):
            results = [x.result for x in inner.chosen if x.result in self.plan.needed]
        else:
            results = step.stored
        return [node for node in results if node.shape]

    def _buffers_used(self, step: Step) -> Iterator[Node]:
        reads = (self.plan.reads[node] for node in chain(step.scalars, step.nodes))
        for node in chain(self._written(step), *reads):
            if node.shape:
                yield self._buffer(node)[0]
                if self._is_carried(node):  # a loop that never turns leaves it where it was
                    yield node.detail[1].first

    def _step(self, step: Step) -> None:
        memory, graph = self.memory, self.graph
        for node in step.scalars:
            if node.op == "load":
                shifts = [(memory.scalar(shift), 1) for shift in node.inputs[1:]]
                place = memory.pointer(
                    memory.address(node.inputs[0]), node.dtype, shifts, node.detail
                )
                memory.registers[node] = memory.load(place, node.dtype)
            else:
                given = map(memory.scalar, node.inputs)
                memory.registers[node] = compute(self.w, node.detail, node.dtype, *given)
        if not step.nodes:
            return
        node = step.nodes[0]
        if node.op in _ASSEMBLED:
            for move in node.detail:
                if move.in_place is None or self._parents.get(move.source.node) != (
                    node,
                    move.in_place,
                ):
                    copy(graph, memory, node, move)
        elif node.op == "pack":
            pack(graph, memory, node)
        elif node.op == "product":
            multiply(graph, memory, node)
        elif node.op == "loop":
            self._loop(node.detail)
        elif node.op == "branch":
            self._branch(memory.scalar(node.inputs[0]), node.detail)
        else:
            Fused(graph, memory, step).write()

    def _loop(self, loop: Loop) -> None:
        """An array that is carried is written to each of two places in turn, and never copied."""
        memory, needed = self.memory, self.plan.needed
        carried = [item for item in loop.carried if item.current in needed]
        scalars, arrays = ([x for x in carried if bool(x.first.shape) == kind] for kind in (0, 1))
        state = [memory.scalar(item.first) for item in scalars]
        for item in arrays:
            base, start = memory.address(item.result)
            places = (Address(base, start + k * self._size(item.result)) for k in range(2))
            state += [memory.pointer(x, POINTER) for x in (memory.address(item.first), *places)]

        def split(state: list[Register]) -> list[list[Register]]:
            return [state[k : k + 3] for k in range(len(scalars), len(state), 3)]

        def turn(state: list[Register]) -> list[Register]:
            memory.registers.update(zip((item.current for item in scalars), state, strict=False))
            for item, (current, following, _) in zip(arrays, split(state), strict=True):
                memory.addresses[item.current] = Address(current)
                memory.addresses[item.following] = Address(following)
            for stack in (stack for stack in loop.stacked if stack.result in needed):
                assert loop.turn is not None
                terms = [(memory.scalar(loop.turn), stack.stride)]
                place = memory.pointer(memory.address(stack.result), stack.part.dtype, terms)
                memory.addresses[stack.part] = Address(place)
            self.write(loop.body)
            swapped = [x for _, written, spare in split(state) for x in (written, spare, written)]
            return [memory.scalar(item.following) for item in scalars] + swapped

        state = self.w.loop(
            state, turn, may_skip=scalars[0].first.op != "constant" or state[0].name == "0"
        )
        memory.registers.update(zip((item.result for item in scalars), state, strict=False))
        for item, (current, _, _) in zip(arrays, split(state), strict=True):
            memory.addresses[item.result] = Address(current)

    def _branch(self, condition: Register, branch: Branch) -> None:
        w, memory = self.w, self.memory
        chosen = [item for item in branch.chosen if item.result in self.plan.needed]
        *labels, after = (w.name("b") for _ in range(3))
        w.lines.append(f"br {condition}, label %{labels[1]}, label %{labels[0]}")
        ends = []
        for k, block in enumerate(branch.blocks):
            w.begin(labels[k])
            for item in (item for item in chosen if item.result.shape):
                memory.addresses[item.options[k]] = memory.address(item.result)
            self.write(block)
            ends.append(w.label)
            w.lines.append(f"br label %{after}")
        w.begin(after)
        for item in (item for item in chosen if not item.result.shape):
            sources = zip(map(memory.scalar, item.options), ends, strict=True)
            memory.registers[item.result] = w.put(w.merged(*sources), item.result.dtype)
