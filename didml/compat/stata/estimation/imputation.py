"""The did_imputation command."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from didml._types import Floats, Mask
from didml.compat import staggered, two_stage
from didml.compat.stata.estimation.model import (
    CommandSettings,
    complete_rows,
    read_weights,
    selection_remarks,
    warn_of_unidentified,
)
from didml.compat.stata.language.dataset import CapturableError, StataDataset, Values, is_missing
from didml.compat.stata.language.expressions import selected
from didml.compat.stata.language.memory import Value
from didml.compat.stata.language.syntax import Command, integer, number, numlist, parse_options
from didml.compat.stata.output import Output, sampling_lines
from didml.compat.two_stage import Coefficient, TwoStageDesign, TwoStageRegression
from didml.data.limits import check_memory
from didml.errors import DataError, Notes, count, examples, plain
from didml.events import event_time
from didml.inference.estimates import Estimates
from didml.inference.pretest import leads_test
from didml.linalg import codes_of

OPTIONS = (
    "wtr() sum Horizons() ALLHorizons HBALance HETby() minn() shift() AUTOSample AVGEFFectsby() fe() Controls() "
    "UNITControls() TIMEControls() CLUSter() leaveout tol() maxit() verbose nose PREtrends() delta() alpha() "
    "| PROject SAVEestimates SAVEWeights LOADWeights SAVEResid"
)
_CLASHES = (("horizons", "allhorizons"), ("autosample", "sum"), ("autosample", "hbalance"))
# Each coefficient needs a weight for every row. More than this nearly always means a continuous variable in hetby().
_MOST_ESTIMATES = 1_000
# did_imputation's default for the smallest effective sample size behind a reported coefficient.
_DEFAULT_MINN = "30"
# An effective sample size of exactly minn() must pass, whatever the rounding error of its sums.
_ROUNDING = 1e-9
# Weights within this relative distance count as equal, which allows for Stata's float type.
_EQUAL_WEIGHTS = 1e-6


@dataclass(frozen=True, eq=False)
class _ImputationSample:
    """The estimation sample. `event` counts periods since treatment, and is minus infinity for the never treated."""

    data: StataDataset
    rows: Mask
    design: TwoStageDesign
    event: Floats

    def values(self, name: str) -> Values:
        return self.data.values(name)[self.rows]


def did_imputation(command: Command, data: StataDataset, settings: CommandSettings, notes: Notes) -> Output:
    """``did_imputation y unit time cohort``, in which a missing cohort is never treated."""
    options, names = parse_options(command.options, OPTIONS), data.varlist(command.body)
    if len(names) != 4:
        raise DataError("did_imputation takes four variables: the outcome, the unit, the time and the cohort.")
    for pair in _CLASHES:
        if set(pair) <= options.keys():
            raise DataError(f"options {' and '.join(pair)} cannot be combined. Choose one.")
    outcome, unit, time, cohort = names
    cluster = data.resolve(options.get("cluster", unit))
    sample = _read(command, options, names, cluster, data, notes)
    design, fit = sample.design, TwoStageRegression(sample.design, sample.event < 0)
    targets, used = _imputable(_targets(sample, options, unit), fit, sample, options, cohort, notes)
    groups = codes_of(*map(sample.values, data.varlist(options.get("avgeffectsby", f"{cohort} {time}"))))
    found = {
        name: two_stage.treated_sum(fit, weights, groups, pools=True, leave_out="leaveout" in options)
        if weights.any()
        else None
        for name, weights in _large_enough(targets, options, notes).items()
    }
    leads, clusters = _leads(sample, integer("pretrends", options.get("pretrends", "0"), 0, _MOST_ESTIMATES))
    factor = fit.small_sample_factor(fit.fitted)
    rows = [*found.items(), *leads.items(), *((name, fit.coefficient(name, factor)) for name in design.controls)]
    warn_of_unidentified([name for name, coefficient in rows[len(found) :] if coefficient is None], notes)
    level = 1 - number("alpha", options.get("alpha", ".05"), 1e-9, 0.999)
    estimates = design.estimates([coefficient for _, coefficient in rows], level)
    if "nose" in options:
        estimates = replace(estimates, influence=np.zeros_like(estimates.influence))
    returned, footer = _pretest(estimates.take(slice(len(found), len(found) + len(leads))), clusters)
    returned |= {"Nc": float(fit.fitted.sum()), "Nt": pd.DataFrame([{k: (v != 0).sum() for k, v in targets.items()}])}
    call, advice = _native(command, options, sample, names, cluster)
    size = int((used | fit.fitted).sum())
    header = ("Imputation estimator", f"Number of obs = {size:,}", *sampling_lines(estimates.sampling, cluster, False))
    output = Output("did_imputation", header, call, tuple(name for name, _ in rows), estimates, footer=footer)
    return replace(output, outcome=outcome, observations=size, advice=advice, returned=returned)


def _read(
    command: Command, options: Mapping[str, str], names: list[str], cluster: str, data: StataDataset, notes: Notes
) -> _ImputationSample:
    outcome, unit, time, cohort = names
    listed = options.get("fe", f"{unit} {time}").split()
    effects = [data.varlist(word.replace("#", " ")) for word in listed if word != "."]
    controls = data.varlist(options.get("controls", ""))
    slopes = [
        (by, name)
        for by, option in ((unit, "unitcontrols"), (time, "timecontrols"))
        for name in data.varlist(options.get(option, ""))
    ]
    effects += [[by] for by in dict(slopes) if [by] not in effects]
    used = {name: data.values(name) for name in (unit, cluster, *(name for effect in effects for name in effect))}
    used |= {name: data.numbers(name) for name in (outcome, time, *controls, *(name for _, name in slopes))}
    weights, weight = read_weights(command, data)
    rows = complete_rows(selected(command, data) & (weight != 0), used | {weights or "1": weight}, notes)
    used = {name: values[rows] for name, values in used.items()}
    design = TwoStageDesign(
        used[outcome],
        weight[rows],
        codes_of(used[cluster]),
        [codes_of(*(used[name] for name in effect)) for effect in effects],
        {name: used[name] for name in controls},
        [(codes_of(used[by]), used[name]) for by, name in slopes],
    )
    step = data.panel.delta if data.panel and data.panel.time == time else 1
    step = integer("delta", options.get("delta", "0"), 0) or step
    event = (
        event_time(used[time], data.on_scale_of(cohort, time)[rows]) + integer("shift", options.get("shift", "0"))
    ) / step
    if np.nan_to_num(event % 1).any():
        raise CapturableError(f"some rows lie a fraction of a period from {cohort}. Check {time}, or set delta().", 198)
    return _ImputationSample(data, rows, design, np.nan_to_num(event, nan=-np.inf))


def _targets(sample: _ImputationSample, options: Mapping[str, str], unit: str) -> dict[str, Floats]:
    """Each coefficient's weights on the rows, before they are scaled."""
    data, event = sample.data, sample.event
    base, names = sample.design.weight * (event >= 0), data.varlist(options.get("wtr", ""))
    targets = {f"tau_{name}": np.nan_to_num(data.numbers(name)[sample.rows]) * base for name in names}
    if len(targets) < 2:
        targets = {"tau": next(iter(targets.values()), base)}
    if "sum" not in options and any((weights < 0).any() for weights in targets.values()):
        raise DataError("negative weights in wtr() need the option sum.")
    if options.keys() & {"horizons", "allhorizons"}:
        if len(targets) > 1:
            raise DataError("horizons cannot be combined with several variables in wtr(). Run one at a time.")
        weights = targets["tau"]
        horizons = numlist(options["horizons"]) if "horizons" in options else np.unique(event[weights != 0]).tolist()
        if min(horizons, default=0) < 0:
            raise DataError("horizons() takes numbers from 0. For earlier periods, use pretrends().")
        _check_count(len(horizons), len(event))
        if "hbalance" in options:
            weights = _balanced(weights, np.isin(event, horizons), codes_of(sample.values(unit)), len(horizons))
        targets = {f"tau{plain(horizon)}": weights * (event == horizon) for horizon in horizons}
    if "hetby" in options:
        values = sample.values(data.resolve(options["hetby"]))
        levels = np.unique(values[(event >= 0) & ~is_missing(values)]).tolist()
        _check_count(len(levels) * len(targets), len(event))
        targets = {f"{name}_{plain(at)}": target * (values == at) for name, target in targets.items() for at in levels}
    if not any(weights.any() for weights in targets.values()):
        raise CapturableError("no treated row enters any coefficient. Check the cohorts and horizons().", 459)
    return targets


