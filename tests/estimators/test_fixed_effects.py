"""Fixed-effects regressions against explicit dummies, the engines' own fits, and the cell estimators."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import didml
from didml.estimators.regression import engines, fixed_effects

pytestmark = pytest.mark.filterwarnings("ignore::didml.DidmlWarning")
ENGINES = ("pyfixest", "linearmodels")
ROLES = {"unit": "unit", "time": "time", "cohort": "cohort"}


@pytest.fixture(scope="module")
def panel():
    """Unbalanced, with time-varying weights and a time-varying covariate."""
    data = didml.simulate.staggered_triple(240, periods=6, seed=3)
    generator = np.random.default_rng(0)
    data = data.assign(z=generator.normal(size=len(data)), w=generator.uniform(0.5, 3, len(data)), state=data.unit % 30)
    return data.assign(y=data.y + data.z).sample(frac=0.8, random_state=1)


def with_dummies(data, indicators, effects):
    """The indicators' coefficients and clustered covariance, the slow way."""
    dummies = [pd.get_dummies(data.groupby(list(keys)).ngroup()) for keys in effects]
    root = np.sqrt(data.w.to_numpy())
    design = np.column_stack([*indicators, data.z, *dummies]).astype(float) * root[:, None]
    outcome, inverse = data.y.to_numpy() * root, np.linalg.pinv(design, 1e-10)
    coefficients = inverse @ outcome
    sums = (inverse * (outcome - design @ coefficients))[: len(indicators)] @ pd.get_dummies(data.state).to_numpy(float)
    return coefficients[: len(indicators)], sums @ sums.T


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("triple", [False, True])
@pytest.mark.parametrize(
    ("event_study", "anticipation", "unit"),
    [(False, 0, "unit"), (True, 0, "unit"), (False, 1, None), (True, 1, "unit"), (True, 0, None)],
)
def test_equals_the_regression_on_dummies(panel, engine, triple, event_study, anticipation, unit):
    options = {"weights": "w", "cluster": "state", "anticipation": anticipation, "event_study": event_study}
    options |= ROLES | {"unit": unit, "engine": engine, "inference": "asymptotic"}
    treated = panel.cohort > 0
    if triple:
        fit, treated = didml.three_way_fe("y ~ z", panel, eligible="eligible", **options), treated & panel.eligible
        effects = [["unit"] if unit else ["cohort", "eligible"], ["cohort", "time"], ["eligible", "time"]]
    else:
        fit, effects = didml.twfe("y ~ z", panel, **options), [[unit or "cohort"], ["time"]]
    event, table = (panel.time - panel.cohort).where(treated), fit.tidy()
    if event_study:
        assert table.query("status == 'reference'")[["event", "estimate"]].values.tolist() == [[-1 - anticipation, 0]]
        table = table.query("status == 'ok'")
        indicators = [event == value for value in table.event]
    else:
        indicators = [event >= 0, *[event == -1] * anticipation]
    coefficients, covariance = with_dummies(panel, indicators, effects)
    size = len(table)
    assert_allclose(table.estimate, coefficients[:size], rtol=0, atol=1e-9)
    assert_allclose(fit.vcov().loc[table.term, table.term], covariance[:size, :size], rtol=0, atol=1e-9)
    post = np.array(table.event >= 0 if event_study else [True])
    mean = post / post.sum()
    assert fit.overall.estimate == pytest.approx(mean @ coefficients[:size], abs=1e-9)
    assert fit.overall.std_error == pytest.approx(np.sqrt(mean @ covariance[:size, :size] @ mean), abs=1e-9)


