"""A whole kernel: the function of one object, and the loop that calls it for each row.

It is ``kernel(count, places, scratch)``. ``places`` holds the address of each argument and then of
each result, and after those the bytes from each one's row to the next: zero, if it is shared.
"""

import platform
from typing import Any

import numpy as np

from egljax.backend.codegen.blocks import Blocks
from egljax.backend.codegen.graph import INDEX, Graph, Node, dense
from egljax.backend.codegen.memory import Address, Memory
from egljax.backend.codegen.primitives import evaluate
from egljax.backend.codegen.schedule import Plan
from egljax.backend.codegen.values import Value, delivered
from egljax.backend.codegen.writer import COUNT, POINTER, Register, Writer, literal

#: Bits of x86's control register. Numbers too small to be normal are zero, as in XLA's code.
_FLUSH_TO_ZERO = 0x8040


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
    control = w.put("alloca i32", POINTER)
    if on_x86 := platform.machine() == "x86_64":
        w.call("llvm.x86.sse.stmxcsr", None, control)
        before = memory.load(control, INDEX)
        memory.store(w.put(f"or {before}, {_FLUSH_TO_ZERO}", INDEX), control)
        w.call("llvm.x86.sse.ldmxcsr", None, control)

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

    w.loop(go_on(literal(0, COUNT)), row, may_skip=True)
    if on_x86:
        memory.store(before, control)
        w.call("llvm.x86.sse.ldmxcsr", None, control)
    return w
