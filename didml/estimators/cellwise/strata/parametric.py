"""Regression, weighting and doubly robust estimators within strata, for double and triple differences.

The effect is a signed sum of each group's mean outcome at the treated units' strata and covariates. That mean is
``sum(b * (y - x @ slopes)) + mean(x over the treated) @ slopes``. The weights b are the propensity odds, scaled so that
each stratum gets its share of the treated, and so the strata's trends cancel whatever the models say.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from didml._types import Floats, Ints
from didml.cells import NO_OVERLAP, SEPARATION, TOO_FEW, Cell
from didml.data.dataset import Dataset
from didml.estimators.cellwise.cell_result import CellEstimator, CellResult
from didml.estimators.cellwise.context import CellContext
from didml.estimators.cellwise.overlap import Overlap, measure_overlap
from didml.estimators.cellwise.samples import CellFailure
from didml.estimators.cellwise.strata.matching import Matching, StratifiedSample
from didml.estimators.cellwise.strata.regression import WithinRegression, mostly_alone
from didml.estimators.cellwise.strata.response import FittedQuantities
from didml.estimators.cellwise.triple import failure_remarks
from didml.learners.absorbed import SparseDesign
from didml.learners.design import Design
from didml.learners.logistic import Propensity, fit_propensity
from didml.linalg import codes_of

# Weights that sum to one within a stratum of n rows remove the covariates' imbalance only up to a share of about 1 / n.
_ROWS_FOR_WEIGHTING = 10
_SMALL_FOR_WEIGHTING = (
    f"the strata average under {_ROWS_FOR_WEIGHTING} comparison units, too few for weighting alone to adjust for the "
    'covariates (use method="dr")'
)
# Influence below this share of the outcomes' weighted size is the last digits of a double.
_EXACT_FIT = 1e-14


class _ArmFailure(CellFailure):
    """The models of one of the sample's groups cannot be fitted."""

    def __init__(self, reason: str, unit: int) -> None:
        super().__init__(reason)
        self.unit = unit


@dataclass(frozen=True)
class StratifiedParametric(CellEstimator):
    """Linear outcome models and a logit propensity score, with an intercept for each stratum. Nothing is trimmed."""

    method: str = "dr"

    def score(self, data: Dataset, cells: Sequence[Cell], context: CellContext) -> list[CellResult]:
        try:
            return self._score(data, cells, context)
        except _ArmFailure as failure:
            # Triple differences can do without a comparison cohort, if every stratum has another.
            fewer = tuple(other for other in cells[0].comparison if other != data.cohort[failure.unit])
            if data.eligible is None or fewer == cells[0].comparison:
                raise
            reduced = [replace(cell, comparison=fewer) for cell in cells]
            if (Matching.of(data, reduced[0]).matched != Matching.of(data, cells[0]).matched).any():
                raise
            remarks = failure_remarks([str(failure)], any_left=True)
            results = zip(cells, self.score(data, reduced, context), strict=True)
            return [replace(result, cell=cell, remarks=(*result.remarks, *remarks)) for cell, result in results]

    def _score(self, data: Dataset, cells: Sequence[Cell], context: CellContext) -> list[CellResult]:
        stratified = StratifiedSample.draw(data, cells)
        sample, problem = stratified.sample, _Problem(stratified, self.method, context.subclusters is not None)
        overlap = tuple(problem.overlap)
        left_out = tuple(np.setdiff1d(np.arange(len(sample.covariates)), stratified.kept).tolist())
        linear = None if context.subclusters is None else problem.fitted.linear_map(data, context.subclusters)
        remarks = tuple(problem.remarks)
        return [
            CellResult(cell, float(estimate), sample.unit, values, "ok", overlap, left_out, remarks, linear=linear)
            for cell, estimate, values in zip(cells, problem.estimates, problem.influence, strict=True)
        ]


