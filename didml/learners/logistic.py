"""Propensity scores by Newton's method, on rows whose first `n_treated` are the treated."""

from dataclasses import dataclass

import numpy as np

from didml._types import Floats
from didml.learners.design import Design, Products
from didml.linalg import passes

# The index is the linear predictor, or log odds. Sums over rows are compared with the treated rows' total weight.
# Newton's method converges quadratically. Under separation the index grows by about one in each step, and the
# likelihood is flat to rounding error well within this many.
_MAX_STEPS = 100
# The square of exp(300) is still finite in double precision.
_MAX_INDEX = 300
# A row's curvature changes by at most the factor exp(change), so a Newton step that moves no index further than this
# lowers the loss, which then need not be computed.
_SAFE_CHANGE = 1.5
# Below these changes in the index, a cubic gives the exponential to twelve digits, and the Hessian is as it was.
_SMALL_CHANGE = 2e-3
_NEGLIGIBLE_CHANGE = 1e-7
# A starting index with a wider range than this comes from an outlier, and a constant is the safer start.
_WIDEST_START = 20
# Rows with extreme odds have almost no curvature, yet their directions must still be solved for. So the Hessian loses
# only the directions that are rounding error.
_HESSIAN_TOLERANCE = 1e-15
# The fit has converged when both are below these, far beyond any printed digit. The columns have a variance of one.
_STEP_TOLERANCE, _GRADIENT_TOLERANCE = 1e-10, 1e-9
# It has too when the Newton decrement, twice the gain that a step promises, is below the square of such a tolerance.
_DECREMENT_TOLERANCE = 1e-19
# A step that promises no more than rounding error, yet moves an index by this much, is heading for infinity.
_FLAT_DECREMENT, _DIVERGING_CHANGE = 1e-13, 0.1
# If a gradient of this size remains on a flat likelihood, the first-order conditions have no solution.
_UNSOLVED_GRADIENT = 1e-6
# Halving a step this often leaves 1e-12 of it. A rise in the loss below that share is rounding error.
_MAX_HALVINGS, _LOSS_ROUNDING = 40, 1e-12


@dataclass(frozen=True, eq=False)
class Propensity:
    """A fitted propensity score. A row's influence on the coefficients is ``hessian.solve(columns) * residual``."""

    odds: Floats
    residual: Floats
    hessian: Products


def fit_propensity(design: Design, weight: Floats, n_treated: int, tilting: bool = False) -> Propensity | None:
    """A logit by maximum likelihood, or by inverse probability tilting. None if the treated are separated.

    Tilting makes the odds-weighted comparison means equal the treated means. Comparison units that are unlike any
    treated unit are no obstacle: their odds tend to zero.
    """
    mass, state = weight[:n_treated].sum(), _NewtonIterate(weight, n_treated, tilting)
    change = design.fitted(design.rough_logit(weight, n_treated))
    if len(design) == len(design.columns) and np.ptp(change) > _WIDEST_START:
        change[:] = np.log(mass / weight[n_treated:].sum())
    largest, drift = np.inf, np.inf
    for _ in range(_MAX_STEPS):
        state.move(change, largest < _SMALL_CHANGE)
        if (drift := drift + largest) > _NEGLIGIBLE_CHANGE:
            hessian, drift = design.gram(state.curvature, tolerance=_HESSIAN_TOLERANCE), 0.0
        gradient = design.cross(state.residual)
        step = hessian.solve(gradient)
        if np.abs(step).max() < _STEP_TOLERANCE and np.abs(gradient).max() < _GRADIENT_TOLERANCE * mass:
            return Propensity(state.odds, state.residual, hessian)
        change, decrement = design.fitted(step), step @ gradient
        largest = _largest(change)
        if decrement <= _DECREMENT_TOLERANCE * mass or (
            decrement <= _FLAT_DECREMENT * mass and largest > _DIVERGING_CHANGE
        ):
            # Under separation the likelihood flattens while the treated units' index keeps climbing.
            separated = (
                change[:n_treated].max() > _DIVERGING_CHANGE or np.abs(gradient).max() > _UNSOLVED_GRADIENT * mass
            )
            return None if separated else Propensity(state.odds, state.residual, hessian)
        if largest > _SAFE_CHANGE and not state.shorten(change, mass):
            return None
    return None


def _largest(values: Floats) -> float:
    return float(max(values.max(), -values.min()))


class _NewtonIterate:
    """Each row's index and odds, and the first and second derivatives of its part in the objective."""

    def __init__(self, weight: Floats, n_treated: int, tilting: bool) -> None:
        self.weight, self.n_treated, self.tilting = weight, n_treated, tilting
        self.index = np.zeros(len(weight))
        self.odds, self.residual, self.curvature = (np.empty(len(weight)) for _ in range(3))

    def move(self, change: Floats, is_small: bool) -> None:
        for block in passes(len(change)):
            step, index, odds = change[block], self.index[block], self.odds[block]
            index += step
            if is_small:
                odds *= ((step * (1 / 6) + 0.5) * step + 1) * step + 1
            else:
                np.exp(index if index.max() < _MAX_INDEX else np.minimum(index, _MAX_INDEX), out=odds)
            self._differentiate(block, max(self.n_treated - block.start, 0))

    def _differentiate(self, block: slice, n_treated: int) -> None:
        odds, residual, curvature = self.odds[block], self.residual[block], self.curvature[block]
        if self.tilting:
            np.negative(np.multiply(self.weight[block], odds, out=curvature), out=residual)
            residual[:n_treated], curvature[:n_treated] = self.weight[block][:n_treated], 0
            return
        complement = 1 / (1 + odds)
        score = odds * complement
        np.multiply(np.multiply(self.weight[block], complement, out=residual), score, out=curvature)
        residual[n_treated:] *= -odds[n_treated:]

    def shorten(self, change: Floats, mass: float) -> bool:
        """Halve the change until it does not raise the loss, and say whether that came about."""
        loss = self._loss(self.index)
        for _ in range(_MAX_HALVINGS):
            if self._loss(self.index + change) <= loss + _LOSS_ROUNDING * (abs(loss) + mass):
                return True
            change /= 2
        return False

    def _loss(self, index: Floats) -> float:
        treated, other, capped = slice(self.n_treated), slice(self.n_treated, None), np.minimum(index, _MAX_INDEX)
        if self.tilting:
            return self.weight[other] @ np.exp(capped[other]) - self.weight[treated] @ index[treated]
        return self.weight @ np.log1p(np.exp(capped)) - self.weight[treated] @ capped[treated]
