"""Dates, from the counts that Stata, SPSS and R store and from text."""

import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from didml.files.request import Request

_STATA_DAYS_BEFORE_1970 = 3653
_DAY_IN_MILLISECONDS = 86_400_000
_NOT_A_TIME = np.iinfo(np.int64).min
_LAST_DAY = 2_932_896  # 31 December 9999
_YEAR_FIRST = r"^\d{4}[-/.]\d\d?[-/.]\d\d?([ T]\d\d:\d\d:\d\d)?$"
_YEAR_LAST = r"^\d\d?[-/.]\d\d?[-/.]\d{4}$"
_MONTH_NAME = r"^\d\d?[- ]?[A-Za-z]{3}[- ]?\d{4}$"


def from_days(days: pd.Series) -> pd.Series:
    """Datetimes from days since 1970. An infinite date, R's way to write "never", is missing."""
    seconds = np.round(days.where(days.abs() <= _LAST_DAY).astype(np.float64) * 86_400)
    return pd.Series(_ordinals(seconds).view("datetime64[s]"))


def from_stata(counts: pd.Series, unit: str) -> pd.Series | None:
    """Periods or datetimes from steps since 1960, or None where that would change the steps between values.

    Stata's years have exactly 52 weeks, so its weeks are not evenly spaced on the calendar.
    """
    if unit in "cC":
        since_1970 = counts.astype(np.float64).round() - _STATA_DAYS_BEFORE_1970 * _DAY_IN_MILLISECONDS
        ticks = _ordinals(since_1970.where(since_1970.abs() <= _LAST_DAY * _DAY_IN_MILLISECONDS)).view("datetime64[ms]")
        return pd.Series(ticks if (since_1970.dropna() % 1000).any() else ticks.astype("datetime64[s]"))
    if unit == "w" or (counts.dropna() % 1 != 0).any():
        return None
    if unit == "d":
        return from_days(counts - _STATA_DAYS_BEFORE_1970)
    # Stata counts from 1960 and pandas from 1970, which is 120 months or 40 quarters later.
    if unit == "h":
        return pd.Series(_ordinals(counts * 6 - 120).view("datetime64[M]").astype("datetime64[s]"))
    frequency, decade = ("Q", 40) if unit == "q" else ("M", 120)
    return pd.Series(pd.PeriodIndex.from_ordinals(_ordinals(counts - decade), freq=frequency))


def from_text(cells: pa.Array, name: str, request: Request) -> pd.Series | None:
    """Datetimes, if every cell is a whole date with a four-digit year."""
    first = cells.drop_null()[0].as_py()
    shape = next((shape for shape in (_YEAR_FIRST, _YEAR_LAST, _MONTH_NAME) if re.match(shape, first)), None)
    if shape is None or not pc.all(pc.match_substring_regex(cells, shape)).as_py():
        return None
    old, new = ("[- ]", "") if shape == _MONTH_NAME else ("[/.]", "-")
    texts = pc.replace_substring_regex(cells, old, new).to_pandas()
    parsed = [pd.to_datetime(texts, format=layout, errors="coerce") for layout in _layouts(shape, request)]
    valid = [dates for dates in parsed if dates.isna().sum() == cells.null_count]
    if len(valid) == 2 and not valid[0].equals(valid[1]):
        example = cells[int(((valid[0] != valid[1]) & texts.notna()).argmax())].as_py()
        raise request.error(
            f"dates in column {name!r}, such as {example!r}, could have the day or the month first. "
            "Say which with dayfirst=True or dayfirst=False."
        )
    return valid[0].astype("datetime64[s]") if valid else None


def _layouts(shape: str, request: Request) -> list[str]:
    if shape != _YEAR_LAST:
        return ["ISO8601" if shape == _YEAR_FIRST else "%d%b%Y"]
    orders = {True: "%d-%m-%Y", False: "%m-%d-%Y"}
    return [layout for dayfirst, layout in orders.items() if request.options.dayfirst in (None, dayfirst)]


def _ordinals(counts: pd.Series) -> np.ndarray:
    return np.where(counts.isna(), _NOT_A_TIME, counts.fillna(0).to_numpy(np.int64))
