"""The correction to the cluster-robust variance, and the distribution of t statistics, under the working model."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from didml._types import Floats, Ints
from didml.inference.calibration.error_model import ErrorComponent, root
from didml.inference.calibration.response import ShockResponse

# A variance from n residual paths has about n degrees of freedom. Beyond this many, ignoring its estimation error
# shortens an interval by under 2%, as t(80) has the critical value 1.99.
_MANY_PATHS = 80
# The largest draws are too sparse to interpolate. Beyond the one of this rank from the top, a power law stands in.
_TAIL = 10
# Entries up to which a dense product is faster than a sparse one. It affects no result.
_MOST_DENSE = 2**19
# A residual path shows a contrast of periods if it was observed in those with this share of the squared weights.
_WHOLE = 0.9
# One that was not counts as this much of a path, which holds the level in validation/few_clusters.py.
_PARTIAL_PATH = 0.25
# However unusual a source's size, it keeps this many paths: one degree of freedom would make its interval useless.
_FEWEST_AT_EDGE = 3
# Before adoption the treated give residual paths too, so that their error is in the variance and bounds the t
# statistic. The draws mimic that. With fewer paths than this, too much of the distribution lies at the bound.
FEW_RESIDUAL_PATHS = 5
# A period with less weight than this, in a contrast of length one, has it by rounding.
_NEGLIGIBLE = 1e-6
# The tail's power is Hill's estimate from one draw in this many, and at most `_STEEPEST`, in case those draws tie.
_HILL, _STEEPEST = 50, 50


@dataclass(frozen=True, eq=False)
class Calibration:
    """Variances and simulated t statistics for some estimates.

    In the notation of `ShockResponse`, an estimate's variance is ``V = sum_c S_c^2 + B``. The first term is the
    cluster-robust variance, and ``B = sum_c Var(b_c'u)`` is the model's variance of what the fitted parameters absorb.
    For a cluster that is alone in its group, B is its whole variance. B fades as clusters multiply, so that the data
    take over from the model.

    B is exactly the cluster-robust variance's downward bias if ``S_c`` is uncorrelated with ``b_c'u``, as in least
    squares with efficient weights. Otherwise V is biased, which the critical values allow for: each draw computes its V
    in the same way.
    """

    response: ShockResponse

    @cached_property
    def _by_source(self) -> tuple[Floats, Floats]:
        """Each source's contribution to each estimate's B, before its variance factor.

        Also returns, by estimate and component, the contrast of periods that B depends on most.
        """
        response, error_model = self.response, self.response.error_model
        rows, periods = response.error_map.shape[0], error_model.n_periods
        variance = np.zeros((rows, len(error_model.source_cluster)))
        grams = np.zeros((len(error_model.components), periods, periods))
        contrasts = np.zeros((rows, *grams.shape[:2]))
        moments = response.moments.toarray() if np.prod(response.moments.shape) <= _MOST_DENSE else response.moments
        for row in range(rows):
            loadings, used = response.absorbed(row)
            loadings = loadings[loadings.any(axis=1)]
            if not loadings.size:
                continue
            loadings = np.asarray(np.linalg.qr(loadings, mode="r")) if len(loadings) > len(used) else loadings
            absorbed = (moments[used].T @ loadings.T).reshape(-1, periods, len(loadings))
            times = np.flatnonzero(absorbed.any(axis=(0, 2)))
            for at, (component, span) in enumerate(zip(error_model.components, error_model.spans, strict=True)):
                block = absorbed[span, times]
                gram = block @ block.transpose(0, 2, 1)
                variance[row, span] = np.einsum("ast,st->a", gram, component.covariance[np.ix_(times, times)])
                if len(times):
                    contrasts[row, at, times] = np.linalg.eigh(gram.sum(axis=0))[1][:, -1]
        return np.maximum(variance, 0), contrasts

    @cached_property
    def variance_correction(self) -> Floats:
        """B for each estimate; NaN if the model has no components."""
        components = self.response.error_model.components
        if not components:
            return np.full(self.response.error_map.shape[0], np.nan)
        return self._by_source[0] @ np.concatenate([component.variance_factor for component in components])

    def covariance_correction(self) -> Floats:
        """The matrix ``sum_c Cov(b_c'u)``, whose diagonal is `variance_correction`."""
        response, error_model = self.response, self.response.error_model
        rows, size = response.error_map.shape[0], error_model.n_clusters
        if not error_model.components:
            return np.full((rows, rows), np.nan)
        blocks = [
            sparse.kron(sparse.diags_array(np.sqrt(component.variance_factor)), root(component.covariance))
            for component in error_model.components
        ]
        scale, loadings = sparse.csr_array(sparse.block_diag(blocks)), sparse.csc_array(response.loadings)
        covariance = np.zeros((rows, rows))
        for cluster in np.flatnonzero(~error_model.bundled):
            absorbed = sparse.csr_array(loadings[:, cluster::size]) @ response.moments
            touched = np.flatnonzero(np.diff(absorbed.indptr))
            absorbed = absorbed[touched].toarray() @ scale
            covariance[np.ix_(touched, touched)] += absorbed @ absorbed.T
        return covariance

    def stationary_covariance(self) -> Floats:
        """The covariance of the errors ``a'u`` under the stationary models alone: rough, but safe to optimise over."""
        error_map, components = self.response.error_map, self.response.error_model.components
        blocks = [
            sparse.kron(sparse.diags_array(each.variance_factor), each.stationary_covariance) for each in components
        ]
        return (error_map @ sparse.csr_array(sparse.block_diag(blocks)) @ error_map.T).toarray()

    @cached_property
    def draws(self) -> tuple[Floats, Floats]:
        """By estimate and draw: the error ``a'u``, and the variance V that would have been reported with it.

        B varies between draws too, as it would between samples: the variance factors are estimated from each draw, and
        `_estimation_error` stands in for estimating Omega again.
        """
        response, error_model = self.response, self.response.error_model
        (paths, variance_factors), (by_source, contrasts) = error_model.draws, self._by_source
        shocks = paths.reshape(-1, paths.shape[2])
        errors, variances = np.zeros((2, response.error_map.shape[0], shocks.shape[1]))
        # Single precision halves the time, once each row is brought to a size that it can square.
        sizes = np.sqrt(response.moments.power(2).sum(axis=1))
        sizes[sizes == 0] = 1
        needed = np.unique(response.loadings.indices // error_model.n_clusters)
        scaled = sparse.diags_array(1 / sizes[needed]) @ response.moments[needed]
        moments = scaled.astype(np.float32) @ shocks
        for row in range(len(errors)):
            entries = slice(*response.error_map.indptr[row : row + 2])
            values, shock = response.error_map.data[entries], response.error_map.indices[entries]
            if not (size := np.linalg.norm(values)):
                continue
            places = error_model.source_cluster[shock // error_model.n_periods], shock
            shares = sparse.csr_array(
                ((values / size).astype(np.float32), places), (error_model.n_clusters, len(shocks))
            )
            sums = shares @ shocks
            errors[row] = size * sums.sum(axis=0, dtype=float)
            loadings, used = response.absorbed(row)
            sums -= (loadings * (sizes[used] / size)).astype(np.float32) @ moments[np.searchsorted(needed, used)]
            np.square(sums, out=sums)
            sums[error_model.bundled] = sums[error_model.bundled].mean(axis=1, keepdims=True)
            variances[row] = size**2 * sums.sum(axis=0, dtype=float)
        for at, (component, span) in enumerate(zip(error_model.components, error_model.spans, strict=True)):
            correction, adoption = (
                by_source[:, span] @ variance_factors[span],
                error_model.adoption_of(component.cluster),
            )
            refits = by_source[:, span].any(axis=1) & (0 < len(component.residual_paths) <= _MANY_PATHS)
            for row in np.flatnonzero(refits).tolist():
                correction[row] *= _estimation_error(
                    component, paths[span], contrasts[row, at], by_source[row, span], adoption
                )
            variances += correction
        return errors, variances

    @cached_property
    def statistics(self) -> Floats:
        """The absolute t statistics of the draws."""
        errors, variances = self.draws
        return np.abs(errors) / np.sqrt(np.where(variances > 0, variances, np.inf))

    @cached_property
    def distributions(self) -> dict[int, "SimulatedDistribution"]:
        """That of the absolute t statistic, for each estimate that responds to any shock."""
        return {row: SimulatedDistribution(draws) for row, draws in enumerate(self.statistics) if draws.any()}


def _estimation_error(
    component: ErrorComponent, paths: Floats, contrast: Floats, by_source: Floats, adoption: Ints
) -> Floats | float:
    """For each draw, a component's estimated variance over its true one.

    Fitting the whole model to each draw would be slow. So this takes the sample variance of one contrast of periods,
    over as many drawn paths as effectively inform it. For normal errors that is a chi-squared over its degrees of
    freedom, as in the denominator of Student's t.

    Parameters
    ----------
    component, paths
        The component, and its draws by source, period and draw.
    contrast
        The periods' weights, with length one.
    by_source, adoption
        Each source's contribution to the variance correction, and its first treated period.
    """
    coverage = component.observed @ contrast**2
    # Deviations from a cluster's mean sum to zero, so one of its several sources tells nothing new.
    _, first, n_sources = np.unique(component.cluster, return_index=True, return_counts=True)
    coverage[first[n_sources > 1]] = 0
    complete, n_paths = coverage > _WHOLE, len(component.residual_paths) * (1 - np.sum(n_sources > 1) / len(coverage))
    # Paths that lack these periods inform the variance only through the stationary model, and count for less.
    size = complete.sum() + max(n_paths - complete.sum(), 0) * _PARTIAL_PATH
    # So do all paths, for a source of unusual size: its variance is an extrapolation of the variance function.
    leverage = max(np.square(by_source @ component.size_coordinates / by_source.sum()).sum(), 1)
    size = max(size / leverage, min(size, _FEWEST_AT_EDGE))
    sources = np.argsort(-coverage.round(6), kind="stable")[: max(round(size), 2)]
    # Residuals are taken from the mean of the untreated, or of a treated cohort. The gaps between those means are the
    # estimate's own error, and would bound the t statistic if they entered its variance.
    last = np.flatnonzero(np.abs(contrast) > _NEGLIGIBLE).max(initial=0)
    placebo = component.observed[by_source.argmax(), last] and adoption[by_source.argmax()] > last
    group = adoption if placebo and len(sources) < FEW_RESIDUAL_PATHS else np.minimum(adoption, last + 1)
    group, independent = group[sources], ~complete[sources]
    if len(np.unique(group[~independent])) == len(sources):
        independent[:] = True
    # For the same reason, sources that only stand in for degrees of freedom are taken from another draw.
    values = contrast.astype(np.float32) @ paths[sources]
    values[independent] = np.roll(values[independent], 1, axis=1)
    group[independent] = group[0]
    variance = np.sum([(group == code).sum() * values[group == code].var(axis=0) for code in np.unique(group)], axis=0)
    return variance / variance.mean() if variance.any() else 1.0


class SimulatedDistribution:
    """The upper tail of a positive statistic, from draws. `p_value` and `critical_value` invert each other.

    The empirical distribution is interpolated linearly. Beyond the largest few draws the tail is Pareto's,
    ``P(T > t) = p_0 (t_0 / t)^alpha``, with Hill's estimate of alpha.
    """

    def __init__(self, draws: Floats) -> None:
        ordered = np.sort(draws)
        self._values = np.append(0, ordered[: 1 - _TAIL])
        self._tail = 1 - np.arange(len(self._values)) / (len(draws) + 1)
        top = ordered[-len(draws) // _HILL :]
        self._power = 1 / max(float(np.log(top / top[0]).mean()), 1 / _STEEPEST) if top[0] > 0 else np.nan

    def p_value(self, statistic: float) -> float:
        if statistic <= self._values[-1]:
            return float(np.interp(statistic, self._values, self._tail))
        return float(self._tail[-1] * (self._values[-1] / statistic) ** self._power)

    def critical_value(self, level: float) -> float:
        if 1 - level >= self._tail[-1] and not np.isnan(self._power):
            return float(np.interp(level, 1 - self._tail, self._values))
        return float(self._values[-1] * (self._tail[-1] / (1 - level)) ** (1 / self._power))
