"""Match several results' units and clusters by their ids."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from didml._types import Ints
from didml.data.limits import check_memory
from didml.errors import DataError, count, examples
from didml.inference.estimates import Estimates


@dataclass(frozen=True, eq=False)
class Member:
    """One of the results to be joined, with its rows' terms and the names of its unit and cluster columns."""

    name: str
    estimates: Estimates
    terms: pd.Index
    unit: str | None
    cluster: str | None

    @property
    def clustered_by(self) -> str | None:
        return self.cluster or self.unit

    @property
    def cluster_ids(self) -> pd.Index:
        sampling = self.estimates.sampling
        ids = sampling.unit_ids if sampling.cluster is None else sampling.cluster_ids
        if ids is None:
            raise DataError(f"{self.name!r} was saved without its clusters' ids, so they cannot be matched. Fit again.")
        return ids


def match(members: Sequence[Member]) -> tuple[Estimates, list[Ints]]:
    """All the estimates with analytic, uncalibrated inference, and the joint number of each member's clusters."""
    _check_clustering(members)
    cluster_ids, clusters = _union(members, [member.cluster_ids for member in members])
    ids, columns, cluster = cluster_ids, clusters, None
    influences = [member.estimates.cluster_sums for member in members]
    first = members[0]
    if first.unit != first.clustered_by and {member.unit for member in members} == {first.unit} - {None}:
        unit_ids, units = _union(members, [member.estimates.sampling.unit_ids for member in members])
        of_units = _clusters_of_units(members, unit_ids, units, clusters)
        if all(member.estimates.deferred is None for member in members):
            ids, columns, cluster = unit_ids, units, of_units
            influences = [member.estimates.influence for member in members]
    values = np.concatenate([member.estimates.values for member in members])
    check_memory(len(values) * len(ids), f"The influence of {len(ids):,} units", "Aggregate each fit first.")
    influence, start = np.zeros((len(values), len(ids))), 0
    for block, places in zip(influences, columns, strict=True):
        influence[start : start + len(block), places] = block
        start += len(block)
    sampling = replace(
        first.estimates.sampling,
        unit_ids=ids.rename(first.clustered_by or "row" if cluster is None else first.unit),
        cluster=cluster,
        cluster_ids=None if cluster is None else cluster_ids,
        bootstrap=0,
        quartiles=False,
        outcome_size=0.0,
    )
    return Estimates(values, influence, sampling), clusters


def _check_clustering(members: Sequence[Member]) -> None:
    first = members[0]
    for other in members[1:]:
        if other.clustered_by != first.clustered_by:
            how = [f"by {each.clustered_by!r}" if each.clustered_by else "by row" for each in (first, other)]
            raise DataError(
                f"The clusters do not correspond: {first.name!r} is clustered {how[0]}, and {other.name!r} {how[1]}. "
                "Fit both with the same cluster=, the coarser of the two, under one column name."
            )
        if first.clustered_by is None and not first.cluster_ids.sort_values().equals(other.cluster_ids.sort_values()):
            raise DataError(
                f"The clusters do not correspond: {first.name!r} and {other.name!r} are cross-sections on different "
                "rows, and rows have no ids to match. Number the rows before taking subsets, and pass that column as "
                "cluster=."
            )


def _union(members: Sequence[Member], ids: Sequence[pd.Index]) -> tuple[pd.Index, list[Ints]]:
    """The distinct ids, and each member's as positions among them."""
    plain = [pd.Index(np.asarray(each)) for each in ids]
    kinds = [
        "numbers" if each.dtype.kind in "biuf" else "dates" if each.dtype.kind == "M" else "text" for each in plain
    ]
    for member, each, kind in zip(members, plain, kinds, strict=True):
        if kind != kinds[0]:
            raise DataError(
                f"The clusters do not correspond: {members[0].name!r} has {kinds[0]} as ids ({examples(plain[0])}), "
                f"and {member.name!r} has {kind} ({examples(each)}). Use the same ids in both."
            )
    codes, distinct = pd.factorize(plain[0].append(plain[1:]))
    return pd.Index(distinct), np.split(codes, np.cumsum([len(each) for each in ids])[:-1])


def _clusters_of_units(members: Sequence[Member], ids: pd.Index, units: list[Ints], clusters: list[Ints]) -> Ints:
    """Each unit's joint cluster, which must be the same in every result that has the unit."""
    of_units = np.full(len(ids), -1)
    for member, places, numbers in zip(members, units, clusters, strict=True):
        cluster = numbers[member.estimates.sampling.cluster]
        if (moved := (of_units[places] >= 0) & (of_units[places] != cluster)).any():
            raise DataError(
                f"The clusters do not correspond: {member.name!r} puts {count(moved.sum(), 'unit')} "
                f"({examples(ids[places[moved]])}) in another {member.cluster!r} than an earlier result does. Use the "
                "same clusters in all of them; and if these are different units, give them different ids."
            )
        of_units[places] = cluster
    return of_units
