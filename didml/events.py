"""Event time: a whole number of steps since adoption, labelled in the units of the time column.

Dates and whole numbers lie whole steps apart, so their differences are exact. Decimals do not: 2020.25 minus
2020.0833... is not quite 2/12, and is not the same for every cohort. Here such a difference is counted in steps and
divided once, so that equal event times are equal numbers, and equal to the user's own ``2 / 12``. Event times that
come from this module can therefore be compared with ``==``.
"""

import numbers
from typing import Any

import numpy as np

from didml._types import Floats, Mask
from didml.errors import DataError, check_whole, plain

# Steps in one unit of time that have no exact decimal form. A year has 312 (a multiple of its months, half-months and
# weeks), 365 or 366 days, or 1461 quarter-days. A week has 10,080 minutes, which also divide days and hours.
_CALENDAR_STEPS = (312, 365, 366, 1461, 10_080)
# Any other period is kept to nine decimals. A difference of two is then off by up to 1e-9, so it keeps only six.
_PERIOD_STEPS, _EVENT_STEPS, _ROUNDING_ERROR = 10**9, 10**6, 2e-9
# From here on, a float has fewer than nine decimals.
_TOO_LARGE_TO_ROUND = 1e6
# An event time that was copied from a table, as 0.167 for 2/12, is within this share of a step.
_TYPED_EVENT_TOLERANCE = 0.01


def event_time(time: Any, cohort: Any) -> Floats:
    """The time since adoption, or between any two periods. It is minus infinity for the never treated."""
    return _in_whole_steps(np.subtract(time, cohort, dtype=float), _EVENT_STEPS)


def exact_periods(periods: Any) -> Floats:
    """Periods without the rounding noise that would split one into several."""
    return _in_whole_steps(np.asarray(periods, dtype=float), _PERIOD_STEPS)


def shifted(periods: Any, duration: float) -> Floats:
    """Periods or cohorts moved by a duration, such as the anticipation. They can be compared exactly with others."""
    return exact_periods(np.add(periods, duration)) if duration else np.asarray(periods, dtype=float)


def _in_whole_steps(values: Floats, decimal_steps: int) -> Floats:
    """Each value as a whole number of the first kind of step that fits it, over the steps in one unit."""
    fractional = (np.abs(values) < _TOO_LARGE_TO_ROUND) & (values != np.floor(values))
    if not fractional.any():
        return values
    given, exact = values[fractional], np.array(values)
    found = np.rint(given * decimal_steps) / decimal_steps
    for steps in reversed(_CALENDAR_STEPS):
        on_grid = np.rint(given * steps) / steps
        found = np.where(np.abs(on_grid - given) < _ROUNDING_ERROR, on_grid, found)
    # Adding zero turns -0.0 into 0.0.
    exact[fractional] = found + 0.0
    return exact


def match_event(name: str, value: Any, events: Floats) -> float:
    """The event time that the user's argument `name` stands for: one of `events` if it is that one, rounded."""
    if not isinstance(value, numbers.Real) or value != value:
        raise DataError(f"{name}={value!r} must be a number of periods since adoption.")
    known = np.unique(events[np.isfinite(events)]).astype(float)
    slack = _TYPED_EVENT_TOLERANCE * np.diff(known).min(initial=1) if (known % 1).any() else _ROUNDING_ERROR
    near = known[np.abs(known - float(value)) <= slack]
    return float(near[0] if len(near) else value)


def event_window(events: Floats, min_event: float | None, max_event: float | None) -> Mask:
    """Which event times lie between the limits that are given."""
    low = -np.inf if min_event is None else match_event("min_event", min_event, events)
    high = np.inf if max_event is None else match_event("max_event", max_event, events)
    return (events >= low) & (events <= high)


def balanced_window(time: Floats, cohort: Floats, balance: float) -> Mask:
    """The cells up to `balance` after adoption of the cohorts that are seen for that long, as in R's did."""
    events, first, last = event_time(time, cohort), time.min(), time.max()
    if not (events % 1).any():
        check_whole("balance", balance, 0)
    elif (balance := match_event("balance", balance, events)) < 0:
        raise DataError(f"balance={balance!r} must be an event time of 0 or more.")
    earliest = event_time(first + balance, last)
    return (event_time(last, cohort) >= balance) & (events <= balance) & (events >= earliest)


def read_anticipation(value: Any) -> float:
    """The option as an exact duration. `check_anticipation` compares it with the periods, once they are known."""
    if isinstance(value, float) and 0 < value < np.inf and value % 1:
        return float(event_time(value, 0))
    check_whole("anticipation", value, 0)
    return value


def check_anticipation(anticipation: float, periods: Floats) -> str | None:
    """Refuse a fraction that is not a distance between periods. Returns a warning if it seems to count them."""
    if not anticipation:
        return None
    if not (periods % 1).any():
        check_whole("anticipation", anticipation, 0)
        return None
    step = float(event_time(periods[1:], periods[:-1]).min(initial=1))
    one = f"1/{round(1 / step)}" if step < 1 and step == 1 / round(1 / step) else plain(step)
    if anticipation % 1 and not np.isin(shifted(periods, anticipation), periods).any():
        raise DataError(
            f"anticipation={anticipation!r} is not a distance between periods. It is in the units of the time "
            f"column: for one period, write anticipation={one}."
        )
    if anticipation % 1 or step >= 1:
        return None
    return (
        f"anticipation={anticipation} is in the units of the time column, and so covers {anticipation / step:.4g} "
        f"periods. For one period, write anticipation={one}."
    )
