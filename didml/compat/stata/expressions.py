"""Evaluate Stata expressions and the ``if`` and ``in`` clauses. No text ever reaches Python's own parser."""

import re

import numpy as np

from didml._types import Mask
from didml.compat.stata.dataset import Dataset, Values
from didml.compat.stata.functions import FUNCTIONS, call, date_literal, numeric, operate
from didml.compat.stata.syntax import NAME, Command
from didml.errors import DataError, suggestion

_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_DATE = r"(t[qmd])\(([^()]*)\)"
_TOKEN = re.compile(rf'"[^"]*"|t[qmd]\([^()]*\)|{_NUMBER}|\.[a-z]\b|{NAME}(?:\.\w+)?|[=!~<>]=|\S')
_LEVELS = (("|",), ("&",), ("==", "!=", "~=", "<", "<=", ">", ">="), ("+", "-"), ("*", "/"))
_DEEPEST = 40


def evaluate(text: str, data: Dataset, *, constant: bool = False) -> Values:
    """An expression's value in every row. A `constant` one may not refer to the data."""
    with np.errstate(all="ignore"):
        return np.broadcast_to(_Evaluator(text, data, constant).run(), len(data)).copy()


def selected(command: Command, data: Dataset) -> Mask:
    """The rows that a command's ``if`` and ``in`` select."""
    rows = np.ones(len(data), bool)
    if command.condition is not None:
        rows &= numeric(evaluate(command.condition, data)) != 0
    if command.rows is not None:
        ends = [_row_number(end.strip(), len(data)) for end in command.rows.split("/")]
        if len(ends) > 2 or not 1 <= ends[0] <= ends[-1] <= len(data):
            raise DataError(f"in {command.rows} is out of range: the data have {len(data):,} observations.")
        rows[: ends[0] - 1] = rows[ends[-1] :] = False
    return rows


def _row_number(text: str, size: int) -> int:
    if text in ("f", "F", "l", "L"):
        return 1 if text in "fF" else size
    if not re.fullmatch(r"-?[0-9]{1,15}", text):
        raise DataError(f"{text!r} is not an observation number. Write in 1/100, or in -10/l.")
    return int(text) if int(text) >= 0 else size + 1 + int(text)


class _Evaluator:
    """Recursive descent that computes as it reads."""

    def __init__(self, text: str, data: Dataset, constant: bool) -> None:
        self._text, self._data, self._constant = text.strip(), data, constant
        self._tokens = ["", *reversed(_TOKEN.findall(text))]
        self._depth = 0
        self._written_units: set[str] = set()
        self._date_variables: dict[str, str] = {}

    def run(self) -> Values:
        value = self._binary(0)
        self._expect("")
        for name, unit in self._date_variables.items():
            if self._written_units and unit not in self._written_units:
                raise DataError(f"variable {name} holds %{unit} dates, but {self._text!r} uses another frequency.")
        return value

    def _take(self, *candidates: str) -> str:
        return self._tokens.pop() if self._tokens[-1] in candidates else ""

    def _expect(self, token: str) -> None:
        if self._tokens[-1] != token:
            raise self._unexpected(self._tokens[-1])
        self._tokens.pop()

    def _unexpected(self, token: str) -> DataError:
        hint = " Test equality with ==." if token == "=" else ""
        problem = f"has an unexpected {token!r}" if token else "is incomplete"
        return DataError(f"the expression {self._text!r} {problem}.{hint}")

    def _binary(self, level: int) -> Values:
        if level == len(_LEVELS):
            return self._signed(powers=True)
        value = self._binary(level + 1)
        while operator := self._take(*_LEVELS[level]):
            value = operate(operator, value, self._binary(level + 1))
        return value

    def _signed(self, powers: bool) -> Values:
        """Stata has -2^2 = -4 and 2^-1 = 0.5, and reads 2^3^2 from the left."""
        signs = list(iter(lambda: self._take("-", "+"), ""))
        value = self._negated()
        while powers and self._take("^"):
            value = operate("^", value, self._signed(powers=False))
        return numeric(value) * (-1) ** signs.count("-") if signs else value

    def _negated(self) -> Values:
        self._depth += 1
        if self._depth > _DEEPEST:
            raise DataError(f"the expression is nested more than {_DEEPEST} deep.")
        value = (numeric(self._signed(powers=False)) == 0).astype(float) if self._take("!", "~") else self._atom()
        self._depth -= 1
        return value

    def _atom(self) -> Values:
        token = self._tokens.pop()
        if token == "(":
            value = self._binary(0)
            self._expect(")")
            return value
        if len(token) > 1 and token.startswith('"'):
            return np.array([token[1:-1]], object)
        if re.fullmatch(NAME, token):
            return self._call(token) if self._take("(") else self._variable(token)
        return np.array([self._number(token)])

    def _number(self, token: str) -> float:
        if token == ".":
            return np.nan
        if re.fullmatch(_NUMBER, token):
            return float(token) if np.isfinite(float(token)) else np.nan
        if date := re.fullmatch(_DATE, token):
            self._written_units.add(date[1])
            return date_literal(date[1], date[2].strip())
        if "." in token:
            raise DataError(f"{token} is not supported: there are no time-series operators or extended missing values.")
        raise self._unexpected(token)

    def _call(self, name: str) -> Values:
        if name not in FUNCTIONS:
            raise DataError(f"the function {name}() is not supported. {suggestion(name, FUNCTIONS)}")
        if name in ("yq", "ym"):
            self._written_units.add("t" + name[1])
        arguments = [self._binary(0)]
        while self._take(","):
            arguments.append(self._binary(0))
        self._expect(")")
        return call(name, arguments)

    def _variable(self, word: str) -> Values:
        if word == "_pi":
            return np.array([np.pi])
        if self._constant:
            raise DataError(f"a macro's expression cannot refer to {word}. Put text in quotes, or leave out the =.")
        if word in ("_n", "_N"):
            return np.arange(1.0, len(self._data) + 1) if word == "_n" else np.array([float(len(self._data))])
        name = self._data.resolve(word)
        if unit := self._data.date_unit(name):
            self._date_variables[name] = unit
        return self._data.values(name)
