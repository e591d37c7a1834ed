"""Stata's operators and functions, on arrays. A missing value is larger than every number, and true."""

import datetime
import re
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from didml._types import Floats, Mask
from didml.compat.stata.language.dataset import Values, is_missing, is_text
from didml.compat.stata.language.dates import datetimes, first_day, stata_dates
from didml.compat.stata.language.memory import Unsupported
from didml.compat.stata.language.storage import LONGEST_TEXT
from didml.compat.stata.language.syntax import NUMBER
from didml.errors import DataError

_ARITHMETIC = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power}
COMPARISONS = {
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
    if operator in COMPARISONS:
        return _compare(operator, left, right).astype(float)
    if operator == "+" and same_type(left, right):
        return _each(str.__add__, "s")(left, right)
    left, right = numeric(left), numeric(right)
    if operator in "&|":
        return (np.logical_and if operator == "&" else np.logical_or)(left != 0, right != 0).astype(float)
    # NumPy has 1^nan = nan^0 = 1.
    return _finite(np.where(np.isnan(left) | np.isnan(right), np.nan, _ARITHMETIC[operator](left, right)))


def call(name: str, arguments: list[Values]) -> Values:
    """Apply a function."""
    function, fewest, most = FUNCTIONS[name]
    if not fewest <= len(arguments) <= most:
        raise Unsupported(f"{name}() cannot take {len(arguments)} arguments.")
    if name in _ON_TEXT:
        if any(is_text(value) != (kind == "s") for value, kind in zip(arguments, _ON_TEXT[name][1], strict=True)):
            raise DataError(_MISMATCH)
    elif name not in ("missing", "mi", "inlist", "inrange", "cond", "date"):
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
    return COMPARISONS[operator](left, right).astype(bool)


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


def _mdy(month: Floats, day: Floats, year: Floats) -> Floats:
    months = _periods(12)(year, month)
    days = first_day(months) + day - 1
    return np.where((day >= 1) & (days < first_day(months + 1)), days, np.nan)


def _date(text: Values, mask: Values) -> Floats:
    """Dates with a four-digit year, in the mask's order. pandas may have converted them already."""
    if not is_text(mask) or not len(mask) or sorted(order := mask[0]) != ["D", "M", "Y"]:
        raise Unsupported('date() takes the masks "YMD", "MDY" and "DMY".')
    if not is_text(text):
        return text
    fields = {"Y": "(?P<Y>[0-9]{4})", "M": "(?P<M>[0-9]{1,2}|[a-z]{3,9})", "D": "(?P<D>[0-9]{1,2})"}
    found = (
        pd.Series(text, dtype=object)
        .str.lower()
        .str.extract(rf"^\s*{'[-/., ]*'.join(map(fields.__getitem__, order))}\s*$")
    )
    named = found["M"].str[:3].map({name: place for place, name in enumerate(_MONTH_NAMES, 1)})
    month, day, year = (pd.to_numeric(found[part], errors="coerce").to_numpy(float) for part in "MDY")
    return _mdy(np.fmax(month, named.to_numpy(float)), day, year)


def _each(function: Callable[..., Any], gives: str) -> Callable[..., Values]:
    """A function of single values over arrays. It `gives` text ("s") or numbers ("n")."""

    def checked(*values: Any) -> Any:
        if isinstance(result := function(*values), str) and len(result) > LONGEST_TEXT:
            raise Unsupported(f"the text would be longer than {LONGEST_TEXT:,} characters.")
        return result

    return lambda *arrays: np.frompyfunc(checked, len(arrays), 1)(*arrays).astype(object if gives == "s" else float)


def real(text: str) -> float:
    """The number that a text spells, or else missing."""
    return float(text) if re.fullmatch(rf"\s*[-+]?{NUMBER}\s*", text) else np.nan


def in_general_format(value: float, width: int) -> str:
    """A number in Stata's format ``%width.0g``, which keeps a place for the sign and one for the point."""
    if np.isnan(value) or value == 0:
        return "0" if value == 0 else "."
    digits, size = width - 2, abs(value)
    # Below 0.00001, the exponential form shows more digits.
    if size < 1e-5 or round(size) >= 10**digits:
        return f"{value:.{width - 7 - (not 1e-99 <= size < 1e100)}e}"
    text = f"{value:.{digits - len(str(int(size)).lstrip('0'))}f}"
    return re.sub(r"^(-?)0\.", r"\1.", text.rstrip("0").rstrip(".") if "." in text else text)


def _substr(text: str, start: float, size: float) -> str:
    """Positions count bytes, and a negative one counts from the end."""
    raw = text.encode(errors="replace")
    if not 1 <= abs(start) <= len(raw) or size < 0:
        return ""
    return raw[int(start) - (start > 0) :][: None if np.isnan(size) else int(size)].decode(errors="replace")


def _word(text: str, place: float) -> str:
    return text.split()[int(place) - (place > 0)] if 1 <= abs(place) <= len(text.split()) else ""


def _subinstr(text: str, old: str, new: str, times: float) -> str:
    return text.replace(old, new, int(max(times, 0)) if times < len(text) else -1) if old else text


def _ascii(change: Callable[[bytes], bytes]) -> Callable[[str], str]:
    return lambda text: change(text.encode(errors="replace")).decode()


# The function, the kinds of its arguments and the kind of its result: "s" for text and "n" for a number.
_ON_TEXT: dict[str, tuple[Callable[..., Any], str, str]] = {
    "length": (lambda text: len(text.encode(errors="replace")), "s", "n"),
    "lower": (_ascii(bytes.lower), "s", "s"),
    "real": (real, "s", "n"),
    "string": (partial(in_general_format, width=9), "n", "s"),
    "strpos": (lambda text, part: text.encode(errors="replace").find(part.encode(errors="replace")) + 1, "ss", "n"),
    "subinstr": (_subinstr, "sssn", "s"),
    "substr": (_substr, "snn", "s"),
    "trim": (lambda text: text.strip(" "), "s", "s"),
    "upper": (_ascii(bytes.upper), "s", "s"),
    "word": (_word, "sn", "s"),
    "wordcount": (lambda text: len(text.split()), "s", "n"),
}
_SYNONYMS = {"strlen": "length", "strlower": "lower", "strofreal": "string", "strtrim": "trim", "strupper": "upper"}
_ON_TEXT |= {synonym: _ON_TEXT[name] for synonym, name in _SYNONYMS.items()}
# The frequencies of the dates that a function takes or gives.
DATE_UNITS: dict[str, tuple[str, ...]] = dict.fromkeys(
    ("date", "day", "mdy", "month", "quarter", "year", "yofd"), ("td",)
)
DATE_UNITS |= dict.fromkeys(("dofm", "mofd"), ("td", "tm")) | dict.fromkeys(("dofq", "qofd"), ("td", "tq"))
DATE_UNITS |= {"ym": ("tm",), "yq": ("tq",)}
# The frequency of a function's result, and how many arguments come before the dates that a function compares.
GIVES_DATES = dict.fromkeys(("date", "dofm", "dofq", "mdy"), "td") | dict.fromkeys(("year", "yofd"), "ty")
GIVES_DATES |= {"mofd": "tm", "ym": "tm", "qofd": "tq", "yq": "tq"}
COMPARES_FROM = {"cond": 1, "inlist": 0, "inrange": 0, "max": 0, "min": 0}
FUNCTIONS: dict[str, tuple[Callable[..., Values], int, int]] = {
    "abs": (np.abs, 1, 1),
    "asinh": (np.arcsinh, 1, 1),
    "ceil": (np.ceil, 1, 1),
    "cond": (_cond, 3, 4),
    "date": (_date, 2, 2),
    "day": (lambda days: datetimes(days).dt.day.to_numpy(float), 1, 1),
    "dofm": (first_day, 1, 1),
    "dofq": (lambda quarters: first_day(3 * quarters), 1, 1),
    "exp": (np.exp, 1, 1),
    "float": (lambda value: value.astype(np.float32), 1, 1),
    "floor": (np.floor, 1, 1),
    "inlist": (_inlist, 2, 250),
    "inrange": (_inrange, 3, 3),
    "int": (np.trunc, 1, 1),
    "invlogit": (special.expit, 1, 1),
    "invnormal": (special.ndtri, 1, 1),
    "ln": (np.log, 1, 1),
    "log": (np.log, 1, 1),
    "log10": (np.log10, 1, 1),
    "logit": (special.logit, 1, 1),
    "max": (lambda *values: reduce(np.fmax, values), 2, 250),
    "mdy": (_mdy, 3, 3),
    "mi": (_missing, 1, 250),
    "min": (lambda *values: reduce(np.fmin, values), 2, 250),
    "missing": (_missing, 1, 250),
    "mod": (lambda value, by: np.where(by > 0, np.mod(value, by), np.nan), 2, 2),
    "mofd": (lambda days: stata_dates(datetimes(days), "tm"), 1, 1),
    "month": (lambda days: datetimes(days).dt.month.to_numpy(float), 1, 1),
    "normal": (special.ndtr, 1, 1),
    "qofd": (lambda days: stata_dates(datetimes(days), "tq"), 1, 1),
    "quarter": (lambda days: datetimes(days).dt.quarter.to_numpy(float), 1, 1),
    "round": (_round, 1, 2),
    "sign": (np.sign, 1, 1),
    "sqrt": (np.sqrt, 1, 1),
    "trunc": (np.trunc, 1, 1),
    "year": (lambda days: stata_dates(datetimes(days), "ty"), 1, 1),
    "ym": (_periods(12), 2, 2),
    "yofd": (lambda days: stata_dates(datetimes(days), "ty"), 1, 1),
    "yq": (_periods(4), 2, 2),
} | {name: (_each(function, gives), len(takes), len(takes)) for name, (function, takes, gives) in _ON_TEXT.items()}
