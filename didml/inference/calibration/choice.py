"""When a design has too few clusters for asymptotic inference."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from didml._types import Floats, Ints
from didml.data.dataset import Dataset

# With twenty clusters in a group, the usual 5% test rejects about 7% of true nulls, and with ten about 10%.
FEW_CLUSTERS = 20
# A single period affects only some of a group's cells, so a panel or a clustered sample may be thinner there.
_FEW_IN_ONE_PERIOD = FEW_CLUSTERS / 2


@dataclass(frozen=True)
class GroupSize:
    """A cohort, or its eligible or ineligible part, with its clusters and Kish's effective number of them."""

    cohort: float
    eligible: bool | None
    clusters: int
    effective: float
    in_one_period: bool = False

    def name(self, data: Dataset) -> str:
        name = "the never-treated group" if np.isinf(self.cohort) else f"cohort {data.clock.text(self.cohort)}"
        return name if self.eligible is None else f"the {'' if self.eligible else 'in'}eligible part of {name}"


def strata(data: Dataset) -> Ints:
    """Each unit's cohort and eligibility as one number."""
    sizes = [len(units) for units in data.cohort_ranges.values()]
    stratum = np.repeat(2 * np.arange(len(sizes), dtype=np.int32), sizes)
    return stratum if data.eligible is None else stratum + data.eligible


def small_groups(data: Dataset) -> list[GroupSize]:
    """The groups with too few effective clusters, from the smallest. Every comparison group holds at least one group.

    A group also counts if some period has under half that many of it, or under that many rows of a cross-section.
    """
    stratum, cohorts = strata(data), list(data.cohort_ranges)
    size = 2 * len(cohorts)

    def count(units: Ints | slice) -> tuple[Floats, Floats]:
        codes, weight = stratum[units], data.unit_weight[units]
        if data.cluster is not None:
            keys = data.cluster[units] * np.int64(size) + codes
            keys, at = (np.arange(keys.max() + 1), keys) if keys.max() < 4 * len(keys) else _distinct(keys)
            codes, weight = keys % size, np.bincount(at, weight)
        squares = np.bincount(codes, weight**2, size)
        effective = np.bincount(codes, weight, size) ** 2 / np.where(squares > 0, squares, np.nan)
        return np.bincount(codes, weight > 0, size), effective.round(6)

    found: dict[int, GroupSize] = {}
    rows_alone = data.cluster is None and data.n_units == data.n_rows
    periods = [] if data.balanced else [data.unit[start:stop] for start, stop in pairwise(data.starts) if stop > start]
    samples: list[Ints | slice] = [slice(None), *periods]
    for at, units in enumerate(samples):
        clusters, effective = count(units)
        for code in np.flatnonzero(
            effective < (_FEW_IN_ONE_PERIOD if at and not rows_alone else FEW_CLUSTERS)
        ).tolist():
            known = found.get(code)
            if known is None or ((known.in_one_period or rows_alone) and effective[code] < known.effective):
                eligible = None if data.eligible is None else bool(code % 2)
                found[code] = GroupSize(
                    cohorts[code // 2], eligible, int(clusters[code]), float(effective[code]), at > 0
                )
    return sorted(found.values(), key=lambda group: (group.effective, group.cohort))


def _distinct(keys: Ints) -> tuple[Ints, Ints]:
    return np.unique(keys, return_inverse=True)
