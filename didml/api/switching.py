"""Treatments that switch off, or take several values."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from didml._types import Floats, Ints
from didml.api.describe import describe
from didml.api.inference import choose_inference, note_model
from didml.api.two_way import ABSORBED_REMEDY, note_left_out
from didml.data.dataset import Dataset
from didml.data.prepare import prepare
from didml.errors import DataError, Notes, check_choice, check_whole, count, examples
from didml.estimators.regression.estimability import collinear_with, name_terms
from didml.estimators.switching import Histories, Switching, Totals, observed_periods
from didml.events import event_time
from didml.inference.calibration.shocks import find_shocks
from didml.inference.deferred import DeferredInfluence, StoredInfluence
from didml.inference.estimates import Estimates, Sampling
from didml.options import Spec, suggests_arguments
from didml.results.fit import aggregate_keys
from didml.results.switching import SwitchingFit, total_effect

_SIGNS = {"both": (1, -1), "in": (1,), "out": (-1,)}
_FEW_VALUES = 5
_ROUNDING = 1e-13
# The authors' standard errors get a warning, not a note, where they differ from the corrected ones by this factor.
_NOTICEABLE = 1.2


@suggests_arguments
def switching(
    formula: str,
    data: Any,
    *,
    unit: str,
    time: str,
    treatment: str | None = None,
    cohort: str | None = None,
    effects: int | None = None,
    placebos: int | None = None,
    direction: str = "both",
    normalize: bool = False,
    control: str = "notyet",
    sample: str = "pair",
    weights: str | None = None,
    cluster: str | None = None,
    level: float = 0.95,
    inference: str = "auto",
    bootstrap: int = 0,
    seed: int = 0,
) -> SwitchingFit:
    """De Chaisemartin and D'Haultfoeuille's (2024) event study, for treatments that switch off or have doses.

    F is the period of a unit's first change of treatment. Event time e compares its change in outcome from F - 1 to
    F + e with that of units that started at the same treatment and have not yet changed. That estimates the effect of
    its actual treatments against having kept the first one. Decreases count with a minus sign, and units stay in
    after switching back. Their effect l is event l - 1, and their placebo l is event -l - 1.

    Periods without an outcome still date the switches, and count in event time. If `unit` is a group with several
    people in each period, their rows are averaged, and each mean is weighted by its rows' total weight.

    Parameters
    ----------
    formula : str
        Covariates enter in levels. For each first treatment, their slopes come from a regression in first
        differences on the units that have not yet changed. A switcher whose change they do not determine is left out.
    treatment, cohort : str
        Exactly one: each row's treatment, whose first value must be one that other units share; or the first period
        of a binary treatment that stays on.
    effects, placebos : int, optional
        How many of each. By default all the effects that the data allow, and up to as many placebos.
    direction : {"both", "in", "out"}
        Use all switchers, those whose treatment first rises, or those whose treatment first falls.
    normalize : bool
        Divide each row by the switchers' mean change in treatment, summed over the periods since F.
    control : {"notyet", "never"}
        Compare with all units that have not yet changed, or only with those that never do.
    sample : {"pair", "balanced"}
        A comparison uses the units seen in its periods, or only those seen in every period.
    weights : str, optional
        A comparison uses those of its last period.
    inference : {"auto", "calibrated", "asymptotic"}
        As in `att_gt`. With covariates, "asymptotic" gives the standard errors of the authors' programs, which can
        be far too large. The other two allow for the slopes' sampling error by its influence function.

    The other parameters are those of `att_gt`.

    Returns
    -------
    SwitchingFit
        Its `overall` is the total effect per unit of treatment.

    Examples
    --------
    >>> import didml
    >>> data = didml.simulate.staggered(2000, seed=1).eval("on = (cohort > 0) & (time == cohort)")
    >>> didml.switching("y ~ 1", data, unit="unit", time="time", treatment="on").tidy()["event"].tolist()
    [-2, -1, 0, 1, 2]
    """
    spec, notes = Spec.of("switching", locals()), Notes()
    _check_options(spec)
    # A switch after the last outcome keeps a unit from being one that never changes.
    options = {"needs_comparison": False, "keep_late_cohorts": treatment is not None, "average_people": True}
    prepared = prepare(data, spec, notes, **options).without_rows()
    panel, periods = prepared.data, prepared.data.clock.positions
    doses = 1.0 * (periods[:, None] >= panel.cohort) if panel.treatment is None else panel.treatment
    histories = Histories.of(doses)
    _note_histories(panel, histories, spec, notes)
    _note_periods(panel, notes)
    estimator = Switching(panel, histories, _events(panel, spec), _SIGNS[direction], control == "never")
    totals = estimator.totals()
    rows = _choose_rows(estimator, totals, spec, prepared.losses, notes)
    chosen = choose_inference(panel, replace(spec, weights=prepared.weights), notes)
    _note_errors(estimator, totals, notes)
    if inference == "asymptotic" and estimator.slopes:
        _note_authors_errors(totals, chosen.sampling, notes)
        totals = replace(totals, influence=totals.authors)

    events, divisor = estimator.events[rows], (totals.exposure if normalize else totals.mass)[rows]
    known = divisor > 0
    scale = sparse.csr_array((1 / divisor[known], (np.flatnonzero(known), rows[known])), (len(rows), len(totals.mass)))
    estimates = _sums(estimator, totals, chosen.sampling, notes).combine(scale)
    estimates = replace(estimates, values=np.where(known | (events == -1), estimates.values, np.nan))
    absorbed = estimator.undetermined_rows[rows]
    reasons = ["reference", "ok", collinear_with(_confounders(estimator))]
    status = np.select([events == -1, known, absorbed], reasons, "no switchers with a comparison").tolist()
    masses, doses = divisor * (events >= 0), totals.dose[rows] * (events >= 0)
    about = describe(prepared, spec, "De Chaisemartin and D'Haultfoeuille", chosen, _design(spec))
    facts = tuple(_switchers(histories, totals) if fact[0] == "Cohorts" else fact for fact in about.facts)
    return SwitchingFit(
        kind="event",
        title="Event study",
        call=spec.call,
        notes=notes.publish(),
        _about=replace(about, facts=facts, base_events=(-1.0,), period_steps=tuple(np.unique(_steps(panel)).tolist())),
        _keys=aggregate_keys(panel, "event", events.astype(float)),
        _estimates=estimates,
        _extras=pd.DataFrame(
            {"n_treated": totals.n_switchers[rows], "n_control": totals.n_control[rows], "status": status}
        ),
        _overall=total_effect(estimates, masses, doses),
        _masses=masses,
        _doses=doses,
    )


def _check_options(spec: Spec) -> None:
    check_choice("direction", spec.settings["direction"], _SIGNS)
    check_choice("normalize", spec.settings["normalize"], (False, True))
    check_choice("sample", spec.sample, ("pair", "balanced"))
    for name, least in (("effects", 1), ("placebos", 0)):
        if spec.settings[name] is not None:
            check_whole(name, spec.settings[name], least)


def _events(data: Dataset, spec: Spec) -> Ints:
    """The event times that were asked for, as far as so many periods can have them."""
    size = len(data.clock.positions)
    effects = min(spec.settings["effects"] or size, size - 1)
    placebos = effects if spec.settings["placebos"] is None else spec.settings["placebos"]
    return np.arange(-1 - min(placebos, (size - 1) // 2), effects)


def _note_histories(data: Dataset, histories: Histories, spec: Spec, notes: Notes) -> None:
    switches = histories.step != 0
    alone = switches & (np.bincount(histories.level)[histories.level] == 1)
    if alone.sum() > max(_FEW_VALUES, switches.sum() / 2):
        raise DataError(
            f"treatment={spec.treatment!r} is continuous in the first period: {count(alone.sum(), 'unit')} of the "
            f"{switches.sum():,} that change start at a value of their own ({examples(histories.baseline[alone])}). "
            "Switchers are compared with units that start at the same treatment, and there are none. Round the "
            "treatment, or cut it into a few levels."
        )
    period = observed_periods(data)[data.period]
    causes = {
        "in which it is unknown whether the unit's treatment has changed yet": histories.undated,
        "by which the unit's treatment has been both above and below its first value": histories.crossed,
    }
    for cause, periods in causes.items():
        if periods.any() and len(units := data.unit[periods[period, data.unit]]):
            notes.warn(f"Left out {count(len(units), 'row')} of {count(len(np.unique(units)), 'unit')} {cause}.")
    if data.treatment is not None and (filled := np.isnan(data.treatment) & ~histories.undated).any():
        number = np.count_nonzero(filled[period, data.unit])
        if number:
            notes.warn(
                f"In {count(number, 'row')} the treatment is missing. It was taken to be the unit's first value before "
                "its first change, and the value that it changed to afterwards."
            )


def _steps(data: Dataset) -> Floats:
    return event_time(data.clock.positions[1:], data.clock.positions[:-1])


def _without_outcome(data: Dataset) -> str:
    """A sentence on the periods in which nobody has an outcome, if there are any."""
    empty = [data.clock.text(period) for period in np.setdiff1d(data.clock.positions, data.periods)]
    listed = ", ".join(empty[:5]) + ", ..." * (len(empty) > 5)
    return f"Nobody has an outcome in {count(len(empty), 'period')} ({listed})." if empty else ""


def _note_periods(data: Dataset, notes: Notes) -> None:
    if empty := _without_outcome(data):
        notes.add(f"{empty} Those periods still date the switches, and count in event time.")
    if (_steps(data) != 1).any():
        notes.add("Event time counts the observed periods, however far apart they are.")
    cohorts = data.estimated_cohorts[data.estimated_cohorts <= data.periods[-1]]
    if between := [data.clock.text(cohort) for cohort in np.setdiff1d(cohorts, data.clock.positions)]:
        notes.warn(
            f"No row lies in the period in which cohort {', '.join(between[:5])} adopts, so event time 0 is the next "
            "period of the data. To count from adoption, add rows for the absent periods with a missing outcome."
        )


def _confounders(estimator: Switching) -> list[str]:
    return [estimator.data.covariate_names[column] for column in np.flatnonzero(estimator.confounders)]


def _no_effect(estimator: Switching, spec: Spec, losses: str) -> DataError:
    """The refusal when no effect has an estimate."""
    if estimator.undetermined.any():
        return DataError(
            f"The switches are {collinear_with(_confounders(estimator))}, so their effect is not identified: the units "
            f"that have not yet changed do not determine those slopes. {ABSORBED_REMEDY}"
        )
    histories, remedy = estimator.histories, "Add such units, or use fewer levels of treatment."
    stays = (histories.step == 0) & ~histories.undated.all(axis=0)
    if others := np.count_nonzero(stays & ~np.isin(histories.level, histories.level[histories.step != 0])):
        losses += f" Units that keep another treatment, as the always treated do, cannot serve ({others:,} here)."
    if empty := _without_outcome(estimator.data):
        losses += f" {empty}"
        remedy = "To measure across those periods, drop their rows, which also forgets the treatments in them."
    waits = "never changes" if spec.control == "never" else "changes later or never"
    return DataError(
        f"No switcher has a comparison: that takes a unit which starts at the same treatment and {waits}, with both "
        f"seen just before the switch and after it.{losses} {remedy}"
    )


def _choose_rows(estimator: Switching, totals: Totals, spec: Spec, losses: str, notes: Notes) -> Ints:
    """From the earliest placebo to the last effect that has an estimate."""
    events, direction = estimator.events, spec.settings["direction"]
    found = events[totals.mass > 0]
    eligible = np.isin(np.sign(estimator.histories.step), estimator.signs)
    if not eligible.any() and direction != "both":
        way = "rises" if direction == "in" else "falls"
        raise DataError(f"direction={direction!r} finds no unit whose treatment first {way}. Leave direction out.")
    if not (found >= 0).any():
        raise _no_effect(estimator, spec, losses)
    if undetermined := np.count_nonzero(estimator.undetermined):
        notes.warn(
            f"Left {count(undetermined, 'unit')} out of some or all estimates: the units that have not yet changed do "
            f"not determine what {name_terms(_confounders(estimator))} adds to their outcomes."
        )
    if unused := np.count_nonzero(eligible & ~totals.used & ~estimator.undetermined):
        notes.warn(
            f"{count(unused, 'switcher')} of {eligible.sum():,} enter no effect, for lack of an outcome around their "
            "first change or of a unit that started at the same treatment and has not yet changed."
        )
    allowed = {"effects": found.max() + 1, "placebos": max(-1 - found.min(), 0)}
    asked = {name: spec.settings[name] or 0 for name in allowed}
    if short := [f"{most} of the {asked[name]} {name}" for name, most in allowed.items() if most < asked[name]]:
        notes.warn(f"The data allow only {' and '.join(short)} that were asked for.")
    return np.flatnonzero((events >= -1 - allowed["placebos"]) & (events < allowed["effects"]))


def _note_authors_errors(totals: Totals, sampling: Sampling, notes: Notes) -> None:
    authors, corrected = (
        Estimates(totals.effect, rows, sampling).std_errors for rows in (totals.authors, totals.influence)
    )
    if len(ratios := (authors / corrected)[~np.isnan(authors / corrected)]):
        (notes.warn if np.abs(np.log(ratios)).max() > np.log(_NOTICEABLE) else notes.add)(
            "These are the standard errors of the authors' programs, which can overstate the error in the covariates' "
            f"slopes. Here they are {ratios.min():.2f} to {ratios.max():.2f} times the corrected ones, which "
            'didml.switching uses with inference="auto".'
        )


def _note_errors(estimator: Switching, totals: Totals, notes: Notes) -> None:
    data = estimator.data
    left_out = np.any([slopes.left_out for slopes in estimator.slopes], axis=0)
    note_left_out([data.covariate_names[column] for column in np.flatnonzero(left_out)], notes)
    rounding = _ROUNDING * max(data.outcome.max(), -data.outcome.min())
    still = (totals.mass > 0) & (np.ptp(totals.influence, axis=1) <= rounding)
    if still.any() and not data.never_changes():
        notes.warn(
            f"The outcome {data.outcome_name!r} does not vary at event time "
            f"{examples(estimator.events[still].tolist())}: units that are alike in treatment have the same change, "
            "which leaves no noise to measure a standard error by. Check the outcome in those periods."
        )


def _sums(estimator: Switching, totals: Totals, sampling: Sampling, notes: Notes) -> Estimates:
    """Each event time's sum of effects over its switchers."""
    if sampling.inference != "calibrated":
        return Estimates(totals.effect, totals.influence, sampling)
    shocks = find_shocks(estimator.data, 0, sampling.seed, estimator.adjusted_outcome(), False, unit_effects=True)
    note_model(shocks, notes)
    # The authors' residual of a lone switcher holds its effect, which would widen the interval with the effect's
    # size. Calibration starts from the plain residuals, and `influence()` still gives the scaled ones.
    scaled = DeferredInfluence.of(StoredInfluence(sparse.csr_array(totals.influence)))
    return Estimates(totals.effect, sampling.cluster_sums(totals.plain), sampling, estimator.response(shocks), scaled)


def _design(spec: Spec) -> str:
    others = "never change" if spec.control == "never" else "have not yet changed"
    who = {"both": "", "in": "; increases only", "out": "; decreases only"}[spec.settings["direction"]]
    return f"compared with units that start alike and {others}{who}{'; per unit of treatment' * spec.settings['normalize']}"


def _switchers(histories: Histories, totals: Totals) -> tuple[str, str]:
    step = histories.step[totals.used]
    return "Switchers", f"{np.count_nonzero(step > 0):,} in and {np.count_nonzero(step < 0):,} out"
