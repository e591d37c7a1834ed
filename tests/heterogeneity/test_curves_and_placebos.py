"""Curves, windows of event times, and sensitivity analysis of who gained."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import didml
from didml.report import page
from didml.results.heterogeneity_section import heterogeneity_steps

ROLES = {"unit": "unit", "time": "time", "cohort": "cohort"}


def learn(data, **options):
    return didml.mldid("y ~ x1", data, **ROLES, **options)


@pytest.fixture(scope="module")
def data():
    """The effect is 3 |x1|, and trends are parallel."""
    table = didml.simulate.staggered(3000, effect="constant", periods=5).query("cohort in (0, 4)")
    table["y"] += (table["effect"] > 0) * 3 * table["x1"].abs() - table["effect"]
    steps = (2 * table["x1"]).round().clip(-4, 4)
    return table.assign(far=table["x1"].abs() > 1, size=table["x1"].abs(), cents=1e9 + 1e6 * table["x1"], steps=steps)


@pytest.fixture(scope="module")
def fit(data):
    return learn(data)


def covers(table, truth):
    return ((table["band_low"] <= truth) & (truth <= table["band_high"])).all()


def test_the_band_holds_a_kink_and_the_placebo_curves_zero(fit):
    result = fit.curve("x1", by="event", min_event=None)
    table = result.tidy()
    assert list(table)[:3] == ["event", "value", "term"]
    assert covers(table, 3 * table["value"].abs() * (table["event"] >= 0))
    assert table["std_error"].median() < 0.35
    assert result.tests[0].p_value > 0.01 > result.tests[-1].p_value


def test_a_curve_ignores_the_columns_units(fit):
    plain, scaled = fit.curve("x1").tidy(), fit.curve("cents").tidy()
    np.testing.assert_allclose(scaled[["estimate", "band_low"]], plain[["estimate", "band_low"]], atol=1e-6)
    assert scaled["term"].is_unique


def test_a_curve_in_few_values_reaches_their_subgroups(fit):
    curve, groups = fit.curve("steps").tidy(), fit.subgroups("steps").tidy()
    assert curve["value"].tolist() == list(range(-4, 5))
    np.testing.assert_allclose(curve["estimate"], groups["estimate"], atol=1e-8)


def test_a_few_quiet_units_do_not_pinch_the_band():
    data = didml.simulate.staggered(600, effect="constant", periods=2)
    data["y"] = np.random.default_rng(0).normal(size=len(data))
    quiet = data.assign(y=data["y"].where(data["x1"] < 1.2, 0))
    usual, pinched = (learn(table).curve("x1").tidy()["std_error"].iloc[-1] for table in (data, quiet))
    assert 0.4 * usual < pinched < usual


def test_few_units_give_a_line_with_calibrated_inference(data):
    with pytest.warns(didml.DidmlWarning, match="a line or a parabola"):
        result = learn(data[data["unit"] < 70]).curve("size")
    table = result.tidy()
    assert np.ptp(np.diff(table["estimate"]) / np.diff(table["value"])) < 1e-8
    assert result.tests[0].calibrated


def test_a_curve_plots_above_its_distribution_and_saves(fit, tmp_path):
    result = fit.curve("x1")
    kinds = [artist.get_gid() for artist in result.plot(Figure().add_subplot()).get_children()]
    assert [kinds.count(kind) for kind in ("estimate", "band", "histogram")] == [1, 1, 2]
    result.save(tmp_path / "curve.didml")
    assert didml.load(tmp_path / "curve.didml").summary() == result.summary()


def test_placebo_slopes_find_trends_that_cancel_on_average(data, fit):
    drifting = learn(data.assign(y=data["y"] + 0.3 * data["x2"] * data["time"] * (data["cohort"] > 0)))
    assert drifting.pretest().p_value > 0.01
    sound, broken = (each.blp("~ x2", by="event", min_event=-3) for each in (fit, drifting))
    assert broken.tests[0].p_value < 1e-6 < 0.01 < sound.tests[0].p_value
    assert (broken.tests[0].name, broken.tests[0].df) == ("Test that all placebo estimates are zero", 2)
    shift = (broken.tidy()["estimate"] - sound.tidy()["estimate"])[1::2]
    np.testing.assert_allclose(shift, 0.3 * np.array([-2, -1, 1, 2]))
    assert broken.sensitivity("smoothness", 0).tidy().to_numpy() == pytest.approx(
        sound.sensitivity("smoothness", 0).tidy().to_numpy()
    )


def test_placebos_and_anticipation_are_never_pooled_with_effects(data):
    fit = learn(data, anticipation=1)
    result = fit.subgroups("far", min_event=-3)
    table = result.tidy().set_index("phase")
    assert table.index.unique().tolist() == ["placebo", "anticipation", "effect"]
    for phase, window in {"placebo": (-3, -2), "effect": (0, None)}.items():
        alone = fit.subgroups("far", min_event=window[0], max_event=window[1]).tidy()
        np.testing.assert_allclose(table.loc[phase, "estimate"], alone["estimate"])
    assert result.tests[0].df == fit.subgroups("far", by="event", min_event=-3).tests[0].df == 2


def test_a_difference_between_groups_is_the_slope_on_their_indicator(fit):
    groups = fit.subgroups("far", by="event", min_event=-3)
    slope = fit.blp("~ I(1.0 * (size > 1))", by="event", min_event=-3).sensitivity()
    assert slope.breakdown > 2
    for term in ((True, False), "True - False"):
        assert groups.sensitivity(term=term).breakdown == pytest.approx(slope.breakdown, rel=1e-5)
    assert "group True minus the effect in group False" in groups.sensitivity(term=(True, False)).target


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.curve("x3"), "2 distinct values"),
        (lambda fit: fit.curve(["x1"]), "one column"),
        (lambda fit: fit.curve("x11"), "Did you mean 'x1'"),
        (lambda fit: fit.blp(min_event=5), "event times -3, -2, 0, 1"),
        (lambda fit: fit.subgroups("far", max_event="1"), "must be a number"),
        (lambda fit: fit.blp(by="event").sensitivity(), "Lower min_event"),
        (lambda fit: fit.blp(min_event=-3).sensitivity(), 'by="event"'),
        (lambda fit: fit.blp(on="catt", by="event", min_event=-3).sensitivity(), "descriptive"),
        (lambda fit: fit.subgroups("far", by="event", min_event=-3).power(), "Pass term="),
        (lambda fit: fit.subgroups("far", by="event", min_event=-3).sensitivity(term="true"), "Did you mean 'True'"),
    ],
)
def test_bad_requests_are_refused(fit, call, message):
    with pytest.raises(didml.DataError, match=message):
        call(fit)


def test_one_term_plots_as_an_event_study_through_its_reference(fit, tmp_path):
    fit.subgroups("far", by="event", min_event=-3).save(tmp_path / "groups.didml")
    groups = didml.load(tmp_path / "groups.didml")
    lines = groups.plot(Figure().add_subplot(), term=(True, False)).get_lines()
    drawn = {
        gid: np.vstack([line.get_xydata() for line in lines if line.get_gid() == gid])
        for gid in ("estimate", "reference")
    }
    table = groups.tidy().pivot(index="event", columns="term", values="estimate")
    assert drawn["estimate"] == pytest.approx(np.column_stack([table.index, table["True"] - table["False"]]))
    assert drawn["reference"].tolist() == [[-1, 0]]


def test_the_report_has_placebos_and_leads_with_the_curve_that_matters(data, monkeypatch):
    monkeypatch.setattr(page, "image", lambda plot: "figure")
    made = [step() for step in heterogeneity_steps(didml.mldid("y ~ x2 + x3 + x1", data, **ROLES), better=None)]
    found = [panel for each in made for panel in (each if isinstance(each, list) else [each])]
    titles = {panel.title: panel for panel in found}
    assert not any(panel.reason for panel in found)
    assert titles["Placebo slopes"].lines[0].startswith("Test that all placebo estimates are zero: chi2(6)")
    assert [title for title in titles if title.startswith("Effect by")] == ["Effect by x1", "Effect by x2"]
    assert "mean slope on x1" in titles["Slope on x1, before and after adoption"].lines[0]
