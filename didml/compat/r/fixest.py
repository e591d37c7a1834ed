"""The parts of fixest's formulas that did2s, didimputation and bacondecomp take."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from didml._types import Floats, Mask
from didml.compat.r import fixest_columns
from didml.compat.r.fixest_syntax import NAME, Indicators, Product, has_constant, products, split
from didml.compat.two_stage import TwoStageDesign, incomplete_second_stage
from didml.data.columns import is_numeric
from didml.data.formula.terms import as_one_term, encode, parse_formula
from didml.data.table import Table, open_table
from didml.errors import DataError, Notes, count, examples
from didml.linalg import codes_of

# Columns joined by ^, then any slopes: in [x, z] beside the effect itself, and in [[x]] without it.
_EFFECT = re.compile(r"(?P<levels>[^\[]+|`[^`]+`)(?:\[(?P<alone>\[)?(?P<slopes>[^\[\]]+)\]\]?)?")


@dataclass(frozen=True, eq=False)
class FixestSample:
    """The rows of the user's table that a model can use."""

    table: Table
    rows: Mask

    @classmethod
    def of(cls, data: Any) -> "FixestSample":
        table = open_table(data, lambda names: names)
        return cls(table, np.ones(len(table.frame), bool))

    @property
    def kept(self) -> Table:
        return replace(self.table, frame=self.table.frame[self.rows])

    def column(self, name: Any, argument: str) -> pd.Series:
        if not isinstance(name, str):
            raise DataError(f"{argument} takes the name of one column, not {name!r:.60}.")
        return self.table.column(name.strip("`"), argument)[self.rows]

    def numbers(self, name: Any, argument: str) -> Floats:
        column = self.column(name, argument)
        if not (is_numeric(column) or pd.api.types.is_bool_dtype(column)):
            raise DataError(f"{argument} names {name!r}, which must hold numbers, not {column.dtype}. Convert it.")
        return column.to_numpy(float, na_value=np.nan)

    def indicator(self, name: Any, argument: str) -> Mask:
        values = self.numbers(name, argument)
        if not np.isin(values, (0, 1)).all():
            raise DataError(f"{argument} names {name!r}, which must be 0 or 1. didml.switching() takes doses.")
        return values == 1

    def complete(self, names: Iterable[tuple[Any, str]], notes: Notes) -> "FixestSample":
        """Without the rows that lack any of these columns, each given with the argument that names it."""
        sample = self
        for name, argument in names:
            sample = sample.without(sample.column(name, argument).isna().to_numpy(), f"a missing {name!r}", notes)
        return sample

    def without(self, dropped: Mask, cause: str, notes: Notes) -> "FixestSample":
        if dropped.all():
            raise DataError(f"No row is left without those with {cause}. Check the data.")
        if dropped.any():
            notes.warn(f"Dropped {count(dropped.sum(), 'row')} with {cause}.")
        rows = self.rows.copy()
        rows[self.rows] = ~dropped
        return replace(self, rows=rows)


