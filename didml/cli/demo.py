"""The demonstration: what grants did to job training, and in which firms."""

import math
import os
import textwrap
from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd

import didml
from didml.cli import output
from didml.errors import DataError
from didml.report import text
from didml.results.result import Result

_FORMULA = "hrsemp ~ lemploy + lavgsal + union"
_ROLES: dict[str, Any] = {"unit": "firm", "time": "year", "cohort": "grant_year"}
_COMPLETE = ["hrsemp", "lemploy", "lavgsal"]
_INTRODUCTION = """Grants and hours of job training per employee
Michigan, 1987 to 1989 (Holzer, Block, Cheatham and Knott 1993): {firms} firms, of which {granted} got a one-year grant.
Firms applied for the grants, so these are effects only if trends are parallel given the covariates.

data = didml.datasets.job_training().dropna(subset={complete})
fit = {call}"""


def demo(arguments: dict[str, Any]) -> int:
    folder = os.path.expanduser(arguments["out"])
    try:
        os.makedirs(folder, exist_ok=True)
    except OSError as error:
        raise DataError(f"Cannot make the folder {folder!r}: {error.strerror}. Choose another with --out.") from None
    pictures = [os.path.join(folder, name) for name in ("event-study.png", "blp.png", "catt.png")]
    for path in pictures if "report" in arguments else ():
        output.check_paths({"plot": path, "report": arguments["report"]})

    data = didml.datasets.job_training().dropna(subset=_COMPLETE)
    learned, robust = didml.mldid(_FORMULA, data, **_ROLES), didml.att_gt(_FORMULA, data, **_ROLES)
    studies = {"MLDID": learned.aggregate("event"), "Doubly robust": robust.aggregate("event")}
    predictor = learned.blp(max_event=0)

    plots: list[Callable[..., object]] = [
        partial(didml.plot_event_studies, studies),
        predictor.plot,
        partial(learned.plot, kind="distribution"),
    ]
    writers: dict[str, output.Writer] = {
        path: partial(output.write_plot, plot) for path, plot in zip(pictures, plots, strict=True)
    }
    if "report" in arguments:
        writers[arguments["report"]] = partial(didml.report, learned, better="higher")
    output.write_files(writers)

    firms = data.groupby("firm")["grant_year"].first()
    blocks = [
        _INTRODUCTION.format(firms=len(firms), granted=(firms > 0).sum(), complete=_COMPLETE, call=learned.call),
        "Event study, by years since the grant: fit.aggregate('event')\n" + _side_by_side(studies),
        f"Who gained? {predictor.title} (BLP) of the effect in the grant's year: fit.blp(max_event=0)\n"
        + text.format_table(predictor.tidy()[["term", "estimate", "std_error", "p_value", "conf_low", "conf_high"]]),
        "\n".join(test.summary() for test in predictor.tests),
        f"Saved {', '.join(writers)}",
        "\n".join(textwrap.fill(sentence, 100) for sentence in _in_words(studies["MLDID"], predictor)),
    ]
    output.show("\n\n".join(filter(None, blocks)))
    return 0


def _in_words(study: Result, predictor: Result) -> list[str]:
    """The findings. Which words are used depends on the numbers."""
    events, size = study.tidy().set_index("event"), predictor.tidy().set_index("term").loc["lemploy"]

    def hours(row: Any, scale: float = 1) -> str:
        low, high = scale * row.conf_low, scale * row.conf_high
        return f"{scale * row.estimate:+.1f} hours (95% interval {low:.1f} to {high:.1f})"

    def verdict(row: Any, negative: str, unclear: str, positive: str) -> str:
        return negative if row.conf_high < 0 else positive if row.conf_low > 0 else unclear

    before, during, after = (events.loc[event] for event in (-2, 0, 1))
    moved = verdict(during, "lowered", "did not clearly change", "raised")
    lasting = verdict(after, "training was lower", "no clear effect remained", "training was still higher")
    who = verdict(size, "Small firms gained most", "Firm size made no clear difference", "Large firms gained most")
    doubt = "That casts some doubt on parallel trends."
    trends = verdict(before, doubt, "Its interval holds zero, as parallel trends requires.", doubt)
    return [
        f"In its year, a grant {moved} training per employee: {hours(during)}.",
        f"A year later, {lasting}: {hours(after)}.",
        f"{who}: at the same pay and union status, twice the employees changes the effect by "
        f"{hours(size, math.log(2))}, p = {size.p_value:.3f}.",
        f"The placebo, two years before the grant, is {hours(before)}. {trends}",
    ]


def _side_by_side(studies: dict[str, Result]) -> str:
    def cell(estimate: float, error: float) -> str:
        return "reference" if pd.isna(error) else f"{estimate:.4f} ({error:.4f})"

    columns = {}
    for name, study in studies.items():
        cells = {row.event: cell(row.estimate, row.std_error) for row in study.tidy().itertuples()}
        columns[name] = pd.Series(cells)
    table = pd.DataFrame(columns).rename_axis("event").reset_index().to_string(index=False, col_space=[11, 19, 19])
    return f"{table}\nStandard errors, clustered by firm, are in parentheses."
