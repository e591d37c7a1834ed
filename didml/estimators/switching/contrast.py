"""One comparison of switchers with units that have not changed, and the residuals behind its standard error."""

from dataclasses import dataclass

import numpy as np

from didml._types import Floats, Ints
from didml.data.strata import StratumMeans
from didml.estimators.switching.slopes import centred, count_clusters, small_sample_factor
from didml.linalg import codes_of


@dataclass(frozen=True, eq=False)
class Contrast:
    """Switchers that first changed together and in one direction, then the units that had not changed by `end`.

    Attributes
    ----------
    row, group
        The estimate that it enters, and which of `Histories.groups` it is in.
    base, time, end
        The outcomes' change runs from `base` to `time`. That is `end` for an effect, and its mirror for a placebo.
        They index the dataset's periods.
    weight, signed
        Each unit's weight, and its coefficient in the estimate times the mass of all the estimate's switchers.
    stratum
        With strata, each unit's, numbered from 0 among those that the contrast has.
    """

    row: int
    group: int
    base: int
    time: int
    end: int
    units: Ints
    n_switchers: int
    weight: Floats
    signed: Floats
    change: Floats
    stratum: Ints | None

    @property
    def side(self) -> Ints:
        return (np.arange(len(self.units)) >= self.n_switchers).astype(np.intp)

    def comparison_means(self) -> StratumMeans:
        """Averages the comparison units of each stratum."""
        assert self.stratum is not None
        return StratumMeans(self.stratum, self.weight * self.side, int(self.stratum.max()) + 1)

    def residuals(self, step: Floats, cluster: Ints | None) -> tuple[Floats, Floats, Floats]:
        """The changes, centred as in `Totals.influence`, `Totals.plain` and `Totals.authors`.

        `step` and `cluster` give each of the dataset's units' first change of treatment, and its cluster.
        """
        side, weight, change = self.side, np.abs(self.signed), self.change
        cluster = None if cluster is None else cluster[self.units]
        sets = np.append(codes_of(step[self.units[: self.n_switchers]]) + 1, 0 * side[self.n_switchers :])
        net = change if self.stratum is None else self.comparison_means().removed_from(change)
        plain = centred(net, weight, side)
        if self.stratum is None:
            scaled = _scaled_residuals(change, self.weight, cluster, sets, 0 * side)
            return scaled, plain, scaled
        # The comparison units keep their relative weights, and in all have the weight that they were given.
        weight[self.n_switchers :] *= self.weight[self.n_switchers :].sum() / weight[self.n_switchers :].sum()
        authors = _scaled_residuals(change, self.weight, cluster, codes_of(sets, self.stratum), self.stratum)
        return _scaled_residuals(net, weight, cluster, sets, 0 * side), plain, authors


def _scaled_residuals(change: Floats, weight: Floats, cluster: Ints | None, sets: Ints, pools: Ints) -> Floats:
    """Deviations from each set's mean, times its small-sample factor. A set of one cluster takes those of its pool."""
    counts = count_clusters(cluster, sets)
    scaled = centred(change, weight, sets) * small_sample_factor(counts)[sets]
    if not (counts == 1).any():
        return scaled
    pooled = centred(change, weight, pools) * small_sample_factor(count_clusters(cluster, pools))[pools]
    return np.where(counts[sets] == 1, pooled, scaled)