@pytest.mark.parametrize("engine", ENGINES)
def test_the_library_estimates_the_coefficients_and_large_designs_get_the_same(panel, engine, monkeypatch):
    def fit():
        options = {"eligible": "eligible", "event_study": True, "weights": "w", "inference": "asymptotic"}
        return didml.three_way_fe("y ~ z", panel, engine=engine, **options, **ROLES).tidy()

    library, expected = engines.ENGINES[engine], fit()
    doubled = engines.Engine(library.absorb, lambda *arguments: 2 * library.least_squares(*arguments))
    monkeypatch.setitem(engines.ENGINES, engine, doubled)
    assert_allclose(fit().estimate, 2 * expected.estimate)
    monkeypatch.setattr(fixed_effects, "_MOST_VALUES_FOR_LIBRARY", 0)
    pd.testing.assert_frame_equal(fit(), expected, rtol=1e-10)


def test_equals_the_full_fit_of_panel_ols(panel):
    from linearmodels import PanelOLS

    data = panel.assign(d=1.0 * ((panel.cohort > 0) & (panel.time >= panel.cohort))).set_index(["unit", "time"])
    model = PanelOLS(data.y, data[["d", "z"]], entity_effects=True, time_effects=True)
    theirs = model.fit(cov_type="clustered", cluster_entity=True, debiased=False, auto_df=False, count_effects=False)
    ours = didml.twfe("y ~ z", panel, **ROLES).overall
    assert_allclose([ours.estimate, ours.std_error], [theirs.params["d"], theirs.std_errors["d"]], rtol=1e-9)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    "options", [{}, {"weights": "w", "cluster": "state"}, {"unit": None}, {"sample": "stacked"}, {"sample": "balanced"}]
)
def test_two_periods_equal_the_cell_estimators(engine, options):
    data = didml.simulate.triple_difference(300, seed=2).sample(frac=0.9, random_state=0)
    data, options = (
        data.assign(w=1 + data.unit % 3, state=data.unit % 25),
        ROLES | options | {"inference": "asymptotic"},
    )
    for regression, cells, more in (
        (didml.twfe, didml.att_gt, {}),
        (didml.three_way_fe, didml.ddd, {"eligible": "eligible"}),
    ):
        ours = regression("y ~ 1", data, engine=engine, **options, **more).overall
        theirs = cells("y ~ 1", data, **options, **more).overall
        assert_allclose([ours.estimate, ours.std_error], [theirs.estimate, theirs.std_error], rtol=1e-9)


def test_engines_agree_on_a_rotating_panel_with_wild_scales():
    data = didml.simulate.staggered_triple(900, periods=30, cohorts=20, seed=1)
    data = data[(data.time - data.unit % 28).between(1, 3)]
    noise = np.random.default_rng(0).normal(size=len(data))
    wild = data.assign(y=data.y + 1e6 * data.x1, z=1e9 * noise)
    options = ROLES | {"inference": "asymptotic"}
    fits = [didml.twfe("y ~ z", wild, engine=engine, **options) for engine in ENGINES]
    fits.append(didml.twfe("y ~ z", data.assign(z=noise), **options))
    for fit in fits[1:]:
        assert_allclose(fit.tidy()[["estimate", "std_error"]], fits[0].tidy()[["estimate", "std_error"]], rtol=1e-8)


def test_three_way_fe_shows_its_bias_and_says_why():
    data = didml.simulate.triple_difference(100_000, seed=0)
    fit = didml.three_way_fe("y ~ x1 + x2 + x3 + x4", data, eligible="eligible", **ROLES)
    assert fit.overall.conf_low < -7.3298 < fit.overall.conf_high < -5  # The slides report a bias of -7.3298.
    assert "'x1', 'x2', 'x3', 'x4'" in fit.notes[0]
    assert "can be biased" in fit.notes[1]


def test_collinear_covariates_are_left_out_and_named(panel):
    data = panel.assign(age=panel.time + panel.x1, **{"z | 2) ~": 2 * panel.z + panel.time})
    with pytest.warns(didml.DidmlWarning) as caught:
        fit = didml.twfe("y ~ x1 + z + age + `z | 2) ~`", data, **ROLES)
    assert "fixed effects: 'x1', 'age'." in str(caught[0].message)
    assert "other regressors: 'z | 2) ~'." in str(caught[1].message)
    pd.testing.assert_frame_equal(fit.tidy(), didml.twfe("y ~ z", data, **ROLES).tidy(), rtol=1e-9)


