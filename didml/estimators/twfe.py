"""Two-way and three-way fixed-effects regressions, as baselines."""

from dataclasses import replace
from typing import Any

import numpy as np

from didml._types import Floats, Mask
from didml.cells import base_events
from didml.data.dataset import Dataset
from didml.data.limits import check_memory
from didml.errors import DataError, Notes, check_choice, count, examples
from didml.estimators.base import Estimator, EventRows, Linearization, Problem, Solution
from didml.estimators.regression.engines import ENGINES
from didml.estimators.regression.estimability import collinear_with
from didml.estimators.regression.fixed_effects import (
    Regression,
    adjusted_outcome,
    effect_groups,
    regress,
    regression_response,
)
from didml.estimators.regression.solution import ABSORBED_REMEDY
from didml.events import event_time
from didml.inference.estimates import Estimates
from didml.options import Spec
from didml.traits import Traits

# Each event time is a dense column, so more than this points to a time column that is too fine.
_MAX_EVENTS = 2_000


class TWFE(Estimator):
    """One regression on the treatment indicator, or on an indicator for each event time."""

    name = "twfe"
    traits = Traits(
        by_cohort=False,
        needs_untreated=False,
        pooled_regression=True,
        placebos="mixtures with other event times' effects",
        crosscheck="regression",
    )

    def __init__(self, spec: Spec) -> None:
        super().__init__(spec)
        check_choice("event_study", spec.settings["event_study"], (False, True))
        check_choice("engine", spec.settings["engine"], ENGINES)

    def solve(self, problem: Problem) -> Solution:
        data, spec, notes = problem.data, self.spec, self.notes
        by_unit, kind = spec.unit_effects, "event" if spec.settings["event_study"] else "simple"
        events, regressors = _regressors(data, spec, kind)
        effects = effect_groups(data, by_unit)
        regression = regress(data, regressors, effects, spec.settings["engine"])
        reference = _references(data, spec, events, regression)
        null_space = regression.null_space(regressors, np.pad(reference, (0, len(data.covariate_names))))
        each_event, names = np.eye(len(events)), np.array(data.covariate_names, dtype=object)
        identified, confounders = null_space.estimable(each_event), null_space.confounders(each_event)[:, len(events) :]
        if not identified[events >= 0].any():
            raise _unidentified(names[confounders[events >= 0].any(axis=0)].tolist(), problem.prepared.losses, spec)
        status = np.where(
            reference, "reference", np.where(identified, "ok", [collinear_with(names[at]) for at in confounders])
        )
        if kind == "event":
            _note_normalisation(data, events[reference], notes)
            _note_missing(events[~identified], names[confounders.any(axis=0)].tolist(), notes)
        _note_covariates(data, regression, len(events), notes)
        _note_design(data, spec, notes)

        rows = np.argsort(events) if kind == "event" else np.arange(1)
        known = identified[rows]
        columns = {"status": status[rows].tolist()} if kind == "event" else None
        return Solution(
            title=f"{'Two' if spec.eligible is None else 'Three'}-way fixed effects ({spec.settings['engine']})",
            rows=EventRows(events[rows], columns, pooled=kind == "simple"),
            values=np.where(known, regression.coefficients[rows], np.nan),
            influence=regression.influence[rows] * known[:, None],
            linearization=Linearization(
                lambda shocks: regression_response(
                    shocks, regression, effects, regression.transform[rows] * known[:, None]
                ),
                lambda: adjusted_outcome(data, regression, null_space, regressors, effects),
            ),
            design=_design(spec, by_unit),
        )

    def result_fields(self, problem: Problem, estimates: Estimates) -> dict[str, Any]:
        return {"_data": problem.data}


class ThreeWayFE(TWFE):
    """The same with cohort-by-period and eligibility-by-period effects, which the data's eligibility brings in."""

    name = "three_way_fe"
    traits = replace(TWFE.traits, triple=True)


