"""One error model for several calibrated results.

With few treated clusters most of a variance comes from the error model, and so must the covariance between results.
The joint model's periods are those of all the results together. A cluster's path runs through them all, and is drawn
from one untreated cluster's residuals in every result. Each result's own variances stay as they were.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import combinations

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import csgraph

from didml._types import Floats, Ints, Mask
from didml.data.limits import check_memory
from didml.errors import DataError
from didml.inference.calibration.error_model import ErrorComponent, ErrorModel
from didml.inference.calibration.response import ShockResponse
from didml.inference.calibration.simulation import Calibration
from didml.inference.joint.dependence import (
    as_correlation,
    joint_covariance,
    matched_paths,
    mixing_by_size,
    path_correlation,
)
from didml.inference.joint.matching import Member

# Residual paths give the correlation if every result has this share of the fewest that any has, from the same clusters.
_LEAST_COMMON = 0.5
# Otherwise the untreated clusters' influence gives it, if this many are shared: its standard error is then under 0.3.
_LEAST_SHARED = 12
# The floats that the draws take for each shock. It decides only whether they fit in memory.
_FLOATS_FOR_SHOCK = 1000


@dataclass(frozen=True, eq=False)
class _Sources:
    """One result's sources of one kind, such as the clusters' means.

    Attributes
    ----------
    result, component
        The result's position, and the component whose residual paths describe these sources.
    source, scale, key
        For each source's piece in a joint cluster: the source's number in the result's model, the piece's standard
        deviation, and its name. A bundle has several pieces. Pieces with one name are the same source in all results.
    """

    result: int
    component: ErrorComponent
    source: Ints
    scale: Floats
    key: Ints

    @cached_property
    def fitted_keys(self) -> Ints:
        """The name of each of the component's own sources, which come first."""
        return self.key[np.unique(self.source, return_index=True)[1]][: len(self.component.cluster)]

    @cached_property
    def donor_keys(self) -> pd.Index:
        """That of each residual path's source. Those are the sources with the most periods."""
        lengths = self.component.observed.sum(axis=1)
        longest = np.sort(np.argsort(-lengths, kind="stable")[: len(self.component.residual_paths)])
        return pd.Index(self.fitted_keys[longest])


def joint_response(members: Sequence[Member], clusters: Sequence[Ints]) -> ShockResponse:
    """The response of all the members' rows. `clusters` gives the joint number of each member's clusters."""
    return _JointModel(members, clusters).response()


