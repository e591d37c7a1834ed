"""Log ratios from a log-linear model of the trend, and a logit that is weighted by the base outcome."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from didml._types import Floats
from didml.cells import NO_OVERLAP, SEPARATION, TOO_FEW, Cell
from didml.data.dataset import Dataset
from didml.estimators.cellwise.cell_result import CellEstimator, CellResult
from didml.estimators.cellwise.context import CellContext
from didml.estimators.cellwise.overlap import TRIM, measure_overlap
from didml.estimators.cellwise.samples import CellFailure, draw_sample, two_arms
from didml.estimators.proportional.outcomes import CellOutcomes, score_each
from didml.learners.design import Design
from didml.learners.exponential import exponential, solve_exponential
from didml.learners.logistic import Propensity, fit_propensity
from didml.linalg import Gram, orthonormal_design

_POSITIVE = "comparison units with a positive base outcome"


@dataclass(frozen=True)
class ParametricRatio(CellEstimator):
    """The four methods of `Parametric`, for a log ratio. "dr_imp" tilts, and weights its trend by the odds."""

    method: str = "dr"

    def score(self, data: Dataset, cells: Sequence[Cell], context: CellContext) -> list[CellResult]:
        sample = draw_sample(data, cells[:1], two_arms(data, cells[0]))
        design, kept = orthonormal_design(sample.covariates, None, sample.moments())
        left_out = tuple(np.setdiff1d(np.arange(len(sample.covariates)), kept).tolist())
        propensities: dict[int, Propensity | None] = {}

        def score(outcomes: CellOutcomes) -> CellResult:
            weight = _usable_weights(outcomes, design)
            if (base := outcomes.cell.base) not in propensities:
                propensities[base] = self._propensity(outcomes, design)
            return replace(self._score(data, context, outcomes, design, weight, propensities[base]), left_out=left_out)

        return score_each(data, cells, sample, score)

    def _propensity(self, outcomes: CellOutcomes, design: Floats) -> Propensity | None:
        if self.method == "reg":
            return None
        weight, n_treated = outcomes.sample.weight * outcomes.base, outcomes.sample.groups[0].stop
        if (fitted := fit_propensity(Design(design), weight, n_treated, tilting=self.method == "dr_imp")) is None:
            raise CellFailure(f"{SEPARATION} the covariates tell the treated from {_POSITIVE} perfectly")
        return fitted

    def _score(
        self,
        data: Dataset,
        context: CellContext,
        outcomes: CellOutcomes,
        design: Floats,
        weight: Floats,
        propensity: Propensity | None,
    ) -> CellResult:
        """`weight` has the comparison rows' sampling weights."""
        sample, later, base = outcomes.sample, outcomes.later, outcomes.base
        treated, other = sample.groups
        odds = np.ones(len(weight)) if propensity is None else propensity.odds[other]
        trimmed = (odds >= TRIM / (1 - TRIM)) & (len(design) > 1)
        balanced, fitting = weight * odds * ~trimmed, weight * odds if self.method == "dr_imp" else weight
        if not balanced @ base[other] > 0:
            raise CellFailure(f"{NO_OVERLAP} all {_POSITIVE} have a propensity score of {TRIM} or more")
        balanced *= outcomes.total(base) / (balanced @ base[other])
        correcting = balanced * (propensity is not None)

        regressors = design[:1] if self.method == "ipw" else design
        ratio = _fit_ratio(outcomes, regressors, fitting)
        expected = ratio * base
        residual = (later - expected)[other]
        correction = correcting @ residual / outcomes.total(base)
        untreated = outcomes.total(expected + correction * base)
        estimate = outcomes.log_ratio(untreated)

        # The derivative of the untreated total in the log of each row's weight: directly, and through the two models.
        imbalance = regressors @ (np.append(sample.weight[treated], -correcting) * expected)
        through_trend = fitting * (
            Gram(regressors[:, other], fitting * expected[other]).solve(imbalance) @ regressors[:, other]
        )
        direct = correcting * (residual - correction * base[other])
        derivative = np.append(
            (sample.weight * (expected + correction * base))[treated], direct + through_trend * residual
        )
        if propensity is not None:
            on_odds = direct + through_trend * residual * (self.method == "dr_imp")
            derivative += propensity.residual * (propensity.hessian.solve(design[:, other] @ on_odds) @ design)
        influence = -derivative / untreated
        influence[treated] += (sample.weight * later)[treated] / outcomes.total(later)

        score = None if propensity is None else propensity.odds / (1 + propensity.odds)
        by_base = replace(sample, weight=sample.weight * base)
        overlap = measure_overlap(
            by_base, treated, other, "comparison", balanced * base[other], score, int(trimmed.sum())
        )
        linear = outcomes.linear_map(data, context, ratio, correcting + through_trend, regressors)
        return CellResult(outcomes.cell, estimate, sample.unit, influence, overlap=(overlap,), linear=linear)


def _usable_weights(outcomes: CellOutcomes, design: Floats) -> Floats:
    """The comparison rows' weights; zero in, say, a factor's level whose base outcomes are all zero.

    No ratio exists there. The cell fails if treated units need one.
    """
    (treated, other), positive = outcomes.sample.groups, outcomes.base > 0
    if len(design) > 1 and np.count_nonzero(positive[other]) <= len(design):
        raise CellFailure(f"{TOO_FEW} {_POSITIVE} for the covariates")
    outside = Gram(design[:, other], 1.0 * positive[other]).undetermined(design.T)
    if (outside & positive)[treated].any():
        raise CellFailure(f"{NO_OVERLAP} the {_POSITIVE} do not span the treated units' covariates")
    return (outcomes.sample.weight * ~outside)[other]


def _fit_ratio(outcomes: CellOutcomes, design: Floats, weight: Floats) -> Floats:
    """rho at every row, from the comparison rows' Poisson regression with the base outcome as exposure."""
    other = outcomes.sample.groups[1]
    later, base = weight * outcomes.later[other], weight * outcomes.base[other]
    overall = later.sum() / base.sum()
    if (coefficients := solve_exponential(design[:, other], overall * base, design[:, other] @ later)) is None:
        raise CellFailure(f"{NO_OVERLAP} the {_POSITIVE} leave the ratio of the two means without a bound")
    return overall * exponential(coefficients @ design)
