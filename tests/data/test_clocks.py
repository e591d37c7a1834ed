"""Evenly spaced periods give evenly spaced event times, however they are written."""

import numpy as np
import pandas as pd
import pytest

import didml
from didml.data.time.clock import read_time
from didml.data.time.cohorts import CohortReader
from didml.data.time.scale import Scale
from didml.errors import Notes
from didml.events import balanced_window, event_time, event_window, match_event, shifted

STEPS = np.arange(14)


def every(step, first, zone=None):
    return pd.Timestamp(first, tz=zone) + pd.to_timedelta(STEPS * pd.Timedelta(step))


def positions(times, cohorts):
    """The periods' and the cohorts' positions, and the warnings."""
    notes = Notes()
    clock = read_time(pd.Series(times, name="time"), notes)[1]
    column = pd.Series([*cohorts, None], name="cohort").astype(pd.Series(cohorts).dtype)
    codes, found = CohortReader(column, Scale(clock, "time", "cohort", notes), notes, {}).read()
    return clock.positions, found[codes[:-1]], notes._warnings


AUTUMN, SPRING = (every("1h", first, "America/New_York") for first in ("2021-11-06 22:00", "2021-03-13 22:00"))
DATES = {
    **{f"{days} days": every(f"{days}D", "2020-01-01") for days in (1, 10, 28, 30, 31, 35, 42, 91, 182, 364, 500)},
    "35 days as text": every("35D", "2021-01-04").astype(str),
    "35 days of 24 hours in Paris": every("840h", "2021-07-05", "Europe/Paris"),
    **{f"{size} months": pd.date_range("2020-01-01", periods=14, freq=f"{size}MS") for size in (2, 4, 5, 6, 15, 18)},
    "36 hours": every("36h", "2021-01-04"),
    "hours in autumn": AUTUMN,
    "hours in spring": SPRING,
    "hours as text": AUTUMN.astype(str),
    "hours as objects": pd.Index([pd.Timestamp(text) for text in AUTUMN.astype(str)], dtype=object),
    "20 minutes": every("20min", "2021-10-31 01:00", "Europe/Berlin"),
    "noon and midnight": every("12h", "2021-03-11").tz_localize("America/New_York"),
    "local days": every("1D", "2021-11-01").tz_localize("America/New_York"),
    "first Mondays": pd.date_range("2021-01-01", periods=14, freq="WOM-1MON"),
}


@pytest.mark.parametrize("name", DATES)
@pytest.mark.parametrize("kept", [STEPS, np.delete(STEPS, [2, 7, 8])], ids=["all", "with gaps"])
def test_dates_count_their_own_steps(name, kept):
    periods, cohorts, warnings = positions(DATES[name][kept], DATES[name][[3, 4, 9]])
    assert (periods - periods[0]).tolist() == kept.tolist()
    assert (cohorts - periods[0]).tolist() == [3, 4, 9] and not warnings


def test_cohorts_in_another_zone_or_none_find_their_hour():
    assert positions(AUTUMN, AUTUMN[[3, 4]].tz_convert("Asia/Tokyo"))[1].tolist() == [3, 4]
    assert positions(SPRING, SPRING[[3, 4]].tz_localize(None))[1].tolist() == [3, 4]
    assert read_time(pd.Series(AUTUMN.delete(4)), Notes())[1].label([4])[0] == AUTUMN[4]


MONTHS = pd.date_range("2019-01-01", periods=14, freq="MS")
DECIMALS = {
    "months": (2019 + STEPS / 12, 12),
    "months to two decimals": ((2019 + STEPS / 12).round(2), 12),
    "months in float32": ((2019 + STEPS / 12).astype("float32"), 12),
    "months counted in days": ((MONTHS.year + (MONTHS.day_of_year - 1) / 365).to_numpy(), 12),
    "the middles of months": ((2019 + (STEPS + 0.5) / 12).round(3), 12),
    "weeks": ((2047.75 + STEPS / 52).round(3), 52),
    "days": (2019 + (STEPS + 58) / 365, 365),
    "days in float32": ((2019 + (STEPS + 58) / 365).astype("float32"), 365),
    "tenths": (np.cumsum(np.full(14, 0.1)), 10),
    "thirds": ((1 + STEPS / 3).round(2), 3),
    "sevenths": ((1 + STEPS / 7).round(4), 7),
}


@pytest.mark.parametrize("name", DECIMALS)
def test_decimals_give_exact_event_times(name):
    times, steps = DECIMALS[name]
    for start in (3, 4, 9):
        periods, (cohort,), _ = positions(times, times[[start]])
        assert event_time(periods, cohort).tolist() == ((STEPS - start) / steps).tolist()
    assert shifted(periods[:-1], 1 / steps).tolist() == periods[1:].tolist()


def test_nearly_even_periods_get_a_warning():
    halves = pd.date_range("2021-01-01", periods=8, freq="SMS")
    assert "not quite evenly" in positions(halves, halves[[3]])[2][0]


def test_users_event_times_may_be_rounded():
    events = (STEPS - 3) / 12
    for limit in (2 / 12, 0.166667, 0.1666, 0.167):
        assert events[event_window(events, -limit, limit)].tolist() == [-2 / 12, -1 / 12, 0, 1 / 12, 2 / 12]
    assert match_event("event", 1.999, STEPS) == 1.999
    time, cohort = np.tile(STEPS, 2), np.repeat([4, 11], 14)
    expected = balanced_window(time, cohort, 2)
    assert expected.sum() == 21
    assert np.array_equal(balanced_window(2019 + time / 12, 2019 + cohort / 12, 2 / 12), expected)


def test_an_external_study_in_decimal_years_finds_its_reference():
    events = np.array([-2, -1, 0, 1]) / 12
    covariance = pd.DataFrame(np.diag([4.0, 9, 1]), *2 * [events[[2, 3, 0]].round(4)])
    study = didml.event_study(pd.Series([0.1, 0, 1, 2], events), covariance, reference=-0.0833).tidy()
    assert study["event"].tolist() == events.tolist()
    np.testing.assert_allclose(study["std_error"], [1, np.nan, 2, 3])


@pytest.mark.filterwarnings("ignore::didml.DidmlWarning")
@pytest.mark.parametrize("name", ["att_gt", "imputation", "sun_abraham", "twfe"])
def test_decimal_years_give_the_estimates_of_whole_periods(name):
    whole = didml.simulate.staggered(90, periods=7, seed=1)
    decimal = whole.assign(time=2020 + whole["time"] / 12, cohort=2020 + whole["cohort"].replace(0, np.nan) / 12)
    options = {"unit": "unit", "time": "time", "cohort": "cohort"} | ({"event_study": True} if name == "twfe" else {})
    expected, found = (
        getattr(didml, name)("y ~ 1", data, anticipation=1 / steps if steps > 1 else 1, **options)
        .aggregate("event", -4 / steps, 2 / steps)
        .tidy()
        for data, steps in ((whole, 1), (decimal, 12))
    )
    assert found["event"].tolist() == (expected["event"] / 12).tolist()
    np.testing.assert_allclose(found[["estimate", "std_error"]], expected[["estimate", "std_error"]])
