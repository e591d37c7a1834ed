"""Estimates that are linear in the outcome through a `TwoWay` regression, with their influence functions."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from didml._types import Floats, Ints
from didml.data.dataset import Dataset
from didml.estimators.base import Linearization, fit_error_model
from didml.estimators.regression.two_way import TwoWay
from didml.inference.calibration.response import ShockResponse
from didml.inference.calibration.shocks import Shocks
from didml.inference.deferred import DeferredInfluence, InfluenceSource
from didml.inference.estimates import Estimates, Sampling
from didml.linalg import indicators

# With more estimates than this for each regressor, a response through the scores is the smaller. It affects no result.
_ESTIMATES_PER_SCORE = 2
# The arguments of `Shocks.response`.
ResponseMatrices = tuple[sparse.csr_array, sparse.csr_array, sparse.csr_array]


@dataclass(frozen=True, eq=False)
class Contrasts:
    """Estimates whose errors are `slopes` times the regression's score X'We."""

    regression: TwoWay
    values: Floats
    slopes: Floats

    @classmethod
    def of(cls, regression: TwoWay, weights: sparse.csr_array) -> "Contrasts":
        """Combinations of the terms' coefficients, one for each row of `weights`. NaN where one is not identified."""
        known, terms = regression.null_space.estimable(weights), slice(regression.n_terms)
        values = np.where(known, weights @ regression.coefficients[terms], np.nan)
        return cls(regression, values, weights @ regression.inverse[terms] * known[:, None])

    def influence(self, weights: sparse.csr_array, group: Ints | None, size: int) -> Floats:
        """The influence of each group of units, or of each unit, on these combinations of the estimates."""
        fit, slopes = self.regression, weights @ self.slopes
        if group is None:
            return fit.scores(slopes)
        return slopes @ fit.totals(fit.weight * fit.residual, group[fit.data.unit], size, centred=False)

    def linearization(self) -> Linearization:
        """What calibrated inference needs."""
        data, index = self.regression.data, self.regression.index

        def response(shocks: Shocks) -> ShockResponse:
            place = shocks.subcluster[data.unit] * len(data.periods) + index.spread(index.period.astype(np.int32))
            response = shocks.response(*self.response_matrices(place, shocks.n_subclusters))
            return self._with_slopes(response, shocks, place) if self._factored else response

        return Linearization(response, self.regression.adjusted_outcome)

    @property
    def _factored(self) -> bool:
        """Whether the estimates so outnumber the regressors that their response is best held through the scores."""
        return len(self.values) > _ESTIMATES_PER_SCORE * self.regression.size

    def response_matrices(self, place: Ints, n_subclusters: int) -> ResponseMatrices:
        """The error map, loadings and moments of `ShockResponse`, for one error in each subcluster and period.

        `place` numbers each row's subcluster and period. If `_factored`, these leave out what comes through `slopes`.
        A subclass may add one moment for each estimate: its row of the error map.
        """
        fit, periods = self.regression, len(self.regression.data.periods)
        equations, design = self._score_maps(place, n_subclusters * periods)
        error_map = self._error_map(equations, place)
        shocks, regressors = np.nonzero(design)
        places = shocks, regressors * n_subclusters + shocks // periods
        by_subcluster = sparse.csr_array((design[shocks, regressors], places), (len(design), fit.size * n_subclusters))
        moments = equations if self._factored else fit.inverse @ equations
        return error_map, error_map @ by_subcluster, sparse.csr_array(moments)

    def _score_maps(self, place: Ints, size: int) -> tuple[Floats, Floats]:
        """How the scores respond to the shock in each place, and how the fitted value there responds to the moments.

        Fitted values are taken at the place's mean regressors. The moments are the scores if `_factored`, and otherwise
        the coefficients.
        """
        fit = self.regression
        weight = fit.predicted * (1.0 if fit.data.weight is None else fit.data.weight)
        mass = np.bincount(place, weight, size)
        design = (fit.totals(weight, place, size) / np.where(mass > 0, mass, 1)).T
        return fit.totals(fit.weight, place, size), design @ fit.inverse if self._factored else design

    def _error_map(self, equations: Any, place: Ints) -> sparse.csr_array:
        """Each estimate's total weight on the outcomes of each subcluster in each period."""
        return sparse.csr_array((len(self.values), equations.shape[1]) if self._factored else self.slopes @ equations)

    def _with_slopes(self, response: ShockResponse, shocks: Shocks, place: Ints) -> ShockResponse:
        """Complete the response from `response_matrices` with what comes through the scores."""
        model, scores, size = response.error_model, self.regression.size, shocks.n_subclusters
        equations, design = self._score_maps(place, size * model.n_periods)
        by_subcluster = equations.reshape(scores, size, -1).transpose(1, 0, 2) @ design.reshape(size, -1, scores)
        by_cluster = by_subcluster.reshape(size, -1).T @ indicators(shocks.parent_cluster, model.n_clusters)
        score_loadings = np.ascontiguousarray(by_cluster).reshape(scores, scores, -1)
        response = replace(response, slopes=self.slopes, score_loadings=score_loadings)
        on_errors = response.loadings[:, scores * model.n_clusters :]
        return replace(
            response, loadings=response.loadings + response.through_scores(on_errors, response.loadings.shape[1])
        )


@dataclass(frozen=True, eq=False)
class TwoWayEstimator(InfluenceSource):
    """An estimator on its data. A fit with many units in few clusters keeps it in place of their influence."""

    data: Dataset
    by_unit: bool
    anticipation: float

    def solve(self) -> Contrasts:
        raise NotImplementedError

    def rows(self, weights: sparse.csr_array) -> Floats:
        return self.solve().influence(weights, None, self.data.n_units)

    def held_influence(self, solved: Contrasts, sampling: Sampling) -> tuple[Floats, DeferredInfluence | None]:
        """The units' influence; or if that is too large, the clusters' and the means to compute the units' later."""
        data, each = self.data, sparse.eye_array(len(self), format="csr")
        if sampling.defers(len(self)):
            return solved.influence(each, data.cluster, sampling.n_clusters), DeferredInfluence.of(self)
        return solved.influence(each, None, data.n_units), None

    def estimates(self, solved: Contrasts, sampling: Sampling) -> Estimates:
        """The result of `solve` under an existing fit's kind of inference, as for its pre-trends."""
        influence, deferred = self.held_influence(solved, sampling)
        response = None
        if sampling.inference == "calibrated":
            linear = solved.linearization()
            response = linear.response(
                fit_error_model(self.data, self.anticipation, sampling.seed, self.by_unit, linear.net_outcome)
            )
        return Estimates(solved.values, influence, sampling, response, deferred)
