"""Influence functions and calibration for estimates that are weighted sums of the rows' outcomes."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from didml._types import Floats, Ints
from didml.data.dataset import Dataset
from didml.estimators.base import ContractError, Linearization
from didml.inference.calibration.choice import strata
from didml.inference.calibration.response import ShockResponse, indicators
from didml.inference.calibration.shocks import Shocks


class RowWeights:
    """Estimates ``weights @ y``, whose standard errors come from the residuals ``y - design @ (projection @ y)``.

    A nonlinear estimator passes derivatives at its solution: of the estimates by the outcomes, of the fitted values by
    the coefficients, and of the coefficients by the outcomes. It passes its own residuals to `influence`.
    In a panel, each unit's weights should sum to zero. Unit effects then cancel, and need no columns in `design`.

    Parameters
    ----------
    weights : array or sparse matrix
        A row for each estimate, and a column for each row of `data`.
    design, projection : array or sparse matrix, optional
        By row and coefficient, and by coefficient and row. For least squares, X and (X'WX)^-1 X'W. Without them, each
        estimate takes its residuals from the means of its own rows in each cohort and period, as a difference in
        means does.
    """

    def __init__(self, data: Dataset, weights: Any, design: Any = None, projection: Any = None) -> None:
        self.data, self.weights = data, sparse.csr_array(weights, dtype=float, copy=True)
        self.weights.eliminate_zeros()
        if self.weights.shape[1] != data.n_rows or (design is None) != (projection is None):
            raise ContractError("Pass a weight for each row of the data, and both or neither of design and projection.")
        self._design = None if design is None else sparse.csr_array(design)
        self._projection = self._group_means() if projection is None else sparse.csr_array(projection)

    def _group_means(self) -> sparse.csr_array:
        """A mean for each estimate, cohort and period, over the rows in proportion to their absolute weights."""
        data, entries = self.data, sparse.coo_array(self.weights)
        group = strata(data)[data.unit].astype(np.int64) * len(data.periods) + data.period
        keys, self._mean_of_entry = np.unique(entries.row * (group.max() + 1) + group[entries.col], return_inverse=True)
        share = np.abs(entries.data) / np.bincount(self._mean_of_entry, np.abs(entries.data))[self._mean_of_entry]
        return sparse.csr_array((share, (self._mean_of_entry, entries.col)), (len(keys), data.n_rows))

    def values(self) -> Floats:
        """The estimates, if they are exactly linear."""
        return self.weights @ self.data.outcome

    def influence(self, residuals: Floats | None = None) -> Floats:
        """By estimate and unit: the weighted sum of the unit's residuals."""
        data, by_unit = self.data, indicators(self.data.unit, self.data.n_units)
        if residuals is not None:
            at_entries = residuals[self.weights.indices]
        elif self._design is not None:
            at_entries = (data.outcome - self._design @ (self._projection @ data.outcome))[self.weights.indices]
        else:
            at_entries = data.outcome[self.weights.indices] - (self._projection @ data.outcome)[self._mean_of_entry]
        terms = self.weights.copy()
        terms.data *= at_entries
        return (terms @ by_unit).toarray()

    def linearization(self, net_outcome: Callable[[], Floats] | None = None) -> Linearization:
        """For a `Solution`. See `Linearization` for `net_outcome`."""
        return Linearization(self._response, net_outcome)

    def _response(self, shocks: Shocks) -> ShockResponse:
        n_periods, subcluster = len(self.data.periods), shocks.subcluster[self.data.unit].astype(np.int64)
        shocked = indicators(subcluster * n_periods + self.data.period, shocks.n_subclusters * n_periods)
        return shocks.response(
            self.weights @ shocked, self._loadings(subcluster, shocks.n_subclusters), self._projection @ shocked
        )

    def _loadings(self, subcluster: Ints, n_subclusters: int) -> sparse.csr_array:
        """How much of each subcluster's influence sum goes into a unit change of each coefficient."""
        width = self._projection.shape[0] * n_subclusters
        if self._design is None:
            entries = sparse.coo_array(self.weights)
            places = entries.row, self._mean_of_entry * n_subclusters + subcluster[entries.col]
            return sparse.csr_array((entries.data, places), (self.weights.shape[0], width))
        entries = sparse.coo_array(self._design)
        places = entries.row, entries.col.astype(np.int64) * n_subclusters + subcluster[entries.row]
        return self.weights @ sparse.csr_array((entries.data, places), (len(subcluster), width))
