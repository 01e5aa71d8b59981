"""A pass over a lowered program that decides which values are worked out once and kept.

Left alone, XLA copies each formula into every loop that needs its value, and works it out again
for every element. That suits large arrays, which are bound by memory. An object's arrays fit in
the cache, so here it multiplies both the work and the time to compile. The pass reads StableHLO,
whose format JAX keeps compatible, and it changes no value.
"""

import math
from collections.abc import Iterator

from jax.extend.mlir import ir, passmanager
from jax.extend.mlir.dialects import func
from jax.interpreters.mlir import make_ir_context

#: Operations that only choose which elements are read.
_VIEWS = {"broadcast_in_dim", "reshape", "slice", "transpose", "reverse", "dynamic_slice"}
#: Operations that read whole arrays from memory, and write their results there.
_WHOLE = {"dot_general", "while", "case", "if", "return", "call", "dynamic_update_slice"}
_FREE = {"constant", "iota"}
_DEAR = {"exponential", "log", "sqrt", "rsqrt", "divide", "tanh", "reduce", "gather", "power"}
_DEAR_COST = 8
#: Operations whose loops go one element at a time, and would make a formula beside them do so too.
_SHUFFLES = {"gather", "pad", "transpose", "concatenate"}
_LONG_SHUFFLE, _LONG_ROW = 128, 32
#: A formula of fewer operations is quicker to repeat than to store.
_WORTH_SHARING = 4
#: A loop of fewer elements may repeat what is the same for all of them.
_LONG_LOOP = 8


def as_one_kernel(program: str) -> str:
    """The same program as a single CPU kernel, without names or source locations."""
    return _rewritten(program, wrap=True)


def with_shared_values_kept(program: str) -> str:
    """The same for a program that is too long, or needs a library, to be one kernel."""
    return _rewritten(program, wrap=False)


def _rewritten(program: str, wrap: bool) -> str:
    with make_ir_context(), ir.Location.unknown():
        module = ir.Module.parse(program)
        functions = {op.name.value: op for op in module.body.operations}
        main = functions["main"]
        _inline(main.entry_block, functions)
        _simplify(module)
        kernel = _Kernel(module)
        kernel.keep_shared_values(main.entry_block)
        if wrap:
            kernel.wrap(main)
        return module.operation.get_asm(enable_debug_info=False)


def without_locations(program: str) -> str:
    """The same program, whatever the files and lines that it came from."""
    with make_ir_context():
        return ir.Module.parse(program).operation.get_asm(enable_debug_info=False)


def _simplify(module: ir.Module) -> None:
    passmanager.PassManager.parse("builtin.module(symbol-dce,cse)").run(module.operation)


def _kind(op: ir.Operation) -> str:
    return op.name.partition(".")[2]


def _operations(block: ir.Block) -> list[ir.Operation]:
    return [view.operation for view in block.operations]


def _bodies(op: ir.Operation) -> Iterator[ir.Block]:
    """The blocks of a loop or a branch."""
    if _kind(op) in ("while", "case", "if"):
        for region in op.regions:
            yield from region.blocks


def _size(value: ir.Value) -> int:
    return math.prod(ir.RankedTensorType(value.type).shape)


def _inline(block: ir.Block, functions: dict[str, func.FuncOp]) -> None:
    """Replace each call by its function's body, so that formulas can be followed."""
    for op in _operations(block):
        for body in _bodies(op):
            _inline(body, functions)
        if op.name != "func.call":
            continue
        callee = functions[ir.FlatSymbolRefAttr(op.attributes["callee"]).value]
        _inline(callee.entry_block, functions)
        copy = callee.operation.clone(ip=ir.InsertionPoint(op))
        body = copy.regions[0].blocks[0]
        for parameter, argument in zip(body.arguments, op.operands, strict=True):
            parameter.replace_all_uses_with(argument)
        *steps, returned = _operations(body)
        for step in steps:
            step.move_before(op)
        for result, value in zip(op.results, returned.operands, strict=True):
            result.replace_all_uses_with(value)
        copy.erase()
        op.erase()


