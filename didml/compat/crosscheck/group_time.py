"""Group-time effects and triple differences beside did, triplediff and DRDID."""

from typing import Any

import numpy as np
import pandas as pd

from didml._types import Floats, Mask
from didml.cells import plan_cells
from didml.compat.crosscheck import differences
from didml.compat.crosscheck.bridge import Answer, Question
from didml.compat.crosscheck.report import NUMBERS, CrossCheck, Limits, asymptotic_errors, judge, numbers_of, report_on
from didml.compat.crosscheck.rows import Calendar, long_table
from didml.compat.r.results import did_pretest
from didml.errors import DataError
from didml.inference.aggregate import KINDS, aggregate
from didml.results import parts
from didml.results.fit import Fit, aggregate_keys

_LIMITS = Limits.exact(1e-5)


def question(fit: Fit) -> Question:
    calendar, obstacle = Calendar.of(parts.data(fit)), _obstacle(fit)
    options = design_options(fit, calendar) | {"method": _method(fit), "use_package": obstacle is None}
    packages = ("DRDID",) if obstacle else (_package(fit), "DRDID")
    return Question(
        ("corrections", "averages", "cells", _package(fit)), packages, long_table(parts.data(fit), calendar), options
    )


def design_options(fit: Fit, calendar: Calendar) -> dict[str, Any]:
    """What the R code needs to plan the cells for itself."""
    data, spec = parts.data(fit), parts.spec(fit)
    if list(parts.cells(fit)) != plan_cells(data, spec):
        raise DataError("This fit's cells are not those of R's did. Fit it again with didml.att_gt to cross-check it.")
    return {
        "control": spec.control,
        "base": spec.base,
        "anticipation": round(spec.anticipation * calendar.steps),
        "panel": spec.unit is not None,
        "paired": data.paired,
        "weighted": data.weight is not None,
        "clustered": data.cluster is not None,
        "triple": data.eligible is not None,
        "missing": tuple(np.array(cell_keys(fit, calendar))[differences.declined_cells(fit)].tolist()),
    }


def compare(fit: Fit, asked: Question, answer: Answer) -> CrossCheck:
    calendar, package = Calendar.of(parts.data(fit)), _package(fit)
    from_package = "package" in answer.tables
    theirs = answer.table("package" if from_package else "drdid")
    statistic, theirs = theirs["estimate"].get("pretest"), theirs.drop("pretest", errors="ignore")
    rebuilt, behind = answer.table("adjusted"), _cells_behind(fit, calendar)
    if from_package and len(parts.data(fit).periods) == 2:
        # With two periods triplediff has no row for the base period, whose zero is a definition.
        theirs = theirs.combine_first(rebuilt[rebuilt["std_error"] == 0])
    ours = didml_numbers(fit, calendar)
    unmatched = theirs.dropna(subset="estimate").index.difference(ours.index)
    ours = pd.concat([ours, pd.DataFrame({"kind": "only in R", "term": unmatched}, index=unmatched)])

    cells = theirs.reindex(cell_keys(fit, calendar))
    in_r = cells["estimate"].notna() & (cells["std_error"].notna() | np.isnan(asymptotic_errors(parts.estimates(fit))))
    known = differences.of_drdid(fit, _method(fit)) + differences.of_missing_cells(fit, in_r.to_numpy())
    if from_package and package == "triplediff":
        known += differences.of_triplediff(fit)
    applying = [[item for item in known if key in behind and item.applies(key, behind[key])] for key in ours.index]
    adjusted = rebuilt.drop(list(asked.options["missing"]), errors="ignore").reindex(ours.index)
    adjusted["reason"] = [", ".join(dict.fromkeys(item.name for item in items)) for items in applying]
    for name in NUMBERS:
        adjusted[f"adjust_{name}"] = [any(name in item.numbers for item in items) for items in applying]

    table = judge(ours, theirs, _LIMITS, parts.data(fit).outcome, adjusted)
    notes = [_LIMITS.text]
    if statistic is not None:
        notes.append(_pretest_note(fit, statistic))
    if not from_package:
        notes.append(
            f"{package} {_obstacle(fit) or 'stopped with an error'}, so each cell was fitted in DRDID, and the cells "
            "were averaged by the R code in .code."
        )
    named = {name for reason in table["reason"] for name in reason.split(", ")}
    texts = {item.name: item.text for item in known if item.name in named}
    return report_on(fit, package if from_package else "DRDID", table, asked, answer, notes, texts)


def _pretest_note(fit: Fit, theirs: float) -> str:
    window = " Like did 2.5.1 it includes the window of anticipation, which the native pretest() leaves out."
    ours = did_pretest(fit).statistic
    text = f"did's Wald statistic for the cells before adoption is {ours:.6g} here and {theirs:.6g} in R."
    return text + window * bool(parts.spec(fit).anticipation)


def _package(fit: Fit) -> str:
    return "did" if parts.data(fit).eligible is None else "triplediff"


def _method(fit: Fit) -> str:
    return parts.spec(fit).settings["method"]


def _obstacle(fit: Fit) -> str | None:
    """Why the package cannot make this fit, if it cannot."""
    data = parts.data(fit)
    if data.paired and not data.balanced:
        return 'has no equivalent of sample="pair" on an unbalanced panel'
    if data.eligible is not None and parts.spec(fit).anticipation:
        return "has no option for anticipation"
    if data.eligible is not None and data.cluster is not None and len(data.periods) == 2:
        return "has no analytic clustered standard errors for two periods"
    return None


def cell_keys(fit: Fit, calendar: Calendar) -> list[str]:
    pairs = zip(calendar.number(parts.effects(fit).cohort), calendar.number(parts.effects(fit).time), strict=True)
    return [f"cell {cohort:.0f} {time:.0f}" for cohort, time in pairs]


def _aggregate_keys(kind: str, positions: Floats, calendar: Calendar) -> list[str]:
    numbers = np.round(positions * calendar.steps) if kind == "event" else calendar.number(positions)
    return [f"{kind} {int(number)}" for number in numbers]


def _cells_behind(fit: Fit, calendar: Calendar) -> dict[str, Mask]:
    """For the key of each possible row, the cells that it is made of, missing ones included."""
    effects = parts.effects(fit)
    post = effects.event >= 0
    behind = dict(zip(cell_keys(fit, calendar), np.eye(len(post), dtype=bool), strict=True))
    for kind, positions in (("event", effects.event), ("cohort", effects.cohort), ("calendar", effects.time)):
        keys = np.array(_aggregate_keys(kind, positions, calendar))
        behind |= {key: (keys == key) & (post | (kind == "event")) for key in set(keys.tolist())}
    return behind | {f"{kind} overall": post for kind in KINDS}


def didml_numbers(fit: Fit, calendar: Calendar) -> pd.DataFrame:
    """The fit's cells and aggregates with analytic standard errors, under the keys that the R code uses."""
    tables = [numbers_of("cell", parts.keys(fit)["term"].tolist(), parts.estimates(fit), cell_keys(fit, calendar))]
    effects = parts.effects(fit)
    estimated = effects.known & ~effects.reference
    for kind in KINDS:
        if not (estimated & ((effects.event >= 0) | (kind == "event"))).any():
            continue
        result = aggregate(effects, kind)
        if kind != "simple":
            terms = aggregate_keys(parts.data(fit), kind, result.keys)["term"].tolist()
            tables.append(numbers_of(kind, terms, result.estimates, _aggregate_keys(kind, result.keys, calendar)))
        if result.overall is not None:
            tables.append(numbers_of(kind, ["overall"], result.overall, [f"{kind} overall"]))
    return pd.concat(tables)
