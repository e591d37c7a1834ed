"""Imputation, Sun and Abraham and extended TWFE beside the same regressions in fixest."""

import numpy as np

from didml.compat.crosscheck import differences
from didml.compat.crosscheck.bridge import Answer, Question
from didml.compat.crosscheck.group_time import cell_keys, didml_numbers
from didml.compat.crosscheck.report import CrossCheck, Limits, judge, report_on
from didml.compat.crosscheck.rows import Calendar, long_table
from didml.results import parts
from didml.results.fit import Fit

_LIMITS = Limits.exact(1e-5)
_CONVENTION = (
    "fixest fits the model. The R code in .code forms the cells and their averages, with standard errors that allow "
    "for the cohorts' shares and have no small-sample factor. It takes from didml which cells and rows are identified."
)


def question(fit: Fit) -> Question:
    data, spec, effects = parts.data(fit), parts.spec(fit), parts.effects(fit)
    calendar = Calendar.of(data)
    keys, cell_of = cell_keys(fit, calendar), {(cell.cohort, cell.time): at for at, cell in enumerate(parts.cells(fit))}
    averaged = np.zeros(data.n_rows)
    for (_, period), at in cell_of.items():
        averaged[data.rows_of(period, effects.members[[effects.member_row[at]]].indices)] = 1
    more = {"averaged": averaged, "offset": np.zeros(data.n_rows) if data.offset is None else data.offset}
    further = []
    for number, effect in enumerate(data.effects):
        more[f"level{number}"] = data.unit if effect.codes is None else effect.codes
        if effect.values is not None:
            more[f"slope{number}"] = (effect.values - effect.values.mean()) / (effect.values.std() or 1)
        further.append(f"level{number}" + f"[slope{number}]" * (effect.values is not None))
    options = {
        "estimator": spec.estimator,
        "paired": False,
        "by_unit": spec.unit_effects,
        "anticipation": round(spec.anticipation * calendar.steps),
        "effects": tuple(further),
        "family": spec.settings.get("family", ""),
        "on_link": spec.settings.get("scale") == "link",
        "cells": tuple(keys),
        "cohorts": calendar.number(effects.cohort),
        "times": calendar.number(effects.time),
        "references": np.flatnonzero(effects.reference) + 1,
        "missing": tuple(np.array(keys)[differences.declined_cells(fit)].tolist()),
    }
    return Question(("averages", "fixest"), ("fixest", "Matrix"), long_table(data, calendar, more), options)


def compare(fit: Fit, asked: Question, answer: Answer) -> CrossCheck:
    data = parts.data(fit)
    table = judge(didml_numbers(fit, Calendar.of(data)), answer.table("fixest"), _LIMITS, data.outcome)
    return report_on(fit, "fixest", table, asked, answer, [_LIMITS.text, _CONVENTION])
