"""The sentences with which a report opens. Each restates numbers that the page shows further down."""

from dataclasses import replace

import numpy as np
import pandas as pd

from didml.errors import Note, NoteCode, code_of, count
from didml.estimators.cellwise.overlap import LARGE_IMBALANCE, TRIM
from didml.inference.wald import WaldTest
from didml.report import percent, text
from didml.report.page import Finding
from didml.results.base import Presentable
from didml.results.fit import Fit
from didml.results.result import Result
from didml.results.sensitivity import Power, Sensitivity

EFFECT, TRENDS, ROBUSTNESS, WARNINGS = "Effect", "Earlier trends", "Robustness", "Warnings"
_AVERAGES = {
    "cells": "It is the mean over all cohorts and periods from adoption on, weighted by their treated units.",
    "event": "It is the plain mean over event times from 0 on.",
}
_POOLED = "It is one regression coefficient, which can weight some effects negatively if they change over time."
# Notes that bear on whether the intervals can be trusted.
_ON_INFERENCE = (
    NoteCode.FEW_CLUSTERS,
    NoteCode.FEW_CLUSTERS_IN_COMPAT,
    NoteCode.NO_STANDARD_ERRORS,
    NoteCode.ROUGH_CALIBRATION,
)
# A sentence names at most this many covariates.
_NAMED = 3


def effect(result: Presentable, window: str) -> list[Finding]:
    """The overall effect, and which average it is."""
    if not isinstance(result, Result) or not (name := result._headline()):
        return []
    if (overall := result.overall) is None:
        return [(EFFECT, "There is no overall effect, as nothing from adoption on has an estimate.")]
    spec = result._about.spec
    average = _POOLED if spec.traits.pooled_regression and result.kind == "simple" else _AVERAGES.get(result.kind, "")
    sentences = [f"{name}: {text.describe_overall(overall, spec.level)}.", "" if spec.traits.doses else average, window]
    view = replace(result._heading(), table=pd.DataFrame({"estimate": []}), overall=overall)
    sentences[1:1] = [f"{line}." for line in percent.percent_lines(view)]
    return [(EFFECT, sentence) for sentence in sentences if sentence]


def earlier_trends(test: WaldTest, level: float) -> list[Finding]:
    """What the pre-test says of parallel trends."""
    if test.reason:
        return [(TRENDS, f"They cannot be tested, as {test.reason}.")]
    sentence = f"The pre-test does not reject parallel trends ({text.p_value(test.p_value)}). That does not prove them."
    if _rejects(test, level):
        sentence = f"The pre-test rejects parallel trends ({text.p_value(test.p_value)}), so the effect may be biased."
    return [(TRENDS, sentence + (f" But {test.caution}." if test.caution else ""))]


def robustness(analysis: Sensitivity) -> list[Finding]:
    """The breakdown, in multiples of the violations before adoption."""
    sentence = analysis._breakdown_line()
    if 0 < analysis.breakdown < 1:
        sentence += " So a smaller violation than one seen before adoption could overturn it."
    return [(ROBUSTNESS, sentence)]


def missed_trend(analysis: Power) -> list[Finding]:
    """Said only if a trend that could well go unnoticed would explain the whole estimate."""
    if not analysis.slope or not abs(analysis.bias) >= abs(analysis.original.estimate):
        return []
    sentence = (
        f"A linear trend that the estimates before adoption would miss {1 - analysis.power:.0%} of the time would add "
        f"{analysis.bias:.3g} to the {analysis.target}, which is more than its size."
    )
    return [(ROBUSTNESS, sentence)]


def slopes(predictor: Result, heading: str, fit: Fit) -> list[Finding]:
    """The test of the best linear predictor, and the slopes whose uniform band excludes zero."""
    if not predictor.tests or (test := predictor.tests[0]).reason:
        return []
    about, p_value = predictor._about, text.p_value(test.p_value)
    if not _rejects(test, about.spec.level):
        return [(heading, f"The test that the effect has no slope on any covariate does not reject ({p_value}).")]
    rows = predictor.tidy().query("term != 'Intercept' and (band_low > 0 or band_high < 0)")
    rows = rows.loc[rows["statistic"].abs().nlargest(_NAMED).index]
    words = about.words_for(rows["term"])
    named = [f"{slope:+.3g} per unit of {words[term]}" for term, slope in rows[["term", "estimate"]].to_numpy()]
    detail = f"With the others fixed, it changes by {' and '.join(named)}." if named else "No single slope stands out."
    if predictor.lone[rows.index].any():
        detail += " That rests on one or two clusters."
    if set(predictor.notes) - set(fit.notes):
        detail += " Read the notes under the best linear predictor."
    return [(heading, f"The test that the effect has no slope on any covariate rejects ({p_value}). {detail}")]


def placebo_slopes(test: WaldTest, level: float, heading: str) -> list[Finding]:
    """Said only if they speak against the slopes after adoption."""
    sentence = f"The placebo test before adoption rejects ({text.p_value(test.p_value)}), so slopes may reflect trends."
    return [(heading, sentence)] if _rejects(test, level) else []


def ranked_groups(groups: Result, heading: str) -> list[Finding]:
    """The difference between the ends of GATES."""
    if (gap := groups.overall) is None:
        return []
    figures = text.describe_overall(gap, groups._about.spec.level)
    return [(heading, f"The fifth with the highest predicted effects minus the fifth with the lowest: {figures}.")]


def warnings(result: Presentable) -> list[Finding]:
    """Doubts about the intervals, the cells and the overlap. Notes on the data are only counted."""
    sentences = [note.statement for note in result.notes if isinstance(note, Note) and code_of(note) in _ON_INFERENCE]
    others = len(result.notes) - len(sentences)
    if isinstance(result, Result) and (overall := result._summed_up()) is not None and overall.lone_rows[0]:
        sentences.append(f"The overall effect rests {text.RESTS}")
    elif NoteCode.LONE_CLUSTERS in map(code_of, result.notes):
        sentences.append(f"The estimates marked {text.LONE} rest {text.RESTS}")
    if isinstance(result, Fit):
        sentences += _of_cells(result)
    if others:
        sentences.append(f"The fit has {count(others, 'note')} on what was dropped, recoded or assumed: see Notes.")
    return [(WARNINGS, sentence) for sentence in sentences]


def _of_cells(fit: Fit) -> list[str]:
    after, sentences = fit._effects.event >= 0, []
    total = count(int(after.sum()), "cell")
    if missing := int((after & ~fit._effects.known).sum()):
        sentences.append(f"There is no estimate for {missing:,} of the {total} from adoption on.")
    compared = [fit._overlap[row] for row in np.flatnonzero(after)]
    if extreme := sum(any(item.propensity_max >= TRIM for item in items) for items in compared):
        sentences.append(f"Overlap is poor in {extreme:,} of {total}, where propensity scores reach {TRIM}.")
    if unlike := sum(any((np.abs(item.imbalance[1]) > LARGE_IMBALANCE).any() for item in items) for items in compared):
        sentences.append(
            f"In {unlike:,} of {total}, some covariate still differs between the groups by over {LARGE_IMBALANCE} "
            "standard deviations under the estimator's weights."
        )
    return sentences


def _rejects(test: WaldTest, level: float) -> bool:
    return test.p_value < 1 - level
