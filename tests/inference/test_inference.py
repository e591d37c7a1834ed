"""Aggregation, bands, the bootstrap and joint tests."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import didml
from didml.inference.bands import bootstrap_draws
from didml.inference.estimates import Estimates, Sampling
from didml.inference.wald import wald_test

ROLES = {"unit": "unit", "time": "time", "cohort": "cohort"}


@pytest.fixture(scope="module")
def data():
    return didml.simulate.staggered(900, effect="quadratic", periods=5).assign(state=lambda table: table["unit"] % 60)


@pytest.fixture(scope="module")
def fit(data):
    return didml.att_gt("y ~ x1", data, **ROLES)


def weighted(cells, key):
    return (cells["estimate"] * cells["n_treated"]).groupby(cells[key]).sum() / cells.groupby(key)["n_treated"].sum()


def estimates_from(values, influence, **sampling):
    return Estimates(np.array(values, dtype=float), influence, Sampling(pd.RangeIndex(influence.shape[1]), **sampling))


@pytest.mark.parametrize(("kind", "key"), [("event", "event"), ("cohort", "cohort"), ("calendar", "time")])
def test_aggregates_weigh_cells_by_their_treated_units(fit, kind, key):
    cells = fit.tidy() if kind == "event" else fit.tidy().query("event >= 0")
    result, expected = fit.aggregate(kind), weighted(cells, key)
    np.testing.assert_allclose(result.tidy().set_index(key)["estimate"], expected)
    sizes = cells.groupby(key)["n_treated"].mean() if kind == "cohort" else expected.index >= 0
    assert result.overall.estimate == pytest.approx(np.average(expected, weights=sizes))


def test_windows_and_balance(fit):
    cells = fit.tidy()
    assert fit.aggregate("event", min_event=-2, max_event=1).tidy()["event"].tolist() == [-2, -1, 0, 1]
    balanced = fit.aggregate("event", balance=2).tidy().set_index("event")["estimate"]
    np.testing.assert_allclose(balanced, weighted(cells.query("cohort <= 3 and event <= 2"), "event"))
    early = cells.query("0 <= event <= 1")
    expected = np.average(early["estimate"], weights=early["n_treated"])
    assert fit.aggregate("simple", max_event=1).overall.estimate == pytest.approx(expected)
    assert fit.aggregate("event", max_event=-2).overall is None


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"kind": "evnt"}, "Did you mean 'event'"),
        ({"kind": "event", "min_event": 9}, "No estimated cell"),
        ({"kind": "event", "balance": -1}, "balance"),
    ],
)
def test_bad_aggregations_are_refused(fit, arguments, message):
    with pytest.raises(didml.DataError, match=message):
        fit.aggregate(**arguments)


def test_pretest_is_the_wald_statistic(fit):
    before = fit.tidy().query("event < -1").set_index("term")["estimate"]
    statistic = before @ np.linalg.solve(fit.vcov().loc[before.index, before.index], before)
    test = fit.pretest()
    assert (test.statistic, test.df, test.p_value) == pytest.approx((statistic, 6, stats.chi2.sf(statistic, 6)))


def test_a_test_that_cannot_be_computed_says_why():
    influence = np.random.default_rng(0).normal(size=(3, 40))
    assert "3 clusters" in wald_test(estimates_from([1, 2, 3], influence, cluster=np.arange(40) % 3), "").reason
    repeated = influence[[0, 1, 1]]
    assert wald_test(estimates_from([1, 2, 2], repeated), "").df == 2
    assert "singular" in wald_test(estimates_from([1, 2, 3], repeated), "").reason


def test_bands_lie_between_their_known_limits():
    independent = estimates_from(np.ones(8), np.eye(8), level=0.9)
    assert independent.band_multiple == pytest.approx(stats.norm.ppf(0.5 + 0.9 ** (1 / 8) / 2), abs=0.02)
    assert estimates_from(np.ones(8), np.ones((8, 3))).band_multiple == pytest.approx(1.96, abs=0.03)


@pytest.mark.parametrize("multiplier", ["rademacher", "mammen"])
def test_multipliers_have_mean_zero_and_variance_one(multiplier):
    draws = bootstrap_draws(np.eye(20), 10_001, multiplier, seed=0)
    assert (draws.mean(), draws.var()) == pytest.approx((0, 1), abs=0.01)
    assert (draws**3).mean() == pytest.approx(int(multiplier == "mammen"), abs=0.02)


def test_clustered_bootstrap_approaches_the_analytic_result(data):
    data = data.assign(y=data["y"] + np.sin(data["state"] * data["time"]) * data["cohort"])
    analytic, drawn = (
        didml.att_gt("y ~ x1", data, cluster="state", bootstrap=draws, **ROLES).aggregate("event").tidy().dropna()
        for draws in (0, 20_000)
    )
    np.testing.assert_allclose(drawn["estimate"], analytic["estimate"])
    np.testing.assert_allclose(drawn["std_error"], analytic["std_error"], rtol=0.02)
    assert not np.allclose(drawn["std_error"], analytic["std_error"], rtol=1e-6)
    np.testing.assert_allclose(
        drawn["band_high"] - drawn["estimate"], analytic["band_high"] - analytic["estimate"], rtol=0.05
    )


def test_a_pretest_of_too_many_cells_is_combined_or_warns(fit):
    assert not fit.pretest().caution
    assert not fit.pretest().calibrated
    data = didml.simulate.staggered(400, periods=14)
    assert "combined test of 78" in (summary := didml.att_gt("y ~ 1", data, **ROLES).pretest().summary())
    assert "asymptotic p" in summary
    with pytest.warns(didml.DidmlWarning, match="rejects too often"):
        assert "rejects too often" in didml.att_gt("y ~ 1", data, inference="asymptotic", **ROLES).pretest().summary()


def test_a_crowded_test_keeps_its_size_where_walds_does_not():
    generator, p_values = np.random.default_rng(0), {"auto": [], "asymptotic": []}
    for _ in range(400):
        rows = generator.normal(size=(25, 60)) + generator.normal(size=60)
        for kind, found in p_values.items():
            means = estimates_from(rows.mean(axis=1), (rows - rows.mean(axis=1, keepdims=True)) / 60, inference=kind)
            found.append(wald_test(means, "").p_value)
    assert 0.02 < np.mean(np.less(p_values["auto"], 0.05)) < 0.08
    assert np.mean(np.less(p_values["asymptotic"], 0.05)) > 0.4


def test_the_pretest_leaves_out_anticipation():
    data = didml.simulate.staggered(2000, periods=7, seed=2)
    data["y"] += 5 * (data["cohort"] - data["time"]).between(1, 2)
    fit = didml.att_gt("y ~ 1", data.query("cohort not in (2, 3)"), anticipation=2, **ROLES)
    test = fit.pretest()
    assert test.df == (fit.tidy()["event"] < -3).sum()
    assert test.p_value > 0.01
    assert "2 periods of anticipation" in test.name


def test_an_event_time_that_mixes_a_base_period_with_estimates_warns(data):
    fit = didml.att_gt("y ~ 1", data.query("time != 3 and cohort != 2"), **ROLES)
    with pytest.warns(didml.DidmlWarning, match="At event time -2, one cohort's base period"):
        fit.aggregate("event")


@pytest.mark.parametrize("departure", [np.eye(25)[3] * 4.5, 0.7 * (-1) ** np.arange(25)], ids=["one row", "zigzag"])
def test_a_crowded_test_sees_what_a_sum_of_squares_misses(departure):
    """Rows of a random walk move together, so neither departure raises their sum of squared t statistics much."""
    rows = np.random.default_rng(0).normal(size=(25, 60)).cumsum(axis=0)
    influence = (rows - rows.mean(axis=1, keepdims=True)) / 60
    test = wald_test(estimates_from(departure * np.linalg.norm(influence, axis=1), influence, inference="auto"), "")
    assert test.statistic < test.df == 25
    assert test.largest == pytest.approx(np.abs(departure).max())
    assert test.p_value < 0.01
    assert not test.calibrated
