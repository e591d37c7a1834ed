"""Stata's operators and functions, on arrays. A missing value is larger than every number, and true."""

import datetime
import re
from collections.abc import Callable
from functools import reduce

import numpy as np

from didml._types import Floats, Mask
from didml.compat.stata.dataset import Values, is_missing, is_text
from didml.errors import DataError

_ARITHMETIC = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power}
_COMPARISONS = {
    "==": np.equal,
    "!=": np.not_equal,
    "~=": np.not_equal,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
}
_MONTH_NAMES = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_MISMATCH = (
    "type mismatch: text stands where a number is needed, or the reverse. "
    "If the text is a value label, load the file with use or didml.read, which keep the codes."
)


def numeric(values: Values) -> Floats:
    """Values that must be numbers."""
    if is_text(values):
        raise DataError(_MISMATCH)
    return values


def same_type(*values: Values) -> bool:
    """Check that all are text or all are numbers, and say whether they are text."""
    if len({is_text(value) for value in values}) > 1:
        raise DataError(_MISMATCH)
    return is_text(values[0])


def operate(operator: str, left: Values, right: Values) -> Values:
    """Apply a binary operator."""
    if operator in _COMPARISONS:
        return _compare(operator, left, right).astype(float)
    left, right = numeric(left), numeric(right)
    if operator in "&|":
        return (np.logical_and if operator == "&" else np.logical_or)(left != 0, right != 0).astype(float)
    # NumPy has 1^nan = nan^0 = 1.
    return _finite(np.where(np.isnan(left) | np.isnan(right), np.nan, _ARITHMETIC[operator](left, right)))


def call(name: str, arguments: list[Values]) -> Values:
    """Apply a function."""
    function, fewest, most = FUNCTIONS[name]
    if not fewest <= len(arguments) <= most:
        raise DataError(f"{name}() cannot take {len(arguments)} arguments.")
    if name not in ("missing", "mi", "inlist", "inrange", "cond"):
        arguments = [numeric(argument) for argument in arguments]
    result = function(*arguments)
    return result if is_text(result) else _finite(result.astype(float))


def date_literal(unit: str, text: str) -> float:
    """The number behind ``tq(2005q3)``, ``tm(2005m7)`` or ``td(01jul2005)``."""
    if unit == "td" and (match := re.fullmatch(r"([0-9]{1,2})\s*([a-z]{3})\s*([0-9]{4})", text.lower())):
        try:
            day = datetime.date(int(match[3]), _MONTH_NAMES.index(match[2]) + 1, int(match[1]))
        except ValueError:
            raise DataError(f"td({text}) is not a date.") from None
        return float((day - datetime.date(1960, 1, 1)).days)
    per_year = {"tq": 4, "tm": 12}.get(unit, 0)
    match = re.fullmatch(rf"([0-9]{{4}}){unit[1]}([0-9]{{1,2}})", text.lower())
    if match is None or not 1 <= int(match[2]) <= per_year:
        raise DataError(f"{unit}({text}) is not a date. Write tq(2005q3), tm(2005m7) or td(01jul2005).")
    return float((int(match[1]) - 1960) * per_year + int(match[2]) - 1)


def _finite(values: Floats) -> Floats:
    return np.where(np.isfinite(values), values, np.nan)


def _compare(operator: str, left: Values, right: Values) -> Mask:
    if not same_type(left, right):
        left, right = (np.where(np.isnan(side), np.inf, side) for side in (left, right))
    return _COMPARISONS[operator](left, right).astype(bool)


def _missing(*values: Values) -> Mask:
    return reduce(np.logical_or, map(is_missing, values))


def _inlist(value: Values, *candidates: Values) -> Mask:
    return reduce(np.logical_or, (_compare("==", value, candidate) for candidate in candidates))


def _inrange(value: Values, low: Values, high: Values) -> Mask:
    """A missing bound is no bound, and a missing value is in no range."""
    inside = (is_missing(low) | _compare(">=", value, low)) & (is_missing(high) | _compare("<=", value, high))
    return inside & ~is_missing(value)


def _cond(test: Values, yes: Values, no: Values, unknown: Values | None = None) -> Values:
    unknown = yes if unknown is None else unknown
    same_type(yes, no, unknown)
    return np.where(np.isnan(numeric(test)), unknown, np.where(test != 0, yes, no))


def _round(value: Floats, unit: Floats | float = 1.0) -> Floats:
    return np.where(unit == 0, value, np.floor(value / unit + 0.5) * unit)


def _periods(per_year: int) -> Callable[[Floats, Floats], Floats]:
    def since_1960(year: Floats, part: Floats) -> Floats:
        return np.where((part >= 1) & (part <= per_year), (year - 1960) * per_year + part - 1, np.nan)

    return since_1960


FUNCTIONS: dict[str, tuple[Callable[..., Values], int, int]] = {
    "abs": (np.abs, 1, 1),
    "asinh": (np.arcsinh, 1, 1),
    "ceil": (np.ceil, 1, 1),
    "cond": (_cond, 3, 4),
    "exp": (np.exp, 1, 1),
    "float": (lambda value: value.astype(np.float32), 1, 1),
    "floor": (np.floor, 1, 1),
    "inlist": (_inlist, 2, 250),
    "inrange": (_inrange, 3, 3),
    "int": (np.trunc, 1, 1),
    "ln": (np.log, 1, 1),
    "log": (np.log, 1, 1),
    "log10": (np.log10, 1, 1),
    "max": (lambda *values: reduce(np.fmax, values), 2, 250),
    "mi": (_missing, 1, 250),
    "min": (lambda *values: reduce(np.fmin, values), 2, 250),
    "missing": (_missing, 1, 250),
    "mod": (lambda value, by: np.where(by > 0, np.mod(value, by), np.nan), 2, 2),
    "round": (_round, 1, 2),
    "sqrt": (np.sqrt, 1, 1),
    "ym": (_periods(12), 2, 2),
    "yq": (_periods(4), 2, 2),
}
