"""Goodman-Bacon's (2021) decomposition of the two-way fixed-effects coefficient, on a balanced panel."""

from dataclasses import dataclass

import numpy as np

from didml._types import Floats
from didml.data.dataset import Dataset
from didml.estimators.regression.cohort_period_index import CohortPeriodIndex
from didml.estimators.regression.two_way import TwoWay

NEVER, EARLIER, LATER = "treated vs never treated", "earlier vs later treated", "later vs earlier treated"
BOTH, WITHIN = "both treated", "within cohorts"
_NEGLIGIBLE = 1e-12


@dataclass(frozen=True)
class BaconComparison:
    """The cohorts are NaN within cohorts. `weight` is not yet divided by the total."""

    treated: float
    comparison: float
    kind: str
    estimate: float
    weight: float


def decompose(data: Dataset, by_unit: bool) -> list[BaconComparison]:
    """The comparisons whose weighted mean is the coefficient. Each unit's weight must be constant."""
    slots = CohortPeriodIndex(data)
    if data.covariate_names:
        treated = slots.spread(slots.event >= 0).astype(float)
        regression = TwoWay(slots, slots.effects(by_unit), np.ones(slots.size, dtype=bool), by_unit, treated)
        if len(regression.left_out) < len(data.covariate_names):
            return _adjusted(slots, regression.residual)
    return _two_by_two(slots)


def _means(slots: CohortPeriodIndex, values: Floats) -> tuple[Floats, Floats]:
    """The weighted mean by period and cohort, and each cohort's weight."""
    data, starts = slots.data, slots.starts[:-1]
    mass = slots.counts if data.weight is None else np.add.reduceat(data.weight, starts)
    means = np.add.reduceat(values if data.weight is None else values * data.weight, starts) / mass
    return means.reshape(len(data.periods), -1), mass[: len(slots.cohorts)].astype(float)


def _two_by_two(slots: CohortPeriodIndex) -> list[BaconComparison]:
    """Theorem 1: each cohort against each other one, over the periods in which the other's treatment is constant."""
    (means, mass), cohorts = _means(slots, slots.data.outcome), slots.cohorts.tolist()
    adopts, found = np.searchsorted(slots.data.periods, cohorts), []
    for own, other in np.ndindex(len(cohorts), len(cohorts)):
        start, stop = (0, adopts[other]) if own < other else (adopts[other], len(means))
        if start < adopts[own] < stop:
            before, after = np.split(means[start:stop, own] - means[start:stop, other], [adopts[own] - start])
            kind = LATER if other < own else NEVER if np.isinf(cohorts[other]) else EARLIER
            weight = mass[own] * mass[other] * len(before) * len(after)
            found.append(BaconComparison(cohorts[own], cohorts[other], kind, after.mean() - before.mean(), weight))
    return found


def _adjusted(slots: CohortPeriodIndex, treatment: Floats) -> list[BaconComparison]:
    """With covariates: the residual treatment's variation between each pair of cohorts, and within cohorts."""
    data, cohorts, found = slots.data, slots.cohorts.tolist(), []
    (outcome, mass), means = _means(slots, data.outcome), _means(slots, treatment)[0]
    for own, other in zip(*np.triu_indices(len(cohorts), 1), strict=True):
        gap = means[:, own] - means[:, other]
        if (variation := gap @ gap) > _NEGLIGIBLE:
            kind = NEVER if np.isinf(cohorts[other]) else BOTH
            estimate = gap @ (outcome[:, own] - outcome[:, other]) / variation
            weight = mass[own] * mass[other] * variation / mass.sum()
            found.append(BaconComparison(cohorts[own], cohorts[other], kind, estimate, weight))
    within = treatment - slots.spread(means.ravel())
    weighted = within if data.weight is None else within * data.weight
    if (variation := weighted @ within) > _NEGLIGIBLE * data.n_rows:
        found.append(BaconComparison(np.nan, np.nan, WITHIN, weighted @ data.outcome / variation, variation))
    return found
