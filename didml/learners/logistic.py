"""Propensity scores by Newton's method, on rows whose first `n_treated` are the treated."""

from dataclasses import dataclass

import numpy as np

from didml._types import Floats
from didml.learners.linear import Gram

_MAX_STEPS = 100


@dataclass(frozen=True, eq=False)
class Propensity:
    """A fitted score. The coefficients' influence function is ``inverse_hessian @ design * residual``."""

    odds: Floats
    residual: Floats
    inverse_hessian: Floats


def fit_propensity(design: Floats, weight: Floats, n_treated: int, tilting: bool = False) -> Propensity | None:
    """A logit by maximum likelihood, or by inverse probability tilting. None if the treated are separated.

    The design's first column is the intercept. Comparison units that are unlike any treated unit are no
    obstacle: their odds tend to zero.
    """
    objective = _tilting if tilting else _likelihood
    mass = weight[:n_treated].sum()
    index = np.full(len(weight), np.log(mass / weight[n_treated:].sum()))
    loss, odds, residual, curvature = objective(index, weight, n_treated)
    for _ in range(_MAX_STEPS):
        gradient = design @ residual
        gram = Gram(design, curvature, tolerance=1e-15)
        step = gram.inverse @ gradient
        change, decrement = step @ design, step @ gradient
        if decrement <= 1e-19 * mass or (decrement <= 1e-13 * mass and np.abs(change).max() > 0.1):
            # Under separation the likelihood flattens while the treated units' index keeps climbing.
            separated = change[:n_treated].max() > 0.1 or np.abs(gradient).max() > 1e-6 * mass
            return None if separated else Propensity(odds, residual, gram.inverse)
        for _ in range(40):
            trial = objective(index + change, weight, n_treated)
            if trial[0] <= loss + 1e-12 * (abs(loss) + mass):
                break
            change /= 2
        else:
            return None
        index += change
        loss, odds, residual, curvature = trial
    return None


def _likelihood(index: Floats, weight: Floats, n_treated: int) -> tuple[float, Floats, Floats, Floats]:
    odds = np.exp(np.minimum(index, 300))
    complement = 1 / (1 + odds)
    residual = -weight * odds * complement
    curvature = -residual * complement
    residual[:n_treated] = weight[:n_treated] * complement[:n_treated]
    loss = -weight @ np.log(complement) - weight[:n_treated] @ np.minimum(index[:n_treated], 300)
    return loss, odds, residual, curvature


def _tilting(index: Floats, weight: Floats, n_treated: int) -> tuple[float, Floats, Floats, Floats]:
    """The loss whose minimum makes odds-weighted comparison means equal the treated means."""
    odds = np.exp(np.minimum(index, 300))
    curvature = weight * odds
    curvature[:n_treated] = 0
    residual = -curvature
    residual[:n_treated] = weight[:n_treated]
    return curvature.sum() - weight[:n_treated] @ index[:n_treated], odds, residual, curvature
