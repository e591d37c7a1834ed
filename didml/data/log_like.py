"""Warn of outcomes such as log(y + 1) and asinh(y) when y has zeros.

Their effects are not percentages: changing the units of y can make them any size (Chen and Roth 2024).
"""

import ast
from collections.abc import Iterator, Mapping

import numpy as np

from didml._types import Floats, Mask
from didml.data.formula.terms import Terms
from didml.errors import Notes

_LOGS = ("log", "ln", "log2", "log10")
_DEFINED_AT_ZERO = ("log1p", "asinh", "arcsinh")
_GUARDS = ("pmax", "maximum", "ifelse", "where", "clip")
_INVERSES = {"log(y + 1)": np.expm1, "asinh(y)": np.sinh}
# A column that was transformed beforehand is recognised from about this many evenly spaced rows.
_ROWS_INSPECTED = 2000
# Below this value, such a column gives back its counts to within the tolerance, even if it was stored in single
# precision. So many distinct values do not all come that close to whole numbers by chance.
_LARGEST_INSPECTED, _WHOLE, _FEWEST_VALUES = 7.0, 1e-3, 3
_ADVICE = (
    "An effect on such an outcome is not a percentage: it depends on the units of the outcome, and on the constant "
    "that stands in for the log of zero. For proportional effects with zeros, pass the outcome itself to "
    'etwfe(family="poisson"), or to att_gt or mldid with link="log".'
)


def note_log_like(terms: Terms, columns: Mapping[str, np.ndarray], kept: Mask, outcome: Floats, notes: Notes) -> None:
    """Warn if the outcome is a stand-in for the log of a variable that has zeros.

    Parameters
    ----------
    terms, columns
        The formula's left side, and each of its variables in every row of the table.
    kept
        The rows in use.
    outcome
        The outcome in those rows, in any order.
    notes
        Takes the warning.
    """
    if terms.is_plain:
        if transform := _transform_of_counts(outcome):
            notes.warn(f"The outcome {terms.text!r} looks like {transform} of a count y that has zeros. {_ADVICE}")
        return
    shifted = set(_logged_at_zero(ast.parse(terms.code.strip(), mode="eval")))
    for at, name in enumerate(terms.variables):
        if f"_v{at}_" in shifted and (kept & (columns[name] == 0)).any():
            notes.warn(f"The outcome stands in for the log of {name!r}, which has zeros. {_ADVICE}")
            return


def _logged_at_zero(tree: ast.AST, guarded: bool = False) -> Iterator[str]:
    """The variables inside a logarithm that has been made to take their zeros."""
    name = _function(tree)
    if isinstance(tree, ast.Call) and tree.args:
        inside = tree.args[0]
        if name in _DEFINED_AT_ZERO or (name in _LOGS and (guarded or any(map(_lifts_zero, ast.walk(inside))))):
            yield from _rising(inside)
    for child in ast.iter_child_nodes(tree):
        yield from _logged_at_zero(child, guarded or name in _GUARDS)


def _function(node: ast.AST) -> str:
    return getattr(node.func, "id", getattr(node.func, "attr", "")) if isinstance(node, ast.Call) else ""


def _lifts_zero(node: ast.AST) -> bool:
    """Whether it adds something other than a column, as in ``y + 1`` and ``y + (y == 0)``, or sets a floor."""
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add):
        return any(
            isinstance(side, ast.Compare | ast.Call) or not set(_rising(side)) for side in (node.left, node.right)
        )
    return _function(node) in _GUARDS


def _rising(node: ast.AST) -> Iterator[str]:
    """The names in an expression, without those that are subtracted or divided by."""
    if isinstance(node, ast.Name):
        yield node.id
    elif isinstance(node, ast.BinOp) and isinstance(node.op, ast.Sub | ast.Div):
        yield from _rising(node.left)
    elif not (isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub)):
        for child in ast.iter_child_nodes(node):
            yield from _rising(child)


def _transform_of_counts(outcome: Floats) -> str:
    """The transform that turns whole numbers, zero among them, into these values. Empty if there is none."""
    values = np.unique(outcome[:: len(outcome) // _ROWS_INSPECTED + 1])
    values = values[values < _LARGEST_INSPECTED].astype(float)
    if len(values) < _FEWEST_VALUES or values[0] != 0:
        return ""
    for name, inverse in _INVERSES.items():
        counts = inverse(values)
        if np.abs(counts - counts.round()).max() < _WHOLE and np.diff(counts.round()).all():
            return name
    return ""
