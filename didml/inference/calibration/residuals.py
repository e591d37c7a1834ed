"""The outcome's noise in each row, as far as the data show it free of treatment effects."""

import numpy as np

from didml._types import Floats, Ints
from didml.data.dataset import Dataset
from didml.events import shifted
from didml.linalg import Gram, orthonormal_design

# With fewer untreated parts than this in a period, the treated cohorts' deviations from their means count too.
_FEW_UNTREATED = 10
# Slopes that would use up more than this share of a group's degrees of freedom leave residuals that say too little.
_MOST_LEVERAGE = 0.6
# A part with this leverage is fitted almost exactly, and scaling its residual back up would only magnify rounding.
FULL_LEVERAGE = 0.99
# More columns than this are a factor's levels, whose slopes in every period would cost more than the fit itself.
_MAX_COVARIATES = 100
# Differences under this share of the outcome's largest value are rounding error: some hundreds of a double's last bit.
ROUNDING = 1e-13


def untreated_residuals(
    data: Dataset, outcome: Floats, stratum: Ints, part: Ints, anticipation: float, covariates: bool, pooled: bool
) -> tuple[Floats, bool]:
    """Residuals from period effects and the covariates' slopes in each period; NaN where there is none.

    They keep each unit's level. Each is scaled for its part's leverage, so that a lone part has none. Also returns
    whether the untreated are free of noise, as in the take-up of a programme. The residuals are then those of the
    treated from their cohort's mean, and zero for the rest.

    Parameters
    ----------
    stratum, part
        For each unit: its cohort and eligibility, and its stratum within its cluster.
    pooled
        Whether cohorts share their period effects until they adopt.
    """
    sections = data.n_units == data.n_rows
    owner = part if sections else np.arange(data.n_units)
    totals, weights = np.zeros((2, int(owner.max()) + 1))
    residuals = np.full(data.n_rows, np.nan)
    rounding = ROUNDING * max(outcome.max(), -outcome.min())
    # For each group of untreated rows that could have shown noise, whether it did.
    noisy: list[bool] = []
    last = np.zeros(len(totals), dtype=np.int32)
    for period in range(len(data.periods)):
        last[owner[data.unit[data.starts[period] : data.starts[period + 1]]]] = period
    source = np.empty(data.n_units if data.paired else 0, dtype=np.int64)
    if data.paired:
        source[data.unit[::-1]] = np.arange(data.n_rows)[::-1]
    # A factor with too many levels stays in the residuals, but the other covariates need not.
    whole = len(data.covariate_names) <= _MAX_COVARIATES
    columns_of = data.covariates_of if whole else data.narrow_of
    covariates = covariates and 0 < len(data.covariate_names if whole else data.covariates) <= _MAX_COVARIATES

    def fit(rows: Ints, slopes: bool, clean: bool) -> int:
        """Store a group's residuals, unless the slopes would leave too few. Returns how many parts have them."""
        unit, weight = data.unit[rows], data.weights_of(rows)
        own = owner[unit]
        design = np.ones((1, len(rows)))
        if slopes:
            design = orthonormal_design(columns_of(source[unit] if data.paired else rows))[0]
        # Changes from each unit's mean residual so far, so that units who enter or leave do not move the effects.
        known = weights[own] > 0
        fitting = weight * known if known.any() else weight
        inverse = Gram(design, fitting).inverse
        codes = part[unit] if data.cluster is not None else np.arange(len(rows))
        masses = np.bincount(codes, fitting)
        sums = np.array([np.bincount(codes, column * fitting) for column in design])
        leverage = np.einsum("ij,ij->j", inverse @ sums, sums) / np.where(masses > 0, masses, 1)
        if leverage.sum() > _MOST_LEVERAGE * np.count_nonzero(masses):
            return 0
        level = totals[own] / np.where(known, weights[own], 1)
        residual = outcome[rows] - level
        residual -= (inverse @ (design @ (fitting * residual))) @ design
        np.add.at(totals, own, weight * (level + residual))
        np.add.at(weights, own, weight)
        root = np.sqrt(np.where(leverage < FULL_LEVERAGE, 1 - leverage, np.nan))[codes]
        # A first residual is mostly the level, which must stay the same in the periods that follow.
        root[~known & (last[own] > period) & (root > 0)] = 1
        residuals[rows] = level + residual / root
        # A unit's first residual is its level, which is no noise.
        changes = np.abs(residual[(known | sections) & (root > 0)])
        if clean and len(changes):
            noisy.append(bool(changes.max() > rounding))
        return int(np.count_nonzero(masses))

    for period, position in enumerate(data.periods):
        rows = np.arange(data.starts[period], data.starts[period + 1])
        unit = data.unit[rows]
        untreated = shifted(position, anticipation) < data.cohort[unit]
        eligible = np.zeros(len(rows), dtype=bool) if data.eligible is None else data.eligible[unit]
        clean = untreated | (~eligible & (data.eligible is not None))
        group = np.where(untreated & pooled, eligible, 2 + stratum[unit])
        found, passed = 0, []
        for chosen in (clean, ~clean):
            if found < _FEW_UNTREATED or (noisy and not any(noisy)):
                for code in np.flatnonzero(np.bincount(group[chosen])):
                    members = rows[chosen & (group == code)]
                    found += (size := fit(members, covariates, chosen is clean))
                    passed += [(members, chosen is clean)] * (covariates and not size)
        for members, is_clean in passed * (not found):
            fit(members, False, is_clean)
    return residuals, bool(noisy) and not any(noisy)
