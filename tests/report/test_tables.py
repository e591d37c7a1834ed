"""Results as text, and in maketables' LaTeX, HTML and Word."""

import html

import maketables
import numpy as np
import pandas as pd
import pyfixest
import pytest

import didml
from didml.inference.wald import WaldTest
from didml.report import text

pytestmark = pytest.mark.filterwarnings("ignore::didml.DidmlWarning")
COLUMNS = {"unit": "unit_id", "time": "time", "cohort": "cohort"}
TIMES = "\N{MULTIPLICATION SIGN}"
LATEX = {
    "Pay_net ($)": r"Pay\_net (\$)",
    "R&D: 5% [real]": r"R\&D: 5\% {[}real{]}",
    "<script>": r"\textless{}script\textgreater{}",
    "a:b[c]": "a:b{[}c{]}",
    r"\input{x} #1": r"\textbackslash{}input\{x\} \#1",
    "x_2": r"x\_2",
    "odd:name": "odd:name",
    "region = a:b[c]": "region = a:b{[}c{]}",
    "by: unit_id": r"by: unit\_id",
}


@pytest.fixture(scope="module")
def data():
    table = didml.simulate.staggered(300).rename(columns={"x2": "x_2", "x5": "odd:name", "unit": "unit_id"})
    table["region"] = np.array(["<script>", "a:b[c]", r"\input{x} #1"])[table["unit_id"] % 3]
    table.attrs["labels"] = {"y": "Pay_net ($)", "x1": "R&D: 5% [real]"}
    return table


@pytest.fixture(scope="module")
def fit(data):
    return didml.mldid("y ~ x1 + x_2", data, **COLUMNS)


@pytest.fixture(scope="module")
def ols(data):
    return pyfixest.feols("y ~ x1 * x_2 + C(x3)", data)


@pytest.fixture(scope="module")
def awkward(fit, ols):
    models = [ols, fit.blp("~ x1 + x_2 + `odd:name` + C(region)"), fit.subgroups("region"), fit.clan(["odd:name"])]
    return maketables.ETable(models, model_stats=["N", "se_type"])


def word_rows(table):
    return [[cell.text for cell in row.cells] for row in table.make("docx").tables[0].rows]


def test_every_kind_of_result_shows_its_estimates(fit, ols):
    results = [fit, *map(fit.aggregate, ("event", "cohort", "calendar", "simple"))]
    for by in (None, "event"):
        results += [fit.blp(by=by), fit.gates(by=by), fit.clan(["x1"], by=by), fit.rate(by=by)]
        results.append(fit.subgroups("region", by=by))
    shown = maketables.ETable([ols, *results], coef_fmt="b:.6f se:.6f").df.loc["coef"]
    for column, result in enumerate(results, 1):
        rows = result.tidy().dropna(subset="std_error")
        expected = [f"{b:.6f} {se:.6f}" for b, se in zip(rows["estimate"], rows["std_error"], strict=True)]
        assert sorted(cell for cell in shown.iloc[:, column] if cell and not cell.endswith("-")) == sorted(expected)


def test_terms_share_rows_with_pyfixest(fit, ols):
    rows = word_rows(maketables.ETable([ols, fit.blp("~ x1 * x_2 + C(x3)")]))
    names = ["R&D: 5% [real]", "x_2", "x3=1", f"R&D: 5% [real] {TIMES} x_2", "Intercept"]
    assert [row[0] for row in rows[2:7]] == names
    assert all(all(row) for row in rows[2:7])


def test_text_stays_text_in_latex(awkward):
    source = awkward.make("tex")
    assert [escaped for escaped in LATEX.values() if escaped not in source] == []
    assert source.isascii()


def test_text_stays_text_in_html(awkward):
    source = awkward.make("html")
    assert [words for words in LATEX if f">{html.escape(words)}<" not in source] == []
    assert "<script>" not in source


def test_text_stays_text_in_word(awkward):
    assert set(LATEX) <= {cell for row in word_rows(awkward) for cell in row}


def test_the_users_own_labels_and_latex_are_left_alone(fit, monkeypatch):
    source = maketables.ETable([fit.blp()], labels={"x_2": r"$\beta_2$"}, keep=["x_2"]).make("tex")
    assert r"$\beta_2$ &" in source and "Intercept" not in source
    monkeypatch.setattr(maketables.MTable, "DEFAULT_LABELS", {"x_2": "Schooling"})
    assert "Schooling &" in maketables.ETable([fit.blp()]).make("tex")


def test_statistics_and_intervals(fit):
    event = fit.aggregate("event")
    table = maketables.ETable([event], coef_fmt="ci95l:.3f bandu:.3f").df.droplevel(0).iloc[:, 0]
    last = event.tidy().iloc[-1]
    assert table["event 2"] == f"{last['conf_low']:.3f} {last['band_high']:.3f}"
    assert (table["Observations"], table["Units"]) == ("1,200", "300")
    assert float(table["Overall"]) == pytest.approx(event.overall.estimate, abs=5e-4)


def test_regressions_name_their_fixed_effects(data):
    options = {"engine": "linearmodels", **COLUMNS}
    models = [didml.twfe("y ~ 1", data, **options), didml.three_way_fe("y ~ 1", data, eligible="x3", **options)]
    rows = {row[0]: row[1:] for row in word_rows(maketables.ETable(models))}
    assert (rows["unit_id"], rows["time"], rows[f"x3 {TIMES} time"]) == (["x", "x"], ["x", "-"], ["-", "x"])


@pytest.mark.parametrize(
    ("estimates", "errors", "shown"),
    [
        ([-2e-6, 1.25], [0.5, 0.1], ["0.0000", "1.2500"]),
        ([-11887.2, -3146.0365], [2000, 900], ["-11,887", "-3,146"]),
        ([-11887.2, 1.5], [2000, 0.3], ["-11,887.200", "1.500"]),
        ([0.5, 2.341e-4], [0.1, 1e-4], ["0.500000", "0.000234"]),
        ([0.5, 2e-6], [0.1, 1e-6], ["5.000e-01", "2.000e-06"]),
        ([0.5, 0], [0.1, np.nan], ["0.5000", "0.0000"]),
    ],
)
def test_a_column_has_one_notation(estimates, errors, shown):
    assert text.as_strings(pd.DataFrame({"estimate": estimates, "std_error": errors}))["estimate"].tolist() == shown


def test_a_long_fit_prints_its_ends_without_inference_for_the_rest():
    data = didml.simulate.staggered(60, periods=13)
    fit = didml.att_gt("y ~ 1", data, unit="unit", time="time", cohort="cohort", inference="calibrated")
    summary = fit.summary()
    assert "multiples" not in vars(fit._estimates) and "band_low" not in summary
    table = fit.tidy()
    assert f"Showing 30 of {len(table)} rows" in summary and text.describe_overall(fit.overall, 0.95) in summary
    assert all(f"{end:.4f}" in summary for end in table["conf_low"].tail(15).dropna())


def test_long_tables_show_their_ends():
    lines = text.format_table(pd.DataFrame({"event": range(5000)})).split("\n")
    assert (len(lines), lines[1].strip(), lines[-2].strip()) == (33, "0", "4999")
    assert lines[-1].startswith("Showing 30 of 5,000 rows")


def test_no_p_value_is_zero():
    assert WaldTest("Test", 12345.6, 2, 0.0).summary() == "Test: chi2(2) = 12,345.60, p < 0.0001"
