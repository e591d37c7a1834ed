"""What the report says of each kind of fit."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial
from typing import Any

from didml.errors import DataError
from didml.report import page
from didml.report.page import Panel
from didml.results.base import Presentable
from didml.results.heterogeneity_section import heterogeneity
from didml.results.panels import attempt, finding, picture
from didml.results.result import Result
from didml.results.switching import SwitchingFit

_NO_SCORES = "Outcome regression has no propensity score. The less alike the covariates, the further it extrapolates."
_DIAGNOSTICS = {
    "adoption": ("Adoption", "Which cohorts are treated when."),
    "overlap": ("Overlap", "Treated units need comparison units that resemble them."),
    "balance": ("Covariate balance", "How far the comparison units' covariates are from the treated units'."),
}


def render(fit: Presentable, better: str | None = None) -> str:
    """The report's HTML. `better` is the direction of the outcome that is a gain."""
    with page.drawing():
        return page.render(fit._view(), _headline(fit), dict(sections(fit, better)))


def _headline(fit: Presentable) -> str:
    """What the overall effect is, if it can head the page."""
    if isinstance(fit, SwitchingFit):
        return "Total effect per unit of treatment"
    headlines = {"cells": "Average effect on the treated", "event": "Mean over event times", "simple": fit.title}
    return headlines.get(fit.kind, "")


def sections(fit: Any, better: str | None = None) -> Iterator[tuple[str, list[Panel]]]:
    """Each section's name and panels. A result that is no fit has one."""
    if fit.kind != "event" and not hasattr(fit, "aggregate"):
        yield "Estimates", [finding(fit, fit.title, lambda: fit)]
        return
    study = cache(lambda: fit if fit.kind == "event" else fit.aggregate("event"))
    if fit.kind == "simple":
        yield "Estimate", [finding(fit, "", lambda: fit)]
        if fit._about.spec.estimator == "twfe":
            yield "Decomposition", [finding(fit, "", fit.decompose)]
    yield "Event study", [finding(fit, "", study)]
    if fit.kind != "simple":
        if hasattr(fit, "pretest"):
            yield "Pre-test", [attempt("", partial(_pretest, fit))]
        yield "Sensitivity", _sensitivity(fit, study)
    if fit.kind == "cells":
        kinds = {"cohort": "Effects by cohort", "calendar": "Effects by calendar period"}
        panels = [finding(fit, title, partial(fit.aggregate, kind)) for kind, title in kinds.items()]
        yield "Cohorts and periods", [*panels, finding(fit, fit.title, lambda: fit)]
    if hasattr(fit, "diagnostics"):
        yield "Diagnostics", _diagnostics(fit)
    if hasattr(fit, "catt"):
        yield "Heterogeneity", heterogeneity(fit, better)


def _pretest(fit: Any) -> Panel:
    test = fit.pretest()
    if test.reason:
        return Panel(lines=(test.summary(),))
    guide = "A small p-value is evidence against parallel trends before adoption. A large one does not prove them."
    panel = finding(fit, "", fit.pretrends) if hasattr(fit, "pretrends") else Panel(lines=(test.summary(),))
    return replace(panel, guide=guide)


def _sensitivity(fit: Presentable, study: Callable[[], Result]) -> list[Panel]:
    panels = [
        finding(fit, "Violations relative to those before adoption", lambda: study().sensitivity()),
        finding(fit, "Departures from a linear trend", lambda: study().sensitivity("smoothness")),
        finding(fit, "Power of the pre-test", lambda: study().power()),
    ]
    reasons = {panel.reason for panel in panels}
    return [Panel(reason=panels[0].reason)] if len(reasons) == 1 and panels[0].reason else panels


def _diagnostics(fit: Any) -> list[Panel]:
    try:
        diagnostics = fit.diagnostics()
    except DataError as error:
        return [Panel(reason=str(error))]
    table, shown = diagnostics.tidy(), dict(_DIAGNOSTICS)
    if table.empty or not fit._data.covariate_names:
        del shown["overlap"], shown["balance"]
    elif table["propensity_max"].isna().all():
        del shown["balance"]
        shown["overlap"] = ("Overlap", _NO_SCORES)
    panels = [picture(*words, partial(diagnostics.plot, kind)) for kind, words in shown.items()]
    if table.empty:
        return panels
    if not fit._data.covariate_names:
        panels.append(Panel("Overlap and balance", reason="The fit has no covariates."))
    return [*panels, Panel("By cell", table=table.dropna(axis=1, how="all"))]
