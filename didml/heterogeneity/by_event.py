"""Run an analysis on each event time, or on the cells before and after adoption, and test the placebos."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from didml.data.time.clock import whole_if_possible
from didml.errors import check_choice, event_text
from didml.heterogeneity.cell_scores import AnalysisRows, CellScores
from didml.inference.wald import wald_test

PLACEBO_TEST = "Test that all placebo estimates are zero"


def analyse(
    scores: CellScores, by: str | None, analysis: Callable[[CellScores], AnalysisRows], overall_term: str = ""
) -> AnalysisRows:
    """Run an analysis on the cells together, or on those of each event time.

    With ``by="event"``, the results are stacked under the key `event`. `overall_term` then names a row that is added
    for each event time's overall estimate, and `overall` is the pooled one.
    """
    check_choice("by", by, (None, "event"))
    if by is None:
        return _by_phase(scores, analysis)
    events = np.unique(scores.events)
    results = [
        analysis(scores.where(scores.events == event)) for event in scores.showing_progress(events.tolist(), "event")
    ]
    if overall_term:
        results = [_with_overall_row(result, overall_term) for result in results]
    stacked = stack(results, "event", whole_if_possible(events), [f"event {event_text(at)}" for at in events])
    stacked = _with_placebo_test(stacked, results[: (events < -scores.anticipation).sum()])
    return replace(stacked, overall=analysis(scores).overall) if overall_term else stacked


def _by_phase(scores: CellScores, analysis: Callable[[CellScores], AnalysisRows]) -> AnalysisRows:
    """Placebos, anticipation and effects are never pooled. Where there are several, they get the key `phase`."""
    early, adopted = scores.events < -scores.anticipation, scores.events >= 0
    phases = {"placebo": early, "anticipation": ~early & ~adopted, "effect": adopted}
    by_phase = {name: analysis(scores.where(cells)) for name, cells in phases.items() if cells.any()}
    placebos = [by_phase["placebo"]] if early.any() else []
    if len(by_phase) == 1:
        return _with_placebo_test(next(iter(by_phase.values())), placebos)
    stacked = stack(list(by_phase.values()), "phase", list(by_phase), list(by_phase))
    overall = by_phase["effect"].overall if "effect" in by_phase else None
    terms, phase = stacked.keys["term"], stacked.keys["phase"]
    keys = stacked.keys.assign(term=terms.where(phase == "effect", terms + " (" + phase + ")"))
    return _with_placebo_test(replace(stacked, keys=keys, overall=overall), placebos)


def stack(results: Sequence[AnalysisRows], key: str, values: Any, names: Sequence[str]) -> AnalysisRows:
    """Several results as one table. Each gets its value of a new `key`, and its name after those of its tests."""
    keys = pd.concat([result.keys for result in results], ignore_index=True)
    keys.insert(0, key, np.repeat(values, [len(result.keys) for result in results]))
    extras = [result.extras for result in results if result.extras is not None]
    return AnalysisRows(
        keys,
        results[0].estimates.join(*(result.estimates for result in results[1:])),
        pd.concat(extras, ignore_index=True) if extras else None,
        tests=tuple(
            replace(test, name=f"{test.name} ({name})")
            for name, result in zip(names, results, strict=True)
            for test in result.tests
        ),
    )


def _with_placebo_test(result: AnalysisRows, early: Sequence[AnalysisRows]) -> AnalysisRows:
    """Put the joint test of the `early` results, those before adoption, first. It replaces any test that it repeats."""
    placebos = [each.placebo for each in early if each.placebo is not None]
    if not placebos:
        return result
    joint = wald_test(placebos[0].join(*placebos[1:]), PLACEBO_TEST)
    return replace(result, tests=(joint, *(test for test in result.tests if test.statistic != joint.statistic)))


def _with_overall_row(result: AnalysisRows, term: str) -> AnalysisRows:
    if result.overall is None:
        return result
    keys = pd.concat([result.keys, pd.DataFrame({"term": [term]})], ignore_index=True)
    return replace(result, keys=keys, estimates=result.estimates.join(result.overall))
