"""Learned nuisance models within strata.

The learners see outcomes net of each stratum's trend, and their weights are brought to each stratum's share of the
treated. Whatever they leave of the strata's means, and of linear terms within strata, is then taken out exactly.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from didml._types import Floats
from didml.cells import TOO_FEW
from didml.data.dataset import Dataset
from didml.estimators.cellwise.cell_result import Scores
from didml.estimators.cellwise.context import CellContext
from didml.estimators.cellwise.linear_map import LinearMap
from didml.estimators.cellwise.nuisances import CrossFitting, Nuisances, OutcomeFit
from didml.estimators.cellwise.samples import CellFailure
from didml.estimators.cellwise.strata.matching import StratifiedSample
from didml.estimators.cellwise.strata.regression import WithinRegression, mostly_alone
from didml.estimators.cellwise.strata.response import FittedQuantities
from didml.learners.balancing import Balancer


class StratifiedNuisances(Nuisances):
    """`Nuisances` for the one contrast `signs`, in which each group's weight is its mean over the strata."""

    def __init__(
        self,
        data: Dataset,
        stratified: StratifiedSample,
        settings: CrossFitting,
        context: CellContext,
        r_learner: bool = False,
    ) -> None:
        sample = stratified.sample
        self._data, self._subclusters, self._stratified = data, context.subclusters, stratified
        self._means = [stratified.means(rows) for rows in sample.groups]
        # By group and stratum: the signed weight that the group's rows must have in all.
        self._masses = stratified.coefficients * self._means[0].mass
        self.signs = self._masses.sum(axis=1) / self._means[0].mass.sum()
        self._regressions: dict[int, WithinRegression] = {}
        for group in range(1, len(sample.groups)) if len(stratified.design) else ():
            if mostly_alone(stratified, group) and not sample.paired:
                raise CellFailure(f"{TOO_FEW} {sample.names[group]} within strata for the covariates")
            regression = WithinRegression(stratified, group, sample.weight)
            # With fewer residuals than slopes, least squares would add more noise than the learners leave bias.
            if regression.residual_df >= len(regression.regressors):
                self._regressions[group] = regression
        super().__init__(data, sample, settings, context, r_learner)

    def net_outcome(self, outcome: Floats) -> Floats:
        """The outcome less each stratum's trend, which for the treated is that of their comparison."""
        stratified, net = self._stratified, outcome.copy()
        for group, rows in list(enumerate(self.sample.groups))[1:]:
            trend = self._means[group].of(outcome[rows] - self._linear_part(group, outcome)[rows])
            net[rows] -= trend[stratified.stratum[rows]]
            net[self.sample.groups[0]] += (stratified.coefficients[group] * trend)[self._means[0].stratum]
        return net

    def _linear_part(self, group: int, outcome: Floats) -> Floats:
        if group not in self._regressions:
            return np.zeros(len(outcome))
        return self._regressions[group].fit(outcome)[0] @ self._stratified.design

    def _weigher(self, group: int) -> Callable[[float], Floats]:
        sample, means, rows = self.sample, self._means[group], self.sample.groups[group]
        wanted = self._masses[group] / self._masses[group].sum()
        if self.settings.balancing == "amle":
            weight = sample.weight.copy()
            weight[sample.groups[0]] *= np.abs(self._stratified.coefficients[group, self._means[0].stratum])
            weight[rows] = means.share * wanted[means.stratum]
            learned = Balancer(self.features, weight, sample.groups[0], rows).weights
        else:
            odds = replace(means, weight=super()._weigher(group)(0)).share * wanted[means.stratum]

            def learned(reliability: float) -> Floats:
                return odds

        def weights(reliability: float) -> Floats:
            weight = learned(reliability)
            weight = weight + means.share * (wanted - np.bincount(means.stratum, weight, means.size))[means.stratum]
            if group in self._regressions and not self._regressions[group].with_treated:
                weight = weight + self._lever(group, weight * self.signs[group]) / self.signs[group]
            return weight

        return weights

    def _lever(self, group: int, signed: Floats) -> Floats:
        """The further weights by which a group's regression corrects the imbalance that its `signed` weights leave."""
        design, groups, treated = self._stratified.design, self.sample.groups, self._means[0]
        target = treated.weight * self._stratified.coefficients[group, treated.stratum] / treated.weight.sum()
        return self._regressions[group].lever(design[:, groups[0]] @ target - design[:, groups[group]] @ signed)

    def fit(self, outcome: Floats) -> OutcomeFit:
        return replace(super().fit(self.net_outcome(outcome)), outcome=outcome)

    def scores(self, fit: OutcomeFit, signs: Floats) -> Scores:
        stratified, treated = self._stratified, self.sample.groups[0]
        scores, residual = super().scores(fit, signs), fit.outcome.copy()
        for group, rows in list(enumerate(self.sample.groups))[1:]:
            expected = fit.means[:, group].mean(axis=0)
            expected += self._linear_part(group, fit.outcome - expected)
            expected += self._means[group].of((fit.outcome - expected)[rows])[stratified.stratum]
            residual[rows] -= expected[rows]
            residual[treated] += stratified.coefficients[group, stratified.stratum[treated]] * expected[treated]
        scores = replace(scores, residual=residual)
        return replace(scores, catt=np.full(len(residual), scores.estimate))

    def linearize(self, fit: OutcomeFit, scores: Scores) -> tuple[Floats, LinearMap | None]:
        influence, signed = scores.influence(), scores.signed_weight / scores.mass
        fitted = FittedQuantities(self._stratified, signed * (self.sample.group_of_row == 0))
        for group, rows in enumerate(self.sample.groups):
            if self._subclusters is not None:
                fitted.add_group(group, signed[rows], self._means[group].share)
            # The lever of a regression that has treated rows cannot be a part of the group's weights.
            if (regression := self._regressions.get(group)) is not None and regression.with_treated:
                lever = self._lever(group, signed[rows])
                influence[regression.rows] += lever * regression.fit(fit.outcome - fit.means[:, group].mean(axis=0))[1]
                fitted.add_regression(regression, lever)
        return influence, None if self._subclusters is None else fitted.linear_map(self._data, self._subclusters)
