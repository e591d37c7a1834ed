"""Residuals of the outcome in each row, as far as the data show them free of treatment effects."""

from dataclasses import dataclass, field

import numpy as np

from didml._types import Floats, Ints
from didml.data.dataset import Dataset
from didml.data.strata import StratumMeans, strata_leave_residuals
from didml.events import shifted
from didml.linalg import Gram, group_sums, orthonormal_design

# With fewer untreated subclusters than this in a period, a variance would be too rough. So the treated cohorts'
# deviations from their means count too, although those include any variation in the effect.
_FEW_UNTREATED = 10
# Slopes that would use up more than this share of a group's degrees of freedom leave residuals that say too little.
_MOST_LEVERAGE = 0.6
# A subcluster with this leverage is fitted almost exactly. Scaling its residual back up would only magnify rounding.
FULL_LEVERAGE = 0.99
# More columns than this are a factor's levels, whose slopes in every period would cost more than the fit itself.
_MAX_COVARIATES = 100
# Differences under this share of the outcome's largest value are rounding error: some hundreds of a double's last bit.
ROUNDING = 1e-13


@dataclass(eq=False)
class RunningLevels:
    """What `untreated_residuals` carries from one period to the next.

    Attributes
    ----------
    holder
        For each unit, whose level it has: its own, or in `cross_sections` its subcluster's.
    last, totals, weights
        For each holder: its last period, and the weighted sum of its residuals so far, with their weight.
    rounding
        The size up to which a residual is rounding error.
    varied
        For each group of untreated rows that could have varied, whether it did.
    """

    cross_sections: bool
    holder: Ints
    last: Ints
    totals: Floats
    weights: Floats
    rounding: float
    varied: list[bool] = field(default_factory=list)

    @classmethod
    def of(cls, data: Dataset, outcome: Floats, subcluster: Ints) -> "RunningLevels":
        """Before the first period."""
        cross_sections = data.n_units == data.n_rows
        holder = subcluster if cross_sections else np.arange(data.n_units)
        totals, weights = np.zeros((2, int(holder.max()) + 1))
        last = np.zeros(len(totals), dtype=np.int32)
        for period in range(len(data.periods)):
            last[holder[data.unit[data.starts[period] : data.starts[period + 1]]]] = period
        return cls(cross_sections, holder, last, totals, weights, ROUNDING * max(outcome.max(), -outcome.min()))


