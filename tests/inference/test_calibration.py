"""Calibrated inference: when it runs, what it leaves alone, and that its linear map is the estimator's."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import didml
from didml.inference import estimates as estimates_module
from didml.inference.calibration.error_model import size_model
from didml.inference.calibration.shocks import find_shocks
from didml.inference.calibration.simulation import SimulatedDistribution
from didml.results import parts
from validation import laws

pytestmark = pytest.mark.filterwarnings("ignore::didml.DidmlWarning")
ROLES = {"unit": "unit", "time": "time", "cohort": "cohort"}
CLUSTERED = ROLES | {"cluster": "state"}
KINDS = ("event", "cohort", "calendar", "simple")


def states(cohorts=(1, 6, 3), seed=0, **options):
    generator = np.random.default_rng(seed)
    return laws.enact(laws.states(generator, periods=7, **options), generator, cohorts)


@pytest.fixture(scope="module")
def panel():
    return states()


@pytest.fixture(scope="module")
def fit(panel):
    return didml.att_gt("y ~ 1", panel, **ROLES)


@pytest.fixture(scope="module")
def counties():
    generator = np.random.default_rng(1)
    return laws.enact(laws.counties(generator, size=24, periods=4), generator, (2, 3))


def numbers(result):
    return result.tidy()[["std_error", "p_value", "conf_low", "band_high"]].to_numpy()


def test_auto_calibrates_small_cohorts_and_says_why(fit, panel):
    assert "calibrated (as cohort 3 has only 1 unit" in fit.summary()
    assert "calibrated" in fit.aggregate("event").summary()
    assert any("Conley and Taber" in note for note in fit.notes)
    assert "bootstrap" in didml.att_gt("y ~ 1", panel, bootstrap=99, **ROLES).summary()
    with pytest.raises(didml.DataError, match="bootstrap"):
        didml.att_gt("y ~ 1", panel, bootstrap=99, inference="calibrated", **ROLES)


def test_auto_counts_effective_clusters():
    data = states((20,))
    even, asked = (didml.att_gt("y ~ 1", data, inference=kind, **ROLES) for kind in ("auto", "asymptotic"))
    pd.testing.assert_frame_equal(even.tidy(), asked.tidy())
    assert "uneven weights in 'w'" in " ".join(didml.att_gt("y ~ 1", data, weights="w", **ROLES).summary().split())


def test_estimates_and_influence_do_not_change(fit, panel):
    usual = didml.att_gt("y ~ 1", panel, inference="asymptotic", **ROLES)
    pd.testing.assert_frame_equal(fit.influence(), usual.influence())
    assert_allclose(fit.tidy()["estimate"], usual.tidy()["estimate"], rtol=0)
    assert (fit.tidy()["std_error"] > usual.tidy()["std_error"]).sum() == (fit.tidy()["status"] == "ok").sum()


@pytest.mark.parametrize("kind", KINDS)
def test_columns_agree_with_each_other(fit, kind):
    result = fit.aggregate(kind)
    table, covariance = result.tidy(), result.vcov().to_numpy()
    assert_allclose(np.diag(covariance), table["std_error"].fillna(0) ** 2)
    assert np.linalg.eigvalsh(covariance).min() > -1e-12
    table = table.dropna(subset="std_error")
    assert (table["band_low"] <= table["conf_low"]).all()
    assert ((table["p_value"] < 0.05) == (table["conf_low"] * table["conf_high"] > 0)).all()


def test_the_overall_error_follows_from_the_covariance(fit):
    study = fit.aggregate("event")
    mean = (study.tidy()["event"] >= 0).to_numpy(float)
    assert study.overall.std_error == pytest.approx(np.sqrt(mean @ study.vcov().to_numpy() @ mean) / mean.sum())


def test_a_constant_effect_shifts_the_intervals(fit, panel):
    shifted = panel.assign(y=panel["y"] + 3 * (panel["time"] >= panel["cohort"]) * (panel["cohort"] > 0))
    before, after = (own.aggregate("event").overall for own in (fit, didml.att_gt("y ~ 1", shifted, **ROLES)))
    assert (after.conf_low, after.conf_high) == pytest.approx((before.conf_low + 3, before.conf_high + 3))


@pytest.mark.parametrize(
    ("name", "formula", "options"),
    [
        ("att_gt", "y ~ x", {"weights": "w"}),
        ("ddd", "y ~ 1", {"eligible": "eligible"}),
        ("twfe", "y ~ 1", {"event_study": True}),
    ],
)
def test_levels_labels_order_and_scale_change_nothing(counties, name, formula, options):
    data = counties.sample(frac=0.9, random_state=0)
    levels = 1e3 * np.sin(data["unit"]) + 50 * data["time"] ** 2
    other = data.assign(y=7 * data["y"] + levels, state=-data["state"], unit=-data["unit"]).iloc[::-1]
    one, two = (getattr(didml, name)(formula, own, **CLUSTERED, **options) for own in (data, other))
    assert_allclose(numbers(two), numbers(one) * [7, 1, 7, 7], rtol=1e-4)


@pytest.mark.parametrize(
    ("name", "formula", "options"),
    [
        ("att_gt", "y ~ x", {"weights": "w"}),
        ("att_gt", "y ~ x", {"method": "dr_imp", "base": "varying"}),
        ("att_gt", "y ~ x", {"unit": None}),
        ("att_gt", "y ~ x", {"sample": "stacked", "method": "ipw"}),
        ("ddd", "y ~ x", {"eligible": "eligible", "control": "never"}),
        ("twfe", "y ~ 1", {"event_study": True, "weights": "w"}),
    ],
)
def test_the_response_is_the_estimators_own(counties, name, formula, options):
    """Refit on a shock alone. The estimates and their clusters' influence sums are those that the response gives."""

    def study(data):
        fit = getattr(didml, name)(formula, data, **CLUSTERED | options)
        return parts.data(fit), parts.estimates(fit.aggregate("event"))

    data, estimates = study(counties)
    response = estimates.response
    model = find_shocks(data, 0, 0, covariates=name != "twfe")
    shock = np.random.default_rng(0).normal(size=response.error_map.shape[1])
    by_part = model.mixing @ shock.reshape(-1, 4)
    owner = counties["unit"] if options.get("unit", "unit") else counties.index
    part = pd.Series(model.subcluster, data.unit_ids)[owner].to_numpy()
    refitted = study(counties.assign(y=by_part[part, counties["time"] - 1]))[1]
    assert_allclose(response.error_map @ shock, refitted.values, atol=1e-9)

    noise = response.error_model
    shares = response.error_map.toarray() * shock @ np.eye(noise.n_clusters)[np.repeat(noise.source_cluster, 4)]
    loadings = response.loadings.toarray().reshape(len(shares), -1, noise.n_clusters)
    sums = shares - np.einsum("rjc,j->rc", loadings, response.moments @ shock)
    assert_allclose(sums[:, noise.cluster], refitted.cluster_sums, atol=1e-9)


