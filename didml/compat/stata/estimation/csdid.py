"""The csdid command."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import compress

import numpy as np
from scipy import sparse

from didml.compat.stata.estimation import cells
from didml.compat.stata.estimation.estat import AGGREGATIONS, Estimation, tabulate, window_from
from didml.compat.stata.estimation.model import (
    BOOTSTRAP_REMARK,
    METHODS,
    NUISANCE_REMARK,
    SHARED_OPTIONS,
    CommandModel,
    CommandSettings,
    cluster_in,
    fit_as_in_stata,
    read_model,
    trimming,
)
from didml.compat.stata.language.dataset import StataDataset
from didml.compat.stata.language.syntax import Command, choice, parse_options, written_options
from didml.compat.stata.output import Output, sampling_lines
from didml.data.prepare import prepare
from didml.errors import DataError, Notes, count, examples
from didml.estimators.cellwise.parametric import Parametric
from didml.events import event_time, shifted
from didml.inference.aggregate import CellEffects
from didml.results import parts
from didml.results.fit import Fit

OPTIONS = (
    f"{SHARED_OPTIONS} Gvar() notyet long long2 asinr method() pointwise agg() from() saverif() replace "
    f"never tvar() {' '.join(METHODS)}"
)
_IGNORED = "csdid 1.82 ignores the option {}, and so does didml. What has that effect is {}."


def csdid(command: Command, data: StataDataset, settings: CommandSettings, notes: Notes) -> tuple[Estimation, Output]:
    """Estimate the cells. Returns what ``estat`` works from, and the table to print."""
    options = parse_options(command.options, OPTIONS)
    for word, argument in written_options(command.options):
        if argument and word != "cluster" and "cluster".startswith(word):
            notes.warn(_IGNORED.format(f"{word}({options.pop('cluster')})", f"cluster({argument})"))
    _warn_of_ignored(options, notes)
    kind = choice("agg", options.get("agg", "attgt"), AGGREGATIONS)
    model = read_model(command, options, "gvar", data, settings, notes)
    method = choice("method", options.get("method", "reg" if model.formula.endswith("~ 1") else "dripw"), METHODS)
    estimation = _estimate(model, options, method, notes)
    spec = model.spec
    output = tabulate(estimation, kind, window_from(options, kind))
    uniform = spec.bootstrap > 0 and "pointwise" not in options
    header = (
        "Difference-in-difference with Multiple Time Periods",
        f"Number of obs = {estimation.observations:,}",
        *METHODS[method].header,
        *sampling_lines(estimation.effects.estimates.sampling, spec.cluster, uniform),
    )
    control = "Control: " + ("Not yet Treated" if estimation.design.notyet else "Never Treated")
    return estimation, replace(
        output, header=header, footer=(*output.footer, control), uniform=uniform, advice=estimation.advice
    )


def _warn_of_ignored(options: Mapping[str, str], notes: Notes) -> None:
    """csdid 1.82 accepts any option, and reads only its own."""
    if "tvar" in options and "time" not in options:
        raise DataError(f"option time() is required, as csdid 1.82 ignores tvar(). Write time({options['tvar']}).")
    meant = {name: f"method({name})" for name in METHODS if name in options and options.get("method") != name}
    if "vce" in options and (cluster := cluster_in(options["vce"])) not in (None, options.get("cluster")):
        meant[f"vce({options['vce']})"] = f"cluster({cluster})"
    elif "vce" in options and cluster is None:
        meant[f"vce({options['vce']})"] = "cluster() or wboot"
    if "tvar" in options:
        meant[f"tvar({options['tvar']})"] = f"time({options['tvar']})"
    if "never" in options and "notyet" in options:
        meant["never"] = "leaving out notyet"
    for written, option in meant.items():
        notes.warn(_IGNORED.format(written, option))


def _estimate(model: CommandModel, options: Mapping[str, str], method: str, notes: Notes) -> Estimation:
    if "long" in options and "long2" in options:
        raise DataError("options long and long2 cannot be combined. Choose one.")
    frame, spec = model.with_cohort(np.where(model.group == 0, np.inf, model.group))
    if negative := int((model.group < 0).sum()):
        notes.warn(f"Dropped {count(negative, 'row')} with a negative {spec.cohort}: csdid has no such cohorts.")
    prepared = prepare(frame[model.group >= 0], spec, notes, needs_comparison=False, keep_late_cohorts=True)
    data = prepared.data
    notyet = "notyet" in options or np.inf not in data.cohort_ranges
    if notyet and "notyet" not in options:
        notes.warn("There are no never-treated units, so the not yet treated are the controls, as in Stata.")
    gaps = next((name for name in ("long", "long2") if name in options), "short")
    design = cells.CsdidDesign(
        notyet, "asinr" in options, gaps, float(event_time(data.periods[1:], data.periods[:-1]).min())
    )
    native = {"control": "notyet" if notyet else "never", "base": "varying" if gaps == "short" else "universal"}
    estimator = METHODS[method].estimator(trimming(options, 1.0))
    spec = replace(spec, control=native["control"])
    call = model.native_call(method, **native)
    fit, advice = fit_as_in_stata(prepared, cells.plan(data, design, notes), spec, estimator, call, notes)
    if not parts.effects(fit).known.any():
        raise DataError(f"no cell can be estimated: {examples(fit.tidy()['status'].unique())}.")
    if late := [g for g in data.estimated_cohorts.tolist() if g > data.periods[-1]]:
        notes.add(f"As in Stata, cohorts after the last period ({examples(late)}) are not never-treated controls.")
    remarks = model.remarks + _differences(fit, design, estimator, bool(late))
    size = cells.observations(data, list(compress(parts.cells(fit), parts.effects(fit).known)))
    return Estimation(fit, _effects(fit, design), design, call, remarks, model.outcome, size, advice)


def _effects(fit: Fit, design: cells.CsdidDesign) -> CellEffects:
    """The cells under Stata's weights. ``long`` measures a pre-period up to the base, and dates it a step later."""
    weights = cells.treated_weights(parts.data(fit), parts.cells(fit))
    effects = replace(parts.effects(fit), members=weights, member_row=np.arange(len(parts.cells(fit))))
    if design.gaps != "long":
        return effects
    before, estimates = effects.event < 0, effects.estimates
    flipped = estimates.combine(sparse.diags_array(np.where(before, -1.0, 1.0)))
    return replace(effects, estimates=flipped, time=np.where(before, shifted(effects.time, design.step), effects.time))


