"""Read a formula in R's or formulaic's dialect, and evaluate it on a table."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from didml._types import Floats
from didml.data.columns import to_numbers, to_variable
from didml.data.limits import check_memory
from didml.data.table import find_column, match_column
from didml.errors import DataError, examples

MAX_COLUMNS = 10_000
_TOKEN = re.compile(
    r"""(?P<text>"[^"]*"|'[^']*')|`(?P<quoted>[^`]*)`|(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)"""
    r"""|(?P<name>[^\W\d][\w.]*)(?P<use>\s*(?:\(|=(?!=)))?|(?P<symbol>\S)"""
)
_ALIAS = re.compile(r"_v(\d+)_")
_USED_AS_FACTOR = re.compile(r"""\bC\(\s*_v(\d+)_\s*[,)]|_v(\d+)_\s*[=!]=\s*['"]""")
_R_NAMES = {"factor": "C", "as.factor": "C", "as.numeric": "I", "TRUE": "True", "FALSE": "False", "pi": "np.pi"}
_WORDS = {"True", "False", "None", "and", "or", "not", "in", "float", "int", "Treatment", "Sum"}
_FUNCTIONS = {name: getattr(np, name) for name in ("sqrt", "abs", "log1p", "sin", "cos", "floor", "tanh")} | {
    "asinh": np.arcsinh,
    "pmin": np.minimum,
    "pmax": np.maximum,
    "ifelse": np.where,
}


