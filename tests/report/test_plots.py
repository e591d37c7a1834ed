"""What the plots draw equals what the tables say."""

import io
import subprocess
import sys

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

import didml
from didml.report.labels import factors

pytestmark = pytest.mark.filterwarnings("ignore::didml.DidmlWarning")
COLUMNS = {"unit": "unit", "time": "time", "cohort": "cohort"}
RESULTS = {
    "cells": lambda fit: fit,
    **{kind: lambda fit, kind=kind: fit.aggregate(kind) for kind in ("event", "cohort", "calendar", "simple")},
    "blp": lambda fit: fit.blp(),
    "gates": lambda fit: fit.gates(),
    "clan": lambda fit: fit.clan(["x1", "x2"]),
    "subgroups": lambda fit: fit.subgroups("region"),
    "blp by event": lambda fit: fit.blp(by="event"),
    "gates by event": lambda fit: fit.gates(by="event"),
    "clan by event": lambda fit: fit.clan(["x1", "x2"], by="event"),
    "subgroups by event": lambda fit: fit.subgroups("region", by="event"),
}


@pytest.fixture(scope="module")
def data():
    table = didml.simulate.staggered(400)
    table["region"] = np.array(["_north", r"$\oops$"])[table["x3"]]
    table.attrs["labels"] = {"y": "Pay in $ or $", "x1": "_Age", "time": "Year"}
    return table


@pytest.fixture(scope="module")
def fit(data):
    return didml.mldid("y ~ x1 + x2", data, **COLUMNS)


@pytest.fixture
def ax():
    return Figure(layout="constrained").add_subplot()


def drawn(ax, gid):
    """The x and y of all lines of one kind."""
    return np.vstack([np.empty((0, 2)), *(line.get_xydata() for line in ax.lines if line.get_gid() == gid)]).T


def test_the_anticipation_window_is_shaded(ax):
    fit = didml.att_gt("y ~ 1", didml.simulate.staggered(400, periods=7), **COLUMNS, anticipation=2)
    (shade,) = [patch for patch in fit.aggregate("event").plot(ax).patches if patch.get_gid() == "anticipation"]
    corners = ax.transData.inverted().transform(shade.get_verts())
    assert (corners[:, 0].min(), corners[:, 0].max()) == pytest.approx((-2.5, -0.5))


def rendered(ax):
    """The SVG, in which text that was taken for mathematics is broken up."""
    svg = io.StringIO()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(svg, format="svg")
    return svg.getvalue()


def ticks(axis):
    return [label.get_text() for label in axis.get_ticklabels()]


@pytest.mark.parametrize("name", RESULTS)
def test_points_intervals_and_bands_equal_the_table(fit, ax, name):
    result = RESULTS[name](fit)
    assert result.plot(ax=ax) is ax
    rows, along = result.tidy().dropna(subset="std_error").sort_values("estimate"), int(not ax.yaxis_inverted())
    order = np.argsort(drawn(ax, "estimate")[along])
    points = drawn(ax, "estimate")[:, order]
    np.testing.assert_allclose(points[along], rows["estimate"])
    for kind in ("conf", "band"):
        segments = drawn(ax, kind).reshape(2, -1, 3)[:, order]
        np.testing.assert_allclose(segments[along, :, :2], rows[[f"{kind}_low", f"{kind}_high"]])
        np.testing.assert_allclose(segments[1 - along, :, 0], points[1 - along])
    key = next((key for key in ("time", "event", "cohort") if key in rows), None)
    if key:
        np.testing.assert_array_equal(points[0].round(), rows[key])
    elif ax.yaxis_inverted():
        np.testing.assert_array_equal(points[1], rows.index)


@pytest.mark.parametrize("by", [None, "event"])
def test_the_toc_curve(fit, ax, by):
    result = fit.rate(by=by)
    rows = result.tidy().dropna(subset="quantile")
    np.testing.assert_allclose(drawn(result.plot(ax), "estimate").T, rows[["quantile", "estimate"]])
    ribbons = np.vstack([item.get_paths()[0].vertices for item in ax.collections if item.get_gid() == "conf"])
    assert np.isin(rows[["conf_low", "conf_high"]].dropna(), ribbons[:, 1]).all()


