"""Which nodes are needed, in what order, and which of them share a loop."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from egljax.backend.codegen.control import Carried, Chosen, Stacked
from egljax.backend.codegen.graph import (
    Access,
    Block,
    Graph,
    Node,
    Offsets,
    Operand,
    Shape,
    inputs_of,
)

#: These exist before their block begins.
_GIVEN = ("constant", "table", "input", "carried")
_SCALAR = ("scalar", "load")
_LOOPED = ("map", "reduce")
#: More in one loop would not stay in registers.
_MOST_SUMS = 8


class Step(NamedTuple):
    """Some scalars; and then one node, or maps and reductions that share a loop."""

    scalars: list[Node]
    nodes: list[Node]
    stored: list[Node]  # the arrays that it leaves in memory


def domain_of(node: Node) -> Shape:
    """What the loop of a map or a reduction runs over."""
    return node.shape if node.op == "map" else node.detail.domain


def operands_of(node: Node) -> Sequence[Operand]:
    """The operands of a map or a reduction."""
    return node.detail[1] if node.op == "map" else (node.detail.operand,)


class Plan:
    """The nodes that some results need, and what each of them reads."""

    def __init__(self, graph: Graph, results: Sequence[Node]) -> None:
        self.graph = graph
        self.needed: set[Node] = set()
        #: For a loop or a branch, also what its blocks read from the block that it is in.
        self.reads: dict[Node, dict[Node, None]] = defaultdict(dict)
        self._members: dict[Block, list[Node]] = defaultdict(list)
        self._rows: dict[Shape, Offsets] = {}
        pending = list(results)
        while pending:
            if (node := pending.pop()) not in self.needed:
                self.needed.add(node)
                pending.extend(self._follow(node))

    def _follow(self, node: Node) -> list[Node]:
        if node.op in ("result", "carried"):
            owner, item = node.detail
            if isinstance(item, Carried):
                self._note(owner, [item.first])
                self._note_in(owner.detail.body, [item.following])
                return [owner, item.first, item.current, item.following]
            if isinstance(item, Stacked):
                return [owner, item.part, owner.detail.turn]
            assert isinstance(item, Chosen)
            for block, option in zip(owner.detail.blocks, item.options, strict=True):
                self._note_in(block, [option])
            return [owner, *item.options]
        if node.op not in _GIVEN:
            self._members[node.block].append(node)
            self._note(node, node.inputs)
        return [node.detail.carried[0].current] if node.op == "loop" else list(node.inputs)

    def _note(self, node: Node, inputs: Iterable[Node]) -> None:
        self.reads[node].update(dict.fromkeys(x for x in inputs if x.block is node.block))
        self._note_in(node.block, inputs)

    def _note_in(self, block: Block, inputs: Iterable[Node]) -> None:
        for given in inputs:
            if given.block is not block and given.op != "constant":
                inner = block
                while inner.parent is not None and inner.parent is not given.block:
                    inner = inner.parent
                assert inner.owner is not None
                self.reads[inner.owner][given] = None

    def is_whole(self, operand: Operand, domain: Shape) -> bool:
        """Whether a loop reads each element of an array on the turn on which it would make it."""
        if not isinstance(operand, Access) or operand.node is None or operand.node.shape != domain:
            return False
        if domain not in self._rows:
            self._rows[domain] = Offsets.of(self.graph.layout(domain)[..., 0])
        return operand[1:] == (self._rows[domain], 1, None, None)

    def _is_fused(self, given: Node, node: Node) -> bool:
        """Whether ``node`` can have ``given`` made on the way, so that it need not wait for it."""
        if given.op != "map" or node.op not in _LOOPED:
            return given.op in _SCALAR
        uses = (x for x in operands_of(node) if given in inputs_of(x))
        return all(self.is_whole(use, domain_of(node)) for use in uses)

    def steps(self, block: Block) -> list[Step]:
        """The steps of a block. Small loops come first, so that the large ones gather work."""
        members = sorted(self._members[block], key=lambda node: node.number)
        fused: dict[Node, list[Node]] = defaultdict(list)
        later: dict[Node, list[Node]] = defaultdict(list)
        waiting = dict.fromkeys(members, 0)
        for node in members:
            for given in self.reads[node]:
                if given.op not in _GIVEN:
                    maker = given.detail[0] if given.op == "result" else given
                    (fused if self._is_fused(given, node) else later)[maker].append(node)
                    waiting[node] += 1
        ready: dict[Node, None] = {}

        def release(users: Iterable[Node]) -> None:
            pending = list(users)
            for node in pending:
                waiting[node] -= 1
                if waiting[node] <= 0:
                    pending.extend(fused[node])
                    if node.op not in _SCALAR and (node.op != "map" or later[node]):
                        ready[node] = None

        release([node for node in members if not waiting[node]])
        steps, done = [], set[Node]()
        while ready:
            made = self._with_what_they_need(_next_of(list(ready)), done)
            nodes = [node for node in made if node.op not in _SCALAR]
            kept = [x for x in nodes if x.op != "map" or later[x] or not done.issuperset(fused[x])]
            steps.append(
                Step([x for x in made if x.op in _SCALAR], nodes, [x for x in kept if x.shape])
            )
            for node in nodes:
                ready.pop(node, None)
            release([user for node in nodes for user in later[node]])
        return [*steps, Step([node for node in members if node not in done], [], [])]

    def _with_what_they_need(self, nodes: list[Node], done: set[Node]) -> list[Node]:
        done.update(nodes)
        for node in nodes:
            for given in self.reads[node]:
                if given not in done and (given.op in _SCALAR or given.op == "map"):
                    done.add(given)
                    nodes.append(given)
        return sorted(nodes, key=lambda node: node.number)


def _next_of(ready: list[Node]) -> list[Node]:
    if single := [node for node in ready if node.op not in _LOOPED]:
        return single[:1]
    domain = min(map(domain_of, ready), key=math.prod)
    alike = [node for node in ready if domain_of(node) == domain]
    reductions = [node for node in alike if node.op == "reduce"]
    together = [node for node in reductions if node.detail.kept == reductions[0].detail.kept]
    return [node for node in alike if node.op == "map"] + together[:_MOST_SUMS]
