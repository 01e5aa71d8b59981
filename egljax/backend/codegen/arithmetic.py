"""Each operation on elements as instructions, with JAX's meaning at the edges of its range."""

import math

import numpy as np

from egljax.backend.codegen.graph import BOOL
from egljax.backend.codegen.writer import Register, Writer, kind_of, literal, literals, suffix_of

_INTRINSICS = {"abs": "fabs"} | {
    name: name for name in ("sqrt", "floor", "ceil", "round", "roundeven")
}
_LIBRARY = ("sin", "cos", "tan", "sinh", "cosh", "tanh", "asinh", "atanh", "atan2", "pow")
_LIBRARY += ("exp", "log", "log1p", "expm1", "erf", "erfc")  # type: ignore[assignment]
_SHIFTS = {"shift_left": "shl", "shift_right_logical": "lshr", "shift_right_arithmetic": "ashr"}
_COMPARISONS = ("lt", "le", "gt", "ge", "eq", "ne")
#: The primitives of JAX that ``compute`` takes as they are.
OPERATIONS = frozenset(
    (*_INTRINSICS, *_LIBRARY, *_SHIFTS, *_COMPARISONS, "add", "sub", "mul", "div", "rem")
) | {"neg", "max", "min", "and", "or", "xor", "not"}


def compute(w: Writer, op: str, dtype: np.dtype, *given: Register) -> Register:
    """``op``, whose result has the type ``dtype``."""
    x = given[0]
    if op == "select":
        return w.put(f"select {x}, {given[1]}, {given[2]}", dtype, given[1].lanes)
    if op in _COMPARISONS:
        return _compared(w, op, *given)
    if op in ("max", "min"):
        return _extreme(w, op, *given)
    if op == "convert":
        return _converted(w, x, dtype)
    if op == "bitcast":
        return _cast(w, "bitcast", x, dtype)
    return (_of_floats if x.dtype.kind == "f" else _of_integers)(w, op, *given)


def _of(w: Writer, op: str, *given: Register | float) -> Register:
    """``compute``, where plain numbers take the type of the last register."""
    like = next(x for x in reversed(given) if isinstance(x, Register))
    registers = (x if isinstance(x, Register) else literal(x, *like[1:]) for x in given)
    return compute(w, op, like.dtype, *registers)


def _instruction(w: Writer, name: str, x: Register, y: Register) -> Register:
    return w.put(f"{name} {x}, {y.name}", x.dtype, x.lanes)


def _cast(w: Writer, name: str, x: Register, dtype: np.dtype) -> Register:
    return w.put(f"{name} {x} to {kind_of(dtype, x.lanes)}", dtype, x.lanes)


def _compared(w: Writer, op: str, x: Register, y: Register) -> Register:
    if x.dtype.kind == "f":
        name = "fcmp une" if op == "ne" else f"fcmp o{op}"
    else:
        name = "icmp " + ("" if op in ("eq", "ne") else "s" if x.dtype.kind == "i" else "u") + op
    return w.put(f"{name} {x}, {y.name}", BOOL, x.lanes)


def _extreme(w: Writer, op: str, x: Register, y: Register) -> Register:
    """A maximum or minimum that keeps NaN. The processor's own would give its second operand."""
    if not y.name.startswith("%"):
        x, y = y, x
    found = _of(w, "select", _compared(w, "gt" if op == "max" else "lt", x, y), x, y)
    if x.dtype.kind == "f" and (x.name.startswith("%") or "FF8" in x.name.upper()):
        return _of(w, "select", _compared(w, "ne", x, x), x, found)
    return found


def _converted(w: Writer, x: Register, dtype: np.dtype) -> Register:
    old, new = x.dtype, dtype
    if new == BOOL:
        return _of(w, "ne", x, 0)
    if old == BOOL:
        return compute(w, "select", new, x, literal(1, new, x.lanes), literal(0, new, x.lanes))
    if old.kind == "f" and new.kind != "f":
        return _saturated(w, x, new)
    if new.kind == "f":
        wider = "fpext" if new.itemsize > old.itemsize else "fptrunc"
        return _cast(w, {"i": "sitofp", "u": "uitofp", "f": wider}[old.kind], x, new)
    if new.itemsize <= old.itemsize:
        return _cast(w, "trunc" if new.itemsize < old.itemsize else "bitcast", x, new)
    return _cast(w, "sext" if old.kind == "i" else "zext", x, new)


def _saturated(w: Writer, x: Register, dtype: np.dtype) -> Register:
    limits = np.iinfo(dtype)
    found = _cast(w, "fptosi" if dtype.kind == "i" else "fptoui", x, dtype)
    found = _of(w, "select", _of(w, "ge", x, limits.max), limits.max, found)
    found = _of(w, "select", _of(w, "le", x, limits.min), limits.min, found)
    return _of(w, "select", _compared(w, "eq", x, x), found, 0)


