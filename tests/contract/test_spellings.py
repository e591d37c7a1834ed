"""Other ways to write the clean panel, all of which give its result.

Each is tried alone on `att_gt`. Every estimator then gets one of each family at once, until it has had them all.
"""

import datetime
import decimal

import numpy as np
import pandas as pd
import pytest

from .estimators import PLAIN, assert_same, each


def column(name, change):
    return lambda data: data.assign(**{name: change(data[name])})


def never_as(code):
    return column("cohort", lambda cohort: cohort.astype(object).where(cohort > 0, code).infer_objects())


def periods(labels, never=None, dtype=None, cohorts=None):
    """Write the three years as these labels, and the two cohorts alike unless they are given."""

    def change(data):
        time = pd.Series(labels, dtype=dtype).take(data["time"] - 2001)
        starts = pd.Series(
            [never, *(list(labels)[1:] if cohorts is None else cohorts)], dtype=None if cohorts else dtype
        )
        cohort = starts.take((data["cohort"] - 2001).clip(lower=0))
        return data.assign(time=time.set_axis(data.index), cohort=cohort.set_axis(data.index))

    return change


def labelled(change, **attrs):
    def with_attrs(data):
        data = change(data)
        data.attrs.update(attrs)
        return data

    return with_attrs


def dates(*texts):
    return list(pd.to_datetime(list(texts)))


def numbers(change):
    return lambda data: data.assign(**{name: change(data[name]) for name in ("y", "x1", "x2")})


QUARTERS = pd.period_range("2005Q3", periods=3, freq="Q")
MONTH_ENDS = dates("2005-12-31", "2006-01-31", "2006-02-28")
WAVES = pd.CategoricalDtype(["baseline", "midline", "endline"], ordered=True)
TIMES = {
    "never missing": never_as(np.nan),
    "never infinite": never_as(np.inf),
    "never 9999": never_as(9999),
    "never in words": never_as("Never treated"),
    "never by its value label": labelled(never_as(-9), value_labels={"cohort": {-9: "never treated"}}),
    "years as dates": periods(dates("2001-01-01", "2002-01-01", "2003-01-01")),
    "quarters": periods(list(QUARTERS)),
    "quarters as text": periods(["2005Q3", "2005q4", "2006-Q1"], never="0"),
    "months as text": periods(["2005-11", "2005-12", "2006-01"], never=""),
    "month ends": periods(MONTH_ENDS, cohorts=dates("2006-01-01", "2006-02-01")),
    "weeks with a time zone": periods(list(pd.date_range("2021-03-21", periods=3, freq="7D", tz="Europe/Berlin"))),
    "ordered labels": periods(list(WAVES.categories), dtype=WAVES),
}
MORE_TIMES = {
    "never just after the last period": never_as(2004),
    "never coded in several ways": lambda data: data.assign(
        cohort=data["cohort"].where(data["cohort"] > 0, np.array([0, np.nan, np.inf, 9999])[data["unit"] % 4])
    ),
    "from period 0": periods([0, 1, 2], never=0),
    "negative periods": periods([-5, -4, -3], never=0),
    "years as text": periods(["2001", " 2002", "2003.0"], never="NA"),
    "years as categories": lambda data: data.astype({"time": "category", "cohort": "category"}),
    "small and nullable integers": periods([1, 2, 3], dtype="UInt8"),
    "cohort years beside dates": periods(dates("2001-12-31", "2002-12-31", "2003-12-31"), 0, cohorts=[2002, 2003]),
    "cohort dates beside years": periods([2001, 2002, 2003], cohorts=dates("2002-07-01", "2003-01-01")),
    "cohorts named by year": periods([2001, 2002, 2003], "Control", cohorts=["Treated in 2002", "2003 cohort"]),
    "date objects": periods([day.date() for day in MONTH_ENDS], never=datetime.date(9999, 12, 31)),
    "ISO text": periods(["2005-12-31", "2006-01-31", "2006-02-28"], never="9999-12-31"),
    "text with offsets": periods(
        ["2021-03-01T00:00:00+01:00", "2021-04-01T00:00:00+02:00", "2021-05-01T00:00:00+02:00"]
    ),
    "American dates": periods(["12/31/2005", "1/31/2006", "2/28/2006"]),
    "day-first dates": periods(["29/03/2021", "05/04/2021", "12/04/2021"]),
    "month names": periods(["Nov 2005", "Dec 2005", "Jan 2006"]),
    "Stata's days as text": periods(["01dec2005", "01jan2006", "01feb2006"], never="."),
    "Stata's months as text": periods(["2005m11", "2005m12", "2006m1"]),
    "Stata's quarter numbers": periods(list(QUARTERS), 0, cohorts=[183, 184]),
    "Stata's day numbers": labelled(periods(MONTH_ENDS, 0, cohorts=[16832, 16860]), formats={"time": "%td"}),
    "9999 beside days": periods(dates("2005-03-01", "2005-03-02", "2005-03-03"), 9999, cohorts=[16497, 16498]),
    "half years": periods(["2005H2", "2006H1", "2006H2"]),
    "ISO weeks": periods(["2020-W52", "2020-W53", "2021-W01"]),
    "school years": periods(["2004-05", "2005-06", "2006-07"]),
    "fiscal years": periods(["FY2004", "FY2005", "FY2006"]),
    "fiscal quarters": periods(list(pd.period_range("2005Q4", periods=3, freq="Q-MAR"))),
    "weekly periods": periods(list(pd.period_range("2005-12-20", periods=3, freq="W"))),
    "hours": periods(list(pd.date_range("2005-03-01 23:00", periods=3, freq="h"))),
    "the seventeenth century": periods([datetime.date(year, 6, 1) for year in (1650, 1651, 1652)]),
}
IDS = {
    "text": column("unit", lambda unit: "firm " + (unit * 37 % 181).astype(str)),
    "categories": column("unit", lambda unit: pd.Categorical(unit, categories=range(300, -1, -1))),
    "floats": column("unit", lambda unit: unit / 7),
    "beyond 2^53": column("unit", lambda unit: 2**62 - unit),
    "unsigned": column("unit", lambda unit: unit.astype("uint64") + np.uint64(2**63)),
    "beyond 64 bits": column("unit", lambda unit: unit.astype(object) + 10**30),
    "tuples": column("unit", lambda unit: [divmod(value, 10) for value in unit]),
    "mixed types": column(
        "unit", lambda unit: [[value, float(value), f"{value} "][at % 3] for at, value in unit.items()]
    ),
    "small integers": column("unit", lambda unit: (unit - 90).astype("int8")),
}
VALUES = {
    "float32": numbers(lambda values: values.astype("float32")),
    "nullable": lambda data: data.astype({"y": "Float64", "x1": "Float32", "eligible": "boolean"}),
    "objects": numbers(lambda values: values.astype(object)),
    "numbers as text": numbers(lambda values: values.map(" {!r}".format)),
    "decimals": numbers(lambda values: values.map(decimal.Decimal)),
    "Arrow": numbers(lambda values: values.astype("double[pyarrow]")),
    "sparse": numbers(lambda values: values.astype(pd.SparseDtype(float, 0))),
    "wild scales": lambda data: data.assign(x1=data["x1"] * 2.0**40 + 2.0**45, x2=data["x2"] / 2.0**40),
    "small integers": column("x1", lambda x1: (x1 * 4096).astype("int16")),
    "eligibility in words": column("eligible", lambda eligible: eligible.map({0: "No", 1: "Yes"})),
    "eligibility by its value labels": labelled(
        column("eligible", lambda eligible: 2 - eligible), value_labels={"eligible": {1: "1. Yes", 2: "2. No"}}
    ),
}
TABLES = {
    "shuffled": lambda data: data.sample(frac=1, random_state=1),
    "repeated index": lambda data: data.set_axis([0] * len(data)),
    "unit and time as the index": lambda data: data.iloc[::-1].set_index(["unit", "time"]),
    "unit in the index too": lambda data: data.set_index("unit", drop=False),
    "idle columns of any kind": lambda data: pd.concat(
        [data, *[pd.DataFrame({0: np.nan, "z": [[1]] * len(data)}, index=data.index)] * 2], axis=1
    ),
    "other letter case": lambda data: data.rename(columns={"y": "Y ", "time": "TIME"}),
}
FAMILIES = (TIMES, IDS, VALUES, TABLES)
ALONE = [pytest.param(change, id=name) for family in (*FAMILIES, MORE_TIMES) for name, change in family.items()]