class _Problem:
    """Sums the groups' terms of the estimates, and their derivatives by the logarithm of each row's weight."""

    def __init__(self, stratified: StratifiedSample, method: str, calibrated: bool) -> None:
        sample = self.sample = stratified.sample
        self.stratified, self.method, self.calibrated = stratified, method, calibrated
        per_arm = 1 if sample.paired else 2
        self.treated = slice(0, sample.groups[per_arm].start)
        self.target = np.zeros(len(sample.weight))
        self.target[self.treated] = sample.weight[self.treated] / sample.weight[self.treated].sum()
        self.stratum_share = np.bincount(stratified.stratum, self.target)
        self.estimates, self.influence = np.zeros(len(sample.outcome)), np.zeros(sample.outcome.shape)
        self.fitted = FittedQuantities(stratified, self.target)
        self.overlap: list[Overlap] = []
        self.remarks: set[str] = set()
        for group in range(per_arm):
            efficient = not sample.paired and method in ("dr", "dr_imp") and not mostly_alone(stratified, group)
            self._add_group(group, sample.weight, sample.weight if efficient else None)
        for first in range(per_arm, len(sample.groups), per_arm):
            self._add_arm(range(first, first + per_arm))
        self.influence -= np.outer(self.estimates, self.target)
        size = np.linalg.norm(sample.outcome * sample.weight, axis=1) / sample.weight[self.treated].sum()
        self.influence[np.linalg.norm(self.influence, axis=1) <= _EXACT_FIT * size] = 0

    def _add_arm(self, groups: range) -> None:
        """The terms of a comparison arm, which has one propensity score against the treated."""
        sample, stratified = self.sample, self.stratified
        rows = slice(sample.groups[groups[0]].start, sample.groups[groups[-1]].stop)
        weight, score, logit = sample.weight.copy(), None, None
        if len(stratified.design) and self.method != "reg":
            n_strata = np.count_nonzero(stratified.coefficients[groups[0]])
            if self.method == "ipw" and rows.stop - rows.start < _ROWS_FOR_WEIGHTING * n_strata * len(groups):
                self.remarks.add(_SMALL_FOR_WEIGHTING)
            # A row that is alone in its stratum has the stratum's whole weight, whatever its odds.
            if self.method == "ipw" or not all(mostly_alone(stratified, group) for group in groups):
                logit = self._fit_logit(groups, rows)
        if logit is not None:
            points, design, propensity = logit
            odds = np.zeros(len(weight))
            odds[points] = propensity.odds
            weight[rows], score = weight[rows] * odds[rows], odds / (1 + odds)
        fitting = {"ipw": None, "dr_imp": weight}.get(self.method, sample.weight)
        balanced, by_index = zip(*(self._add_group(group, weight, fitting) for group in groups), strict=True)
        if logit is not None:
            by_point = np.zeros((len(sample.outcome), len(points)))
            by_point[:, rows.start - rows.stop :] = np.hstack(by_index)
            self.influence[:, points] += propensity.residual * design.fitted(
                propensity.hessian.solve(design.cross(by_point))
            )
        name = sample.names[groups[0]].partition(" units")[0]
        self.overlap.append(measure_overlap(sample, self.treated, rows, name, np.abs(np.hstack(balanced)), score))

    def _fit_logit(self, groups: range, rows: slice) -> tuple[Ints, Design, Propensity]:
        """The propensity score in the arm's strata, with the rows and the design that it was fitted to."""
        sample, stratified = self.sample, self.stratified
        treated = np.flatnonzero(stratified.coefficients[groups[0], stratified.stratum[self.treated]])
        points = np.r_[treated, rows]
        levels, weight = codes_of(stratified.stratum[points]), sample.weight[points]
        columns = np.vstack([np.ones(len(points)), stratified.means(points).removed_from(stratified.design[:, points])])
        heights = np.sqrt(weight.sum() / np.bincount(levels, weight)[:-1])
        design = SparseDesign(columns, sparse.csr_array((len(points), 0)), levels, heights)
        propensity = fit_propensity(design, weight, len(treated), tilting=self.method == "dr_imp")
        if propensity is None:
            reason = f"{SEPARATION} the covariates tell treated from {sample.names[groups[-1]]} perfectly"
            raise _ArmFailure(reason, sample.unit[rows.start])
        return points, design, propensity

    def _add_group(self, group: int, weight: Floats, fitting: Floats | None) -> tuple[Floats, Floats]:
        """Add a group's mean under `weight`, adjusted by a regression with the weights `fitting` if there are any.

        Returns its rows' signed weights, and the estimates' derivatives by their log odds.
        """
        sample, stratified, treated = self.sample, self.stratified, self.treated
        rows, outcome, design = sample.groups[group], sample.outcome, stratified.design
        means, coefficient = stratified.means(rows, weight), stratified.coefficients[group]
        signed = (coefficient * self.stratum_share)[means.stratum] * means.share
        target = self.target[treated] * coefficient[stratified.stratum[treated]]
        # Deviations from the group's means, for its rows and for the treated, spare the slopes any large constant.
        centred = design - means.of(design[:, rows])[:, stratified.stratum]
        gap, regression = centred[:, treated] @ target, None
        if fitting is not None and len(design):
            regression = self._regress(group, fitting, gap)
        level = means.of(outcome[:, rows])
        expected, residual = level[:, stratified.stratum[treated]], outcome[:, rows] - level[:, means.stratum]
        by_regression: Floats | float = 0.0
        if regression is not None:
            slopes, errors = regression.fit(outcome)
            expected, residual = expected + slopes @ centred[:, treated], residual - slopes @ centred[:, rows]
            lever = regression.lever(gap)
            self.influence[:, regression.rows] += lever * errors
            if self.method == "dr_imp":
                by_regression = (lever * errors)[:, rows.start - rows.stop :]
        self.estimates += expected @ target
        self.influence[:, treated] += expected * target
        self.influence[:, rows] += residual * signed
        if self.calibrated:
            self.fitted.add_group(group, signed, means.share)
        if self.calibrated and regression is not None:
            loading = np.zeros(len(weight))
            loading[treated] = -target
            loading[rows] += signed
            self.fitted.add_regression(regression, lever, centred * loading)
        return signed, residual * signed + by_regression

    def _regress(self, group: int, weight: Floats, gap: Floats) -> WithinRegression | None:
        """A group's outcome model. Those of the treated in cross-sections only add precision, and may be left out."""
        regression, rows = WithinRegression(self.stratified, group, weight), self.sample.groups[group]
        name, reason = self.sample.names[group], ""
        if regression.residual_df < 1:
            reason = f"{TOO_FEW} {name} within strata for the covariates"
        elif regression.undetermined(gap):
            reason = f"{NO_OVERLAP} within strata, the {name} do not span the treated units' covariates"
        if reason and rows.start >= self.treated.stop:
            raise _ArmFailure(reason, self.sample.unit[rows.start])
        return None if reason else regression
