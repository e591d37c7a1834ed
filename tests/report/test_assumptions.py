"""With few clusters, every output shows the calibrated numbers and marks the rows that rest on one or two."""

from html import unescape

import maketables
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import didml
from didml.cli import main
from didml.inference.estimates import Estimates
from didml.report import text
from didml.results.sections import render
from tests.report.test_plots import drawn

pytestmark = pytest.mark.filterwarnings("ignore::didml.DidmlWarning")
COLUMNS = {"unit": "unit", "time": "time", "cohort": "cohort"}


@pytest.fixture(scope="module")
def states():
    """One state adopts in period 3, and ten in period 5: only the first reaches event times 2 and 3."""
    table = pd.MultiIndex.from_product([range(40), range(1, 7)], names=["unit", "time"]).to_frame(index=False)
    cohorts = np.repeat([3, 5, 0], [1, 10, 29])
    return table.assign(cohort=cohorts[table["unit"]], y=np.random.default_rng(0).normal(size=len(table)))


@pytest.fixture(scope="module")
def fit(states):
    return didml.att_gt("y ~ 1", states, **COLUMNS)


@pytest.fixture(scope="module")
def study(fit):
    return fit.aggregate("event")


def test_the_summary_marks_those_rows(study):
    assert study.tidy()["event"][study.lone].tolist() == [2, 3]
    summary = study.summary()
    assert [line.split()[0] for line in summary.splitlines() if text.LONE in line] == ["2", "3", text.LONE]
    assert "calibrated (as cohort 3 has only 1 unit" in summary
    assert study._repr_html_().count(text.LONE) == 3


def test_a_single_treated_state_is_said_once(states):
    summary = didml.att_gt("y ~ 1", states.query("cohort != 5"), **COLUMNS).summary()
    assert "Every estimate rests on one or two clusters" in summary and text.LONE not in summary


def test_asymptotic_inference_marks_nothing(states):
    study = didml.att_gt("y ~ 1", states, **COLUMNS, inference="asymptotic").aggregate("event")
    assert not study.lone.any() and text.LONE not in study.summary()
    assert "asymptotic" in study.summary()


def test_plots_ring_them_and_draw_calibrated_intervals(fit, study):
    rows = study.tidy().dropna(subset="std_error")
    for ax in (study.plot(Figure().add_subplot()), didml.plot_event_studies([fit], Figure().add_subplot())):
        np.testing.assert_allclose(drawn(ax, "lone").T, rows.query("event >= 2")[["event", "estimate"]])
        np.testing.assert_allclose(drawn(ax, "conf")[1].reshape(-1, 3)[:, :2], rows[["conf_low", "conf_high"]])
        assert any("1 or 2 clusters" in label.get_text() for label in ax.get_legend().texts)
    assert not np.allclose(rows["conf_high"] - rows["estimate"], 1.96 * rows["std_error"], rtol=0.01)


def test_tables_list_them_and_take_calibrated_p_values(fit, study):
    table = maketables.ETable([study, fit], coef_fmt="p:.4f").df.droplevel(0)
    assert table.loc["Rows on 1 or 2 clusters"].tolist() == ["event 2, 3, overall", "cohort 3"]
    assert table.loc["event 0"].iloc[0] == f"{study.tidy().set_index('event')['p_value'][0]:.4f}"


def test_the_report_says_what_is_assumed(study, monkeypatch):
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)
    source = unescape(render(study))
    assert "The overall effect rests on one or two clusters" in source
    assert text.LONE_NOTE in source and source.count(f">{text.LONE}<") == 2


def test_a_bare_csv_names_them_on_standard_error(states, fit, tmp_path, capsys):
    states.to_csv(path := tmp_path / "states.csv", index=False)
    words = ["--unit", "unit", "--time", "time", "--cohort", "cohort", "--aggregate", "event", "--pretest"]
    assert main(["fit", str(path), "y ~ 1", *words, "--csv", "-"]) == 0
    said = capsys.readouterr().err
    assert "'event 2', 'event 3': each rests on one or two clusters" in said and fit.pretest().summary() in said


def test_a_failed_allocation_is_explained(fit, monkeypatch, tmp_path):
    def exhausted(*_):
        raise MemoryError

    for name in ("columns", "by_unit", "take", "combine"):
        monkeypatch.setattr(Estimates, name, exhausted)
    report = lambda: didml.report(fit, tmp_path / "fit.html")  # noqa: E731
    for use in (fit.tidy, fit.summary, fit.plot, fit.influence, fit.pretest, lambda: fit.aggregate("event"), report):
        with pytest.raises(didml.DataError, match="memory ran out"):
            use()


def test_a_methods_warning_points_at_its_caller(states):
    gapped = didml.att_gt("y ~ 1", states.query("not (cohort == 3 and time == 4)"), **COLUMNS)
    with pytest.warns(didml.DidmlWarning, match="goes on without") as caught:
        gapped.aggregate("event")
    assert caught[0].filename == __file__
