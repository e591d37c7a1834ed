"""Put periods on one number line, whatever they were written as."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from didml._types import Floats, Ints
from didml.data.blocks import index_type
from didml.data.columns import factorize, is_date, is_factor, parse_numbers, sort_order, spread
from didml.data.time.dates import YEAR_TO_JUNE, Dates, ordinals, parse_dates, parse_short_months
from didml.data.time.steps import counting_unit, denoise, step_of
from didml.errors import DataError, Notes, examples, plain
from didml.events import event_time

# Gaps that differ by less than this factor, as half-months' 13 to 17 days do, were probably meant to be equal.
_NEARLY_EVEN = 1.35
# Positions beyond this are shown as numbers, because converting them to dates could overflow.
_BEYOND_CALENDAR = 1e11
_DAYS_IN_MONTH = 365.25 / 12
# A year's position is its number, and that of 2011-12 is 2011.
_YEAR_ORIGIN, _SPLIT_ORIGIN = -1970, -1969
# For each kind of date code: the factor on the year, the range of the rest, and the same date as text.
_CODES = (
    (10, 1, 4, "2010Q4"),
    (100, 1, 53, "2010-04"),
    (10_000, 101, 1231, "2010-04-30"),
)
# A number is suspected to be a date code only if its year is plausible for a panel.
_FIRST_CODED_YEAR, _LAST_CODED_YEAR = 1800, 2200
# Counts of days are suspected above 3000, where numbers stop being years, and up to about the year 2120 in Excel.
_FEWEST_DAYS, _MOST_DAYS = 3000, 80_000
# A whole number of calendar months is within this many days of as many average months.
_MONTH_SLACK_DAYS = 3


@dataclass(frozen=True, eq=False)
class Clock:
    """The map between the user's periods and *positions*: numbers whose differences are event times.

    A numeric period is its own position. A date's position counts steps from an origin.

    Attributes
    ----------
    positions, labels
        The observed periods in ascending order: as positions, and as the user wrote them.
    frequency, origin, step
        For dates, the position is (pandas' ordinal at `frequency` - `origin`) / `step`. Otherwise `frequency` is None.
    named
        Whether the periods are the levels of an ordered categorical, which are numbered from 1.
    in_utc
        Whether times are counted in UTC rather than in local time.
    """

    positions: Floats
    labels: pd.Index
    frequency: str | None = None
    origin: int = 0
    step: int = 1
    named: bool = False
    in_utc: bool = False

    def label(self, positions: Any) -> pd.Index:
        """Positions as the user wrote them."""
        positions = np.asarray(positions, dtype=float)
        if self.frequency is None and not self.named:
            return pd.Index(whole_if_possible(positions))
        at = pd.Index(self.positions).get_indexer(positions)
        if (at >= 0).all():
            return self.labels[at]
        return pd.Index([self.labels[i] if i >= 0 else self._unseen(p) for i, p in zip(at, positions, strict=True)])

    def text(self, position: float) -> str:
        """One position as text for a message."""
        return "never treated" if np.isinf(position) else plain(self.label([position]).tolist()[0])

    def locate(self, dates: pd.Index) -> Floats:
        """The positions of the periods that hold these dates; fractions for those between two steps."""
        return (ordinals(dates, str(self.frequency)) - self.origin) / self.step

    def _unseen(self, position: float) -> Any:
        """The label of a position that is not among the observed periods."""
        if self.frequency is None or abs(position) > _BEYOND_CALENDAR:
            return plain(float(position))
        period = pd.Period(ordinal=int(position) * self.step + self.origin, freq=self.frequency)
        if not 0 < period.year < 10_000:
            return plain(float(position))
        if self.origin == _SPLIT_ORIGIN and self.frequency == YEAR_TO_JUNE:
            return f"{period.year - 1}-{period.year % 100:02}"
        if isinstance(self.labels, pd.DatetimeIndex):
            start = pd.Timestamp(np.datetime64(period.asfreq("s", how="start").ordinal, "s"))
            if self.in_utc:
                return start.tz_localize("UTC").tz_convert(self.labels.tz)
            return start.tz_localize(self.labels.tz, ambiguous=True, nonexistent="shift_forward")
        return period if isinstance(self.labels, pd.PeriodIndex) else str(period) + "+00:00" * self.in_utc


def whole_if_possible(values: Floats) -> np.ndarray:
    """Integers where every value is one, so that tables show 2004 and not 2004.0."""
    return values.astype(np.int64) if (np.abs(values) < 2**62).all() and (values % 1 == 0).all() else values


def read_time(column: pd.Series, notes: Notes) -> tuple[Ints, Clock]:
    """Each row's index into the clock's positions (-1 if its period is missing), and the clock."""
    codes, values = factorize(column)
    name, order = str(column.name), sort_order(values)
    numbers, text = (np.full(len(values), np.nan), values) if is_date(values) else parse_numbers(values)
    clock, ordered = Clock(numbers, values), is_factor(column) and column.cat.ordered
    if not len(text):
        numbers = np.where(np.isfinite(numbers), denoise(numbers, column), np.nan)
        distinct = np.unique(numbers[~np.isnan(numbers)])
        _warn_of_codes(distinct, name, notes)
        _warn_of_day_counts(distinct, name, notes)
    elif np.isnan(numbers).all() and (dates := (parse_dates if ordered else read_dates)(text, name)) is not None:
        clock = _date_clock(dates)
        numbers[values.isin(text)] = clock.locate(dates.utc if clock.in_utc else dates.index)
        if clock.frequency == "s" and not dates.are_spans and dates.index.microsecond.nunique() > 1:
            raise DataError(f"time={name!r} has fractions of a second. Round it, or give time and cohort as numbers.")
    elif ordered:
        clock = replace(clock, named=True)
        numbers = column.cat.categories.get_indexer(values) + 1.0
        notes.add(f"The periods in {name!r} are ordered labels, taken to be one step apart.")
    else:
        raise DataError(
            f"time={name!r} holds {examples(text)}, which cannot be read as periods like the rest. Use numbers, "
            "dates, an ordered categorical, or text such as 2005Q3, 2005-03 or 2005-03-31, in one style."
        )
    positions, first = np.unique(numbers[order], return_index=True)
    known = ~np.isnan(positions)
    index = np.where(np.isnan(numbers), -1, np.searchsorted(positions, numbers))
    _warn_of_near_steps(positions[known], clock, name, notes)
    narrow = index_type(len(index), np.int16)
    in_order = np.array_equal(index, np.arange(len(index)))
    period = codes.astype(narrow) if in_order else spread(index.astype(narrow), codes, -1)
    return period, replace(clock, positions=positions[known], labels=values[order[first[known]]])


def read_dates(labels: pd.Index, name: str) -> Dates | None:
    """The periods as dates, in any style that the column settles by itself."""
    return parse_dates(labels, name) or parse_short_months(labels, name)


def _date_clock(written: Dates) -> Clock:
    dates, origin, step, in_utc = written.index, 0, 1, False
    if isinstance(dates, pd.PeriodIndex):
        frequency = dates.freqstr
    else:
        frequency, in_utc = counting_unit(written)
        if frequency != "Y":
            counts = ordinals(written.utc if in_utc else dates, frequency)
            origin, step = int(counts.min()), step_of(counts)
    if frequency.startswith(("Y", "A")):
        origin = _SPLIT_ORIGIN if written.year == "split" else _YEAR_ORIGIN
    return Clock(np.empty(0), dates, frequency, origin, step, in_utc=in_utc)


def code_style(numbers: Floats) -> tuple[int, str] | None:
    """If they could all be date codes such as 201004 or 2010.4: the factor on the year, and such a date as text."""
    decimal = bool((numbers % 1).any())
    for size, low, high, example in _CODES if np.abs(numbers).max() <= 1e8 else ():
        codes = (numbers * size).round(5) if decimal else numbers
        year, part = np.divmod(codes, size)
        plausible = (year >= _FIRST_CODED_YEAR) & (year <= _LAST_CODED_YEAR)
        fits = plausible & (part >= low) & (part <= (min(high, 12) if decimal else high))
        if fits.all() and not (codes % 1).any():
            return size, example
    return None


def _warn_of_codes(numbers: Floats, name: str, notes: Notes) -> None:
    """Warn of date codes such as 201004, whose differences across a new year are not durations."""
    if len(numbers) < 2 or (style := code_style(numbers)) is None:
        return
    size, example = style
    if np.ptp((numbers * size).round(5) // min(size, 100) if (numbers % 1).any() else numbers // min(size, 100)) > 0:
        notes.warn(
            f"The periods in {name!r} ({examples(numbers)}) look like date codes, which are unevenly spaced: event "
            f"time jumps at each new year or month. Convert time and cohort to dates or text such as '{example}'."
        )


def _warn_of_near_steps(positions: Floats, clock: Clock, name: str, notes: Notes) -> None:
    """Warn if periods are almost evenly spaced, since event times then differ between cohorts."""
    if len(positions) > 2 and (clock.frequency in ("D", "s") or (positions % 1).any()):
        gaps = event_time(positions[1:], positions[:-1])
        if gaps.min() < gaps.max() < _NEARLY_EVEN * gaps.min():
            notes.warn(
                f"The periods in {name!r} are almost but not quite evenly spaced, so cohorts' event times may not "
                "line up. If they are meant to be one step apart, number them 1, 2, 3, ... in both time and cohort."
            )


def _warn_of_day_counts(numbers: Floats, name: str, notes: Notes) -> None:
    """Warn if the periods look like months, quarters or years that are given as counts of days."""
    gaps = np.diff(numbers)
    if len(gaps) < 2 or (numbers % 1).any() or not _FEWEST_DAYS < numbers[0] < numbers[-1] < _MOST_DAYS:
        return
    months = (gaps / _DAYS_IN_MONTH).round()
    if (
        months.all()
        and (np.abs(gaps - months * _DAYS_IN_MONTH) < _MONTH_SLACK_DAYS).all()
        and np.ptp(gaps / months) > 0
    ):
        notes.warn(
            f"The periods in {name!r} ({examples(numbers)}) look like dates that are counted in days, so cohorts' "
            "event times will not line up. Convert time and cohort with pandas.to_datetime(column, unit='D', "
            "origin=...), from '1899-12-30' for Excel, '1960-01-01' for Stata or '1970-01-01' for R."
        )
