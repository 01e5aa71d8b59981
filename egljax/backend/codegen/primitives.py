"""Turning each of JAX's primitives into nodes. One that is missing raises Unsupported."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Literal

from egljax.backend.codegen import Unsupported, control, indexing
from egljax.backend.codegen.arithmetic import OPERATIONS
from egljax.backend.codegen.elementwise import apply, reduce
from egljax.backend.codegen.graph import BOOL, Graph, Shape
from egljax.backend.codegen.products import dot
from egljax.backend.codegen.values import Value

_CALLS = ("jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "checkpoint")
_UNCHANGED = ("stop_gradient", "copy", "device_put", "optimization_barrier")
_REDUCTIONS = {"sum": "add", "prod": "mul", "max": "max", "min": "min", "and": "and", "or": "or"}


class _Call(NamedTuple):
    """One use of a primitive."""

    graph: Graph
    values: list[Value]
    params: dict[str, Any]
    shape: Shape  # of the first result
    dtype: np.dtype

    def apply(self, op: str, *operands: Value | float) -> Value:
        """``op`` on each element, where plain numbers take the type of the first argument."""
        dtype = self.values[0].dtype
        values = (x if isinstance(x, Value) else Value.of(x, dtype) for x in operands)
        return apply(self.graph, op, *values)

    def arranged(self, how: Callable[[np.ndarray], np.ndarray]) -> Value:
        return self.values[0].arranged(how)


def evaluate(graph: Graph, function: Any, values: Sequence[Value]) -> list[Value]:
    """The results of a jaxpr, with or without its constants."""
    jaxpr, constants = getattr(function, "jaxpr", function), getattr(function, "consts", ())
    names = zip(jaxpr.constvars, constants, strict=True)
    bound = {name: _known(numbers, name.aval) for name, numbers in names}
    bound.update(zip(jaxpr.invars, values, strict=True))

    def read(name: Any) -> Value:
        return _known(name.val, name.aval) if type(name) is Literal else bound[name]

    for equation in jaxpr.eqns:
        rule, kinds = _rule(equation.primitive.name), [out.aval for out in equation.outvars]
        if all(map(_is_empty, kinds)):
            found: Any = [_known(0, kind) for kind in kinds]
        else:
            given = list(map(read, equation.invars))
            found = rule(_Call(graph, given, equation.params, kinds[0].shape, _type(kinds[0])))
        bound.update(zip(equation.outvars, [found] if type(found) is Value else found, strict=True))
    return list(map(read, jaxpr.outvars))


def _is_empty(kind: jax.core.ShapedArray) -> bool:
    return 0 in kind.shape or kind.dtype == jax.dtypes.float0


def _type(kind: jax.core.ShapedArray) -> np.dtype:
    if isinstance(kind.dtype, np.dtype) and kind.dtype.char in "?bBhHiIlLqQfd":
        return kind.dtype
    if kind.dtype == jax.dtypes.float0:
        return BOOL
    raise Unsupported(f"the type {kind.dtype}")


def _known(numbers: object, kind: Any) -> Value:
    return Value.of(0 if _is_empty(kind) else numbers, _type(kind)).broadcast(kind.shape)


def _rule(name: str) -> Callable[[_Call], Value | list[Value]]:
    if name in _RULES:
        return _RULES[name]
    if name in OPERATIONS:
        return lambda call: apply(call.graph, name, *call.values, dtype=call.dtype)
    raise Unsupported(f"the primitive {name}")


def _called(call: _Call) -> list[Value]:
    return evaluate(call.graph, call.params.get("jaxpr") or call.params["call_jaxpr"], call.values)


def _with_constants(call: _Call, name: str, constants: list[Value]) -> control.Function:
    return lambda values: evaluate(call.graph, call.params[name], constants + values)


def _while(call: _Call) -> list[Value]:
    first = call.params["cond_nconsts"]
    second = first + call.params["body_nconsts"]
    test = _with_constants(call, "cond_jaxpr", call.values[:first])
    body = _with_constants(call, "body_jaxpr", call.values[first:second])
    return control.repeat_while(call.graph, test, body, call.values[second:])


def _scan(call: _Call) -> list[Value]:
    params, values = call.params, call.values
    if "num_consts" in params:
        first, count = params["num_consts"], params["num_carry"]
    else:
        first, count, _ = map(len, params["ft_in"].unpack())
    body, state = _with_constants(call, "jaxpr", values[:first]), values[first : first + count]
    if not params["length"]:
        raise Unsupported("a scan of no length")
    rows = values[first + count :]
    return control.scan(call.graph, body, state, rows, params["length"], params["reverse"])


def _cond(call: _Call) -> list[Value]:
    index, *values = call.values
    options = [partial(evaluate, call.graph, branch, values) for branch in call.params["branches"]]
    return control.choose(call.graph, index, options)


def _platform_index(call: _Call) -> Value:
    mine = (k for k, names in enumerate(call.params["platforms"]) if not names or "cpu" in names)
    return Value.of(next(mine), call.dtype)


def _broadcast(call: _Call) -> Value:
    lengths = dict(zip(call.params["broadcast_dimensions"], call.values[0].shape, strict=True))
    spread = tuple(lengths.get(axis, 1) for axis in range(len(call.shape)))
    return call.values[0].reshaped(spread).broadcast(call.shape)


def _reshape(call: _Call) -> Value:
    order = call.params.get("dimensions")
    value = call.values[0] if order is None else call.arranged(lambda x: x.transpose(order))
    return value.reshaped(call.shape)


def _slice(call: _Call) -> Value:
    starts, limits = call.params["start_indices"], call.params["limit_indices"]
    cuts = tuple(map(slice, starts, limits, call.params["strides"] or (1,) * len(starts)))
    return call.arranged(lambda x: x[cuts])


def _split(call: _Call) -> list[Value]:
    value, ends = call.values[0], np.cumsum(call.params["sizes"])[:-1]
    return [value._replace(items=x) for x in np.split(value.items, ends, call.params["axis"])]


def _unstack(call: _Call) -> list[Value]:
    value, axis = call.values[0], call.params["axis"]
    parts = np.split(value.items, value.shape[axis], axis)
    return [value._replace(items=part.reshape(call.shape)) for part in parts]


def _stack(call: _Call) -> Value:
    axis = call.params["axis"]
    values = [x._replace(items=np.expand_dims(x.items, axis)) for x in call.values]
    return indexing.concatenate(call.graph, values, axis, call.shape)


def _iota(shape: Shape, axis: int, dtype: np.dtype) -> Value:
    return Value.of(np.indices(shape, sparse=True)[axis], dtype).broadcast(shape)


def _select(call: _Call) -> Value:
    which, found, *others = call.values
    for k, other in enumerate(others, 1):
        chosen = which if which.dtype == bool else call.apply("ge", which, k)
        found = apply(call.graph, "select", chosen, other, found)
    return found


def _divide(call: _Call) -> Value:
    top, bottom = call.values
    if bottom.is_known and bottom.dtype.kind == "f":
        with np.errstate(all="ignore"):
            if top.is_known:
                return Value.of(top.items / bottom.items, call.dtype)
            # Only by a power of two is the product exact.
            if (np.frexp(bottom.items)[0] == 0.5).all() and (bottom.items < 2.0**100).all():
                return call.apply("mul", top, Value.of(1 / bottom.items, call.dtype))
    return call.apply("div", top, bottom)


def _power(call: _Call, exponent: int) -> Value:
    if exponent < 0:
        return call.apply("div", 1, _power(call, -exponent))
    if exponent < 2:
        return call.values[0] if exponent else Value.of(1, call.dtype).broadcast(call.shape)
    root = _power(call, exponent // 2)
    square = call.apply("mul", root, root)
    return call.apply("mul", square, call.values[0]) if exponent % 2 else square


def _sign(call: _Call) -> Value:
    (x,) = call.values
    upper = call.apply("select", call.apply("gt", x, 0), 1, x)
    return upper if x.dtype.kind == "u" else call.apply("select", call.apply("lt", x, 0), -1, upper)


def _place_of(op: str, call: _Call) -> Value:
    """argmax or argmin: the first index of the extreme value, or of a NaN."""
    graph, (x,), (axis,) = call.graph, call.values, call.params["axes"]
    best = reduce(graph, op, x, [axis]).arranged(lambda items: np.expand_dims(items, axis))
    found = call.apply("or", call.apply("eq", x, best), call.apply("ne", x, x))
    places = _iota(x.shape, axis, call.dtype)
    places = apply(graph, "select", found, places, Value.of(x.shape[axis], call.dtype))
    return reduce(graph, "min", places, [axis])


def _bitcast(call: _Call) -> Value:
    if call.dtype.itemsize != call.values[0].dtype.itemsize:
        raise Unsupported("a bitcast to another width")
    return apply(call.graph, "bitcast", *call.values, dtype=call.dtype)


def _round(call: _Call) -> Value:
    away = call.params["rounding_method"] == jax.lax.RoundingMethod.AWAY_FROM_ZERO
    return call.apply("round" if away else "roundeven", *call.values)


def _dot(call: _Call) -> Value:
    left, right = (indexing.convert(call.graph, value, call.dtype) for value in call.values)
    return dot(call.graph, left, right, call.params["dimension_numbers"])


def _gather(call: _Call) -> Value:
    fills = call.params["mode"] == jax.lax.GatherScatterMode.FILL_OR_DROP
    fill = Value.of(call.params["fill_value"], call.dtype) if fills else None
    value, indices = call.values
    axes = call.params["dimension_numbers"]
    return indexing.gather(call.graph, value, indices, axes, call.shape, fill)


def _scatter_add(call: _Call) -> Value:
    clip = call.params["mode"] == jax.lax.GatherScatterMode.CLIP
    value, indices, update = call.values
    axes = call.params["dimension_numbers"]
    return indexing.scatter_add(call.graph, value, indices, update, axes, clip)


def _threefry(call: _Call) -> list[Value]:
    """The cipher of Salmon et al. (2011), with twenty rounds."""
    first, second, x, y = call.values
    keys = [first, second, call.apply("xor", call.apply("xor", first, second), 0x1BD11BDA)]
    x, y = call.apply("add", x, first), call.apply("add", y, second)
    for group in range(1, 6):
        for bits in (13, 15, 26, 6) if group % 2 else (17, 29, 16, 24):
            x = call.apply("add", x, y)
            ends = (
                call.apply("shift_left", y, bits),
                call.apply("shift_right_logical", y, 32 - bits),
            )
            y = call.apply("xor", x, call.apply("or", *ends))
        x = call.apply("add", x, keys[group % 3])
        y = call.apply("add", y, call.apply("add", keys[(group + 1) % 3], group))
    return [x.broadcast(call.shape), y.broadcast(call.shape)]


def _reduction(op: str, call: _Call) -> Value:
    return reduce(call.graph, op, call.values[0], call.params["axes"])


_RULES: dict[str, Callable[[_Call], Value | list[Value]]] = {
    **dict.fromkeys(_CALLS, _called),
    **dict.fromkeys(_UNCHANGED, lambda c: c.values),
    **{f"reduce_{name}": partial(_reduction, op) for name, op in _REDUCTIONS.items()},
    **dict.fromkeys(("empty", "empty2"), lambda c: Value.of(0, c.dtype).broadcast(c.shape)),
    "while": _while,
    "scan": _scan,
    "cond": _cond,
    "platform_index": _platform_index,
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "squeeze": lambda c: c.values[0].reshaped(c.shape),
    "transpose": lambda c: c.arranged(lambda x: x.transpose(c.params["permutation"])),
    "rev": lambda c: c.arranged(lambda x: np.flip(x, c.params["dimensions"])),
    "tile": lambda c: c.arranged(lambda x: np.tile(x, c.params["reps"])),
    "slice": _slice,
    "split": _split,
    "unstack": _unstack,
    "stack": _stack,
    "concatenate": lambda c: indexing.concatenate(
        c.graph, c.values, c.params["dimension"], c.shape
    ),
    "pad": lambda c: indexing.pad(
        c.graph, c.values[0], c.values[1], c.params["padding_config"], c.shape
    ),
    "dynamic_slice": lambda c: indexing.dynamic_slice(c.graph, c.values[0], c.values[1:], c.shape),
    "dynamic_update_slice": lambda c: indexing.update_slice(
        c.graph, c.values[0], c.values[1], c.values[2:]
    ),
    "gather": _gather,
    "scatter-add": _scatter_add,
    "iota": lambda c: _iota(c.shape, c.params["dimension"], c.dtype),
    "convert_element_type": lambda c: indexing.convert(c.graph, c.values[0], c.dtype),
    "bitcast_convert_type": _bitcast,
    "select_n": _select,
    "add_any": lambda c: c.apply("add", *c.values),
    "div": _divide,
    "integer_pow": lambda c: _power(c, c.params["y"]),
    "square": lambda c: _power(c, 2),
    "one_minus_square": lambda c: c.apply(
        "mul", *(c.apply(op, 1, *c.values) for op in ("add", "sub"))
    ),
    "rsqrt": lambda c: c.apply("div", 1, c.apply("sqrt", *c.values)),
    "is_finite": lambda c: c.apply("lt", c.apply("abs", *c.values), math.inf),
    "clamp": lambda c: c.apply("min", c.apply("max", *c.values[:2]), c.values[2]),
    "sign": _sign,
    "round": _round,
    "argmax": partial(_place_of, "max"),
    "argmin": partial(_place_of, "min"),
    "dot_general": _dot,
    "threefry2x32": _threefry,
}