@pytest.mark.parametrize(("name", "key"), [("cells", "cohort"), ("blp", "term"), ("clan by event", "term")])
def test_a_new_figure_has_a_panel_for_each_cohort_or_slope(fit, name, key):
    result = RESULTS[name](fit)
    figure, groups = result.plot().figure, result.tidy().dropna(subset="std_error").groupby(key, sort=False)
    pyplot.close(figure)
    for panel, (_, rows) in zip(figure.axes, groups, strict=True):
        np.testing.assert_allclose(drawn(panel, "estimate")[int(name != "blp")], rows["estimate"])
    assert (len({(*panel.get_xlim(), *panel.get_ylim()) for panel in figure.axes}) == 1) == (name == "cells")


def test_subgroups_without_treated_units_are_not_drawn(data, ax):
    fit = didml.mldid("y ~ x1", data.assign(kind=data["x3"].where(data["cohort"] > 0, data["unit"] % 3)), **COLUMNS)
    assert ticks(fit.subgroups("kind").plot(ax).yaxis) == ["0", "1"]


def test_a_far_intercept_does_not_squeeze_the_slopes(fit, ax):
    assert ticks(fit.blp("~ I(x1 + 1000)").plot(ax).yaxis) == ["I(x1 + 1000)"]
    assert "intercept" in ax.get_legend().texts[0].get_text()


def test_reference_and_missing_cells_are_marked(data, ax):
    didml.att_gt("y ~ 1", data.query("not (cohort == 3 and time == 4)"), **COLUMNS).plot(ax)
    np.testing.assert_array_equal(drawn(ax, "reference").round(), [[1, 2, 3], [0, 0, 0]])
    assert drawn(ax, "missing")[0].round().tolist() == [4]
    assert {"Reference", "No estimate", "95% uniform band"} <= {text.get_text() for text in ax.get_legend().texts}


@pytest.mark.parametrize(
    ("periods", "names"),
    [
        (pd.period_range("2005Q1", periods=4, freq="Q"), ["2005Q2", "2005Q3", "2005Q4"]),
        (pd.date_range("2005-11", periods=4, freq="MS"), ["2005-12", "2006-01", "2006-02"]),
        (pd.CategoricalIndex(["c", "b", "d", "a"], ["c", "b", "d", "a"], ordered=True), ["b", "d", "a"]),
    ],
)
def test_periods_label_the_axis_in_order(data, ax, periods, names):
    table = data.assign(
        time=periods[data["time"] - 1], cohort=pd.Series(periods[data["cohort"] - 1]).where(data["cohort"] > 0)
    )
    result = didml.att_gt("y ~ 1", table, **COLUMNS).aggregate("calendar")
    np.testing.assert_allclose(drawn(result.plot(ax), "estimate"), [[0, 1, 2], result.tidy()["estimate"]])
    assert ticks(ax.xaxis) == names


def test_many_cohorts_make_a_grid(ax):
    many = didml.att_gt("y ~ 1", didml.simulate.staggered(200, periods=12), **COLUMNS)
    table = many.tidy()
    cells = many.plot(ax).collections[0].get_array()
    np.testing.assert_allclose(cells, table.pivot(index="cohort", columns="time", values="estimate"))
    flagged = table.query("band_low > 0 or band_high < 0")
    np.testing.assert_array_equal(drawn(ax, "band").T, flagged[["time", "cohort"]] - [1, 2])


def test_the_users_text_stays_text(fit, ax):
    svg = rendered(fit.subgroups("region", by="event").plot(ax))
    assert all(f">{text}<" in svg for text in ("_north", r"$\oops$", "Effect on Pay in $ or $"))
    assert len(ax.legend().texts) == 4


def test_terms_are_shown_by_their_labels(fit, ax):
    assert ticks(fit.blp("~ x1 + C(x4) + x1:x2").plot(ax).yaxis) == [
        "Intercept",
        "_Age",
        "x4 = 1",
        "_Age \N{MULTIPLICATION SIGN} x2",
    ]
    assert factors("C(a:b)[T.c:d]:e[1]", ["a:b", "e[1]"]) == [("a:b", "c:d"), ("e[1]", None)]


def test_new_axes_leave_the_settings_alone(fit):
    pyplot.close(pyplot.figure())
    settings, figures = dict(matplotlib.rcParams), len(pyplot.get_fignums())
    ax = fit.plot()
    assert (dict(matplotlib.rcParams), len(pyplot.get_fignums())) == (settings, figures + 1)
    pyplot.close(ax.figure)
    with pytest.raises(didml.DataError, match="Did you mean kind='paths'"):
        fit.plot("paths")


def test_overlap_mirrors_the_groups(fit, ax):
    treated, comparison = fit.diagnostics().plot("overlap", ax).containers
    assert (treated.datavalues.sum(), comparison.datavalues.sum()) == pytest.approx((1, -1))


