"""Dose-response curves against plain regressions and numerical derivatives."""

import numpy as np
import pandas as pd
import pytest

import didml

pytestmark = pytest.mark.filterwarnings("ignore::didml.DidmlWarning")
ROLES = {"unit": "unit", "time": "time", "cohort": "cohort", "dose": "dose"}
AT = [1.5, 2.0, 2.5]


def simulate(size=120, seed=0):
    """The effect of dose d is d squared. The dose is zero until adoption."""
    generator = np.random.default_rng(seed)
    units = pd.DataFrame({"unit": np.arange(size), "cohort": np.resize([0, 3, 4], size)})
    units = units.assign(d=generator.uniform(1, 3, size), x=generator.normal(size=size), state=units["unit"] % 30)
    data = units.assign(w=generator.uniform(1, 2, size)).merge(pd.DataFrame({"time": [1, 2, 3, 4]}), how="cross")
    data["dose"] = data["d"] * (data["cohort"] > 0) * (data["time"] >= data["cohort"])
    return data.assign(y=data["dose"] ** 2 + data["x"] * data["time"] + generator.normal(size=len(data)))


def fit(data, formula="y ~ x", **options):
    return didml.dose_response(formula, data, **ROLES, **{"inference": "asymptotic", **options})


def estimates(curve):
    return np.append(curve.tidy()["estimate"], curve.overall.estimate)


def test_curves_equal_regressions_by_hand():
    data = simulate()
    wide, units = data.pivot(index="unit", columns="time", values="y"), data.groupby("unit").first()
    never = units["cohort"] == 0

    def polynomial(cohort, time):
        change, treated = wide[time] - wide[cohort - 1], units["cohort"] == cohort
        residual = change - np.polyval(np.polyfit(units["x"][never], change[never], 1), units["x"])
        return np.polyfit(units["d"][treated], residual[treated], 3)

    effect = (polynomial(3, 3) + polynomial(3, 4)) / 4 + polynomial(4, 4) / 2
    placebo = polynomial(3, 1) / 2 + (polynomial(4, 1) + polynomial(4, 2)) / 4
    result = fit(data, control="never")
    for kind, expected in ("effect", effect), ("slope", np.polyder(effect)), ("placebo", placebo):
        np.testing.assert_allclose(result.response(kind, AT).tidy()["estimate"], np.polyval(expected, AT))
    overall, by_cohort = result.response().overall, result.aggregate("cohort").overall
    assert (overall.estimate, overall.std_error) == pytest.approx((by_cohort.estimate, by_cohort.std_error))
    assert result.response().tests[0].p_value < 0.001


@pytest.mark.parametrize("discrete", [False, True])
def test_influence_is_the_derivative_by_each_weight(discrete):
    data = simulate().sample(frac=0.95, random_state=0)
    data["dose"] = data["dose"].round() if discrete else data["dose"]
    result, step = fit(data, weights="w", knots=1), 1e-5
    for unit in (0, 1, 2):
        up, down = (
            fit(data.assign(w=data["w"] * (1 + change * (data["unit"] == unit))), weights="w", knots=1)
            for change in (step, -step)
        )
        for kind in ("effect", "slope", "placebo"):
            curve = result.response(kind, AT)
            column = curve._estimates.sampling.unit_ids.get_loc(unit)
            influence = np.append(curve._estimates.by_unit()[:, column], curve._overall.by_unit()[:, column])
            derivative = (estimates(up.response(kind, AT)) - estimates(down.response(kind, AT))) / (2 * step)
            np.testing.assert_allclose(influence, derivative, atol=1e-7)


@pytest.mark.parametrize(("size", "cluster"), [(1500, None), (1500, "state")])
def test_calibrated_errors_are_near_the_asymptotic_ones_in_large_samples(size, cluster):
    data = simulate(size).assign(state=lambda data: data["unit"] % 150)
    one, other = (fit(data, cluster=cluster, inference=kind) for kind in ("calibrated", "asymptotic"))
    for kind in ("effect", "slope"):
        widths = [each.response(kind, AT).tidy().eval("conf_high - conf_low") for each in (one, other)]
        np.testing.assert_allclose(*widths, rtol=0.1)


def test_one_treated_state_has_an_error_for_its_slope():
    """Its cluster-robust variance is zero, and the true one is that of a regression on independent counties."""
    data = simulate(1800).query("cohort != 3 and time > 2")
    data = data[(data["cohort"] == 0) | (data["state"] == 2)]
    slope = fit(data, "y ~ x", degree=1, cluster="state", inference="auto").response("slope").overall
    doses = data.query("dose > 0")["dose"]
    assert slope.std_error == pytest.approx(np.sqrt(2 / (len(doses) * doses.var())), rel=0.3)


def test_few_doses_give_their_means():
    data = simulate().query("cohort != 3").assign(dose=lambda data: data["dose"].round())
    wide, dose = data.pivot(index="unit", columns="time", values="y"), data.groupby("unit")["dose"].max()
    means = (wide[4] - wide[3]).groupby(dose).mean()
    curve = fit(data, "y ~ 1").response()
    assert curve.tidy()["dose"].tolist() == [1, 2, 3]
    np.testing.assert_allclose(curve.tidy()["estimate"], means[1:] - means[0])


def test_a_dose_averages_the_cohorts_that_have_it():
    result = fit(simulate().assign(dose=lambda data: data["cohort"]))
    np.testing.assert_allclose(result.response().tidy()["estimate"], result.aggregate("cohort").tidy()["estimate"])
    with pytest.raises(didml.DataError, match="enough different doses for a slope"):
        result.response("slope")


def test_small_cohorts_lower_the_degree():
    data = simulate().query("cohort == 0 or (cohort == 3 and unit < 9) or unit == 2 or unit == 5")
    result = fit(data, degree=2)
    assert any("to 1 in cohort 3, to 0 in cohort 4" in note for note in result.notes)
    assert np.ptp(result.response("slope").tidy()["estimate"]) < 1e-9


def test_missing_doses_leave_only_the_curves():
    data = simulate()
    result, without = fit(data.assign(dose=data["dose"].mask(data["unit"] == 1)), control="never"), data["unit"] != 1
    assert any("missing in 1 treated unit" in note for note in result.notes)
    expected = fit(data[without], control="never").response()
    np.testing.assert_allclose(estimates(result.response()), estimates(expected))


@pytest.mark.parametrize(
    ("dose", "options", "message"),
    [
        ("dose * time", {}, "use switching"),
        ("dose * (unit != 1)", {}, "zero or negative"),
        ("dose", {"degree": 0}, "degree"),
        ("dose", {"knots": 1.5}, "knots"),
        ("dose", {"sample": "stacked"}, "sample"),
    ],
)
def test_refusals(dose, options, message):
    with pytest.raises(didml.DataError, match=message):
        fit(simulate().eval(f"dose = {dose}"), **options)


@pytest.mark.parametrize("at", [[0.5], "low", [], [np.nan], [[2.0]]])
def test_doses_outside_the_range_are_refused(at):
    with pytest.raises(didml.DataError, match="within the treated units' doses"):
        fit(simulate()).response(at=at)


def test_plot_has_the_band_above_the_doses():
    from didml.report import canvas

    ax = fit(simulate()).response().plot(canvas.detached()[1])
    assert {"estimate", "band", "conf", "histogram"} <= {artist.get_gid() for artist in ax.get_children()}
