"""Least squares with absorbed fixed effects, and its influence functions. Matrices have one row for each column."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from didml._types import Floats, Ints, Mask
from didml.data.dataset import Dataset
from didml.errors import DataError
from didml.estimators.regression.estimability import NullSpace, typical_changes
from didml.inference.calibration.response import ShockResponse
from didml.inference.calibration.shocks import Shocks
from didml.linalg import Gram, cross_products, independent_columns, indicators, passes

_TOLERANCE = 1e-14
_MAX_ITERATIONS = 100_000
# Shares of a column's sum of squares below which what is left is rounding error, or is taken as collinear.
_ROUNDING = 1e-24
_ABSORBED = 1e-11


@dataclass(frozen=True, eq=False)
class Regression:
    """One entry for each regressor.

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
        """What the solutions differ by in which the `normalised` coefficients, which are not kept, are zero."""
        sizes = self.spread.copy()
        for column in np.flatnonzero(~self.kept):
            sizes[column] = min(sizes[column], typical_changes(regressors[column, :, None])[0])
        return NullSpace(self.gram, self.transform @ self.transform.T, np.where(normalised, np.inf, sizes))


def import_pyfixest() -> Any:
    """Import pyfixest without letting it switch on every library's INFO messages, as its import otherwise does."""
    # Its call of logging.basicConfig does nothing while the root logger has a handler.
    handler = logging.NullHandler()
    logging.root.addHandler(handler)
    try:
        import pyfixest.estimation
    finally:
        logging.root.removeHandler(handler)
    return pyfixest


def _absorb_with_pyfixest(columns: Floats, effects: Sequence[Ints], weight: Floats) -> Floats:
    demean = import_pyfixest().estimation.demean
    groups = np.column_stack(effects).astype(np.uint64)
    # The rounding error of a group's mean grows with its rows, and a tolerance below that is never met.
    tolerance = _TOLERANCE + len(weight) * float(np.finfo(float).eps)
    return demean(columns.T, groups, weight, tol=tolerance, maxiter=_MAX_ITERATIONS)[0].T


def _absorb_with_linearmodels(columns: Floats, effects: Sequence[Ints], weight: Floats) -> Floats:
    from linearmodels.iv.absorbing import AbsorbingRegressor, lsmr_annihilate
    from linearmodels.panel.utility import preconditioner

    groups = pd.DataFrame({at: pd.Categorical(codes) for at, codes in enumerate(effects)})
    dummies = preconditioner(AbsorbingRegressor(cat=groups, weights=weight[:, None]).regressors)[0]
    root = np.sqrt(weight)
    options = {"atol": _TOLERANCE, "btol": _TOLERANCE, "maxiter": _MAX_ITERATIONS}
    return np.asarray(lsmr_annihilate(dummies, (columns * root).T, False, None, **options)).T / root


ENGINES: dict[str, Callable[[Floats, Sequence[Ints], Floats], Floats]] = {
    "pyfixest": _absorb_with_pyfixest,
    "linearmodels": _absorb_with_linearmodels,
}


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
    absorbed = gram.diagonal() <= _ABSORBED
    gram[absorbed] = gram[:, absorbed] = 0
    rows, whitening = independent_columns(gram)
    whitened = _transformed(whitening, design, rows)
    # A second pass restores the digits that the first loses on nearly collinear columns.
    correction = np.linalg.inv(np.linalg.cholesky(cross_products(whitened, weight) / data.n_rows))
    whitened, whitening = _transformed(correction, whitened, slice(None)), correction @ whitening
    slopes = whitened @ (weight * outcome) / data.n_rows
    residual = weight * (outcome - slopes @ whitened) / data.n_rows
    scores = np.array([np.bincount(data.unit, column * residual, data.n_units) for column in whitened])

    to_original = np.zeros((len(design), len(rows)))
    to_original[rows] = whitening.T * (scale[0] / scale[1:][rows, None])
    kept = np.isin(np.arange(len(design)), rows)
    gram *= np.outer(scale[1:], scale[1:])
    influence = to_original @ scores.reshape(len(rows), data.n_units)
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
        finest, cohort_period, period = (_means(codes, weight) for codes in (effects[0], effects[1], data.period))
        trends = []
        for column in (data.outcome, *regressors):
            within = column - (finest @ column)[effects[0]]
            trends.append(cohort_period @ (within - (period @ within)[data.period]))
        contrasts, targets = np.vstack([contrasts, np.transpose(trends[1:])]), np.append(targets, trends[0])
    slopes = null_space.closest_solution(regression.coefficients, contrasts, targets)[first:]
    return data.outcome - slopes @ regressors[first:]


