"""Messages that name the cause: wide tables, late entrants, and the column behind a lost group."""

import pandas as pd
import pytest

import didml

from ..contract.estimators import PLAIN, each, mentions

HEADINGS = {
    "stub and year": ["y2001", "y2002", "y2003"],
    "waves": ["y_wave1", "y_wave2", "y_wave3"],
    "years": [2001, 2002, 2003],
    "World Bank": ["2001 [YR2001]", "2002 [YR2002]", "2003 [YR2003]"],
    "year first": ["2001_y", "2002_y", "2003_y"],
    "quarters": ["y.2001Q4", "y.2002Q1", "y.2002Q2"],
    "months": ["Nov-19", "Dec-19", "Jan-20"],
    "dates": pd.date_range("2001-01-01", periods=3, freq="YS"),
}


def wide(headings):
    table = PLAIN.data().pivot(index=["unit", "cohort", "eligible"], columns="time", values="y")
    return table.set_axis(headings, axis=1).reset_index()


def reshaped(data):
    """The table after the line of code that the error offers."""
    with pytest.raises(didml.DataError, match="wide form") as error:
        PLAIN.call(data, "y ~ 1")
    scope = {"data": data, "pandas": pd}
    exec(str(error.value).splitlines()[1].strip(), scope)
    return scope["data"]


@pytest.mark.parametrize("name", HEADINGS)
def test_the_line_that_reshapes_a_wide_table_works(name):
    long = reshaped(wide(HEADINGS[name]))
    assert long["time"].nunique() == 3
    assert long.sort_values("unit", kind="stable")["y"].tolist() == PLAIN.data()["y"].tolist()


def test_so_does_that_for_a_column_for_each_unit():
    long = reshaped(PLAIN.data().pivot(index="time", columns="unit", values="y").add_prefix("firm ").reset_index())
    assert list(long) == ["time", "unit", "y"] and long["y"].tolist() == PLAIN.data()["y"].tolist()


@each()
def test_every_estimator_names_wide_data_but_not_a_misspelling(estimator):
    estimator.refuses("wide form", wide(HEADINGS["stub and year"]), "y ~ 1")
    estimator.refuses("^time= names", estimator.data(), time="tiem")


@each(lambda estimator: estimator.panel and not estimator.traits.fits_earlier_periods)
def test_units_with_no_period_before_adoption_are_named(estimator):
    fit = estimator.fit(estimator.data().query("not (unit in (1, 4) and time == 2001)"))
    assert mentions(fit.notes, "no period before adoption", "2 units (1, 4)")


@each(lambda estimator: estimator.paired)
def test_the_column_that_cost_a_balanced_sample_its_cohort_is_named(estimator):
    data = estimator.data()
    data["x2"] = data["x2"].mask((data["cohort"] == 2002) & (data["time"] == 2003))
    assert mentions(estimator.run(data, sample="balanced")[1], "missing values in 'x2'", "emptied", "cohort 2002")


@pytest.mark.parametrize(("days", "flagged"), [([43831, 43862, 43891], True), ([43831, 43859, 43887], False)])
def test_months_counted_in_days_are_flagged_but_even_steps_are_not(days, flagged):
    serials = dict(zip([2001, 2002, 2003], days, strict=True))
    assert mentions(PLAIN.run(PLAIN.data().replace({"time": serials, "cohort": serials}))[1], "in days") == flagged
