"""CATTs learned across cells, factors, and the seed."""

import warnings

import numpy as np
import pytest
from sklearn.linear_model import Ridge
from sklearn.neighbors import KNeighborsRegressor

import didml
from didml.estimators.cellwise.fold_split import FoldSplit
from didml.simulate import many_cohorts

ROLES = {"unit": "unit", "time": "time", "cohort": "cohort"}
FORMULA = "y ~ x1 + x2 + x3"
SMALL = {"cohorts": 4, "periods": 5, "covariates": 3}


def learn(data, formula=FORMULA, **options):
    roles = {role: column for role, column in (ROLES | {"eligible": "eligible"}).items() if column in data}
    estimator, method = (didml.ddd, {"method": "ml"}) if "eligible" in data else (didml.mldid, {})
    return estimator(formula, data, inference="asymptotic", **roles, **method, **options)


def shape_error(fit, data):
    """The RMSE of the CATTs from adoption on, beside each cell's level."""
    units = fit.catt().query("event >= 0")
    error = units["catt"] - (units.merge(data) if "unit" in data else data.iloc[units["unit"]])["effect"].to_numpy()
    return (error - error.groupby([units["cohort"], units["time"]]).transform("mean")).std()


def sections(n):
    return many_cohorts(n, **SMALL).iloc[5 * np.arange(n) + np.arange(n) % 5].drop(columns="unit")


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (lambda: many_cohorts(300, **SMALL), {}),
        (lambda: many_cohorts(300, **SMALL), {"learner": {"catt": Ridge()}}),
        (lambda: sections(3000), {}),
        (lambda: many_cohorts(1000, triple=True, **SMALL), {"control": "never"}),
    ],
    ids=["panel", "scikit-learn", "cross-sections", "triple"],
)
def test_pooling_learns_more_and_changes_no_average_effect(make, options):
    data = make()
    pooled, alone = (learn(data, pool=pool, **options) for pool in ("auto", False))
    assert shape_error(pooled, data) < 0.7 * shape_error(alone, data)
    columns = ["estimate", "std_error"]
    np.testing.assert_allclose(pooled.tidy()[columns], alone.tidy()[columns], rtol=1e-8)
    means = pooled.catt().groupby(["cohort", "time"])["catt"].mean()
    np.testing.assert_allclose(means, pooled.tidy().query("status == 'ok'")["estimate"])


def test_cohorts_with_opposite_effects_are_kept_apart():
    data = many_cohorts(1500, effect="opposite", **SMALL)
    assert shape_error(learn(data), data) < 1.1 * shape_error(learn(data, pool=False), data)


def test_cells_before_adoption_learn_nothing_from_those_after():
    data = many_cohorts(300, **SMALL)
    plain, stronger = (learn(data.assign(y=data["y"] + times * data["effect"])).catt() for times in (0, 5))
    np.testing.assert_allclose(plain.query("event < 0")["catt"], stronger.query("event < 0")["catt"])


def test_noise_moves_the_catts_less_than_it_moves_the_cells():
    data = many_cohorts(300, effect="constant", **SMALL)
    fit = learn(data)
    assert shape_error(fit, data) < fit.tidy().query("event >= 0")["std_error"].min()
    assert fit.gates().tests[0].p_value > 0.05


@pytest.mark.parametrize("shape", ["x1 > 0.5", "x1 * (x2 > 0)", "abs(x3)"])
def test_a_weak_pattern_under_long_tailed_noise_is_found(shape):
    data = many_cohorts(2000, effect="constant", cohorts=3, periods=4, covariates=3).eval("y = y - effect")
    data.loc[data["cohort"] == 4, ["cohort", "effect"]] = 0
    data["y"] += data["effect"]
    pattern, noise = 1.0 * data.eval(shape), np.random.default_rng(0).standard_t(3, len(data))
    gain = (data["effect"] != 0) * 0.5 * pattern / pattern.std()
    data = data.assign(y=data["y"] + gain + noise, effect=data["effect"] + gain)
    fit = learn(data)
    assert shape_error(fit, data) < 0.35
    assert fit.gates().tests[0].p_value < 0.01


def test_a_trend_that_the_outcome_model_misses_is_not_taken_for_an_effect():
    data = many_cohorts(2000, effect="constant", cohorts=2, periods=4, covariates=3).eval("y = y + time * x3**2 / 2")
    assert shape_error(learn(data, learner={"outcome": "lasso"}), data) < 0.3


def test_a_ranking_does_not_depend_on_the_treated_outcomes_of_its_own_fold():
    data = many_cohorts(400, cohorts=1, periods=2, covariates=3)
    fit = learn(data)
    dataset, (before,) = fit._data, fit._scores.values()
    units = dataset.unit[before.rows[before.treated]]
    moved = FoldSplit(dataset, 5, 1, 0).folds[0][units] == 0
    shift = data["unit"].isin(np.asarray(dataset.unit_ids)[units[moved]]) & (data["time"] == 2)
    (after,) = learn(data.assign(y=data["y"] - shift * data["x1"]))._scores.values()
    np.testing.assert_allclose(after.ranking[after.treated][moved], before.ranking[before.treated][moved])
    assert not np.allclose(after.ranking[after.treated][~moved], before.ranking[before.treated][~moved])


