"""The two sides of a formula, and their values on a table."""

import math
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from didml._types import Floats, Mask
from didml.data.columns import identify, is_factor, is_numeric, spread, to_numbers, to_outcome, to_variable
from didml.data.formula.dialect import split_effects, split_formula, translate
from didml.data.formula.effects import EffectTerm, parse_effects
from didml.data.formula.wide import WIDEST, at_rows, separate, wide_columns
from didml.data.limits import check_memory
from didml.data.table import find_column
from didml.errors import DataError, examples, plain

# A dense Gram matrix of this many columns takes 800 MB. Wider formulas nearly always use an id as a factor.
MAX_COLUMNS = 10_000
# From this many rows on, a factor with one level for each row is refused as an id. In fewer, that can be chance.
_MANY_ROWS = 20
_ALIAS = re.compile(r"_v(\d+)_")
_USED_AS_FACTOR = re.compile(
    r"""\b(?:C|relevel)\(_v(\d+)_[,)]|_v(\d+)_(?: [=!]= |\.isin\(\[|, (?:c\(|\[|\())['"]|['"] [=!]= _v(\d+)_"""
)
_LEVEL = re.compile(r"(C\(_v(\d+)_(?:[,)][^:]*?)?\[(?:[A-Z]\.)?)(-?\d+)\.0\]|(\)\[(?:[A-Z]\.)?-?\d+)\.0\]")


@dataclass(frozen=True, eq=False)
class Terms:
    """One side of a formula. In `code`, ``_v0_`` stands for the first of `variables`, so any name is safe.

    Only terms that the caller of didml wrote are `trusted` to run as Python. Others are limited to the documented
    functions, which are interpreted.
    """

    code: str
    variables: tuple[str, ...]
    trusted: bool = False

    @property
    def text(self) -> str:
        return self.restore(self.code)

    @property
    def is_plain(self) -> bool:
        """Whether it is a sum of columns."""
        return all(_ALIAS.fullmatch(part.strip()) or part.strip() == "1" for part in self.code.split("+"))

    @property
    def idle_powers(self) -> list[str]:
        """The columns raised to a power outside ``I()``. In a formula, ``x^2`` is just ``x``."""
        outside = re.sub(r"\{.*?\}", "", self.code)
        while (shorter := re.sub(r"\([^()]*\)", "", outside)) != outside:
            outside = shorter
        return [self.variables[int(at)] for at in re.findall(r"_v(\d+)_\s*\*\*", outside)]

    def restore(self, text: str) -> str:
        names = {f"_v{at}_": name for at, name in enumerate(self.variables)}
        return _ALIAS.sub(lambda found: names.get(found[0], found[0]), text)

    def inputs(self, frame: pd.DataFrame, outcome: bool = False) -> pd.DataFrame:
        """The variables as float64 or factors. One that only enters arithmetic must hold numbers."""
        factors = {int("".join(groups)) for groups in _USED_AS_FACTOR.findall(self.code)}
        codes = None if outcome or self.is_plain else self.factor_codes
        columns = {}
        for at, name in enumerate(self.variables):
            if outcome and at not in factors:
                columns[name] = to_outcome(frame[name])
            else:
                free = codes is None or f"_v{at}_" in codes
                columns[name] = to_variable(frame[name], at in factors, as_number=not free and at not in factors)
        return pd.DataFrame(columns, index=frame.index, copy=False)

    @cached_property
    def formula(self) -> Any:
        """The terms for formulaic, which looks each factor's values up under its code."""
        from didml.data.formula.factors import as_lookups

        with _evaluating(self):
            return as_lookups(self.code, self.trusted)

    def expand(self) -> dict[str, list[str]]:
        """Each term, with the code of the factors that it multiplies."""
        return {
            str(term): [factor.expr for factor in term.factors if factor.eval_method.value != "literal"]
            for term in self.formula
        }

    @property
    def factor_codes(self) -> list[str]:
        return list(dict.fromkeys(code for term in self.expand().values() for code in term))