def _check_count(size: int, n_rows: int) -> None:
    check_memory(3 * size * n_rows, f"The weights of {size:,} coefficients", "Ask for fewer, or use didml.imputation.")
    if size > _MOST_ESTIMATES:
        raise DataError(f"that makes {size:,} coefficients, and the limit is {_MOST_ESTIMATES:,}. Ask for fewer.")


def _balanced(weights: Floats, inside: Mask, unit: np.ndarray, n_horizons: int) -> Floats:
    """The weights of the units that are seen at every horizon."""
    kept = inside & (np.bincount(unit, inside)[unit] >= n_horizons)
    spread = pd.Series(weights[kept]).groupby(unit[kept]).agg(["min", "max"])
    if (spread["max"] - spread["min"] > _EQUAL_WEIGHTS * spread["max"].abs()).any():
        raise CapturableError("hbalance needs weights that are constant within units.", 498)
    return weights * kept


def _imputable(
    targets: Mapping[str, Floats],
    fit: TwoStageRegression,
    sample: _ImputationSample,
    options: Mapping[str, str],
    cohort: str,
    notes: Notes,
) -> tuple[dict[str, Floats], Mask]:
    """The scaled weights on the rows that can be imputed, and the rows that have any."""
    needed = np.any([weights != 0 for weights in targets.values()], axis=0)
    if (lost := needed & ~fit.imputable).any():
        cause = f"The fixed effects and controls of {count(lost.sum(), 'treated row')} cannot be imputed"
        if (sample.values(cohort)[lost] == 0).any():
            cause += f" (a {cohort} of 0 means treated from period 0: for the never treated it must be missing)"
        if "autosample" not in options:
            raise CapturableError(f"{cause}. Add the option autosample to drop them.", 198)
        notes.warn(f"{cause}, so autosample dropped them.")
    kept = {name: weights * fit.imputable for name, weights in targets.items()}
    if "sum" not in options:
        kept = {name: weights / (weights.sum() or 1) for name, weights in kept.items()}
    return kept, needed & ~lost


