"""The linear maps from shocks to estimates, and to their clusters' influence sums."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from didml._types import Floats, Ints, Mask
from didml.inference.calibration.error_model import ErrorModel
from didml.linalg import indicators

# An estimate rests on two clusters if they give this share of its variance. Two of three equal ones give two thirds.
_LONE_SHARE = 0.75
# Treated periods with less of the variance than this enter only by the way, as through a covariate's slope.
_LEAST_SHARE = 0.01


@dataclass(frozen=True, eq=False)
class ShockResponse:
    """How some estimates, and their clusters' influence sums, depend on the shocks u.

    An estimate's error is ``a'u``, and cluster c contributes ``a_c'u``. But its influence sum is computed from
    residuals, so it is ``S_c = a_c'u - b_c'u``, where ``b_c'u = sum_j L_jc (M u)_j`` is what the fitted parameters
    absorb. For a weighted mean there is one moment, the mean shock, and L_c is the cluster's weight. A cluster that is
    alone in its group has ``b_c = a_c``, and so an influence sum of zero.

    Attributes
    ----------
    error_map
        a: a row for each estimate, and a column for each shock.
    loadings
        L: a row for each estimate, with the column ``j * n_clusters + c``.
    moments
        M: a row for the error of each fitted parameter j, and a column for each shock.
    error_model
        The distribution of u.
    """

    error_map: sparse.csr_array
    loadings: sparse.csr_array
    moments: sparse.csr_array
    error_model: ErrorModel

    def combine(self, weights: sparse.csr_array) -> "ShockResponse":
        """The response of linear combinations of the estimates, one for each row of `weights`."""
        return replace(self, error_map=weights @ self.error_map, loadings=weights @ self.loadings)

    def join(self, others: Sequence["ShockResponse"]) -> "ShockResponse":
        """These estimates followed by others. Components that they do not share count as independent."""
        components = {
            id(component): component for response in (self, *others) for component in response.error_model.components
        }
        shared = all(response.error_model is self.error_model for response in others)
        error_model = self.error_model if shared else replace(self.error_model, components=tuple(components.values()))
        responses = [response if shared else response._renumbered(error_model) for response in (self, *others)]
        error_map = sparse.csr_array(sparse.vstack([response.error_map for response in responses]))
        if shared and all(response.moments is self.moments for response in others):
            loadings = sparse.vstack([response.loadings for response in responses])
            return replace(self, error_map=error_map, loadings=sparse.csr_array(loadings))
        loadings = sparse.block_diag([response.loadings for response in responses])
        moments = sparse.vstack([response.moments for response in responses])
        return ShockResponse(error_map, sparse.csr_array(loadings), sparse.csr_array(moments), error_model)

    def _renumbered(self, error_model: ErrorModel) -> "ShockResponse":
        """The same, with its shocks numbered as in a model that has more components."""
        spans = {id(component): span for component, span in zip(error_model.components, error_model.spans, strict=True)}
        shocks = np.arange(len(error_model.source_cluster) * error_model.n_periods).reshape(-1, error_model.n_periods)
        positions = np.concatenate(
            [shocks[:0], *(shocks[spans[id(component)]] for component in self.error_model.components)]
        )
        placing = indicators(positions.ravel(), shocks.size)
        return ShockResponse(self.error_map @ placing, self.loadings, self.moments @ placing, error_model)

    def with_weight_error(self, averaged: "ShockResponse", per_mass: Floats, masses: Any) -> "ShockResponse":
        """Add the influence of estimated aggregation weights to these weighted means of `averaged`.

        Each cluster's sum gains ``per_mass * masses * (averaged - mean)``, in which both estimates depend on the
        shocks. `masses` has a row for each of `averaged`, and a column for each of the data's clusters.
        """
        error_model, shares = self.error_model, sparse.csr_array(per_mass)
        masses = sparse.csr_array(masses @ indicators(error_model.cluster, error_model.n_clusters))
        loadings = [self.loadings, -(shares @ _rows_on_diagonal(masses)), _rows_on_diagonal(shares @ masses)]
        moments = sparse.vstack([self.moments, averaged.error_map, self.error_map])
        return ShockResponse(
            self.error_map, sparse.csr_array(sparse.hstack(loadings)), sparse.csr_array(moments), error_model
        )

    def lone_rows(self) -> Mask:
        """Which estimates owe most of their variance to one or two clusters, if all shocks are independent.

        Noisy comparison clusters must not mask a single treated one. So the same is asked of the variance that comes
        from clusters that adopt, and of that from their treated periods.
        """
        error_model, squares = self.error_model, self.error_map.power(2)
        cluster = np.repeat(error_model.source_cluster, error_model.n_periods)
        period, adoption = np.arange(len(cluster)) % error_model.n_periods, error_model.adoption_of(cluster)
        lone, whole = np.zeros(squares.shape[0], dtype=bool), squares.sum(axis=1)
        for shocks in (np.ones(len(cluster)), adoption < error_model.n_periods, adoption <= period):
            variances = (squares @ indicators(cluster, error_model.n_clusters, shocks.astype(float))).toarray()
            leading, total = np.sort(variances * ~error_model.bundled)[:, -2:].sum(axis=1), variances.sum(axis=1)
            lone |= (leading >= _LONE_SHARE * total) & (total > _LEAST_SHARE * whole)
        return lone

    def absorbed(self, row: int) -> tuple[Floats, Ints]:
        """One estimate's loadings L, by cluster and moment, and which moments they are. Bundles absorb nothing."""
        entries = slice(*self.loadings.indptr[row : row + 2])
        moment, cluster = np.divmod(self.loadings.indices[entries], self.error_model.n_clusters)
        used, column = np.unique(moment, return_inverse=True)
        loadings = np.zeros((self.error_model.n_clusters, len(used)))
        loadings[cluster, column] = self.loadings.data[entries]
        loadings[self.error_model.bundled] = 0
        return loadings, used


def _rows_on_diagonal(matrix: sparse.csr_array) -> sparse.csr_array:
    """Each row in a block of columns of its own."""
    rows, width = matrix.shape
    columns = matrix.indices + np.repeat(np.arange(rows) * width, np.diff(matrix.indptr))
    return sparse.csr_array((matrix.data, columns, matrix.indptr), shape=(rows, rows * width))
