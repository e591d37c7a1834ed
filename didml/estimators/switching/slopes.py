"""The covariates' slopes in the switching estimator, for the units that share a first treatment."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from didml._types import Floats, Ints, Mask
from didml.estimators.regression.estimability import NullSpace
from didml.linalg import ROUNDING, codes_of, group_sums, independent_columns


@dataclass(frozen=True, eq=False)
class BaselineSlopes:
    """A regression of the outcome's first differences on the covariates' and on period effects, by stratum.

    Attributes
    ----------
    values
        Of all the solutions, the one that leaves least to the period effects, so that the order of columns has no say.
    influence, scaled_influence
        Each unit's influence on each slope; and the same with each period's small-sample factor.
    left_out
        Which covariates are constant or collinear in the fitted rows.
    mass
        The weight of those rows.
    """

    values: Floats
    influence: Floats
    scaled_influence: Floats
    left_out: Mask
    null_space: NullSpace
    mass: float

    @classmethod
    def fit(
        cls,
        outcome: Floats,
        covariates: Floats,
        weight: Floats,
        waiting: Mask,
        cluster: Ints | None,
        stratum: Ints | None,
    ) -> "BaselineSlopes":
        """Fit the rows in which a unit is still `waiting` for its first change. Matrices are by period and unit."""
        period, unit = np.nonzero(waiting[1:] & ~np.isnan(np.diff(outcome, axis=0)))
        weight, n_units = weight[period + 1, unit], outcome.shape[1]
        changes = np.array([values[period + 1, unit] - values[period, unit] for values in (outcome, *covariates)])
        effect = period if stratum is None else codes_of(period, stratum[unit])
        within = np.array([centred(values, weight, effect) for values in changes])
        first_of_period = np.unique(effect, return_index=True)[1]
        period_means = changes[:, first_of_period] - within[:, first_of_period]
        target, design = within[0], within[1:]
        gram = (design * weight) @ design.T
        flat = np.diag(gram) <= ROUNDING * (np.square(covariates[:, period, unit]) @ weight)
        gram[flat] = gram[:, flat] = 0
        kept, whitening = independent_columns(gram)
        inverse = np.zeros(gram.shape)
        inverse[np.ix_(kept, kept)] = whitening.T @ whitening
        null_space = NullSpace(gram, inverse, np.array([_typical_change(values) for values in covariates]))

        values = inverse @ (design @ (weight * target))
        residual = weight * (target - values @ design)
        factor = small_sample_factor(count_clusters(None if cluster is None else cluster[unit], effect))[effect]
        plain, scaled = (
            inverse @ group_sums(unit, n_units, design, errors) for errors in (residual, residual * factor)
        )
        values = null_space.closest_solution(values, period_means[1:].T, period_means[0])
        return cls(values, plain, scaled, np.diag(inverse) == 0, null_space, float(weight.sum()))


def _typical_change(values: Floats) -> float:
    """The largest change of a covariate within a unit. It is infinite for one that never changes but by rounding."""
    high, low = np.fmax.reduce(values), np.fmin.reduce(values)
    change = np.fmax.reduce(high - low)
    return float(change) if change**2 > ROUNDING * np.fmax.reduce(np.square(high)) else np.inf


def centred(values: Floats, weight: Floats, sets: Ints) -> Floats:
    """The values less the weighted mean of their set."""
    mass = np.bincount(sets, weight)
    return values - (np.bincount(sets, weight * values) / np.where(mass > 0, mass, 1))[sets]


def count_clusters(cluster: Ints | None, sets: Ints) -> Ints:
    """How many clusters each set has. Without any, each member is its own."""
    if cluster is None:
        return np.bincount(sets)
    size = int(sets.max(initial=0)) + 1
    return np.bincount(pd.unique(cluster * np.int64(size) + sets) % size)


def small_sample_factor(counts: Ints) -> Floats:
    """What undoes the shrinkage of residuals from a mean of so many clusters."""
    return np.sqrt(counts / np.maximum(counts - 1, 1))
