"""The report of a result: which sections it has, and the steps that compute them."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np

from didml._progress import progress_bar
from didml.errors import DataError, event_text
from didml.events import event_window
from didml.inference.pretest import pretest_events
from didml.inference.wald import WaldTest
from didml.report import diagnostic_plots, page, plots
from didml.report.page import Panel
from didml.results import findings
from didml.results.base import Presentable
from didml.results.cell_subsets import within_window
from didml.results.descriptive.trends import group_means
from didml.results.dose_response import DoseFit
from didml.results.fit import Fit
from didml.results.heterogeneity_section import heterogeneity_steps
from didml.results.imputation import ImputationFit
from didml.results.learned import LearnedFit
from didml.results.panels import Step, attempt, panels_or_reason, picture
from didml.results.regression import RegressionFit
from didml.results.result import Result
from didml.results.switching import SwitchingFit
from didml.results.synthetic import SyntheticFit

# The report's sections in order: the heading of each, and the steps that make its panels.
Plan = dict[str, list[Step]]
Window = tuple[float | None, float | None]
_PRETEST_GUIDE = "A small p-value is evidence against parallel trends before adoption. A large one does not prove them."
_TRENDS_GUIDE = "Means of the outcome in every period, with the fit's weights and no adjustment for covariates."


def render(
    fit: Presentable, better: str | None = None, min_event: float | None = None, max_event: float | None = None
) -> str:
    """The report's HTML. `better` is the direction of the outcome that is a gain."""
    window = min_event, max_event
    with page.drawing():
        shown = _cut(fit, window)
        plan = _plan(fit, shown, better, window)
        sections: dict[str, list[Panel]] = {heading: [] for heading in plan}
        with progress_bar(sum(map(len, plan.values())), "part", fit._about.spec.progress, "Report") as bar:
            for heading, steps in plan.items():
                for step in steps:
                    sections[heading] += panels_or_reason(step)
                    bar.update()
        found = [finding for panels in sections.values() for panel in panels for finding in panel.findings]
        found = [*findings.effect(shown, _window_sentence(window)), *found, *findings.warnings(shown)]
        calibrated = isinstance(fit, Result) and fit._estimates.calibrated
        return page.render(replace(fit._heading(), calibrated=calibrated), found, sections)


def _cut(fit: Presentable, window: Window) -> Presentable:
    """The fit with only the event times of the window."""
    if window == (None, None):
        return fit
    if isinstance(fit, Fit):
        return within_window(fit, *window)
    if isinstance(fit, RegressionFit | SwitchingFit):
        return fit.aggregate("event", *window)
    raise DataError(
        f"min_event and max_event apply to an estimator's fit, which this result ({fit.title}) is not. Pass the fit, "
        "or give the window to the method that made this result."
    )


def _window_sentence(window: Window) -> str:
    ends = [f"{word} {event_text(end)}" for word, end in zip(("from", "up to"), window, strict=True) if end is not None]
    return f"This page uses only event times {' '.join(ends)}." if ends else ""


def _plan(fit: Presentable, shown: Presentable, better: str | None, window: Window) -> Plan:
    """`shown` is the `fit` within the window."""
    plan: Plan = {}
    if isinstance(fit, Fit | RegressionFit):
        plan["Raw trends"] = [
            partial(
                picture, "", _TRENDS_GUIDE, lambda ax: diagnostic_plots.trends(group_means(fit._data, fit._about), ax)
            )
        ]
    if isinstance(fit, DoseFit):
        plan["Dose response"] = [partial(_dose_panel, fit, kind, window) for kind in ("effect", "slope", "placebo")]
    if isinstance(fit, SyntheticFit):
        plan["Synthetic control"] = [fit._cohort_panels]
    if isinstance(shown, Fit):
        return plan | _cell_sections(shown, better, window)
    if isinstance(shown, Result) and shown.kind == "event":
        has_test = isinstance(fit, RegressionFit | SwitchingFit)
        test = partial(_pretest_panel, shown, partial(_pretest_of_rows, shown)) if has_test else None
        return plan | _event_study_sections(shown, lambda: shown, test)
    if isinstance(fit, RegressionFit):
        untested = tuple(findings.earlier_trends(fit.pretest(), fit._about.spec.level))
        plan["Estimate"] = [lambda: replace(fit._panel("", lambda: fit), findings=untested)]
        if fit._about.spec.traits.decomposable:
            plan["Decomposition"] = [partial(fit._panel, "", fit.decompose)]
        # This panel has no estimates. It tells the reader how to get them.
        return plan | {"Event study": [partial(fit._panel, "", partial(fit.aggregate, "event"))]}
    return {"Estimates": [partial(fit._panel, fit.title, lambda: fit)]}


