"""The best linear predictor, and effects in groups that the user names."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from didml._types import Floats
from didml.errors import Notes, examples
from didml.heterogeneity.by_event import stack
from didml.heterogeneity.cell_scores import AnalysisRows, CellScores
from didml.heterogeneity.groups import ColumnGroups
from didml.heterogeneity.projection import project
from didml.inference.estimates import Estimates
from didml.inference.wald import WaldTest, wald_test

ADJUSTMENTS = ("holm", "bonferroni", "sidak", "fdr_bh", "fdr_by", "none")


def best_linear_predictor(
    evidence: CellScores, notes: Notes, matrix: Floats, names: tuple[str, ...], on: str
) -> AnalysisRows:
    designs = [np.vstack([np.ones(len(cell.rows)), matrix[:, cell.rows]]) for cell in evidence.cells]
    fitted = project(evidence, designs, notes, on, matrix)
    estimates, terms = fitted.plain, np.array(["Intercept", *names])
    if (collinear := np.isnan(estimates.values)).any():
        notes.warn(f"No coefficient for {examples(terms[collinear], 8)}: constant or collinear among the treated.")
    slopes = fitted.jackknifed.take(slice(1, None)) if names and on == "score" else None
    tests = () if slopes is None else (wald_test(slopes, "All slopes are zero"),)
    return AnalysisRows(pd.DataFrame({"term": terms.tolist()}), estimates, tests=tests, placebo=slopes)


def subgroup_family(evidence: CellScores, notes: Notes, groupings: Sequence[ColumnGroups]) -> AnalysisRows:
    """The groups of several columns in one table, under the key `column`, with a test for each column."""
    findings = [subgroup_effects(evidence, notes, each.matrix, each.labels) for each in groupings]
    columns = [each.column for each in groupings]
    first, *others = (finding.placebo for finding in findings if finding.placebo is not None)
    return replace(stack(findings, "column", columns, columns), placebo=first.join(*others))


def subgroup_effects(evidence: CellScores, notes: Notes, matrix: Floats, labels: list[str]) -> AnalysisRows:
    fitted = project(evidence, [matrix[:, cell.rows] for cell in evidence.cells], notes, columns=matrix)
    estimates, treated = fitted.plain, evidence.treated_rows()
    units, cluster = evidence.data.unit[treated], evidence.data.cluster
    members = [np.unique(units[row == 1]) for row in matrix[:, treated]]
    sizes = np.array([len(own if cluster is None else np.unique(cluster[own])) for own in members])
    noun = "units" if cluster is None else "clusters"
    if not estimates.calibrated and (few := (sizes > 0) & (sizes < 5)).any():
        notes.warn(
            f"Standard errors are unreliable for {examples(np.array(labels)[few], 8)}: under 5 treated {noun}. "
            'Fit with inference="calibrated".'
        )
    extras = pd.DataFrame({"n_treated": [len(own) for own in members]})
    test = equality_test(fitted.jackknifed)
    return AnalysisRows(pd.DataFrame({"term": labels}), estimates, extras, tests=(test,), placebo=fitted.jackknifed)


def equality_test(estimates: Estimates, name: str = "Equal effects in all groups") -> WaldTest:
    """That all the groups with an estimate have the same effect."""
    known = np.eye(len(estimates.values))[~np.isnan(estimates.values)]
    # The test also looks at the largest single gap, so no group may be the reference.
    gaps = known - known.mean(axis=0) if len(known) > 2 else known[1:] - known[:1]
    return wald_test(estimates.combine(gaps), name)


def with_adjustment(finding: AnalysisRows, adjust: str) -> AnalysisRows:
    """Add p-values that are corrected for the number of rows."""
    from statsmodels.stats.multitest import multipletests

    adjusted = finding.estimates.p_values()
    known = ~np.isnan(adjusted)
    if adjust != "none" and known.any():
        adjusted[known] = multipletests(adjusted[known], method=adjust)[1]
    return replace(finding, extras=pd.concat([pd.DataFrame({"p_adjusted": adjusted}), finding.extras], axis=1))
