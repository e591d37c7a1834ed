"""The efficient base: placebo cells as control variates (Chen, Sant'Anna and Xie 2025).

Let ``a`` be the cells from adoption on and ``r`` the placebo cells, both from the universal base. If trends are
parallel in all periods, ``r`` has mean zero, so ``a - Cov(a, r) Var(r)^-1 r`` has the mean of ``a`` and less variance.

With few clusters the sample covariance would fit those coefficients to noise, and the standard errors would be too
small. So each cohort's contribution to it is shrunk towards the stationary working model of calibrated inference, which
counts as a fixed number of further clusters. In large samples the estimator is the paper's.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from didml._types import Floats, Ints, Mask
from didml.data.dataset import Dataset
from didml.data.limits import check_memory
from didml.inference.calibration.choice import strata
from didml.inference.calibration.simulation import Calibration
from didml.inference.deferred import DeferredInfluence, RescaledInfluence
from didml.inference.estimates import Estimates

# The working model counts as this many clusters for each placebo period. With k such periods and n clusters, the
# coefficients' noise then adds about kn / (n + 5k)^2 to a variance, which is at most a twentieth.
PRIOR_CLUSTERS = 5
# The analyses of units' scores have no leave-one-out correction. With this many, their variances are too small by about
# 2k / (n + 20k), which is under a tenth.
PRIOR_CLUSTERS_FOR_SCORES = 20
# With more placebo cells than this, each cohort draws only on its own: calibrating every cell against all of them would
# take minutes, and the other cohorts' add little once a cohort has many periods.
MAX_JOINT_PLACEBOS = 150
# A placebo cell whose variance is below this share of the largest holds only rounding error.
_ROUNDING = 1e-20
# Combinations of standardised placebo cells with less than this share of the largest variance count as collinear.
_COLLINEAR = 1e-9
# A cluster that alone determines a coefficient has a leverage of one, and its leave-one-out residual is then 0 / 0.
_MAX_LEVERAGE = 0.99


@dataclass(frozen=True, eq=False)
class PlaceboRegression:
    """The regression of the cells from adoption on, on the placebo cells.

    Attributes
    ----------
    coefficients
        Of each cell (rows) on each cell (columns).
    leverage
        Each cluster's leverage in the regression; its largest, if each cohort has a regression.
    """

    coefficients: sparse.csr_array
    leverage: Floats

    def residuals(self, universal: Estimates) -> Estimates:
        """The efficient cells. Each cluster's influence is that under the coefficients fitted without it."""
        cells = universal.combine(sparse.eye_array(len(universal.values)) - self.coefficients)
        adjusted, cluster = np.diff(self.coefficients.indptr) > 0, universal.sampling.cluster
        by_cluster = 1 / (1 - np.minimum(self.leverage, _MAX_LEVERAGE))
        by_unit = by_cluster if cluster is None else by_cluster[cluster]
        influence, deferred = cells.influence.copy(), cells.deferred
        np.multiply(influence, by_unit if deferred is None else by_cluster, out=influence, where=adjusted[:, None])
        if deferred is not None:
            later = deferred.combine(sparse.diags_array(1.0 * adjusted, format="csr"))
            rescaled = DeferredInfluence(
                later.weights, tuple(RescaledInfluence(source, by_unit) for source in later.sources)
            )
            deferred = deferred.combine(sparse.diags_array(1.0 - adjusted, format="csr")).plus(rescaled)
        return replace(cells, influence=influence, deferred=deferred)


def regress_on_placebos(
    data: Dataset, universal: Estimates, cohort: Floats, adopted: Mask, placebo: Mask, for_scores: bool
) -> PlaceboRegression:
    """Fit the variance-minimising coefficients. Cells with no estimate take no part.

    Parameters
    ----------
    data : Dataset
        The panel behind the cells.
    universal : Estimates
        All the cells, from the universal base, with their `response`.
    cohort, adopted, placebo : array
        For each cell: its cohort, whether it lies from adoption on, and whether it precedes the cohort's base period.
    for_scores : bool
        Whether the coefficients are for units' scores, which can draw only on their own cohort's placebo cells.
    """
    known = ~np.isnan(universal.values)
    adopted, placebo = adopted & known, placebo & known
    placebo_periods = np.unique(cohort[placebo], return_counts=True)[1].max(initial=0)
    clusters = _effective_clusters(data)
    prior = placebo_periods * (PRIOR_CLUSTERS_FOR_SCORES if for_scores else PRIOR_CLUSTERS)
    sample_share = clusters / (clusters + prior)
    by_cohort = for_scores or placebo.sum() > MAX_JOINT_PLACEBOS
    coefficients, leverage = sparse.lil_array((len(known), len(known))), np.zeros(len(clusters))
    for block in [cohort == each for each in np.unique(cohort)] if by_cohort else [known]:
        targets, controls = np.flatnonzero(block & adopted), np.flatnonzero(block & placebo)
        if size := len(targets) and len(controls):
            cells = universal.take(np.append(controls, targets))
            covariance, sums = _shrunk_covariance(cells, sample_share), cells.cluster_sums[:size]
            precision = _precision(covariance[:size, :size], _ROUNDING * covariance.max())
            coefficients[np.ix_(targets, controls)] = covariance[size:, :size] @ precision
            leverage = np.maximum(leverage, sample_share * np.einsum("ij,ij->j", precision @ sums, sums))
    return PlaceboRegression(sparse.csr_array(coefficients), leverage)


def _effective_clusters(data: Dataset) -> Floats:
    """For each cluster, Kish's effective number of clusters in the smallest cohort (and eligibility) that it has."""
    cluster: Ints = np.arange(data.n_units) if data.cluster is None else data.cluster
    mass = sparse.coo_array(sparse.csr_array((data.unit_weight, (strata(data), cluster))))
    totals, squares = np.bincount(mass.row, mass.data), np.bincount(mass.row, mass.data**2)
    effective = np.full(mass.shape[1], np.inf)
    np.minimum.at(effective, mass.col, totals[mass.row] ** 2 / squares[mass.row])
    return effective


def _shrunk_covariance(cells: Estimates, sample_share: Floats) -> Floats:
    """The sum over clusters of their share of the sample covariance, and the rest of the working model's."""
    assert cells.response is not None
    size, error_model = len(cells.values), cells.response.error_model
    check_memory(4 * size**2, f"The covariance of {size:,} cells", 'Use fewer periods, or base="universal".')
    if not error_model.components:
        return np.zeros((size, size))
    # The model simulates large groups of clusters as one.
    simulated_share = np.bincount(error_model.cluster, sample_share) / np.bincount(error_model.cluster)
    model_scale = np.repeat(np.sqrt(1 - simulated_share[error_model.source_cluster]), error_model.n_periods)
    response = cells.response.expanded()
    modelled = replace(response, error_map=response.error_map @ sparse.diags_array(model_scale))
    sums = cells.cluster_sums
    return (sums * sample_share) @ sums.T + Calibration(modelled).stationary_covariance()


def _precision(covariance: Floats, least_variance: float) -> Floats:
    """The generalised inverse, without the cells that have no more than `least_variance`."""
    varies = covariance.diagonal() > least_variance
    scale = varies / np.sqrt(np.where(varies, covariance.diagonal(), 1))
    scales = np.outer(scale, scale)
    return np.linalg.pinv(covariance * scales, _COLLINEAR, hermitian=True) * scales
