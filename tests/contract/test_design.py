"""Awkward cohorts, periods and units: the clean result, a counted drop, or an error that names the cause."""

import numpy as np
import pandas as pd
import pytest

from .estimators import PLAIN, assert_same, each, mentions
from .test_spellings import dates, periods


def on_panels(estimator):
    return estimator.panel


@each()
def test_cohort_zero_among_the_periods_is_ambiguous(estimator):
    estimator.refuses("holds 0, which is ambiguous", periods([-1, 0, 1], never=0)(estimator.data()))


def test_a_negative_code_beside_years_is_ambiguous():
    PLAIN.refuses("holds -99, which is ambiguous", PLAIN.data().replace({"cohort": {0: -99}}))


def test_zero_beside_another_code_for_never_is_flagged_when_it_is_the_first_period():
    data = periods([0, 1, 2], never=0)(PLAIN.data())
    data["cohort"] = data["cohort"].mask(data["unit"] == 0)
    fit, warned = PLAIN.run(data)
    assert mentions(warned, "both 0 and another code")
    assert mentions(fit.notes, "3 rows with a missing 'cohort'")


@each()
def test_units_treated_from_the_start_are_dropped_and_counted(estimator):
    data = estimator.data()
    early = data[data["unit"] < 10].assign(unit=lambda frame: frame["unit"] + 500, y=99.0)
    early["cohort"] = np.where(early["unit"] % 2, 2001, 1990)
    fit, warned = estimator.run(pd.concat([early, data]))
    assert mentions(warned, "10 units" if estimator.panel else "30 rows", "already treated", "1990, 2001")
    assert_same(fit, estimator.baseline)


@each(lambda estimator: estimator.takes("anticipation"))
def test_so_are_units_within_the_anticipation_of_the_start(estimator):
    data = estimator.data()
    fit, warned = estimator.run(data, anticipation=1)
    assert mentions(warned, "60 units" if estimator.panel else "180 rows", "anticipation")
    assert_same(fit, estimator.fit(data[data["cohort"] != 2002], anticipation=1))


@each(lambda estimator: estimator.cells)
def test_without_never_treated_units_the_last_cohort_only_compares(estimator):
    data = estimator.data().query("cohort > 0")
    fit, warned = estimator.run(data)
    assert mentions(warned, "There are no never-treated units", "2003")
    assert fit.tidy()[["cohort", "time"]].to_numpy().tolist() == [[2002, 2001], [2002, 2002]]
    assert_same(fit, estimator.fit(data.query("time < 2003")))
    estimator.refuses('Use control="notyet"', data, control="never")
    estimator.refuses("Every unit is treated by 2002", data.query("cohort == 2002"))


def test_the_same_holds_when_balancing_removes_the_never_treated():
    data = PLAIN.data().query("cohort > 0 or time > 2001")
    assert_same(PLAIN.fit(data, sample="balanced"), PLAIN.fit(data.query("cohort > 0")))


@each()
def test_cohorts_on_another_scale_show_both_ranges(estimator):
    data = estimator.data()
    estimator.refuses("from 2002 to 2003.*from 1 to 3", data.assign(time=data["time"] - 2000))
    estimator.refuses("treatment=", data.assign(cohort=(data["cohort"] > 0).astype(int)))
    estimator.refuses("nobody starts treatment", data.assign(cohort=0))
    estimator.refuses(
        r"numbers \(2002, 2003\).*2002Q3", periods(["2002Q3", "2002Q4", "2003Q1"], 0, None, [2002, 2003])(data)
    )


@pytest.mark.parametrize("cohort", [1e9, 1e18, 1e300])
def test_cohorts_beyond_any_calendar(cohort):
    years = dates("2001-01-01", "2002-01-01", "2003-01-01")
    PLAIN.refuses("has no cohort that starts", periods(years, 0, cohorts=[cohort, cohort])(PLAIN.data()))


@each(on_panels)
def test_what_may_not_change_within_a_unit(estimator):
    changes = {"cohort": 2003, "state": 44} | ({"eligible": 1} if estimator.triple else {})
    for name, value in changes.items():
        data = estimator.data()
        data.loc[(data["unit"] == 7) & (data["time"] == 2002), name] = value
        estimator.refuses(rf"'{name}' changes within 1 unit \(7\)", data, cluster="state")


INDICATORS = {
    "booleans": lambda on: on == 1,
    "nullable": lambda on: on.astype("boolean"),
    "objects": lambda on: (on == 1).astype(object),
    "yes and no": lambda on: on.map({0: "no", 1: " Yes"}),
    "R's text": lambda on: on.map({0: "FALSE", 1: "TRUE"}).astype("category"),
}


