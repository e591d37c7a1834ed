"""Whom to treat: one half of the clusters chooses a rule, and the other half measures it."""

import numbers
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import pandas as pd

from didml._types import Floats, Mask
from didml.errors import DataError, Notes, check_choice, check_whole, count
from didml.estimators.cellwise.cell_result import Scores
from didml.heterogeneity.cell_scores import AnalysisRows, CellScores, gain_sign
from didml.heterogeneity.projection import project
from didml.heterogeneity.rule_search import best_rule
from didml.heterogeneity.rules import Leaf
from didml.heterogeneity.sorted_effects import one_sided
from didml.heterogeneity.support import check_overlap
from didml.inference.estimates import Estimates
from didml.inference.wald import WaldTest, wald_test
from didml.learners.crossfit import assign_folds
from didml.linalg import group_sums

# A split must add this many standard errors of the mean score. That prunes splits which gain next to nothing.
_SPLIT_PENALTY = 0.5
# Where a half holds less than this share of a group's balancing weight, rescaling it would be unstable.
_LEAST_WEIGHT = 0.05
# Deeper rules are no longer something that a policymaker can read.
_MAX_DEPTH = 4
# A split must also gain this share of the scores' total size, so that rounding error alone never makes one.
_ROUNDING = 1e-9
_TARGETING = "Test of no gain over the better of treating everybody and nobody (one-sided)"


@dataclass(frozen=True, eq=False)
class MeasuredRule:
    """A rule's leaves and their effects. `rows.overall` is the gain over treating everybody."""

    leaves: tuple[Leaf, ...]
    rows: AnalysisRows
    over_nobody: Estimates


def check_settings(better: object, cost: object, depth: int) -> None:
    check_choice("better", better, ("higher", "lower"))
    check_whole("depth", depth, 1)
    if depth > _MAX_DEPTH:
        raise DataError(f"depth={depth} is more than the limit of {_MAX_DEPTH}. For a finer rule, use predict().")
    if isinstance(cost, bool) or not isinstance(cost, numbers.Real) or not np.isfinite(float(cost)):
        raise DataError(f"cost={cost!r} must be a number: what treating one unit costs, in units of the outcome.")


def learn_policy(
    scores: CellScores, notes: Notes, frame: pd.DataFrame, better: str, cost: float, depth: int
) -> MeasuredRule:
    """`frame` has the columns that may be split on, indexed by those of the dataset's rows that have them all."""
    complete = np.zeros(scores.data.n_rows, dtype=bool)
    complete[frame.index] = True
    choosing, measuring = _halves(scores, complete, notes)
    leaves = _choose(choosing.oriented(better), frame, cost, depth)

    members = np.full((len(leaves), scores.data.n_rows), np.nan)
    members[:, frame.index] = [leaf.holds(frame) for leaf in leaves]
    terms = [leaf.words(scores.table.value_labels) for leaf in leaves]
    measuring = check_overlap(measuring, members, terms, notes)
    effects = project(measuring, [members[:, cell.rows] for cell in measuring.cells], notes, columns=members).jackknifed
    shares, share_influence = _shares(measuring, members)

    def net_benefit(chosen: Floats) -> Estimates:
        """Per unit of the whole population, from treating the leaves with 1 and sparing those with -1."""
        total = effects.combine((gain_sign(better) * chosen * shares)[None])
        each = chosen * np.nan_to_num(gain_sign(better) * effects.values - cost)
        return replace(total, values=np.array([each @ shares]), influence=total.influence + each @ share_influence)

    treat = np.array([leaf.treat for leaf in leaves])
    over_everybody, over_nobody = net_benefit(treat - 1.0), net_benefit(treat + 0.0)
    extras, test = pd.DataFrame({"share": shares, "treat": treat}), _targeting_test(over_everybody, over_nobody)
    rows = AnalysisRows(pd.DataFrame({"term": terms}), effects, extras, over_everybody, (test,))
    return MeasuredRule(leaves, rows, over_nobody)