def test_overlap_without_a_propensity_score(data, ax):
    diagnostics = didml.att_gt("y ~ x1", data, method="reg", **COLUMNS).diagnostics()
    assert "no propensity score" in diagnostics.plot("overlap", ax).get_title()
    assert drawn(ax, "before")[0] == pytest.approx(diagnostics.balance()["before"].abs().mean())
    ax.clear()
    didml.att_gt("y ~ 1", data, method="reg", **COLUMNS).diagnostics().plot("overlap", ax)
    assert "no covariates" in ax.texts[0].get_text()


def test_balance(fit, ax):
    diagnostics = fit.diagnostics()
    table = diagnostics.balance().set_index("covariate")[["before", "after"]].abs().groupby("covariate").mean()
    table = table.rename({"x1": "_Age"}).loc[ticks(diagnostics.plot("balance", ax).yaxis)]
    for stage in table:
        np.testing.assert_allclose(drawn(ax, stage)[0], table[stage])


def test_adoption(fit, ax):
    diagnostics = fit.diagnostics()
    treated = diagnostics.plot("adoption", ax).collections[0].get_array() == 2
    np.testing.assert_array_equal(treated, np.triu(np.ones((4, 4)), 1))
    assert [int(text.get_text()) for text in ax.texts] == diagnostics.adoption().to_numpy().ravel().tolist()
    assert ax.get_xlabel() == "Year"


def test_paths_pass_through_zero_in_the_base_period(fit, ax):
    catt = fit.catt()
    means = pd.concat([catt.groupby("event")["catt"].mean(), pd.Series({-1: 0.0})]).sort_index()
    np.testing.assert_allclose(drawn(fit.plot(ax, kind="paths"), "mean"), [means.index, means])
    for path in ax.collections[0].get_segments():
        assert [-1, 0] in path.tolist()
        assert np.isin(path[path[:, 0] != -1, 1], catt["catt"]).all()


def test_distribution(fit, ax):
    steps = [patch.get_data() for patch in fit.plot(ax, kind="distribution").patches if patch.get_gid()]
    for step, (_, own) in zip(steps, fit.catt().query("event >= 0").groupby("event")["catt"], strict=True):
        np.testing.assert_allclose(step.values * len(own), np.histogram(own, step.edges)[0])
        assert step.values.sum() == pytest.approx(1)


def test_distribution_over_many_event_times(ax):
    long = didml.mldid("y ~ x1", didml.simulate.staggered(200, periods=6), **COLUMNS)
    (medians,) = (item for item in long.plot(ax, kind="distribution").collections if item.get_gid() == "median")
    expected = long.catt().query("event >= 0").groupby("event")["catt"].median()
    np.testing.assert_allclose([segment[0, 1] for segment in medians.get_segments()], expected)


def test_the_heatmap_rises_with_the_driver_of_the_effect(fit, ax):
    values = fit.clan(["x1", "x2"]).plot(ax, kind="heatmap").collections[0].get_array()
    assert ticks(ax.yaxis) == ["_Age", "x2"]
    assert values[0, 0] < -1 < 1 < values[0, -1]


def test_event_studies_side_by_side(fit, data, ax):
    other = didml.att_gt("y ~ 1", data, **COLUMNS).aggregate("event", max_event=1)
    didml.plot_event_studies({"_first": fit, "$2$": other}, ax)
    rows = pd.concat([fit.aggregate("event").tidy(), other.tidy()]).dropna(subset="std_error")
    places, values = drawn(ax, "estimate")
    np.testing.assert_allclose([places.round(), values], rows[["event", "estimate"]].T)
    assert len(set(places)) == len(places)
    svg = rendered(ax)
    assert ">_first<" in svg and ">$2$<" in svg


def test_a_list_of_fits_gets_distinct_names(data, ax):
    didml.plot_event_studies([didml.att_gt(formula, data, **COLUMNS) for formula in ("y ~ 1", "y ~ x1")], ax)
    assert ax.get_legend_handles_labels()[1][:2] == ["y ~ 1", "y ~ x1"]


def test_event_studies_refuse_other_things(fit, ax):
    for fits, message in (([], "dict or list"), (fit, "dict or list"), ({"a": fit.gates()}, r"fits\['a'\].*'gates'")):
        with pytest.raises(didml.DataError, match=message):
            didml.plot_event_studies(fits, ax)


def test_importing_didml_loads_no_output_library():
    code = "import sys, didml; assert not {'matplotlib', 'jinja2', 'maketables'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