def _differences(fit: Fit, design: cells.CsdidDesign, estimator: Parametric, late: bool) -> tuple[str, ...]:
    """Where `didml.att_gt` would give other numbers."""
    data = parts.data(fit)
    scores = [overlap.propensity_max for cell in parts.overlap(fit) for overlap in cell]
    baseless = any(cohort not in data.periods and cohort < data.periods[-1] for cohort in data.estimated_cohorts)
    trim = Parametric().trim
    differences = {
        "method='ipw' normalises the weights, like Stata's stdipw": estimator.method == "abadie",
        NUISANCE_REMARK: not (estimator.nuisance_error or data.paired),
        BOOTSTRAP_REMARK: parts.spec(fit).bootstrap > 0,
        "pre-period cells use other controls": design.notyet and design.asinr != (design.gaps == "short"),
        "pre-period cells have the opposite sign, as under long2": design.gaps == "long",
        f"controls are trimmed at {trim}": estimator.trim != trim
        and any(s >= min(trim, estimator.trim) for s in scores),
        "cells next to a gap in time are estimated too": baseless or cells.has_gaps(data, design),
        "cohorts after the last period count as never treated": late,
        "periods from the last cohort's start are dropped": np.inf not in data.cohort_ranges,
        "averages weigh a cell by its whole cohort": not data.paired,
        "averages use each unit's first weight": data.paired and not data.weights_fixed,
    }
    return tuple(f"differs from Stata: {text}" for text, applies in differences.items() if applies)