@dataclass(frozen=True, eq=False)
class Encoder:
    """Turns variables into the same numeric columns as at fitting, without an intercept.

    `levels` belong to the variables that are factors. The columns in `constant` had no variation, and are zero.
    `state` holds the fitted knots, means and scales. The model matrix's `wide` columns are held sparse, and come last.
    """

    terms: Terms
    names: tuple[str, ...]
    model_spec: Any = None
    levels: dict[str, list[Any]] | None = None
    constant: tuple[int, ...] = ()
    state: dict[str, Any] = field(default_factory=dict)
    wide: tuple[int, ...] = ()

    def transform(self, frame: pd.DataFrame) -> Floats:
        """One row for each of `names`; NaN where an input is missing."""
        narrow, wide, usable = self._columns(frame)
        if wide is None:
            return narrow
        check_memory(3 * wide.shape[1] * len(frame), f"The formula's {wide.shape[1]:,} columns", "Pass fewer rows.")
        return np.vstack([narrow, np.where(usable, wide.T.toarray(), np.nan)])

    def split(self, frame: pd.DataFrame) -> tuple[Floats, sparse.csr_array | None]:
        """Like `transform`, but as the dense and the sparse matrix that a `Dataset` holds.

        Where an input is missing, the first sparse column is NaN.
        """
        narrow, wide, usable = self._columns(frame)
        if wide is not None and not usable.all():
            marks = sparse.csr_array(np.full((np.count_nonzero(~usable), 1), np.nan))
            marks.resize(marks.shape[0], wide.shape[1])
            wide = wide + at_rows(marks, ~usable)
        return narrow, wide

    def _columns(self, frame: pd.DataFrame) -> tuple[Floats, sparse.csr_array | None, Mask]:
        columns = {name: frame[find_column(name, list(frame), "The formula")] for name in self.terms.variables}
        inputs = pd.DataFrame({name: self._as_fitted(name, column) for name, column in columns.items()}, frame.index)
        usable = inputs.notna().all(axis=1).to_numpy().copy()
        if self.model_spec is None:
            return inputs.to_numpy(float).T, None, usable
        if usable.any():
            usable[usable] = _all_defined(_survey(self.terms, inputs[usable])[0], int(usable.sum()))
        matrix = np.full((len(self.names) - len(self.wide), len(frame)), np.nan)
        wide = sparse.csr_array((0, len(self.wide))) if self.wide else None
        if usable.any():
            values, wide = separate(_materialise(self.terms, inputs[usable], self.state, self.model_spec), self.wide)
            matrix[: len(values), usable] = values
            matrix[np.ix_(np.array(self.constant, dtype=int), usable)] = 0
        return matrix, None if wide is None else at_rows(wide, usable), usable

    def _as_fitted(self, name: str, column: pd.Series) -> Any:
        levels = (self.levels or {}).get(name)
        if levels is None:
            numbers = to_numbers(column, "in the formula")
            return np.where(np.isinf(numbers), np.nan, numbers)
        codes, values = identify(column)
        position = {plain(level): at for at, level in enumerate(levels)}
        found = np.array([position.get(plain(value), -1) for value in values.tolist()], dtype=np.int64)
        if (found < 0).any():
            raise DataError(
                f"Column {name!r} holds {examples(values[found < 0])}, which the fit never saw as a level. "
                f"Its levels are {examples(levels, 8)}."
            )
        return pd.Categorical.from_codes(spread(found, codes, -1), pd.Index(levels, dtype=object))


def parse_formula(formula: str, names: Sequence[str]) -> tuple[Terms, Terms]:
    """The outcome, as one term, and the covariates, of a formula that the caller of didml wrote."""
    left, right = split_formula(formula)
    if left is None or not left.strip() or not right.strip():
        raise DataError(f"The formula {formula!r} must read 'outcome ~ covariates', or 'outcome ~ 1' without any.")
    outcome = parse_terms(left, names, trusted=True)
    if not outcome.variables or (outcome.is_plain and len(outcome.variables) > 1):
        raise DataError(f"The formula needs one outcome, not {outcome.text!r}. Write a sum as I(a + b).")
    return outcome, parse_terms(right, names, trusted=True)


