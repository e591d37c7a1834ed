"""Regressions with absorbed effects, by pyfixest's demeaning, with Stata's small-sample factors."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from scipy import linalg, sparse
from scipy.sparse.csgraph import connected_components

from didml._types import Floats, Ints, Mask
from didml.errors import DataError
from didml.estimators.regression.engines import ENGINES
from didml.inference.estimates import Estimates, Sampling
from didml.linalg import codes_of, group_sums

# A column is collinear if the others leave less than this share of its sum of squares, as in reghdfe.
_COLLINEAR = 1e-9
# Centring a constant column leaves a sum of squares below this share of its own, which is rounding error.
_ROUNDING = 1e-24
# Newton's method doubles its digits in each step, so a Poisson regression that needs more steps has no maximum.
_MOST_STEPS = 40
# Far from the maximum, Newton's step in a log mean can overshoot. The limit changes no converged result.
_LONGEST_STEP = 2.0
# The largest change of a fitted log mean at convergence.
_CONVERGED = 1e-8


@dataclass(frozen=True, eq=False)
class RegressionDesign:
    """A regression's sample.

    Attributes
    ----------
    effects, clusters
        For each set of absorbed effects and each way of clustering, the rows' codes from zero.
    robust
        Whether standard errors allow for heteroskedasticity where there are no clusters.
    constant
        Whether the coefficients end with ``_cons``, which beside absorbed effects is their mean.
    """

    outcome: Floats
    regressors: Mapping[str, Floats]
    weight: Floats
    effects: Sequence[Ints] = ()
    clusters: Sequence[Ints] = ()
    robust: bool = False
    constant: bool = True


@dataclass(frozen=True, eq=False)
class Fitted:
    """Coefficients, which are NaN where a column is omitted, and their covariance, which is zero there.

    Attributes
    ----------
    df
        The degrees of freedom of t statistics, or None for z statistics.
    collinear
        The columns that were omitted as combinations of earlier ones, and not merely of the absorbed effects.
    mean
        The fitted means of a Poisson regression.
    """

    names: tuple[str, ...]
    values: Floats
    covariance: Floats
    df: int | None
    collinear: tuple[str, ...]
    mean: Floats = field(default_factory=lambda: np.empty(0))


def as_estimates(values: Floats, covariance: Floats, level: float) -> Estimates:
    """Estimates with a given covariance, of which any square root serves as the influence."""
    scale = np.sqrt(np.maximum(np.diag(covariance), 0))
    divisor = np.where(scale > 0, scale, 1)
    eigenvalues, vectors = np.linalg.eigh(covariance / np.outer(divisor, divisor))
    root = scale[:, None] * vectors * np.sqrt(np.maximum(eigenvalues, 0))
    return Estimates(np.array(values, float), root, Sampling(pd.RangeIndex(len(values)), level=level))


def informative_rows(effects: Sequence[Ints], singletons: bool, counts: Floats | None = None) -> Mask:
    """The rows left after dropping, again and again, `singletons` and the groups whose `counts` are all zero."""
    kept, size = np.ones(len(effects[0]), bool), -1
    while size != (size := int(kept.sum())):
        for codes in effects:
            kept &= np.bincount(codes, kept)[codes] > singletons
            if counts is not None:
                kept &= np.bincount(codes, kept * counts)[codes] > 0
    return kept


def linear(design: RegressionDesign) -> Fitted:
    """Least squares, with the degrees of freedom of ``reghdfe``, which are those of ``regress`` and ``xtreg`` too."""
    step = _solve(design, design.outcome, design.weight)
    size = len(design.outcome)
    left = size - step.n_slopes - _absorbed_df(design)
    if left < 1:
        raise DataError("the regression has no residual degrees of freedom.")
    if design.clusters:
        fewest = _fewest_clusters(design)
        return step.fitted(step.sandwich(design.clusters) * (size - 1) / left * fewest / (fewest - 1), fewest - 1)
    if design.robust:
        return step.fitted(step.sandwich(()) * size / left, left)
    return step.fitted(step.bread * (design.weight @ step.residuals**2) / left, left)


def poisson(design: RegressionDesign, offset: Floats | float = 0.0) -> Fitted:
    """Poisson regression by iterated least squares. As in Stata, its only small-sample factor is G / (G - 1)."""
    outcome = design.outcome
    if (outcome < 0).any() or not outcome.any():
        raise DataError("the outcome of a Poisson regression must be zero or more, and not always zero.")
    index = np.log((outcome + np.average(outcome, weights=design.weight)) / 2)
    n_slopes = None
    for _ in range(_MOST_STEPS):
        mean = np.exp(index)
        step = _solve(design, index - offset + outcome / mean - 1, design.weight * mean)
        # As the means of separated rows vanish, the column that separates them would come to look collinear.
        if n_slopes not in (None, step.n_slopes):
            break
        n_slopes = step.n_slopes
        change = outcome / mean - 1 - step.residuals
        if np.abs(change).max() < _CONVERGED:
            size = _fewest_clusters(design) if design.clusters else len(outcome)
            robust = design.robust or design.clusters
            covariance = step.sandwich(design.clusters) * size / (size - 1) if robust else step.bread
            return replace(step.fitted(covariance, None), mean=mean)
        index = index + np.clip(change, -_LONGEST_STEP, _LONGEST_STEP)
    raise DataError("the regressors predict some zeros perfectly, or the fit does not converge. Drop those rows.")


@dataclass(frozen=True, eq=False)
class _Solution:
    """One weighted regression. `columns` has a row for each coefficient that is `kept`."""

    names: tuple[str, ...]
    kept: Mask
    collinear: tuple[str, ...]
    n_slopes: int
    values: Floats
    columns: Floats
    weight: Floats
    residuals: Floats
    bread: Floats

    def sandwich(self, clusters: Sequence[Ints]) -> Floats:
        """With several ways of clustering, Cameron, Gelbach and Miller's sum, without its negative eigenvalues."""
        scores = self.bread @ self.columns * (self.weight * self.residuals)
        if not clusters:
            return scores @ scores.T
        covariance = np.zeros_like(self.bread)
        for ways in range(1, len(clusters) + 1):
            for chosen in itertools.combinations(clusters, ways):
                codes = codes_of(*chosen)
                sums = group_sums(codes, int(codes.max()) + 1, scores)
                covariance -= (-1) ** ways * sums @ sums.T
        if len(clusters) > 1 and np.linalg.eigvalsh(covariance[: self.n_slopes, : self.n_slopes]).min(initial=0) < 0:
            raise DataError("the multi-way clustered covariance is not positive definite. Cluster in one way.")
        return covariance

    def fitted(self, covariance: Floats, df: int | None) -> Fitted:
        values, padded = np.full(len(self.names), np.nan), np.zeros((len(self.names),) * 2)
        values[self.kept], padded[np.ix_(self.kept, self.kept)] = self.values, covariance
        return Fitted(self.names, values, padded, df, self.collinear)