def test_one_treated_unit_in_normal_noise_gets_the_exact_interval():
    """With two periods, that is the prediction interval for one more draw like the comparison units."""
    data = states((1,), size=200).query("time in (3, 4)").assign(y=np.random.default_rng(0).normal(size=400))
    change = data.pivot(index="unit", columns="time", values="y").diff(axis=1)[4]
    others = change[data.groupby("unit")["cohort"].first() == 0]
    overall = didml.att_gt("y ~ 1", data, **ROLES).overall
    assert overall.std_error == pytest.approx(others.std() * np.sqrt(1 + 1 / 199), rel=0.01)
    assert (overall.conf_high - overall.estimate) / overall.std_error == pytest.approx(stats.t.ppf(0.975, 198), rel=0.1)


def test_large_designs_approach_the_asymptotic_result():
    data = didml.simulate.staggered(3000, seed=1)
    usual, calibrated = (
        didml.att_gt("y ~ x1", data, inference=kind, **ROLES).aggregate("event").tidy().dropna()
        for kind in ("asymptotic", "calibrated")
    )
    assert_allclose(calibrated["std_error"], usual["std_error"], rtol=0.01)
    for column in ("conf_high", "band_high"):
        assert_allclose(calibrated[column] - usual["estimate"], usual[column] - usual["estimate"], rtol=0.08)


