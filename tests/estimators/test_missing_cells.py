"""When cells have no estimate, the messages name the cause and its remedy."""

import pytest

import didml

COLUMNS = {"unit": "unit", "time": "time", "cohort": "cohort"}


def test_too_many_covariates_are_named_in_the_warning_and_by_aggregate():
    data = didml.simulate.staggered_triple(300).query("cohort in (0, 3)")
    few = data.query("cohort == 3 and eligible == 0")["unit"].unique()[:4]
    data = data[(data["cohort"] == 0) | (data["eligible"] == 1) | data["unit"].isin(few)]
    cause = "too few ineligible cohort 3 units for the covariates.*Use fewer covariates"
    with pytest.warns(didml.DidmlWarning, match=cause):
        fit = didml.ddd("y ~ x1 + x2 + x3 + x4", data, **COLUMNS, eligible="eligible")
    for window in ({}, {"min_event": 9}):
        with pytest.raises(didml.DataError, match=f"no estimate for any cell: {cause}") as error:
            fit.aggregate("event", **window)
        assert "Widen" not in str(error.value)


@pytest.mark.filterwarnings("ignore::didml.DidmlWarning")
def test_a_window_of_missing_cells_differs_from_an_empty_one():
    data = didml.simulate.staggered(300).query("not (cohort == 2 and time == 4)")
    fit = didml.att_gt("y ~ 1", data, **COLUMNS)
    with pytest.raises(didml.DataError, match=r"the 1 cell that it would average: no treated units.*gaps in the data"):
        fit.aggregate("simple", min_event=2)
    with pytest.raises(didml.DataError, match=r"Event times run from -3 to 2. Widen"):
        fit.aggregate("simple", min_event=3)
