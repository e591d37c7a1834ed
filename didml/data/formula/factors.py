"""The values of a formula's factors. Importing this module loads formulaic.

This is the only place where a formula's text can run as Python, and only if the caller of didml wrote it. formulaic
is handed finished values under their names, and so evaluates nothing itself.
"""

import math
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode, Factor, Term
from formulaic.utils.stateful_transforms import stateful_eval

from didml.data.formula.functions import BASES, FACTORS, FUNCTIONS
from didml.data.formula.interpreter import FormulaInterpreter, UnsupportedExpression

# Limits on the formula of a loaded fit, whose expansion is exponential in its length. No usual model comes near them.
_MAX_PRODUCTS = 100_000
_MAX_DEGREE = 6


def as_lookups(code: str, trusted: bool) -> Any:
    """The formula with an intercept, in which each factor is only a name."""
    code = f"{code} + 1"
    if not trusted and _products(DefaultFormulaParser().get_ast(code)) > _MAX_PRODUCTS:
        raise ValueError("it has too many products")
    terms: Any = Formula(code)
    if not trusted and any(len(term.factors) > _MAX_DEGREE for term in terms):
        raise ValueError(f"it multiplies more than {_MAX_DEGREE} factors")
    return Formula([Term(map(_as_lookup, term.factors)) for term in terms])


def _as_lookup(factor: Factor) -> Factor:
    return factor if factor.eval_method.value == "literal" else Factor(factor.expr, eval_method="lookup")


def _products(node: Any) -> float:
    """An upper bound on the number of terms that expanding the formula would generate."""
    if not isinstance(node, ASTNode):
        return 1
    sizes = [_products(argument) for argument in node.args]
    match node.operator.symbol:
        case "**" | "^":
            return max(sizes[0], 2.0) ** float(node.args[1].token)
        case "*":
            return sum(sizes) + math.prod(sizes)
        case ":":
            return math.prod(sizes)
    return sum(sizes)


def evaluate(code: str, trusted: bool, columns: dict[str, Any], state: dict[str, Any]) -> Any:
    """One factor's values. `state` keeps what the first evaluation learned from the data."""
    scope = FUNCTIONS | columns
    try:
        return FormulaInterpreter(scope, state).run(code)
    except UnsupportedExpression as error:
        if trusted:
            return stateful_eval(code, scope, None, state, None)
        raise ValueError(
            f"the formula of a loaded fit is never run as Python, and {str(error)[:80]} is not among the documented "
            "functions. Pass blp() a formula, or make that term a column and fit again"
        ) from None


def preview(code: str, trusted: bool, columns: dict[str, pd.Series], size: int) -> tuple[Any, int]:
    """What a factor of the formula is made from, row by row, and how many columns it will take.

    Bases and contrasts pass their argument through: one infinite value would otherwise spoil every row.
    """
    widths, categorical = [1], []

    def basis(x: Any, *arguments: Any, **options: Any) -> Any:
        widths.extend(value for value in (*arguments, *options.values()) if isinstance(value, int))
        return x

    def factor(x: Any, *arguments: Any, **options: Any) -> Any:
        categorical.append(True)
        return x

    values = evaluate(code, trusted, dict.fromkeys(BASES, basis) | dict.fromkeys(FACTORS, factor) | columns, {})
    if np.shape(values) != (size,):
        raise ValueError("it must give one value for each row")
    values = pd.Series(values)
    is_factor = categorical or not pd.api.types.is_numeric_dtype(values.dtype)
    return values, values.nunique() if is_factor else max(widths)