def _halves(scores: CellScores, complete: Mask, notes: Notes) -> tuple[CellScores, CellScores]:
    """A random split of the clusters, or units, within cohorts. Clusters stay whole, as their units share shocks."""
    data = scores.data
    stratum = 2 * np.unique(data.cohort, return_inverse=True)[1] + (0 if data.eligible is None else data.eligible)
    side = assign_folds(stratum, data.cluster, 2, np.random.default_rng([scores.sampling.seed, 7]))[data.unit]
    halves, sizes, noun = [], [], "unit" if data.cluster is None else "cluster"
    for half in (0, 1):
        cells = [_restricted(scores, cell, complete & (side == half)) for cell in scores.cells]
        kept = np.array([cell is not None for cell in cells])
        if not kept.any():
            raise DataError(
                f"policy() chooses a rule on half of the {noun}s and measures it on the others, but one half has no "
                f"treated or no comparison {noun}. With so few, name the groups yourself and use subgroups()."
            )
        halves.append(replace(scores.where(kept), cells=tuple(cell for cell in cells if cell is not None)))
        units = np.unique(data.unit[halves[-1].treated_rows()])
        clusters = "" if data.cluster is None else f" in {count(len(np.unique(data.cluster[units])), 'cluster')}"
        sizes.append(count(len(units), "treated unit") + clusters)
    notes.add(
        f"The rule was chosen on {sizes[0]}, and is measured on another {sizes[1]}, each with their own comparison "
        "units. The fit's seed fixes that split."
    )
    return halves[0], halves[1]


def _restricted(scores: CellScores, cell: Scores, chosen: Mask) -> Scores | None:
    """A cell's scores on some of the dataset's rows, or None if those leave no comparison to be made."""
    data, kept = scores.data, chosen[cell.rows]
    group = np.repeat(np.arange(len(cell.signs)), np.diff(cell.edges))
    # The first block of groups is the cohort's own. Triple differences can have several blocks of comparison units.
    width = (1 if data.paired else 2) * (1 if data.eligible is None else 2)
    whole = np.bincount(group[kept], minlength=len(cell.signs)).reshape(-1, width).min(axis=1) > 0
    remaining = -cell.signs[width::width] @ whole[1:]
    if not whole[0] or remaining < _LEAST_WEIGHT:
        return None
    used = np.repeat(whole, width)
    signs = np.append(cell.signs[:width], cell.signs[width:] / remaining)[used]
    kept &= used[group]
    rows, weight = cell.rows[kept], cell.signed_weight[kept]
    edges = np.append(0, np.cumsum(np.bincount(group[kept], minlength=len(used))[used]))
    mass = weight[: edges[1]].sum()
    for (start, stop), sign in zip(pairwise(edges[1:]), signs[1:], strict=True):
        group_weight = weight[start:stop]
        if group_weight.sum() * sign <= _LEAST_WEIGHT * sign**2 * cell.mass:
            group_weight = data.weights_of(rows[start:stop])
        weight[start:stop] = group_weight * (sign * mass / group_weight.sum())
    arrays = {name: getattr(cell, name)[kept] for name in ("residual", "catt", "ranking")}
    return replace(cell, rows=rows, edges=edges, signs=signs, signed_weight=weight, catt_error=None, **arrays)


def _choose(scores: CellScores, frame: pd.DataFrame, cost: float, depth: int) -> tuple[Leaf, ...]:
    """Each row's score is its contribution to the doubly robust net benefit of treating units like it."""
    score, influence = np.zeros((2, scores.data.n_rows))
    for cell in scores.cells:
        centred = cell.influence() * cell.mass
        for start, stop in pairwise(cell.edges):
            weight = cell.signed_weight[start:stop]
            if weight.any():
                centred[start:stop] -= weight * centred[start:stop].sum() / weight.sum()
        influence[cell.rows] += centred
        centred[cell.treated] += cell.signed_weight[cell.treated] * (cell.estimate - cost)
        score[cell.rows] += centred
    rows = scores.used_rows()
    penalty = _SPLIT_PENALTY * np.linalg.norm(influence) + _ROUNDING * np.abs(score).sum()
    return best_rule(
        frame.loc[rows], score[rows], np.isin(rows, scores.treated_rows()), depth, float(penalty), scores.progress
    )


def _shares(scores: CellScores, members: Floats) -> tuple[Floats, Floats]:
    """Each leaf's share of the treated, and each unit's influence on it."""
    rows, weight, data = scores.treated_rows(), scores.treated_weights(), scores.data
    shares = np.average(members[:, rows], axis=1, weights=weight)
    row_influence = (members[:, rows] - shares[:, None]) * weight / weight.sum()
    return shares, group_sums(data.unit[rows], data.n_units, row_influence)


def _targeting_test(*gains: Estimates) -> WaldTest:
    """Berger's intersection-union test: the rule must beat both uniform rules.

    Where the effect is the same for all but below the cost, any rule beats treating everybody. None beats both.
    """
    if not all(gain.influence.any() or gain.values[0] for gain in gains):
        return WaldTest(_TARGETING, np.nan, 1, np.nan, "the rule makes the same choice for all units")
    tests = [one_sided(wald_test(gain, _TARGETING), gain.values[0]) for gain in gains]
    return max(tests, key=lambda test: np.nan_to_num(test.p_value, nan=2))
