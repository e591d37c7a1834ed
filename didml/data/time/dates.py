"""Read text as dates or periods."""

import datetime
import re
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from didml._types import Ints
from didml.data.columns import is_date, words
from didml.errors import DataError, examples

# Each pattern gives a year and a part of it, with the frequency and the months in one part.
_PERIODS = (
    (re.compile(r"(?P<year>\d{4})[-/ :_]?q(?P<part>[1-4])"), "Q", 3),
    (re.compile(r"q(?P<part>[1-4])[-/ _]?(?P<year>\d{4})"), "Q", 3),
    (re.compile(r"(?P<year>\d{4})(?:[-/ _]?m|[-/])(?P<part>0?[1-9]|1[0-2])"), "M", 1),
    (re.compile(r"(?P<part>0?[1-9]|1[0-2])[-/](?P<year>\d{4})"), "M", 1),
    (re.compile(r"(?P<year>\d{4})[-/ _]?[hs](?P<part>[12])"), None, 6),
)
_SPLIT_YEAR = re.compile(r"(?:[afs]y ?)?(\d{4})[-/\u2013](\d\d|\d{4})")
_FISCAL_YEAR = re.compile(r"fy ?(\d{4})")
_DAY_STYLES = ("%Y/%m/%d", "%d.%m.%Y", "%d%b%Y", "%d %b %Y", "%d %B %Y", "%d-%b-%Y", "%b %d, %Y", "%B %d, %Y")
_MONTH_STYLES = ("%b %Y", "%B %Y", "%b-%Y", "%Y-%b", "%Y %b")
_MONTH = r"(?P<month>[A-Z]{3})(?:UARY|RUARY|CH|IL|E|Y|UST|T|TEMBER|OBER|EMBER)?"
_SHORT_MONTHS = (rf"^{_MONTH}[-/ ']?(?P<year>\d\d)$", rf"^(?P<year>\d\d)[-/ ]{_MONTH}$")
_OFFSET = r"(?<=\d:\d\d)(?:\.\d+)?(?:Z|[-+]\d\d(?::?\d\d)?)$"
# Text does not say when a school or fiscal year begins. This is the commonest choice, and lies amid the others.
YEAR_TO_JUNE = "Y-JUN"
# With nothing else to go by, the earliest two-digit year is put in the hundred years from here. Event times are
# differences, so the choice matters only beside dates that have four-digit years.
_CENTURY_START = 1950


@dataclass(frozen=True, eq=False)
class Dates:
    """Values as points in time or as pandas periods, with what the way of writing them adds.

    Attributes
    ----------
    length
        For points that stand for a month, a half-year or a week, how long that lasts.
    year
        Whether they are years written as 2011-12 ("split") or FY2012 ("fiscal"), whose first month is a guess.
    moments
        For values that each carry their own offset from UTC, the same in UTC. `index` is then their local time.
    """

    index: pd.Index
    length: np.timedelta64 | None = None
    year: Literal["split", "fiscal"] | None = None
    moments: pd.Index | None = None

    @property
    def utc(self) -> pd.Index | None:
        """The points in time in UTC, if their zone is known."""
        return self.moments if getattr(self.index, "tz", None) is None else self.index.tz_convert("UTC")

    def in_utc(self, periods: "Dates") -> "Dates":
        """The same in UTC. Without a zone, each takes the offset of the first of the `periods` to reach it."""
        if self.utc is not None:
            return Dates(self.utc)
        (start, end), local = self.bounds(), ordinals(periods.index, "s")
        reached = np.searchsorted(np.maximum.accumulate(local), start).clip(max=len(local) - 1)
        moved = start - (local - ordinals(periods.utc, "s"))[reached]
        length = np.timedelta64(int((end - start).min()), "s") if self.are_spans else None
        return Dates(pd.DatetimeIndex(moved.astype("M8[s]")), length)

    @property
    def are_spans(self) -> bool:
        return self.length is not None or isinstance(self.index, pd.PeriodIndex)

    def bounds(self) -> tuple[Ints, Ints]:
        """The second in which each begins, and the one after it ends."""
        start = ordinals(self.index, "s")
        if isinstance(self.index, pd.PeriodIndex):
            return start, ordinals(self.index + 1, "s")
        if self.length is None:
            return start, start + 1
        unit, _ = np.datetime_data(self.length.dtype)
        return start, (start.astype("M8[s]").astype(f"M8[{unit}]") + self.length).astype("M8[s]").astype(np.int64)


def ordinals(dates: pd.Index, frequency: str) -> Ints:
    """How many steps of the frequency each date lies after 1970, on the local clock."""
    if isinstance(dates, pd.PeriodIndex):
        return dates.asfreq(frequency, how="start").asi8
    return pd.DatetimeIndex(dates).tz_localize(None).to_period(frequency).asi8


def from_months(months: Ints, length: int) -> Dates:
    """The spans of `length` months that begin this many months after 1970."""
    return Dates(pd.DatetimeIndex(np.array(months, "M8[M]").astype("M8[s]")), np.timedelta64(length, "M"))


