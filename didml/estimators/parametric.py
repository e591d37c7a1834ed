"""Regression, weighting and doubly robust estimators of a two-by-two design (Sant'Anna and Zhao 2020).

Each estimator is a signed sum of weighted means of outcomes and fitted values. One routine differentiates
such sums, so every influence function includes the estimation of the regressions and the propensity score.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from didml._types import Floats
from didml.cells import Cell
from didml.data.dataset import Dataset
from didml.estimators.overlap import TRIM, Overlap, measure_overlap
from didml.estimators.samples import Arm, CellFailure, Sample, draw_sample, two_arms
from didml.estimators.scored import CellEstimator, Scored
from didml.learners.linear import Gram, orthonormal_design
from didml.learners.logistic import Propensity, fit_propensity


@dataclass(frozen=True)
class Mean:
    """``sign`` times a mean over some groups, of the outcome (if `observed`) plus multiples of groups' fitted values.

    The weights are the propensity odds if `reweighted`. They sum to one, unless `divisor` gives the
    denominator as a product of powers of groups' total weights.
    """

    sign: int
    groups: tuple[int, ...]
    fitted: Mapping[int, int] = field(default_factory=dict)
    observed: bool = True
    reweighted: bool = False
    divisor: tuple[tuple[tuple[int, ...], int], ...] = ()


def _panel_means(method: str) -> list[Mean]:
    fitted = {1: -1} if method in ("dr", "dr_imp", "reg") else {}
    divisor = (((0,), 1),) if method == "abadie" else ()
    comparison = [] if method == "reg" else [Mean(-1, (1,), fitted, reweighted=True, divisor=divisor)]
    return [Mean(1, (0,), fitted), *comparison]


def _section_means(method: str, efficient: bool) -> list[Mean]:
    """Groups 0 and 1 are the treated in the later and the base period; 2 and 3 are the comparison units."""
    signs = (1, -1, -1, 1)
    if method == "abadie":
        shares = [(((0, 1), 1), ((j % 2, j % 2 + 2), 1), ((0, 1, 2, 3), -1)) for j in range(4)]
        return [Mean(signs[j], (j,), reweighted=j > 1, divisor=shares[j]) for j in range(4)]
    if method == "ipw":
        return [Mean(signs[j], (j,), reweighted=j > 1) for j in range(4)]
    if method == "reg":
        return [Mean(1, (0,)), Mean(-1, (1,)), Mean(1, (0, 1), {2: -1, 3: 1}, observed=False)]
    if not efficient:
        return [Mean(signs[j], (j,), {j % 2 + 2: -1}, reweighted=j > 1) for j in range(4)]
    # The treated units' residuals average zero, but they carry those units' noise if the models count as known.
    residuals = [Mean(signs[j], (j,), {j: -1}, reweighted=j > 1) for j in range(4)]
    return [Mean(1, (0, 1), dict(enumerate(signs)), observed=False), *residuals]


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
        Whether the influence function includes the estimation of the models. For "dr_imp" that part vanishes
        in large samples, and Stata leaves it out.
    """

    method: str = "dr"
    trim: float = TRIM
    efficient: bool = True
    nuisance_error: bool = True

    def score(self, data: Dataset, cells: Sequence[Cell]) -> list[Scored]:
        return self.compare(data, cells, two_arms(data, cells[0]))

    def compare(self, data: Dataset, cells: Sequence[Cell], arms: Sequence[Arm]) -> list[Scored]:
        """The first arm's change less the second's, in cells that share their rows."""
        sample = draw_sample(data, cells, arms)
        means = _panel_means(self.method) if sample.paired else _section_means(self.method, self.efficient)
        problem = _Problem(sample, means, self)
        estimates, influence = problem.solve(self.nuisance_error)
        overlap = (problem.overlap(arms[1].name),)
        left_out = tuple(sorted(set(range(len(sample.covariates))) - set(problem.kept.tolist())))
        return [
            Scored(cell, float(estimate), sample.unit, values, overlap=overlap, left_out=left_out)
            for cell, estimate, values in zip(cells, estimates, influence, strict=True)
        ]


@dataclass(frozen=True, eq=False)
class _Regression:
    gram: Gram
    coefficients: Floats
    weighted_residual: Floats
    on_odds: bool


