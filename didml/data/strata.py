"""Means within strata, and how small the strata's comparison groups are."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from didml._lazy import lazy
from didml._types import Floats, Ints
from didml.data.dataset import Dataset
from didml.linalg import codes_of, group_sums

# If the strata's means use up more than this share of the comparison clusters' degrees of freedom, as in pairs, what
# they leave says too little about the errors.
_MOST_LEVERAGE = 0.5


@dataclass(frozen=True, eq=False)
class StratumMeans:
    """Weighted means of some rows within each of `size` strata. A stratum without weight has a mean of zero."""

    stratum: Ints
    weight: Floats
    size: int

    @lazy
    def mass(self) -> Floats:
        """Each stratum's total weight."""
        return np.bincount(self.stratum, self.weight, self.size)

    @lazy
    def share(self) -> Floats:
        """Each row's share of its stratum's weight."""
        return self.weight / np.where(self.mass > 0, self.mass, 1)[self.stratum]

    def of(self, values: Floats) -> Floats:
        """Each stratum's mean of one variable, or of one in each row of `values`."""
        means = group_sums(self.stratum, self.size, np.atleast_2d(values), self.share)
        return means.reshape(*values.shape[:-1], self.size)

    def removed_from(self, values: Floats) -> Floats:
        """The values less their stratum's mean."""
        return values - self.of(values).take(self.stratum, axis=-1)

    def leverage(self, cluster: Ints) -> Floats:
        """For each cluster: the share of a shock to all its rows that goes into their strata's means."""
        of_cluster, of_stratum = self._shares(cluster)
        return of_cluster.multiply(of_stratum).sum(axis=1)

    def surviving_variance(self, cluster: Ints) -> Floats:
        """For each cluster: the variance of its mean residual, if clusters have independent shocks of variance one.

        That is less than one minus its leverage where it has several strata, as their other clusters average out.
        """
        of_cluster, of_stratum = self._shares(cluster)
        if of_cluster.shape[0] <= of_cluster.shape[1]:
            absorbed = (of_cluster @ of_stratum.T).power(2).sum(axis=1)
        else:
            absorbed = (of_cluster @ (of_stratum.T @ of_stratum)).multiply(of_cluster).sum(axis=1)
        return 1 - 2 * self.leverage(cluster) + absorbed

    def _shares(self, cluster: Ints) -> tuple[sparse.csr_array, sparse.csr_array]:
        """By cluster and stratum: the weight of their common rows, as a share of the cluster's and of the stratum's."""
        of_cluster = StratumMeans(cluster, self.weight, int(cluster.max()) + 1).share
        return sparse.csr_array((of_cluster, (cluster, self.stratum))), sparse.csr_array(
            (self.share, (cluster, self.stratum))
        )


def effective_clusters(group: Ints, cluster: Ints, weight: Floats, size: int) -> Floats:
    """Kish's effective number of clusters in each of `size` groups. It is infinite for an empty one."""
    masses = sparse.csr_array((weight, (group, cluster)), shape=(size, int(cluster.max(initial=0)) + 1))
    squares = masses.power(2).sum(axis=1)
    return np.divide(masses.sum(axis=1) ** 2, squares, out=np.full(size, np.inf), where=squares > 0)


def cluster_of_units(data: Dataset) -> Ints:
    """Each unit's cluster, which by default is the unit."""
    return np.arange(data.n_units) if data.cluster is None else data.cluster


def strata_leave_residuals(data: Dataset) -> bool:
    """Whether there are strata, and the last cohort's clusters still have residuals once each has its own trend."""
    if data.stratum is None:
        return False
    rows = np.flatnonzero(data.cohort[data.unit] == data.cohort[-1])
    units, period = data.unit[rows], data.period[rows]
    part = 2 * period + (0 if data.eligible is None else data.eligible[units])
    stratum, cluster = codes_of(data.stratum[units], part), codes_of(cluster_of_units(data)[units], part)
    leverage = StratumMeans(stratum, data.weights_of(rows), int(stratum.max()) + 1).leverage(cluster)
    return bool(leverage.mean().round(9) <= _MOST_LEVERAGE)
