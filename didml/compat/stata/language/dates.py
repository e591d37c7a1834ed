"""Dates as Stata counts them: years, or half-years, quarters, months, days or milliseconds since the start of 1960."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from didml._types import Floats
from didml.errors import DataError

# From the coarsest to the finest.
UNITS = {"ty": "years", "th": "half-years", "tq": "quarters", "tm": "months", "td": "days", "tc": "milliseconds"}
_MONTHS = {"ty": 12, "th": 6, "tq": 3, "tm": 1}
_PER_DAY = {"td": 1, "tc": 86_400_000}
_PERIOD_UNITS = {"Y": "ty", "A": "ty", "Q": "tq", "M": "tm", "D": "td"}
# Counts beyond these lie after the year 9999, where Stata's calendar ends, and are read as missing.
_MOST_DAYS, _MOST_MONTHS = 3e6, 1e5


@dataclass(frozen=True)
class DateScale:
    """What a variable's numbers count, if they are dates.

    Attributes
    ----------
    unit
        Stata's format, such as ``tq``.
    source
        Whether the numbers are Stata's own, from a .dta file or a function, or stand for pandas' periods or datetimes.
    month, month_end, time_of_day
        Where datetimes lie within their period: how many months in, whether on that month's last day, and how many
        milliseconds after midnight.
    """

    unit: str
    source: Literal["stata", "periods", "datetimes"] = "stata"
    month: int = 0
    month_end: bool = False
    time_of_day: int = 0


class DateNumber(float):
    """A date in ``r()`` or in a scalar, which keeps its scale."""

    scale: DateScale


def with_scale(value: float, scale: DateScale | None) -> float:
    """The number, as a `DateNumber` if it is a date."""
    if scale is None:
        return value
    number = DateNumber(value)
    number.scale = scale
    return number


def holds_dates(column: pd.Series) -> bool:
    """Whether a column holds periods, datetimes or dates."""
    if isinstance(column.dtype, pd.PeriodDtype):
        return True
    return pd.api.types.infer_dtype(column, skipna=True) in ("datetime64", "datetime", "date")


def scale_of(column: pd.Series, coarsest: bool) -> DateScale:
    """The scale of a column of dates. Datetimes count in days, or else in the `coarsest` unit that they fit."""
    if isinstance(column.dtype, pd.PeriodDtype):
        return DateScale(_PERIOD_UNITS.get(column.array.freqstr.split("-")[0], ""), "periods")
    dates = pd.DatetimeIndex(column.dropna().unique()).tz_localize(None)
    if not coarsest or dates.normalize().has_duplicates or not ((dates.day == 1).all() or dates.is_month_end.all()):
        return DateScale("td", "datetimes")
    unit = next(unit for unit in ("ty", "tq", "tm") if len(set(dates.month % _MONTHS[unit])) <= 1)
    month = (dates[0].month - 1) % _MONTHS[unit] if len(dates) else 0
    times = ((dates - dates.normalize()) // pd.Timedelta(milliseconds=1)).unique()
    return DateScale(unit, "datetimes", month, not (dates.day == 1).all(), int(times[0]) if len(times) == 1 else 0)


def stata_dates(column: pd.Series, unit: str) -> Floats:
    """Stata's numbers for a column of dates."""
    if not unit:
        raise DataError(f"variable {column.name} holds periods that are not years, quarters, months or days.")
    if isinstance(column.dtype, pd.PeriodDtype):
        # By way of days, as Stata's codes for "never" lie beyond pandas' timestamps.
        column = pd.Series(column.array.asfreq("D", how="start").asi8.view("datetime64[D]").astype("datetime64[s]"))
    dates = pd.DatetimeIndex(column).tz_localize(None)
    if unit in _PER_DAY:
        since_1960 = dates.to_numpy().astype("datetime64[ms]") - np.datetime64("1960-01-01")
        return since_1960 / np.timedelta64(1, "D" if unit == "td" else "ms")
    years, months = dates.year.to_numpy(float), dates.month.to_numpy(float)
    return years if unit == "ty" else ((years - 1960) * 12 + months - 1) // _MONTHS[unit]


def datetimes(days: Floats) -> pd.Series:
    """Stata's daily dates as pandas' own."""
    known = np.abs(days) < _MOST_DAYS
    dates = np.datetime64("1960-01-01") + np.floor(np.where(known, days, 0)).astype("timedelta64[D]")
    return pd.Series(dates.astype("datetime64[s]")).where(known)


def first_day(months: Floats) -> Floats:
    """The daily date on which each monthly date begins."""
    known = np.abs(months) < _MOST_MONTHS
    first = np.datetime64("1960-01") + np.floor(np.where(known, months, 0)).astype("timedelta64[M]")
    return np.where(known, (first.astype("datetime64[D]") - np.datetime64("1960-01-01")).astype(float), np.nan)


def rescaled(values: Floats, scale: DateScale, unit: str) -> Floats:
    """The same dates in another unit. Zero, the usual code for never treated, stays zero."""
    if scale.unit in _PER_DAY:
        days = values / _PER_DAY[scale.unit]
    else:
        months = (values - 1960 * (scale.unit == "ty")) * _MONTHS[scale.unit] + scale.month
        days = first_day(months + scale.month_end) - scale.month_end
        days = (days * _PER_DAY["tc"] + scale.time_of_day) / _PER_DAY["tc"]
    return np.where(values == 0, 0, days * _PER_DAY[unit] if unit in _PER_DAY else stata_dates(datetimes(days), unit))


def common_scale(scales: Iterable[DateScale | None], where: str) -> DateScale | None:
    """The scale on which dates meet: the finest, as a datetime is exact on any.

    None if there are no dates, or only Stata's own in several units, which Stata takes as plain numbers.
    """
    dated = [scale for scale in scales if scale]
    if len({scale.unit for scale in dated}) <= 1:
        return dated[0] if dated else None
    if all(scale.source == "stata" for scale in dated):
        return None
    finest = max(dated, key=lambda scale: list(UNITS).index(scale.unit))
    if any(scale.unit != finest.unit and scale.source != "datetimes" for scale in dated):
        raise mixed_units(dated, where)
    return finest


def mixed_units(scales: Iterable[DateScale], where: str) -> DataError:
    """The error for dates that cannot be put on one scale."""
    units = " and in ".join(dict.fromkeys(UNITS[scale.unit] for scale in scales))
    return DataError(
        f"{where} mixes dates that count in {units}. Convert one to another frequency, with a function such as "
        "mofd() or dofq()."
    )
