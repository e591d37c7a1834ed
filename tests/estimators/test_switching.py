"""Treatments that switch, against the definition and the numbers of the authors' Python package."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import didml
from didml.results import parts

pytestmark = pytest.mark.filterwarnings("ignore::didml.DidmlWarning")
ROLES = {"unit": "unit", "time": "time", "treatment": "d", "inference": "asymptotic"}
# From py-did-multiplegt-dyn 0.1.9, on `doses` with each case's arguments.
RECORDED = json.loads((Path(__file__).parents[1] / "samples" / "switching.json").read_text())


def doses(units=120, levels=3, absent=0.0, unknown=0.0):
    """Seven periods, in each of which a unit may draw a new dose."""
    generator, periods = np.random.RandomState(1), 7
    dose = generator.randint(levels, size=(units, periods)).astype(float)
    for period in range(1, periods):
        dose[:, period] = np.where(generator.rand(units) < 0.2, dose[:, period], dose[:, period - 1])
    x, noise = generator.randn(2, units, periods).cumsum(axis=2)
    unit, time = np.divmod(np.arange(units * periods), periods)
    data = pd.DataFrame({"unit": unit, "time": time + 1, "d": dose.ravel(), "x": x.ravel(), "state": unit % 17})
    data = data.assign(y=data["d"] + data["x"] + noise.ravel() + time, w=generator.uniform(0.5, 3, len(data)))
    data["y"] = data["y"].mask(generator.rand(len(data)) < absent / 2)
    data["d"] = data["d"].mask(generator.rand(len(data)) < unknown)
    return data[generator.rand(len(data)) >= absent]


@pytest.mark.parametrize("name", RECORDED)
def test_the_authors_numbers(name):
    case = RECORDED[name]
    fit = didml.switching(case["formula"], doses(**case["data"]), **ROLES | case["options"])
    table = fit.tidy().query("event != -1")
    for column in ("estimate", "std_error"):
        np.testing.assert_allclose([*table[column], getattr(fit.overall, column)], case[column], rtol=1e-7)


def test_a_binary_treatment_that_stays_on_gives_att_gts_effects():
    data = didml.simulate.staggered(300).eval("d = (cohort > 0) & (time >= cohort)")
    roles = ROLES | {"treatment": None, "cohort": "cohort"}
    fit, cells = didml.switching("y ~ 1", data, **ROLES), didml.att_gt("y ~ 1", data, **roles)
    np.testing.assert_allclose(fit.tidy()["estimate"][-3:], cells.aggregate("event").tidy()["estimate"][-3:])
    assert fit.overall.estimate == pytest.approx(cells.overall.estimate)
    early = fit.aggregate("event", max_event=1).overall.estimate
    assert early == pytest.approx(cells.aggregate("simple", max_event=1).overall.estimate)
    pd.testing.assert_frame_equal(didml.switching("y ~ 1", data, **roles).tidy(), fit.tidy())


def test_a_constant_effect_per_dose_is_the_total_effect():
    data = doses(absent=0.1).eval("y = 2 * d + 3 * x + time ** 2 + unit")
    for direction in ("both", "in", "out"):
        fit = didml.switching("y ~ x", data, direction=direction, weights="w", normalize=True, **ROLES)
        table = fit.tidy().set_index("event")["estimate"]
        np.testing.assert_allclose([fit.overall.estimate, table[0], table[-2]], [2, 2, 0], atol=1e-9)


def test_calibration_starts_from_the_derivative_in_the_comparison_units_weights():
    data, options = doses(absent=0.1), ROLES | {"weights": "w", "inference": "calibrated", "effects": 3}
    estimates = parts.estimates(didml.switching("y ~ x", data, **options))
    stays = data.groupby("unit")["d"].nunique() == 1
    direction = np.sin(stays.index.to_series()) * stays
    up, down = (
        didml.switching("y ~ x", data.assign(w=data["w"] * np.exp(h * data["unit"].map(direction))), **options)
        for h in (1e-4, -1e-4)
    )
    slope = (up.tidy()["estimate"] - down.tidy()["estimate"]) / 2e-4
    np.testing.assert_allclose(estimates.cluster_sums @ direction[estimates.sampling.unit_ids], slope, atol=1e-7)


def test_a_lone_switchers_interval_does_not_grow_with_its_effect(tmp_path):
    data = doses(40).assign(d=lambda frame: (frame["unit"] == 0) & frame["time"].between(4, 5))
    options = ROLES | {"inference": "auto"}
    small, large = (didml.switching("y ~ 1", data.eval(f"y = x + {size} * d"), **options) for size in (0, 50))
    np.testing.assert_allclose(large.tidy()["std_error"], small.tidy()["std_error"])
    assert large.overall.conf_low > 25
    pd.testing.assert_frame_equal(
        large.influence(), didml.switching("y ~ 1", data.eval("y = x + 50 * d"), **ROLES).influence()
    )
    large.save(tmp_path / "fit.didml")
    pd.testing.assert_frame_equal(didml.load(tmp_path / "fit.didml").tidy(), large.tidy())


def test_what_is_left_out_or_assumed_is_counted():
    paths = {0: [0, 0, 1, 1], 1: [0, np.nan, 1, 1], 2: [0, 1, -1, 0], 3: [0, np.nan, 0, 0], 4: [0] * 4, 5: [7, 8, 8, 8]}
    data = pd.DataFrame(paths).rename_axis(index="time", columns="unit").stack(future_stack=True).reset_index(name="d")
    with pytest.warns(didml.DidmlWarning) as caught:
        fit = didml.switching("y ~ 1", data.assign(y=np.sin(data.index)), effects=5, **ROLES)
    text = " ".join(str(item.message) for item in caught)
    for part in ("3 rows of 1 unit in which it is unknown", "2 rows of 1 unit by which", "In 1 row the treatment is"):
        assert part in text
    assert "1 switcher of 3" in text
    assert "only 2 of the 5 effects" in text
    assert fit.tidy()["n_treated"].tolist() == [1, 0, 2, 1]


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ("d = d + unit / 1000", {}, "continuous in the first period.*Round"),
        ("d = time > 3", {}, "No switcher has a comparison"),
        ("d = time > 2 + unit % 3", {"control": "never"}, "never changes"),
        ("d = time > 2 + unit % 9", {"direction": "out"}, "no unit whose treatment first falls"),
        ("d = state", {}, "never changes within a unit"),
        ("d = d", {"direction": "up"}, "direction='up'"),
        ("d = d", {"effects": 0}, "at least 1"),
        ("d = d", {"sample": "stacked"}, "sample='stacked'"),
        ("d = d", {"unit": None}, "pass unit="),
    ],
)
def test_refusals(change, options, message):
    with pytest.raises(didml.DataError, match=message):
        didml.switching("y ~ 1", doses().eval(change), **ROLES | options)


def test_calibration_allows_each_first_treatment_its_own_trend():
    data, options = doses(200, levels=2), ROLES | {"inference": "calibrated", "effects": 2}
    drifting = data.assign(y=data["y"] + 5 * data["time"] * data.groupby("unit")["d"].transform("first"))
    one, other = (didml.switching("y ~ 1", table, **options).tidy() for table in (data, drifting))
    pd.testing.assert_frame_equal(one, other, rtol=1e-4)


def test_an_outcome_that_does_not_vary_is_named():
    data = doses().eval("y = y * (time == 1)")
    with pytest.warns(didml.DidmlWarning, match="does not vary at event time -2, 0"):
        fit = didml.switching("y ~ 1", data.assign(d=(data["time"] > 4) & (data["unit"] < 60)), effects=1, **ROLES)
    assert fit.tidy()["std_error"].isna().all()


def pulses():
    """Treatments of one period, in 4 or 5, whose effect is 2 plus the event time."""
    unit, time = np.divmod(np.arange(40 * 10), 10)
    data = pd.DataFrame({"unit": unit, "time": time + 1, "start": np.array([99, 4, 5, 99])[unit % 4]})
    event = data["time"] - data["start"]
    return data.assign(d=event == 0, y=np.sin(unit) + time**2 + (2 + event) * (event >= 0))


@pytest.mark.parametrize(
    ("absent", "events"), [([2, 4, 6, 8, 10], [1, 3, 5]), ([4, 5, 6], [3, 4, 5, 6]), ([1, 5], [0, 1, 2, 3, 4, 5, 6])]
)
def test_periods_without_an_outcome_date_the_switches_and_count(absent, events):
    data = pulses().assign(y=lambda frame: frame["y"].mask(frame["time"].isin(absent)))
    stays_on = {"treatment": None, "cohort": "start"}
    for roles in (ROLES, ROLES | stays_on):
        table = didml.switching("y ~ 1", data, **roles).tidy().dropna(subset="estimate").query("event >= 0")
        assert table["event"].tolist() == events
        np.testing.assert_allclose(table["estimate"], 2 + table["event"])


def test_an_empty_period_is_the_limit_of_a_nearly_empty_one():
    data = doses().assign(y=lambda frame: frame["y"].mask(frame["time"].isin([1, 4, 7])))
    # This unit shares its first treatment with nobody, so it only keeps the periods in the data.
    bystander = doses().query("unit == 0").assign(unit=-1, d=9)
    for control in ("notyet", "never"):
        one, other = (
            didml.switching("y ~ 1", table, normalize=True, control=control, **ROLES)
            for table in (data, pd.concat([data, bystander]))
        )
        pd.testing.assert_frame_equal(one.tidy(), other.tidy())
        assert one.overall.estimate == pytest.approx(other.overall.estimate)


@pytest.mark.parametrize("weights", [None, "w"])
def test_people_are_averaged_after_the_formula_is_evaluated(weights):
    groups, generator = doses(60).eval("d = d / 10"), np.random.default_rng(0)
    people = groups.loc[groups.index.repeat(generator.integers(1, 5, len(groups)))]
    people = people.assign(
        y=np.exp(people["y"] + generator.normal(size=len(people))).mask(generator.random(len(people)) < 0.1),
        sex=generator.choice(["f", "m"], len(people)),
        w=generator.uniform(1, 3, len(people)) if weights else 1.0,
    )
    complete = people.dropna().assign(y=lambda frame: np.log(frame["y"]), male=lambda frame: frame["sex"] == "m")
    sums = complete[["y", "male"]].mul(complete["w"], axis=0).assign(w=complete["w"]).groupby(level=0).sum()
    means = groups.assign(y=sums["y"] / sums["w"], male=sums["male"] / sums["w"], w=sums["w"])
    options = ROLES | {"cluster": "state", "effects": 3}
    with pytest.warns(didml.DidmlWarning, match="people within groups"):
        fit = didml.switching("log(y) ~ x + sex", people, weights=weights, **options)
    pd.testing.assert_frame_equal(fit.tidy(), didml.switching("y ~ x + male", means, weights="w", **options).tidy())
    with pytest.raises(didml.DataError, match="cluster='sex' differs between rows"):
        didml.switching("y ~ 1", people, cluster="sex", **ROLES)


def test_the_default_standard_error_ignores_shocks_that_the_covariates_remove():
    data = doses(300).assign(
        region=lambda frame: 1 * (frame.groupby("unit")["d"].transform("nunique") + frame["unit"] % 3 > 2)
    )
    shocked, formula = data.eval("y = y + 500 * region * time"), "y ~ C(region):C(time)"
    plain, fit = (
        didml.switching(formula, table, effects=2, **ROLES | {"inference": "auto"}) for table in (data, shocked)
    )
    pd.testing.assert_frame_equal(fit.tidy(), plain.tidy())
    with pytest.warns(didml.DidmlWarning, match="authors' programs, which can overstate"):
        authors = didml.switching(formula, shocked, effects=2, **ROLES)
    assert authors.overall.std_error > 2 * fit.overall.std_error


def test_the_default_influence_is_the_derivative_but_for_small_sample_factors():
    unit, time = np.divmod(np.arange(2400 * 4), 4)
    start, baseline, generator = np.array([9, 2, 3])[unit % 3], unit // 3 % 2, np.random.default_rng(0)
    x = generator.normal(size=len(unit)) + 3 * time * (start < 9)
    data = pd.DataFrame({"unit": unit, "time": time, "x": x, "d": baseline + (time >= start)})
    data["y"] = data["d"] + 20 * x + generator.normal(size=len(unit))
    options = ROLES | {"inference": "auto", "weights": "w"}
    estimates = parts.estimates(didml.switching("y ~ x", data.assign(w=1), **options))
    assert not estimates.calibrated
    # The authors' variance holds the switchers' shares fixed, so the direction leaves their weights' totals alone.
    direction = pd.Series(generator.normal(size=2400))
    direction -= direction.groupby(direction.index % 6).transform("mean")
    up, down = (
        didml.switching("y ~ x", data.assign(w=1 + h * direction[unit].values), **options) for h in (1e-4, -1e-4)
    )
    slope = (up.tidy()["estimate"] - down.tidy()["estimate"]) / 2e-4
    np.testing.assert_allclose(estimates.influence @ direction[estimates.sampling.unit_ids], slope, atol=3e-4)


def test_stata_keeps_the_treatment_of_rows_without_a_weight_or_an_outcome():
    data = doses().assign(w=lambda frame: frame["w"].mask(frame.index % 9 == 0))
    found = didml.stata("did_multiplegt_dyn y unit time d, effects(2) weight(w) graph_off", data).table()
    expected = didml.switching("y ~ 1", data, weights="w", effects=2, placebos=0, **ROLES).tidy().query("event >= 0")
    np.testing.assert_allclose(found["b"][:2], expected["estimate"])
    people = pd.concat([data, data.assign(y=np.nan).query("unit < 30"), data]).query("unit != 1")
    again = didml.stata("did_multiplegt_dyn y unit time d, effects(2) weight(w) graph_off", people).table()
    once = didml.stata("did_multiplegt_dyn y unit time d if unit != 1, effects(2) weight(w) graph_off", data).table()
    np.testing.assert_allclose(again, once)
    first_stage = didml.stata("did_multiplegt_dyn d unit time d, graph_off", doses(levels=2)).table()
    assert first_stage.loc["Effect_1", "b"] == pytest.approx(1)


def test_a_cohort_that_adopts_in_a_period_without_rows_is_flagged():
    with pytest.warns(didml.DidmlWarning, match="period in which cohort 4 adopts"):
        didml.switching("y ~ 1", pulses().query("time != 4"), **ROLES | {"treatment": None, "cohort": "start"})
