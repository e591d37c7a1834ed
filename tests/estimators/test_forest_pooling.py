"""What a forest's cells share, when it admits to having learned nothing, and its small designs."""

import numpy as np
import pandas as pd
import pytest

import didml

PANEL = {"unit": "unit", "time": "time", "cohort": "cohort"}
FORMULA = "y ~ x1 + x2 + x3"
pytestmark = pytest.mark.filterwarnings("ignore::didml.DidmlWarning")


def forest(data, formula=FORMULA, **options):
    return didml.forest(formula, data, **PANEL, **{"trees": 100, "inference": "asymptotic", **options})


def cohorts(n, effect, number=2):
    return didml.simulate.many_cohorts(n, effect=effect, cohorts=number, periods=number + 1, covariates=3)


def errors(fit, data):
    """Each CATT's error less its cell's mean error, which pooling leaves alone."""
    table = fit.catt().query("event >= 0").merge(data[["unit", "time", "effect"]])
    error = table["catt"] - table["effect"]
    return error - error.groupby([table["cohort"], table["time"]]).transform("mean")


def test_pooling_improves_small_cohorts_and_leaves_average_effects_alone():
    data = cohorts(200, "shared", 4)
    data["y"] += 2 * data["effect"]
    data["effect"] *= 3
    pooled, alone = forest(data), forest(data, pool=False)
    assert errors(pooled, data).std() < 0.8 * errors(alone, data).std()
    pd.testing.assert_frame_equal(pooled.tidy(), alone.tidy())
    assert "pooled" in pooled.summary() and "pooled" not in alone.summary()


def test_cohorts_with_opposite_effects_keep_their_own():
    data = cohorts(600, "opposite")
    data["y"] += 3 * data["effect"]
    table = forest(data).catt().query("event == 0").merge(data[["unit", "time", "x1"]])
    slopes = [np.polyfit(rows["x1"], rows["catt"], 1)[0] for _, rows in table.groupby("cohort")]
    np.testing.assert_allclose(slopes, [1, -1], atol=0.3)


@pytest.mark.parametrize("options", [{"local_linear": False}, {"method": "mrcf"}])
def test_the_papers_estimators_do_not_pool(options):
    data = didml.simulate.forest_single_event(200)
    auto, alone, pooled = (forest(data, pool=pool, **options).catt() for pool in ("auto", False, True))
    pd.testing.assert_frame_equal(auto, alone)
    assert not pooled.equals(alone)


def test_a_cohort_of_one_borrows_a_shape_and_has_its_own_noise_in_the_error():
    data = cohorts(300, "shared")
    data["y"] += 3 * data["effect"]
    data = data[(data["cohort"] != 3) | (data["unit"] == data.query("cohort == 3")["unit"].min())]
    fit = forest(data, inference="auto")
    assert 1 < fit.catt().query("cohort == 3 and event == 0")["std_error"].item() < 2.5
    assert not any("too small" in note for note in fit.notes)


@pytest.mark.parametrize("local_linear", [True, False])
def test_a_forest_that_predicts_no_better_than_a_constant_ranks_nobody(local_linear):
    fit = forest(cohorts(300, "constant"), local_linear=local_linear, pool=False)
    assert "Nothing was learned" in fit.gates().summary()
    spread = fit.catt().groupby(["cohort", "time"])["catt"].agg(np.ptp).max()
    assert (spread == 0) == local_linear


def test_a_pooled_forest_finds_a_slope_that_is_too_weak_for_its_trees():
    data = didml.simulate.many_cohorts(1000, effect="constant", cohorts=1, periods=2, covariates=5)
    data["y"] += (gain := 0.3 * data["x3"] * (data["effect"] != 0))
    treated = data.assign(gain=gain).query("effect != 0")
    errors = {}
    for pool in (True, False):
        units = forest(data, "y ~ x1 + x2 + x3 + x4 + x5", pool=pool).catt().merge(treated)
        errors[pool] = (units["catt"] - units["gain"]).std()
    assert errors[True] < errors[False]


def test_a_warning_names_repeats_when_the_seed_matters(monkeypatch):
    # The forest's own outcome learner is too stable for the usual threshold.
    monkeypatch.setattr("didml.estimators.cellwise.learned_warnings._SEED_MATTERS", 0.0)
    data = didml.simulate.many_cohorts(800, cohorts=1, periods=2, covariates=8)
    data["y"] += 3 * data["time"] * (data["x1"] * data["x2"] + data["x3"] ** 2)
    formula = "y ~ " + " + ".join(f"x{j}" for j in range(1, 9))
    notes = (" ".join(forest(data, formula, trees=4, pool=False, repeats=repeats).notes) for repeats in (1, 9))
    once, often = (float(text.split("adds noise of about ")[1].split()[0]) for text in notes)
    assert often < once / 2


def test_a_factors_reference_level_changes_nothing():
    data = didml.simulate.forest_single_event(300)
    region = np.array(["a", "b", "b", "c", "d", "d", "d"])[data["unit"] % 7]
    data = data.assign(region=region, y=data["y"] + (region == "a") * (data["cohort"] > 0) * (data["time"] > 2))
    first, second = (forest(data, f"y ~ x1 + C(region, contr.treatment('{level}'))") for level in "ac")
    pd.testing.assert_frame_equal(first.catt(), second.catt(), atol=1e-8)
    np.testing.assert_allclose(first.predict(data.head(40)), second.predict(data.head(40)), atol=1e-8)


def test_intervals_hold_a_curved_effect_that_the_plain_forest_flattens():
    def coverage(seed, **options):
        data = didml.simulate.staggered(600, effect="quadratic", periods=2, seed=seed)
        table = forest(data, trees=600, **options).catt().query("event == 0").merge(data[["unit", "time", "effect"]])
        return np.mean(np.abs(table["catt"] - table["effect"]) < 1.96 * table["std_error"])

    # A draw's errors are correlated, so its coverage is noisy.
    assert np.mean([coverage(seed) for seed in range(3)]) > 0.9 > coverage(0, local_linear=False)


@pytest.mark.parametrize(("method", "first", "periods"), [("cffe", 1, 9), ("cffe", 8, 2), ("dcf", 1, 1)])
def test_calibration_knows_which_earlier_periods_are_averaged(method, first, periods):
    unit, time = np.repeat(np.arange(300), 10), np.tile(np.arange(1, 11), 300)
    noise = np.random.default_rng(0).normal(size=3000)
    data = pd.DataFrame({"unit": unit, "time": time, "cohort": 10 * (unit == 0), "y": noise})
    fit = forest(data[(unit != 1) | (time >= first)], "y ~ 1", method=method, inference="calibrated")
    assert fit.tidy()["std_error"].iloc[-1] == pytest.approx(np.sqrt(1 + 1 / periods), rel=0.08)
