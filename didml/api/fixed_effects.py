"""Two-way and three-way fixed-effects regressions, as baselines."""

from typing import Any

import numpy as np
import pandas as pd

from didml._types import Floats, Mask
from didml.api.describe import describe
from didml.api.inference import choose_inference, note_model
from didml.api.two_way import ABSORBED_REMEDY
from didml.cells import base_events
from didml.data.dataset import Dataset
from didml.data.limits import check_memory
from didml.data.prepare import prepare
from didml.errors import DataError, Notes, check_choice, count, examples
from didml.estimators.regression.estimability import collinear_with
from didml.estimators.regression.fixed_effects import (
    ENGINES,
    Regression,
    adjusted_outcome,
    effect_groups,
    regress,
    regression_response,
)
from didml.events import event_time
from didml.inference.calibration.shocks import find_shocks
from didml.inference.estimates import Estimates
from didml.options import Spec, suggests_arguments
from didml.results.fit import aggregate_keys
from didml.results.regression import RegressionFit

_MAX_EVENTS = 2_000


@suggests_arguments
def twfe(
    formula: str,
    data: Any,
    *,
    time: str,
    unit: str | None = None,
    cohort: str | None = None,
    treatment: str | None = None,
    event_study: bool = False,
    engine: str = "pyfixest",
    sample: str = "pair",
    anticipation: float = 0,
    weights: str | None = None,
    cluster: str | None = None,
    level: float = 0.95,
    inference: str = "auto",
    bootstrap: int = 0,
    seed: int = 0,
) -> RegressionFit:
    """The two-way fixed-effects regression Y_it = a_i + b_t + beta D_it + X_it'c + e_it.

    D_it is one from the unit's first treated period on. With staggered adoption and effects that vary, beta need
    not be an average of them: report it beside `att_gt`, not in its place. As there, units that are treated from
    the first period are dropped, and standard errors are clustered by unit with no small-sample factor.

    A coefficient that covariates absorb is missing, and its `status` names the term. If that leaves no effect, as with
    state-by-year effects when whole states adopt, the fit is refused.

    Parameters
    ----------
    formula : str
        Covariates enter in levels, each row with its own values. Unit effects absorb those that are constant
        over time; ``x:C(year)`` gives such a covariate a slope in each period.
    event_study : bool
        Replace D_it by an indicator for each event time but the last one before treatment and anticipation.
    engine : {"pyfixest", "linearmodels"}
        The library that absorbs the fixed effects. Both give the same result.
    sample : {"pair", "balanced", "stacked"}
        Unit effects, to which every unit seen twice contributes; the same on the units seen in every period; or
        cohort effects in their place, as in cross-sections.
    anticipation : int
        These periods before adoption get their own indicators, so they count as neither treated nor untreated.
    weights : str, optional
        Each row has its own weight.

    The other parameters are those of `att_gt`.

    Returns
    -------
    RegressionFit

    Examples
    --------
    >>> import didml
    >>> data = didml.simulate.staggered(500, seed=1).query("cohort in (0, 3)")
    >>> fit = didml.twfe("y ~ 1", data, unit="unit", time="time", cohort="cohort", event_study=True)
    >>> fit.tidy()["status"].tolist()
    ['ok', 'reference', 'ok', 'ok']
    """
    return _fit(data, Spec.of("twfe", locals()))


