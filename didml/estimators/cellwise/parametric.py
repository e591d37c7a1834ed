"""Regression, weighting and doubly robust estimators of a two-by-two design (Sant'Anna and Zhao 2020)."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import ClassVar

import numpy as np

from didml._lazy import lazy
from didml._types import Floats, Ints
from didml.cells import Cell
from didml.data.dataset import Dataset
from didml.estimators.cellwise.cell_result import CellEstimator, CellResult
from didml.estimators.cellwise.context import CellContext
from didml.estimators.cellwise.linear_map import LinearMap, Subclusters
from didml.estimators.cellwise.overlap import TRIM, measure_overlap
from didml.estimators.cellwise.samples import Arm, Sample, draw_sample, two_arms, unit_spans
from didml.estimators.cellwise.weighted_means import TwoByTwoProblem
from didml.learners.absorbed import sparse_design
from didml.learners.design import Design, Products
from didml.linalg import Grouping, orthonormal_design, passes

# Residuals below 1e-14 of the outcomes, here squared, are the last digits of a double.
_EXACT_FIT = 1e-28


@dataclass(frozen=True)
class Parametric(CellEstimator):
    """Linear outcome models and a logit propensity score.

    Attributes
    ----------
    method
        "dr", "dr_imp", "ipw", "reg", or "abadie" for weights that are not normalised.
    trim
        Comparison units with at least this propensity score get no weight. 1 keeps them all.
    efficient
        In cross-sections, whether the doubly robust estimators also model the treated units' outcomes.
    nuisance_error
        Whether the influence function includes the estimation of the models. For "dr_imp" that term vanishes
        in large samples, and Stata leaves it out.
    """

    can_rescore: ClassVar[bool] = True

    method: str = "dr"
    trim: float = TRIM
    efficient: bool = True
    nuisance_error: bool = True

    def score(self, data: Dataset, cells: Sequence[Cell], context: CellContext) -> list[CellResult]:
        return self.compare(data, cells, two_arms(data, cells[0]), context)

    def final_weights(self, sample: Sample, wide_edges: Sequence[int]) -> Floats:
        """Each row's weight once the comparison units are reweighted, for the balance table."""
        return _ByRow(self, sample, wide_edges).balanced

    def compare(
        self, data: Dataset, cells: Sequence[Cell], arms: Sequence[Arm], context: CellContext
    ) -> list[CellResult]:
        """The first arm's change less the second's, in cells that share their rows."""
        sample = draw_sample(data, cells, arms, dense=False, once=context.once)
        problem = _ByRow(self, sample, data.wide_edges)
        estimates, influence, linear = problem.solve(context.subclusters)
        treated, other = slice(0, problem.n_treated), slice(problem.n_treated, None)
        weighting = problem.balanced[other], problem.score, problem.n_trimmed
        overlap = (measure_overlap(sample, treated, other, arms[1].name, *weighting),)
        left_out = tuple(sorted(set(range(len(data.covariate_names))) - set(problem.kept.tolist())))
        spans = unit_spans(data, arms) or []
        return [
            CellResult(cell, float(estimate), sample.unit, values, "ok", overlap, left_out, linear=linear, spans=spans)
            for cell, estimate, values in zip(cells, estimates, influence, strict=True)
        ]


@dataclass(frozen=True, eq=False)
class _Rows:
    """A `Term` that holds its rows."""

    group: int
    design: Design
    outcome: Floats
    weight: Floats

    @lazy
    def total(self) -> Floats:
        return self.design.cross(self.weight)

    @lazy
    def gram(self) -> Products:
        return self.design.gram(self.weight)

    @lazy
    def outcomes(self) -> Floats:
        pieces = (piece.cross(self.outcome[:, at] * self.weight[at]) for at, piece in _pieces(self.design, self.weight))
        return reduce(np.add, pieces)

    def times_fitted(self, coefficients: Floats) -> "_Rows":
        weight = self.design.fitted(coefficients)
        return replace(self, weight=np.multiply(weight, self.weight, out=weight))


def _pieces(design: Design, weight: Floats) -> Iterable[tuple[slice, Design]]:
    """`Design.pieces`, without their cost in the many samples that have only one."""
    return [(slice(None), design)] if len(passes(len(weight))) == 1 else design.pieces()


def _design(sample: Sample, edges: Sequence[int], n_treated: int) -> tuple[Design, Ints]:
    """The columns that are of use in the sample, and the covariates that they stand for."""
    usable = None if sample.paired else sample.usable_covariates()
    columns, kept = orthonormal_design(sample.covariates, usable, sample.moments())
    if sample.wide is None:
        return Design(columns), kept
    periods = np.empty((0, len(sample.weight))) if sample.paired else sample.group_of_row[None] % 2
    design, narrow, wide = sparse_design(columns, sample.wide, edges, sample.weight, n_treated, periods)
    return design, np.append(kept[narrow], len(sample.covariates) + wide)


class _ByRow(TwoByTwoProblem[_Rows]):
    def __init__(self, settings: Parametric, sample: Sample, edges: Sequence[int]) -> None:
        self.sample = sample
        self._design, self.kept = _design(sample, edges, sample.groups[len(sample.groups) // 2].start)
        self.designs = [self._design[rows] for rows in sample.groups]
        super().__init__(settings, sample.groups, sample.names, sample.weight, len(self._design))

    @property
    def design(self) -> Design:
        return self._design

    def terms(self, weight: Floats) -> list[_Rows]:
        outcome = self.sample.outcome
        return [_Rows(at, self.designs[at], outcome[:, rows], weight[rows]) for at, rows in enumerate(self.groups)]

    def by_subcluster(self, subclusters: Subclusters) -> tuple[Ints, Callable[[_Rows], Floats]]:
        codes = subclusters.of_unit.take(self.sample.unit).astype(np.intp, copy=False)
        is_present = np.bincount(codes) > 0
        codes, present = (is_present.cumsum() - 1).take(codes), is_present.nonzero()[0]
        groupings = [Grouping(codes[rows], len(present)) for rows in self.groups]
        return present, lambda term: term.design.sums(groupings[term.group], term.weight)

    def solve(self, subclusters: Subclusters | None) -> tuple[Floats, Floats, LinearMap | None]:
        """The estimates, their influence functions and, with `subclusters`, their response to shocks."""
        outcome, groups = self.sample.outcome, self.groups
        estimates, multiples, fitted, linear = self.derivatives(subclusters)
        influence, before, after = np.empty(outcome.shape), np.zeros(len(outcome)), np.zeros(len(outcome))
        for group, rows in enumerate(groups):
            direct = [
                (term.weight, multiple) for term, multiple in multiples.items() if term.group == group and multiple
            ]
            lines = [(term.weight, line) for term, line in fitted.items() if term.group == group]
            for at, piece in _pieces(self.designs[group], self.weight[rows]):
                values = influence[:, rows][:, at]
                np.multiply(outcome[:, rows][:, at], sum(weight[at] * times for weight, times in direct), out=values)
                before += _squares(values)
                piece.add_fitted(values, [(weight[at], line) for weight, line in lines])
                after += _squares(values)
        # Where the models fit exactly, rounding error must not pass for a standard error.
        influence[after <= _EXACT_FIT * before] = 0
        return estimates, influence, linear


def _squares(rows: Floats) -> Floats:
    """Each row's sum of squares."""
    return np.dot(rows, rows[0]) if len(rows) == 1 else np.einsum("ij,ij->i", rows, rows)