def parse_dates(values: pd.Index, name: str, yearly: bool | None = None) -> Dates | None:
    """Dates or periods for all the values, or None unless they are written in one style.

    Text such as 2005-06 is a school or fiscal year if `yearly`, which by default means that every value fits that.
    """
    if is_date(values):
        return Dates(values if isinstance(values, pd.PeriodIndex) else pd.DatetimeIndex(values))
    items = values.tolist()
    if all(isinstance(item, pd.Period) for item in items):
        return Dates(pd.PeriodIndex(items)) if len({item.freqstr for item in items}) == 1 else None
    if all(isinstance(item, datetime.date) for item in items):
        # Seconds reach the year 9999, which stands for never in many databases.
        stamps = [pd.Timestamp(item) for item in items]
        local = pd.DatetimeIndex(np.array([stamp.tz_localize(None).asm8 for stamp in stamps], "M8[s]"))
        utc = pd.DatetimeIndex(np.array([stamp.asm8 for stamp in stamps], "M8[s]"))
        return Dates(local, moments=utc if all(stamp.tz is not None for stamp in stamps) else None)
    text = words(values)
    years = _years(text)
    if years is not None and (len(values) > 1 if yearly is None else yearly):
        return years
    return _periods(text) or years or _days(text.str.upper(), name)


def _years(text: pd.Index) -> Dates | None:
    fiscal, ends = text.str.fullmatch(_FISCAL_YEAR.pattern).all(), []
    for value in text:
        found = (_FISCAL_YEAR if fiscal else _SPLIT_YEAR).fullmatch(value)
        if not found or not (fiscal or str(int(found[1]) + 1).endswith(found[2])):
            return None
        ends.append(int(found[1]) + (not fiscal))
    years = pd.PeriodIndex.from_ordinals(np.array(ends) - 1970, freq=YEAR_TO_JUNE)
    return Dates(years, year="fiscal" if fiscal else "split")


def _periods(text: pd.Index) -> Dates | None:
    months, frequencies = [], set()
    for value in text:
        fits = [(found, kind, size) for pattern, kind, size in _PERIODS if (found := pattern.fullmatch(value))]
        if not fits:
            return None
        found, frequency, length = fits[0]
        months.append((int(found["year"]) - 1970) * 12 + (int(found["part"]) - 1) * length)
        frequencies.add(frequency)
    if len(frequencies) > 1:
        return None
    if frequency is None:
        return from_months(np.array(months), length)
    return Dates(pd.PeriodIndex.from_ordinals(months, freq="M").asfreq(frequency))


def _days(text: pd.Index, name: str) -> Dates | None:
    zoned, text = text, text.str.replace(_OFFSET, "", regex=True)
    if text.str.fullmatch(r"\d{4}-?W\d\d?").all():
        return _read(text.str.replace("-", "") + "-1", "%GW%V-%u", np.timedelta64(7, "D"))
    if text.str.fullmatch(r"\d\d?[-/]\d\d?[-/]\d{4}").all():
        return _either_order(text.str.replace("-", "/"), name)
    if text.str.match(r"\d{4}-\d\d?-\d\d?").all():
        local = _read(text, "ISO8601")
        if local is None or (zoned == text).any():
            return local
        utc = pd.to_datetime(zoned, format="ISO8601", utc=True, errors="coerce")
        return local if utc.hasnans else Dates(local.index, moments=utc)
    styles = dict.fromkeys(_DAY_STYLES) | dict.fromkeys(_MONTH_STYLES, np.timedelta64(1, "M"))
    return next(filter(None, (_read(text, style, length) for style, length in styles.items())), None)


def _either_order(text: pd.Index, name: str) -> Dates | None:
    day_first, month_first = _read(text, "%d/%m/%Y"), _read(text, "%m/%d/%Y")
    if day_first and month_first and (differ := day_first.index != month_first.index).any():
        raise DataError(
            f"Dates in column {name!r}, such as {text[differ][0]!r}, could have the day or the month "
            "first. Convert the column with pandas.to_datetime(column, dayfirst=True) or dayfirst=False."
        )
    return day_first or month_first


def _read(text: pd.Index, style: str, length: np.timedelta64 | None = None) -> Dates | None:
    # Before version 3, pandas parses no year after 2262.
    dates = pd.to_datetime(text.str.replace(r"\b(?:9999|2999)\b", "2261", regex=True), format=style, errors="coerce")
    return Dates(dates, length) if is_date(dates) and not dates.hasnans else None


def parse_short_months(values: pd.Index, name: str, near: int | None = None) -> Dates | None:
    """Months as Excel writes them, Jan-20, which is also how it may write a day.

    They are months `near` a year, if one is known. Otherwise they must follow each other more evenly than as days.
    """
    text = words(values).str.upper()
    parts = next((text.str.extract(style) for style in _SHORT_MONTHS if text.str.match(style).all()), None)
    if parts is None or (named := _read(pd.Index(parts["month"] + " 2000"), "%b %Y")) is None:
        return None
    month, number = named.index.month.to_numpy() - 1, parts["year"].to_numpy(dtype=np.int64)
    # The century that keeps them together: the years after the widest gap are the earliest.
    distinct = np.unique(number)
    earliest = distinct[np.argmax(np.diff(distinct, prepend=distinct[-1] - 100))]
    first = near - 50 if near else _CENTURY_START + (earliest - _CENTURY_START) % 100
    months = (first + (number - first) % 100 - 1970) * 12 + month
    days = _read(pd.Index(parts["year"] + parts["month"] + "2000"), "%d%b%Y")
    if not near and days and len(distinct) > 1 and _evenness(ordinals(days.index, "D")) >= _evenness(months):
        raise DataError(
            f"Column {name!r} holds {examples(values)}, whose numbers could be years or days. Write them in full, as "
            "in 'Jan 2020' or '2020-01-20', or convert months with pandas.to_datetime(column, format='%b-%y')."
        )
    return from_months(months, 1)


def _evenness(counts: Ints) -> float:
    """The share of the steps from the first to the last that are present."""
    counts = np.unique(counts - counts.min())
    return len(counts) / (counts[-1] / max(np.gcd.reduce(counts), 1) + 1)
