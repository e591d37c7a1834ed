"""How a stratified cell responds to shocks, for calibrated inference."""

import numpy as np
from scipy import sparse

from didml._types import Floats, Ints
from didml.data.dataset import Dataset
from didml.estimators.cellwise.linear_map import LinearMap, Subclusters
from didml.estimators.cellwise.strata.matching import StratifiedSample
from didml.estimators.cellwise.strata.regression import WithinRegression
from didml.linalg import indicators

# Loadings below this share of the largest have cancelled, but for rounding.
_CANCELLED = 1e-10


class FittedQuantities:
    """Collects the means and slopes that a cell's residuals are taken from, and makes its `LinearMap` of them.

    Each has a loading on every row, which is how far the row's influence falls as the quantity rises, and a moment,
    which is the weight of the row's outcome in the quantity. The propensity score counts as known.
    """

    def __init__(self, stratified: StratifiedSample, target: Floats) -> None:
        """`target` is each row's share of the treated rows that the effect is averaged over."""
        self._stratified, self._target = stratified, target
        self._outcome_weights = np.zeros(len(target))
        self._loadings: list[sparse.csr_array] = []
        self._moments: list[sparse.csr_array] = []

    def add_group(self, group: int, signed: Floats, share: Floats) -> None:
        """A group's rows have the `signed` weights in the estimate, and each a `share` in its stratum's mean."""
        stratified, rows = self._stratified, self._stratified.sample.groups[group]
        loading = -self._target * stratified.coefficients[group, stratified.stratum]
        loading[rows] += signed
        self._outcome_weights[rows] += signed
        self._loadings.append(self._by_stratum(slice(None), loading))
        self._moments.append(self._by_stratum(rows, share))

    def add_regression(self, regression: WithinRegression, lever: Floats, slope_loadings: Floats | None = None) -> None:
        """`lever` is its rows' weight in the estimate. `slope_loadings` are those by way of the fitted values."""
        rows, size = regression.rows, len(self._target)
        self._outcome_weights[rows] += lever
        loadings, moments = np.zeros((2, len(regression.regressors), size))
        loadings[:, rows], moments[:, rows] = regression.regressors * lever, regression.projection
        if slope_loadings is not None:
            loadings[: regression.n_slopes] += slope_loadings
        self._loadings += [sparse.csr_array(loadings), self._by_stratum(rows, lever)]
        self._moments += [sparse.csr_array(moments), self._by_stratum(rows, regression.means.share)]

    def _by_stratum(self, rows: slice | Ints, values: Floats) -> sparse.csr_array:
        places = self._stratified.stratum[rows], np.arange(len(self._target))[rows]
        return sparse.csr_array((values, places), (self._stratified.n_strata, len(self._target)))

    def linear_map(self, data: Dataset, subclusters: Subclusters) -> LinearMap:
        sample, size = self._stratified.sample, subclusters.size
        loadings = sparse.csr_array(sparse.vstack([sparse.csr_array(self._target[None]), *self._loadings]))
        moments = sparse.csr_array(sparse.vstack([sparse.csr_array(self._outcome_weights[None]), *self._moments]))
        # The mean of a stratum that lies in one cluster takes nothing from that cluster's sum.
        cluster = sample.unit if data.cluster is None else data.cluster[sample.unit]
        largest = abs(loadings @ indicators(cluster, data.n_units)).max(axis=1).toarray().ravel()
        matters = np.flatnonzero(largest > _CANCELLED * largest[0])
        subcluster = subclusters.of_unit[sample.unit].astype(np.int64)
        shocked = indicators(subcluster + (0 if sample.paired else size * (sample.group_of_row % 2)), 2 * size)
        if sample.paired:
            shocked = shocked - indicators(subcluster + size, 2 * size)
        loadings, moments = loadings[matters] @ indicators(subcluster, size), moments[matters] @ shocked
        if len(matters) > len(present := np.unique(subcluster)):
            # With more quantities than subclusters, what each subcluster loses is the shorter description.
            loadings, moments = indicators(present, size), loadings[:, present].T @ moments
        return LinearMap(self._outcome_weights @ shocked, loadings.toarray(), moments.toarray())
