"""From a dataset to the sources of its noise.

A *part* is the units of one cohort and eligibility in one cluster. Estimators say how they respond to a shock to each
part in each period, and this module turns that into a `ShockResponse` to independent sources.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from didml._types import Floats, Ints, Mask
from didml.data.dataset import Dataset
from didml.events import shifted
from didml.inference.calibration.choice import strata
from didml.inference.calibration.error_model import ErrorComponent, ErrorModel, fit_paths
from didml.inference.calibration.residuals import ROUNDING, untreated_residuals
from didml.inference.calibration.response import ShockResponse
from didml.linalg import indicators

# Up to this many clusters are simulated one by one. Beyond that, large strata keep some and bundle the rest.
_MAX_CLUSTERS = 400
# A group keeps at least this many, so that the model has paths from every cohort.
_LEAST_KEPT = 15
# Two clusters leave one difference, in which effect and noise cannot be told apart.
FEWEST_CLUSTERS = 3
# A part that leaves less than this share of its cluster to the others has no deviation from it to speak of.
_LEAST_REST = 1e-3


@dataclass(frozen=True, eq=False)
class Paths:
    """By part and period: a weighted mean of residuals, its rows' total weight, and the sum of its squared weights."""

    values: Floats
    weight: Floats
    squares: Floats

    def merge(self, groups: sparse.csr_array) -> "Paths":
        """The same for sums of parts, over those with a value."""
        known = ~np.isnan(self.values) * self.weight
        values = ratio(groups @ (np.nan_to_num(self.values) * known), groups @ known)
        return Paths(values, groups @ self.weight, groups @ self.squares)

    @property
    def sizes(self) -> Floats:
        """The terms of the variance: a constant, one over the effective rows, and one over the weight."""
        periods = np.maximum((self.weight > 0).sum(axis=1), 1)
        terms = ratio(self.squares, self.weight**2), ratio(np.ones(self.weight.shape), self.weight)
        return np.column_stack([np.ones(len(periods)), *(np.nansum(term, axis=1) / periods for term in terms)])


