"""Calibrated inference for synthetic DiD, from placebo adoptions by the never treated.

The usual error model takes residuals from period effects, and the weights as fixed. Here that would miss both what the
weights remove and what they overfit. So a cluster's path is instead its placebo estimate of each cell, with the
weights fitted anew. This is the authors' placebo method, with a variance that depends on the cluster's size.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse

from didml._types import Floats
from didml.data.limits import check_memory
from didml.estimators.synthetic.cohort import SyntheticCohort
from didml.inference.calibration.residuals import ROUNDING
from didml.inference.calibration.response import ShockResponse
from didml.inference.calibration.shocks import Paths, Shocks

# More placebos than this would cost time, and shorten an interval by about 1%.
_MOST_PLACEBOS = 100
# The floats that the draws take for each shock. It decides only whether they fit in memory.
_FLOATS_FOR_SHOCK = 1000


def placebo_response(
    shocks: Shocks, cohorts: Sequence[SyntheticCohort], treated_shares: Floats, control_shares: Floats
) -> ShockResponse:
    """The cells' response to errors that are drawn from the placebo estimates.

    The shares are each unit's weight in each cell's treated mean, and in its synthetic control.
    """
    n_cells, size = len(treated_shares), shocks.n_subclusters
    check_memory(_FLOATS_FOR_SHOCK * size * n_cells, f"Placebos for {n_cells:,} cells", "Use a shorter window.")
    shares = np.array([np.bincount(shocks.subcluster, row, size) for row in (*treated_shares, *control_shares)])
    # One moment for each cell's treated mean, and then one for each cell's synthetic control.
    moment, subcluster = np.nonzero(shares)
    cell, values = moment % n_cells, shares[moment, subcluster]
    signed, shock = np.where(moment < n_cells, values, -values), subcluster * n_cells + cell
    return _placebo_shocks(shocks, cohorts, n_cells).response(
        sparse.csr_array((signed, (cell, shock)), (n_cells, size * n_cells)),
        sparse.csr_array((signed, (cell, moment * size + subcluster)), (n_cells, 2 * n_cells * size)),
        sparse.csr_array((values, (moment, shock)), (2 * n_cells, size * n_cells)),
    )


def _placebo_shocks(shocks: Shocks, cohorts: Sequence[SyntheticCohort], n_cells: int) -> Shocks:
    """The same clusters with a model whose periods are the cells, and a source for each subcluster."""
    data, usual, size = shocks.data, shocks.error_model, shocks.n_subclusters
    adoption = np.where(usual.adoption_of(np.arange(usual.n_clusters)) < usual.n_periods, 0, n_cells)
    error_model = replace(usual, components=(), n_periods=n_cells, adoption=adoption)
    empty = replace(shocks, mixing=sparse.csr_array((size, 0)), error_model=error_model, exposed=None)
    of_controls = shocks.subcluster[np.isinf(data.cohort)]
    placebos = np.unique(of_controls)
    if len(placebos) < 2 or not usual.components:
        return empty
    placebos = placebos[~usual.bundled[shocks.parent_cluster[placebos]]]
    placebos = placebos[np.linspace(0, len(placebos) - 1, min(len(placebos), _MOST_PLACEBOS)).round().astype(int)]
    estimates = np.full((size, n_cells), np.nan)
    for placebo in placebos:
        estimates[placebo] = np.concatenate([cohort.placebo_effects(of_controls == placebo) for cohort in cohorts])
    if not (np.abs(estimates) > ROUNDING * np.abs(data.outcome).max()).any():
        return empty
    sums = (np.bincount(shocks.subcluster, data.unit_weight**power) for power in (1, 2))
    paths, each = Paths(estimates, *(np.tile(total[:, None], n_cells) for total in sums)), sparse.eye_array(size)
    fitted, variance_function = empty.with_component(paths, shocks.parent_cluster, each, levels=True)
    return fitted if variance_function is None else fitted.with_bundles(paths, each, variance_function)