def untreated_residuals(
    data: Dataset,
    outcome: Floats,
    stratum: Ints,
    subcluster: Ints,
    anticipation: float,
    covariates: bool,
    pooled: bool,
    levels: RunningLevels | None = None,
) -> tuple[Floats, bool]:
    """Residuals from period effects and the covariates' slopes, fitted period by period to the untreated rows.

    Each is divided by ``sqrt(1 - h)``, where h is its subcluster's leverage, as in the HC2 variance. A subcluster that
    is alone in its group therefore has none.

    Parameters
    ----------
    data, outcome
        The dataset, and the outcome in each of its rows.
    stratum, subcluster
        For each unit: its cohort and eligibility, and its stratum within its cluster.
    anticipation
        How long before adoption a row already counts as treated.
    covariates
        Whether to fit slopes.
    pooled
        Whether cohorts share their period effects until they adopt.
    levels
        To go on from earlier periods that `data` does not hold. They are updated in place.

    Returns
    -------
    residuals
        NaN where there is none. They keep each unit's level.
    only_treated
        Whether the untreated outcome has no error at all, as with the take-up of a programme. The residuals are then
        those of the treated from their cohort's mean, and zero for the rest.
    """
    levels = levels or RunningLevels.of(data, outcome, subcluster)
    cross_sections, level_holder, last = levels.cross_sections, levels.holder, levels.last
    totals, weights, rounding, varied = levels.totals, levels.weights, levels.rounding, levels.varied
    residuals = np.full(data.n_rows, np.nan)
    first_row = np.empty(data.n_units if data.paired else 0, dtype=np.int64)
    if data.paired:
        first_row[data.unit[::-1]] = np.arange(data.n_rows)[::-1]
    # A factor with too many levels stays in the residuals, but the other covariates need not.
    whole = len(data.covariate_names) <= _MAX_COVARIATES
    columns_of = data.covariates_of if whole else data.narrow_of
    covariates = covariates and 0 < len(data.covariate_names if whole else data.covariates) <= _MAX_COVARIATES
    # With ``strata=``, each stratum has its own period effects.
    compared_within = data.stratum if strata_leave_residuals(data) else None

    def fit(rows: Ints, slopes: bool, clean: bool) -> int:
        """Store a group's residuals, unless the slopes would leave too few. Returns how many subclusters got any."""
        unit, weight = data.unit[rows], data.weights_of(rows)
        holder = level_holder[unit]
        design = np.ones((1, len(rows)))
        if slopes:
            design = orthonormal_design(columns_of(first_row[unit] if data.paired else rows))[0]
        # Changes from each unit's mean residual so far, so that units who enter or leave do not move the effects.
        known = weights[holder] > 0
        fitting = weight * known if known.any() else weight
        means = None
        if compared_within is not None:
            means = StratumMeans(compared_within[unit], fitting, int(compared_within.max()) + 1)
            design[1:] = means.removed_from(design[1:])
        inverse = Gram(design, fitting).inverse
        codes = subcluster[unit] if data.cluster is not None else np.arange(len(rows))
        masses = np.bincount(codes, fitting)
        sums = group_sums(codes, len(masses), design, fitting)
        leverage = np.einsum("ij,ij->j", inverse @ sums, sums) / np.where(masses > 0, masses, 1)
        if means is not None:
            leverage += means.leverage(codes) - masses / masses.sum()
        if leverage.sum() > _MOST_LEVERAGE * np.count_nonzero(masses):
            return 0
        if means is not None and data.cluster is not None:
            leverage += 1 - means.leverage(codes) - means.surviving_variance(codes)
        level = totals[holder] / np.where(known, weights[holder], 1)
        residual = outcome[rows] - level if means is None else means.removed_from(outcome[rows] - level)
        residual -= (inverse @ (design @ (fitting * residual))) @ design
        np.add.at(totals, holder, weight * (level + residual))
        np.add.at(weights, holder, weight)
        root = np.sqrt(np.where(leverage < FULL_LEVERAGE, 1 - leverage, np.nan))[codes]
        # A first residual is mostly the level, which must stay the same in the periods that follow.
        root[~known & (last[holder] > period) & (root > 0)] = 1
        residuals[rows] = level + residual / root
        # A unit's first residual is its level, which is not an error.
        changes = np.abs(residual[(known | cross_sections) & (root > 0)])
        if clean and len(changes):
            varied.append(bool(changes.max() > rounding))
        return int(np.count_nonzero(masses))

    for period, position in enumerate(data.periods):
        rows = np.arange(data.starts[period], data.starts[period + 1])
        unit = data.unit[rows]
        untreated = shifted(position, anticipation) < data.cohort[unit]
        eligible = np.zeros(len(rows), dtype=bool) if data.eligible is None else data.eligible[unit]
        clean = untreated | (~eligible & (data.eligible is not None))
        group = np.where(untreated & pooled, eligible, 2 + stratum[unit])
        n_with_residuals, skipped = 0, []
        for chosen in (clean, ~clean):
            if n_with_residuals < _FEW_UNTREATED or (varied and not any(varied)):
                for code in np.flatnonzero(np.bincount(group[chosen])):
                    members = rows[chosen & (group == code)]
                    n_with_residuals += (size := fit(members, covariates, chosen is clean))
                    skipped += [(members, chosen is clean)] * (covariates and not size)
        for members, is_clean in skipped * (not n_with_residuals):
            fit(members, False, is_clean)
    return residuals, bool(varied) and not any(varied)