@pytest.mark.parametrize("name", INDICATORS)
def test_spellings_of_an_indicator(name):
    data = PLAIN.data()
    assert_same(PLAIN.call(data.assign(on=INDICATORS[name](data["on"])), cohort=None, treatment="on"), PLAIN.baseline)


@each(on_panels)
def test_a_treatment_indicator_gives_the_cohorts(estimator):
    data, options = estimator.data(), {"cohort": None, "treatment": "on"}
    assert_same(estimator.call(data.assign(on=data["on"] == 1), **options), estimator.baseline)
    if not estimator.absorbing:
        return
    estimator.refuses(
        r"switches off again in 1 unit \(1\)", data.assign(on=data["on"].mask(data.index == 5, 0)), **options
    )
    estimator.refuses("must be binary.*holds 2", data.assign(on=data["on"] * 2), **options)
    estimator.refuses("never switches from 0 to 1", data.assign(on=data["cohort"] > 0), **options)


def test_adoption_in_an_unobserved_period_is_flagged():
    data = PLAIN.data().query("unit != 1 or time != 2002")
    assert mentions(PLAIN.run(data, cohort=None, treatment="on")[1], "1 unit", "not observed")


@pytest.mark.parametrize("read", [str, pd.read_stata])
def test_stata_files_with_value_labels(read, tmp_path):
    data, path = PLAIN.data(), tmp_path / "panel.dta"
    labels = {"cohort": {0: "Never treated"}, "on": {0: "Before the reform", 1: "After the reform"}}
    data.to_stata(path, write_index=False, value_labels=labels)
    assert_same(PLAIN.call(read(path)), PLAIN.baseline)
    fit, warned = PLAIN.run(read(path), cohort=None, treatment="on")
    assert_same(fit, PLAIN.baseline)
    assert mentions(warned, "'Before the reform' was read as 0") == (read is pd.read_stata)


@pytest.mark.parametrize("read", [str, pd.read_stata])
def test_stata_files_whose_quarterly_cohort_is_zero_for_never(read, tmp_path):
    data = periods(dates("2005-07-01", "2005-10-01", "2006-01-01"), pd.Timestamp("1960-01-01"))(PLAIN.data())
    data.to_stata(tmp_path / "panel.dta", write_index=False, convert_dates={"time": "tq", "cohort": "tq"})
    fit, warned = PLAIN.run(read(tmp_path / "panel.dta"))
    assert_same(fit, PLAIN.baseline)
    assert mentions(warned, "Stata's date 0")


def test_labels_that_hide_the_cohort_are_refused():
    data = PLAIN.data()
    data["cohort"] = data["cohort"].map({0: "never", 2002: "early", 2003: "late"}).astype("category")
    PLAIN.refuses("'early', 'late'.*value labels", data)


@each(lambda estimator: estimator.cells)
def test_a_cohort_in_a_gap_has_the_last_period_before_it_as_base(estimator):
    fit = estimator.call(periods([2001, 2004, 2008], 0, cohorts=[2003, 2008])(estimator.data()))
    assert_same(fit, estimator.baseline)
    assert fit.tidy()["event"].tolist() == [-2, 1, 5, -7, -4, 0]


@pytest.mark.parametrize(
    ("times", "cohorts", "events"),
    [
        (("2005-01-01", "2005-02-01", "2005-06-01"), ("2005-02-01", "2005-04-01"), [-1, 0, 4, -3, -2, 2]),
        (("2005-01-01", "2005-03-01", "2005-05-01"), ("2005-02-01", "2005-04-01"), [-1, 0, 1, -2, -1, 0]),
        (("2001-01-01", "2003-01-01", "2005-01-01"), ("2002-01-01", "2005-01-01"), [-1, 1, 3, -4, -2, 0]),
    ],
)
def test_so_has_a_date_in_a_gap(times, cohorts, events):
    fit = PLAIN.fit(periods(dates(*times), cohorts=dates(*cohorts))(PLAIN.data()))
    assert_same(fit, PLAIN.baseline)
    assert fit.tidy()["event"].tolist() == events


@each()
def test_date_codes_are_not_a_scale(estimator):
    _, warned = estimator.run(periods([201003, 201004, 201101], never=0)(estimator.data()))
    assert mentions(warned, "date codes", "Convert")


