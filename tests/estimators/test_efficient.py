"""The efficient base: its definition, what it leaves alone, and what follows from a fit."""

import numpy as np
import pandas as pd
import pytest

import didml
from didml.compat.crosscheck import check_with
from didml.inference import efficient, estimates

pytestmark = pytest.mark.filterwarnings("ignore::didml.DidmlWarning")
COLUMNS = {"unit": "unit", "time": "time", "cohort": "cohort"}
FITS = {
    "att_gt": didml.att_gt,
    "mldid": didml.mldid,
    "ddd": lambda *given, **options: didml.ddd(*given, **options, eligible="eligible"),
    "ddd_ml": lambda *given, **options: didml.ddd(*given, **options, eligible="eligible", method="ml"),
}


def panel(units=400, periods=6, cohorts=(0, 5, 6), seed=0):
    """White noise, under which the best base is the plain mean of the earlier periods. The effect is 1 + x / 2."""
    rng = np.random.default_rng(seed)
    unit, time = np.divmod(np.arange(units * periods), periods)
    x, level, weight = rng.normal(size=(3, units))[:, unit]
    data = pd.DataFrame({"unit": unit, "time": time + 1, "x": x, "w": np.exp(weight / 3), "state": unit % 30})
    data["cohort"], data["eligible"] = np.array(cohorts)[unit % len(cohorts)], unit // 30 % 2
    data["on"] = (data["cohort"] > 0) & (data["time"] >= data["cohort"])
    return data.assign(y=level + time * (1 + x) + data["on"] * (1 + x / 2) + rng.normal(size=len(data)))


def both(estimator, data, formula="y ~ x", **options):
    return [estimator(formula, data, **COLUMNS, **options, base=base) for base in ("universal", "efficient")]


def test_without_shrinkage_it_is_the_regression_on_the_placebo_cells(monkeypatch):
    monkeypatch.setattr(efficient, "PRIOR_CLUSTERS", 0)
    universal, fit = both(didml.att_gt, panel(150), weights="w")
    cells = universal.tidy()
    later, placebo = (cells["event"] >= 0).to_numpy(), (cells["event"] < -1).to_numpy()
    influence = universal.influence().to_numpy()
    targets, controls, values = influence[:, later], influence[:, placebo], cells["estimate"].to_numpy()
    coefficients = np.linalg.lstsq(controls, targets, rcond=None)[0]
    np.testing.assert_allclose(fit.tidy()["estimate"][later], values[later] - values[placebo] @ coefficients)
    for unit in (0, 1, 77):
        without = np.linalg.lstsq(np.delete(controls, unit, 0), np.delete(targets, unit, 0), rcond=None)[0]
        np.testing.assert_allclose(fit.influence().iloc[unit][later], targets[unit] - controls[unit] @ without)


@pytest.mark.parametrize("name", FITS)
def test_later_rows_gain_and_earlier_rows_stay(name):
    universal, fit = (each.tidy() for each in both(FITS[name], panel(), anticipation=1, weights="w"))
    earlier, columns = fit["event"] < 0, ["estimate", "std_error"]
    pd.testing.assert_frame_equal(fit.loc[earlier, columns], universal.loc[earlier, columns])
    # With three or four untreated periods, the ratio is the root of 2/3 or 5/8.
    assert (fit["std_error"] / universal["std_error"])[~earlier].mean() == pytest.approx(0.81, abs=0.06)


@pytest.mark.parametrize("name", FITS)
def test_with_one_earlier_period_it_is_the_default(name):
    universal, fit = both(FITS[name], panel(120, 3, (0, 2)))
    pd.testing.assert_frame_equal(fit.tidy(), universal.tidy())


@pytest.mark.parametrize("name", ["att_gt", "mldid"])
def test_effects_period_effects_and_units_pass_through_an_unbalanced_panel(name):
    data = panel(200).sample(frac=0.85, random_state=0)
    moved = data.assign(y=3 * data["y"] + data["time"] ** 2 + data["unit"] + 5 * data["on"])
    fit, other = (FITS[name]("y ~ 1", each, **COLUMNS, base="efficient").tidy() for each in (data, moved))
    np.testing.assert_allclose(other["estimate"], 3 * fit["estimate"] + 5 * (fit["event"] >= 0), atol=1e-6)
    np.testing.assert_allclose(other["std_error"], 3 * fit["std_error"], rtol=1e-6)


def test_scores_and_slopes_gain():
    universal, fit = both(didml.mldid, panel(600), cluster="state")
    means = fit.catt().groupby(["cohort", "time"])["score"].mean()
    np.testing.assert_allclose(means, fit.tidy().query("status == 'ok'")["estimate"])
    noise = [each.catt().query("event >= 0")["score"].std() for each in (universal, fit)]
    # The variances are 1/4 from the effects, and 2 or about 5/4 from the noise.
    assert noise == pytest.approx([1.5, 1.22], abs=0.1)
    slopes = [each.blp().tidy().set_index("term").loc["x"] for each in (universal, fit)]
    assert slopes[1]["conf_low"] < 0.5 < slopes[1]["conf_high"]
    assert slopes[1]["std_error"] < 0.9 * slopes[0]["std_error"]
    with pytest.raises(didml.DataError, match='fit again with base="universal"'):
        fit.blp(by="event", min_event=-3).sensitivity()