def _of_integers(w: Writer, op: str, x: Register, y: Register | None = None) -> Register:
    signed = x.dtype.kind == "i"
    if y is None:
        if op == "not":
            return _of(w, "xor", x, 1 if x.dtype == BOOL else -1)
        negative = _of(w, "sub", 0, x)
        return negative if op == "neg" else _of(w, "max", x, negative) if signed else x
    if op in _SHIFTS:
        bits = 8 * x.dtype.itemsize
        few = _of(w, "lt", y._replace(dtype=np.dtype(f"u{bits // 8}")), bits)
        rest = _instruction(w, "ashr", x, literal(bits - 1, *x[1:])) if "arith" in op else 0
        return _of(w, "select", few, _instruction(w, _SHIFTS[op], x, y), rest)
    if op in ("div", "rem"):
        # The processor would stop at these, which a spare lane may hold too.
        by_zero = unsafe = _of(w, "eq", y, 0)
        if signed:
            least = _of(w, "eq", x, np.iinfo(x.dtype).min)
            unsafe = _of(w, "or", by_zero, _of(w, "and", least, _of(w, "eq", y, -1)))
        found = _instruction(w, "us"[signed] + op, x, _of(w, "select", unsafe, 1, y))
        return _of(w, "select", by_zero, -1 if op == "div" else x, found)
    return _instruction(w, {"add": "or", "mul": "and"}.get(op, op) if x.dtype == BOOL else op, x, y)


def _of_floats(w: Writer, op: str, *given: Register) -> Register:
    x = given[0]
    if op in _INTRINSICS:
        return w.call(f"llvm.{_INTRINSICS[op]}.{suffix_of(*x[1:])}", x, x)
    if op == "neg":
        return w.put(f"fneg {x}", *x[1:])
    if op not in _LIBRARY:
        return _instruction(w, f"f{op} contract", *given)
    if x.lanes == 1:
        return w.call(op + "f" * (x.dtype.itemsize == 4), x, *given)
    if op in ("exp", "log"):
        return _exponential(w, x) if op == "exp" else _logarithm(w, x)
    found = x
    for k in range(x.lanes):
        one = _of_floats(w, op, *(w.put(f"extractelement {y}, i32 {k}", x.dtype) for y in given))
        found = w.put(f"insertelement {found}, {one}, i32 {k}", *x[1:])
    return found


def _series(w: Writer, x: Register, factors: list[float]) -> Register:
    total = literal(factors[-1], *x[1:])
    for factor in reversed(factors[:-1]):
        total = _of(w, "add", _of(w, "mul", total, x), factor)
    return total


#: log 2, as a part that a small integer multiplies exactly, and the rest.
_LOG_2 = (0.693359375, -2.121944400546905827679e-4)


def _exponential(w: Writer, x: Register) -> Register:
    """2ⁿ exp(r), with |r| ≤ log(2) / 2. What would be within a factor of 2 of underflow is zero."""
    limits, words = np.finfo(x.dtype), np.dtype(f"i{x.dtype.itemsize}")
    x = _of(w, "max", x, limits.minexp * math.log(2))
    x = _of(w, "min", x, (limits.maxexp + 0.4) * math.log(2))
    # Adding this rounds to an integer, which is left in the lowest bits as the exponent of 2ⁿ⁻¹.
    rounder = 1.5 * 2.0**limits.nmant - limits.minexp
    rounded = _of(w, "add", _of(w, "mul", x, 1 / math.log(2)), rounder)
    n = _of(w, "sub", rounded, rounder)
    for part in _LOG_2:
        x = _of(w, "sub", x, _of(w, "mul", n, part))
    bits = _instruction(
        w, "shl", _cast(w, "bitcast", rounded, words), literal(limits.nmant, words, x.lanes)
    )
    terms = 8 if x.dtype.itemsize == 4 else 14
    twice = _series(w, x, [2 / math.factorial(k) for k in range(terms)])
    return _of(w, "mul", twice, _cast(w, "bitcast", bits, x.dtype))


def _logarithm(w: Writer, x: Register) -> Register:
    """n log 2 + 2 atanh((m − 1) / (m + 1)), where x = 2ⁿ m and m is within √2 of one."""
    limits, words = np.finfo(x.dtype), np.dtype(f"i{x.dtype.itemsize}")
    bits, width = _cast(w, "bitcast", x, words), literal(limits.nmant, words, x.lanes)
    least = int(np.array(math.sqrt(0.5), x.dtype).view(words))
    n = _instruction(w, "ashr", _of(w, "sub", bits, least), width)
    m = _cast(w, "bitcast", _of(w, "sub", bits, _instruction(w, "shl", n, width)), x.dtype)
    ratio = _of(w, "div", _of(w, "sub", m, 1), _of(w, "add", m, 1))
    terms = 5 if x.dtype.itemsize == 4 else 11
    series = _series(w, _of(w, "mul", ratio, ratio), [2 / (2 * k + 1) for k in range(terms)])
    found, n = _of(w, "mul", ratio, series), _converted(w, n, x.dtype)
    for part in reversed(_LOG_2):
        found = _of(w, "add", found, _of(w, "mul", n, part))
    found = _of(w, "select", _of(w, "lt", x, math.inf), found, x)
    found = _of(w, "select", _of(w, "lt", x, limits.tiny), -math.inf, found)
    return _of(w, "select", _of(w, "lt", x, 0), math.nan, found)


def across_lanes(w: Writer, op: str, x: Register) -> Register:
    """The reduction of a vector, by halves."""
    while x.lanes > 2:
        picks = (literals(part, np.dtype(np.int32)) for part in np.arange(x.lanes).reshape(2, -1))
        halves = [
            w.put(f"shufflevector {x}, {x.kind} poison, {pick}", x.dtype, pick.lanes)
            for pick in picks
        ]
        x = compute(w, op, x.dtype, *halves)
    return compute(
        w, op, x.dtype, *(w.put(f"extractelement {x}, i32 {k}", x.dtype) for k in (0, 1))
    )