def _solve(design: RegressionDesign, outcome: Floats, weight: Floats) -> _Solution:
    names, centres = list(design.regressors), bool(design.constant or design.effects)
    raw = np.array([*design.regressors.values(), outcome])
    means = raw @ weight / weight.sum() * centres
    centred = raw - means[:, None]
    total = centred**2 @ weight
    varies = total > _ROUNDING * (raw**2 @ weight)
    within = centred * varies[:, None]
    if design.effects:
        # pyfixest's tolerance is absolute.
        scale = np.sqrt(total[varies] / weight.sum())[:, None]
        within[varies] = scale * ENGINES["pyfixest"].absorb(centred[varies] / scale, design.effects, weight)
        _check_absorbed(within[varies] / scale, design.effects, weight)
    products = (within * weight) @ within.T
    usable = varies[:-1] & (np.diag(products) > _COLLINEAR * total)[:-1]
    kept = _independent(products[:-1, :-1], usable)
    collinear = tuple(name for name, lost in zip(names, usable & ~kept, strict=True) if lost)
    columns, size = within[:-1][kept], np.sqrt(np.diag(products)[:-1][kept])
    bread = np.linalg.inv(products[:-1, :-1][np.ix_(kept, kept)] / np.outer(size, size)) / np.outer(size, size)
    values = bread @ products[:-1, -1][kept]
    residuals, n_slopes = within[-1] - values @ columns, len(values)
    if design.constant:
        # The constant is the mean outcome less the slopes times the regressors' means.
        shift = np.eye(n_slopes + 1)
        shift[-1, :-1] = -means[:-1][kept]
        values = shift @ np.append(values, means[-1])
        bread = shift @ linalg.block_diag(bread, 1 / weight.sum())[-n_slopes - 1 :, -n_slopes - 1 :] @ shift.T
        columns = np.vstack([columns + means[:-1][kept, None], np.ones(len(weight))])
        names, kept = [*names, "_cons"], np.append(kept, True)
    return _Solution(tuple(names), kept, collinear, n_slopes, values, columns, weight, residuals, bread)


def _check_absorbed(within: Floats, effects: Sequence[Ints], weight: Floats) -> None:
    for codes in effects:
        means = group_sums(codes, int(codes.max()) + 1, within * weight) / np.bincount(codes, weight)
        if not np.abs(means).max(initial=0) < np.sqrt(_COLLINEAR):
            raise DataError("the absorption of the fixed effects does not converge.")


def _independent(products: Floats, usable: Mask) -> Mask:
    """Which columns are no combination of those before them, by Cholesky's elimination in order."""
    left, kept = products.copy(), usable.copy()
    for place in np.flatnonzero(usable):
        kept[place] = left[place, place] > _COLLINEAR * products[place, place]
        if kept[place]:
            left[place:, place:] -= np.outer(left[place:, place], left[place, place:] / left[place, place])
    return kept


def _fewest_clusters(design: RegressionDesign) -> int:
    if (fewest := min(int(codes.max()) + 1 for codes in design.clusters)) < 2:
        raise DataError("there is only one cluster.")
    return fewest


def is_nested(effect: Ints, cluster: Ints) -> bool:
    """Whether each of an effect's groups lies in one cluster."""
    return bool(codes_of(effect, cluster).max() == effect.max())


def _absorbed_df(design: RegressionDesign) -> int:
    """The constant, and each set of effects less its redundant levels. One that is nested in clusters costs none."""
    counted = [codes for codes in design.effects if not any(is_nested(codes, other) for other in design.clusters)]
    df = int(design.constant or bool(design.effects))
    for place, codes in enumerate(counted):
        df += int(codes.max()) + 1 - max([1, *(_components(codes, earlier) for earlier in counted[:place])])
    return df


def _components(first: Ints, second: Ints) -> int:
    """The number of groups of levels that share no row, each of which makes one level redundant."""
    size = int(first.max() + second.max()) + 2
    graph = sparse.coo_array((np.ones(len(first)), (first, second + first.max() + 1)), (size, size))
    return int(connected_components(graph, directed=False)[0])
