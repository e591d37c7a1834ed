"""Comparisons within strata."""

import numpy as np
import pandas as pd
import pytest

import didml

pytestmark = pytest.mark.filterwarnings("ignore")
COLUMNS = {"unit": "unit", "time": "time", "cohort": "cohort"}
PLAIN = COLUMNS | {"inference": "asymptotic"}


def panel(n_units=600, n_strata=3, seed=0, cohorts=(0, 3, 4), triple=False):
    """Strata differ in their trends, covariates and odds of treatment. The effect is one."""
    rng = np.random.default_rng(seed)
    stratum = np.arange(n_units) % n_strata
    trend = rng.normal(size=n_strata)[stratum]
    x = rng.normal(size=n_units) + trend / 2
    treated = rng.random(n_units) < 1 / (1 + np.exp(-0.4 * trend - 0.4 * x))
    cohort = np.where(treated, rng.choice(cohorts[1:], n_units), 0)
    units = pd.DataFrame({"unit": np.arange(n_units), "s": stratum, "trend": trend, "x": x, "cohort": cohort})
    units = units.assign(w=rng.uniform(0.5, 2, n_units), e=rng.integers(0, 2, n_units) if triple else 1)
    return with_outcome(units, rng)


def with_outcome(units, rng):
    data = units.merge(pd.DataFrame({"time": [1, 2, 3, 4]}), how="cross")
    on = (data.cohort > 0) & (data.time >= data.cohort)
    return data.assign(y=data.time * (3 * data.trend * data.e + data.x) + on * data.e + rng.normal(size=len(data)))


def matched(n_strata, n_treated, n_control, seed=0):
    """Strata of one size, in which the treated have higher covariates."""
    rng, size = np.random.default_rng(seed), n_treated + n_control
    stratum, treated = np.arange(n_strata * size) // size, np.arange(n_strata * size) % size < n_treated
    units = pd.DataFrame({"unit": np.arange(len(stratum)), "s": stratum, "cohort": 3 * treated, "e": 1})
    trend = rng.normal(size=n_strata)[stratum]
    return with_outcome(units.assign(trend=trend, x=rng.normal(size=len(stratum)) + trend + treated / 2), rng)


def cell(fit, cohort=3, time=3):
    return fit.tidy().set_index(["cohort", "time"]).loc[(cohort, time)]


@pytest.mark.parametrize("estimator", ["att_gt", "ddd", "mldid", "forest"])
def test_without_covariates_it_averages_separate_fits(estimator):
    data = panel(triple=estimator == "ddd").sample(frac=0.95, random_state=0)
    options = PLAIN | {"weights": "w"} | ({"eligible": "e", "control": "never"} if estimator == "ddd" else {})
    fit = getattr(didml, estimator)("y ~ 1", data, strata="s", **options)
    separate = didml.ddd if estimator == "ddd" else didml.att_gt
    effects = [cell(separate("y ~ 1", rows, **options)).estimate for _, rows in data.groupby("s")]
    both = data[data.time.isin([2, 3]) & (data.cohort == 3) & (data.e == 1)]
    treated = both[both.duplicated("unit")]
    assert cell(fit).estimate == pytest.approx(np.average(effects, weights=treated.groupby("s").w.sum()), abs=1e-9)
    assert cell(fit).n_treated == len(treated)


@pytest.mark.parametrize("sample", ["pair", "stacked"])
@pytest.mark.parametrize("method", ["dr", "dr_imp", "ipw", "reg"])
def test_one_stratum_changes_nothing(method, sample):
    data, options = panel(n_strata=1), PLAIN | {"method": method, "sample": sample, "weights": "w"}
    within, plain = (didml.att_gt("y ~ x", data, strata=strata, **options) for strata in ("s", None))
    pd.testing.assert_frame_equal(within.aggregate("event").tidy(), plain.aggregate("event").tidy(), atol=1e-7)


@pytest.mark.parametrize(
    ("data", "options"),
    [
        *((panel(), {"method": method}) for method in ("dr", "dr_imp", "ipw", "reg")),
        *((panel(), {"method": method, "sample": "stacked"}) for method in ("dr", "dr_imp")),
        (panel(400, 50).sample(frac=0.9, random_state=0), {}),
        (matched(40, 1, 1).assign(w=1.0), {}),
        (panel(900, 30, triple=True), {"eligible": "e"}),
    ],
)
def test_influence_is_the_derivative_by_each_units_weight(data, options):
    def overall(rows):
        estimator = didml.ddd if "eligible" in options else didml.att_gt
        return estimator("y ~ x", rows, strata="s", weights="w", **PLAIN, **options).aggregate("simple")

    influence, step = overall(data).influence().iloc[:, 0], 1e-5
    direction = pd.Series(np.random.default_rng(1).normal(size=data.unit.max() + 1))
    moved = [overall(data.assign(w=data.w * np.exp(by * data.unit.map(direction)))) for by in (step, -step)]
    derivative = (moved[0].tidy().estimate[0] - moved[1].tidy().estimate[0]) / (2 * step)
    assert (influence * direction).mean() == pytest.approx(derivative, rel=1e-5)


