"""csdid's estat commands: didml's aggregations under Stata's names."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from didml.compat.stata.estimation import cells
from didml.compat.stata.estimation.model import BOOTSTRAP_REMARK, INFERENCE_OPTIONS, CommandSettings, inference_of
from didml.compat.stata.language.syntax import Command, integer, parse_options
from didml.compat.stata.output import Output, sampling_lines
from didml.errors import DataError, Notes, plain, suggestion
from didml.events import event_window
from didml.inference.aggregate import Aggregation, CellEffects, aggregate
from didml.inference.estimates import Estimates
from didml.inference.pretest import leads_test
from didml.results import parts
from didml.results.fit import Fit, method_call

AGGREGATIONS = ("attgt", "simple", "group", "calendar", "event")
NATIVE_KINDS = {"simple": "simple", "group": "cohort", "calendar": "calendar", "event": "event"}
_TITLES = {
    "attgt": "ATT by group and period",
    "simple": "Average Treatment Effect on Treated",
    "group": "ATT by group",
    "calendar": "ATT by Calendar Period",
    "event": "ATT by Periods Before and After treatment",
    "cevent": "ATT for the events in the window",
}
KINDS = (*_TITLES, "pretrend", "all")
_FROM = ("simple", "group", "calendar")
Window = tuple[float, float | None]


@dataclass(frozen=True, eq=False)
class Estimation:
    """The results of csdid that ``estat`` works from. `effects` has Stata's signs and weights."""

    fit: Fit
    effects: CellEffects
    design: cells.CsdidDesign
    native_call: str
    remarks: tuple[str, ...]
    outcome: str
    observations: int
    advice: str

    def call(self, method: str = "", *remarks: str) -> str:
        """The native call, followed by `method`, with its caveats as comments."""
        return "\n# ".join([self.native_call + (method and f".{method}"), *self.remarks, *remarks])


def read_options(command: Command) -> dict[str, str]:
    """The options of one of the subcommands."""
    command.refuse("if", "in", "weights")
    if (kind := command.body) not in KINDS:
        raise DataError(f"estat {kind} is not supported. {suggestion(kind, KINDS)}")
    allowed = "window() balance() " * (kind in ("event", "cevent", "pretrend")) + "from() " * (kind in _FROM)
    return parse_options(
        command.options, f"{allowed} {INFERENCE_OPTIONS} pointwise ESTOre() esave() replace post plot | revent"
    )


def estat(
    kind: str,
    options: Mapping[str, str],
    estimation: Estimation,
    settings: CommandSettings,
    notes: Notes,
    bootstraps: bool,
) -> list[Output]:
    """One table, or several for ``all``. Only ``csdid_stats`` `bootstraps`: estat is analytic even after ``wboot``."""
    window = _window(options, estimation.design, notes) or window_from(options, kind)
    if kind == "cevent" and window is None:
        raise DataError("estat cevent needs window(a b).")
    effects, inference = estimation.effects, inference_of(options, settings)
    if not bootstraps and (inference["bootstrap"] or effects.estimates.sampling.bootstrap):
        report = notes.warn if inference["bootstrap"] else notes.add
        report("As in Stata, estat uses analytic standard errors, even with wboot. Use agg() or csdid_stats for those.")
        inference["bootstrap"] = 0
    if "balance" in options:
        notes.warn("csdid 1.82 ignores balance(), and so does didml. The native aggregate() has balance=.")
    if "esave" in options:
        notes.add("esave() writes no file here.")
    estimates = effects.estimates.with_sampling(**inference)
    call = re.sub(r", bootstrap=\d+", "", estimation.native_call)
    call = f"{call[:-1]}, bootstrap={inference['bootstrap']})" if inference["bootstrap"] else call
    remarks = tuple(remark for remark in estimation.remarks if BOOTSTRAP_REMARK not in remark)
    remarks += (f"differs from Stata: {BOOTSTRAP_REMARK}",) * bool(inference["bootstrap"])
    estimation = replace(estimation, effects=replace(effects, estimates=estimates), native_call=call, remarks=remarks)
    wanted = ["pretrend", *NATIVE_KINDS] if kind == "all" else [kind]
    uniform = inference["bootstrap"] > 0 and "pointwise" not in options
    return [
        _pretrend(estimation, window) if k == "pretrend" else tabulate(estimation, k, window, uniform) for k in wanted
    ]


