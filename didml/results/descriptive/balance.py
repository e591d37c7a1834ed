"""How the covariates changed between a cell's two periods, among the treated and among their comparison."""

from dataclasses import dataclass, replace

import numpy as np

from didml._types import Floats, Ints
from didml.cells import Cell
from didml.data.dataset import Dataset
from didml.estimators.cellwise.cell_result import Scores
from didml.estimators.cellwise.overlap import Overlap, standardised
from didml.estimators.cellwise.parametric import Parametric
from didml.estimators.cellwise.samples import CellFailure, draw_sample, two_arms
from didml.estimators.cellwise.triple import four_arms

# Weights are the fit's own if they give its standardised differences to within this. Covariates may be in float32.
_SAME = 1e-5


@dataclass(frozen=True, eq=False)
class Weighting:
    """The rows of one comparison, and the final weights of those that are not treated."""

    treated: Ints
    other: Ints
    balanced: Floats


def learned_weighting(scores: Scores, comparison: int) -> Weighting:
    """A learned fit keeps its weights."""
    other = slice(*scores.edges[comparison + 1 : comparison + 3])
    weight = scores.signed_weight[other] * scores.signs[comparison + 1]
    return Weighting(scores.rows[scores.treated], scores.rows[other], weight)


def parametric_weighting(data: Dataset, cell: Cell, name: str, method: str) -> Weighting | None:
    """Other fits do not, so the propensity score of the comparison with this name is fitted again."""
    arms = two_arms(data, cell)
    if data.eligible is not None:
        arms = [arm for other in cell.comparison for arm in four_arms(data, cell.cohort, other)]
    named = [replace(arm, sign=-1) for arm in arms if arm.name == name]
    if not named:
        return None
    try:
        sample = draw_sample(data, [cell], [arms[0], named[0]], dense=False)
        balanced = Parametric(method).final_weights(sample, data.wide_edges)
    except CellFailure:
        return None
    edge = sample.groups[len(sample.groups) // 2].start
    return Weighting(sample.rows[:edge], sample.rows[edge:], balanced[edge:])


def covariate_changes(data: Dataset, cell: Cell, overlap: Overlap, weighting: Weighting | None) -> Floats:
    """By dense covariate: three mean changes and two standardised differences, in the order of those of levels.

    In a panel these are the units' own changes. In cross-sections they are the changes in each group's mean, in
    standard deviations of the levels. A figure is NaN unless the rows and weights behind it reproduce `overlap`.
    """
    figures = np.full((5, len(data.covariates)), np.nan)
    if weighting is None:
        return figures
    rows = weighting.treated, weighting.other, weighting.other
    weights = data.weights_of(weighting.treated), data.weights_of(weighting.other), weighting.balanced
    levels = [data.narrow_of(part) for part in rows]
    means, variances = _moments(levels, weights)
    found, known = standardised(means, variances), overlap.imbalance[:, : len(data.covariates)]
    same_rows, same_weights = (np.allclose(found[at], known[at], _SAME, _SAME, equal_nan=True) for at in range(2))
    if data.paired:
        means, variances = _moments([_own_changes(data, cell, part) for part in rows], weights)
    else:
        means = np.array([_change_in_mean(data, cell, *group) for group in zip(rows, levels, weights, strict=True)])
    if not same_weights:
        means[2] = np.nan
    return np.vstack([means, standardised(means, variances)]) if same_rows else figures


def _moments(values: list[Floats], weights: tuple[Floats, ...]) -> tuple[Floats, Floats]:
    shares = [weight / weight.sum() for weight in weights]
    means = np.array([part @ share for part, share in zip(values, shares, strict=True)])
    return means, np.array([(values[at] - means[at, :, None]) ** 2 @ shares[at] for at in range(2)])


def _own_changes(data: Dataset, cell: Cell, rows: Ints) -> Floats:
    later, earlier = (data.narrow_of(data.rows_of(period, data.unit[rows])) for period in (cell.time, cell.base))
    return later - earlier


def _change_in_mean(data: Dataset, cell: Cell, rows: Ints, values: Floats, weight: Floats) -> Floats:
    later = (rows >= data.starts[cell.time]) & (rows < data.starts[cell.time + 1])
    if not (weight[later].sum() and weight[~later].sum()):
        return np.full(len(values), np.nan)
    return values @ (weight * np.where(later, 1 / weight[later].sum(), -1 / weight[~later].sum()))
