"""Effects by rank of the predicted effect: GATES, and the TOC curve with its area."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from didml._types import Floats
from didml.errors import Notes
from didml.heterogeneity.cell_scores import AnalysisRows, CellScores
from didml.heterogeneity.projection import project
from didml.heterogeneity.ranks import quantile_groups, quantile_ranks, ranking_inflation
from didml.inference.estimates import Estimates
from didml.inference.wald import WaldTest, wald_test

_CURVE_POINTS = 20
_ROWS_PER_POINT = 15


def _group_effects(evidence: CellScores, ranks: list[Floats], groups: int, notes: Notes) -> tuple[Estimates, Floats]:
    """Each quantile group's effect, and its share of the treated.

    Groups that are drawn at random have the same true effect, so each then gets the average.
    """
    designs = [quantile_groups(rank, groups) for rank in ranks]
    effects = project(evidence, designs, notes).jackknifed
    masses = sum(
        design[:, cell.treated] @ cell.signed_weight[cell.treated]
        for cell, design in zip(evidence.cells, designs, strict=True)
    )
    shares = masses / np.sum(masses)
    inflated = effects.combine(shares + ranking_inflation(evidence) * (np.eye(groups) - shares))
    if evidence.ranked:
        return replace(inflated, values=effects.values), shares
    average = np.average([cell.estimate for cell in evidence.cells], weights=[cell.mass for cell in evidence.cells])
    return replace(inflated, values=np.where(np.isnan(effects.values), np.nan, average)), shares


def ranking_test(evidence: CellScores, contrast: Estimates, name: str) -> WaldTest:
    """The test of a contrast between ranks, unless they are random."""
    if evidence.ranked:
        return wald_test(contrast, name)
    return WaldTest(name, np.nan, 1, np.nan, "nothing was learned, so the ranking is random")


def _rise_test(evidence: CellScores, effects: Estimates, shares: Floats) -> WaldTest:
    """That all groups have the same effect, against effects that rise with the groups' normal scores.

    A ranking that holds any signal orders the effects, and noise in it inflates just that contrast. A test in every
    direction would spend most of its size where no alternative lies.
    """
    scores = special.ndtri((np.arange(len(shares)) + 0.5) / len(shares))
    weights = shares * (scores - shares @ scores)
    rise = effects.combine(np.where(np.abs(weights) > 1e-12, weights, 0)[None])
    name = "Equal effects in all groups, against rising ones (one-sided)"
    return one_sided(ranking_test(evidence, rise, name), rise.values[0])


def one_sided(test: WaldTest, estimate: float) -> WaldTest:
    """The test of one estimate, against its being positive."""
    if test.reason or estimate > 0:
        return replace(test, p_value=test.p_value / 2)
    return replace(test, statistic=0.0, p_value=1 - test.p_value / 2)


def gates(evidence: CellScores, notes: Notes, groups: int) -> AnalysisRows:
    """Sorted group average treatment effects (Chernozhukov, Demirer, Duflo and Fernandez-Val)."""
    effects, shares = _group_effects(evidence, quantile_ranks(evidence, notes), groups, notes)
    if np.isnan(effects.values).any():
        notes.warn("Some quantile groups hold no treated unit, and have no estimate. Use fewer groups.")
    identity = np.eye(groups)
    terms = [f"G{group + 1}" for group in range(groups)] + [f"G{groups} - G1"]
    estimates = effects.combine(np.vstack([identity, identity[-1] - identity[0]]))
    test = _rise_test(evidence, effects, shares)
    keys = pd.DataFrame({"term": terms})
    return AnalysisRows(keys, estimates, overall=estimates.take([-1]), tests=(test,), placebo=effects)


def rate(evidence: CellScores, notes: Notes, weighting: str) -> AnalysisRows:
    """The rank-weighted average treatment effect (Yadlowsky, Fleming, Shah, Brunskill and Wager).

    TOC(q) is the effect on the share q with the highest predicted effect, less the effect on all the treated.
    Its area, plain or weighted by q, is the covariance of the effect with ``-log(1 - rank)`` or with the rank.
    """
    ranks = quantile_ranks(evidence, notes)
    smallest = max(int(np.diff(cell.edges).min()) for cell in evidence.cells)
    points = int(np.clip(smallest // _ROWS_PER_POINT, 2, _CURVE_POINTS))
    effects, shares = _group_effects(evidence, ranks, points, notes)
    top = np.tril(np.ones((points, points)))[:, ::-1] * shares
    top = top[top.any(axis=1)]
    contrasts = top / top.sum(axis=1, keepdims=True) - shares
    contrasts[np.abs(contrasts) < 1e-12] = 0
    quantile = np.arange(points - len(top) + 1, points + 1) / points
    keys = pd.DataFrame({"quantile": quantile, "term": [f"TOC({share:.3g})" for share in quantile]})
    return AnalysisRows(keys, effects.combine(contrasts), overall=_area(evidence, ranks, weighting, notes))


def _area(evidence: CellScores, ranks: list[Floats], weighting: str, notes: Notes) -> Estimates:
    designs, variance = [], 0.0
    for cell, rank in zip(evidence.cells, ranks, strict=True):
        priority, weight = -np.log1p(-rank) if weighting == "autoc" else rank, cell.signed_weight[cell.treated]
        priority = priority - np.average(priority[cell.treated], weights=weight)
        variance += weight @ priority[cell.treated] ** 2
        designs.append(np.array([np.ones(len(rank)), np.where(np.abs(priority) > 1e-12, priority, 0)]))
    slope = project(evidence, designs, notes).jackknifed.take([1])
    variance /= sum(cell.mass for cell in evidence.cells)
    area = slope.values * variance if evidence.ranked else np.where(np.isnan(slope.values), np.nan, 0)
    return replace(slope.combine([[variance * ranking_inflation(evidence)]]), values=area)