@suggests_arguments
def three_way_fe(
    formula: str,
    data: Any,
    *,
    time: str,
    unit: str | None = None,
    cohort: str | None = None,
    treatment: str | None = None,
    eligible: str,
    event_study: bool = False,
    engine: str = "pyfixest",
    sample: str = "pair",
    anticipation: float = 0,
    weights: str | None = None,
    cluster: str | None = None,
    level: float = 0.95,
    inference: str = "auto",
    bootstrap: int = 0,
    seed: int = 0,
) -> RegressionFit:
    """The triple-difference regression Y_it = a_i + b_gt + c_pt + beta D_it + X_it'd + e_it.

    D_it is one for eligible units (p = 1) once their cohort g has enabled the policy. In cross-sections,
    cohort-by-eligibility effects replace a_i. With two periods and no covariates, beta is the estimate of `ddd`.

    Covariates enter in levels, as in the regression that Ortiz-Villavicencio and Sant'Anna examine. That rules out
    trends and effects that differ with them. In a panel, those that are constant over time are absorbed and adjust
    for nothing, so beta is biased wherever they matter. Use `ddd` then.

    Parameters
    ----------
    cohort, treatment, eligible : str
        As in `ddd`.

    The other parameters are those of `twfe`.

    Returns
    -------
    RegressionFit

    Examples
    --------
    >>> import didml
    >>> data = didml.simulate.triple_difference(1000, seed=1)
    >>> roles = dict(unit="unit", time="time", cohort="cohort", eligible="eligible")
    >>> regression, robust = didml.three_way_fe("y ~ 1", data, **roles), didml.ddd("y ~ 1", data, **roles)
    >>> abs(regression.overall.estimate - robust.overall.estimate) < 1e-8
    True
    """
    spec = Spec.of("three_way_fe", locals())
    if eligible is None:
        raise DataError("eligible= must name the binary column that marks eligible units. Without one, use twfe.")
    return _fit(data, spec)


def _fit(source: Any, spec: Spec) -> RegressionFit:
    check_choice("event_study", spec.settings["event_study"], (False, True))
    check_choice("engine", spec.settings["engine"], ENGINES)
    notes, kind = Notes(), "event" if spec.settings["event_study"] else "simple"
    prepared = prepare(source, spec, notes, needs_comparison=False)
    data, by_unit = prepared.data, spec.unit_effects
    events, regressors = _regressors(data, spec, kind)
    effects = effect_groups(data, by_unit)
    regression = regress(data, regressors, effects, spec.settings["engine"])
    reference = _references(data, spec, events, regression)
    null_space = regression.null_space(regressors, np.pad(reference, (0, len(data.covariate_names))))
    each_event, names = np.eye(len(events)), np.array(data.covariate_names, dtype=object)
    identified, confounders = null_space.estimable(each_event), null_space.confounders(each_event)[:, len(events) :]
    if not identified[events >= 0].any():
        raise _unidentified(names[confounders[events >= 0].any(axis=0)].tolist(), prepared.losses, spec)
    status = np.where(
        reference, "reference", np.where(identified, "ok", [collinear_with(names[at]) for at in confounders])
    )
    if kind == "event":
        _note_normalisation(data, events[reference], notes)
        _note_missing(events[~identified], names[confounders.any(axis=0)].tolist(), notes)
    inference = choose_inference(data, spec, notes)
    _note_covariates(data, regression, len(events), notes)
    _note_design(data, spec, notes)

    rows = np.argsort(events) if kind == "event" else np.arange(1)
    known = identified[rows]
    values = np.where(known, regression.coefficients[rows], np.nan)
    response = None
    if inference.calibrated:
        outcome = adjusted_outcome(data, regression, null_space, regressors, effects)
        shocks = find_shocks(data, spec.anticipation, inference.sampling.seed, outcome, False, by_unit)
        note_model(shocks, notes)
        response = regression_response(shocks, regression, effects, regression.transform[rows] * known[:, None])
    estimates = Estimates(values, regression.influence[rows] * known[:, None], inference.sampling, response)
    name = f"{'Two' if spec.eligible is None else 'Three'}-way fixed effects ({spec.settings['engine']})"
    return RegressionFit(
        kind=kind,
        title="Event study" if kind == "event" else "Treatment coefficient",
        call=spec.call,
        notes=notes.publish(),
        _about=describe(prepared, spec, name, inference, _design(spec, by_unit)),
        _keys=aggregate_keys(data, kind, events[rows]),
        _estimates=estimates,
        _extras=pd.DataFrame({"status": status[rows].tolist()}) if kind == "event" else None,
        _overall=estimates.mean(events[rows] >= 0),
        _data=data,
    )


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