@dataclass(frozen=True, eq=False)
class Shocks:
    """The working model of a dataset's noise.

    Attributes
    ----------
    part, part_cluster
        Each unit's part, and each part's cluster in `noise`.
    concentration
        For each part, the sum of its clusters' squared shares: one, unless it is in a bundle.
    mixing
        The shock to each part as a combination of the sources. With slopes, each has a further block of rows.
    residuals
        For each row of the data.
    exposed
        If the outcome varies only under treatment, the periods in which each part is treated.
    """

    data: Dataset
    part: Ints
    part_cluster: Ints
    concentration: Floats
    mixing: sparse.csr_array
    noise: ErrorModel
    residuals: Floats
    exposed: Mask | None = None

    @property
    def n_parts(self) -> int:
        return len(self.part_cluster)

    def response(self, own: Any, loadings: Any, moments: Any) -> ShockResponse:
        """The arguments are those of `ShockResponse`, with parts in the place of both sources and clusters.

        So `own` and `moments` have the column ``part * n_periods + period``, and `loadings` ``j * n_parts + part``.
        """
        noise, loadings = self.noise, sparse.coo_array(loadings)
        mixing = sparse.csr_array(sparse.kron(self.mixing, sparse.eye_array(noise.n_periods), format="csr"))
        if self.exposed is not None:
            # A path then counts only under treatment, and from its first period, whose noise is zero.
            exposed = np.resize(self.exposed, mixing.shape[0])
            first = np.arange(len(exposed)) // noise.n_periods * noise.n_periods
            mixing = sparse.csr_array(sparse.diags_array(exposed.astype(float)) @ (mixing - mixing[first]))
        moment, part = np.divmod(loadings.col.astype(np.int64), self.n_parts)
        places = loadings.row, moment * noise.n_clusters + self.part_cluster[part]
        by_cluster = sparse.csr_array((loadings.data, places), (own.shape[0], moments.shape[0] * noise.n_clusters))
        return ShockResponse(sparse.csr_array(own) @ mixing, by_cluster, sparse.csr_array(moments) @ mixing, noise)

    def paths(self, exposure: Floats | None = None) -> Paths:
        """The residuals' mean in each part and period, or their slope on each row's `exposure`."""
        data = self.data
        sums = np.zeros((4, self.n_parts, len(data.periods)))
        for period in range(len(data.periods)):
            rows = np.arange(data.starts[period], data.starts[period + 1])
            part, residual = self.part[data.unit[rows]], self.residuals[rows]
            along = 1 if exposure is None else exposure[rows]
            share = data.weights_of(rows) * along
            terms = share * np.nan_to_num(residual), share * along * ~np.isnan(residual), share * along, share**2
            sums[:, :, period] = [np.bincount(part, term, self.n_parts) for term in terms]
        if self.exposed is not None:
            sums[:, ~self.exposed.any(axis=1)] = 0
        return Paths(ratio(sums[0], sums[1]), sums[2], sums[3])

    def with_family(self, paths: Paths, cluster: Ints, mixing: Any, levels: bool) -> tuple["Shocks", Floats | None]:
        """Add a source for each path that is in no bundle, if they show any noise. Returns the variance model too."""
        chosen = np.flatnonzero(paths.weight.any(axis=1) & ~self.noise.bundled[cluster])
        sizes, values = paths.sizes[chosen], paths.values[chosen]
        treated = np.asarray((np.isnan(values) & (paths.weight[chosen] > 0)).any(axis=1))
        if not len(chosen) or (fitted := fit_paths(values, cluster[chosen], sizes, levels, treated)) is None:
            return self, None
        family, coefficients = fitted
        scale = indicators(chosen, len(cluster), np.sqrt(sizes @ coefficients)).T
        return self.with_sources(family, mixing @ scale), coefficients

    def with_sources(self, family: ErrorComponent, mixing: Any) -> "Shocks":
        noise = replace(self.noise, families=(*self.noise.families, family))
        return replace(self, mixing=sparse.csr_array(sparse.hstack([self.mixing, mixing])), noise=noise)

    def with_means(self, paths: Paths, levels: bool) -> "Shocks":
        """Add a shock to each cluster, one to each of its parts where it has several, and one to each bundled part."""
        size, cluster = self.noise.n_clusters, self.part_cluster
        member = indicators(cluster, size)
        whole = paths.merge(sparse.csr_array(member.T))
        shocks, model = self.with_family(whole, np.arange(size), member, levels)
        if (several := np.bincount(cluster)[cluster] > 1).any():
            known = ~np.isnan(paths.values) * paths.weight
            rest = 1 - ratio(known, (member.T @ known)[cluster])
            values = (paths.values - whole.values[cluster]) / np.sqrt(np.where(rest > _LEAST_REST, rest, np.nan))
            mass = paths.weight.sum(axis=1)
            mean = indicators(cluster, size, np.nan_to_num(ratio(mass, (member.T @ mass)[cluster])))
            centring = sparse.eye_array(self.n_parts) - member @ mean.T
            deviations = Paths(values, paths.weight * several[:, None], paths.squares)
            shocks, within = shocks.with_family(deviations, cluster, centring, levels)
            model = model if within is None else within
        return shocks if model is None else shocks.with_bundles(paths, sparse.eye_array(self.n_parts), model)

    def with_bundles(self, paths: Paths, mixing: Any, model: Floats) -> "Shocks":
        """Add a normal source for each bundled part, with the last family's covariance and its variance `model`."""
        bundled = np.flatnonzero(self.noise.bundled[self.part_cluster] & paths.weight.any(axis=1))
        if not len(bundled):
            return self
        sizes = paths.sizes
        sizes[:, 0] = self.concentration
        scale = indicators(bundled, self.n_parts, np.sqrt(sizes[bundled] @ model)).T
        family = ErrorComponent.normal(self.part_cluster[bundled], self.noise.families[-1].covariance)
        return self.with_sources(family, mixing @ scale)