def _regressors(data: Dataset, spec: Spec, kind: str) -> tuple[Floats, Floats]:
    """The indicators' event times; and the indicators, then the covariates.

    Collinearity removes the last indicators, so the cohorts' base periods come last, after the earliest leads.
    """
    cohort = data.cohort if data.eligible is None else np.where(data.eligible, data.cohort, np.inf)
    event = event_time(data.periods[data.period], cohort[data.unit])
    if kind == "simple":
        event = np.where(event < -spec.anticipation, -np.inf, np.minimum(event, 0))
    events = np.unique(event[np.isfinite(event)])[::-1]
    if len(events) > _MAX_EVENTS:
        raise DataError(
            f"There are {len(events):,} event times; the limit is {_MAX_EVENTS:,}. Use coarser periods and cohorts."
        )
    n_columns = len(events) + len(data.covariate_names)
    check_memory(
        6 * n_columns * data.n_rows, f"A regression on {n_columns:,} columns", "Use coarser periods or fewer factors."
    )
    is_base = np.isin(events, base_events(data, spec.anticipation))
    events = np.concatenate([events[~is_base], events[is_base][::-1]])
    regressors = np.vstack([event == events[:, None], data.covariates_of(np.arange(data.n_rows))])
    return events, regressors


def _references(data: Dataset, spec: Spec, events: Floats, regression: Regression) -> Mask:
    """The leads that are set to zero, as the fixed effects identify only differences between event times.

    They are the base periods, or failing those one other lead, and without never-treated units the earliest leads
    too. The indicators come first in the regression, so covariates have no say in this.
    """
    size = len(events)
    redundant = (events < -spec.anticipation) & ~regression.kept[:size] & ~regression.absorbed[:size]
    if np.inf not in data.cohort_ranges:
        return redundant
    bases = redundant & np.isin(events, base_events(data, spec.anticipation))
    return bases if bases.any() else redundant & (redundant.cumsum() == 1)


def _unidentified(confounders: list[str], losses: str, spec: Spec) -> DataError:
    remedy = "Add units that are treated later or never, seen before and after the others adopt."
    if confounders:
        remedy = ABSORBED_REMEDY
    elif spec.eligible is not None:
        remedy = f"Cohorts need both eligible and ineligible units. {remedy}"
    return DataError(
        f"The treatment is {collinear_with(confounders)}, so its effect is not identified.{losses} {remedy}"
    )


def _note_normalisation(data: Dataset, references: Floats, notes: Notes) -> None:
    references = np.sort(references)
    listed = f"event times {examples(references.tolist(), 8)} are all set to zero"
    if len(references) > 1 and np.inf not in data.cohort_ranges:
        notes.warn(
            "Nobody is never treated, so one reference period cannot tell a trend in event time from the period "
            f"effects. As a second normalisation, {listed}. Every coefficient depends on this choice."
        )
    elif len(references) > 1:
        notes.warn(f"The cohorts share no single reference period, so {listed}.")


def _note_missing(events: Floats, confounders: list[str], notes: Notes) -> None:
    if len(events):
        notes.warn(
            f"No estimate for {count(len(events), 'event time')} ({examples(np.sort(events).tolist(), 8)}): "
            f"{collinear_with(confounders)}. See `status`."
        )


def _note_covariates(data: Dataset, regression: Regression, first: int, notes: Notes) -> None:
    names = np.array(data.covariate_names, dtype=object)
    absorbed, kept = regression.absorbed[first:], regression.kept[first:]
    if absorbed.any():
        notes.warn(
            "Left out covariates that are constant or collinear with the fixed effects: "
            f"{examples(names[absorbed], 8)}. They adjust for nothing here. To give one its own trend, interact it "
            "with the period, as in x:C(year)."
        )
    if (collinear := ~kept & ~absorbed).any():
        notes.warn(f"Left out covariates that are collinear with other regressors: {examples(names[collinear], 8)}.")


def _note_design(data: Dataset, spec: Spec, notes: Notes) -> None:
    robust = "att_gt" if spec.eligible is None else "ddd"
    if (cohorts := np.count_nonzero(data.estimated_cohorts <= data.periods[-1])) > 1:
        harm = (
            "each coefficient, the leads included, mixes in effects from other event times"
            if spec.settings["event_study"]
            else "already treated units serve as comparisons and some effects can get negative weights"
        )
        notes.add(
            f"Adoption is staggered ({cohorts:,} cohorts), so this regression can mislead: if effects differ "
            f"between cohorts or over time, {harm}. Compare it with {robust}."
        )
    if spec.eligible is not None and data.covariate_names:
        notes.add(
            "With covariates, three-way fixed effects can be biased: the regression rules out trends and effects "
            "that differ with them. ddd allows both."
        )


def _design(spec: Spec, by_unit: bool) -> str:
    if spec.eligible is None:
        effects = f"{'unit' if by_unit else 'cohort'} and period"
    else:
        effects = f"{'unit' if by_unit else 'cohort-by-eligibility'}, cohort-by-period and eligibility-by-period"
    return f"{effects} effects; anticipation {spec.anticipation}"
