"""Turn one column into numbers, an indicator or codes."""

import numpy as np
import pandas as pd
from pandas.api import types

from didml._types import Floats, Ints
from didml.errors import DataError, examples

MISSING_TEXT = frozenset({"", ".", "na", "n/a", "nan", "null", "<na>", "#n/a"})
_YES = frozenset({"yes", "y", "true", "t", "treated", "eligible"})
_NO = frozenset({"no", "n", "false", "f", "untreated", "not treated", "control", "ineligible", "not eligible"})


def is_numeric(column: pd.Series | pd.Index) -> bool:
    return types.is_numeric_dtype(column.dtype) and not types.is_complex_dtype(column.dtype)


def is_date(column: pd.Series | pd.Index) -> bool:
    return isinstance(column.dtype, pd.PeriodDtype) or types.is_datetime64_any_dtype(column.dtype)


def factorize(column: pd.Series) -> tuple[Ints, pd.Index]:
    """Each row's code, with -1 where it is missing, and the distinct values."""
    try:
        codes, distinct = pd.factorize(column)
    except (TypeError, NotImplementedError):
        raise DataError(f"Column {column.name!r} holds lists or other containers. Give each row one value.") from None
    values = pd.Index(distinct, tupleize_cols=False)
    if isinstance(values, pd.CategoricalIndex):
        values = values.astype(values.categories.dtype)
    return codes, values


def identify(column: pd.Series) -> tuple[Ints, pd.Index]:
    """As `factorize`, for a column of ids: blank text is missing too."""
    codes, values = factorize(column)
    if is_numeric(values) or is_date(values):
        return codes, values
    blank = np.asarray(values.astype(str).str.strip() == "")
    if not blank.any():
        return codes, values
    return spread(np.where(blank, -1, np.cumsum(~blank) - 1), codes, -1), values[~blank]


def spread(distinct: np.ndarray, codes: Ints, missing: float) -> np.ndarray:
    """Give each row the value of its code."""
    return np.append(distinct, missing)[codes]


def parse_numbers(values: pd.Index) -> tuple[Floats, pd.Index]:
    """Distinct values as numbers, and those that are neither a number nor a mark for missing."""
    if is_numeric(values):
        return values.to_numpy(dtype=float, na_value=np.nan), values[:0]
    text = pd.Series([int(value) if isinstance(value, bool | np.bool_) else value for value in values], dtype=object)
    text = text.astype(str).str.strip()
    numbers = pd.to_numeric(text, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    return numbers, values[np.isnan(numbers) & ~text.str.lower().isin(MISSING_TEXT).to_numpy()]


def to_numbers(column: pd.Series, role: str) -> Floats:
    """The column in float64, with NaN where it is missing."""
    if is_numeric(column):
        return column.to_numpy(dtype=float, na_value=np.nan)
    codes, values = factorize(column)
    numbers, text = parse_numbers(values)
    if len(text):
        rows = np.flatnonzero(spread(values.isin(text), codes, False))
        raise DataError(
            f"Column {column.name!r} ({role}) must hold numbers, but has {examples(text)} (rows {examples(rows)}, "
            "counting from 0). Correct those values or set them to missing."
        )
    return spread(numbers, codes, np.nan)


def to_indicator(column: pd.Series, argument: str) -> Floats:
    """A column of 0/1, booleans or yes/no as 0, 1 and NaN."""
    codes, values = factorize(column)
    numbers, _ = parse_numbers(values)
    words = values.astype(str).str.strip().str.lower()
    numbers = np.where(words.isin(_YES), 1.0, np.where(words.isin(_NO), 0.0, numbers))
    other = ~np.isin(numbers, (0, 1)) & ~words.isin(MISSING_TEXT)
    if other.any():
        raise DataError(
            f"{argument}={column.name!r} must be binary (0/1, True/False or yes/no), but holds "
            f"{examples(values[other])}. Recode it."
        )
    return spread(numbers, codes, np.nan)


def to_variable(column: pd.Series, as_factor: bool) -> pd.Series:
    """A formula's variable: float64 with NaN for missing and infinite values, or else a factor."""
    if not is_numeric(column):
        codes, values = identify(column)
        numbers, text = parse_numbers(values)
        is_text = spread(values.isin(text), codes, False)
        mostly_text = is_text.sum() > np.isfinite(spread(numbers, codes, np.nan)).sum()
        categorical = isinstance(column.dtype, pd.CategoricalDtype)
        if is_date(values) and not as_factor:
            raise DataError(f"Column {column.name!r} holds dates. Convert it to a number, or write C({column.name}).")
        if as_factor or categorical or mostly_text:
            levels = column.cat.categories.intersection(values, sort=False) if categorical else sort_values(values)
            recoded = spread(levels.get_indexer(values), codes, -1)
            return pd.Series(pd.Categorical.from_codes(recoded, levels.astype(object)), name=column.name)
    numbers = to_numbers(column, f"in the formula; C({column.name}) would make it a factor")
    infinite = np.isinf(numbers)
    return pd.Series(np.where(infinite, np.nan, numbers) if infinite.any() else numbers, name=column.name, copy=False)


def sort_order(values: pd.Index) -> Ints:
    """The order that sorts distinct values, by their text when they are of mixed types."""
    try:
        return values.argsort()
    except TypeError:
        return values.astype(str).argsort()


def sort_values(values: pd.Index) -> pd.Index:
    return values[sort_order(values)]
