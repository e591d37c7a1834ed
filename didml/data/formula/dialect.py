"""Translate a formula from R's spellings into formulaic's, with a safe alias for each column."""

import ast
import functools
import re
from collections.abc import Sequence

import numpy as np

from didml.data.table import find_column, match_column
from didml.data.text import canonical
from didml.errors import DataError

# Accents and the vowel signs of Indic scripts belong to a name, though they are not word characters.
_LETTER = r"(?:[^\W\d]|[^\x00-\x7f\s])"
_TOKEN = re.compile(
    r"""Q\(\s*(?P<mark>["'])(?P<patsy>.*?)(?P=mark)\s*\)|(?P<text>"[^"]*"|'[^']*')|`(?P<quoted>[^`]*)`"""
    r"|(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)|(?P<package>[A-Za-z]+::)"
    rf"|(?P<name>(?:(?<![`)\]])\.)?{_LETTER}(?:{_LETTER}|[\d.])*)(?P<use>\s*(?:\(|=(?!=)))?"
    r"|(?P<space>\s+)|(?P<symbol>%in%|%/%|%%|&&|\|\||!=|\S)"
)
_R_FUNCTIONS = {"factor": "C", "as.factor": "C", "as.character": "C", "as.numeric": "number", "as.integer": "trunc"}
_R_CONSTANTS = {"TRUE": "True", "FALSE": "False", "T": "True", "F": "False", "pi": "np.pi", "Inf": "np.inf"}
_WORDS = {"True", "False", "None", "and", "or", "not", "in", "float", "int", "bool", "Treatment", "Sum", "Helmert"}
# Python's words bind as loosely as R's signs do, whereas its own & and | bind tighter than a comparison.
_R_OPERATORS = {"&": " and ", "&&": " and ", "|": " or ", "||": " or ", "!": " not ", "%in%": " in "}
_R_OPERATORS |= {"%%": "%", "%/%": "//"}
_STATA_PREFIX = re.compile(r"(?:(?P<factor>i|ib?\d+|ibn)|(?P<plain>c)|[LFDlfd]\d*)\.(?P<column>.+)")
_ACROSS_ROWS = re.compile(r"(?:.*\.)?(?:lag|lead|shift|diff|roll|rolling|pct_change|cum[a-z]+|[fb]fill)|[LlFfDd]")
_OF_MISSING = re.compile(r"(?:.*\.)?(?:is\.na|isna|isnan|isnull|notna|notnull|fillna|nan_to_num|coalesce)")


def split_formula(formula: str) -> tuple[str | None, str]:
    """The text on each side of the tilde; None on the left if there is no tilde."""
    for token in _TOKEN.finditer(formula):
        if token["symbol"] == "~":
            return formula[: token.start()], formula[token.end() :]
    return None, formula


def split_effects(text: str) -> tuple[str, str | None]:
    """A right side's covariates, and the fixed effects after its bar; None if it has none. In brackets, | means or."""
    depth = 0
    for token in _TOKEN.finditer(text):
        if token["symbol"] == "|" and not depth:
            return text[: token.start()], text[token.end() :]
        depth += (token["symbol"] in ("(", "{") or (token["use"] or "").endswith("(")) - (token["symbol"] in (")", "}"))
    return text, None


def translate(text: str, names: Sequence[str]) -> tuple[str, tuple[str, ...]]:
    """One side of a formula as code in which ``_v0_`` is the first of the returned columns."""
    aliases = _Aliases(names)
    code, call, depth = "", "", 0
    for token in _TOKEN.finditer(text):
        symbol = token["symbol"]
        opens_call = symbol == "{" or (token["use"] or "").endswith("(")
        if not depth and not opens_call:
            if symbol in ("~", "|", "||", ".", "#", ","):
                raise DataError(
                    f"The formula cannot hold {symbol!r} in {text.strip()!r}. List the covariates, joined by +. Unit "
                    "and period effects are removed for you, C(column) adds a factor, and a:b a product."
                )
            code += aliases.piece(token)
            continue
        call += _R_OPERATORS.get(symbol) or aliases.piece(token)
        depth += (opens_call or symbol == "(") - (symbol in (")", "}"))
        if not depth:
            code, call = code + _by_element(call), ""
    return (code + call).strip(), tuple(aliases.columns)