def window_from(options: Mapping[str, str], kind: str) -> Window | None:
    """``from(#)``, the first event time that an average over post-periods takes in."""
    return (integer("from", options["from"], 0), None) if "from" in options and kind in _FROM else None


def tabulate(estimation: Estimation, kind: str, window: Window | None, uniform: bool = False) -> Output:
    """The cells or one of their averages."""
    fit, effects = estimation.fit, estimation.effects
    header = (_TITLES[kind], *sampling_lines(effects.estimates.sampling, parts.spec(fit).cluster, uniform))
    output = partial(
        Output, kind, header, uniform=uniform, outcome=estimation.outcome, observations=estimation.observations
    )
    if kind == "attgt":
        names = tuple(cells.name(parts.data(fit), cell) for cell in parts.cells(fit))
        reasons = {name: why for name, why in zip(names, fit.tidy()["status"], strict=True) if why != "ok"}
        footer = tuple(f"{name} omitted: {why}" for name, why in reasons.items())
        return output(estimation.call(), names, effects.estimates, footer=footer)
    low, high = window or (None, None)
    inside = effects.known & event_window(effects.event, *(window or (0, None)))
    if not (inside.any() or (kind == "event" and window is None)):
        raise DataError("no estimated cell lies " + ("in the window." if window else "after treatment."))
    call = method_call("aggregate", NATIVE_KINDS.get(kind, "simple"), min_event=low, max_event=high)
    if kind == "cevent":
        remarks = ["differs from Stata: pre-period cells are left out"] if (effects.event[inside] < 0).any() else []
        return output(estimation.call(call, *remarks), ("ATTC",), effects.average([inside]))
    averaged = aggregate(effects, NATIVE_KINDS[kind], low, high)
    names, estimates = _named_rows(kind, averaged, effects)
    remarks = ["differs from Stata: the overall standard error includes the cohort shares"] * (kind == "group")
    return output(estimation.call(call, *remarks), names, estimates, keys=averaged.keys)


def _named_rows(kind: str, averaged: Aggregation, effects: CellEffects) -> tuple[tuple[str, ...], Estimates]:
    keys, rows = averaged.keys, averaged.estimates
    if kind == "simple":
        return ("ATT",), rows
    if kind == "event":
        names = [f"T{'m' if key < 0 else 'p'}{plain(abs(key))}" for key in keys.tolist()]
        return ("Pre_avg", "Post_avg", *names), rows.mean(keys < 0).join(rows.mean(keys >= 0), rows)
    if kind == "calendar":
        return ("CAverage", *(f"T{plain(key)}" for key in keys.tolist())), rows.mean(slice(None)).join(rows)
    post = effects.known & (effects.event >= 0)
    sizes = np.array([effects.mass[post & (effects.cohort == key)].mean() for key in keys])
    return ("GAverage", *(f"G{plain(key)}" for key in keys.tolist())), rows.combine([sizes / sizes.sum()]).join(rows)


def _pretrend(estimation: Estimation, window: Window | None) -> Output:
    event = estimation.effects.event
    tested = (event < 0) & event_window(event, *(window or (None, None)))
    test = leads_test(estimation.effects.estimates.take(tested), "Pretrend test")
    header = f"Pretrend Test. H0 {'Pre-treatment within window' if window else 'All Pre-treatment'} are equal to 0"
    lines = (
        (test.summary(),)
        if test.reason
        else (f"chi2({test.df}) = {test.statistic:10.4f}", f"p-value  = {test.p_value:10.4f}")
    )
    remarks = ["differs from Stata: every pre-period cell is tested"] if window else []
    return Output("pretrend", (header, *lines), estimation.call("pretest()", *remarks), test=test)


def _window(options: Mapping[str, str], design: cells.CsdidDesign, notes: Notes) -> Window | None:
    """``window(a b)`` in the event times that name the rows."""
    if "window" not in options:
        return None
    ends = sorted(integer("window", end) for end in options["window"].replace(",", " ").split())
    if len(ends) != 2:
        raise DataError(f"window({options['window']}) takes two whole numbers, as in window(-3 3).")
    if design.gaps != "long2" or ends[0] >= 0:
        return ends[0], ends[1]
    low, high = (end - design.step if end < 0 else end for end in ends)
    notes.add(f"As in Stata, under long2 a window from {ends[0]} reaches one step further back, to Tm{plain(-low)}.")
    return low, high
