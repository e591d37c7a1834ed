"""The regressors that fixest makes of terms with factors and products, under its names."""

import itertools
import math
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from didml._types import Floats, Mask
from didml.compat.r.fixest_syntax import NAME, FactorLevels, Indicators, Product
from didml.data.columns import is_numeric
from didml.data.formula.terms import encode, parse_terms
from didml.data.limits import check_memory
from didml.data.table import Table
from didml.errors import Notes, examples, plain

Columns = dict[str, Floats]
_ALL, _BUT_FIRST, _BUT_LAST = slice(None), slice(1, None), slice(-1)
_AS_FACTOR = re.compile(rf"(?:C|(?:as\.)?factor)\(\s*({NAME})\s*\)")


def variables(terms: Sequence[Product], names: Sequence[str]) -> list[str]:
    """The table's columns that the terms use."""
    found: list[str] = []
    for part in itertools.chain(*terms):
        call = Indicators.of(part)
        texts = [part] if call is None else [factor.column for factor in (call.first, call.second) if factor]
        found += [name for text in texts for name in parse_terms(text, names).variables]
    return list(dict.fromkeys(found))


def regressors(table: Table, terms: Sequence[Product], constant: bool, notes: Notes) -> Columns:
    """The terms' columns on complete rows. A factor that other terms span loses the level that it loses in R."""
    columns: Columns = {}
    present = {frozenset(term) for term in terms}
    for term in terms:
        factors = []
        for part in term:
            call = Indicators.of(part)
            if len(term) == 1:
                levels = _BUT_FIRST if constant else _ALL
                constant = constant or is_factor(table, part) or (call is not None and call.second is None)
            elif frozenset(term) - {part} in present:
                levels = _BUT_FIRST if constant and call is None else _BUT_LAST
            else:
                levels = _ALL
            factors.append(_part(table, part, levels, notes))
        columns |= _multiplied(factors, len(table.frame))
    return columns


def is_factor(table: Table, part: str) -> bool:
    """Whether this part of a term is a factor by R's own rules, rather than through ``i()``."""
    return _factor_column(table, part) is not None


def _multiplied(factors: Sequence[Columns], n_rows: int) -> Columns:
    _check_room(math.prod(map(len, factors)), n_rows)
    chosen = itertools.product(*(factor.items() for factor in factors))
    return {":".join(name for name, _ in items): np.prod([values for _, values in items], axis=0) for items in chosen}


def _check_room(width: int, n_rows: int) -> None:
    check_memory(3 * width * n_rows, f"A term with {width:,} columns", "Use fewer levels, or fixed effects after |.")


def _part(table: Table, part: str, levels: slice, notes: Notes) -> Columns:
    if call := Indicators.of(part):
        first = _indicators(table, call.first, levels if call.is_whole else _ALL, notes)
        if call.second is None:
            return first
        crossed = call.second_is_factor or is_factor(table, call.second.column)
        second = _indicators(table, call.second, _ALL, notes) if crossed else _numbers(table, call.second.column)
        columns = _multiplied([first, second], len(table.frame))
        return {name: values for name, values in columns.items() if values.any() or not crossed}
    if (column := _factor_column(table, part)) is not None:
        return {part + label: 1.0 * rows for label, rows in list(_rows_by_level(column).items())[levels]}
    return _numbers(table, part)


def _factor_column(table: Table, part: str) -> pd.Series | None:
    """The column behind ``factor(x)``, or behind a bare name if it holds no numbers."""
    call = _AS_FACTOR.fullmatch(part)
    if not (call or re.fullmatch(NAME, part)):
        return None
    column = table.column((call[1] if call else part).strip("`"), "The formula")
    return column if call or not (is_numeric(column) or pd.api.types.is_bool_dtype(column)) else None


def _numbers(table: Table, part: str) -> Columns:
    terms = parse_terms(part, table.names, trusted=True)
    matrix, encoder = encode(terms, terms.inputs(table.frame))
    return dict(zip([part] if len(matrix) == 1 else encoder.names, matrix, strict=True))


def _rows_by_level(column: pd.Series) -> dict[str, Mask]:
    """In R's order of levels, which for text ignores letter case."""
    codes, levels = pd.factorize(column, sort=True)
    _check_room(len(levels), len(column))
    rows = {_label(level): codes == at for at, level in enumerate(levels.tolist())}
    is_text = pd.api.types.is_string_dtype(column) and not isinstance(column.dtype, pd.CategoricalDtype)
    return dict(sorted(rows.items(), key=lambda item: item[0].casefold())) if is_text else rows


def _label(level: object) -> str:
    if isinstance(level, bool):
        return str(level).upper()
    return plain(level).replace("inf", "Inf") if isinstance(level, float) else plain(level)


def _indicators(table: Table, factor: FactorLevels, levels: slice, notes: Notes) -> Columns:
    column = table.column(factor.column.strip("`"), "The formula")
    rows, logical = _rows_by_level(column), pd.api.types.is_bool_dtype(column)
    # Of any but a logical column, ref=TRUE means the first level.
    if not logical and len(factor.ref) == 1 and factor.ref[0] is True:
        factor, levels = FactorLevels(factor.column, keep=factor.keep), _BUT_FIRST
    ref, keep = (
        [
            level if isinstance(level, str) else _label(bool(level) if logical and level in (0, 1) else float(level))
            for level in listed
        ]
        for listed in (factor.ref, factor.keep)
    )
    if ref and not rows.keys() & set(ref):
        notes.warn(
            f"In i({factor.column}), ref= names {examples(ref)}, which the column does not hold. R stops there; here "
            "no level is left out."
        )
    kept = [label for label in list(rows)[levels] if label not in ref and (label in keep or not keep)]
    return {f"{factor.column}::{label}": 1.0 * rows[label] for label in kept}