class _Problem:
    """The nuisance models of one sample, fitted once for all its outcomes."""

    def __init__(self, sample: Sample, means: list[Mean], settings: Parametric) -> None:
        self.sample, self.means, self.improved = sample, means, settings.method == "dr_imp"
        self.design, self.kept = orthonormal_design(
            sample.covariates, None if sample.paired else sample.usable_covariates()
        )
        self.first_comparison = len(sample.groups) // 2
        self.n_treated = sample.groups[self.first_comparison].start
        self.propensity: Propensity | None = None
        self.balanced, self.n_trimmed = sample.weight, 0
        self._check_size()
        if any(mean.reweighted for mean in means):
            self._reweigh(settings.trim)
        self.regressions = {group: self._regress(group) for group in {j for mean in means for j in mean.fitted}}

    def _check_size(self) -> None:
        for group, name in list(zip(self.sample.groups, self.sample.names, strict=True))[self.first_comparison :]:
            if len(self.design) > 1 and group.stop - group.start <= len(self.design):
                raise CellFailure(f"too few {name} for the covariates")

    def _reweigh(self, trim: float) -> None:
        self.propensity = fit_propensity(self.design, self.sample.weight, self.n_treated, tilting=self.improved)
        if self.propensity is None:
            raise CellFailure(f"separation: the covariates tell treated from {self.sample.names[-1]} perfectly")
        self.balanced = self.sample.weight * self.propensity.odds
        if trim < 1 and len(self.design) > 1:
            trimmed = self.n_treated + np.flatnonzero(self.propensity.odds[self.n_treated :] >= trim / (1 - trim))
            self.balanced[trimmed], self.n_trimmed = 0, len(trimmed)
        if not all(self.balanced[group].any() for group in self.sample.groups[self.first_comparison :]):
            raise CellFailure(f"no overlap: every comparison unit has a propensity score of {trim} or more")

    def _regress(self, group: int) -> _Regression:
        rows = self.sample.groups[group]
        design, weight, outcome = self.design[:, rows], self.sample.weight[rows], self.sample.outcome[:, rows]
        on_odds = self.improved and group >= self.first_comparison
        if on_odds and self.propensity is not None:
            weight = weight * self.propensity.odds[rows]
        gram = Gram(design, weight)
        coefficients = outcome @ (design * weight).T @ gram.inverse
        return _Regression(gram, coefficients, (outcome - coefficients @ design) * weight, on_odds)

    def _rows(self, groups: tuple[int, ...]) -> slice:
        return slice(self.sample.groups[groups[0]].start, self.sample.groups[groups[-1]].stop)

    def solve(self, nuisance_error: bool) -> tuple[Floats, Floats]:
        """The estimates, and their derivatives with respect to the logarithm of each row's weight."""
        sample, design = self.sample, self.design
        estimates, influence = np.zeros(len(sample.outcome)), np.zeros(sample.outcome.shape)
        by_regression = {group: np.zeros(len(design)) for group in self.regressions}
        by_propensity = np.zeros((len(sample.outcome), len(design)))
        for mean in self.means:
            rows = self._rows(mean.groups)
            value, terms, share = self._evaluate(mean, rows, influence)
            estimates += value
            for group, multiple in mean.fitted.items():
                by_regression[group] += multiple * (design[:, rows] @ share)
            if mean.reweighted:
                by_propensity += terms @ design[:, rows].T
        for group, regression in self.regressions.items():
            rows = sample.groups[group]
            if regression.gram.undetermined(design[:, : self.n_treated].mean(axis=1)):
                raise CellFailure(f"no overlap: the {sample.names[group]} do not span the treated units' covariates")
            if not nuisance_error:
                continue
            terms = regression.weighted_residual * (by_regression[group] @ regression.gram.inverse @ design[:, rows])
            influence[:, rows] += terms
            if regression.on_odds:
                by_propensity += terms @ design[:, rows].T
        if self.propensity is not None and nuisance_error:
            influence += by_propensity @ self.propensity.inverse_hessian @ (design * self.propensity.residual)
        return estimates, influence

    def _evaluate(self, mean: Mean, rows: slice, influence: Floats) -> tuple[Floats, Floats, Floats]:
        """One mean, its rows' direct influence (also added to `influence`), and their signed shares."""
        sample = self.sample
        weight = (self.balanced if mean.reweighted else sample.weight)[rows]
        values = sample.outcome[:, rows] if mean.observed else np.zeros((1, 1))
        if mean.fitted:
            coefficients = sum(
                multiple * self.regressions[group].coefficients for group, multiple in mean.fitted.items()
            )
            values = values + coefficients @ self.design[:, rows]
        if not mean.divisor:
            share = weight * (mean.sign / weight.sum())
            value = values @ share
            terms = (values - mean.sign * value[:, None]) * share
        else:
            masses = [sum(sample.weight[sample.groups[j]].sum() for j in groups) for groups, _ in mean.divisor]
            powers = [power for _, power in mean.divisor]
            share = weight * (mean.sign / np.prod(np.power(masses, powers)))
            value, terms = values @ share, values * share
            for (groups, power), mass in zip(mean.divisor, masses, strict=True):
                for group in (sample.groups[j] for j in groups):
                    influence[:, group] -= np.outer(value * power / mass, sample.weight[group])
        influence[:, rows] += terms
        return value, terms, share

    def overlap(self, name: str) -> Overlap:
        treated, other = slice(0, self.n_treated), slice(self.n_treated, None)
        score = None if self.propensity is None else self.propensity.odds / (1 + self.propensity.odds)
        return measure_overlap(self.sample, treated, other, name, self.balanced[other], score, self.n_trimmed)
