"""Propensity scores by Newton's method, on rows whose first `n_treated` are the treated."""

from dataclasses import dataclass

import numpy as np

from didml._types import Floats
from didml.learners.design import Design, Products
from didml.linalg import passes

_MAX_STEPS = 100
_MAX_INDEX = 300
# A row's curvature changes by at most the factor exp(change), so a Newton step that moves no index further than this
# lowers the loss, which then need not be computed.
_SAFE = 1.5
# Below these changes in the index, a cubic gives the exponential to twelve digits, and the Hessian is as it was.
_SMALL = 2e-3
_NEGLIGIBLE = 1e-7


@dataclass(frozen=True, eq=False)
class Propensity:
    """A fitted score. A row's influence on the coefficients is ``hessian.solve(columns) * residual``."""

    odds: Floats
    residual: Floats
    hessian: Products


def fit_propensity(design: Design, weight: Floats, n_treated: int, tilting: bool = False) -> Propensity | None:
    """A logit by maximum likelihood, or by inverse probability tilting. None if the treated are separated.

    Tilting makes the odds-weighted comparison means equal the treated means. Comparison units that are unlike any
    treated unit are no obstacle: their odds tend to zero.
    """
    mass, state = weight[:n_treated].sum(), _State(weight, n_treated, tilting)
    change = design.fitted(design.rough_logit(weight, n_treated))
    if len(design) == len(design.columns) and np.ptp(change) > 20:
        # The discriminant suits no outlier.
        change[:] = np.log(mass / weight[n_treated:].sum())
    largest, drift = np.inf, np.inf
    for _ in range(_MAX_STEPS):
        state.move(change, largest < _SMALL)
        if (drift := drift + largest) > _NEGLIGIBLE:
            hessian, drift = design.gram(state.curvature, tolerance=1e-15), 0.0
        gradient = design.cross(state.residual)
        step = hessian.solve(gradient)
        if np.abs(step).max() < 1e-10 and np.abs(gradient).max() < 1e-9 * mass:
            return Propensity(state.odds, state.residual, hessian)
        change, decrement = design.fitted(step), step @ gradient
        largest = _largest(change)
        if decrement <= 1e-19 * mass or (decrement <= 1e-13 * mass and largest > 0.1):
            # Under separation the likelihood flattens while the treated units' index keeps climbing.
            separated = change[:n_treated].max() > 0.1 or np.abs(gradient).max() > 1e-6 * mass
            return None if separated else Propensity(state.odds, state.residual, hessian)
        if largest > _SAFE and not state.shorten(change, mass):
            return None
    return None


def _largest(values: Floats) -> float:
    return float(max(values.max(), -values.min()))


class _State:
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
        for _ in range(40):
            if self._loss(self.index + change) <= loss + 1e-12 * (abs(loss) + mass):
                return True
            change /= 2
        return False

    def _loss(self, index: Floats) -> float:
        treated, other, capped = slice(self.n_treated), slice(self.n_treated, None), np.minimum(index, _MAX_INDEX)
        if self.tilting:
            return self.weight[other] @ np.exp(capped[other]) - self.weight[treated] @ index[treated]
        return self.weight @ np.log1p(np.exp(capped)) - self.weight[treated] @ capped[treated]
