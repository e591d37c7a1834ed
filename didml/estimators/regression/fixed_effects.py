"""The regressions of `twfe` and `three_way_fe`, which pyfixest or linearmodels runs.

The library absorbs the fixed effects and estimates the coefficients. In between, collinear regressors are dropped and
the others made orthonormal, so that both libraries fit the same model, and the sandwich needs no further inverse.
Matrices have a row for each variable.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from didml._types import Floats, Ints, Mask
from didml.data.dataset import Dataset
from didml.errors import DataError
from didml.estimators.regression.engines import ENGINES
from didml.estimators.regression.estimability import NullSpace, typical_changes
from didml.inference.calibration.response import ShockResponse
from didml.inference.calibration.shocks import Shocks
from didml.linalg import (
    COLLINEAR,
    ROUNDING,
    Gram,
    averaging_matrix,
    cross_products,
    group_sums,
    independent_columns,
    indicators,
    passes,
)

# The largest design matrix, in rows times regressors, whose coefficients the library estimates. At a million rows,
# feols more than doubles the time of a fit (docs/estimators.md), while with orthonormal regressors the coefficients are
# just their mean products with the outcome. The tests hold the two ways equal.
_MOST_VALUES_FOR_LIBRARY = 100_000
# The absorption has converged if no effect's mean residual exceeds this many standard deviations of the variable.
_CONVERGED = 1e-7


@dataclass(frozen=True, eq=False)
class Regression:
    """A fitted regression, with one entry for each regressor.

    Attributes
    ----------
    coefficients, influence
        Zero for a regressor that is not kept. Influence has a column for each unit.
    absorbed, kept
        Whether the fixed effects alone explain it, and whether it adds to them and to the regressors before it.
    gram, spread
        The mean cross-products without the effects, and each regressor's standard deviation within the finest effects.
    whitened, transform
        The kept regressors without the effects, orthonormal under the weights; and the coefficients in terms of theirs.
    """

    coefficients: Floats
    influence: Floats
    absorbed: Mask
    kept: Mask
    gram: Floats
    spread: Floats
    whitened: Floats
    transform: Floats

    def null_space(self, regressors: Floats, normalised: Mask) -> NullSpace:
        """The differences between solutions, among those in which the `normalised` coefficients are zero."""
        sizes = self.spread.copy()
        for column in np.flatnonzero(~self.kept):
            sizes[column] = min(sizes[column], typical_changes(regressors[column, :, None])[0])
        return NullSpace(self.gram, self.transform @ self.transform.T, np.where(normalised, np.inf, sizes))


def effect_groups(data: Dataset, by_unit: bool) -> list[Ints]:
    """Each row's group in each set of fixed effects, the finest set first."""
    cohort = np.unique(data.cohort, return_inverse=True)[1][data.unit]
    if data.eligible is None:
        keys = [data.unit if by_unit else cohort, data.period]
    else:
        eligible = data.eligible[data.unit]
        first = data.unit if by_unit else 2 * cohort + eligible
        keys = [first, cohort * len(data.periods) + data.period, 2 * data.period + eligible]
    return [pd.factorize(key)[0] for key in keys]


def regress(data: Dataset, regressors: Floats, effects: Sequence[Ints], engine: str) -> Regression:
    """Weighted least squares of the outcome on the regressors and the effects, leaving out later collinear columns."""
    weight = data.weights_of(np.arange(data.n_rows))
    columns = np.vstack([data.outcome, regressors])
    scale = _absorb(columns, effects, weight, engine)
    outcome, design = columns[0], columns[1:]
    gram = cross_products(design, weight) / data.n_rows
    absorbed = gram.diagonal() <= COLLINEAR
    gram[absorbed] = gram[:, absorbed] = 0
    rows, whitening = independent_columns(gram)
    whitened = _transformed(whitening, design, rows)
    # A second pass restores the digits that the first loses on nearly collinear columns.
    correction = np.linalg.inv(np.linalg.cholesky(cross_products(whitened, weight) / data.n_rows))
    whitened, whitening = _transformed(correction, whitened, slice(None)), correction @ whitening
    if 0 < whitened.size <= _MOST_VALUES_FOR_LIBRARY:
        slopes = ENGINES[engine].least_squares(outcome, whitened, weight)
    else:
        slopes = whitened @ (weight * outcome) / data.n_rows
    residual = weight * (outcome - slopes @ whitened) / data.n_rows
    scores = group_sums(data.unit, data.n_units, whitened, residual)

    to_original = np.zeros((len(design), len(rows)))
    to_original[rows] = whitening.T * (scale[0] / scale[1:][rows, None])
    kept = np.isin(np.arange(len(design)), rows)
    gram *= np.outer(scale[1:], scale[1:])
    influence = to_original @ scores
    return Regression(
        to_original @ slopes, influence, absorbed, kept, gram, scale[1:], whitened, to_original / scale[0]
    )


