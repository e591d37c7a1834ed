"""The regression of effects on regressors b, which BLP, GATES, RATE and subgroups share.

It solves ``sum of w b (r - G b'beta) = 0`` over cells and rows, where r is the residual, G marks the treated and
w is the signed weight. That is an instrumental-variables regression, whose errors include the comparison
units' noise and their reuse across cells.
"""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import pandas as pd

from didml._types import Floats, Ints
from didml.errors import DataError, Notes
from didml.estimators.cellwise.cell_result import Scores
from didml.estimators.cellwise.loop import single_threaded
from didml.estimators.regression.fixed_effects import import_pyfixest
from didml.heterogeneity.cell_scores import CellScores
from didml.heterogeneity.responses import CellTerms, projection_response
from didml.inference.estimates import Estimates
from didml.linalg import Gram, independent_columns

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
    evidence: CellScores, designs: Sequence[Floats], notes: Notes, on: str = "score", columns: Floats | None = None
) -> Projection:
    """Coefficients of the regressors in `designs`, one matrix for each cell; NaN for those that are collinear.

    Rows with NaN are left out. Event-time effects are added, and average zero over the treated. If the designs come
    from `columns` at the dataset's rows, pass the same array for each event time: their calibrations then covary.
    """
    with single_threaded():
        return _project(evidence, designs, notes, on, columns)


def _project(evidence: CellScores, raw: Sequence[Floats], notes: Notes, on: str, columns: Floats | None) -> Projection:
    designs, unwhiten = _standardised(evidence, raw)
    unwhiten, terms = unwhiten[: len(raw[0])], []
    pairs = zip(evidence.cells, designs, strict=True)
    if on == "score":
        parts, terms = map(list, zip(*(_score_equations(evidence, *pair, notes) for pair in pairs), strict=True))
    else:
        parts = [_catt_equations(*pair) for pair in pairs]
    stacked = MomentEquations(
        *(np.hstack([getattr(part, name) for part in parts]) for name in MomentEquations.__dataclass_fields__)
    )
    coefficients = _instrumental_variables(stacked) if on == "score" else _least_squares(stacked)
    inverse, units = np.linalg.inv(stacked.instruments @ stacked.regressors.T), evidence.data.unit[stacked.rows]
    values = np.where(unwhiten.any(axis=1), unwhiten @ coefficients, np.nan)

    def estimates(residual: Floats) -> Estimates:
        sums = np.array([np.bincount(units, row * residual, evidence.data.n_units) for row in stacked.instruments])
        return Estimates(values, unwhiten @ inverse @ sums, evidence.sampling)

    plain = estimates(residual := stacked.response - coefficients @ stacked.regressors)
    if terms and evidence.sampling.inference == "calibrated":
        plain = replace(plain, response=projection_response(evidence, raw, columns, terms, inverse, unwhiten))
        return Projection(plain, plain)
    treated, leverage = stacked.regressors.any(axis=0), stacked.leverage.copy()
    own = np.einsum("ij,ij->j", stacked.regressors[:, treated], inverse @ stacked.instruments[:, treated])
    leverage[treated] = _shared(evidence, own, units[treated], len(inverse))
    jackknifed = estimates(residual / (1 - np.minimum(leverage, _MOST_LEVERAGE)))
    return Projection(plain, jackknifed, lambda: estimates(np.ones(len(residual))))


def _shared(evidence: CellScores, leverage: Floats, units: Ints, size: int) -> Floats:
    """From rows' leverages on `size` coefficients, their unit's; or their cluster's on one coefficient, if greater."""
    own, cluster = np.bincount(units, leverage)[units], evidence.data.cluster
    return own if cluster is None else np.maximum(own, np.bincount(cluster[units], leverage)[cluster[units]] / size)


def _standardised(evidence: CellScores, designs: Sequence[Floats]) -> tuple[list[Floats], Floats]:
    """The designs with event-time effects, orthonormal among the treated, and the map back from their coefficients."""
    weights = [
        cell.signed_weight[cell.treated] * ~np.isnan(design[:, cell.treated]).any(axis=0)
        for cell, design in zip(evidence.cells, designs, strict=True)
    ]
    masses = np.array([weight.sum() for weight in weights])
    if not masses.any():
        raise DataError("No treated unit has values for all these columns. Fill them in, or leave some out.")
    dummies = evidence.events == np.unique(evidence.events[masses > 0])[1:, None]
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
    return [transform @ design for design in full], transform.T


def _score_equations(
    evidence: CellScores, cell: Scores, design: Floats, notes: Notes
) -> tuple[MomentEquations, CellTerms]:
    """Rebalance every other group on the regressors, which the fit may never have seen, and take out their trend."""
    complete = ~np.isnan(design).any(axis=0)
    design = np.where(complete, design, 0)
    treated, weight = cell.treated, evidence.data.weights_of(cell.rows)
    instruments, response = design * cell.signed_weight, cell.residual.copy()
    target = instruments[:, treated] @ design[:, treated].T
    projectors, leverage = [], np.zeros(len(weight))
    for sign, edges in zip(cell.signs[1:], pairwise(cell.edges[1:]), strict=True):
        rows = slice(*edges)
        own = design[:, rows]
        gram = Gram(own, weight[rows])
        if not evidence.overlap_noted and gram.undetermined(design[:, treated].T).any():
            notes.warn(
                "In some cells, treated units have values of these regressors that no comparison unit has. "
                "Their effects rest on the outcome model alone, and those standard errors are too small."
            )
        projector = gram.inverse @ (own * weight[rows])
        projectors.append(projector)
        each = np.einsum("ij,ij->j", own, projector)
        leverage[rows] = _shared(evidence, each, evidence.data.unit[cell.rows[rows]], max(round(each.sum()), 1))
        trend = projector @ response[rows]
        response[rows] -= trend @ own
        response[treated] += sign * (trend @ design[:, treated])
        instruments[:, rows] += (sign * target - instruments[:, rows] @ own.T) @ projector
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


def _instrumental_variables(equations: MomentEquations) -> Floats:
    from linearmodels.iv import IV2SLS

    regressors, instruments = equations.regressors.T, equations.instruments.T
    # A whole model is not needed, takes ten times as long, and fails when the residuals are all zero.
    return np.ravel(IV2SLS.estimate_parameters(regressors, equations.response[:, None], instruments, 1))


def _least_squares(equations: MomentEquations) -> Floats:
    pyfixest = import_pyfixest()
    columns = pd.DataFrame(equations.regressors.T).add_prefix("b")
    weight = (equations.instruments * equations.regressors).sum(axis=0) / np.square(equations.regressors).sum(axis=0)
    if len(columns) <= columns.shape[1]:
        raise DataError("There are no more treated units than regressors. Use fewer columns, or pool the event times.")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        frame = columns.assign(catt=equations.response, weight=weight)
        return (
            pyfixest.feols(f"catt ~ {' + '.join(columns)} - 1", frame, weights="weight", vcov="iid").coef().to_numpy()
        )