@dataclass(frozen=True, eq=False)
class Terms:
    """One side of a formula. In `code`, ``_v0_`` stands for the first of `variables`, so any name is safe."""

    code: str
    variables: tuple[str, ...]

    @property
    def text(self) -> str:
        return self.restore(self.code)

    @property
    def is_plain(self) -> bool:
        """Whether it is a sum of columns."""
        return all(_ALIAS.fullmatch(part.strip()) or part.strip() == "1" for part in self.code.split("+"))

    def restore(self, text: str) -> str:
        return _ALIAS.sub(lambda found: self.variables[int(found[1])], text)

    def inputs(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The variables as float64 or factors."""
        factors = {int(found[1] or found[2]) for found in _USED_AS_FACTOR.finditer(self.code)}
        columns = {name: to_variable(frame[name], at in factors) for at, name in enumerate(self.variables)}
        return pd.DataFrame(columns, index=frame.index, copy=False)


@dataclass(frozen=True, eq=False)
class Encoder:
    """Turns variables into the same numeric columns as at fitting, without an intercept."""

    terms: Terms
    names: tuple[str, ...]
    model_spec: Any = None
    levels: dict[str, list[Any]] | None = None

    def transform(self, frame: pd.DataFrame) -> Floats:
        """One row for each of `names`; NaN where an input is missing."""
        columns = {name: frame[find_column(name, list(frame), "The formula")] for name in self.terms.variables}
        if self.model_spec is None:
            numbers = [to_numbers(column, "in the formula") for column in columns.values()]
            return np.array(numbers).reshape(len(numbers), len(frame))
        inputs = pd.DataFrame({name: self._as_fitted(name, column) for name, column in columns.items()})
        complete = inputs.notna().all(axis=1).to_numpy()
        matrix = np.full((len(self.names), len(frame)), np.nan)
        if complete.any():
            matrix[:, complete] = _materialise(self.model_spec, self.terms, inputs[complete]).to_numpy(float).T[1:]
        return matrix

    def _as_fitted(self, name: str, column: pd.Series) -> Any:
        levels = (self.levels or {}).get(name)
        if levels is None:
            return to_numbers(column, "in the formula")
        new = column[column.notna() & ~column.isin(levels)]
        if len(new):
            raise DataError(f"Column {name!r} holds {examples(new.unique())}, which the fit never saw as a level.")
        return pd.Categorical(column.astype(object), levels) if isinstance(levels[0], str) else column.to_numpy()


def parse_formula(formula: str, names: Sequence[str]) -> tuple[Terms, Terms]:
    """The outcome and the covariates."""
    left, right = split_formula(formula)
    if left is None or not left.strip() or not right.strip():
        raise DataError(f"The formula {formula!r} must read 'outcome ~ covariates', or 'outcome ~ 1' without any.")
    return parse_terms(left, names), parse_terms(right, names)


def split_formula(formula: str) -> tuple[str | None, str]:
    """The text on each side of the tilde; None on the left if there is no tilde."""
    for token in _TOKEN.finditer(formula):
        if token["symbol"] == "~":
            return formula[: token.start()], formula[token.end() :]
    return None, formula


def parse_terms(text: str, names: Sequence[str]) -> Terms:
    """Find the columns that one side of a formula uses, and translate R's spellings."""
    variables: list[str] = []
    depth = 0

    def alias(name: str) -> str:
        column = find_column(name, names, "The formula")
        if column not in variables:
            variables.append(column)
        return f"_v{variables.index(column)}_"

    def translate(token: re.Match[str]) -> str:
        nonlocal depth
        name, use, symbol = token["name"], token["use"], token["symbol"]
        depth += token[0].endswith(("(", "{")) - (symbol in (")", "}"))
        if token["quoted"] is not None:
            return alias(token["quoted"])
        if symbol in ("~", "|", ".") and depth == 0:
            raise DataError(
                f"The formula cannot hold {symbol!r} in {text.strip()!r}. List the covariates, joined by +. Unit and "
                "period effects are removed for you, and C(column) adds a factor."
            )
        if name is None:
            return "**" if symbol == "^" else token[0]
        owner, dot, member = name.rpartition(".")
        if use and owner in names:
            return alias(owner) + dot + member + use
        builtin = name in _R_NAMES or name in _WORDS or name.startswith(("np.", "contr."))
        if use or (builtin and not match_column(name, names)):
            return _R_NAMES.get(name, name) + (use or "")
        return alias(name)

    return Terms(_TOKEN.sub(translate, text).strip(), tuple(variables))


def evaluate_outcome(terms: Terms, frame: pd.DataFrame) -> Floats:
    """The left side's values in every row."""
    inputs = pd.DataFrame({name: to_numbers(frame[name], "the outcome") for name in terms.variables}, copy=False)
    if terms.variables and _ALIAS.fullmatch(terms.code):
        return inputs.iloc[:, 0].to_numpy()
    if not terms.variables or (terms.is_plain and len(terms.variables) > 1):
        raise DataError(f"The formula needs one outcome, not {terms.text!r}. Write a sum as I(a + b).")
    matrix = _materialise(f"0 + I(1.0 * ({terms.code}))", terms, inputs).to_numpy(float)
    return np.where(inputs.notna().all(axis=1), matrix[:, 0], np.nan)


def encode(terms: Terms, inputs: pd.DataFrame) -> tuple[Floats, Encoder]:
    """The covariate matrix of complete rows, one row for each column, and how to make it again."""
    factors = [name for name in inputs if isinstance(inputs[name].dtype, pd.CategoricalDtype)]
    if terms.is_plain and not factors:
        return np.ascontiguousarray(inputs.to_numpy(float).T), Encoder(terms, terms.variables)
    inputs = inputs.copy(deep=False)
    for name in factors:
        inputs[name] = inputs[name].cat.remove_unused_categories()
    formula = f"{terms.code} + 1"
    _check_width(formula, terms, inputs)
    matrix = _materialise(formula, terms, inputs)
    names = tuple(terms.restore(re.sub(r"\.0\]", "]", name)) for name in matrix.columns[1:])
    levels = {name: list(inputs[name].cat.categories) for name in factors}
    for at in re.findall(r"\bC\(\s*_v(\d+)_\s*[,)]", terms.code):
        levels.setdefault(terms.variables[int(at)], inputs.iloc[:, int(at)].unique().tolist())
    return np.ascontiguousarray(matrix.to_numpy(float).T[1:]), Encoder(terms, names, matrix.model_spec, levels)


def _check_width(formula: str, terms: Terms, inputs: pd.DataFrame) -> None:
    from formulaic import Formula

    def width(factor: str) -> int:
        inner = re.fullmatch(r"C\((.*)\)", factor)
        if inner and not _ALIAS.match(inner[1]) and "," not in inner[1]:
            return int(_materialise(f"0 + I({inner[1]})", terms, inputs).iloc[:, 0].nunique())
        found = _ALIAS.search(factor)
        column = inputs.iloc[:, int(found[1])] if found else None
        if column is None or not (inner or (column.dtype == "category" and _ALIAS.fullmatch(factor))):
            return 1
        return int(column.nunique())

    try:
        parsed: Any = Formula(formula)
    except Exception as error:
        raise _unreadable(terms, error) from None
    widths = {str(term): float(np.prod([float(width(factor.expr)) for factor in term.factors])) for term in parsed}
    if sum(widths.values()) > MAX_COLUMNS:
        widest = terms.restore(max(widths, key=widths.__getitem__))
        raise DataError(
            f"The formula expands to about {sum(widths.values()):,.0f} columns, most from {widest}; the limit is "
            f"{MAX_COLUMNS:,}. Leave out ids used as factors (unit effects are removed for you), or merge levels."
        )
    check_memory(3 * sum(widths.values()) * len(inputs), "The formula's columns", "Use fewer factor levels.")


def _materialise(formula: Any, terms: Terms, inputs: pd.DataFrame) -> Any:
    from formulaic import model_matrix

    aliased = inputs.set_axis([f"_v{at}_" for at in range(inputs.shape[1])], axis=1).reset_index(drop=True)
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            options = {"na_action": "ignore"} if isinstance(formula, str) else {}
            return model_matrix(formula, aliased, context=_FUNCTIONS, **options)
    except Exception as error:  # A formula is code, so it can raise anything.
        raise _unreadable(terms, error) from None


def _unreadable(terms: Terms, error: Exception) -> DataError:
    reason = terms.restore(str(error).partition("\n")[0])
    return DataError(f"The formula's part {terms.text!r} cannot be evaluated: {reason}")
