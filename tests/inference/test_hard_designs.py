"""Calibrated inference with very few clusters, little or no noise, and clusters that a few units carry."""

import numpy as np
import pytest
from scipy import stats

import didml
from didml.inference.calibration.error_model import size_model
from didml.results import parts
from validation import laws

pytestmark = pytest.mark.filterwarnings("ignore::didml.DidmlWarning")
ROLES = {"unit": "unit", "time": "time", "cohort": "cohort", "cluster": "state"}
ESTIMATORS = {
    "att_gt": {},
    "ddd": {"eligible": "eligible"},
    "twfe": {"event_study": True},
    "three_way_fe": {"eligible": "eligible", "event_study": True},
    "imputation": {},
    "sun_abraham": {},
    "switching": {},
}


def counties(size, cohorts, periods=6):
    generator = np.random.default_rng(0)
    return laws.enact(laws.counties(generator, size=size, periods=periods), generator, cohorts)


def fitted(name, data, **options):
    return getattr(didml, name)("y ~ 1", data, **ROLES, **ESTIMATORS[name], **options)


def exposed(name, data):
    return data["cohort"].between(1, data["time"]) & ((data["eligible"] == 1) | ("eligible" not in ESTIMATORS[name]))


@pytest.mark.parametrize("name", ESTIMATORS)
def test_two_clusters_get_an_estimate_and_no_interval(name):
    with pytest.warns(didml.DidmlWarning, match="2 clusters cannot tell an effect from a shock"):
        overall = fitted(name, counties(2, (1,))).aggregate("event").overall
    assert np.isfinite(overall.estimate)
    assert np.isnan([overall.std_error, overall.p_value, overall.conf_low]).all()


@pytest.mark.parametrize(("size", "treated"), [(3, 1), (4, 1), (4, 2), (6, 3)])
def test_a_handful_of_clusters_get_the_two_sample_t_interval(size, treated):
    """With two periods and normal noise, that interval is exact."""
    generator = np.random.default_rng(size)
    data = laws.enact(laws.states(generator, size=size, periods=2), generator, (treated,))
    change = data.pivot(index="unit", columns="time", values="y").diff(axis=1)[2]
    adopts = data.groupby("unit")["cohort"].first() > 0
    exact = stats.ttest_ind(change[adopts], change[~adopts]).confidence_interval()
    overall = fitted("att_gt", data).overall
    assert overall.conf_high - overall.conf_low == pytest.approx(exact.high - exact.low, rel=0.25)


def test_four_clusters_get_no_pretest():
    assert "4 clusters cannot tell" in fitted("att_gt", counties(4, (2,))).pretest().reason


@pytest.mark.parametrize("name", ESTIMATORS)
def test_take_up_gets_the_standard_error_of_the_treated_clusters_mean(name):
    data = counties(30, (10,), periods=2)
    data = data[data.groupby(["state", "time"]).cumcount() < 4]
    data = data.assign(y=exposed(name, data) * (0.3 + np.sin(data["state"]) / 10))
    rates = data[data["y"] > 0].groupby("state")["y"].mean()
    assert fitted(name, data).aggregate("event").overall.std_error == pytest.approx(rates.sem(), rel=0.02)


def test_take_up_has_no_standard_error_before_adoption():
    data = counties(30, (4, 5))
    data["y"] = exposed("att_gt", data) * np.sin(data["unit"]) ** 2
    table = fitted("att_gt", data).tidy()
    assert (table["std_error"].notna() == (table["event"] >= 0)).all()


@pytest.mark.parametrize("inference", ["calibrated", "asymptotic"])
@pytest.mark.parametrize("name", ESTIMATORS)
def test_rounding_error_is_not_tested(name, inference):
    data = counties(12, (3, 2)).sample(frac=0.9, random_state=0)
    data["y"] = 100 + np.sin(data["unit"]) + np.cos(data["time"]) + 2 * exposed(name, data)
    assert "rounding error" in fitted(name, data, inference=inference).pretest().reason


def test_a_gap_in_trends_without_noise_is_not_taken_for_rounding_error():
    data = counties(12, (3,))
    data["y"] = np.sin(data["unit"]) + data["time"] * (data["cohort"] > 0)
    assert "rounding error" not in fitted("att_gt", data).pretest().reason


@pytest.mark.parametrize("name", ["att_gt", "ddd", "three_way_fe"])
def test_noisy_comparison_clusters_do_not_hide_a_lone_treated_one(name):
    """The treated state is much the largest, so that its own noise is a small part of the estimate's."""
    data = counties(8, (1,), periods=4)
    large = data[data["cohort"] > 0]
    copies = data.loc[large.index.repeat(9)]
    copies = copies.assign(unit=copies["unit"] + 1000 * np.resize(np.arange(1, 10), len(copies)))
    copies["y"] = np.random.default_rng(0).normal(size=len(copies))
    study = fitted(name, data.merge(copies, how="outer")).aggregate("event")
    assert study.lone[study.tidy()["std_error"].notna()].all()
    assert not fitted(name, counties(30, (12,), periods=4)).aggregate("event").lone.any()


def test_the_calibrated_pretest_sees_one_row_among_persistent_ones():
    generator = np.random.default_rng(0)
    data = laws.enact(laws.states(generator, rho=1, periods=24), generator, (5,))
    data["y"] = laws.autoregression(generator, 50, 24, rho=1).ravel()
    assert fitted("att_gt", data).pretest().p_value > 0.05
    data["y"] += 3 * (data["cohort"] - data["time"] == 3)
    test = fitted("att_gt", data).pretest()
    assert test.p_value < 0.01
    assert "combined test of 11 estimates" in test.summary() and "calibrated p" in test.summary()


def test_a_few_tiny_sources_do_not_set_everyones_variance():
    generator = np.random.default_rng(0)
    sizes = np.column_stack([np.ones(2000), np.append(1 / generator.uniform(0.1, 5, 1999), 1e11)])
    spread = sizes @ [0.5, 2] * generator.chisquare(4, 2000) / 4
    np.testing.assert_allclose(size_model(spread, np.ones(2000), sizes), [0.5, 2], rtol=0.15)


def test_the_model_counts_a_units_noise_once_however_many_slopes():
    """With variances inverse to the weights, the slopes' true variance is known. A few units carry each state."""
    generator = np.random.default_rng(0)
    data = counties(60, (15,), periods=2)
    columns = [f"z{at}" for at in range(6)]
    data[columns] = generator.normal(size=(len(data), 6))[data["unit"]]
    data["w"] = data["w"] ** 3
    data["y"] = generator.normal(size=len(data)) / np.sqrt(data["w"])
    fit = didml.mldid("y ~ 1", data, weights="w", folds=2, **ROLES)
    slopes = parts.estimates(fit.blp("~ " + " + ".join(columns))).take(slice(1, None))
    truth = 0
    for _, rows in data[data["time"] == 1].groupby("cohort"):
        design = np.column_stack([np.ones(len(rows)), rows[columns]])
        truth += 2 * np.diag(np.linalg.inv(design.T * rows["w"].to_numpy() @ design))[1:]
    # Sixty states give the ratio a standard deviation of a quarter. Slopes on the raw columns would double it.
    assert 0.7 < np.mean(np.diag(slopes.calibration.stationary_covariance()) / truth) < 1.5
