"""The code of a block: its steps in order, the room for their arrays, and its inner blocks."""

import math
from collections.abc import Iterator
from itertools import chain

from egljax.backend.codegen.arithmetic import compute
from egljax.backend.codegen.control import Branch, Carried, Loop
from egljax.backend.codegen.copies import copy, pack
from egljax.backend.codegen.fused import Fused
from egljax.backend.codegen.graph import Block, Node
from egljax.backend.codegen.memory import ALIGNMENT, Address, Memory, Scratch
from egljax.backend.codegen.schedule import Plan, Step
from egljax.backend.codegen.tiles import multiply
from egljax.backend.codegen.writer import POINTER, Register

_ASSEMBLED = ("assemble", "deliver")
_MOVABLE = ("map", "reduce", "product", "pack", "assemble")


class Blocks:
    """Writes the blocks of a plan."""

    def __init__(self, plan: Plan, memory: Memory, scratch: Register) -> None:
        self.plan, self.graph, self.memory, self.w = plan, plan.graph, memory, memory.w
        self.scratch, self._start = Scratch(), scratch
        #: Arrays that are made within another, at some element of it.
        self._homes: dict[Node, tuple[Node, int]] = {}

    def write(self, block: Block) -> None:
        """One block. An array has room from its first writing to its last reading."""
        steps = self.plan.steps(block)
        for node in (node for step in steps for node in step.nodes if node.op in _ASSEMBLED):
            for move in node.detail:
                source = None if move.home is None else move.source.node
                if source and source.op in _MOVABLE and source.block is block:
                    self._homes.setdefault(source, (node, move.home))
        last = {room: k for k, step in enumerate(steps) for room in self._rooms_used(step)}
        taken: dict[int, list[tuple[int, int]]] = {}
        for k, step in enumerate(steps):
            for node in self._written(step):
                room, offset = self._room(node)
                if room not in self.memory.addresses:
                    size = self._size(room) * (2 if self._is_carried(room) else 1)
                    start = self.scratch.take(size)
                    self.memory.addresses[room] = Address(self._start, start)
                    taken.setdefault(last[room], []).append((start, size))
                base, start = self.memory.addresses[room]
                self.memory.addresses[node] = Address(base, start + offset * node.dtype.itemsize)
            self._step(step)
            for start, size in taken.pop(k, ()):
                self.scratch.give_back(start, size)

    def _size(self, node: Node) -> int:
        size = math.prod(self.graph.padded(node.shape)) * node.dtype.itemsize
        return size + -size % ALIGNMENT

    def _room(self, node: Node) -> tuple[Node, int]:
        """The array that holds this one, and where."""
        offset = 0
        while node in self._homes:
            node, further = self._homes[node]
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

    def _rooms_used(self, step: Step) -> Iterator[Node]:
        reads = (self.plan.reads[node] for node in chain(step.scalars, step.nodes))
        for node in chain(self._written(step), *reads):
            if node.shape:
                yield self._room(node)[0]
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
                if move.home is None or self._homes.get(move.source.node) != (node, move.home):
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