def find_shocks(
    data: Dataset,
    anticipation: float,
    seed: int,
    outcome: Floats | None = None,
    covariates: bool = True,
    unit_effects: bool = False,
) -> Shocks:
    """Fit the working model.

    `covariates` says whether the estimator removes the trends that go with them. One that takes them in levels passes
    False, and the `outcome` less their fitted contribution. `unit_effects` says that it removes each unit's level
    although the data are not paired.
    """
    unit_effects = unit_effects or data.paired
    stratum = strata(data)
    cluster = np.arange(data.n_units) if data.cluster is None else data.cluster
    part = cluster if data.cluster is None else pd.factorize(cluster * np.int64(stratum.max() + 1) + stratum)[0]
    unit_of = np.empty(int(part.max()) + 1, dtype=np.int64)
    unit_of[part] = np.arange(data.n_units)
    # In triple differences a cohort's own shocks cancel. They count as noise only where a cluster can share them.
    pooled = data.eligible is None or len(unit_of) > cluster.max() + 1
    outcome = data.outcome if outcome is None else outcome
    residuals, only_treated = untreated_residuals(data, outcome, stratum, part, anticipation, covariates, pooled)
    _remove_levels(data, residuals, np.arange(data.n_units) if unit_effects else stratum)
    if not (np.abs(residuals) > ROUNDING * np.abs(outcome).max()).any():
        residuals *= 0

    group, evidence = stratum[unit_of], np.nan_to_num(residuals)
    if data.cluster is None and data.n_units == data.n_rows:
        group = group * np.int64(len(data.periods))
        group[data.unit] += data.period
        # Treated rows have no residual to tell them apart.
        codes = group[data.unit]
        centred = outcome - ratio(np.bincount(codes, outcome), np.bincount(codes))[codes]
        evidence = np.where(np.isnan(residuals), centred, evidence)
    content = np.bincount(cluster[data.unit], np.square(evidence, out=evidence))
    del evidence
    mass = np.bincount(part, data.unit_weight)
    simulated, bundled = _bundle(cluster[unit_of], group, mass, content)
    keys, merged = np.unique(simulated[cluster[unit_of]] * np.int64(group.max() + 1) + group, return_inverse=True)
    noise = ErrorModel(
        (), simulated, bundled, len(data.periods), seed, _adoption(data, unit_of, simulated[cluster[unit_of]])
    )
    concentration = np.bincount(merged, mass**2) / np.bincount(merged, mass) ** 2
    empty, part = sparse.csr_array((len(keys), 0)), merged.astype(np.int32)[part]
    shocks = Shocks(data, part, keys // (group.max() + 1), concentration, empty, noise, residuals)
    if noise.n_clusters < FEWEST_CLUSTERS:
        return shocks
    if only_treated:
        return _with_treated_noise(shocks, anticipation, levels=not unit_effects)
    return shocks.with_means(shocks.paths(), levels=not unit_effects)


def _with_treated_noise(shocks: Shocks, anticipation: float, levels: bool) -> Shocks:
    """For an outcome without noise of its own: a shock to each treated part, which the rest of its cluster lacks."""
    data, cohort = shocks.data, np.empty(shocks.n_parts)
    cohort[shocks.part] = data.cohort if data.eligible is None else np.where(data.eligible, data.cohort, np.inf)
    shocks = replace(shocks, exposed=shifted(data.periods, anticipation) >= cohort[:, None])
    paths, each = shocks.paths(), sparse.eye_array(shocks.n_parts)
    shocks, model = shocks.with_family(paths, shocks.part_cluster, each, levels)
    return shocks if model is None else shocks.with_bundles(paths, each, model)


def _adoption(data: Dataset, units: Ints, cluster: Ints) -> Ints:
    """Each cluster's first treated period, from some units and their clusters; the number of periods if it has none."""
    first = np.full(cluster.max() + 1, len(data.periods))
    np.minimum.at(first, cluster, np.searchsorted(data.periods, data.cohort[units]))
    return first


def _remove_levels(data: Dataset, residuals: Floats, group: Ints) -> None:
    """Take out each group's mean, which no estimator responds to."""
    codes, known = group[data.unit], ~np.isnan(residuals)
    residuals -= ratio(np.bincount(codes, np.where(known, residuals, 0)), np.bincount(codes, known))[codes]


def _bundle(cluster: Ints, group: Ints, weight: Floats, content: Floats) -> tuple[Ints, Mask]:
    """Each cluster's stand-in, and which of those are bundles. The first three arguments describe the parts.

    The numbering follows the clusters' content, so that their names and the rows' order do not move the draws.
    """
    first = np.full(len(content), group.max())
    np.minimum.at(first, cluster, group)
    mass = np.bincount(cluster, weight)
    order = np.lexsort([_rounded(content), _rounded(mass), first])
    rank = np.empty(len(order), dtype=np.int64)
    rank[order] = np.arange(len(order))
    kept = np.full(len(content), len(content) <= _MAX_CLUSTERS)
    if not kept.all():
        parts = np.lexsort([rank[cluster], group])
        groups = np.split(parts, np.flatnonzero(np.diff(group[parts])) + 1)
        quota = max(_LEAST_KEPT, _MAX_CLUSTERS // (2 * len(groups)))
        for members in groups:
            size = len(members) if len(members) <= 2 * quota else quota
            kept[cluster[members[((np.arange(size) + 0.5) * len(members) / size).astype(int)]]] = True
            kept[cluster[members[weight[members] > weight[members].sum() / quota]]] = True
    keys, simulated = np.unique(np.where(kept, rank, len(rank) + first), return_inverse=True)
    return simulated, keys >= len(rank)


def _rounded(values: Floats) -> Floats:
    return np.round(values / (values.max() or 1), 9)


def ratio(above: Floats, below: Floats) -> Floats:
    """The quotient, or NaN where `below` is not positive."""
    return above / np.where(below > 0, below, np.nan)
