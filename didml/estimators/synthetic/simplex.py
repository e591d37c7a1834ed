"""Ridge regression on the simplex, solved exactly.

Both solvers minimise ``|gaps @ w|^2 + penalty * sum(w^2 / prior)`` over weights w of zero or more that sum to one.
Each column of `gaps` is a candidate less the target.
"""

import numpy as np

from didml._types import Floats
from didml.errors import DataError

# With more candidates than this, the dual problem is faster. It affects no result.
_MOST_PRIMAL = 80
# Both methods end after finitely many steps, usually under twenty. These limits only rule out an endless loop.
_MOST_STEPS, _MOST_HALVINGS = 500, 60
# A Newton step that promises less than this share of the objective is rounding error.
_SETTLED = 1e-14


def simplex_ridge(gaps: Floats, penalty: float, prior: Floats) -> Floats:
    """The weights, by the faster method. The penalty must not be tiny beside the gaps: see `primal_weights`."""
    if gaps.shape[1] <= _MOST_PRIMAL or not penalty:
        return primal_weights(gaps, penalty, prior)
    return dual_weights(gaps, penalty, prior)


def primal_weights(gaps: Floats, penalty: float, prior: Floats) -> Floats:
    """By non-negative least squares, which suits few candidates and any penalty.

    The objective is ``|D w|^2`` for one matrix D. Any x of zero or more is a multiple of some weights, so those of the
    x that minimises ``|D x|^2 + (sum(x) - 1)^2`` solve the problem.
    """
    from scipy.optimize import nnls

    size = len(prior)
    if size == 1 or not gaps.any():
        return prior / prior.sum()
    gaps = np.asarray(np.linalg.qr(gaps, mode="r")) if len(gaps) > 2 * size else gaps
    stacked = np.vstack([gaps, np.diag(np.sqrt(penalty / prior))])
    design = np.vstack([stacked / np.sqrt(np.square(stacked).sum(axis=0).mean()), np.ones(size)])
    solution = nnls(design, np.append(np.zeros(len(stacked)), 1), maxiter=_MOST_STEPS * size)[0]
    return solution / solution.sum()


def dual_weights(gaps: Floats, penalty: float, prior: Floats) -> Floats:
    """By Newton's method on the dual, which has one variable for each row of `gaps` and one for the weights' sum.

    With B the scaled gaps above a row of ones, the weights are ``prior * max(B'm, 0)``. The dual objective is
    quadratic for each set of positive weights, so a full step that keeps the set ends at the exact solution.
    """
    total = prior.sum()
    design, prior = np.vstack([gaps * np.sqrt(total / penalty), np.ones(len(prior))]), prior / total
    ridge = np.append(np.ones(len(gaps)), 0)
    target = 1 - ridge

    def objective(point: Floats) -> float:
        return float(ridge @ point**2 + prior @ np.maximum(point @ design, 0) ** 2) / 2 - float(point[-1])

    multipliers = target.copy()
    for _ in range(_MOST_STEPS):
        index = multipliers @ design
        active = index > 0 if index.max() > 0 else index == index.max()
        hessian = (design[:, active] * prior[active]) @ design[:, active].T + np.diag(ridge)
        step, value = np.linalg.solve(hessian, target) - multipliers, objective(multipliers)
        index = (multipliers + step) @ design
        if np.array_equal(index > 0, active) or step @ hessian @ step <= _SETTLED * abs(value):
            weights = prior * np.maximum(index, 0)
            return weights / weights.sum()
        for _ in range(_MOST_HALVINGS):
            if objective(multipliers + step) < value:
                break
            step /= 2
        multipliers += step
    raise DataError("The unit weights did not converge. Check the outcome for extreme values, or take its log.")
