"""Local least squares from averaged moments: the one solver behind relabelling, prediction and variances.

A moment vector packs the normal equations ``A theta = b``: for each regressor i, ``b[i]`` and then ``A[i, :i + 1]``.
The equations of the first few regressors are therefore a prefix of the vector.
"""

import numpy as np

from didml._types import Floats, Ints
from didml.learners.forest.kernels.compiled import kernel

# A regressor is collinear if those before it leave less than this share of its sum of squares, which is rounding error.
_COLLINEAR = 1e-9


@kernel
def factorise(moments: Floats, target: Floats, work: Floats) -> None:
    """Put A's Cholesky factor L in `work`, with its diagonal inverted, above the rows ``L^-1 b`` and ``L^-1 target``.

    A collinear regressor gets a zero on the diagonal, which leaves it out of every solution.
    """
    k = len(target)
    at = 0
    for i in range(k):
        for j in range(i):
            value = moments[at + 1 + j]
            for m in range(j):
                value -= work[i, m] * work[j, m]
            work[i, j] = value * work[j, j]
        diagonal = moments[at + 1 + i]
        pivot, outcome, aim = diagonal, moments[at], target[i]
        for m in range(i):
            pivot -= work[i, m] * work[i, m]
            outcome -= work[i, m] * work[k, m]
            aim -= work[i, m] * work[k + 1, m]
        inverse = 1.0 / np.sqrt(pivot) if pivot > _COLLINEAR * diagonal else 0.0
        work[i, i], work[k, i], work[k + 1, i] = inverse, outcome * inverse, aim * inverse
        at += i + 2


@kernel
def gradient(work: Floats, out: Floats) -> None:
    """From a factorisation, the vector whose product with any moments is their influence on ``target' theta``.

    That influence is ``target' A^-1 (b_i - A_i theta)``, equation 8 of Athey, Tibshirani and Wager. The last two rows
    of `work` become theta and ``A^-1 target``.
    """
    k = work.shape[1]
    for row in range(k, k + 2):
        for i in range(k - 1, -1, -1):
            value = work[row, i]
            for m in range(i + 1, k):
                value -= work[m, i] * work[row, m]
            work[row, i] = value * work[i, i]
    at = 0
    for i in range(k):
        out[at] = work[k + 1, i]
        for j in range(i):
            out[at + 1 + j] = -work[k + 1, i] * work[k, j] - work[k + 1, j] * work[k, i]
        out[at + 1 + i] = -work[k + 1, i] * work[k, i]
        at += i + 2


@kernel
def solve_rows(
    moments: Floats, targets: Floats, parents: Ints, effect: int, penalty: float, gradients: Floats, duals: Floats
) -> Floats:
    """Each row's ``target' theta`` from its first 1, 2, ... regressors; missing where `effect` is not identified.

    Regressors after `effect` are slopes, with a ridge of `penalty` times the mean square of their parent regressor.
    `gradients` and `duals` (``A^-1 target``) are filled unless they are empty.
    """
    n, k = targets.shape
    estimates = np.empty((n, k))
    work, ridged = np.zeros((k + 2, k)), np.empty(k * (k + 3) // 2)
    for row in range(n):
        for m in range(len(ridged)):
            ridged[m] = moments[row, m]
        for i in range(effect + 1, k):
            ridged[i * (i + 5) // 2 + 1] += penalty * ridged[parents[i] * (parents[i] + 5) // 2 + 1]
        factorise(ridged, targets[row], work)
        total = 0.0 if work[effect, effect] > 0 else np.nan
        for i in range(k):
            total += work[k, i] * work[k + 1, i]
            estimates[row, i] = total
        if len(gradients):
            gradient(work, gradients[row])
            for i in range(k):
                duals[row, i] = work[k + 1, i]
    return estimates
