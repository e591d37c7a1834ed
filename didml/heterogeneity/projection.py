"""The regression of effects on regressors b, which BLP, GATES, RATE and subgroups share.

It solves ``sum of w b (r - G b'beta) = 0`` over cells and rows, where r is the residual, G marks the treated and
w is the signed weight. That is an instrumental-variables regression, whose errors include the comparison
units' noise and their reuse across cells. linearmodels estimates it, and pyfixest the regression of fitted CATTs.

The regressors are first made orthonormal among the treated. The Jacobian of the equations is then the treated rows'
total weight times the identity, so the standard errors need no second solve.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from didml._types import Floats, Ints
from didml.errors import DataError, Notes
from didml.estimators.cellwise.cell_result import Scores
from didml.estimators.cellwise.loop import single_threaded
from didml.estimators.regression.engines import ENGINES, instrumental_variables
from didml.heterogeneity.cell_scores import CellScores
from didml.heterogeneity.responses import CellTerms, projection_response
from didml.inference.estimates import Estimates
from didml.linalg import Gram, group_sums, independent_columns

# A residual is divided by one less its leverage, which has no bound as that nears one. This cap limits the factor to
# four, so that one unit that fits itself cannot make a test powerless.
_MOST_LEVERAGE = 0.75


@dataclass(frozen=True, eq=False)
class MomentEquations:
    """Stacked rows of ``sum of instruments * (response - coefficients @ regressors) = 0``.

    `leverage` is that of a comparison row on its own group's trend.
    """

    response: Floats
    regressors: Floats
    instruments: Floats
    rows: Ints
    leverage: Floats


@dataclass(frozen=True, eq=False)
class Projection:
    """The same coefficients with two kinds of error.

    `plain` has the sandwich errors. Those are too small where a few units carry a coefficient, and a joint test or a
    band adds that up over its rows. So `jackknifed` divides each residual by one less its leverage. Calibrated
    inference allows for that already, and then the two are the same. Otherwise `loadings` gives each unit's
    influence if all residuals were one.
    """

    plain: Estimates
    jackknifed: Estimates
    loadings: Callable[[], Estimates] | None = None


def project(
    scores: CellScores, designs: Sequence[Floats], notes: Notes, on: str = "score", columns: Floats | None = None
) -> Projection:
    """Coefficients of the regressors in `designs`, one matrix for each cell; NaN for those that are collinear.

    Rows with NaN are left out. Event-time effects are added, and average zero over the treated. If the designs come
    from `columns` at the dataset's rows, pass the same array for each event time: their calibrations then covary.
    """
    with single_threaded():
        return _project(scores, designs, notes, on, columns)


def _project(scores: CellScores, raw: Sequence[Floats], notes: Notes, on: str, columns: Floats | None) -> Projection:
    designs, unwhiten, treated_mass = _standardised(scores, raw)
    unwhiten, terms = unwhiten[: len(raw[0])], []
    pairs = zip(scores.cells, designs, strict=True)
    if on == "score":
        equations, terms = map(list, zip(*(_score_equations(scores, *pair, notes) for pair in pairs), strict=True))
    else:
        equations = [_catt_equations(*pair) for pair in pairs]
    stacked = MomentEquations(
        *(np.hstack([getattr(each, name) for each in equations]) for name in MomentEquations.__dataclass_fields__)
    )
    if on == "score":
        coefficients = instrumental_variables(stacked.response, stacked.regressors, stacked.instruments)
    else:
        coefficients = _least_squares(stacked)
    inverse, units = np.eye(len(coefficients)) / treated_mass, scores.data.unit[stacked.rows]
    values = np.where(unwhiten.any(axis=1), unwhiten @ coefficients, np.nan)

    def estimates(residual: Floats) -> Estimates:
        sums = group_sums(units, scores.data.n_units, stacked.instruments, residual)
        return Estimates(values, unwhiten @ inverse @ sums, scores.sampling)

    plain = estimates(residual := stacked.response - coefficients @ stacked.regressors)
    if terms and scores.sampling.inference == "calibrated":
        plain = replace(plain, response=projection_response(scores, raw, columns, terms, inverse, unwhiten))
        return Projection(plain, plain)
    treated, leverage = stacked.regressors.any(axis=0), stacked.leverage.copy()
    row_leverage = np.einsum("ij,ij->j", stacked.regressors[:, treated], inverse @ stacked.instruments[:, treated])
    leverage[treated] = _pooled_leverage(scores, row_leverage, units[treated], len(inverse))
    jackknifed = estimates(residual / (1 - np.minimum(leverage, _MOST_LEVERAGE)))
    return Projection(plain, jackknifed, lambda: estimates(np.ones(len(residual))))


def _pooled_leverage(scores: CellScores, leverage: Floats, units: Ints, size: int) -> Floats:
    """Each row's unit's leverage, or if it is greater, its cluster's leverage for each of the `size` coefficients."""
    of_unit, cluster = np.bincount(units, leverage)[units], scores.data.cluster
    return (
        of_unit
        if cluster is None
        else np.maximum(of_unit, np.bincount(cluster[units], leverage)[cluster[units]] / size)
    )


