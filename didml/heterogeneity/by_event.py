"""Run an analysis on each event time, or on the cells before and after adoption, and test the placebos."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from didml.data.time.clock import whole_if_possible
from didml.errors import check_choice, plain
from didml.heterogeneity.cell_scores import AnalysisRows, CellScores
from didml.inference.wald import wald_test

PLACEBO_TEST = "Placebo estimates are all zero"


def analyse(
    evidence: CellScores, by: str | None, analysis: Callable[[CellScores], AnalysisRows], overall_term: str = ""
) -> AnalysisRows:
    """With ``by="event"``, the findings are stacked under the key `event`.

    `overall_term` names a row that is added for each event time's overall estimate; `overall` is then the pooled one.
    """
    check_choice("by", by, (None, "event"))
    if by is None:
        return _by_phase(evidence, analysis)
    events = np.unique(evidence.events)
    findings = [analysis(evidence.where(evidence.events == event)) for event in events]
    if overall_term:
        findings = [_with_overall_row(finding, overall_term) for finding in findings]
    stacked = stack(findings, "event", whole_if_possible(events), [f"event {plain(float(at))}" for at in events])
    stacked = _with_placebo_test(stacked, findings[: (events < -evidence.anticipation).sum()])
    return replace(stacked, overall=analysis(evidence).overall) if overall_term else stacked


def _by_phase(evidence: CellScores, analysis: Callable[[CellScores], AnalysisRows]) -> AnalysisRows:
    """Placebos, anticipation and effects are never pooled. Where there are several, they get the key `phase`."""
    early, adopted = evidence.events < -evidence.anticipation, evidence.events >= 0
    phases = {"placebo": early, "anticipation": ~early & ~adopted, "effect": adopted}
    found = {name: analysis(evidence.where(cells)) for name, cells in phases.items() if cells.any()}
    placebos = [found["placebo"]] if early.any() else []
    if len(found) == 1:
        return _with_placebo_test(next(iter(found.values())), placebos)
    stacked = stack(list(found.values()), "phase", list(found), list(found))
    overall = found["effect"].overall if "effect" in found else None
    terms, phase = stacked.keys["term"], stacked.keys["phase"]
    keys = stacked.keys.assign(term=terms.where(phase == "effect", terms + " (" + phase + ")"))
    return _with_placebo_test(replace(stacked, keys=keys, overall=overall), placebos)


def stack(findings: Sequence[AnalysisRows], key: str, values: Any, names: Sequence[str]) -> AnalysisRows:
    """One finding, in which each part has its value of a new key, and its name after those of its tests."""
    keys = pd.concat([finding.keys for finding in findings], ignore_index=True)
    keys.insert(0, key, np.repeat(values, [len(finding.keys) for finding in findings]))
    extras = [finding.extras for finding in findings if finding.extras is not None]
    return AnalysisRows(
        keys,
        findings[0].estimates.join(*(finding.estimates for finding in findings[1:])),
        pd.concat(extras, ignore_index=True) if extras else None,
        tests=tuple(
            replace(test, name=f"{test.name} ({name})")
            for name, finding in zip(names, findings, strict=True)
            for test in finding.tests
        ),
    )


def _with_placebo_test(finding: AnalysisRows, early: Sequence[AnalysisRows]) -> AnalysisRows:
    """The joint test of the findings before adoption comes first, and replaces any that it repeats."""
    parts = [part.placebo for part in early if part.placebo is not None]
    if not parts:
        return finding
    joint = wald_test(parts[0].join(*parts[1:]), PLACEBO_TEST)
    return replace(finding, tests=(joint, *(test for test in finding.tests if test.statistic != joint.statistic)))


def _with_overall_row(finding: AnalysisRows, term: str) -> AnalysisRows:
    if finding.overall is None:
        return finding
    keys = pd.concat([finding.keys, pd.DataFrame({"term": [term]})], ignore_index=True)
    return replace(finding, keys=keys, estimates=finding.estimates.join(finding.overall))
