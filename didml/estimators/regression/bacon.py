"""Goodman-Bacon's (2021) decomposition of the two-way fixed-effects coefficient, on a balanced panel."""

from dataclasses import dataclass

import numpy as np

from didml._types import Floats
from didml.data.dataset import Dataset
from didml.estimators.regression.cohort_period_index import CohortPeriodIndex
from didml.estimators.regression.two_way import TwoWay

NEVER, EARLIER, LATER = "treated vs never treated", "earlier vs later treated", "later vs earlier treated"
BOTH, WITHIN = "both treated", "within cohorts"
# The residual treatment is of order one, so a sum of squares below this is rounding error, and makes no comparison.
_NEGLIGIBLE = 1e-12


@dataclass(frozen=True)
class BaconComparison:
    """One term of the decomposition. The term within cohorts has NaN for both. `weight` is not yet normalised."""

    treated: float
    comparison: float
    kind: str
    estimate: float
    weight: float


def decompose(data: Dataset, by_unit: bool) -> list[BaconComparison]:
    """The comparisons whose weighted mean is the coefficient. Each unit's weight must be constant."""
    index = CohortPeriodIndex(data)
    if data.covariate_names:
        treated = index.spread(index.event >= 0).astype(float)
        regression = TwoWay(index, index.effects(by_unit), np.ones(index.size, dtype=bool), by_unit, treated)
        if len(regression.left_out) < len(data.covariate_names):
            return _adjusted(index, regression.residual)
    return _two_by_two(index)


def _means(index: CohortPeriodIndex, values: Floats) -> tuple[Floats, Floats]:
    """The weighted mean by period and cohort, and each cohort's weight."""
    data, starts = index.data, index.starts[:-1]
    mass = index.counts if data.weight is None else np.add.reduceat(data.weight, starts)
    means = np.add.reduceat(values if data.weight is None else values * data.weight, starts) / mass
    return means.reshape(len(data.periods), -1), mass[: len(index.cohorts)].astype(float)


def _two_by_two(index: CohortPeriodIndex) -> list[BaconComparison]:
    """Theorem 1: each cohort against each other one, over the periods in which the other's treatment is constant."""
    (means, mass), cohorts = _means(index, index.data.outcome), index.cohorts.tolist()
    adopts, found = np.searchsorted(index.data.periods, cohorts), []
    for treated, other in np.ndindex(len(cohorts), len(cohorts)):
        start, stop = (0, adopts[other]) if treated < other else (adopts[other], len(means))
        if start < adopts[treated] < stop:
            before, after = np.split(means[start:stop, treated] - means[start:stop, other], [adopts[treated] - start])
            kind = LATER if other < treated else NEVER if np.isinf(cohorts[other]) else EARLIER
            weight = mass[treated] * mass[other] * len(before) * len(after)
            found.append(BaconComparison(cohorts[treated], cohorts[other], kind, after.mean() - before.mean(), weight))
    return found


def _adjusted(index: CohortPeriodIndex, treatment: Floats) -> list[BaconComparison]:
    """With covariates: the residual treatment's variation between each pair of cohorts, and within cohorts."""
    data, cohorts, found = index.data, index.cohorts.tolist(), []
    (outcome, mass), means = _means(index, data.outcome), _means(index, treatment)[0]
    for treated, other in zip(*np.triu_indices(len(cohorts), 1), strict=True):
        gap = means[:, treated] - means[:, other]
        if (variation := gap @ gap) > _NEGLIGIBLE:
            kind = NEVER if np.isinf(cohorts[other]) else BOTH
            estimate = gap @ (outcome[:, treated] - outcome[:, other]) / variation
            weight = mass[treated] * mass[other] * variation / mass.sum()
            found.append(BaconComparison(cohorts[treated], cohorts[other], kind, estimate, weight))
    within = treatment - index.spread(means.ravel())
    weighted = within if data.weight is None else within * data.weight
    if (variation := weighted @ within) > _NEGLIGIBLE * data.n_rows:
        found.append(BaconComparison(np.nan, np.nan, WITHIN, weighted @ data.outcome / variation, variation))
    return found
