"""MLDID's algebra, accuracy, learners and small samples."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import didml
from didml.estimators.cellwise.learned import orthogonal_terms

ROLES = {"unit": "unit", "time": "time", "cohort": "cohort"}
FORMULA = "y ~ x1 + x2 + x3 + x4 + x5"


def catt_error(fit, data):
    units = fit.catt().merge(data).query("event >= 0")
    return np.sqrt(((units["catt"] - units["effect"]) ** 2).mean())


def z_score(fit, data):
    return (fit.overall.estimate - data.loc[data["effect"] != 0, "effect"].mean()) / fit.overall.std_error


def test_four_groups_give_the_papers_equations_5_to_13():
    generator = np.random.default_rng(0)
    shares, means = generator.dirichlet([3] * 4, 50).T, generator.normal(size=(4, 50))
    group, y = generator.integers(0, 4, 50), generator.normal(size=50)
    is_g, is_t = np.array([[1, 1, 0, 0], [1, 0, 1, 0]])
    G, T, g, t, joint = is_g[group], is_t[group], is_g @ shares, is_t @ shares, shares[0]
    m = (shares * means).sum(axis=0)
    nu = is_t @ (shares * means) / t - (1 - is_t) @ (shares * means) / (1 - t)
    zeta = is_g @ (shares * means) / g - (1 - is_g) @ (shares * means) / (1 - g)
    delta = joint - g * t
    scale = 1 / (1 - delta**2 / (g * (1 - g) * t * (1 - t)))
    A = scale * (T - t - delta * (G - g) / (g * (1 - g)))
    B = scale * (G - g - delta * (T - t) / (t * (1 - t)))
    C = G * T - joint - (g + delta / t) * A - (t + delta / g) * B
    H = y - (m + A * nu + B * zeta)
    np.testing.assert_allclose(orthogonal_terms(y, group, means, shares, np.array([1.0, -1, -1, 1])), [H, C])


def test_two_groups_give_the_r_learner():
    generator = np.random.default_rng(0)
    g, means, y, treated = (
        generator.random(30),
        generator.normal(size=(2, 30)),
        generator.normal(size=30),
        np.arange(30) % 2,
    )
    terms = orthogonal_terms(y, 1 - treated, means, np.array([g, 1 - g]), np.array([1.0, -1]))
    np.testing.assert_allclose(terms, [y - g * means[0] - (1 - g) * means[1], treated - g])


@pytest.mark.parametrize(("effect", "limit"), [("linear", 0.25), ("quadratic", 0.5)])
def test_catts_are_accurate_on_the_papers_designs(effect, limit):
    data = didml.simulate.staggered(2500, effect=effect, selection="x2", confounding="trend")
    fit = didml.mldid(FORMULA, data, **ROLES)
    assert catt_error(fit, data) < limit
    new = data.query("time == 1").head(300)
    truth = 2 * (new["x1"] if effect == "linear" else (new["x2"] + new["x3"]) ** 2)
    assert np.sqrt(((fit.predict(new, event=1) - truth) ** 2).mean()) < limit
    means = fit.catt().groupby(["cohort", "time"])["score"].mean()
    np.testing.assert_allclose(means, fit.tidy().query("status == 'ok'")["estimate"])


@pytest.mark.parametrize("options", [{}, {"balancing": "ipw"}, {"repeats": 2, "folds": 3}], ids=str)
def test_nonlinear_confounding_is_removed(options):
    data = didml.simulate.nonlinear(1500)
    assert abs(z_score(didml.mldid(FORMULA, data, **ROLES, **options), data)) < 3
    assert abs(z_score(didml.att_gt(FORMULA, data, **ROLES), data)) > 6


def test_triple_differences_remove_it_too():
    data = didml.simulate.nonlinear_triple(4000)
    learned, linear = (didml.ddd(FORMULA, data, eligible="eligible", method=method, **ROLES) for method in ("ml", "dr"))
    assert abs(z_score(learned, data)) < 3 < 6 < abs(z_score(linear, data))
    assert catt_error(learned, data) < 0.5
    slopes = learned.blp("~ x2", by="event").tidy().query("term == 'x2'")
    assert (np.abs(slopes["estimate"] - [0.5, 1]) < 3 * slopes["std_error"]).all()


def test_changing_composition_is_handled():
    data = didml.simulate.cross_sections(10_000)
    options = {"time": "time", "cohort": "cohort"}
    fit = didml.mldid("y ~ x1 + x2", data, **options)
    assert abs(z_score(fit, data)) < 3
    units = fit.catt().query("event >= 0")
    assert np.std(units["catt"].to_numpy() - data["effect"].to_numpy()[units["unit"]]) < 0.35


def test_both_paths_agree_given_the_same_nuisances():
    data = didml.simulate.staggered(600, selection="sum", confounding="trend")
    pair, stacked = (
        didml.mldid("y ~ x3 + x4", data, sample=sample, learner={"outcome": LinearRegression()}, **ROLES).tidy()
        for sample in ("pair", "stacked")
    )
    np.testing.assert_allclose(pair["estimate"], stacked["estimate"], atol=1e-3)
    np.testing.assert_allclose(pair["std_error"], stacked["std_error"], rtol=1e-3)


@pytest.mark.parametrize(
    "learner",
    [
        "lasso",
        "forest",
        "boosting",
        KNeighborsRegressor(80),
        make_pipeline(StandardScaler(), LinearRegression()),
        LogisticRegression(),
        {"propensity": LogisticRegression(), "catt": "lasso"},
    ],
    ids=lambda learner: str(learner)[:20],
)
def test_every_learner_finds_the_effect(learner):
    data = didml.simulate.staggered(3000, selection="x2", confounding="trend", periods=2)
    fit = didml.mldid(
        "y ~ x1 + x2", data.assign(w=1 + data["unit"] % 3), learner=learner, folds=2, weights="w", **ROLES
    )
    assert abs(z_score(fit, data)) < 3
    assert catt_error(fit, data) < 0.7 * data.loc[data["effect"] != 0, "effect"].std()
    cell = fit.diagnostics().tidy().iloc[0]
    assert 0.15 < cell["outcome_r2"] < 0.45
    assert 0.45 < cell["propensity_auc"] < 0.7


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"learner": "forrest"}, "Did you mean 'forest'"),
        ({"learner": {"outcomes": "lasso"}}, "Did you mean 'outcome'"),
        ({"learner": LinearRegression}, "instance"),
        ({"learner": {"catt": LogisticRegression()}}, "regressor"),
        ({"folds": 1}, "folds"),
        ({"balancing": "entropy"}, "balancing"),
    ],
)
def test_bad_learning_options_are_refused(options, message):
    with pytest.raises(didml.DataError, match=message):
        didml.mldid("y ~ x1", didml.simulate.staggered(100), **ROLES, **options)


def test_without_covariates_it_is_a_difference_in_means():
    data = didml.simulate.staggered(600)
    learned, plain = (estimator("y ~ 1", data, **ROLES) for estimator in (didml.mldid, didml.att_gt))
    np.testing.assert_allclose(learned.tidy()["estimate"], plain.tidy()["estimate"], atol=1e-12)
    np.testing.assert_allclose(learned.tidy()["std_error"], plain.tidy()["std_error"], rtol=1e-10)
    assert learned.predict(data.head(2)).tolist() == pytest.approx(
        [learned.aggregate("event").tidy()["estimate"][3]] * 2
    )


def test_a_hundred_noise_covariates():
    data = didml.simulate.nonlinear(1500).query("time in (2, 3)")
    noise = pd.DataFrame(np.random.default_rng(1).normal(size=(1501, 100))).add_prefix("z")
    fit = didml.mldid(f"{FORMULA} + {' + '.join(noise)}", data.join(noise, on="unit"), **ROLES)
    assert abs(z_score(fit, data)) < 3
    assert catt_error(fit, data) < 0.45


def test_fifty_states_with_cohorts_of_one():
    generator = np.random.default_rng(0)
    states = pd.DataFrame({"unit": range(50), "cohort": [*range(2, 9), *[5] * 3, *[0] * 40]})
    states[["x1", "x2"]] = generator.normal(size=(50, 2))
    data = states.merge(pd.DataFrame({"time": range(1, 9)}), how="cross")
    data["y"] = data["x1"] * data["time"] / 4 + 2 * data.eval("0 < cohort <= time") + generator.normal(0, 0.3, 400)
    fit = didml.mldid("y ~ x1 + x2", data, **ROLES)
    assert set(fit.tidy()["status"]) == {"ok", "reference"}
    assert fit.overall.estimate == pytest.approx(2, abs=0.4)
    assert fit.catt()["catt"].notna().all()


def test_factor_levels_that_only_the_treated_have():
    data = didml.simulate.staggered(900, periods=2)
    nested = data.assign(state=data["cohort"] * 10 + data["unit"] % 6)
    with pytest.warns(didml.DidmlWarning, match="separation"):
        assert didml.mldid("y ~ x1 + C(state)", nested, **ROLES).overall is None
    rare = data.assign(state=np.where((data["cohort"] > 0) & (data["unit"] < 20), 0, 1 + data["unit"] % 3))
    with pytest.warns(didml.DidmlWarning, match="that a comparison group lacks"):
        assert didml.mldid("y ~ x1 + C(state)", rare, **ROLES).overall.std_error > 0