def _large_enough(targets: Mapping[str, Floats], options: Mapping[str, str], notes: Notes) -> dict[str, Floats]:
    """The targets, with those whose effective sample size is below ``minn()`` suppressed."""
    least = integer("minn", options.get("minn", _DEFAULT_MINN), 0)
    # A coefficient's effective sample size is (sum of |weights|)^2 / (sum of squared weights).
    small = [
        name
        for name, weights in targets.items()
        if np.abs(weights).sum() ** 2 < least * (weights @ weights) * (1 - _ROUNDING)
    ]
    if small:
        notes.warn(
            f"As in Stata, did_imputation omits coefficients with under {least} effective treated rows: "
            f"{examples(small, 12)}. Add minn(0) to see them."
        )
    return {name: weights * (name not in small) for name, weights in targets.items()}


def _leads(sample: _ImputationSample, size: int) -> tuple[dict[str, Coefficient | None], int]:
    """The coefficients of ``pretrends()``, and how many clusters their regression has."""
    if not size:
        return {}, 0
    design, rows = sample.design, sample.event < 0
    # reghdfe drops rows that are alone in a fixed effect, which changes its small-sample factor.
    while (alone := rows & np.any([np.bincount(codes, rows)[codes] == 1 for codes in design.effects], axis=0)).any():
        rows = rows & ~alone
    leads = {f" pre{lead}": sample.event == -lead for lead in range(1, size + 1)}
    fit = two_stage.with_leads(design, rows, leads)
    factor = fit.small_sample_factor(rows)
    return {name.strip(): fit.coefficient(name, factor) for name in leads}, len(np.unique(design.cluster[rows]))


def _pretest(leads: Estimates, clusters: int) -> tuple[dict[str, Value], tuple[str, ...]]:
    if not len(leads.values):
        return {}, ()
    if (test := leads_test(leads, "Test of pre-trends")).reason:
        return {}, (test.summary(),)
    statistic, freedom = test.statistic / test.df, clusters - 1
    p_value = float(special.fdtrc(test.df, freedom, statistic))
    line = f"Test of pre-trends: F({test.df}, {freedom}) = {statistic:.2f}, p-value = {p_value:.4f}"
    return {"pre_F": statistic, "pre_p": p_value, "pre_df": float(freedom)}, (line,)


def _native(
    command: Command, options: Mapping[str, str], sample: _ImputationSample, names: list[str], cluster: str
) -> tuple[str, str]:
    (outcome, unit, time, cohort), design = names, sample.design
    weights = read_weights(command, sample.data)[0]
    rows = {name: sample.values(name) for name in (unit, time, cluster)} | {weights or "": design.weight}
    dates = np.nan_to_num(sample.data.on_scale_of(cohort, time)[sample.rows], nan=np.inf)
    given = {"cohort": cohort, "weights": weights, "cluster": cluster}
    formula = f"{outcome} ~ {' + '.join(design.controls) or 1}"
    call, advice = staggered.native_imputation(formula, rows, unit, time, dates, given)
    remarks = [*selection_remarks(command), "differs from Stata: standard errors allow for the weights' own error"]
    if left_out := sorted(options.keys() & {"fe", "unitcontrols", "timecontrols", "wtr", "hetby", "hbalance", "shift"}):
        remarks.append(f"differs from Stata: it leaves out {', '.join(left_out)}")
    kind = "event" if options.keys() & {"horizons", "allhorizons"} else "simple"
    return "\n# ".join([f"{call}.aggregate({kind!r})", *remarks]), advice
