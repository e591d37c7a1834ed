"""Put periods and cohorts on one number line, whatever they were written as."""

import datetime
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from didml._types import Floats, Ints
from didml.data.columns import MISSING_TEXT, factorize, is_date, parse_numbers, spread
from didml.errors import DataError, Notes, examples, plain

_NEVER_TEXT = MISSING_TEXT | {"never", "never treated", "never-treated", "not treated", "untreated", "none", "control"}
_STATA_ORIGIN = pd.Timestamp("1960-01-01")
_QUARTER = re.compile(r"(?P<year>\d{4})[-/ :]?q(?P<part>[1-4])|q(?P<part2>[1-4])[-/ ]?(?P<year2>\d{4})")
_MONTH = re.compile(
    r"(?P<year>\d{4})(?:[-/]m?|m)(?P<part>0?[1-9]|1[0-2])|(?P<part2>0?[1-9]|1[0-2])[-/](?P<year2>\d{4})"
)
_DATE_FORMATS = ("%Y/%m/%d", "%d%b%Y", "%d %b %Y", "%d-%b-%Y", "%b %Y", "%B %Y", "%b-%Y", "%d.%m.%Y")
# The coarsest frequency that tells the dates apart wins, unless they are closer than its shortest step in days.
_FREQUENCIES = (("Y", 300), ("Q", 80), ("M", 28), ("D", 0), ("s", 0))