@dataclass(frozen=True)
class Formula:
    """``outcome ~ covariates | effects``. An effect is a column, ``a^b``, or ``a[x]`` for slopes by level."""

    outcome: str
    covariates: tuple[Product, ...]
    effects: tuple[str, ...] = ()
    constant: bool = True

    @classmethod
    def of(cls, outcome: str, argument: str, text: Any, constant: bool = True) -> "Formula":
        """`constant` tells whether there is an intercept if the text does not say."""
        if not isinstance(text, str):
            raise DataError(f"{argument} must be text such as '~ x | unit + year', not {type(text).__name__}.")
        covariates, *effects = split(text.strip().removeprefix("~"), "|")[::2]
        if len(effects) > 1 or len(split(text.strip().removeprefix("~"), "~")) > 1:
            raise DataError(f"{argument}{text!r} must read '~ x | unit + year', with no outcome and no instruments.")
        terms = [term for part in effects for term in split(part, "+")[::2] if term not in ("", "0", "1")]
        return cls(outcome, tuple(products(covariates)), tuple(terms), has_constant(covariates, constant))

    @property
    def native(self) -> str:
        """The nearest formula of the native estimators."""
        return self._written(self.covariates)

    def _written(self, terms: Iterable[Product]) -> str:
        return f"{self.outcome} ~ {' + '.join(':'.join(map(_native_part, term)) for term in terms) or 1}"

    def design(
        self, sample: FixestSample, weights: str | None, cluster: str, notes: Notes
    ) -> tuple[FixestSample, TwoStageDesign]:
        """The complete rows, and the model on them."""
        names, parsed = sample.table.names, [_effect(term) for term in self.effects]
        # The native formulas make every term but those with i().
        with_calls = [term for term in self.covariates if any(map(Indicators.of, term))]
        left, right = parse_formula(self._written(term for term in self.covariates if term not in with_calls), names)
        used = [*left.variables, *fixest_columns.variables(self.covariates, names)]
        used += [name for levels, slopes, _ in parsed for name in (*levels, *slopes)]
        given = [(cluster, "The cluster")] + ([] if weights is None else [(weights, "The weight")])
        sample = sample.complete([(name, "The formula") for name in used] + given, notes)
        table = sample.kept
        outcome = encode(as_one_term(left), left.inputs(table.frame, True))[0][0]
        # A factor's levels span the constant, and R takes a logical column for one.
        main = [term[0] for term in self.covariates if len(term) == 1]
        constant = self.constant or any(
            fixest_columns.is_factor(table, part) or part in _logical(table) for part in main
        )
        matrix, encoder = encode(right, right.inputs(table.frame, False))
        controls = dict(zip(encoder.names, matrix, strict=True))
        controls |= fixest_columns.regressors(table, with_calls, constant or bool(self.effects), notes)
        weight = np.ones(len(outcome)) if weights is None else sample.numbers(weights, "The weight")
        slopes = [sample.numbers(name, "A varying slope") for _, listed, _ in parsed for name in listed]
        kept = np.all([np.isfinite(values) for values in (outcome, weight, *controls.values(), *slopes)], axis=0)
        kept &= weight != 0
        sample = sample.without(~kept, "an infinite value or no weight", notes)
        effects, varying = [], []
        for levels, listed, alone in parsed:
            codes = codes_of(*(sample.column(name, "A fixed effect").to_numpy() for name in levels))
            effects += [] if alone else [codes]
            varying += [(codes, sample.numbers(name, "A varying slope")) for name in listed]
        controls = {name: values[kept] for name, values in controls.items()}
        clusters = codes_of(sample.column(cluster, "The cluster").to_numpy())
        return sample, TwoStageDesign(outcome[kept], weight[kept], clusters, effects, controls, varying, constant)

    @property
    def effect_names(self) -> list[str]:
        """The term behind each of the design's `effects`."""
        return ["^".join(levels).replace("`", "") for levels, _, alone in map(_effect, self.effects) if not alone]


def _effect(term: str) -> tuple[list[str], list[str], bool]:
    """The columns whose combinations are its levels, those with a slope for each, and whether it has slopes alone."""
    if not (found := _EFFECT.fullmatch(term)):
        raise DataError(f"{term!r} is no fixed effect. Write a column, a^b for combinations, or a[x] for slopes.")
    levels = [re.sub(rf"^(?:as\.)?factor\(({NAME})\)$", r"\1", name) for name in split(found["levels"], "^")[::2]]
    return levels, split(found["slopes"], ",")[::2] if found["slopes"] else [], bool(found["alone"])


def _native_part(part: str) -> str:
    if (call := Indicators.of(part)) is None:
        return part
    if call.second is None:
        return f"C({call.first.column})"
    return f"C({call.first.column}):" + (f"C({call.second.column})" if call.second_is_factor else call.second.column)


def _logical(table: Table) -> list[str]:
    return [name for name in table.names if pd.api.types.is_bool_dtype(table.frame[name].dtype)]


def second_stage_columns(sample: FixestSample, text: Any, notes: Notes) -> dict[str, Floats]:
    """The regressors under fixest's names, with zeros in the rows that lack a value."""
    formula = Formula.of("", "second_stage=", text, constant=False)
    if formula.effects or not formula.covariates:
        raise DataError(
            f"second_stage={text!r} must be a sum of terms without fixed effects, such as "
            "'~ i(rel_year, ref = c(-1, Inf))' or '~ i(group, treated)'."
        )
    table = sample.kept
    known = table.frame[fixest_columns.variables(formula.covariates, table.names)].notna().all(axis=1).to_numpy()
    if not known.all():
        notes.warn(incomplete_second_stage(int(np.sum(~known))))
    table = replace(table, frame=table.frame[known])
    if logical := [part for term in formula.covariates for part in term if part in _logical(table)]:
        (notes.add if formula.covariates == ((logical[0],),) else notes.warn)(
            f"In the second stage, {examples(dict.fromkeys(logical))} counts as 0 or 1. R makes a logical column a "
            "factor, with a term for FALSE too, which can change the other terms. To follow R, put it in factor()."
        )
    if not formula.constant and any(
        fixest_columns.is_factor(table, part) for term in formula.covariates for part in term
    ):
        notes.add(
            "With a factor outside i() in the second stage, R's standard errors can differ. These are those that it "
            "gives for the same model written with i()."
        )
    found = {"(Intercept)": np.ones(known.sum())} if formula.constant else {}
    found |= fixest_columns.regressors(table, formula.covariates, formula.constant, notes) if known.any() else {}
    if not found or not all(np.isfinite(values).all() for values in found.values()):
        raise DataError(f"second_stage={text!r} gives no regressor, or one with infinite values. Check its columns.")
    columns = {name: np.zeros(len(known)) for name in found}
    for name, column in columns.items():
        column[known] = found[name]
    return columns