def test_a_small_treated_state_gets_a_wider_interval_than_a_large_one():
    data = states((1,), size=100)
    size = data.groupby("unit")["w"].first()
    small, large = (
        didml.att_gt("y ~ 1", data.assign(cohort=4 * (data["unit"] == unit)), weights="w", **ROLES).overall.std_error
        for unit in (size.idxmin(), size.idxmax())
    )
    assert small > 1.5 * large


def test_the_size_model_recovers_its_terms():
    generator = np.random.default_rng(0)
    sizes = np.column_stack([np.ones(20_000), 1 / generator.uniform(0.1, 5, 20_000)])
    spread = sizes @ [0.5, 2] * generator.chisquare(4, 20_000) / 4
    assert_allclose(size_model(spread, np.ones(20_000), sizes), [0.5, 2], rtol=0.05)


def test_p_values_and_critical_values_invert_each_other():
    distribution = SimulatedDistribution(np.abs(np.random.default_rng(0).standard_t(5, 2000)))
    for level in (0.5, 0.95, 0.999, 0.99999):
        assert distribution.p_value(distribution.critical_value(level)) == pytest.approx(1 - level)
    assert distribution.critical_value(0.95) == pytest.approx(stats.t.ppf(0.975, 5), rel=0.05)


def test_the_pretest_takes_more_cells_than_clusters():
    generator = np.random.default_rng(0)
    data = laws.enact(laws.states(generator, size=16, periods=14), generator, (1, 2, 1, 1))
    fit = didml.att_gt("y ~ 1", data, **ROLES)
    assert (fit.tidy()["event"] < -1).sum() > 16
    assert "event-study rows" in fit.pretest().summary()
    assert fit.pretest().p_value > 0.05
    trending = data.assign(y=data["y"] + data["time"] * (data["cohort"] > 0))
    assert didml.att_gt("y ~ 1", trending, **ROLES).pretest().p_value < 0.01


def test_lone_rows_are_those_of_one_or_two_treated_clusters(fit):
    table = fit.tidy()
    assert (parts.estimates(fit).lone_rows == (table["n_treated"] == 1) & (table["status"] == "ok")).all()


def test_without_any_residual_there_is_no_standard_error():
    data = states((1,), size=2)
    with pytest.warns(didml.DidmlWarning, match="no standard errors"):
        fit = didml.att_gt("y ~ 1", data.query("time in (3, 4)"), **ROLES)
    assert fit.tidy()["std_error"].isna().all()


def test_a_saved_fit_keeps_its_calibration(fit, tmp_path):
    fit.save(tmp_path / "fit.didml")
    loaded = didml.load(tmp_path / "fit.didml")
    assert_allclose(numbers(loaded.aggregate("event")), numbers(fit.aggregate("event")), rtol=1e-12)
    assert loaded.pretest() == fit.pretest()


def test_holding_only_cluster_sums_changes_nothing(counties, monkeypatch):
    dense = didml.att_gt("y ~ x", counties, **CLUSTERED).aggregate("event")
    monkeypatch.setattr(estimates_module, "_MOST_HELD", 0)
    lean = didml.att_gt("y ~ x", counties, **CLUSTERED).aggregate("event")
    assert parts.estimates(lean).influence.shape[1] == 24
    assert_allclose(numbers(lean), numbers(dense), rtol=1e-6)
    pd.testing.assert_frame_equal(lean.influence(), dense.influence())
