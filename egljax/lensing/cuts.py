"""A selection written as text, such as ``snr > 10 and mag_g - mag_r < 1``. It is never executed."""

import ast
import itertools
from functools import reduce

import numpy as np

from egljax.calibration.selection import Columns
from egljax.errors import InputError

USUAL_CUTS = "window_snr > 10 and size > 0.5"

_LONGEST = 1000
_OPERATORS: dict[type, np.ufunc] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Not: np.logical_not,
    ast.And: np.logical_and,
    ast.Or: np.logical_or,
    ast.BitAnd: np.bitwise_and,
    ast.BitOr: np.bitwise_or,
    ast.Invert: np.invert,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
}
_NODES = (ast.Name, ast.Load, ast.Constant, ast.BinOp, ast.UnaryOp, ast.BoolOp, ast.Compare)


class Cut:
    """Columns and numbers, joined by arithmetic, comparisons, ``and``, ``or``, ``not``, ``abs``."""

    def __init__(self, text: str) -> None:
        self._text = " ".join(text.split())
        if len(self._text) > _LONGEST:
            raise InputError(f"a cut has at most {_LONGEST} characters: give a function instead")
        try:
            self._tree = ast.parse(self._text, mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise self._refusal("it is not an expression") from None
        for node in ast.walk(self._tree):
            if not (isinstance(node, (*_NODES, *_OPERATORS)) or _is_abs(node)):
                raise self._refusal("only + - * /, comparisons, and, or, not and abs() are known")
            # `snr > 10 & size > 1` would be read as `snr > (10 & size) > 1`.
            if isinstance(node, ast.Compare) and any(map(_is_bitwise, node.comparators)):
                raise self._refusal("write `and` for & and `or` for |")

    def __call__(self, columns: Columns) -> np.ndarray:
        try:
            with np.errstate(all="ignore"):
                return _value(self._tree, columns)
        except (TypeError, OverflowError, RecursionError):
            raise self._refusal("it mixes text, numbers and booleans") from None

    def _refusal(self, cause: str) -> InputError:
        return InputError(f"cannot read the cut {self._text!r}: {cause}. Try {USUAL_CUTS!r}")


def _is_abs(node: ast.AST) -> bool:
    return (
        isinstance(node, ast.Call)
        and getattr(node.func, "id", "") == "abs"
        and (len(node.args), len(node.keywords)) == (1, 0)
    )


def _is_bitwise(node: ast.AST) -> bool:
    return isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr)


def _value(node: ast.expr, columns: Columns) -> np.ndarray:
    def of(*nodes: ast.expr) -> list[np.ndarray]:
        return [_value(each, columns) for each in nodes]

    match node:
        case ast.Name(name):
            return columns[name]
        case ast.Constant(value):
            return np.asarray(value)
        case ast.Call(args=args):
            return np.abs(*of(*args))
        case ast.UnaryOp(operator, operand):
            return _OPERATORS[type(operator)](*of(operand))
        case ast.BinOp(left, operator, right):
            return _OPERATORS[type(operator)](*of(left, right))
        case ast.BoolOp(operator, values):
            return reduce(_OPERATORS[type(operator)], of(*values))
        case ast.Compare(left, operators, others):
            pairs = zip(operators, itertools.pairwise(of(left, *others)), strict=True)
            return reduce(np.logical_and, (_OPERATORS[type(each)](*two) for each, two in pairs))
    raise TypeError(node)
