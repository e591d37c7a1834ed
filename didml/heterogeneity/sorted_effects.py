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

# The TOC curve has steps of 5% at the finest. It has fewer if a step would hold under this many rows of a cell's
# smallest group, whose residuals give its standard error. The area under it does not depend on either.
_CURVE_POINTS, _ROWS_PER_POINT = 20, 15
# Weights of order one that cancel to less than this are zero, and must not count as a contrast.
_ROUNDING = 1e-12


def _group_effects(scores: CellScores, ranks: list[Floats], groups: int, notes: Notes) -> tuple[Estimates, Floats]:
    """Each quantile group's effect, and its share of the treated.

    Groups that are drawn at random have the same true effect, so each then gets the average.
    """
    designs = [quantile_groups(rank, groups) for rank in ranks]
    effects = project(scores, designs, notes).jackknifed
    masses = sum(
        design[:, cell.treated] @ cell.signed_weight[cell.treated]
        for cell, design in zip(scores.cells, designs, strict=True)
    )
    masses = masses * ~np.isnan(effects.values)
    shares = masses / (np.sum(masses) or 1)
    inflated = effects.combine(shares + ranking_inflation(scores) * (np.eye(groups) - shares))
    if scores.ranked:
        return replace(inflated, values=effects.values), shares
    average = np.average([cell.estimate for cell in scores.cells], weights=[cell.mass for cell in scores.cells])
    return replace(inflated, values=np.where(np.isnan(effects.values), np.nan, average)), shares


def ranking_test(scores: CellScores, contrast: Estimates, name: str) -> WaldTest:
    """The test of a contrast between ranks, unless they are random."""
    if scores.ranked:
        return wald_test(contrast, name)
    return WaldTest(name, np.nan, 1, np.nan, "nothing was learned, so the ranking is random")


def _rise_test(scores: CellScores, effects: Estimates, shares: Floats) -> WaldTest:
    """That all groups have the same effect, against effects that rise with the groups' normal scores.

    A ranking that holds any signal orders the effects, and noise in it inflates just that contrast. A test in every
    direction would spend most of its size where no alternative lies.
    """
    normal_scores = special.ndtri((np.arange(len(shares)) + 0.5) / len(shares))
    weights = shares * (normal_scores - shares @ normal_scores)
    rise = effects.combine(np.where(np.abs(weights) > _ROUNDING, weights, 0)[None])
    name = "Test that all groups have the same effect, against rising effects (one-sided)"
    return one_sided(ranking_test(scores, rise, name), rise.values[0])


def one_sided(test: WaldTest, estimate: float) -> WaldTest:
    """The test of one estimate, against its being positive."""
    if test.reason or estimate > 0:
        return replace(test, p_value=test.p_value / 2)
    return replace(test, statistic=0.0, p_value=1 - test.p_value / 2)


def gates(scores: CellScores, notes: Notes, groups: int) -> AnalysisRows:
    """Sorted group average treatment effects (Chernozhukov, Demirer, Duflo and Fernandez-Val)."""
    effects, shares = _group_effects(scores, quantile_ranks(scores, notes), groups, notes)
    if np.isnan(effects.values).any():
        lacking = "treated unit with a positive outcome" if scores.log_ratios else "treated unit"
        notes.warn(f"Some quantile groups hold no {lacking}, and have no estimate. Use fewer groups.")
    identity = np.eye(groups)
    terms = [f"G{group + 1}" for group in range(groups)] + [f"G{groups} - G1"]
    estimates = effects.combine(np.vstack([identity, identity[-1] - identity[0]]))
    test = _rise_test(scores, effects, shares)
    keys = pd.DataFrame({"term": terms})
    return AnalysisRows(keys, estimates, overall=estimates.take([-1]), tests=(test,), placebo=effects)


def rate(scores: CellScores, notes: Notes, weighting: str) -> AnalysisRows:
    """The rank-weighted average treatment effect (Yadlowsky, Fleming, Shah, Brunskill and Wager).

    TOC(q) is the effect on the share q with the highest predicted effect, less the effect on all the treated.
    Its area, plain or weighted by q, is the covariance of the effect with ``-log(1 - rank)`` or with the rank.
    """
    ranks = quantile_ranks(scores, notes)
    smallest = max(int(np.diff(cell.edges).min()) for cell in scores.cells)
    points = int(np.clip(smallest // _ROWS_PER_POINT, 2, _CURVE_POINTS))
    effects, shares = _group_effects(scores, ranks, points, notes)
    top = np.tril(np.ones((points, points)))[:, ::-1] * shares
    top = top[top.any(axis=1)]
    contrasts = top / top.sum(axis=1, keepdims=True) - shares
    contrasts[np.abs(contrasts) < _ROUNDING] = 0
    quantile = np.arange(points - len(top) + 1, points + 1) / points
    keys = pd.DataFrame({"quantile": quantile, "term": [f"TOC({share:.3g})" for share in quantile]})
    return AnalysisRows(keys, effects.combine(contrasts), overall=_area(scores, ranks, weighting, notes))


def _area(scores: CellScores, ranks: list[Floats], weighting: str, notes: Notes) -> Estimates:
    """The area under the TOC curve: the effects' slope on the priority score, times that score's variance."""
    designs, variance = [], 0.0
    for cell, rank in zip(scores.cells, ranks, strict=True):
        priority, weight = -np.log1p(-rank) if weighting == "autoc" else rank, cell.signed_weight[cell.treated]
        priority = priority - np.average(priority[cell.treated], weights=weight)
        variance += weight @ priority[cell.treated] ** 2
        designs.append(np.array([np.ones(len(rank)), np.where(np.abs(priority) > _ROUNDING, priority, 0)]))
    slope = project(scores, designs, notes).jackknifed.take([1])
    variance /= sum(cell.mass for cell in scores.cells)
    area = slope.values * variance if scores.ranked else np.where(np.isnan(slope.values), np.nan, 0)
    return replace(slope.combine([[variance * ranking_inflation(scores)]]), values=area)