def test_more_placebo_cells_than_clusters_do_not_overfit():
    universal, fit = both(didml.att_gt, panel(12, 30, (0, 0, 0, 26, 28, 0)), "y ~ 1", inference="asymptotic")
    assert 0.3 < fit.overall.std_error / universal.overall.std_error < 1.2
    assert abs(fit.overall.estimate - universal.overall.estimate) < 3 * universal.overall.std_error


def test_missing_cells_stay_missing_and_cost_no_others():
    data = panel(150).query("not (cohort == 5 and time in (2, 6))")
    for estimator in (didml.att_gt, didml.mldid):
        universal, fit = (each.tidy() for each in both(estimator, data))
        assert fit["estimate"].isna().tolist() == universal["estimate"].isna().tolist()
        assert fit["estimate"].isna().sum() == 2


def test_the_estimate_does_not_depend_on_the_kind_of_inference():
    kinds = [{"inference": "calibrated"}, {"inference": "asymptotic"}, {"bootstrap": 2000, "seed": 3}]
    fits = [didml.att_gt("y ~ x", panel(), **COLUMNS, cluster="state", base="efficient", **kind) for kind in kinds]
    assert np.ptp([fit.overall.estimate for fit in fits]) < 1e-12
    assert fits[2].overall.std_error == pytest.approx(fits[1].overall.std_error, rel=0.05)


def test_sensitivity_starts_from_the_universal_base_also_when_deferred_and_saved(monkeypatch, tmp_path):
    held = didml.att_gt("y ~ x", panel(), **COLUMNS, cluster="state", base="efficient")
    monkeypatch.setattr(estimates, "_MOST_HELD", 0)
    universal, fit = both(didml.att_gt, panel(), cluster="state")
    assert fit._estimates.deferred is not None
    assert "parallel trends in all periods" in fit.summary()
    fit.save(tmp_path / "fit.didml")
    didml.load(tmp_path / "fit.didml").aggregate("event", min_event=-3).save(tmp_path / "study.didml")
    study, expected = didml.load(tmp_path / "study.didml"), held.aggregate("event", min_event=-3)
    pd.testing.assert_frame_equal(study.tidy(), expected.tidy())
    pd.testing.assert_frame_equal(study.influence(), expected.influence())
    plain = universal.aggregate("event", min_event=-3)
    pd.testing.assert_frame_equal(study.sensitivity(bounds=[1]).tidy(), plain.sensitivity(bounds=[1]).tidy())
    assert study.power().slope == plain.power().slope
    assert 'base="universal"' in study.power().notes[-1]
    assert "universal base; anticipation" in study.power().summary()


def test_an_outcome_without_noise_keeps_its_estimates_and_has_no_sensitivity():
    data = panel(60).assign(y=lambda rows: rows["x"] + np.sqrt(rows["time"]) + rows["on"] * (1 + rows["x"]))
    universal, fit = both(didml.att_gt, data, "y ~ 1", cluster="state")
    np.testing.assert_allclose(fit.tidy()["estimate"], universal.tidy()["estimate"], atol=1e-9)
    with pytest.raises(didml.DataError, match="no standard error"):
        universal.aggregate("event").sensitivity(bounds=[1])


def test_what_it_cannot_do_is_explained():
    data = panel(60)
    with pytest.raises(didml.DataError, match=r"needs a panel.*cross-sections see each unit once"):
        didml.att_gt("y ~ 1", data, time="time", cohort="cohort", base="efficient")
    with pytest.raises(didml.DataError, match=r'needs a panel.*sample="stacked"'):
        didml.mldid("y ~ 1", data, **COLUMNS, sample="stacked", base="efficient")
    with pytest.raises(didml.DataError, match='Cross-check the same fit with base="universal"'):
        check_with(didml.att_gt("y ~ 1", data, **COLUMNS, base="efficient"), None)


@pytest.mark.parametrize("method", ["cffe", "dcf"])
def test_a_forest_has_the_average_effects_of_mldid(method):
    data, options = panel(150, cohorts=(0, 6)), {**COLUMNS, "base": "efficient"}
    forest = didml.forest("y ~ x", data, **options, method=method, trees=20, n_jobs=1)
    learned = didml.mldid("y ~ x", data, **options)
    pd.testing.assert_frame_equal(forest.tidy(), learned.tidy())
    assert forest.aggregate("event").power().slope == pytest.approx(learned.aggregate("event").power().slope)