@pytest.mark.parametrize("change", ALONE)
def test_each_spelling_alone(change):
    fit, warned = PLAIN.run(change(PLAIN.data()))
    assert_same(fit, PLAIN.baseline)
    assert fit.tidy()["event"].tolist() == PLAIN.baseline.tidy()["event"].tolist()
    assert warned == []


@each()
@pytest.mark.parametrize("turn", range(max(map(len, FAMILIES))))
def test_one_spelling_of_each_family_at_once(estimator, turn):
    data, attrs = estimator.data(), {}
    for family in FAMILIES:
        data = list(family.values())[turn % len(family)](data)
        attrs = {"value_labels": attrs.get("value_labels", {}) | data.attrs.get("value_labels", {})}
    data.attrs = attrs
    fit, warned = estimator.run(data)
    assert_same(fit, estimator.baseline)
    assert warned == []


@pytest.mark.parametrize("name", ["quarters", "quarters as text", "month ends", "ordered labels"])
def test_results_show_periods_as_they_were_written(name):
    data = TIMES[name](PLAIN.data())
    table = PLAIN.fit(data).tidy()
    assert table["time"].tolist() == data["time"].iloc[:3].tolist() * 2
    assert table["cohort"].unique().tolist() == data["time"].iloc[1:3].tolist()


@pytest.mark.parametrize("dtypes", [("float64", "float64"), ("float32", "float64"), ("float64", "float32")])
def test_months_as_fractions_of_a_year_share_their_event_times(dtypes):
    data = periods([2005 + month / 12 for month in (0, 1, 2)], never=0)(PLAIN.data())
    event = PLAIN.fit(data.astype(dict(zip(("time", "cohort"), dtypes, strict=True)))).aggregate("event")
    assert_same(event, PLAIN.baseline.aggregate("event"))
    assert event.tidy()["event"].round(6).tolist() == [round(month / 12, 6) for month in (-2, -1, 0, 1)]