def parse_with_effects(formula: str, names: Sequence[str]) -> tuple[Terms, Terms, tuple[EffectTerm, ...]]:
    """Like `parse_formula`, which refuses a bar, but also the fixed effects after it."""
    left, right = split_formula(formula)
    covariates, effects = split_effects(right)
    if left is None or effects is None:
        return *parse_formula(formula, names), ()
    return *parse_formula(f"{left}~{covariates.strip() or 1}", names), parse_effects(effects, names)


def parse_terms(text: str, names: Sequence[str], trusted: bool = False) -> Terms:
    """Find the columns that one side of a formula uses, and translate R's spellings."""
    return Terms(*translate(text, names), trusted)


def as_one_term(outcome: Terms) -> Terms:
    """The left side, on which signs are arithmetic."""
    if _ALIAS.fullmatch(outcome.code):
        return outcome
    return replace(outcome, code=f"outcome({outcome.code.replace('{', '(').replace('}', ')')})")


def undefined_rows(terms: Terms, inputs: pd.DataFrame) -> dict[str, Mask]:
    """For each part of the formula that fails on some complete rows, as log(0) does, which those rows are.

    Refuses a formula that would expand too far.
    """
    undefined, width = _survey(terms, inputs)
    _term_widths(terms, width, len(inputs))
    return undefined


def _survey(terms: Terms, inputs: pd.DataFrame) -> tuple[dict[str, Mask], dict[str, int]]:
    """The undefined rows, and how many columns each of the formula's factors takes."""
    if terms.is_plain and not any(is_factor(column) for _, column in inputs.items()):
        return {}, {}
    from didml.data.formula.factors import preview

    columns = dict(_aliased(inputs).items())
    undefined, width = {}, {}
    for code in terms.factor_codes:
        with _evaluating(terms):
            values, width[code] = preview(code, terms.trusted, columns, len(inputs))
            rows = ~np.isfinite(values.to_numpy(float)) if is_numeric(values) else values.isna().to_numpy()
        if rows.any():
            undefined[terms.restore(code)] = rows
    return undefined, width


def _term_widths(terms: Terms, width: dict[str, int], n_rows: int) -> list[int]:
    """About how many columns each term takes, unless that is too many."""
    expanded = terms.expand() if width else {}
    widths = {term: math.prod(width[code] for code in factors) for term, factors in expanded.items() if factors}
    if (total := sum(widths.values())) > MAX_COLUMNS:
        raise DataError(
            f"The formula expands to about {total:,} columns, most from "
            f"{terms.restore(max(widths, key=widths.__getitem__))}; the limit is {MAX_COLUMNS:,}. Leave out ids used "
            "as factors (unit effects are removed for you), or merge levels."
        )
    if ids := [code for code, levels in width.items() if levels == n_rows >= _MANY_ROWS]:
        raise DataError(
            f"In the formula, {terms.restore(ids[0])} is a factor with {n_rows:,} levels, one for each unit or "
            "row, and would take as many columns. Leave out ids (unit effects are removed for you), or merge levels."
        )
    return list(widths.values())


def encode(
    terms: Terms, inputs: pd.DataFrame, value_labels: Mapping[str, Mapping[Any, str]] | None = None
) -> tuple[Floats, Encoder]:
    """The covariate matrix, with one covariate in each row and NaN where undefined, and its `Encoder`."""
    matrix, _, encoder = encode_apart(terms, inputs, value_labels or {}, MAX_COLUMNS)
    return matrix, encoder