@pytest.mark.parametrize(
    ("estimator", "options"),
    [
        ("att_gt", {"base": "efficient"}),
        ("att_gt", {"unit": None, "inference": "calibrated"}),
        ("ddd", {"eligible": "e", "inference": "calibrated"}),
        ("ddd", {"eligible": "e", "method": "ml", "pool": False}),
        ("mldid", {"base": "efficient"}),
        ("mldid", {"sample": "stacked", "balancing": "ipw", "pool": False}),
        ("forest", {"trees": 20, "pool": False, "inference": "calibrated"}),
        ("switching", {"inference": "calibrated"}),
    ],
)
def test_each_stratum_may_have_any_trend(estimator, options):
    data = panel(360, cohorts=(0, 4), triple="eligible" in options)
    formula = "y ~ I(x * time)" if estimator == "switching" else "y ~ x"
    shocked = data.assign(y=data.y + 5 * np.sin(data.s * data.time**2))
    first, second = (
        getattr(didml, estimator)(formula, rows, strata="s", **COLUMNS | options) for rows in (data, shocked)
    )
    np.testing.assert_allclose(first.tidy().estimate, second.tidy().estimate, atol=1e-6)
    np.testing.assert_allclose(first.tidy().std_error, second.tidy().std_error, rtol=1e-4)
    last = first.tidy().iloc[-1]
    assert abs(last.estimate - 1) < 3 * last.std_error < 3
    if hasattr(first, "catt"):
        np.testing.assert_allclose(first.catt().catt, second.catt().catt, atol=1e-4)


def test_treated_units_without_a_comparison_are_dropped_and_counted():
    data = panel()
    data = data[(data.s > 0) | (data.cohort == 3)]
    with pytest.warns(UserWarning, match=f"Dropped {data[data.s == 0].unit.nunique()} treated units"):
        fit = didml.att_gt("y ~ x", data, strata="s", **COLUMNS)
    without = didml.att_gt("y ~ x", data[data.s > 0], strata="s", **COLUMNS)
    pd.testing.assert_frame_equal(fit.tidy().iloc[:, :6], without.tidy().iloc[:, :6])
    assert fit.tidy().n_treated.equals(without.tidy().n_treated)
    np.testing.assert_allclose(*(each.aggregate("simple").tidy()[["estimate", "std_error"]] for each in (fit, without)))


@pytest.mark.parametrize("estimator", ["att_gt", "mldid", "switching"])
@pytest.mark.parametrize(("n_treated", "n_control"), [(1, 1), (5, 1), (4, 2)])
def test_small_strata_have_the_right_standard_error(estimator, n_treated, n_control):
    data = matched(500, n_treated, n_control).eval("y = y - time * x")
    table = getattr(didml, estimator)("y ~ 1", data, strata="s", **COLUMNS).tidy()
    true = np.sqrt(2 * (1 / n_treated + 1 / n_control) / 500)
    assert table[table.event == 0].std_error.item() == pytest.approx(true, rel=0.1)


@pytest.mark.parametrize("estimator", ["att_gt", "mldid"])
def test_pairs_adjust_for_covariates(estimator):
    found = cell(getattr(didml, estimator)("y ~ x", matched(400, 1, 1), strata="s", **COLUMNS))
    assert abs(found.estimate - 1) < 3 * found.std_error < 0.4


def test_switching_averages_separate_fits_with_the_authors_variance():
    data, options = panel(cohorts=(0, 3)), PLAIN | {"weights": "w"}
    fit = didml.switching("y ~ 1", data, strata="s", **options).tidy()
    parts = [didml.switching("y ~ 1", rows, **options).tidy() for _, rows in data.groupby("s")]
    share = data[data.cohort == 3].groupby("s").w.sum().pipe(lambda mass: mass / mass.sum()).to_numpy()
    np.testing.assert_allclose(fit.estimate, share @ [part.estimate for part in parts])
    np.testing.assert_allclose(fit.std_error**2, share**2 @ [part.std_error**2 for part in parts])


def test_same_switchers_keeps_those_with_every_effect():
    data = panel()
    same = didml.switching("y ~ 1", data, effects=2, same_switchers=True, **PLAIN).tidy().set_index("event")
    assert same.n_treated[0] == same.n_treated[1] == data[data.cohort == 3].unit.nunique()
    assert same.estimate[0] == pytest.approx(cell(didml.att_gt("y ~ 1", data, **PLAIN)).estimate)


@pytest.mark.parametrize("estimator", ["att_gt", "switching"])
def test_strata_that_allow_no_comparison_or_change_are_refused(estimator):
    data = panel(90)
    with pytest.raises(didml.DataError, match="coarser"):
        getattr(didml, estimator)("y ~ 1", data, strata="cohort", **COLUMNS)
    with pytest.raises(didml.DataError, match="changes within"):
        getattr(didml, estimator)("y ~ 1", data, strata="time", **COLUMNS)


def test_a_stratified_fit_is_saved_whole(tmp_path):
    fit = didml.mldid("y ~ x", panel(300, 30), strata="s", **COLUMNS)
    fit.save(tmp_path / "fit.didml")
    loaded = didml.load(tmp_path / "fit.didml")
    assert "Strata:" in fit.summary()
    assert loaded.aggregate("event").summary() == fit.aggregate("event").summary()
    pd.testing.assert_frame_equal(loaded.blp().tidy(), fit.blp().tidy())


def test_heterogeneity_takes_its_slopes_within_strata():
    """With exact linear nuisances, the slope's error is that of a regression with stratum effects."""
    data = matched(2000, 4, 2).query("time in (2, 3)")
    slope = didml.mldid("y ~ x", data, strata="s", learner="lasso", pool=False, **COLUMNS).blp().tidy().iloc[1]
    units = data[data.time == 3]
    x, treated = units.x.to_numpy(), (units.cohort > 0).to_numpy()
    within = x - units.s.map(units[~treated].groupby("s").x.mean()).to_numpy()
    on_treated = (x[treated] - x[treated].mean()) / (x[treated].var() * treated.sum())
    by_means = np.bincount(units.s[treated], on_treated)[units.s[~treated]] / 2
    by_slope = on_treated @ within[treated] * within[~treated] / np.square(within[~treated]).sum()
    true = np.sqrt(2 * (on_treated @ on_treated + np.square(by_means + by_slope).sum()))
    assert slope.std_error == pytest.approx(true, rel=0.1)
