"""Minimax linear balancing weights (Hirshberg and Wager 2021): equation 17 of the MLDID paper, for the ATT."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from didml._types import Floats
from didml.learners.basis import Basis
from didml.learners.features import Features
from didml.learners.levels import Levels
from didml.learners.screening import TermSelection
from didml.linalg import centred_gram

# The most effective degrees of freedom for each comparison row. The weights' variance explodes as this nears one.
_MAX_DEGREES_OF_FREEDOM_PER_ROW = 0.25
# A linear term's penalty for each row: enough to solve collinear systems, and too little to leave any imbalance.
_LINEAR_PENALTY = 1e-7
# The ridges for each row among which that cap is met: ten for each power of ten, from exact balance to almost none.
_RIDGE_GRID = np.geomspace(_LINEAR_PENALTY, 1e4, 111)
# Bounds on a nonlinear term's penalty for each row, times the root of the effective number of rows: when the outcome is
# clearly nonlinear, and when it shows no sign of that. Either way the imbalance vanishes in large samples. See
# validation/planted.py for the cost of tight balance, and validation/mldid_inference.py for the bias that is left.
_MIN_NONLINEAR_PENALTY = 0.05
_MAX_NONLINEAR_PENALTY = 50.0
# A factor level with m rows keeps the share penalty / (m + penalty) of its imbalance. Indicators are balanced almost
# exactly. Slopes within levels, and levels with few rows, are balanced loosely, to avoid extreme weights.
_TIGHT_LEVEL_PENALTY = 1e-3
_LOOSE_LEVEL_PENALTY = 0.5
# With fewer rows than this for each level, exact balance of the levels would fix most of the weights by itself.
_MIN_ROWS_PER_LEVEL = 2


class MinimaxProblem:
    """Weights that sum to one and bring the means of the columns of `design` close to `target`.

    They minimise ``sum(gamma**2 / weight) + sum((gamma @ design - target)**2 / penalty)``: the variance, plus
    the worst squared bias over functions of the columns whose coefficients have ``sum(penalty * b**2) <= 1``.
    The dual is a ridge regression with one variable for each column, and `gram` holds its cross-products.
    """

    def __init__(self, design: Floats, weight: Floats, target: Floats) -> None:
        self._design, self._weight, self._target = design, weight, target
        self._mean = weight @ design / weight.sum()
        self.gram = centred_gram(design, self._mean, weight)

    def solve(self, penalty: Floats) -> Floats:
        """The weights gamma, given a `penalty` for each column. A smaller penalty gives tighter balance."""
        dual = np.linalg.solve(self.gram + np.diag(penalty), self._target - self._mean)
        return self._weight * (1 / self._weight.sum() + self._design @ dual - self._mean @ dual)


class _MinimaxWithLevels(MinimaxProblem):
    """The same, with the levels of wide factors brought to `shares`. Their block of the dual is eliminated first."""

    def __init__(self, design: Floats, weight: Floats, target: Floats, levels: Levels, shares: Floats) -> None:
        super().__init__(design, weight, target)
        self._gaps, self._matrix = np.column_stack([np.ones(len(design)), design - target]), levels.matrix()
        weighted, ridge = sparse.csr_array(self._matrix.T.multiply(weight)), np.ones(levels.size)
        crowded = np.count_nonzero(np.diff(weighted.indptr)) > len(weight) / _MIN_ROWS_PER_LEVEL
        for codes, values in zip(levels.codes, levels.values, strict=True):
            penalty = _LOOSE_LEVEL_PENALTY if crowded or np.ptp(values) > 0 else _TIGHT_LEVEL_PENALTY
            ridge[codes] = penalty * (np.mean(values**2) or 1)
        diagonal = sparse.dia_array((ridge[None], [0]), (len(ridge),) * 2)
        solve = splu(sparse.csc_matrix(weighted @ self._matrix + diagonal), "MMD_AT_PLUS_A").solve
        between = weighted @ self._gaps
        self._explained, self._level_dual = solve(between), solve(shares)
        self._reduced_gram = (self._gaps.T * weight) @ self._gaps - between.T @ self._explained
        self._reduced_target = np.eye(len(self._reduced_gram))[0] - shares @ self._explained

    def solve(self, penalty: Floats) -> Floats:
        dual = np.linalg.solve(self._reduced_gram + np.diag(np.append(0, penalty)), self._reduced_target)
        weights = self._weight * (self._gaps @ dual + self._matrix @ (self._level_dual - self._explained @ dual))
        return weights / weights.sum()


class Balancer:
    """Weights for the `other` rows that match the `treated` rows' covariates.

    Linear terms are balanced exactly where the rows allow it. Splines and products are balanced more tightly the more
    evidence there is that the outcome depends on them.
    """

    def __init__(self, features: Features, weight: Floats, treated: slice, other: slice) -> None:
        self._features, self._treated, self._other = features, treated, other
        self._treated_share, self._weight = (
            weight[treated] / weight[treated].sum(),
            weight[other] / weight[other].mean(),
        )
        size = len(self._weight)
        if features.basis.suits(size):
            self._pose(features.basis)
            return
        # With too many terms, keep those that the linear weights leave clearly unbalanced.
        self._pose(features.linear)
        signed = np.concatenate([self._treated_share, -self.weights(0.0)])
        basis = TermSelection.linear(features, 1).with_smooth(features, np.r_[treated, other], signed[None], size).basis
        if basis.size > len(basis.mean):
            self._pose(basis)

    def _pose(self, basis: Basis) -> None:
        features, share = self._features, self._treated_share
        problem = features.design(basis, self._other), self._weight, share @ features.design(basis, self._treated)
        self._is_linear = np.arange(basis.size) < len(basis.mean)
        if (levels := features.levels) is None:
            self._problem = MinimaxProblem(*problem)
        else:
            level_shares = share @ levels.take(self._treated).matrix()
            self._problem = _MinimaxWithLevels(*problem, levels.take(self._other), level_shares)
        self._ridge = _ridge_within_freedom(self._problem.gram, len(self._weight))

    def weights(self, reliability: float) -> Floats:
        """The weights, which sum to one. `reliability` is that of the outcome's nonlinear part, from 0 to 1.

        A ridge penalty of (1 - r) / r for each row removes the share r of a standardised term's imbalance.
        """
        bounds = (
            np.array([_MIN_NONLINEAR_PENALTY, _MAX_NONLINEAR_PENALTY])
            * np.linalg.norm(self._weight)
            / self._weight.sum()
        )
        nonlinear = np.clip((1 - reliability) / reliability, *bounds) if reliability > 0 else bounds[1]
        return self._problem.solve(
            len(self._weight) * np.where(self._is_linear, _LINEAR_PENALTY, nonlinear) + self._ridge
        )


def _ridge_within_freedom(gram: Floats, n_rows: int) -> float:
    """The smallest ridge r at which the degrees of freedom, ``sum(d / (d + r))`` over eigenvalues d, meet their cap."""
    allowed = _MAX_DEGREES_OF_FREEDOM_PER_ROW * (n_rows - 1)
    if len(gram) <= allowed:
        return 0.0
    values = np.maximum(np.linalg.eigvalsh(gram), 0)
    ridges = n_rows * _RIDGE_GRID
    freedom = (values / (values + ridges[:, None])).sum(axis=1)
    return float(ridges[np.count_nonzero(freedom[:-1] > allowed)])
