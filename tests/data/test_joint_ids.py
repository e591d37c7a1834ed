"""Ids that several columns make together."""

import pandas as pd
import pytest

import didml

pytestmark = pytest.mark.filterwarnings("ignore")
COLUMNS = {"time": "time", "cohort": "cohort", "inference": "asymptotic"}
JOINT = {"unit": ["region", "state", "county"], "cluster": ("region", "state")}


@pytest.fixture(scope="module")
def data():
    rows = didml.simulate.staggered(200, seed=1).eval("whole_state = unit // 4")
    return rows.assign(region=(rows.unit // 40).map("R{}".format), state=rows.whole_state % 10, county=rows.unit % 4)


@pytest.mark.parametrize("name", ["att_gt", "imputation", "sun_abraham", "twfe", "switching", "compare"])
def test_they_equal_one_column(data, name):
    joint = getattr(didml, name)("y ~ 1", data, **JOINT, **COLUMNS)
    single = getattr(didml, name)("y ~ 1", data, unit="unit", cluster="whole_state", **COLUMNS)
    pd.testing.assert_frame_equal(*(fit.tidy()[["estimate", "std_error"]] for fit in (joint, single)))


def test_they_are_read_from_a_file_and_saved(data, tmp_path):
    data.to_csv(tmp_path / "data.csv", index=False)
    didml.att_gt("y ~ 1", tmp_path / "data.csv", **JOINT, **COLUMNS).save(tmp_path / "fit.didml")
    fit = didml.load(tmp_path / "fit.didml")
    assert "unit=['region', 'state', 'county']" in fit.call
    assert "R4, 9, 3" in fit.influence().index


def test_values_that_would_run_together_stay_apart_and_missing_ones_are_dropped(data):
    first = data.unit.map({0: "a, b", 1: "a", 2: None}).where(data.unit < 3, data.unit.astype(str))
    second = data.unit.map({0: "c", 1: "b, c"}).fillna("c")
    fit = didml.att_gt("y ~ 1", data.assign(first=first, second=second), unit=["first", "second"], **COLUMNS)
    assert len(fit.influence()) == 199


@pytest.mark.parametrize(
    ("unit", "message"),
    [
        ([], "list of names"),
        (["state", 1], "list of names"),
        (["state", "conty"], "county"),
        (["state", "time"], "both"),
    ],
)
def test_bad_lists_are_refused(data, unit, message):
    with pytest.raises(didml.DataError, match=message):
        didml.att_gt("y ~ 1", data, unit=unit, **COLUMNS)
