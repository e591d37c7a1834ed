"""Fixed effects and trends after the bar give what the same terms give as covariates."""

import numpy as np
import pandas as pd
import pytest

import didml
from didml.data.formula import absorbed as formula_effects
from didml.estimators.regression import further_effects

pytestmark = pytest.mark.filterwarnings("ignore::didml.DidmlWarning")
ROLES = {"unit": "unit", "time": "time", "cohort": "cohort"}
AS_COVARIATES = {
    "region^time": "C(region):C(time)",
    "unit + time + state[time]": "C(state):time",
    "unit[time] + region^time": "C(unit):time + C(region):C(time)",
    "unit[time, square]": "C(unit):time + C(unit):square",
    "state[[z]] + shift": "C(state):z + C(shift)",
}


@pytest.fixture(scope="module")
def panel():
    """Unbalanced and weighted. Cohort 2 has one untreated period, and region 3 no never-treated unit."""
    generator, size = np.random.default_rng(0), 60
    unit = np.arange(size)
    units = pd.DataFrame({"unit": unit, "cohort": np.resize([0, 4, 0, 6, 2], size), "state": unit // 6})
    units["region"] = np.where((units["cohort"] > 0) & (unit < 8), 3, unit % 3)
    data = units.merge(pd.DataFrame({"time": np.arange(1, 8)}), how="cross").sample(frac=0.93, random_state=0)
    x, z, noise = generator.normal(size=(3, len(data)))
    data = data.assign(x=x, z=z, w=generator.uniform(0.5, 3, len(data)), shift=generator.integers(0, 3, len(data)))
    trend = generator.normal(size=size)[data["unit"]] * data["time"]
    return data.assign(y=x + noise + trend + data["time"].ge(data["cohort"]) * data["cohort"], square=data["time"] ** 2)


@pytest.fixture(params=[0, 10**6], ids=["by group", "by row"])
def either_way(request, monkeypatch):
    """Effects are held for whole groups of rows only in large panels, unless the limit is moved."""
    for module in (formula_effects, further_effects):
        monkeypatch.setattr(module, "ROWS_PER_GROUP", request.param)


def numbers(result):
    return result.tidy()[["estimate", "std_error"]].to_numpy()


@pytest.mark.usefixtures("either_way")
@pytest.mark.parametrize("effects", AS_COVARIATES)
@pytest.mark.parametrize(
    ("name", "options"), [("imputation", {}), ("sun_abraham", {}), ("twfe", {}), ("twfe", {"event_study": True})]
)
def test_absorbed_effects_equal_their_indicators(panel, name, options, effects):
    def fit(formula):
        return getattr(didml, name)(formula, panel, **ROLES, **options, weights="w", inference="asymptotic")

    formulas = f"y ~ x | {effects}", f"y ~ x + {AS_COVARIATES[effects]}"
    if effects.startswith("unit[") and (name == "sun_abraham" or options):
        # The units' trends can mimic any trend in event time.
        with pytest.raises(didml.DataError, match=r"unit\[time\] slopes.*as imputation does"):
            fit(formulas[0])
        return
    absorbed, expanded = map(fit, formulas)
    assert np.isfinite(absorbed.overall.std_error)
    np.testing.assert_allclose(numbers(absorbed), numbers(expanded), rtol=1e-6, atol=1e-9)


@pytest.mark.usefixtures("either_way")
def test_cross_sections_and_leads(panel):
    options = {"time": "time", "cohort": "cohort", "cluster": "state", "inference": "asymptotic"}
    absorbed = didml.imputation("y ~ 1 | state[time]", panel, **options)
    expanded = didml.imputation("y ~ C(state) * time", panel, **options)
    np.testing.assert_allclose(numbers(absorbed), numbers(expanded), rtol=1e-6)
    np.testing.assert_allclose(numbers(absorbed.pretrends(1)), numbers(expanded.pretrends(1)), rtol=1e-6)


@pytest.mark.usefixtures("either_way")
@pytest.mark.parametrize("name", ["imputation", "twfe"])
def test_what_is_absorbed_moves_no_calibrated_number(panel, name):
    data = panel[(panel["cohort"] != 2) & (panel["region"] < 3)]
    moved = data.assign(y=data["y"] + np.sin(data["unit"]) * 9 * data["time"] + np.cos(data["region"] * data["time"]))
    one, other = (
        getattr(didml, name)("y ~ 1 | unit[time] + region^time", table, **ROLES, inference="calibrated").overall
        for table in (data, moved)
    )
    assert (one.estimate, one.std_error, one.conf_low) == pytest.approx(
        (other.estimate, other.std_error, other.conf_low), rel=1e-4
    )


@pytest.mark.usefixtures("either_way")
@pytest.mark.parametrize("trends", ["unit[{}]", "state[{}]"])
def test_trends_far_from_zero_and_in_months(panel, trends):
    months = dict(enumerate(pd.date_range("2001-10", periods=7, freq="MS"), 1))
    data = panel.assign(far=panel["time"] + 2e9, month=panel["time"].map(months), start=panel["cohort"].map(months))
    expected = numbers(didml.imputation(f"y ~ 1 | {trends.format('time')}", data, **ROLES, inference="asymptotic"))
    for column, roles in ("far", ROLES), ("month", {"unit": "unit", "time": "month", "cohort": "start"}):
        fit = didml.imputation(f"y ~ 1 | {trends.format(column)}", data, **roles, inference="asymptotic")
        np.testing.assert_allclose(numbers(fit), expected, rtol=1e-8)


def test_rows_that_cannot_be_imputed_are_counted(panel):
    data = panel.assign(region=panel["region"].mask(panel["unit"] == 59))
    fit = didml.imputation("y ~ 1 | unit[time] + region^time", data, **ROLES, inference="asymptotic")
    notes = " ".join(fit.notes)
    assert "too few untreated periods for their own trend" in notes
    assert "what 'region^time' adds to them" in notes
    assert "rows for 'region'" in notes
    assert fit.tidy().query("cohort == 2")["estimate"].isna().all()


def test_naming_the_usual_effects_changes_nothing(panel):
    named, plain = (
        didml.imputation(f"y ~ I(x > 0 | z > 0){bar}", panel, **ROLES, inference="asymptotic")
        for bar in (" | unit + `time` + state", "")
    )
    np.testing.assert_array_equal(numbers(named), numbers(plain))


@pytest.mark.parametrize(
    ("name", "formula", "options", "message"),
    [
        ("att_gt", "y ~ 1 | region^time", {}, "strata="),
        ("twfe", "y ~ 1 | C(region)", {}, "cannot be read"),
        ("twfe", "y ~ 1 | region +", {}, "cannot be read"),
        ("twfe", "y ~ 1 | ", {}, "cannot be read"),
        ("twfe", "y ~ 1 | regoin^time", {}, "region"),
        ("twfe", "y ~ 1 | cohort^time", {}, "not identified"),
        ("twfe", "y ~ 1 | unit[time]", {"sample": "stacked"}, "stacked"),
    ],
)
def test_refusals(panel, name, formula, options, message):
    with pytest.raises(didml.DataError, match=message):
        getattr(didml, name)(formula, panel, **ROLES, **options)


def test_a_saved_fit_keeps_its_effects(panel, tmp_path):
    fit = didml.imputation("y ~ 1 | unit[time] + region^time", panel, **ROLES, inference="asymptotic")
    fit.save(tmp_path / "fit.didml")
    np.testing.assert_allclose(numbers(didml.load(tmp_path / "fit.didml").pretrends(1)), numbers(fit.pretrends(1)))