def adjusted_outcome(
    data: Dataset, regression: Regression, null_space: NullSpace, regressors: Floats, effects: Sequence[Ints]
) -> Floats:
    """The outcome less what the covariates, the last of the regressors, contribute to it.

    Collinear covariates explain all that they can of the other coefficients, and of the cohort-by-period effects of a
    triple difference. So it does not matter which of them were dropped.
    """
    first = len(regressors) - len(data.covariate_names)
    contrasts, targets = np.eye(first, len(regressors)), np.zeros(first)
    if data.eligible is not None and not regression.kept[first:].all():
        weight = data.weights_of(slice(None))
        finest, cohort_period, period = (
            averaging_matrix(codes, weight) for codes in (effects[0], effects[1], data.period)
        )
        trends = []
        for column in (data.outcome, *regressors):
            within = column - (finest @ column)[effects[0]]
            trends.append(cohort_period @ (within - (period @ within)[data.period]))
        contrasts, targets = np.vstack([contrasts, np.transpose(trends[1:])]), np.append(targets, trends[0])
    slopes = null_space.closest_solution(regression.coefficients, contrasts, targets)[first:]
    return data.outcome - slopes @ regressors[first:]


def regression_response(
    shocks: Shocks, regression: Regression, effects: Sequence[Ints], transform: Floats
) -> ShockResponse:
    """How ``transform`` times the whitened coefficients, and their cluster scores, respond to simulated errors.

    The scores are made of residuals, so they lose what the regressors and the fixed effects fit of those errors.
    """
    data, size, periods = shocks.data, shocks.n_subclusters, shocks.error_model.n_periods
    whitened, subcluster = regression.whitened, shocks.subcluster[data.unit].astype(np.int64)
    weight, subcluster_period = (
        data.weights_of(np.arange(data.n_rows)) / data.n_rows,
        subcluster * periods + data.period,
    )
    slopes = (indicators(subcluster_period, size * periods, weight).T @ whitened.T).T
    order = np.argsort(subcluster, kind="stable")
    members = np.split(order, np.searchsorted(subcluster[order], np.arange(1, size)))
    on_slopes = np.array([transform @ (whitened[:, rows] * weight[rows]) @ whitened[:, rows].T for rows in members])

    # The fixed effects are fitted to the subclusters' means. Unit effects become subcluster effects, and are absorbed.
    mass = np.bincount(subcluster_period, weight, size * periods).reshape(size, periods)
    row_of = np.zeros(size * periods, dtype=np.int64)
    row_of[subcluster_period] = np.arange(data.n_rows)
    nested = bool((effects[0] == effects[0][row_of[subcluster_period]]).all()) and effects[0].max() + 1 < size
    design = np.hstack(
        [indicators(codes[row_of], codes.max() + 1).toarray() for codes in effects[0 if nested else 1 :]]
    )
    design = design.reshape(size, periods, -1)
    if not nested:
        design -= np.einsum("pt,ptj->pj", mass / mass.sum(axis=1, keepdims=True), design)[:, None]
    flat = design.reshape(size * periods, -1).T
    fitted = Gram(flat, mass.ravel()).inverse @ (flat * mass.ravel())
    error_map = transform @ slopes
    on_effects = error_map.reshape(len(error_map), size, periods).transpose(1, 0, 2) @ design
    loadings = np.concatenate([on_slopes, on_effects], axis=2).transpose(1, 2, 0).reshape(len(error_map), -1)
    return shocks.response(error_map, loadings, np.vstack([slopes, fitted]))


def _transformed(matrix: Floats, columns: Floats, chosen: Ints | slice) -> Floats:
    """``matrix @ columns[chosen]``, written over the first of the columns."""
    for block in passes(columns.shape[1]):
        columns[: len(matrix), block] = matrix @ columns[chosen, block]
    return columns[: len(matrix)]


def _absorb(columns: Floats, effects: Sequence[Ints], weight: Floats, engine: str) -> Floats:
    """Overwrite the columns with their residuals from the effects. Returns the scale that each was divided by."""
    means = [averaging_matrix(codes, weight) for codes in effects]
    # The engines' tolerances are absolute, so each column reaches them without its levels and with a variance of one.
    scale, varying = np.ones(len(columns)), []
    for at, column in enumerate(columns):
        size = column @ column
        column -= (means[0] @ column).take(effects[0])
        if (within := column @ column) > ROUNDING * size:
            scale[at] = np.sqrt(within / len(weight))
            column /= scale[at]
            varying.append(at)
        else:
            column[:] = 0
    if varying:
        chosen = slice(None) if len(varying) == len(columns) else varying
        columns[chosen] = ENGINES[engine].absorb(columns[chosen], effects, weight)
    if not all(np.abs(mean @ column).max() < _CONVERGED for column in columns for mean in means):
        raise DataError(
            f"engine={engine!r} did not converge on the fixed effects: few units link the periods, or the weights "
            "are extreme. Try the other engine, or att_gt."
        )
    return scale