@dataclass(frozen=True, eq=False)
class Clock:
    """The map between the user's periods and positions, on which event time is a difference.

    Numbers are their own positions. Dates count steps of `frequency` from `origin`.
    """

    positions: Floats
    labels: pd.Index
    frequency: str | None = None
    origin: int = 0
    step: int = 1
    named: bool = False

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
        return "never treated" if np.isinf(position) else plain(self.label([position]).tolist()[0])

    def locate(self, dates: pd.Index) -> Floats:
        """The positions of the periods that hold these dates."""
        return ((_ordinals(dates, str(self.frequency)) - self.origin) // self.step).astype(float)

    def _unseen(self, position: float) -> Any:
        if self.frequency is None:
            return plain(position)
        period = pd.Period(ordinal=int(position) * self.step + self.origin, freq=self.frequency)
        if isinstance(self.labels, pd.DatetimeIndex):
            return period.start_time.tz_localize(self.labels.tz)
        return period if isinstance(self.labels, pd.PeriodIndex) else str(period)


def whole_if_possible(values: Floats) -> np.ndarray:
    """Integers where every value is one, so that tables show 2004 and not 2004.0."""
    return values.astype(np.int64) if (np.abs(values) < 2**62).all() and (values % 1 == 0).all() else values


def read_time(column: pd.Series, notes: Notes) -> tuple[Ints, Clock]:
    """The clock, after each row's index into its positions (-1 where the row has no period)."""
    codes, values = factorize(column)
    numbers, text = (np.full(len(values), np.nan), values) if is_date(values) else parse_numbers(values)
    clock = Clock(numbers, values)
    if not len(text):
        numbers = np.where(np.isfinite(numbers), _tidy(numbers, column), np.nan)
        _warn_of_codes(numbers[~np.isnan(numbers)], str(column.name), notes)
    elif (dates := _parse_dates(text)) is not None and np.isnan(numbers).all():
        clock = _date_clock(dates)
        numbers[values.isin(text)] = clock.locate(dates)
    elif isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered:
        clock = replace(clock, named=True)
        numbers = column.cat.categories.get_indexer(values) + 1.0
        notes.add(f"The periods in {column.name!r} are ordered labels, taken to be one step apart.")
    else:
        unread = [value for value in text if _parse_date(value) is None] or text
        raise DataError(
            f"time={column.name!r} holds {examples(unread)}, which cannot be read as periods like the rest. Use "
            "numbers, dates, or text such as 2005Q3, 2005-03 or 2005-03-31, in one style."
        )
    positions, first = np.unique(numbers, return_index=True)
    known = ~np.isnan(positions)
    index = np.where(np.isnan(numbers), -1, np.searchsorted(positions, numbers))
    return spread(index, codes, -1), replace(clock, positions=positions[known], labels=values[first[known]])


def read_cohort(column: pd.Series, clock: Clock, notes: Notes) -> Floats:
    """Each row's first treated position, infinite for the never treated."""
    codes, values = factorize(column)
    if is_date(values):
        return spread(_date_cohorts(values, clock, bool((codes < 0).any()), notes), codes, np.inf)
    numbers, text = parse_numbers(values)
    zero = numbers == 0
    positions = np.where(np.isnan(numbers) | zero, np.inf, _number_cohorts(_tidy(numbers, column), clock))
    first, last = clock.positions[[0, -1]]
    if zero.any() and clock.frequency is None and first < 0 <= last:
        raise DataError(
            f"cohort={column.name!r} holds 0, which is ambiguous: it may mean never treated, or treated from period "
            f"0 ({plain(first)} to {plain(last)} are observed). Code the never treated as missing, and add a constant "
            "to both time and cohort so that every period is positive."
        )
    text = text[~text.astype(str).str.strip().str.lower().isin(_NEVER_TEXT)]
    if len(text):
        if clock.named and text.isin(clock.labels).all():
            positions[values.isin(text)] = clock.positions[clock.labels.get_indexer(text)]
        elif (dates := _parse_dates(text)) is not None:
            positions[values.isin(text)] = _date_cohorts(dates, clock, len(text) < len(values), notes)
        else:
            raise DataError(
                f"cohort={column.name!r} holds {examples(text)}, which cannot be read as periods. Give each unit's "
                "first treated period, written as in the time column, and 0 or missing for the never treated."
            )
    return spread(positions, codes, np.inf)


def _tidy(numbers: Floats, column: pd.Series) -> Floats:
    """Remove the rounding noise that would keep a fractional cohort from meeting its period."""
    if column.dtype == np.float32:
        return np.array([float(str(number)) for number in numbers.astype(np.float32)])
    with np.errstate(over="ignore", invalid="ignore"):
        return np.where(np.abs(numbers) < 1e6, numbers.round(9), numbers)


def _number_cohorts(numbers: Floats, clock: Clock) -> Floats:
    """Beside dates, a number is a year or else a Stata date that lost its format."""
    if clock.frequency is None or clock.frequency.startswith(("Y", "A")):
        return numbers
    with np.errstate(invalid="ignore"):
        steps = (numbers + pd.Period(_STATA_ORIGIN, clock.frequency).ordinal - clock.origin) // clock.step
    return np.where(np.isinf(numbers), numbers, steps)


def _date_cohorts(dates: pd.Index, clock: Clock, has_never: bool, notes: Notes) -> Floats:
    if clock.frequency is not None:
        positions = clock.locate(dates)
    elif isinstance(dates, pd.PeriodIndex) and dates.freqstr[0] in "QM" and clock.positions[-1] < 1500:
        positions = (dates.asi8 - pd.Period(_STATA_ORIGIN, dates.freq).ordinal).astype(float)
    else:
        positions = dates.year.to_numpy(dtype=float)
    stata_zero = (_ordinals(dates, "D") == pd.Period(_STATA_ORIGIN, "D").ordinal) & (positions < clock.positions[0])
    if stata_zero.any() and not has_never:
        notes.warn("The cohort 1 January 1960 is Stata's date 0, and was read as never treated.")
        return np.where(stata_zero, np.inf, positions)
    return positions


def _ordinals(dates: pd.Index, frequency: str) -> np.ndarray:
    if isinstance(dates, pd.PeriodIndex):
        return dates.asfreq(frequency, how="start").asi8
    return pd.DatetimeIndex(dates).tz_localize(None).to_period(frequency).asi8


def _date_clock(dates: pd.Index) -> Clock:
    origin, step = 0, 1
    if isinstance(dates, pd.PeriodIndex):
        frequency = dates.freqstr
    else:
        dates = pd.DatetimeIndex(dates).unique()
        closest = np.diff(np.sort(_ordinals(dates, "D"))).min(initial=366)
        fitting = (
            name for name, days in _FREQUENCIES if closest >= days and pd.Index(_ordinals(dates, name)).is_unique
        )
        frequency = next(fitting, "s")
        if frequency != "Y":
            ordinals = _ordinals(dates, frequency)
            origin = int(ordinals.min())
            step = max(int(np.gcd.reduce(ordinals - origin)), 1)
    if frequency.startswith(("Y", "A")):
        origin = -1970
    return Clock(np.empty(0), dates, frequency, origin, step)


def _parse_dates(values: pd.Index) -> pd.Index | None:
    """Dates or periods for all the values, or None if some are neither."""
    if is_date(values):
        return values if isinstance(values, pd.PeriodIndex) else pd.DatetimeIndex(values)
    parsed = [_parse_date(value) for value in values]
    if any(value is None for value in parsed):
        return None
    dates = pd.Index(parsed)
    return dates if is_date(dates) else None


def _parse_date(value: object) -> Any:
    if isinstance(value, pd.Period):
        return value
    if isinstance(value, datetime.date):
        return pd.Timestamp(value)
    text = str(value).strip()
    for pattern, frequency, months in ((_QUARTER, "Q", 3), (_MONTH, "M", 1)):
        if found := pattern.fullmatch(text.lower()):
            year, part = int(found["year"] or found["year2"]), int(found["part"] or found["part2"])
            return pd.Period(year=year, month=part * months, freq=frequency)
    for style in ("ISO8601", *_DATE_FORMATS):
        if (date := pd.to_datetime(text, format=style, errors="coerce")) is not pd.NaT:
            return date
    return None


def _warn_of_codes(numbers: Floats, name: str, notes: Notes) -> None:
    """Codes such as 201004, 201101 sort correctly, but their differences are not durations."""
    if len(numbers) < 2 or (numbers % 1).any():
        return
    for size, parts, example in (
        (10, (1, 4), "2010Q4"),
        (100, (1, 12), "2010-04"),
        (10_000, (101, 1231), "2010-04-30"),
    ):
        year, part = np.divmod(numbers, size)
        if ((year >= 1800) & (year <= 2200) & (part >= parts[0]) & (part <= parts[1])).all() and np.ptp(year) > 0:
            notes.warn(
                f"The periods in {name!r} ({examples(np.sort(numbers))}) look like date codes, which are not a scale: "
                f"event time jumps at each new year. Convert time and cohort to dates or to text such as '{example}'."
            )
