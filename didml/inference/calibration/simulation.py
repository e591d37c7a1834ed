"""The variance that fitting hides, and the distribution of t statistics, under the working model."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from didml._types import Floats, Ints
from didml.inference.calibration.error_model import ErrorComponent, root
from didml.inference.calibration.response import ShockResponse

# With more donors than this, the model's own estimation error is negligible.
_MANY_DONORS = 80
# Beyond the draws of this rank from the top, a power law stands in for them.
_TAIL = 10
# Entries up to which a dense product is faster than a sparse one.
_MOST_DENSE = 2**19
# A donor shows a contrast of periods if it was observed in those with this share of the squared weights.
_WHOLE = 0.9
# One that was not counts as this much of a donor, which holds the level in validation/few_clusters.py.
_PARTIAL_DONOR = 0.25
# However unusual a source's size, it keeps this many donors: one degree of freedom would make its interval useless.
_FEWEST_AT_EDGE = 3
# Before adoption the treated are donors too, so that their own error is in the variance and bounds the t statistic.
# The draws mimic that. With fewer donors than this, too much of the distribution lies at the bound for them to match.
FEW_DONORS = 5
# A period with less weight than this, in a contrast of length one, has it by rounding.
_NEGLIGIBLE = 1e-6
# The tail's power is Hill's estimate from one draw in this many, and at most `_STEEPEST`, in case those draws tie.
_HILL, _STEEPEST = 50, 50


@dataclass(frozen=True, eq=False)
class Calibration:
    """An estimate's variance is its clusters' squared influence sums plus `hidden`.

    That is the model's expectation of the squares that fitting absorbs. It is all of a lone treated cluster's noise,
    and fades as clusters multiply, so that the data take over from the model.
    """

    response: ShockResponse

    @cached_property
    def _by_source(self) -> tuple[Floats, Floats]:
        """Each estimate's hidden variance from each source; and by family, the contrast of periods with most of it."""
        response, noise = self.response, self.response.noise
        rows, periods = response.own.shape[0], noise.n_periods
        variance = np.zeros((rows, len(noise.source_cluster)))
        grams = np.zeros((len(noise.families), periods, periods))
        contrasts = np.zeros((rows, *grams.shape[:2]))
        moments = response.moments.toarray() if np.prod(response.moments.shape) <= _MOST_DENSE else response.moments
        for row in range(rows):
            loadings, used = response.absorbed(row)
            loadings = loadings[loadings.any(axis=1)]
            if not loadings.size:
                continue
            loadings = np.asarray(np.linalg.qr(loadings, mode="r")) if len(loadings) > len(used) else loadings
            lost = (moments[used].T @ loadings.T).reshape(-1, periods, len(loadings))
            times = np.flatnonzero(lost.any(axis=(0, 2)))
            for at, (family, span) in enumerate(zip(noise.families, noise.spans, strict=True)):
                own = lost[span, times]
                gram = own @ own.transpose(0, 2, 1)
                variance[row, span] = np.einsum("ast,st->a", gram, family.covariance[np.ix_(times, times)])
                if len(times):
                    contrasts[row, at, times] = np.linalg.eigh(gram.sum(axis=0))[1][:, -1]
        return np.maximum(variance, 0), contrasts

    @cached_property
    def hidden(self) -> Floats:
        families = self.response.noise.families
        if not families:
            return np.full(self.response.own.shape[0], np.nan)
        return self._by_source[0] @ np.concatenate([family.multiplier for family in families])

    def hidden_covariance(self) -> Floats:
        """The matrix whose diagonal is `hidden`."""
        response, noise = self.response, self.response.noise
        rows, size = response.own.shape[0], noise.n_clusters
        if not noise.families:
            return np.full((rows, rows), np.nan)
        blocks = [
            sparse.kron(sparse.diags_array(np.sqrt(family.multiplier)), root(family.covariance))
            for family in noise.families
        ]
        scale, loadings = sparse.csr_array(sparse.block_diag(blocks)), sparse.csc_array(response.loadings)
        covariance = np.zeros((rows, rows))
        for cluster in np.flatnonzero(~noise.bundled):
            lost = sparse.csr_array(loadings[:, cluster::size]) @ response.moments
            touched = np.flatnonzero(np.diff(lost.indptr))
            lost = lost[touched].toarray() @ scale
            covariance[np.ix_(touched, touched)] += lost @ lost.T
        return covariance

    def smooth_covariance(self) -> Floats:
        """The estimates' covariance under the smooth models alone: rough, but safe to optimise over."""
        own, families = self.response.own, self.response.noise.families
        blocks = [sparse.kron(sparse.diags_array(each.multiplier), each.smooth_covariance) for each in families]
        return (own @ sparse.csr_array(sparse.block_diag(blocks)) @ own.T).toarray()

    @cached_property
    def draws(self) -> tuple[Floats, Floats]:
        """Each estimate's error in each draw, and the variance that would have been reported with it."""
        response, noise = self.response, self.response.noise
        (paths, multipliers), (by_source, contrasts) = noise.draws, self._by_source
        shocks = paths.reshape(-1, paths.shape[2])
        errors, variances = np.zeros((2, response.own.shape[0], shocks.shape[1]))
        # Single precision halves the time, once each row is brought to a size that it can square.
        sizes = np.sqrt(response.moments.power(2).sum(axis=1))
        sizes[sizes == 0] = 1
        needed = np.unique(response.loadings.indices // noise.n_clusters)
        scaled = sparse.diags_array(1 / sizes[needed]) @ response.moments[needed]
        moments = scaled.astype(np.float32) @ shocks
        for row in range(len(errors)):
            entries = slice(*response.own.indptr[row : row + 2])
            values, shock = response.own.data[entries], response.own.indices[entries]
            if not (size := np.linalg.norm(values)):
                continue
            places = noise.source_cluster[shock // noise.n_periods], shock
            shares = sparse.csr_array(((values / size).astype(np.float32), places), (noise.n_clusters, len(shocks)))
            sums = shares @ shocks
            errors[row] = size * sums.sum(axis=0, dtype=float)
            loadings, used = response.absorbed(row)
            sums -= (loadings * (sizes[used] / size)).astype(np.float32) @ moments[np.searchsorted(needed, used)]
            np.square(sums, out=sums)
            sums[noise.bundled] = sums[noise.bundled].mean(axis=1, keepdims=True)
            variances[row] = size**2 * sums.sum(axis=0, dtype=float)
        for at, (family, span) in enumerate(zip(noise.families, noise.spans, strict=True)):
            hidden, adoption = by_source[:, span] @ multipliers[span], noise.adoption_of(family.cluster)
            refits = by_source[:, span].any(axis=1) & (0 < len(family.donors) <= _MANY_DONORS)
            for row in np.flatnonzero(refits).tolist():
                hidden[row] *= _refitted(family, paths[span], contrasts[row, at], by_source[row, span], adoption)
            variances += hidden
        return errors, variances

    @cached_property
    def statistics(self) -> Floats:
        """The absolute t statistics of the draws."""
        errors, variances = self.draws
        return np.abs(errors) / np.sqrt(np.where(variances > 0, variances, np.inf))

    @cached_property
    def distributions(self) -> dict[int, "SimulatedDistribution"]:
        return {row: SimulatedDistribution(draws) for row, draws in enumerate(self.statistics) if draws.any()}


def _refitted(
    family: ErrorComponent, paths: Floats, contrast: Floats, hidden: Floats, adoption: Ints
) -> Floats | float:
    """The model's variance of a contrast, were it estimated from each draw's donors, over its true value.

    `hidden` is each source's part in that variance, and `adoption` its first treated period.
    """
    coverage = family.seen @ contrast**2
    # Deviations from a cluster's mean sum to zero, so one of its several sources tells nothing new.
    _, first, parts = np.unique(family.cluster, return_index=True, return_counts=True)
    coverage[first[parts > 1]] = 0
    whole, donors = coverage > _WHOLE, len(family.donors) * (1 - np.sum(parts > 1) / len(coverage))
    # Donors that lack these periods speak through the stationary model, and count for less.
    size = whole.sum() + max(donors - whole.sum(), 0) * _PARTIAL_DONOR
    # So do all donors, for sources at the edge of their sizes.
    leverage = max(np.square(hidden @ family.position / hidden.sum()).sum(), 1)
    size = max(size / leverage, min(size, _FEWEST_AT_EDGE))
    sources = np.argsort(-coverage.round(6), kind="stable")[: max(round(size), 2)]
    # Residuals are taken from the mean of the untreated, or of a treated cohort. The gaps between those means are the
    # estimate's own error, and would bound the t statistic if they entered its variance.
    last = np.flatnonzero(np.abs(contrast) > _NEGLIGIBLE).max(initial=0)
    placebo = family.seen[hidden.argmax(), last] and adoption[hidden.argmax()] > last
    group = adoption if placebo and len(sources) < FEW_DONORS else np.minimum(adoption, last + 1)
    group, stand_in = group[sources], ~whole[sources]
    if len(np.unique(group[~stand_in])) == len(sources):
        stand_in[:] = True
    # For the same reason, sources that only stand in for degrees of freedom are taken from another draw.
    values = contrast.astype(np.float32) @ paths[sources]
    values[stand_in] = np.roll(values[stand_in], 1, axis=1)
    group[stand_in] = group[0]
    variance = np.sum([(group == code).sum() * values[group == code].var(axis=0) for code in np.unique(group)], axis=0)
    return variance / variance.mean() if variance.any() else 1.0


class SimulatedDistribution:
    """The upper tail of a positive statistic, from draws. `p_value` and `critical_value` invert each other."""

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