def _worth_keeping(block: ir.Block) -> list[ir.Value]:
    """The values of a block that should be written to memory, in order."""
    ops = _operations(block)
    formulas = [op for op in ops if _kind(op) not in _WHOLE and len(op.results) == 1]
    readers: dict[ir.Value, set[object]] = {op.result: set() for op in formulas}
    repeated: set[ir.Value] = set()
    forced: set[ir.Value] = set()
    # Backwards: which loops would read each value, if nothing were worked out twice.
    for number, op in reversed(list(enumerate(ops))):
        kind = _kind(op)
        value = op.results[0] if len(op.results) == 1 else None
        loops: set[object] = readers.get(value) or {number}
        again = value in repeated
        if kind not in _VIEWS and (len(loops) > 1 or again):
            loops, again = {number}, False
        if kind in _SHUFFLES and _size(value) >= _LONG_SHUFFLE and _breaks_rows(op):
            forced.update([value, *(x for x in op.operands if _size(x) > 1)])
        if kind in ("reshape", "transpose") and _size(value) >= _LONG_ROW and _breaks_rows(op):
            forced.update([op.operands[0], value] if kind == "reshape" else op.operands)
        for place, operand in enumerate(op.operands):
            if kind in _WHOLE:
                loops = {(number, place)}  # each of its operands is written by a loop of its own
            if operand not in readers:
                if kind == "transpose" and _made_by(operand) == "dot_general":
                    forced.add(operand)
                continue
            readers[operand] |= loops
            grows = kind in ("broadcast_in_dim", "gather") and _size(value) > _size(operand)
            if again or (grows and _size(value) >= _LONG_LOOP):
                repeated.add(operand)
            if kind == "dot_general" and _made_by(operand) == "transpose":
                forced.add(operand)
    # Forwards: how many operations each value takes, since the last that were kept.
    cost: dict[ir.Value, int] = {}
    fixed: set[ir.Value] = set()
    kept = []
    for op in ops:
        kind = _kind(op)
        if len(op.results) != 1:
            continue
        value, operands = op.result, list(op.operands)
        if kind in _FREE or (kind in _VIEWS and all(_is_fixed(x, fixed) for x in operands)):
            fixed.add(value)
            continue
        work = 0
        if value in readers:
            own = 0 if kind in _VIEWS else _DEAR_COST if kind in _DEAR else 1
            work = own + sum(cost.get(operand, 0) for operand in set(operands))
        shared = kind not in _VIEWS and len(readers.get(value, ())) > 1
        if value in forced or (work and value in repeated) or (shared and work >= _WORTH_SHARING):
            kept.append(value)
        else:
            cost[value] = work
    return kept


def _breaks_rows(op: ir.Operation) -> bool:
    """Whether a shuffle moves the elements of the last axis apart."""
    before, after = (ir.RankedTensorType(x.type).shape for x in (op.operands[0], op.result))
    if _kind(op) == "transpose":
        return list(ir.DenseI64ArrayAttr(op.attributes["permutation"]))[-1] != len(after) - 1
    if _kind(op) == "reshape":
        return [n for n in before if n > 1][-1] != [n for n in after if n > 1][-1]
    return _kind(op) != "gather" or len(before) == 1


def _made_by(value: ir.Value) -> str:
    return "" if isinstance(value.owner, ir.Block) else _kind(value.owner.operation)


def _is_fixed(value: ir.Value, fixed: set[ir.Value]) -> bool:
    return value in fixed or _made_by(value) in _FREE


class _Kernel:
    """Edits a module. XLA fuses nothing across a call that it may not inline."""

    def __init__(self, module: ir.Module) -> None:
        self.module = module
        self.identities: dict[ir.Type, func.FuncOp] = {}

    def keep_shared_values(self, block: ir.Block) -> None:
        for op in _operations(block):
            for body in _bodies(op):
                self.keep_shared_values(body)
        for value in _worth_keeping(block):
            with ir.InsertionPoint.after(value.owner):
                call = _call(self._identity(value.type), [value])
            value.replace_all_uses_except(call.result, call.operation)

    def _identity(self, kind: ir.Type) -> func.FuncOp:
        if kind not in self.identities:
            with ir.InsertionPoint(self.module.body):
                name = f"kept_{len(self.identities)}"
                function = func.FuncOp(name, ([kind], [kind]), visibility="private")
            with ir.InsertionPoint(function.add_entry_block()):
                func.ReturnOp(function.arguments)
            self.identities[kind] = function
        return self.identities[kind]

    def wrap(self, main: func.FuncOp) -> None:
        """Put all of ``main`` inside one call, which XLA emits as one function."""
        self.module.operation.attributes["sym_name"] = ir.StringAttr.get("egljax")
        main.attributes["sym_name"] = ir.StringAttr.get("kernel")
        main.attributes["sym_visibility"] = ir.StringAttr.get("private")
        with ir.InsertionPoint(self.module.body):
            outer = func.FuncOp("main", main.type, visibility="public")
        with ir.InsertionPoint(outer.add_entry_block()):
            func.ReturnOp(_call(main, list(outer.arguments), xla_cpu_small_call="true").results)


def _call(function: func.FuncOp, arguments: list[ir.Value], **hints: str) -> func.CallOp:
    call = func.CallOp(function, arguments)
    words = {name: ir.StringAttr.get(x) for name, x in (hints | {"inlineable": "false"}).items()}
    call.attributes["mhlo.frontend_attributes"] = ir.DictAttr.get(words)
    return call