def encode_apart(
    terms: Terms, inputs: pd.DataFrame, value_labels: Mapping[str, Mapping[Any, str]], widest: int = WIDEST
) -> tuple[Floats, sparse.csr_array | None, Encoder]:
    """Like `encode`, but sparse terms of more than `widest` columns come back in a separate matrix."""
    factors = [name for name, column in inputs.items() if is_factor(column)]
    if terms.is_plain and not factors:
        return np.ascontiguousarray(inputs.to_numpy(float).T), None, Encoder(terms, terms.variables)
    undefined, width = _survey(terms, inputs)
    defined, widths = _all_defined(undefined, len(inputs)), _term_widths(terms, width, len(inputs))
    if not defined.any():
        raise DataError(f"The formula's part {terms.text!r} is infinite or undefined in every row. Change it.")
    _check_room(sum(size if size <= widest else 3 for size in widths), sum(widths), len(inputs))
    inputs = (inputs if defined.all() else inputs[defined]).copy(deep=False)
    for name in factors:
        inputs[name] = inputs[name].cat.remove_unused_categories()
    state: dict[str, Any] = {}
    is_sparse = max(widths, default=0) > widest
    model = _materialise(terms, inputs, state, output="sparse" if is_sparse else "pandas")
    apart = wide_columns(model, widest) if is_sparse else ()
    _check_room((model.shape[1] - len(apart)) * is_sparse, model.shape[1], len(inputs))
    values, wide = separate(model, apart)
    # A factor with one level has no column, but is to be named among the constant covariates.
    empty = [str(part.term) for part in model.model_spec.structure if not part.columns]
    raw = np.array(model.model_spec.column_names[1:], dtype=object)
    names = _column_names([*np.delete(raw, list(apart)), *empty, *raw[list(apart)]], terms, value_labels)
    matrix = np.full((len(values) + len(empty), len(defined)), np.nan)
    matrix[: len(values), slice(None) if defined.all() else defined] = values
    constant = np.flatnonzero(np.isnan(matrix).all(axis=1))
    matrix[constant] = np.where(defined, 0, np.nan)
    levels = {name: list(inputs[name].cat.categories) for name in factors}
    encoder = Encoder(terms, names, model.model_spec, levels, tuple(constant.tolist()), state, apart)
    return matrix, None if wide is None else at_rows(wide, defined), encoder


def _check_room(held: int, columns: int, n_rows: int) -> None:
    check_memory(3 * held * n_rows, f"The formula's {columns:,} columns", "Use fewer factor levels.")


def _all_defined(undefined: Mapping[str, Mask], size: int) -> Mask:
    return ~np.any([np.zeros(size, dtype=bool), *undefined.values()], axis=0)


def _column_names(raw: list[str], terms: Terms, value_labels: Mapping[str, Mapping[Any, str]]) -> tuple[str, ...]:
    """Levels that are whole numbers lose their ".0", and show their value labels if those tell them apart."""

    def level(found: re.Match[str]) -> str:
        if found[4]:
            return f"{found[4]}]"
        labels = value_labels.get(terms.variables[int(found[2])], {})
        return f"{found[1]}{labels.get(int(found[3]), found[3])}]"

    names = tuple(terms.restore(_LEVEL.sub(level, name)) for name in raw)
    return _column_names(raw, terms, {}) if value_labels and len(set(names)) < len(names) else names


def _aliased(inputs: pd.DataFrame) -> pd.DataFrame:
    return inputs.set_axis([f"_v{at}_" for at in range(inputs.shape[1])], axis=1).reset_index(drop=True)


def _materialise(
    terms: Terms, inputs: pd.DataFrame, state: dict[str, Any], model_spec: Any = None, output: str = "pandas"
) -> Any:
    from formulaic import model_matrix
    from formulaic.errors import DataMismatchWarning

    from didml.data.formula.factors import evaluate

    data, codes = _aliased(inputs), terms.factor_codes
    with _evaluating(terms):
        # Otherwise a value outside the levels would silently count as the reference level.
        warnings.simplefilter("error", DataMismatchWarning)
        values = {code: evaluate(code, terms.trusted, dict(data.items()), state) for code in codes if code not in data}
        if model_spec is None:
            return model_matrix(terms.formula, data, context=values, na_action="ignore", output=output)
        return model_matrix(model_spec, data, context=values)


@contextmanager
def _evaluating(terms: Terms) -> Iterator[None]:
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except MemoryError:
        raise
    except Exception as error:  # A formula is code, so it can raise anything.
        reason = str(error).partition("\n")[0]
        if unseen := re.search(r"categories outside.*?\{(.*)\}", reason):
            values = re.sub(r"np\.\w+\((.*?)\)", r"\1", unseen[1])
            reason = f"the data hold {values[:80]}, which the fit never saw as a level"
        elif unknown := re.fullmatch(r"name '(.*)' is not defined", reason):
            reason = f"{unknown[1]!r} is not one of its functions. Make that column in the table first"
        raise DataError(
            f"The formula's part {terms.text!r} cannot be evaluated: {terms.restore(reason).rstrip('.')}."
        ) from None