@pytest.mark.parametrize("folds", [5, 3])
def test_comparison_noise_does_not_enter_both_the_ranking_and_its_test(folds):
    statistics = []
    for seed in range(40):
        data = didml.simulate.staggered(
            400, effect="constant", selection="sum", confounding="trend", periods=2, seed=seed
        )
        gap = learn(data, folds=folds).gates().overall
        statistics.append(gap.estimate / gap.std_error)
    assert abs(np.mean(statistics)) < 2.5 * np.std(statistics) / np.sqrt(40)


def test_a_warning_says_when_the_parametric_estimate_is_much_more_precise():
    data = didml.simulate.staggered(1000, periods=2)
    with pytest.warns(didml.DidmlWarning, match="times the parametric one of att_gt"):
        learn(data, learner=KNeighborsRegressor(2), balancing="ipw")
    assert not any("parametric" in note for note in learn(data).notes)


def test_heavy_weights_on_far_outliers_cost_no_precision():
    errors = []
    for seed in range(20):
        data = many_cohorts(1200, effect="constant", cohorts=1, periods=2, covariates=3, triple=True, seed=seed)
        data = data.eval("size = exp(1.5 * x3)").eval("y = y - effect")
        options = {**ROLES, "eligible": "eligible", "weights": "size", "inference": "asymptotic"}
        fits = (didml.ddd("y ~ x1 + x2 + size", data, method=method, **options) for method in ("ml", "dr"))
        errors.append([fit.overall.estimate for fit in fits])
    learned, parametric = np.linalg.norm(errors, axis=0)
    assert learned < 1.3 * parametric


def test_cells_that_share_outcome_models_get_what_they_would_alone(monkeypatch):
    data = sections(1500)
    shared = learn(data, "y ~ x3").tidy()
    monkeypatch.setattr(FoldSplit, "once", lambda self, key, make: make())
    assert learn(data, "y ~ x3").tidy().equals(shared)


def with_counties(n, levels):
    """Counties differ in their trends, their effects and their shares of adopters."""
    generator = np.random.default_rng(1)
    data, index = many_cohorts(n, cohorts=1, periods=2, covariates=3), generator.normal(size=levels)
    lean = np.where(data["cohort"].to_numpy()[::2] > 0, 0.5, 0)[:, None] * index
    county = (lean + generator.gumbel(size=(n, levels))).argmax(axis=1).repeat(2)
    gain = (data["effect"] != 0) * generator.normal(size=levels)[county]
    return data.assign(county=county, y=data["y"] + data["time"] * index[county] + gain, effect=data["effect"] + gain)


@pytest.mark.parametrize("levels", [5, 80])
@pytest.mark.parametrize("pool", ["auto", False])
def test_the_reference_level_does_not_matter(levels, pool):
    data = with_counties(2000, levels)
    first, other = (learn(data, f"y ~ x1 + C(county, contr.treatment({base}))", pool=pool) for base in (0, 3))
    np.testing.assert_allclose(first.catt()["catt"], other.catt()["catt"], atol=1e-6)
    np.testing.assert_allclose(first.predict(data), other.predict(data), atol=1e-6)


@pytest.mark.parametrize("formula", [f"{FORMULA} + C(county)", f"{FORMULA} + C(county) + C(x3 > 0)", "y ~ C(county)"])
def test_a_wide_factor_is_adjusted_for_and_learned_from(formula, tmp_path):
    data = with_counties(5000, 100)
    fit, treated = learn(data, formula), data.query("effect != 0")
    if "x1" in formula:
        assert abs(fit.overall.estimate - treated["effect"].mean()) < 3 * fit.overall.std_error
        assert learn(data).overall.estimate - treated["effect"].mean() > 4 * fit.overall.std_error
    assert shape_error(fit, data) < 0.7 * treated["effect"].std()
    assert np.std(fit.predict(treated) - treated["effect"]) < 0.7 * treated["effect"].std()
    fit.save(tmp_path / "fit.didml")
    np.testing.assert_allclose(didml.load(tmp_path / "fit.didml").predict(treated), fit.predict(treated))


def test_a_loaded_pooled_fit_predicts_with_the_documented_functions(tmp_path):
    data = many_cohorts(400, **SMALL).eval("size = exp(x3)").eval("kind = unit % 3")
    fit = learn(data, "y ~ poly(x1, 2) + bs(x2, df=4) + log(size) + I(x1 * x2) + C(kind)")
    fit.save(tmp_path / "fit.didml")
    expected = fit.predict(data.head(50), event=2)
    assert np.ptp(expected) > 0.5
    np.testing.assert_allclose(didml.load(tmp_path / "fit.didml").predict(data.head(50), event=2), expected)


def test_a_warning_names_repeats_when_the_seed_matters():
    data, noisy = didml.simulate.nonlinear(300).query("time in (2, 3)"), {"outcome": KNeighborsRegressor(2)}
    with pytest.warns(didml.DidmlWarning, match=r"The seed matters.*repeats=\d+") as caught:
        learn(data, learner=noisy)
    enough = int(str(caught[-1].message).split("repeats=")[1].split()[0])
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "The seed matters")
        learn(data, learner=noisy, repeats=enough)
        learn(didml.simulate.staggered(1000, periods=2))
