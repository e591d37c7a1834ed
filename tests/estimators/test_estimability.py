"""Effects that the data do not identify are missing and name their cause. The others keep their values."""

import numpy as np
import pandas as pd
import pytest

import didml
from didml.estimators.regression.estimability import NullSpace, name_terms

pytestmark = pytest.mark.filterwarnings("ignore::didml.DidmlWarning")
ROLES = {"unit": "unit", "time": "year", "cohort": "cohort", "inference": "asymptotic"}
ABSORBED = r"C\(state\):C\(year\)"


def panel(cohorts=(0, 2004, 2006), units=90):
    """The effect is 2, with next to no noise. Whole states adopt."""
    unit, period = np.divmod(np.arange(units * 8), 8)
    data = pd.DataFrame({"unit": unit, "year": 2001 + period, "state": unit % 6, "half": unit // 6 % 2})
    data["cohort"] = np.array(cohorts)[unit % len(cohorts)]
    data["d"] = 1 * ((data["cohort"] > 0) & (data["year"] >= data["cohort"]))
    noise = np.random.default_rng(0).normal(0, 1e-3, len(data))
    return data.assign(y=2 * data["d"] + np.sin(unit) + np.cos(period) + noise)


def test_the_null_space_agrees_with_the_rank_test():
    generator = np.random.default_rng(0)
    design = generator.normal(size=(30, 4))
    design = np.column_stack([design, design[:, 0] - design[:, 1]])
    gram, inverse = design.T @ design, np.zeros((5, 5))
    inverse[:4, :4] = np.linalg.inv(gram[:4, :4])
    contrasts, space = np.vstack([np.eye(5), [1, 1, 0, 0, 0], design[0]]), NullSpace(gram, inverse, np.ones(5))
    assert space.estimable(contrasts).tolist() == [np.linalg.matrix_rank([*design, row]) == 4 for row in contrasts]
    assert [np.flatnonzero(row).tolist() for row in space.confounders(contrasts[1:3])] == [[0, 1, 4], []]
    outcome = generator.normal(size=30)
    shortest = space.closest_solution(inverse @ design.T @ outcome, np.eye(5))
    np.testing.assert_allclose(shortest, np.linalg.pinv(design) @ outcome)


def test_columns_are_named_by_their_terms():
    assert name_terms(["C(t)[T.2]", "age[T.(0, 10]]:C(t)[2]", "age[T.(10, 20]]:C(t)[2]", "x"]) == "'age:C(t)', 'x'"


@pytest.mark.parametrize(
    ("function", "options"),
    [
        (didml.twfe, {}),
        (didml.twfe, {"engine": "linearmodels", "event_study": True}),
        (didml.sun_abraham, {}),
        (didml.imputation, {}),
        (didml.switching, {}),
        (didml.compare, {"estimators": ["twfe", "sun_abraham", "imputation", "switching"]}),
    ],
)
def test_state_by_year_effects_absorb_adoption_by_state(function, options):
    with pytest.raises(didml.DataError, match=ABSORBED):
        function("y ~ C(state):C(year)", panel(), **ROLES, **options)


@pytest.mark.parametrize("function", [didml.twfe, didml.sun_abraham, didml.imputation, didml.switching])
@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
def test_a_covariate_that_is_the_treatment_absorbs_it_on_any_scale(function, scale):
    data = panel().assign(x=lambda frame: np.sin(frame.index), z=lambda frame: scale * (frame["d"] + frame["year"]))
    if function is didml.sun_abraham:
        table = function("y ~ x + z", data, **ROLES).tidy()
        assert set(table.query("event >= 0")["status"]) == {"collinear with 'z' and the fixed effects"}
        assert table["estimate"].isna().equals(table["event"] >= 0)
    else:
        with pytest.raises(didml.DataError, match=r"(with|what) 'z' (and|adds)"):
            function("y ~ x + z", data, **ROLES)


def test_three_way_fe_names_the_term():
    with pytest.raises(didml.DataError, match=r"collinear with 'd:half'"):
        didml.three_way_fe("y ~ d:half", panel(), eligible="half", **ROLES)


def test_unit_trends_are_identified_only_from_untreated_rows_or_a_single_coefficient():
    data = panel().eval("y = y + year * sin(unit)")
    for function in (didml.imputation, didml.switching, didml.twfe):
        assert function("y ~ C(unit):year", data, **ROLES).overall.estimate == pytest.approx(2, abs=0.01)
    for function, options in ((didml.sun_abraham, {}), (didml.twfe, {"event_study": True})):
        with pytest.raises(didml.DataError, match=r"collinear with 'C\(unit\):year'"):
            function("y ~ C(unit):year", data, **ROLES, **options)


@pytest.mark.parametrize(
    ("function", "options"),
    [(didml.sun_abraham, {}), (didml.imputation, {}), (didml.switching, {}), (didml.twfe, {"event_study": True})],
)
def test_what_is_identified_stays(function, options):
    """The cohort of 2004 has a region to itself, and only it is seen more than two years after adoption."""
    data = panel().assign(region=lambda frame: frame["half"].mask(frame["cohort"] == 2004, 2))
    data["y"] += np.sin(data["region"] * data["year"])
    fit = function("y ~ C(region):C(year)", data, **ROLES, **options)
    study = fit.aggregate("event").tidy().query("event >= 0").dropna(subset="estimate")
    assert study["event"].tolist() == [0, 1, 2]
    np.testing.assert_allclose([*study["estimate"], fit.overall.estimate], 2, atol=0.01)
    assert any("'C(region):C(year)'" in note for note in fit.notes)


def test_a_lead_that_a_covariate_absorbs_is_missing():
    data = panel().eval("z = 1.0 * (year - cohort == -2)")
    for result in (
        didml.imputation("y ~ z", data, **ROLES).pretrends(2),
        didml.twfe("y ~ z", data, event_study=True, **ROLES),
    ):
        missing = result.tidy().loc[lambda table: table["estimate"].isna(), ["event", "status"]]
        assert missing.values.tolist() == [[-2, "collinear with 'z' and the fixed effects"]]


def test_leads_that_no_unit_links_to_the_base_period_are_missing():
    data = panel((0, 2006)).query("cohort == 0 or (year < 2003) == (unit < 40)")
    table = didml.twfe("y ~ 1", data, event_study=True, **ROLES).tidy()
    assert table.loc[table["estimate"].isna(), "event"].tolist() == [-5, -4]


@pytest.mark.parametrize("function", [didml.twfe, didml.att_gt, didml.sun_abraham, didml.imputation, didml.switching])
@pytest.mark.parametrize("roles", [{}, {"cohort": None, "treatment": "d"}], ids=["cohort", "treatment"])
def test_refusals_name_the_cause(function, roles):
    with pytest.raises(didml.DataError, match=r"already treated|always treated"):
        function("y ~ 1", panel((2001, 2004)), **ROLES | roles)
    with pytest.raises(didml.DataError, match="is seen in two periods"):
        function("y ~ 1", panel().assign(unit=lambda frame: frame.index), **ROLES | roles)


def test_treated_units_that_are_never_seen_untreated_are_named():
    data = panel().query("cohort == 0 or d == 1")
    for function in (didml.imputation, didml.twfe, didml.sun_abraham, didml.switching):
        with pytest.raises(didml.DataError, match="no period before adoption for 60 units"):
            function("y ~ 1", data, **ROLES)


def test_trends_in_decimal_years_with_uneven_weights_lose_no_rows():
    data = panel(units=30).sample(frac=0.97, random_state=0).eval("date = 2000 + (year - 2001) / 12")
    data["w"] = np.exp(2 * np.random.default_rng(0).normal(size=30))[data["unit"]]
    one, other = (didml.imputation(f"y ~ C(unit):{trend}", data, weights="w", **ROLES) for trend in ("year", "date"))
    pd.testing.assert_frame_equal(one.tidy(), other.tidy())
