"""Fixed-effects regressions beside lm and sandwich."""

import numpy as np
import pandas as pd

from didml._types import Floats
from didml.compat.crosscheck.bridge import Answer, Question
from didml.compat.crosscheck.report import CrossCheck, Limits, judge, numbers_of, report_on
from didml.compat.crosscheck.rows import Calendar, long_table
from didml.errors import DataError
from didml.results import parts
from didml.results.regression import RegressionFit

_LIMITS = Limits.exact(1e-6)
_CONVENTION = (
    'The standard errors are sandwich::vcovCL(type = "HC0", cadjust = FALSE), with no small-sample factor. '
    "fixest and Stata apply one, so theirs are a little larger."
)
_UNIDENTIFIED = {
    "missing in didml": "lm drops an event time that is collinear with the fixed effects, and others then take up "
    "its effect. didml reports none of them."
}


def question(fit: RegressionFit) -> Question:
    data, spec = parts.data(fit), parts.spec(fit)
    if data.effects:
        raise DataError(
            "crosscheck() does not pass fixed effects after the formula's | to R. Write them as covariates, such as "
            "C(region):C(year), which gives the same estimates, and cross-check that fit."
        )
    calendar = Calendar.of(data)
    events, status = _events(fit, calendar), parts.status(fit)
    options = {
        "by_unit": spec.unit is not None and spec.sample != "stacked",
        "triple": data.eligible is not None,
        "event_study": fit.kind == "event",
        "anticipation": round(spec.anticipation * calendar.steps),
        "reference": events[status == "reference"],
        "missing": events[(status != "ok") & (status != "reference")],
    }
    return Question(("lm",), ("sandwich",), long_table(data, calendar), options)


def compare(fit: RegressionFit, asked: Question, answer: Answer) -> CrossCheck:
    events = _events(fit, Calendar.of(parts.data(fit)))
    ours = numbers_of(
        fit.kind, parts.keys(fit)["term"].tolist(), parts.estimates(fit), [f"event {int(e)}" for e in events]
    )
    if fit.kind == "event" and (overall := parts.overall(fit)) is not None:
        ours = pd.concat([ours, numbers_of("event", ["overall"], overall, ["overall"])])
    declined = ours.index.isin([f"event {int(event)}" for event in asked.options["missing"]])
    adjusted = pd.DataFrame(
        {"estimate": np.nan, "std_error": np.nan, "adjust_estimate": declined, "adjust_std_error": declined}, ours.index
    ).assign(reason=np.where(declined, "missing in didml", ""))
    table = judge(ours, answer.table("lm"), _LIMITS, parts.data(fit).outcome, adjusted)
    known = _UNIDENTIFIED if table["reason"].any() else None
    return report_on(fit, "lm and sandwich", table, asked, answer, [_LIMITS.text, _CONVENTION], known)


def _events(fit: RegressionFit, calendar: Calendar) -> Floats:
    return np.round(parts.keys(fit)["event"].to_numpy(float) * calendar.steps) if fit.kind == "event" else np.zeros(1)
