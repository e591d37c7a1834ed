"""Two-way and three-way fixed-effects regressions, as baselines."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, compress
from typing import Any

import numpy as np
from scipy import sparse

from didml._types import Floats, Ints, Mask
from didml.cells import base_events
from didml.data.dataset import Dataset
from didml.data.limits import check_memory
from didml.errors import DataError, Notes, check_choice, count, examples
from didml.estimators.base import Estimator, EventRows, Linearization, Problem, Solution
from didml.estimators.regression.cohort_period_index import CohortPeriodIndex
from didml.estimators.regression.contrasts import Contrasts
from didml.estimators.regression.engines import ENGINES
from didml.estimators.regression.estimability import collinear_with
from didml.estimators.regression.fixed_effects import (
    Regression,
    adjusted_outcome,
    effect_groups,
    regress,
    regression_response,
)
from didml.estimators.regression.solution import ABSORBED_REMEDY, name_effects, note_left_out
from didml.estimators.regression.two_way import TwoWay
from didml.events import event_time
from didml.inference.estimates import Estimates
from didml.linalg import COLLINEAR, independent_columns
from didml.linalg.solves import pivoted_inverse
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
        further_effects=True,
        placebos="mixtures with other event times' effects",
        crosscheck="regression",
    )

    def __init__(self, spec: Spec) -> None:
        super().__init__(spec)
        check_choice("event_study", spec.settings["event_study"], (False, True))
        check_choice("engine", spec.settings["engine"], ENGINES)

    def solve(self, problem: Problem) -> Solution:
        data, spec, notes = problem.data, self.spec, self.notes
        kind = "event" if spec.settings["event_study"] else "simple"
        events = _events(data, spec, kind)
        rows = np.argsort(events) if kind == "event" else np.arange(1)
        fitted = (_with_further_effects if data.effects else _with_engine)(data, spec, kind, events, rows)
        identified, after = fitted.identified, events >= 0
        if not identified[after].any():
            raise _unidentified([*chain(*compress(fitted.confounders, after))], problem.prepared.losses, spec)
        lost = [collinear_with(names) for names in fitted.confounders]
        status = np.where(fitted.reference, "reference", np.where(identified, "ok", lost))
        if kind == "event":
            _note_normalisation(data, events[fitted.reference], notes)
            _note_missing(events[~identified], [*chain(*fitted.confounders)], notes)
        fitted.note_covariates(notes)
        _note_design(data, spec, notes)

        engine = "" if data.effects else f" ({spec.settings['engine']})"
        columns = {"status": status[rows].tolist()} if kind == "event" else None
        return Solution(
            title=f"{'Two' if spec.eligible is None else 'Three'}-way fixed effects{engine}",
            rows=EventRows(events[rows], columns, pooled=kind == "simple"),
            values=fitted.values,
            influence=fitted.influence,
            linearization=fitted.linearization,
            design=_design(data, spec),
        )

    def result_fields(self, problem: Problem, estimates: Estimates) -> dict[str, Any]:
        return {"_data": problem.data}


class ThreeWayFE(TWFE):
    """The same with cohort-by-period and eligibility-by-period effects, which the data's eligibility brings in."""

    name = "three_way_fe"
    traits = replace(TWFE.traits, triple=True, further_effects=False)


@dataclass(frozen=True, eq=False)
class _Coefficients:
    """A fitted regression. The first three fields describe every indicator, and the next three the reported rows."""

    reference: Mask
    identified: Mask
    confounders: list[list[str]]
    values: Floats
    influence: Floats
    linearization: Linearization
    note_covariates: Callable[[Notes], None]


def _with_engine(data: Dataset, spec: Spec, kind: str, events: Floats, rows: Ints) -> _Coefficients:
    """The regression on the usual effects, by pyfixest or linearmodels."""
    regressors, effects = _regressors(data, spec, kind, events), effect_groups(data, spec.unit_effects)
    regression = regress(data, regressors, effects, spec.settings["engine"])
    reference = _references(data, spec, events, (~regression.kept & ~regression.absorbed)[: len(events)])
    null_space = regression.null_space(regressors, np.pad(reference, (0, len(data.covariate_names))))
    each_event, names = np.eye(len(events)), np.array(data.covariate_names, dtype=object)
    identified = null_space.estimable(each_event)
    known = identified[rows]
    return _Coefficients(
        reference,
        identified,
        [names[involved[len(events) :]].tolist() for involved in null_space.confounders(each_event)],
        np.where(known, regression.coefficients[rows], np.nan),
        regression.influence[rows] * known[:, None],
        Linearization(
            lambda shocks: regression_response(
                shocks, regression, effects, regression.transform[rows] * known[:, None]
            ),
            lambda: adjusted_outcome(data, regression, null_space, regressors, effects),
        ),
        partial(_note_covariates, data, regression, len(events)),
    )