def _means(codes: Ints, weight: Floats) -> Any:
    """The sparse matrix that takes each group's weighted mean."""
    return indicators(codes, codes.max() + 1, weight / np.bincount(codes, weight)[codes]).T


def regression_response(
    shocks: Shocks, regression: Regression, effects: Sequence[Ints], transform: Floats
) -> ShockResponse:
    """The response of ``transform`` times the whitened coefficients. Their influence sums lose the fitted values."""
    data, size, periods = shocks.data, shocks.n_parts, shocks.noise.n_periods
    whitened, part = regression.whitened, shocks.part[data.unit].astype(np.int64)
    weight, slot = data.weights_of(np.arange(data.n_rows)) / data.n_rows, part * periods + data.period
    slopes = (indicators(slot, size * periods, weight).T @ whitened.T).T
    order = np.argsort(part, kind="stable")
    members = np.split(order, np.searchsorted(part[order], np.arange(1, size)))
    on_slopes = np.array([transform @ (whitened[:, rows] * weight[rows]) @ whitened[:, rows].T for rows in members])

    # The effects, fitted to the parts' means. Those of units become those of parts, and are swept out.
    mass = np.bincount(slot, weight, size * periods).reshape(size, periods)
    row_of = np.zeros(size * periods, dtype=np.int64)
    row_of[slot] = np.arange(data.n_rows)
    nested = bool((effects[0] == effects[0][row_of[slot]]).all()) and effects[0].max() + 1 < size
    design = np.hstack([np.eye(codes.max() + 1)[codes[row_of]] for codes in effects[0 if nested else 1 :]])
    design = design.reshape(size, periods, -1)
    if not nested:
        design -= np.einsum("pt,ptj->pj", mass / mass.sum(axis=1, keepdims=True), design)[:, None]
    flat = design.reshape(size * periods, -1).T
    fitted = Gram(flat, mass.ravel()).inverse @ (flat * mass.ravel())
    own = transform @ slopes
    on_effects = own.reshape(len(own), size, periods).transpose(1, 0, 2) @ design
    loadings = np.concatenate([on_slopes, on_effects], axis=2).transpose(1, 2, 0).reshape(len(own), -1)
    return shocks.response(own, loadings, np.vstack([slopes, fitted]))


def _transformed(matrix: Floats, columns: Floats, chosen: Ints | slice) -> Floats:
    """``matrix @ columns[chosen]``, written over the first of the columns."""
    for block in passes(columns.shape[1]):
        columns[: len(matrix), block] = matrix @ columns[chosen, block]
    return columns[: len(matrix)]


def _absorb(columns: Floats, effects: Sequence[Ints], weight: Floats, engine: str) -> Floats:
    """Overwrite the columns with their residuals from the effects. Returns the scale that each was divided by."""
    means = [_means(codes, weight) for codes in effects]
    # The engines' tolerances are absolute, so each column reaches them without its levels and with a variance of one.
    scale, varying = np.ones(len(columns)), []
    for at, column in enumerate(columns):
        size = column @ column
        column -= (means[0] @ column).take(effects[0])
        if (within := column @ column) > _ROUNDING * size:
            scale[at] = np.sqrt(within / len(weight))
            column /= scale[at]
            varying.append(at)
        else:
            column[:] = 0
    if varying:
        chosen = slice(None) if len(varying) == len(columns) else varying
        columns[chosen] = ENGINES[engine](columns[chosen], effects, weight)
    if not all(np.abs(mean @ column).max() < 1e-7 for column in columns for mean in means):
        raise DataError(
            f"engine={engine!r} did not converge on the fixed effects: few units link the periods, or the weights "
            "are extreme. Try the other engine, or att_gt."
        )
    return scale