def _standardised(scores: CellScores, designs: Sequence[Floats]) -> tuple[list[Floats], Floats, float]:
    """The designs with event-time effects, made orthonormal among the treated.

    Also returns the matrix that turns their coefficients into the original ones, and the treated rows' total weight.
    """
    weights = [
        cell.signed_weight[cell.treated] * ~np.isnan(design[:, cell.treated]).any(axis=0)
        for cell, design in zip(scores.cells, designs, strict=True)
    ]
    masses = np.array([weight.sum() for weight in weights])
    if not masses.any():
        raise DataError("No treated unit has values for all these columns. Fill them in, or leave some out.")
    dummies = scores.events == np.unique(scores.events[masses > 0])[1:, None]
    dummies = dummies - (dummies @ masses / masses.sum())[:, None]
    full = [
        np.vstack([design, np.repeat(dummies[:, [at]], design.shape[1], axis=1)]) for at, design in enumerate(designs)
    ]
    treated = [
        np.nan_to_num(design[:, : len(weight)]) * np.sqrt(weight) for design, weight in zip(full, weights, strict=True)
    ]
    kept, whitening = independent_columns(sum(part @ part.T for part in treated) / masses.sum())
    transform = np.zeros((len(kept), len(full[0])))
    transform[:, kept] = whitening
    return [transform @ design for design in full], transform.T, masses.sum()


def _score_equations(
    scores: CellScores, cell: Scores, design: Floats, notes: Notes
) -> tuple[MomentEquations, CellTerms]:
    """One cell's equations for the doubly robust scores.

    The regressors may be new to the fit. So each comparison group's weights are rebalanced on them, and its residuals'
    regression on them is removed.
    """
    complete = ~np.isnan(design).any(axis=0)
    design = np.where(complete, design, 0)
    treated, weight = cell.treated, scores.data.weights_of(cell.rows)
    instruments, response = design * cell.signed_weight, cell.residual.copy()
    target = instruments[:, treated] @ design[:, treated].T
    projectors, leverage = [], np.zeros(len(weight))
    for sign, edges in zip(cell.signs[1:], pairwise(cell.edges[1:]), strict=True):
        rows = slice(*edges)
        group_design = design[:, rows]
        gram = Gram(group_design, weight[rows])
        if not scores.overlap_noted and gram.undetermined(design[:, treated].T).any():
            notes.warn(
                "In some cells, treated units have values of these regressors that no comparison unit has. "
                "Their effects rest on the outcome model alone, and those standard errors are too small."
            )
        projector = gram.inverse @ (group_design * weight[rows])
        projectors.append(projector)
        each = np.einsum("ij,ij->j", group_design, projector)
        leverage[rows] = _pooled_leverage(scores, each, scores.data.unit[cell.rows[rows]], max(round(each.sum()), 1))
        trend = projector @ response[rows]
        response[rows] -= trend @ group_design
        response[treated] += sign * (trend @ design[:, treated])
        instruments[:, rows] += (sign * target - instruments[:, rows] @ group_design.T) @ projector
    regressors = (design * (np.arange(len(weight)) < treated.stop))[:, complete]
    equations = MomentEquations(
        response[complete], regressors, instruments[:, complete], cell.rows[complete], leverage[complete]
    )
    return equations, CellTerms(instruments, design, projectors)


def _catt_equations(cell: Scores, design: Floats) -> MomentEquations:
    rows = np.flatnonzero(~np.isnan(design[:, cell.treated]).any(axis=0))
    return MomentEquations(
        cell.catt[rows],
        design[:, rows],
        design[:, rows] * cell.signed_weight[rows],
        cell.rows[rows],
        np.zeros(len(rows)),
    )


def _least_squares(equations: MomentEquations) -> Floats:
    """Weighted least squares, for equations whose instruments are the regressors times a weight."""
    regressors = equations.regressors
    if regressors.shape[1] <= len(regressors):
        raise DataError("There are no more treated units than regressors. Use fewer columns, or pool the event times.")
    weight = (equations.instruments * regressors).sum(axis=0) / np.square(regressors).sum(axis=0)
    return ENGINES["pyfixest"].least_squares(equations.response, regressors, weight)
