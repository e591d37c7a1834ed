"""csdid's estat commands: didml's aggregations under Stata's names."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from didml.compat.stata import cells
from didml.compat.stata.model import Settings, confidence_level
from didml.compat.stata.output import Output, sampling_lines
from didml.compat.stata.syntax import Command, integer, parse_options
from didml.errors import DataError, Notes, plain, suggestion
from didml.inference.aggregate import Aggregation, CellEffects, aggregate, event_window
from didml.inference.estimates import Estimates
from didml.inference.wald import wald_test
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
Window = tuple[float, float]


@dataclass(frozen=True, eq=False)
class Estimation:
    """What csdid leaves behind. `effects` are the fit's cells with Stata's signs and weights."""

    fit: Fit
    effects: CellEffects
    design: cells.Design
    native_call: str
    remarks: tuple[str, ...]

    def call(self, method: str = "", *remarks: str) -> str:
        """The native call, followed by `method`, with its caveats as comments."""
        return "\n# ".join([self.native_call + (method and f".{method}"), *self.remarks, *remarks])


def estat(command: Command, estimation: Estimation, settings: Settings, notes: Notes) -> list[Output]:
    """One table, or several for ``estat all``. Standard errors are analytic even after ``wboot``."""
    command.refuse("if", "in", "weights")
    kind, kinds = command.body, [*_TITLES, "pretrend", "all"]
    if kind not in kinds:
        raise DataError(f"estat {kind} is not supported. {suggestion(kind, kinds)}")
    allowed = "window() " * (kind in ("event", "cevent", "pretrend")) + "Level() estore()" * (kind in _TITLES)
    options = parse_options(command.options, allowed)
    window = _window(options, estimation.design, notes)
    if kind == "cevent" and window is None:
        raise DataError("estat cevent needs window(a b).")
    effects = estimation.effects
    if effects.estimates.sampling.bootstrap:
        notes.add("As in Stata, estat uses analytic standard errors after wboot. For the bootstrap's, use agg().")
    analytic = effects.estimates.with_sampling(bootstrap=0, level=confidence_level(options, settings.level))
    call = re.sub(r", bootstrap=\d+", "", estimation.native_call)
    estimation = replace(estimation, effects=replace(effects, estimates=analytic), native_call=call)
    wanted = ["pretrend", *NATIVE_KINDS] if kind == "all" else [kind]
    outputs = [
        _pretrend(estimation, window) if k == "pretrend" else tabulate(estimation, k, window, notes) for k in wanted
    ]
    return [replace(output, stored_as=options.get("estore")) for output in outputs]


def tabulate(estimation: Estimation, kind: str, window: Window | None, notes: Notes) -> Output:
    """The cells or one of their averages."""
    fit, effects = estimation.fit, estimation.effects
    header = (_TITLES[kind], *sampling_lines(effects.estimates.sampling, fit._about.spec.cluster, uniform=False))
    if kind == "attgt":
        names = tuple(cells.name(fit._data, cell) for cell in fit._cells)
        reasons = {name: why for name, why in zip(names, fit.tidy()["status"], strict=True) if why != "ok"}
        footer = tuple(f"{name} omitted: {why}" for name, why in reasons.items())
        return Output(kind, header, estimation.call(), names, effects.estimates, footer=footer)
    low, high = window or (None, None)
    inside = effects.known & event_window(effects.event, *(window or (0, None)))
    if not (inside.any() or (kind == "event" and window is None)):
        raise DataError("no estimated cell lies " + ("in the window." if window else "after treatment."))
    call = method_call("aggregate", NATIVE_KINDS.get(kind, "simple"), min_event=low, max_event=high)
    if kind == "cevent":
        remarks = ["differs from Stata: pre-period cells are left out"] if (effects.event[inside] < 0).any() else []
        return Output(kind, header, estimation.call(call, *remarks), ("ATTC",), effects.average([inside]))
    averaged = aggregate(effects, NATIVE_KINDS[kind], low, high)
    names, estimates = _named_rows(kind, averaged, effects)
    remarks = ["differs from Stata: the overall standard error includes the cohort shares"] * (kind == "group")
    return Output(kind, header, estimation.call(call, *remarks), names, estimates, keys=averaged.keys)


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
    test = wald_test(estimation.effects.estimates.take(tested), "Pretrend test")
    header = f"Pretrend Test. H0 {'Pre-treatment within window' if window else 'All Pre-treatment'} are equal to 0"
    lines = (
        (test.summary(),)
        if test.reason
        else (f"chi2({test.df}) = {test.statistic:10.4f}", f"p-value  = {test.p_value:10.4f}")
    )
    remarks = ["differs from Stata: every pre-period cell is tested"] if window else []
    return Output("pretrend", (header, *lines), estimation.call("pretest()", *remarks), test=test)


def _window(options: Mapping[str, str], design: cells.Design, notes: Notes) -> Window | None:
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
