"""Writing a function in LLVM's assembly language."""

import struct
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np


class Register(NamedTuple):
    """A scalar, if it has one lane, or else a vector."""

    name: str
    dtype: np.dtype
    lanes: int = 1

    @property
    def kind(self) -> str:
        """The register's type in LLVM's assembly."""
        return kind_of(self.dtype, self.lanes)

    def __str__(self) -> str:
        return f"{self.kind} {self.name}"


Registers = list[Register]
#: Stands for an address, which has no type of NumPy's.
POINTER, COUNT = np.dtype(object), np.dtype(np.int64)
#: Given a loop's counters and what it carries: what it carries on.
Turn = Callable[[Registers, Registers], Registers]


@cache
def kind_of(dtype: np.dtype, lanes: int = 1) -> str:
    """The type of a register."""
    floats = {2: "half", 4: "float", 8: "double"}.get(dtype.itemsize)
    one = {"b": "i1", "O": "ptr", "f": floats}.get(dtype.kind) or f"i{8 * dtype.itemsize}"
    return one if lanes == 1 else f"<{lanes} x {one}>"


@cache
def suffix_of(dtype: np.dtype, lanes: int) -> str:
    """The type, as the name of an intrinsic has it."""
    return f"v{lanes}" * (lanes > 1) + ("f" if dtype.kind == "f" else "i") + str(8 * dtype.itemsize)


def literal(number: Any, dtype: np.dtype, lanes: int = 1) -> Register:
    """A number in every lane."""
    if dtype.kind == "f":
        text = "0x" + struct.pack(">d", dtype.type(number)).hex()
    else:
        text = str(int(number))
    return Register(text if lanes == 1 else f"splat ({kind_of(dtype)} {text})", dtype, lanes)


def literals(numbers: Sequence[Any] | np.ndarray, dtype: np.dtype) -> Register:
    """A vector of numbers."""
    return Register(f"<{', '.join(str(literal(x, dtype)) for x in numbers)}>", dtype, len(numbers))


class Writer:
    """The lines of one function, and what it refers to."""

    def __init__(self) -> None:
        self.lines, self.label = ["entry:"], "entry"
        self.declarations: dict[str, str] = {}
        self._tables: dict[bytes, str] = {}
        self._in_this_block: dict[str, Register] = {}
        self._count = 0

    def name(self, prefix: str = "%v") -> str:
        """A name that is not yet used."""
        self._count += 1
        return f"{prefix}{self._count}"

    def put(self, text: str, dtype: np.dtype, lanes: int = 1) -> Register:
        """An instruction that gives a value."""
        name = self.name()
        self.lines.append(f"{name} = {text}")
        return Register(name, dtype, lanes)

    def once(self, text: str, dtype: np.dtype, lanes: int = 1) -> Register:
        """An instruction that reads no memory. It is written only once in a basic block."""
        if text not in self._in_this_block:
            self._in_this_block[text] = self.put(text, dtype, lanes)
        return self._in_this_block[text]

    def call(self, function: str, like: Register | None, *arguments: Register) -> Register:
        """A call of a function from elsewhere, whose result is ``like`` a register, or none."""
        head = f"{like.kind if like else 'void'} @{function}"
        if function not in self.declarations:
            self.declarations[function] = f"declare {head}({', '.join(x.kind for x in arguments)})"
        text = f"call {head}({', '.join(map(str, arguments))})"
        if like is not None:
            return self.put(text, like.dtype, like.lanes)
        self.lines.append(text)
        return arguments[0]

    def table(self, content: bytes) -> Register:
        """The address of some constants. A vector that begins among them may be read whole."""
        if content not in self._tables:
            name = self._tables[content] = f"@table{len(self._tables)}"
            whole = content + bytes(128)
            text = "\\" + whole.hex("\\")
            self.declarations[name] = (
                f'{name} = private constant [{len(whole)} x i8] c"{text}", align 64'
            )
        return Register(self._tables[content], POINTER)

    def begin(self, label: str) -> None:
        """Start a basic block."""
        self.lines.append(f"{label}:")
        self.label, self._in_this_block = label, {}

    def splat(self, value: Register, lanes: int) -> Register:
        """A scalar in every lane."""
        if lanes == 1:
            return value
        kind = kind_of(value.dtype, lanes)
        if not value.name.startswith("%"):
            return Register(f"splat ({value})", value.dtype, lanes)
        first = self.once(f"insertelement {kind} poison, {value}, i32 0", value.dtype, lanes)
        text = f"shufflevector {first}, {kind} poison, <{lanes} x i32> zeroinitializer"
        return self.once(text, value.dtype, lanes)

    def merged(self, *sources: tuple[Register, str], name: str | None = None) -> str:
        """The instruction that takes a value from whichever block came before."""
        choices = ", ".join(f"[{value.name}, %{label}]" for value, label in sources)
        return f"{name} = " * bool(name) + f"phi {sources[0][0].kind} {choices}"

    def loop(
        self,
        state: Registers,
        turn: Callable[[Registers], Registers],
        may_skip: bool = False,
    ) -> Registers:
        """``turn`` while the first of the state is true: at least once, unless it may skip."""
        before, body, after = self.label, self.name("b"), self.name("b")
        self.lines.append(
            f"br {state[0]}, label %{body}, label %{after}" if may_skip else f"br label %{body}"
        )
        self.begin(body)
        place, current = len(self.lines), [x._replace(name=self.name()) for x in state]
        self.lines.append("")
        following = turn(current)
        sources = [((x, before), (y, self.label)) for x, y in zip(state, following, strict=True)]
        pairs = zip(current, sources, strict=True)
        self.lines[place] = "\n".join(self.merged(*both, name=x.name) for x, both in pairs)
        self.lines.append(f"br {following[0]}, label %{body}, label %{after}")
        self.begin(after)
        if not may_skip:
            return following
        return [self.put(self.merged(*both), *both[0][0][1:]) for both in sources]

    def nest(self, lengths: Sequence[int], state: Registers, turn: Turn) -> Registers:
        """Loops within each other, over so many turns each."""
        zero, truth = literal(0, COUNT), np.dtype(bool)
        if not lengths:
            return turn([], state)

        def within(counter: Register, state: Registers) -> Registers:
            return self.nest(lengths[1:], state, lambda inner, x: turn([counter, *inner], x))

        def counted(state: Registers) -> Registers:
            found = within(state[1], state[2:])
            following = self.put(f"add nuw nsw {state[1]}, 1", COUNT)
            return [self.put(f"icmp ne {following}, {lengths[0]}", truth), following, *found]

        if lengths[0] == 1:
            return within(zero, state)
        return self.loop([literal(1, truth), zero, *state], counted)[2:]
