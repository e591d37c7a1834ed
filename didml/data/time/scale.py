"""Convert cohorts to the time column's scale, when the two columns are written differently.

Both become spans of the calendar. A cohort's first treated period is the first that has not ended when it begins.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from didml._types import Floats, Ints, Mask
from didml.data.columns import is_date, is_numeric
from didml.data.time.clock import Clock, code_style, read_dates
from didml.data.time.dates import Dates, from_months, ordinals, parse_dates, parse_short_months
from didml.data.time.steps import NEAR_MONTH, are_years
from didml.errors import DataError, Notes, examples, plain

_STATA_ORIGIN = pd.Timestamp("1960-01-01")
_STATA_FREQUENCIES = {"%td": "D", "%tm": "M", "%tq": "Q"}
# Stata counts days from 1960, and R from 1970.
_DAYS_FROM_STATA_TO_R = 3653
_SECONDS_IN_DAY = 86_400
_APRIL, _OCTOBER = 4, 10
# Larger numbers are not read as Stata's dates: even in days they would lie after the year 2200.
_LARGEST_STATA_COUNT = 1e5
# A cohort is moved to a period if they differ by no more than float32's relative precision (1.2e-7, rounded up), and by
# so small a share of the step between periods that no other period could be meant.
_FLOAT32_ERROR, _ROUNDING_SHARE_OF_STEP = 2e-7, 0.01


@dataclass(frozen=True, eq=False)
class Scale:
    """Converts values of the column `cohort` to positions on the `clock` of the column `time`.

    `time_format` is Stata's display format of the time column, if it is known.
    """

    clock: Clock
    time: str
    cohort: str
    notes: Notes
    time_format: str | None = None

    @cached_property
    def dates(self) -> Dates | None:
        """The observed periods on the calendar, unless they are just numbers or labels."""
        if self.clock.frequency is not None:
            written = read_dates(self.clock.labels, self.time)
            return Dates(written.utc) if written and self.clock.in_utc else written
        return None if self.clock.named else _decimal_years(self.clock.positions)

    @property
    def yearly(self) -> bool:
        if self.clock.frequency is None:
            return self.dates is not None and not (self.clock.positions % 1).any()
        return self.clock.frequency.startswith(("Y", "A"))

    def of_numbers(self, numbers: Floats) -> Floats:
        """The positions of numeric cohorts. If periods are dates, these are years or Stata's date numbers."""
        clock = self.clock
        if clock.named:
            self.notes.warn(
                f"cohort={self.cohort!r} holds numbers beside labelled periods. They were read as counting the "
                f"periods, with {clock.labels[0]!r} as {plain(clock.positions[0])}."
            )
        if clock.frequency is None:
            return self._beside_numbers(_snapped(numbers, clock.positions, self.dates is not None))
        written, whole = pd.Index(numbers), not (numbers % 1).any()
        frequency = _STATA_FREQUENCIES.get(self.time_format or "", clock.frequency)
        if self.yearly and whole and (are_years(numbers) or frequency == clock.frequency):
            if self.dates is not None and self.dates.year == "split":
                self._warn_of_guess(written, numbers, self._observed(numbers))
            return numbers
        if not whole and code_style(numbers) is None and (months := _decimal_years(numbers)) is not None:
            return self.of_dates(Dates(months.index), written)
        if whole and (np.abs(numbers) < _LARGEST_STATA_COUNT).all() and frequency[0] in "DMQ":
            counts = numbers.astype(np.int64) + pd.Period(_STATA_ORIGIN, frequency).ordinal
            dates = pd.PeriodIndex.from_ordinals(counts, freq=frequency)
            from_r = frequency == "D" and not self.time_format
            if self._observed(clock.locate(dates)).any() and not (
                from_r and self._observed(clock.locate(dates + _DAYS_FROM_STATA_TO_R)).any()
            ):
                return self.of_dates(Dates(dates.to_timestamp() if frequency == "D" else dates), written)
        raise self.mismatch(written.sort_values(), "numbers")

    def of_text(self, text: pd.Index, has_never: bool) -> Floats | None:
        """The positions of cohorts that are written as text, or None unless it is dates or periods."""
        if self.clock.named:
            return None
        split = self.yearly and (self.clock.frequency is not None or len(text) > 1)
        dates = parse_dates(text, self.cohort, split)
        # Beside weeks or days, Jan-20 may well be a day.
        if dates is None and self.dates is not None and (self.clock.frequency or "Y")[0] in "YAQM":
            dates = parse_short_months(text, self.cohort, near=int(self.dates.index.year[0]))
        return None if dates is None else self.of_dates(dates, text, has_never)

    def of_dates(self, dates: Dates, written: pd.Index, has_never: bool = True) -> Floats:
        """The positions of cohorts that are dates. `written` holds them as the user wrote them, for messages."""
        periods = self.dates
        if periods is None:
            return self._beside_stata_numbers(dates, written)
        self._check_quarters(dates, periods, written)
        if self.yearly and periods.year != "split" and _named_by_year(dates, self.clock):
            positions = dates.index.year.to_numpy(dtype=float)
            if not self._calendar_years(periods):
                self._warn_of_guess(written, positions, self._observed(positions))
            return positions
        dates = self._on_local_clock(dates)
        (start, end), (opens, closes) = dates.bounds(), self._spans(periods)
        at = np.searchsorted(closes, start, side="right")
        ahead, behind = at.clip(max=len(opens) - 1), (at - 1).clip(min=0)
        inside = (at < len(opens)) & (opens[ahead] <= start)
        steps = self._next_step(dates.index, np.where(at > 0, self.clock.positions[behind], -np.inf))
        positions = np.where(inside, self.clock.positions[ahead], steps)
        self._explain(dates, periods, written, positions, inside & (start > opens[ahead]), end, closes)
        on_origin = start // _SECONDS_IN_DAY == pd.Period(_STATA_ORIGIN, "D").ordinal
        stata_zero = on_origin & (positions < self.clock.positions[0])
        if stata_zero.any() and not has_never:
            self.notes.warn("The cohort 1 January 1960 is Stata's date 0, and was read as never treated.")
            positions[stata_zero] = np.inf
        return positions

    def mismatch(self, written: pd.Index, kind: str, reason: str = "") -> DataError:
        """The error for cohorts that cannot be put on the periods' scale."""
        first, last = map(self.clock.text, self.clock.positions[[0, -1]])
        return DataError(
            f"cohort={self.cohort!r} holds {kind} ({examples(written)}), while time={self.time!r} runs from {first} to "
            f"{last}{reason}. Write each unit's first treated period as in the time column, or both as dates; for a "
            "0/1 indicator, use treatment=."
        )

    def _observed(self, positions: Floats) -> Mask:
        """Which positions lie in the observed range, where a misreading would change the estimates."""
        return (positions >= self.clock.positions[0]) & (positions <= self.clock.positions[-1])

    def _beside_numbers(self, numbers: Floats) -> Floats:
        """Numeric cohorts are used as given, unless only one side's decimals count quarters or months, as in 2021.3."""
        positions = self.clock.positions
        parts = numbers[(numbers % 1 != 0) & self._observed(numbers) & ~np.isin(numbers, positions)]
        if len(parts) and are_years(positions):
            coded = code_style(positions) is not None and (positions % 1).all()
            if self.yearly:
                self._warn_between(pd.Index(parts))
            elif code_style(np.append(positions, parts)) is None if coded else self.dates and code_style(parts):
                raise self.mismatch(pd.Index(parts), "numbers", ", and only one of them counts fractions of a year")
        return numbers

    def _beside_stata_numbers(self, dates: Dates, written: pd.Index) -> Floats:
        """Periods that are neither dates nor years may be Stata's count from 1960."""
        given = dates.index.freqstr if isinstance(dates.index, pd.PeriodIndex) else ""
        frequency = _STATA_FREQUENCIES.get(self.time_format or "", given if given in ("M", "Q-DEC") else None)
        if frequency and not self.clock.named and not (self.clock.positions % 1).any():
            positions = (ordinals(dates.index, frequency) - pd.Period(_STATA_ORIGIN, frequency).ordinal).astype(float)
            if self._observed(positions).any():
                if not self.time_format:
                    self.notes.warn(
                        f"time={self.time!r} holds numbers beside dates in cohort={self.cohort!r}. They were read as "
                        f"Stata's count from 1960, with {plain(written[0])} as {plain(positions[0])}."
                    )
                return positions
        raise self.mismatch(written, "dates")

    def _check_quarters(self, dates: Dates, periods: Dates, written: pd.Index) -> None:
        """Beside a fiscal year's quarters, 2021Q3 as text may be one of those or one of the calendar's."""
        kinds = {
            getattr(index, "freqstr", None) or ""
            for index in (dates.index, periods.index)
            if isinstance(index, pd.PeriodIndex)
        }
        as_text = not all(is_date(index) or is_numeric(index) for index in (written, self.clock.labels))
        if as_text and len(kinds) == 2 and all(kind.startswith("Q") for kind in kinds):
            raise self.mismatch(written, "quarters", ", and only one of them is known to be quarters of a fiscal year")

    def _on_local_clock(self, dates: Dates) -> Dates:
        """Convert times of day to the periods' time zone. Midnights are taken as plain dates, and left alone."""
        if self.clock.in_utc and (periods := read_dates(self.clock.labels, self.time)):
            return dates.in_utc(periods)
        index, zone = dates.index, getattr(self.clock.labels, "tz", None)
        if zone is None or getattr(index, "tz", None) is None:
            return dates
        are_days = self.clock.frequency != "s" and not (ordinals(index, "s") % _SECONDS_IN_DAY).any()
        return dates if are_days else Dates(index.tz_convert(zone))

    def _calendar_years(self, periods: Dates) -> bool:
        """Whether yearly periods are plainly named by a year, rather than being waves at some time within one."""
        index = periods.index
        return periods.are_spans or bool((index.is_year_start | index.is_year_end).all())

    def _first_days(self, periods: Dates) -> bool:
        """Whether each period is given as the first day of its year, quarter or month, and so stands for all of it."""
        if periods.are_spans or self.clock.step > 1 or self.clock.frequency not in ("Y", "Q", "M"):
            return False
        spans = periods.index.tz_localize(None).to_period(self.clock.frequency)
        return bool((ordinals(spans, "D") == ordinals(periods.index, "D")).all())

    def _spans(self, periods: Dates) -> tuple[Ints, Ints]:
        """The start and end of each period, in seconds. A date stands for one day, unless `_first_days`."""
        if periods.are_spans or self.clock.frequency == "s":
            return periods.bounds()
        frequency = self.clock.frequency if self._first_days(periods) else "D"
        return Dates(periods.index.tz_localize(None).to_period(frequency)).bounds()

    def _next_step(self, dates: pd.Index, ended: Floats) -> Floats:
        """The first step of the scale, observed or not, that reaches each date and follows the period that ended."""
        if self.clock.frequency is not None:
            return np.maximum(np.ceil(self.clock.locate(dates)), ended + 1)
        months = int(self.dates.length.astype(int)) if self.dates and self.dates.length else 12
        return (1970 * 12 + ordinals(dates, "M") // months * months) / 12

    def _explain(
        self, dates: Dates, periods: Dates, written: pd.Index, positions: Floats, within: Mask, end: Ints, closes: Ints
    ) -> None:
        """Say how dates that are not themselves periods were assigned to one."""
        start, opens = dates.bounds()[0], self._spans(periods)[0]
        matters = (end > opens[0]) & (start < closes[-1])
        overlaps = np.searchsorted(opens, end) - np.searchsorted(closes, start, side="right")
        if periods.year != dates.year:
            # Nearly all such years begin from April to October, and 2011-12 says in which year.
            month = start.astype("M8[s]").astype("M8[M]").astype(int) % 12 + 1
            off_season = (month < _APRIL) | (month >= _OCTOBER)
            sure = periods.year == "split" and not dates.year and off_season & (overlaps == 1)
            near = (positions >= self.clock.positions[0]) & (positions <= self.clock.positions[-1] + 1)
            self._warn_of_guess(written, positions, near & ~np.asarray(sure))
        elif (several := overlaps > 1).any():
            self.notes.warn(
                f"Values of cohort={self.cohort!r} cover several periods of time={self.time!r}, and count from the "
                f"first: {self._taken(written, positions, several)}. If they begin later, write them as periods."
            )
        elif within.any() and self._first_days(periods):
            self.notes.warn(
                f"Dates in cohort={self.cohort!r} fall inside a period that time={self.time!r} gives by its first day, "
                f"which counts as the first treated one: {self._taken(written, positions, within)}. If the rows were "
                "observed on that very day, pass the next period as the cohort."
            )
        elif (between := matters & (overlaps == 0) & self._passed_over(dates, positions)).any():
            self._warn_between(written[between])
        elif within.any() and periods.are_spans:
            self.notes.add(
                f"Dates in cohort={self.cohort!r} ({examples(written[within])}) fall inside a period, which counts as "
                "the first treated one."
            )
        if self.clock.frequency is None and not self.yearly:
            self.notes.add(f"time={self.time!r} was read as years and their fractions, with January as .0.")

    def _passed_over(self, dates: Dates, positions: Floats) -> Mask:
        """Whether the step that holds each date is not the one that it was given."""
        return self.clock.locate(dates.index) != positions if self.clock.frequency else np.zeros(len(positions), bool)

    def _taken(self, written: pd.Index, positions: Floats, chosen: Mask) -> str:
        order = np.flatnonzero(chosen)[np.argsort(positions[chosen], kind="stable")]
        pairs = [f"{plain(written[at])} as {self.clock.text(positions[at])}" for at in order[:3]]
        return ", ".join(pairs) + (", ..." if len(order) > 3 else "")

    def _warn_of_guess(self, written: pd.Index, positions: Floats, unsure: Mask) -> None:
        if unsure.any():
            self.notes.warn(
                f"Values of cohort={self.cohort!r} could lie in either of two periods of time={self.time!r}, "
                "depending on when the school or fiscal year begins. They were taken as follows: "
                f"{self._taken(written, positions, unsure)}. If that is wrong, write the cohorts as the periods are."
            )

    def _warn_between(self, written: pd.Index) -> None:
        self.notes.warn(
            f"Values of cohort={self.cohort!r} ({examples(written)}) fall between two periods, and count from the "
            "later one. If the earlier one is partly treated, pass anticipation=1."
        )


def _named_by_year(dates: Dates, clock: Clock) -> bool:
    """Whether these are years that go by one number, which is then the same year among the periods."""
    annual = isinstance(dates.index, pd.PeriodIndex) and dates.index.freqstr.startswith(("Y", "A"))
    return dates.year == "fiscal" or (annual and not dates.year and clock.frequency is None)


def _decimal_years(numbers: Floats) -> Dates | None:
    """Years, or their halves, quarters or months written as 2020.25; None for any other numbers."""
    months = (numbers * 12).round()
    if not are_years(numbers) or np.abs(months / 12 - numbers).max() > NEAR_MONTH or len(set(months)) < len(months):
        return None
    counts = months.astype(np.int64) - 1970 * 12
    return from_months(counts, int(np.gcd.reduce(counts, initial=12)))


def _snapped(numbers: Floats, positions: Floats, in_years: bool) -> Floats:
    """A cohort that differs from a period only by rounding, to float32 or as 2020.08 is February, is that period."""
    after = np.searchsorted(positions, numbers).clip(max=len(positions) - 1)
    slack = _ROUNDING_SHARE_OF_STEP * np.diff(positions).min(initial=1)
    for nearest in (positions[after], positions[(after - 1).clip(min=0)]):
        near = NEAR_MONTH if in_years else np.minimum(_FLOAT32_ERROR * np.abs(nearest), slack)
        numbers = np.where(np.abs(nearest - numbers) <= near, nearest, numbers)
    return numbers