def _dose_panel(fit: DoseFit, kind: str, window: Window) -> Panel:
    panel = fit._panel(f"{kind.capitalize()} by dose", partial(fit.response, kind))
    whole = ("The fit averaged this curve over all event times, so the page's window does not apply to it.",)
    return panel if window == (None, None) else replace(panel, notes=panel.notes + whole)


def _cell_sections(fit: Fit, better: str | None, window: Window) -> Plan:
    pretest = partial(_pretest_panel, fit, fit.pretest)
    if isinstance(fit, ImputationFit):
        pretest = partial(_leads_panel, fit, window)
    plan = _event_study_sections(fit, partial(fit.aggregate, "event"), pretest)
    # One cohort's periods and cells are its event times, and its mean is the overall effect.
    if len(np.unique(fit._effects.cohort)) > 1:
        plan["Cohorts and periods"] = [
            partial(fit._panel, "Effects by cohort", partial(fit.aggregate, "cohort")),
            partial(fit._panel, "Effects by calendar period", partial(fit.aggregate, "calendar")),
            partial(_cells_panel, fit),
        ]
    elif not fit._effects.known.all():  # Only this table says why a cell has no estimate.
        plan["Cohorts and periods"] = [partial(_cells_panel, fit)]
    plan["Diagnostics"] = [lambda: fit.diagnostics()._panels()]
    if isinstance(fit, LearnedFit):
        scored = (fit._effects.event[list(fit._scores)] >= 0).any()
        nothing = partial(Panel, reason="No cell from adoption on has an estimate, so there is nothing to analyse.")
        plan["Heterogeneity"] = heterogeneity_steps(fit, better) if scored else [nothing]
    return plan


def _cells_panel(fit: Fit) -> Panel:
    """Of more cells than a page lists, only the estimates are drawn, which spares the inference for each."""
    if len(fit._keys) <= page.MAX_ROWS:
        # A fit of a special kind may draw something other than its cells.
        cells = {"_keys": fit._keys, "_estimates": fit._estimates, "_extras": fit._extras, "_overall": fit._summed_up()}
        return fit._panel(fit.title, lambda: fit._derive("", kind=fit.kind, title=fit.title, **cells))
    view = replace(fit._heading(), table=fit._keys.assign(estimate=fit._estimates.values))
    guide = f"The fit's tidy() has the standard errors and intervals of all {len(fit._keys):,} cells."
    return picture(fit.title, guide, partial(plots.cell_grid, view))


def _event_study_sections(fit: Result, event_study: Callable[[], Result], pretest: Callable[[], Panel] | None) -> Plan:
    """The event study, the pre-test if the result has one, and the sensitivity analyses."""
    study = cache(event_study)
    plan: Plan = {"Event study": [partial(fit._panel, "", study)]}
    if pretest is not None:
        plan["Pre-test"] = [partial(attempt, "", pretest)]
    return plan | {"Sensitivity": [partial(_sensitivity_panels, fit, study)]}


def _sensitivity_panels(fit: Result, study: Callable[[], Result]) -> list[Panel]:
    panels = [
        fit._panel("Violations relative to those before adoption", lambda: study().sensitivity(), findings.robustness),
        fit._panel("Departures from a linear trend", lambda: study().sensitivity("smoothness")),
        fit._panel("Power of the pre-test", lambda: study().power(), findings.missed_trend),
    ]
    if not (reason := panels[0].reason):
        return panels
    unknown = ((findings.ROBUSTNESS, "It could not be assessed. The section on sensitivity says why."),)
    # A reason that rules out all three is given once.
    if all(panel.reason == reason for panel in panels):
        return [Panel(reason=reason, findings=unknown)]
    return [replace(panels[0], findings=unknown), *panels[1:]]


def _pretest_panel(fit: Result, pretest: Callable[[], WaldTest]) -> Panel:
    test = pretest()
    found = tuple(findings.earlier_trends(test, fit._about.spec.level))
    return Panel(guide="" if test.reason else _PRETEST_GUIDE, lines=(test.summary(),), findings=found)


def _pretest_of_rows(study: Result) -> WaldTest:
    return pretest_events(study._estimates, study._keys["event"].to_numpy(), study._about.spec.anticipation)


def _leads_panel(fit: ImputationFit, window: Window) -> Panel:
    """Imputation's test has estimates of its own: the usual leads, or those of them that the window reaches."""
    if len(fit._early_events()) < 2:
        return _pretest_panel(fit, fit.pretest)
    if not (leads := int(event_window(fit._leads(None), window[0], None).sum())):
        raise DataError("The window has no event time before adoption. Lower min_event.")
    trends = fit.pretrends(leads)
    verdict = _pretest_panel(fit, lambda: trends.tests[0])
    if trends.tests[0].reason:
        return verdict
    return replace(fit._panel("", lambda: trends), guide=verdict.guide, findings=verdict.findings)
