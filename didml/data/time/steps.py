"""Find the step between periods, so that those that are evenly spaced get evenly spaced positions."""

import numpy as np
import pandas as pd

from didml._types import Floats, Ints
from didml.data.time.dates import Dates, ordinals
from didml.events import event_time, exact_periods

# The coarsest frequency that tells the dates apart wins, unless they are closer than its shortest step in days.
_FREQUENCIES = (("Y", 300), ("Q", 80), ("M", 28), ("D", 0))
# Months written to two decimals, or counted in days, lie this close to twelfths of a year.
NEAR_MONTH = 0.006
# A grid is the number of steps in one unit of time, and how far a rounded period may lie from a step. These are months
# and weeks. Rounding to three decimals moves them by up to 5e-4, and storage in float32 by a little more.
_USUAL_GRIDS = ((12, 6e-4), (52, 6e-4))
# Only to even out uneven decimals: hours in a day, days in a week, and months or thirds to two decimals.
_OTHER_GRIDS = ((24, 6e-4), (7, 6e-4), (12, NEAR_MONTH))
# Days in a year. The tolerance covers float32, whose numbers near the year 2000 are 1.2e-4 apart.
_YEAR_GRIDS = ((365, 2e-4), (366, 2e-4))
# Numbers in this range are taken to be calendar years. It holds any historical panel, and no usual count of periods.
FIRST_YEAR, _LAST_YEAR = 1000, 3000


def counting_unit(dates: Dates) -> tuple[str, bool]:
    """The frequency in which to count points in time, and whether to count in UTC rather than on the local clock.

    That is the calendar's coarsest, unless the dates have a step of their own, such as 35 days or 18 months.
    """
    index, local = pd.DatetimeIndex(dates.index), ordinals(dates.index, "s")
    seconds, in_utc = local, False
    if (utc := dates.utc) is not None and np.ptp((elapsed := ordinals(utc, "s")) - local):
        # Across a clock change, hours are even in UTC, whereas noon and midnight are even on the local clock.
        in_utc = len(np.unique(elapsed)) > len(np.unique(local)) or step_of(elapsed) >= step_of(local)
        seconds = elapsed if in_utc else local
    distinct = np.unique(seconds, return_index=True)[1]
    index, seconds = index[distinct], seconds[distinct]
    days = ordinals(index, "D")
    closest = np.diff(days).min(initial=366)
    fitting = (name for name, least in _FREQUENCIES if closest >= least and (np.diff(ordinals(index, name)) > 0).all())
    if (frequency := next(fitting, None)) is None:
        return "s", in_utc
    by_month = index.day.nunique() == 1 or index.is_month_end.all()
    finer = ({} if by_month else {"D": days, "s": seconds}) | {"M": ordinals(index, "M")}
    calendar = _in_steps(ordinals(index, frequency))
    for name, counts in finer.items():
        # Evenly spaced, but for any gaps.
        if np.diff(steps := _in_steps(counts)).min(initial=2) == 1 and not np.array_equal(steps, calendar):
            return name, in_utc and name == "s"
    return frequency, False


def step_of(counts: Ints) -> int:
    """The largest step of which all the distances between the counts are multiples."""
    return max(int(np.gcd.reduce(counts - counts.min())), 1)


def _in_steps(counts: Ints) -> Ints:
    return (counts - counts.min()) // step_of(counts)


def are_years(numbers: Floats) -> bool:
    """Whether all the numbers could be calendar years."""
    return bool(((numbers >= FIRST_YEAR) & (numbers <= _LAST_YEAR)).all())


def denoise(numbers: Floats, column: pd.Series, periods: Floats | None = None) -> Floats:
    """Undo the rounding of decimal periods, which would split one event time into several.

    Cohorts come with the `periods`, and move only onto the steps that those are on.
    """
    if str(column.dtype).lower() == "float32":
        numbers = np.array([float(str(number)) for number in numbers.astype(np.float32)])
    numbers = exact_periods(numbers)
    known = np.unique(numbers[np.isfinite(numbers)]) if periods is None else periods
    grids: tuple[tuple[int, float], ...] = _USUAL_GRIDS
    uneven = len(np.unique(event_time(known[1:], known[:-1]))) > 1
    if (known % 1).any() and (uneven or periods is not None):
        grids += _OTHER_GRIDS + _YEAR_GRIDS * are_years(known)
    with np.errstate(over="ignore", invalid="ignore"):
        for steps, slack in grids:
            grid, moved = np.rint(known * steps) / steps, np.rint(numbers * steps) / steps
            fits = np.abs(grid - known).max(initial=0) <= (slack if periods is None else 0)
            if fits and (np.diff(grid) > 0).all():
                numbers = np.where((numbers % 1 != 0) & (np.abs(moved - numbers) <= slack), moved, numbers)
                if periods is None:
                    break
    return numbers
