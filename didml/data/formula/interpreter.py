"""Compute a formula's factor from its syntax tree, without running it as Python.

Only what is listed here can happen, and no step makes more than a few columns, so the text may come from anywhere.
"""

import ast
import functools
import operator
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from didml.data.formula.functions import BASES, CONTRASTS, ELEMENTWISE, FACTORS, SUMMARIES

_ARITHMETIC: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: lambda base, power: base ** (float(power) if isinstance(power, int) and power > 64 else power),
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Invert: operator.invert,
}
_COMPARISONS: dict[type, Callable[..., Any]] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_CONSTANTS = {
    "float": float,
    "int": int,
    "bool": bool,
    "np.pi": np.pi,
    "np.e": np.e,
    "np.inf": np.inf,
    "np.nan": np.nan,
}
_STATISTICS = ("max", "mean", "median", "min", "percentile", "quantile", "std", "sum", "var")
_NUMPY_SUMMARIES = {f"np.{prefix}{name}" for name in _STATISTICS for prefix in ("", "nan")}
_NUMPY_ELEMENTWISE = {f"np.{name}" for name in ("clip", "digitize", "isin", "round", "sinc", "where")}
_NUMPY_ELEMENTWISE |= {
    f"np.{name}" for name, item in vars(np).items() if isinstance(item, np.ufunc) and not item.signature
}
_METHOD_SUMMARIES = {f".{name}" for name in _STATISTICS}
_METHODS = {".abs", ".astype", ".between", ".clip", ".isin", ".round", *_METHOD_SUMMARIES}
_NAMED = {*BASES, *CONTRASTS, *ELEMENTWISE, *FACTORS, *SUMMARIES, *_NUMPY_SUMMARIES, *_NUMPY_ELEMENTWISE}
# Elsewhere text could name a type, of any size.
_TAKE_TEXT = {*BASES, *CONTRASTS, *FACTORS, "ifelse", "isin", "np.isin", "np.where", ".isin"}
# The most terms in a spline or polynomial of a loaded fit, so that an edited file cannot exhaust the memory.
_MAX_BASIS = 100
# The most digits for round(). float64 ends near 1e308, so more have no meaning.
_MAX_DIGITS = 300


class UnsupportedExpression(Exception):
    """The expression needs Python."""


class FormulaInterpreter:
    """`scope` holds the columns and functions. `state` keeps knots and means, so that new data get the fitted ones."""

    def __init__(self, scope: Mapping[str, Any], state: dict[str, Any]) -> None:
        self._scope, self._state = scope, state

    def run(self, code: str) -> Any:
        return self._value(ast.parse(code, mode="eval").body)

    def _value(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(bool() | int() | float() | str() | None as value):
                return value
            case ast.Name(name) if isinstance(self._scope.get(name), pd.Series):
                return self._scope[name]
            case ast.Name() | ast.Attribute() if (name := ast.unparse(node)) in _CONSTANTS or name in CONTRASTS:
                return _CONSTANTS[name] if name in _CONSTANTS else self._named(name)
            case ast.List(items) | ast.Tuple(items) | ast.Call(ast.Name("c"), items, []):
                values = [self._value(item) for item in items]
                if all(value is None or np.isscalar(value) for value in values):
                    return values
            case ast.BinOp(left, sign, right) if type(sign) in _ARITHMETIC:
                return _ARITHMETIC[type(sign)](self._number(left), self._number(right))
            case ast.UnaryOp(sign, operand) if type(sign) in _ARITHMETIC:
                return _ARITHMETIC[type(sign)](self._number(operand))
            case ast.Compare(left, [sign], [right]) if type(sign) in _COMPARISONS:
                return _COMPARISONS[type(sign)](self._value(left), self._value(right))
            case ast.Call():
                return self._call(node)
        raise UnsupportedExpression(ast.unparse(node))

    def _number(self, node: ast.expr) -> Any:
        """Text, lists and Python's own integers would grow without limit under * and **."""
        value = self._value(node)
        if isinstance(value, list) or np.asarray(value).dtype.kind not in "biuf":
            raise UnsupportedExpression(f"arithmetic on {ast.unparse(node)}")
        return value

    def _named(self, name: str) -> Any:
        first, *rest = name.split(".")
        return functools.reduce(getattr, rest, self._scope[first])

    def _call(self, node: ast.Call) -> Any:
        name, code = ast.unparse(node.func), ast.unparse(node)
        if name in _NAMED:
            function = self._named(name)
        elif isinstance(node.func, ast.Attribute) and (name := f".{node.func.attr}") in _METHODS:
            column = self._value(node.func.value)
            if not isinstance(column, pd.Series | np.ndarray):
                raise UnsupportedExpression(code)
            function = getattr(column, node.func.attr)
        else:
            raise UnsupportedExpression(code)
        arguments = [self._value(item) for item in node.args]
        options = {str(item.arg): self._value(item.value) for item in node.keywords}
        if not _is_modest(name, arguments, options):
            raise UnsupportedExpression(code)
        if getattr(function, "__is_stateful_transform__", False):
            return function(*arguments, **options, _state=self._state.setdefault(code, {}))
        if name in _NUMPY_SUMMARIES or name in _METHOD_SUMMARIES:
            return self._state.setdefault(code, function(*arguments, **options))
        return function(*arguments, **options)


def _is_modest(name: str, arguments: list[Any], options: dict[str, Any]) -> bool:
    """Whether the call takes at most single columns, and gives at most a basis of `_MAX_BASIS` terms."""
    values = [*arguments, *options.values()]
    if any(key.startswith("_") or key in ("out", "inplace") for key in options):
        return False
    if any(isinstance(value, dict) or np.ndim(value) > 1 for value in values):
        return False
    items = [item for value in values for item in (value if isinstance(value, list) else [value])]
    if name not in _TAKE_TEXT and any(isinstance(item, str) for item in items):
        return False
    if name.endswith("round"):
        # NumPy counts up to the number of digits.
        return all(np.all(np.abs(digits) <= _MAX_DIGITS) for digits in values[not name.startswith(".") :])
    if name not in BASES:
        return True
    sizes = [*arguments[1:], options.get("df"), options.get("degree")]
    few_knots = all(np.size(value) <= _MAX_BASIS for value in [*arguments[1:], *options.values()])
    return few_knots and all(size is None or np.ndim(size) or abs(size) <= _MAX_BASIS for size in sizes)
