"""Estimates that are linear in the outcome through a `TwoWay` regression, with their influence functions."""

from dataclasses import dataclass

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
            return shocks.response(*self.response_matrices(place, shocks.n_subclusters))

        return Linearization(response, self.regression.adjusted_outcome)

    def response_matrices(self, place: Ints, n_subclusters: int) -> ResponseMatrices:
        """The error map, loadings and moments of `ShockResponse`, for one error in each subcluster and period.

        `place` numbers each row's subcluster and period. Fitted values are taken at the mean regressors of each.
        """
        fit, periods = self.regression, len(self.regression.data.periods)
        size = n_subclusters * periods
        equations = sparse.csr_array(fit.totals(fit.weight, place, size))
        error_map = self._error_map(equations, place)
        weight = fit.predicted * (1.0 if fit.data.weight is None else fit.data.weight)
        sums = sparse.coo_array(fit.totals(weight, place, size))
        means = sums.data / np.bincount(place, weight, size)[sums.col]
        columns = sums.row.astype(np.int64) * n_subclusters + sums.col // periods
        design = sparse.csr_array((means, (sums.col, columns)), shape=(size, fit.size * n_subclusters))
        return error_map, error_map @ design, sparse.csr_array(fit.inverse @ equations)

    def _error_map(self, equations: sparse.csr_array, place: Ints) -> sparse.csr_array:
        """Each estimate's total weight on the outcomes of each subcluster in each period."""
        return sparse.csr_array(self.slopes @ equations)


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