def _with_further_effects(data: Dataset, spec: Spec, kind: str, events: Floats, rows: Ints) -> _Coefficients:
    """The regression with effects after the formula's bar, by didml's solver, as neither library absorbs trends."""
    index = CohortPeriodIndex(data)
    is_event = sparse.csr_array(_pooled(index.event, spec, kind)[:, None] == events, dtype=float)
    reference = _two_way_references(index, is_event, spec, events)
    each_event = sparse.eye_array(len(events), format="csr")[:, np.flatnonzero(~reference)]
    terms = sparse.hstack([is_event @ each_event, index.effects(spec.unit_effects)], format="csr")
    regression = TwoWay(index, terms, np.ones(index.size, dtype=bool), spec.unit_effects)
    each_event.resize(len(events), regression.n_terms)
    regression.credit_covariates(each_event)
    solved = Contrasts.of(regression, each_event[rows])
    return _Coefficients(
        reference,
        regression.null_space.estimable(each_event),
        regression.confounders(each_event),
        solved.values,
        solved.influence(sparse.eye_array(len(rows), format="csr"), None, data.n_units),
        solved.linearization(),
        partial(note_left_out, [data.covariate_names[column] for column in regression.left_out]),
    )


def _pooled(event: Floats, spec: Spec, kind: str) -> Floats:
    """The event time of each indicator. Without an event study, one covers all from adoption on."""
    return np.where(event < -spec.anticipation, -np.inf, np.minimum(event, 0)) if kind == "simple" else event


def _events(data: Dataset, spec: Spec, kind: str) -> Floats:
    """The indicators' event times.

    Collinearity removes the last indicators, so the cohorts' base periods come last, after the earliest leads.
    """
    index = CohortPeriodIndex(data)
    counts = index.counts
    if data.eligible is not None:
        counts = np.bincount(index.spread(np.arange(index.size)), data.eligible[data.unit], index.size)
    event = _pooled(index.event[counts > 0], spec, kind)
    events = np.unique(event[np.isfinite(event)])[::-1]
    if len(events) > _MAX_EVENTS:
        raise DataError(
            f"There are {len(events):,} event times; the limit is {_MAX_EVENTS:,}. Use coarser periods and cohorts."
        )
    is_base = np.isin(events, base_events(data, spec.anticipation))
    return np.concatenate([events[~is_base], events[is_base][::-1]])


def _regressors(data: Dataset, spec: Spec, kind: str, events: Floats) -> Floats:
    """The indicators, then the covariates."""
    n_columns = len(events) + len(data.covariate_names)
    check_memory(
        6 * n_columns * data.n_rows, f"A regression on {n_columns:,} columns", "Use coarser periods or fewer factors."
    )
    cohort = data.cohort if data.eligible is None else np.where(data.eligible, data.cohort, np.inf)
    event = _pooled(event_time(data.periods[data.period], cohort[data.unit]), spec, kind)
    return np.vstack([event == events[:, None], data.covariates_of(np.arange(data.n_rows))])


def _two_way_references(index: CohortPeriodIndex, is_event: sparse.csr_array, spec: Spec, events: Floats) -> Mask:
    """`_references` from the regression on unit and period effects alone. Further effects have no say in them."""
    if not (events < -spec.anticipation).any():
        return np.zeros(len(events), dtype=bool)
    data, size = index.data, len(events)
    plain = replace(data, effects=(), covariates=data.covariates[:0], covariate_names=(), wide=None)
    terms = sparse.hstack([index.effects(spec.unit_effects), is_event], format="csr")
    regression = TwoWay(CohortPeriodIndex(plain), terms, np.ones(index.size, dtype=bool), spec.unit_effects)
    # With the effects first, an indicator is kept if it adds to them and to the indicators before it.
    gram, squares = regression.gram, regression.squares
    kept = np.isin(np.arange(len(gram)), independent_columns(gram, squares)[0])[-size:]
    inverse = pivoted_inverse(gram[:-size, :-size], squares[:-size])
    left = np.diag(gram[-size:, -size:] - gram[-size:, :-size] @ inverse @ gram[:-size, -size:])
    return _references(data, spec, events, ~kept & (left > COLLINEAR * squares[-size:]))


def _references(data: Dataset, spec: Spec, events: Floats, collinear: Mask) -> Mask:
    """The leads that are set to zero, as the fixed effects identify only differences between event times.

    They are the base periods, or failing those one other lead, and without never-treated units the earliest leads
    too. The indicators come first in the regression, so covariates have no say in this. `collinear` marks those that
    the effects explain together with the indicators before them, but not alone.
    """
    redundant = (events < -spec.anticipation) & collinear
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


def _design(data: Dataset, spec: Spec) -> str:
    effects = name_effects(data, spec.unit_effects)
    if spec.eligible is not None:
        first = "unit" if spec.unit_effects else "cohort-by-eligibility"
        effects = f"{first}, cohort-by-period and eligibility-by-period effects"
    return f"{effects}; anticipation {spec.anticipation}"
