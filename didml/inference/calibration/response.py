"""How estimates and their clusters' influence sums respond to shocks."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from didml._types import Floats, Ints, Mask
from didml.inference.calibration.error_model import ErrorModel
from didml.linalg import indicators

# Two of three equal clusters give two thirds of their variance, and are not marked.
_LONE_SHARE = 0.75
# Treated periods with less of the variance than this enter only by the way, as through a covariate's slope.
_LEAST_SHARE = 0.01


@dataclass(frozen=True, eq=False)
class ShockResponse:
    """A linear map, with a row of `own` and of `loadings` for each estimate.

    With shocks u, an estimate's error is ``own @ u``. A cluster's influence sum is its share of that, less what
    fitting absorbs: the sum over j of ``loadings[j * n_clusters + cluster] * (moments @ u)[j]``. For a mean, the one
    moment is the mean shock, and the loading is the cluster's weight.
    """

    own: sparse.csr_array
    loadings: sparse.csr_array
    moments: sparse.csr_array
    noise: ErrorModel

    def combine(self, weights: sparse.csr_array) -> "ShockResponse":
        return replace(self, own=weights @ self.own, loadings=weights @ self.loadings)

    def join(self, others: Sequence["ShockResponse"]) -> "ShockResponse":
        """Families of sources that the parts do not share count as independent."""
        families = {id(family): family for part in (self, *others) for family in part.noise.families}
        shared = all(part.noise is self.noise for part in others)
        noise = self.noise if shared else replace(self.noise, families=tuple(families.values()))
        parts = [part if shared else part._under(noise) for part in (self, *others)]
        own = sparse.csr_array(sparse.vstack([part.own for part in parts]))
        if shared and all(part.moments is self.moments for part in others):
            loadings = sparse.vstack([part.loadings for part in parts])
            return replace(self, own=own, loadings=sparse.csr_array(loadings))
        loadings = sparse.block_diag([part.loadings for part in parts])
        moments = sparse.vstack([part.moments for part in parts])
        return ShockResponse(own, sparse.csr_array(loadings), sparse.csr_array(moments), noise)

    def _under(self, noise: ErrorModel) -> "ShockResponse":
        """The same, with its shocks numbered as in a noise that has more families."""
        spans = {id(family): span for family, span in zip(noise.families, noise.spans, strict=True)}
        shocks = np.arange(len(noise.source_cluster) * noise.n_periods).reshape(-1, noise.n_periods)
        own = np.concatenate([shocks[:0], *(shocks[spans[id(family)]] for family in self.noise.families)])
        placing = indicators(own.ravel(), shocks.size)
        return ShockResponse(self.own @ placing, self.loadings, self.moments @ placing, noise)

    def with_weight_error(self, averaged: "ShockResponse", per_mass: Floats, masses: Any) -> "ShockResponse":
        """These means of `averaged`, when each cluster's sum gains ``per_mass * masses * (averaged - mean)``.

        `masses` has a row for each of `averaged`, and a column for each of the data's clusters.
        """
        noise, shares = self.noise, sparse.csr_array(per_mass)
        masses = sparse.csr_array(masses @ indicators(noise.cluster, noise.n_clusters))
        loadings = [self.loadings, -(shares @ _staggered(masses)), _staggered(shares @ masses)]
        moments = sparse.vstack([self.moments, averaged.own, self.own])
        return ShockResponse(self.own, sparse.csr_array(sparse.hstack(loadings)), sparse.csr_array(moments), noise)

    def lone_rows(self) -> Mask:
        """Which estimates owe most of their variance under white noise to one or two clusters.

        Noisy comparison clusters must not hide a lone treated one. So the same is asked of the variance that comes
        from clusters that adopt, and of that from their treated periods.
        """
        noise, squares = self.noise, self.own.power(2)
        cluster = np.repeat(noise.source_cluster, noise.n_periods)
        period, adoption = np.arange(len(cluster)) % noise.n_periods, noise.adoption_of(cluster)
        lone, whole = np.zeros(squares.shape[0], dtype=bool), squares.sum(axis=1)
        for shocks in (np.ones(len(cluster)), adoption < noise.n_periods, adoption <= period):
            variances = (squares @ indicators(cluster, noise.n_clusters, shocks.astype(float))).toarray()
            leading, total = np.sort(variances * ~noise.bundled)[:, -2:].sum(axis=1), variances.sum(axis=1)
            lone |= (leading >= _LONE_SHARE * total) & (total > _LEAST_SHARE * whole)
        return lone

    def absorbed(self, row: int) -> tuple[Floats, Ints]:
        """One estimate's loadings, by cluster and moment, and which moments they are. Bundles absorb nothing."""
        entries = slice(*self.loadings.indptr[row : row + 2])
        moment, cluster = np.divmod(self.loadings.indices[entries], self.noise.n_clusters)
        used, column = np.unique(moment, return_inverse=True)
        loadings = np.zeros((self.noise.n_clusters, len(used)))
        loadings[cluster, column] = self.loadings.data[entries]
        loadings[self.noise.bundled] = 0
        return loadings, used


def _staggered(matrix: sparse.csr_array) -> sparse.csr_array:
    """Each row in a block of columns of its own."""
    rows, width = matrix.shape
    columns = matrix.indices + np.repeat(np.arange(rows) * width, np.diff(matrix.indptr))
    return sparse.csr_array((matrix.data, columns, matrix.indptr), shape=(rows, rows * width))