@pytest.mark.parametrize(
    ("labels", "flagged"),
    [
        ([20103, 20104, 20111], True),
        ([20100130, 20100131, 20100201], True),
        ([2010.3, 2010.4, 2011.1], True),
        ([2010.11, 2010.12, 2011.01], True),
        ([201001, 201002, 201003], False),
        ([2010.5, 2010.75, 2011], False),
    ],
)
def test_other_date_codes(labels, flagged):
    assert mentions(PLAIN.run(periods(labels, never=0)(PLAIN.data()))[1], "date codes") == flagged


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (["pre", "mid", "post"], "'pre', 'mid', 'post'.*cannot be read"),
        (["2005Q4", "2006-01", "2006Q2"], "in one style"),
        (["2005", "2006", "2007*"], r"'2007\*'"),
        (["01/01/2005", "02/01/2005", "03/01/2005"], "day or the month first"),
        (["2005_1", "2005_2", "2005_3"], "cannot be read"),
        ([None, None, None], "missing in every row"),
    ],
)
def test_unreadable_periods_are_quoted(labels, message):
    PLAIN.refuses(message, periods(labels)(PLAIN.data()))


@each(on_panels)
def test_duplicate_rows(estimator):
    data = estimator.data()
    estimator.refuses(r"duplicate rows in 1 unit-period \(unit 2 in 2002\)", pd.concat([data, data.iloc[[7]]]))


def test_ids_that_a_float_has_merged():
    data = PLAIN.data()
    PLAIN.refuses("too long for their floating-point type", data.assign(unit=(data["unit"] + 2**25).astype("float32")))


@each(lambda estimator: not estimator.traits.fits_earlier_periods)
def test_missing_values_are_dropped_and_counted_in_one_warning(estimator):
    data = estimator.data().astype({"unit": float, "time": float, "state": float}).assign(size=1.0)
    holes = {"y": [0, 4, 8], "x1": [30, 61], "time": [92], "state": [121], "size": [152]}
    holes |= {"unit": [183]} if estimator.panel else {}
    for name, rows in holes.items():
        data.loc[rows, name] = np.inf if name == "x1" else np.nan
    options = {"cluster": "state", "weights": "size"}
    fit, warned = estimator.run(data, **options)
    assert mentions(warned, "3 rows for 'y'", "2 rows for 'x1'", *(f"1 row for '{name}'" for name in list(holes)[2:]))
    assert_same(fit, estimator.fit(data.drop([row for rows in holes.values() for row in rows]), **options))


@each(lambda estimator: estimator.paired)
def test_late_entry_and_early_exit_follow_the_sample(estimator):
    data = estimator.data()
    ragged = data.drop([0, 3, 8])
    if estimator.traits.fits_earlier_periods:
        estimator.refuses(r'balanced panel.*3 units.*2 periods \(2001, 2003\).*sample="balanced"', ragged)
    else:
        paired = estimator.fit(ragged)
        assert mentions(paired.notes, "unbalanced", "3 units")
    if estimator.cells and not estimator.triple:
        assert paired.tidy().query("status == 'ok'")["n_treated"].tolist() == [59, 59, 60, 59]
    balanced, warned = estimator.run(ragged, sample="balanced")
    assert mentions(warned, "Dropped 3 units")
    assert_same(balanced, estimator.fit(data[data["unit"] > 2]))


@each()
def test_the_column_that_emptied_a_group_is_named(estimator):
    data = estimator.data()
    estimator.refuses(
        "'x2' emptied .*cohort 2002, .*cohort 2003", data.assign(x2=data["x2"].where(data["cohort"] == 0))
    )
    estimator.refuses("one period.*'y' emptied period", data.assign(y=data["y"].where(data["time"] == 2002)))
    estimator.refuses("No rows are left.*'x1'", data.assign(x1=np.nan))
    _, warned = estimator.run(data.assign(x2=data["x2"].mask(data["cohort"] == 2002)))
    assert mentions(warned, "'x2' emptied", "cohort 2002")


@each(lambda estimator: estimator.triple)
def test_eligibility_must_be_binary_and_vary(estimator):
    data = estimator.data()
    estimator.refuses("never varies", data.assign(eligible=1))
    estimator.refuses("must be binary", data.assign(eligible=data["eligible"] + 1))
    estimator.refuses("eligible= must name", data, eligible=None)


@each(lambda estimator: estimator.triple and estimator.cells)
def test_a_cohort_set_only_for_the_eligible_is_explained(estimator):
    data = estimator.data()
    assert mentions(estimator.run(data.assign(cohort=data["cohort"] * data["eligible"]))[1], "ineligible units too")


@each()
def test_tables_without_a_design(estimator):
    data = estimator.data()
    estimator.refuses("no rows", data.iloc[:0])
    estimator.refuses("one period", data[data["time"] == 2002])
    estimator.refuses("must be a pandas, polars or Arrow table", data.to_numpy())
    estimator.refuses("fits 2 columns", pd.concat([data, data["y"]], axis=1))
    estimator.refuses("lists", data.assign(time=[[1]] * len(data)))
    if estimator.paired:
        estimator.refuses("leave unit out", data.assign(unit=data.index))