def test_only_staggered_designs_get_the_caution(panel):
    assert any("staggered" in note for note in didml.twfe("y ~ 1", panel, **ROLES).notes)
    assert not any("staggered" in note for note in didml.twfe("y ~ 1", panel.query("cohort < 5"), **ROLES).notes)


def test_without_never_treated_the_earliest_lead_is_zero_too(panel):
    data = panel.query("cohort > 0")
    with pytest.warns(didml.DidmlWarning, match="second normalisation, event times -5, -1 are"):
        fit = didml.twfe("y ~ z", data, event_study=True, weights="w", cluster="state", **ROLES)
    table = fit.tidy().query("status == 'ok'")
    expected = with_dummies(data, [data.time - data.cohort == value for value in table.event], [["unit"], ["time"]])
    assert_allclose(table.estimate, expected[0], atol=1e-9)
    assert fit.pretest().df == 3


def test_cohorts_that_start_in_gaps_keep_their_own_base(panel):
    data = panel.query("time in (2, 4, 6) and cohort < 6")
    table = didml.twfe("y ~ 1", data, event_study=True, **ROLES).tidy()
    assert table.query("status == 'reference'").event.tolist() == [-2, -1]


def test_an_event_time_without_comparison_units_is_missing(panel):
    data = panel.query("cohort == 4 or (cohort == 0 and time < 6)")
    fit = didml.twfe("y ~ 1", data, event_study=True, **ROLES)
    table = fit.tidy().set_index("event")
    assert table.estimate.isna().tolist() == [False] * 5 + [True]
    assert fit.overall.estimate == pytest.approx(table.estimate[[0, 1]].mean())


@pytest.mark.parametrize("event_study", [False, True])
def test_an_unidentified_effect_is_an_error(panel, event_study):
    with pytest.raises(didml.DataError, match="not identified"):
        didml.twfe("y ~ 1", panel.query("cohort == 4"), event_study=event_study, **ROLES)
    with pytest.raises(didml.DataError, match="not identified"):
        data = panel.query("cohort == 0 or eligible == 1")
        didml.three_way_fe("y ~ 1", data, eligible="eligible", event_study=event_study, **ROLES)


def test_aggregate_gives_what_exists(panel):
    static, dynamic = (didml.twfe("y ~ 1", panel, event_study=flag, **ROLES) for flag in (False, True))
    assert static.aggregate("simple").overall == static.overall
    window = dynamic.aggregate("event", min_event=-2, max_event=1)
    assert window.tidy().event.tolist() == [-2, -1, 0, 1]
    assert window.overall.estimate == pytest.approx(dynamic.tidy().query("event in (0, 1)").estimate.mean())
    assert "event_study=True" in static.pretest().reason
    for fit, arguments, message in (
        (static, ("event",), "event_study=True"),
        (static, ("simple", 0), "need event times"),
        (dynamic, ("simple",), "event_study=False"),
        (dynamic, ("cohort",), "Use att_gt"),
        (dynamic, ("event", None, None, 1), "balance="),
        (dynamic, ("event", 9), "No estimate"),
    ):
        with pytest.raises(didml.DataError, match=message):
            fit.aggregate(*arguments)


def test_level_bootstrap_and_seed_are_honoured(panel):
    analytic = didml.twfe("y ~ 1", panel, level=0.9, **ROLES).overall
    assert analytic.conf_high - analytic.estimate == pytest.approx(1.6448536 * analytic.std_error)
    first, again, other = (didml.twfe("y ~ 1", panel, bootstrap=1999, seed=seed, **ROLES).overall for seed in (1, 1, 2))
    assert first == again != other
    assert first.std_error == pytest.approx(analytic.std_error, rel=0.06)