class _JointModel:
    """Data clusters that every result simulates as the same cluster form one simulated cluster here."""

    def __init__(self, members: Sequence[Member], clusters: Sequence[Ints]) -> None:
        self.members, self.clusters = members, clusters
        self.responses = [each.expanded() for member in members if (each := member.estimates.response) is not None]
        self.models = [response.error_model for response in self.responses]
        simulated = np.full((max(numbers.max() for numbers in clusters) + 1, len(members)), -1)
        for result, (numbers, model) in enumerate(zip(clusters, self.models, strict=True)):
            simulated[numbers, result] = model.cluster
        # By joint simulated cluster and result, that result's simulated cluster; -1 where it has none.
        self.within, cluster, self.counts = np.unique(simulated, axis=0, return_inverse=True, return_counts=True)
        self.cluster, self.n_clusters = cluster.ravel(), len(self.within)
        bundled = [np.append(model.bundled, True)[self.within[:, at]] for at, model in enumerate(self.models)]
        self.bundled: Mask = np.all(bundled, axis=0)
        # The results' periods are interleaved, so that a cluster's treated periods still come last.
        lengths = [model.n_periods for model in self.models]
        order = np.argsort(np.concatenate([np.arange(length) / length for length in lengths]), kind="stable")
        self.periods, self.n_periods = np.split(np.argsort(order), np.cumsum(lengths)[:-1]), sum(lengths)

    def response(self) -> ShockResponse:
        components: list[ErrorComponent] = []
        entries: list[list[tuple[Floats, Ints, Ints]]] = [[] for _ in self.models]
        for kind in self._kinds():
            keys = np.unique(np.concatenate([sources.key for sources in kind]))
            keys = pd.Index(keys[np.argsort(self.bundled[keys % self.n_clusters], kind="stable")])
            start = sum(len(component.cluster) for component in components)
            added, mixing = self._components(kind, keys)
            components += added
            for at, sources in enumerate(kind):
                joint, length = keys.get_indexer(pd.Index(sources.key)), self.models[sources.result].n_periods
                shocks = (sources.source[:, None] * length + np.arange(length)).ravel()
                for other in [at] if mixing is None else range(len(kind)):
                    scale = sources.scale if mixing is None else sources.scale * mixing[joint, at, other]
                    places = (start + joint[:, None]) * self.n_periods + self.periods[kind[other].result]
                    entries[sources.result].append((np.repeat(scale, length), shocks, places.ravel()))
        settings = self.models[0].seed, self._adoption(), all(model.rescales for model in self.models)
        model = ErrorModel(tuple(components), self.cluster, self.bundled, self.n_periods, *settings)
        n_shocks = len(model.source_cluster) * self.n_periods
        check_memory(_FLOATS_FOR_SHOCK * n_shocks, "Calibrating these results together", "Join fewer at a time.")
        first, *others = (self._moved(result, model, parts) for result, parts in enumerate(entries))
        return first.join(others)

    def _moved(self, result: int, model: ErrorModel, entries: list[tuple[Floats, Ints, Ints]]) -> ShockResponse:
        """One result's response to the joint model's shocks, with the variance correction that it had."""
        response = self.responses[result]
        values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        shape = response.error_map.shape[1], len(model.source_cluster) * model.n_periods
        placing = sparse.csr_array((values, (rows, columns)), shape)
        fixed = None if response.fixed_loadings is None else self._renumbered(result, response.fixed_loadings)
        loadings = self._renumbered(result, response.loadings)
        moved = ShockResponse(
            response.error_map @ placing, loadings, response.moments @ placing, model, fixed_loadings=fixed
        )
        # Mixing by size keeps each result's variance on average over its periods, but not exactly in each row.
        wanted, found = (Calibration(each).variance_correction for each in (response, moved))
        factors = np.sqrt(np.divide(wanted, found, out=np.ones(len(found)), where=(found > 0) & (wanted > 0)))
        return moved.combine(sparse.csr_array(sparse.diags_array(factors)))

    def _renumbered(self, result: int, loadings: sparse.csr_array) -> sparse.csr_array:
        """A result's loadings, by joint cluster. Its bundles absorb nothing."""
        before, entries = self.models[result], sparse.coo_array(loadings)
        joint_cluster = np.zeros(before.n_clusters + 1, dtype=np.int64)
        joint_cluster[self.within[:, result]] = np.arange(self.n_clusters)
        moment, cluster = np.divmod(entries.col.astype(np.int64), before.n_clusters)
        kept, width = ~before.bundled[cluster], loadings.shape[1] // before.n_clusters * self.n_clusters
        places = entries.row[kept], (moment * self.n_clusters + joint_cluster[cluster])[kept]
        return sparse.csr_array((entries.data[kept], places), (loadings.shape[0], width))

    def _adoption(self) -> Ints:
        """Each cluster's first treated period in any result."""
        firsts = []
        for result, (model, periods) in enumerate(zip(self.models, self.periods, strict=True)):
            first = np.append(model.adoption_of(np.arange(model.n_clusters)), model.n_periods)[self.within[:, result]]
            firsts.append(np.append(periods, self.n_periods)[first])
        return np.min(firsts, axis=0)

    def _kinds(self) -> list[list[_Sources]]:
        """The sources that correspond across results. Results that share no cluster stay independent."""
        present = sparse.csr_array(self.within >= 0, dtype=float)
        group = csgraph.connected_components(present.T @ present)[1]
        kinds: dict[tuple[int, int], list[_Sources]] = defaultdict(list)
        for result, model in enumerate(self.models):
            # A component without residual paths holds the bundles of the one before it.
            starts = [at for at, component in enumerate(model.components) if len(component.residual_paths)]
            edges = [*(model.spans[at].start for at in starts), len(model.source_cluster)]
            for number, at in enumerate(starts):
                kinds[group[result], number].append(self._sources(result, at, np.arange(*edges[number : number + 2])))
        for one, other in combinations(range(len(self.models)), 2):
            if group[one] == group[other] and not _alike(self.models[one], self.models[other]):
                raise self._refusal(one, other, "their errors have different parts, such as slopes or eligible groups")
        return list(kinds.values())

    def _sources(self, result: int, component: int, numbers: Ints) -> _Sources:
        model = self.models[result]
        cluster = model.source_cluster[numbers]
        rank = pd.Series(cluster).groupby(cluster).cumcount().to_numpy()
        source, joint = np.nonzero(cluster[:, None] == self.within[:, result])
        share = self.counts[joint] / np.bincount(source, self.counts[joint])[source]
        factor = model.variance_factors[numbers[source]]
        key = rank[source] * self.n_clusters + joint
        return _Sources(result, model.components[component], numbers[source], np.sqrt(factor * share), key)

    def _components(self, kind: list[_Sources], keys: pd.Index) -> tuple[list[ErrorComponent], Floats | None]:
        """The component of these sources, with one for any bundles among them, and their mixing by size."""
        common = reduce(pd.Index.intersection, (sources.donor_keys for sources in kind))
        covariances = [sources.component.covariance for sources in kind]
        fewest, donors = min(len(sources.donor_keys) for sources in kind), keys.get_indexer(common)
        if len(common) >= _LEAST_COMMON * fewest:
            shared = [sources.component.residual_paths[sources.donor_keys.get_indexer(common)] for sources in kind]
            paths = list(map(matched_paths, shared, covariances))
            correlation = path_correlation(paths)
        else:
            # Paths of zeros give normal draws, and still count as degrees of freedom.
            paths, donors = [np.zeros((fewest, len(each))) for each in covariances], donors[:0]
            correlation = self._influence_correlation([sources.result for sources in kind])
        periods = np.concatenate([self.periods[sources.result] for sources in kind])
        covariance, residual_paths = np.zeros((self.n_periods,) * 2), np.zeros((len(paths[0]), self.n_periods))
        covariance[np.ix_(periods, periods)] = joint_covariance(paths, covariances, correlation)
        residual_paths[:, periods] = np.hstack(paths)

        observed, (reliability, pooling) = np.zeros((len(keys), self.n_periods), bool), np.zeros((2, len(keys)))
        sizes = []
        for sources in kind:
            component, rows = sources.component, keys.get_indexer(pd.Index(sources.fitted_keys))
            observed[np.ix_(rows, self.periods[sources.result])] = component.observed
            reliability[rows] += component.reliability / len(kind)
            pooling[rows] += component.pooling_weight / len(kind)
            sizes.append(np.tile(component.size_coordinates.mean(axis=0), (len(keys), 1)))
            sizes[-1][rows] = component.size_coordinates
        cluster = keys.to_numpy() % self.n_clusters
        alone = ~self.bundled[cluster]
        # Each result's variance factors are in the scales already. Ratios of one keep only their sampling error.
        shrinkage = np.ones(alone.sum()), reliability[alone], pooling[alone]
        components = [
            ErrorComponent(cluster[alone], observed[alone], residual_paths, covariance, *shrinkage, sizes[0][alone])
        ]
        if not alone.all():
            components.append(ErrorComponent.normal(cluster[~alone], covariance))
        return components, mixing_by_size(paths, donors, np.hstack(sizes))

    def _influence_correlation(self, results: list[int]) -> Floats:
        """For results with few residual paths in common: that of the shared untreated clusters' influence."""
        untreated = (self._adoption() == self.n_periods)[self.cluster]
        correlation = np.eye(len(results))
        for (row, one), (column, other) in combinations(enumerate(results), 2):
            shared, *places = np.intersect1d(self.clusters[one], self.clusters[other], return_indices=True)
            if not len(shared):
                continue
            terms = self.members[one].terms.intersection(self.members[other].terms)
            first, second = (
                member.estimates.cluster_sums[np.ix_(member.terms.get_indexer(terms), at[untreated[shared]])]
                for member, at in zip((self.members[one], self.members[other]), places, strict=True)
            )
            scale = np.linalg.norm(first, axis=1) * np.linalg.norm(second, axis=1)
            alike = self.models[one].n_periods == self.models[other].n_periods
            if not (alike and scale.any() and first.shape[1] >= _LEAST_SHARED):
                raise self._refusal(one, other, "they share too few untreated clusters, terms or periods")
            each = (first * second).sum(axis=1)[scale > 0] / scale[scale > 0]
            correlation[row, column] = correlation[column, row] = each.mean()
        return as_correlation(correlation)

    def _refusal(self, one: int, other: int, reason: str) -> DataError:
        return DataError(
            f"Calibration cannot tell how {self.members[one].name!r} and {self.members[other].name!r} are correlated, "
            f"as {reason}. Join the same kind of result from the same clusters and periods; or, if every cohort has "
            'many clusters, fit with inference="asymptotic".'
        )


def _alike(one: ErrorModel, other: ErrorModel) -> bool:
    """Whether the components correspond in order. Slopes are independent of means, so one model may lack them all."""
    first, second = (
        [len(np.unique(each.cluster)) < len(each.cluster) for each in model.components if len(each.residual_paths)]
        for model in (one, other)
    )
    return first == second or ([False] in (first, second) and not any(first + second))