class _Aliases:
    """Tells columns from functions and constants."""

    def __init__(self, names: Sequence[str]) -> None:
        self.names = names
        self.columns: list[str] = []

    def piece(self, token: re.Match[str]) -> str:
        if (quoted := token["patsy"] or token["quoted"]) is not None:
            return self._alias(quoted)
        if token["name"]:
            return self._function(token["name"]) + token["use"].strip() if token["use"] else self._value(token["name"])
        if token["space"] or token["package"]:
            return " "
        # Levels are held in this spelling.
        if token["text"] and (seen := canonical(token["text"][1:-1])) != token["text"][1:-1]:
            return repr(seen)
        return "**" if token["symbol"] == "^" else token[0]

    def _alias(self, name: str) -> str:
        column = find_column(name, self.names, "The formula")
        if column not in self.columns:
            self.columns.append(column)
        return f"_v{self.columns.index(column)}_"

    def _function(self, name: str) -> str:
        if _ACROSS_ROWS.fullmatch(name):
            raise _across_rows(f"{name}()")
        if _OF_MISSING.fullmatch(name):
            raise DataError(
                f"The formula cannot use {name}(): rows with missing values are dropped before it is evaluated. "
                "Fill them in, or make the indicator, in a column of the table."
            )
        owner, _, member = name.rpartition(".")
        if name in _R_FUNCTIONS or owner not in self.names or (owner == "np" and hasattr(np, member)):
            return _R_FUNCTIONS.get(name, name)
        return f"{self._alias(owner)}.{member}"

    def _value(self, name: str) -> str:
        if name not in self.names and (name in _R_CONSTANTS or name in _WORDS or name.startswith(("np.", "contr."))):
            return _R_CONSTANTS.get(name, name)
        if match_column(name, self.names):
            return self._alias(name)
        if (stata := _STATA_PREFIX.fullmatch(name)) and match_column(stata["column"], self.names):
            if not (stata["factor"] or stata["plain"]):
                raise _across_rows(name)
            spelling = f"C({stata['column']})" if stata["factor"] else stata["column"]
            raise DataError(f"The formula holds Stata's {name}. Write {spelling}, and a:b for a product.")
        try:
            return self._alias(name)
        except DataError as error:
            needs_quotes = any(name in known and re.search(r"^\d|[^\w.]", known) for known in self.names)
            raise type(error)(
                f"{error} Put `backticks` around a name with spaces or signs." if needs_quotes else str(error)
            ) from None


def _across_rows(what: str) -> DataError:
    return DataError(
        f"The formula cannot use {what}: it would mix values across units. Make the column first, "
        "as in data.sort_values(time).groupby(unit)[column].shift()."
    )


def _by_element(call: str) -> str:
    """Rewrite and, or, not, in and chained comparisons so that they work on columns."""
    braces = call.startswith("{")
    try:
        tree = ast.parse((call[1:-1] if braces else call).strip(), mode="eval")
    except (SyntaxError, ValueError):
        return call
    code = ast.unparse(_Elementwise().visit(tree))
    return f"{{{code}}}" if braces else code


class _Elementwise(ast.NodeTransformer):
    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        sign = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        return _joined([self._truth(value) for value in node.values], sign)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        if isinstance(node.op, ast.Not | ast.Invert):
            return ast.UnaryOp(ast.Invert(), self._truth(node.operand))
        return self.generic_visit(node)

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        sides = [self.visit(side) for side in (node.left, *node.comparators)]
        parts: list[ast.expr] = []
        for left, sign, right in zip(sides, node.ops, sides[1:], strict=False):
            if isinstance(sign, ast.In | ast.NotIn):
                member = ast.Call(ast.Name("isin"), [left, right], [])
                parts.append(member if isinstance(sign, ast.In) else ast.UnaryOp(ast.Invert(), member))
            else:
                parts.append(ast.Compare(left, [sign], [right]))
        return _joined(parts, ast.BitAnd())

    def _truth(self, node: ast.expr) -> ast.expr:
        """Boolean columns are held as numbers, which have no & or ~."""
        negation = isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Not | ast.Invert)
        if negation or isinstance(node, ast.Compare | ast.BoolOp):
            return self.visit(node)
        return ast.Compare(self.visit(node), [ast.NotEq()], [ast.Constant(0)])


def _joined(parts: list[ast.expr], sign: ast.operator) -> ast.expr:
    return functools.reduce(lambda left, right: ast.BinOp(left, sign, right), parts)
