"""Where each node is while the code is written, and the instructions that read and write it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from egljax.backend.codegen.graph import BOOL, INDEX, Access, Node, Offsets, known
from egljax.backend.codegen.writer import (
    COUNT,
    POINTER,
    Register,
    Writer,
    kind_of,
    literal,
    literals,
    suffix_of,
)

_BYTE = np.dtype(np.uint8)
ALIGNMENT = 64
#: Counters and their strides.
Terms = list[tuple[Register, int]]


class Address(NamedTuple):
    """A pointer, and a number of bytes from it."""

    base: Register
    offset: int = 0


class Scratch:
    """Allocates scratch. What was freed last, and so is still in the cache, is used first."""

    def __init__(self) -> None:
        self.size = 0
        self._free: dict[int, list[int]] = {}

    def take(self, size: int) -> int:
        """The offset of so many bytes, a multiple of the alignment."""
        if self._free.get(size):
            return self._free[size].pop()
        self.size += size
        return self.size - size

    def give_back(self, offset: int, size: int) -> None:
        """Free what ``take`` gave."""
        self._free.setdefault(size, []).append(offset)


class Memory:
    """The register of each scalar and the address of each array."""

    def __init__(self, writer: Writer) -> None:
        self.w = writer
        self.registers: dict[Node, Register] = {}
        self.addresses: dict[Node, Address] = {}

    def scalar(self, node: Node) -> Register:
        """The register or the literal that holds a scalar."""
        return literal(known(node), node.dtype) if node.op == "constant" else self.registers[node]

    def address(self, node: Node) -> Address:
        """The address of an array."""
        return Address(self.w.table(node.detail)) if node.op == "table" else self.addresses[node]

    def pointer(
        self,
        address: Address,
        dtype: np.dtype,
        terms: Sequence[tuple[Register, int]] = (),
        at: int = 0,
    ) -> Register:
        """The address of the element at + Σ counter × stride."""
        found, total = address.base, None
        for counter, stride in terms:
            if not counter.name.startswith("%"):
                at += int(counter.name) * stride
            elif stride:
                if counter.dtype != COUNT:
                    counter = self.w.once(f"sext {counter} to i64", COUNT)
                term = self.w.once(f"mul nsw {counter}, {stride * dtype.itemsize}", COUNT)
                total = self.w.once(f"add nsw {total}, {term.name}", COUNT) if total else term
        for step in (total, literal(address.offset + at * dtype.itemsize, COUNT)):
            if step is not None and step.name != "0":
                found = self.w.once(f"getelementptr i8, {found}, {step}", POINTER)
        return found

    def _row(self, rows: Offsets, counters: Sequence[Register], later: int) -> Terms:
        base = rows.base + (later and later * rows.strides[-1])
        terms = [(literal(base, COUNT), 1), *zip(counters, rows.strides, strict=False)]
        if rows.table is None:
            return terms
        return [
            (self.load(self.pointer(Address(self.w.table(rows.table)), INDEX, terms), INDEX), 1)
        ]

    def place(self, access: Access, counters: Sequence[Register], later: int = 0) -> Terms:
        """The place of a row, or of the one so many later."""
        terms = self._row(access.rows, counters, later)
        if access.shift is not None:
            terms.append((self.scalar(access.shift), 1))
        if access.moved_by is not None:
            terms.append((self.read(access.moved_by, counters, literal(0, COUNT), 1, 1), 1))
        return terms

    def read(
        self, access: Access, counters: Sequence[Register], chunk: Register, lanes: int, length: int
    ) -> Register:
        """One vector of a row. Only the caller's arrays must not be read past their end."""
        node = access.node
        assert node is not None
        terms = [*self.place(access, counters), (chunk, lanes * access.step)]
        pointer = self.pointer(self.address(node), node.dtype, terms)
        if not access.step:
            return self.w.splat(self.load(pointer, node.dtype), lanes)
        mask = self.mask(chunk, lanes, length) if node.op == "input" else None
        return self.load(pointer, node.dtype, lanes, mask)

    def mask(self, chunk: Register, lanes: int, length: int) -> Register | None:
        """The lanes that are within a row, unless all are."""
        if length % lanes == 0:
            return None
        if length < lanes:
            return literals(np.arange(lanes) < length, BOOL)
        first = self.w.once(f"trunc {self.w.once(f'mul {chunk}, {lanes}', COUNT)} to i32", INDEX)
        left = literals(length - np.arange(lanes), INDEX)
        return self.w.once(f"icmp slt {self.w.splat(first, lanes)}, {left.name}", BOOL, lanes)

    def load(
        self, pointer: Register, dtype: np.dtype, lanes: int = 1, mask: Register | None = None
    ) -> Register:
        """Load numbers from memory, where a truth value is a byte."""
        stored = _BYTE if dtype == BOOL else dtype
        if mask is None:
            found = self.w.put(f"load {kind_of(stored, lanes)}, {pointer}, align 1", stored, lanes)
        else:
            zero, name = (
                literal(0, stored, lanes),
                f"llvm.masked.load.{suffix_of(stored, lanes)}.p0",
            )
            found = self.w.call(name, zero, pointer, literal(1, INDEX), mask, zero)
        return (
            self.w.put(f"icmp ne {found}, zeroinitializer", BOOL, lanes) if dtype == BOOL else found
        )

    def store(self, value: Register, pointer: Register, mask: Register | None = None) -> None:
        """Store numbers in memory."""
        if value.dtype == BOOL:
            value = self.w.put(f"zext {value} to {kind_of(_BYTE, value.lanes)}", _BYTE, value.lanes)
        if mask is None:
            self.w.lines.append(f"store {value}, {pointer}, align 1")
        else:
            name = f"llvm.masked.store.{suffix_of(*value[1:])}.p0"
            self.w.call(name, None, value, pointer, literal(1, INDEX), mask)
