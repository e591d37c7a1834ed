"""Ridge regression with a penalty for each group of columns, learned from the data.

Each group's penalty is reset to ``threshold * noise * degrees of freedom / squared norm`` until it settles.
For orthogonal columns this multiplies a coefficient by ``1 - threshold / t^2``, or drops it: strong terms
keep their size, as bias from shrinkage would confound, and weak ones go. Designs have one row for each point.
A regressions's regressions are solved side by side, from cross-products that are summed once for each fold.
"""

import functools
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from didml._types import Floats, Ints, Mask
from didml.learners.fold_regressions import FoldRegressions
from didml.linalg import centred_gram

_ITERATIONS = 8
_LARGEST_FAMILY = 20
_NEWTON_STEPS = 3
# A Newton step that moves the log odds by less than this, in mean square, started close enough.
_SETTLED = 0.1
MAX_INDEX = 12.0


@dataclass(frozen=True, eq=False)
class Columns:
    """The group of each column, and by regression which columns it may use.

    The first `n_linear` are linear. The others were picked from `n_nonlinear` groups.
    """

    groups: Ints
    n_linear: int
    n_nonlinear: int
    allowed: Mask

    def thresholds(self) -> Floats:
        """The mean squared t statistic that one useless group of the column's family exceeds, on average."""
        sizes, family = np.bincount(self.groups)[self.groups].tolist(), min(self.n_nonlinear, _LARGEST_FAMILY)
        return np.array(
            [_threshold(size, self.n_linear if at < self.n_linear else family) for at, size in enumerate(sizes)]
        )


@functools.cache
def _threshold(size: int, family: int) -> float:
    return max(float(special.chdtri(size, 1 / family)) / size, 1.0)


class _Moments:
    """By regression: the columns' means, and their cross-products with each other and with the target."""

    def __init__(self, design: Floats, regressions: FoldRegressions) -> None:
        centre = regressions.weight @ design / regressions.weight.sum()
        grams = np.array([centred_gram(design[part], centre, regressions.weight[part]) for part in regressions.folds])
        sums = regressions.uses @ np.array([regressions.weight[part] @ design[part] for part in regressions.folds])
        self.regressions, self.design, self.column_means = regressions, design, sums / regressions.masses[:, None]
        shift = (self.column_means - centre) * np.sqrt(regressions.masses)[:, None]
        self.gram = np.tensordot(regressions.uses, grams, 1) - shift[:, :, None] * shift[:, None, :]
        self.moment = regressions.centred_weighted_target @ design

    def with_intercept(self, slopes: Floats) -> Floats:
        return np.column_stack([self.regressions.means - (self.column_means * slopes).sum(axis=1), slopes])

    def fitted(self, slopes: Floats) -> Floats:
        fitted = slopes @ self.design.T
        fitted += self.with_intercept(slopes)[:, :1]
        return fitted

    def signal(self, slopes: Floats) -> Floats:
        """The weighted residuals."""
        fitted = self.fitted(slopes)
        fitted *= self.regressions.weights
        return np.subtract(self.regressions.weighted_target, fitted, out=fitted)

    def light_penalty(self, allowed: Mask) -> Floats:
        """Almost none while the columns are few beside the rows."""
        crowding = allowed.sum(axis=1) / self.regressions.sizes
        return (self.regressions.masses * (1e-7 + 0.1 * crowding**3))[:, None] * np.ones(allowed.shape)


def rough_signal(design: Floats, regressions: FoldRegressions) -> Floats:
    """The weighted residuals of a plain ridge, which show what the columns miss."""
    if regressions.binary:
        index = _common_logit(design, regressions, np.full(design.shape[1], _logit_ridge(regressions, design.shape[1])))
        return regressions.weighted_target - regressions.weights * special.expit(index)
    moments, allowed = _Moments(design, regressions), np.ones((len(regressions.uses), design.shape[1]), dtype=bool)
    return moments.signal(_ridge(moments.gram, moments.moment, moments.light_penalty(allowed), allowed)[0])


def fit_least_squares(design: Floats, regressions: FoldRegressions, columns: Columns) -> tuple[Floats, Floats]:
    """By regression: the intercept and then the coefficients; and the weighted residuals."""
    moments = _Moments(design, regressions)
    penalty = moments.light_penalty(columns.allowed)
    slopes, freedom = _ridge(moments.gram, moments.moment, penalty, columns.allowed)
    squares = moments.signal(slopes) ** 2
    free = np.maximum(1 - (freedom.sum(axis=1) + 1) / regressions.sizes, 0.05)
    noise = (squares.sum(axis=1) / regressions.masses / free**1.5)[:, None]
    if regressions.heteroskedastic:
        # Otherwise a few heavy or noisy rows on one column would pass for a strong signal.
        sandwich = squares @ (design - moments.column_means.mean(axis=0)) ** 2
        noise = np.maximum(noise, sandwich / np.maximum(np.einsum("ijj->ij", moments.gram), penalty))
    slopes = _shrink(moments, noise, penalty, columns)
    return moments.with_intercept(slopes), moments.signal(slopes)


def fit_logit(design: Floats, regressions: FoldRegressions, columns: Columns) -> tuple[Floats, Floats]:
    """The same for the log odds. From a ridge on all the rows, each regression takes one Newton step on its own."""
    groups, ridge = columns.groups, _logit_ridge(regressions, design.shape[1])
    penalty = np.where(np.bincount(groups)[groups] > 1, 10.0, 1.0) * ridge
    response, weight = working_response(
        _common_logit(design, regressions, penalty), regressions.target, regressions.weight
    )
    moments = _Moments(
        design, replace(regressions, weight=weight, weighted_target=regressions.trains * (weight * response))
    )
    noise = (regressions.weights @ regressions.weight / regressions.masses)[:, None]
    slopes = _shrink(moments, noise, penalty * np.ones(columns.allowed.shape), columns)
    coefficients, odds_against = moments.with_intercept(slopes), np.exp(-np.clip(moments.fitted(slopes), -30, 30))
    # Move each intercept to where the mean probability is the observed share.
    for _ in range(3):
        expected = regressions.weights / (1 + odds_against)
        shift = special.logit(regressions.means) - special.logit(expected.sum(axis=1) / regressions.masses)
        coefficients[:, 0] += shift
        odds_against *= np.exp(-shift)[:, None]
    return coefficients, regressions.weighted_target - expected


def _logit_ridge(regressions: FoldRegressions, n_columns: int) -> float:
    return float(regressions.weight @ regressions.weight / regressions.weight.sum() * max(1, n_columns / 30))


def _common_logit(design: Floats, regressions: FoldRegressions, penalty: Floats) -> Floats:
    """The log odds from Newton steps under a ridge, on every fold."""
    index = np.full(len(design), special.logit(np.average(regressions.target, weights=regressions.weight)))
    for _ in range(_NEWTON_STEPS):
        response, weight = working_response(index, regressions.target, regressions.weight)
        centre, mean = weight @ design / weight.sum(), weight @ response / weight.sum()
        gram = centred_gram(design, centre, weight) + np.diag(penalty)
        slopes = np.linalg.solve(gram, (weight * (response - mean)) @ design)
        start, index = index, design @ slopes + (mean - centre @ slopes)
        if weight @ (index - start) ** 2 < _SETTLED * weight.sum():
            break
    return index


def working_response(index: Floats, target: Floats, weight: Floats) -> tuple[Floats, Floats]:
    """The outcome and weights of the least-squares problem that approximates a logit near `index`."""
    index = np.clip(index, -MAX_INDEX, MAX_INDEX)
    probability = special.expit(index)
    # A floor on the curvature shortens steps that would overshoot when one class is rare.
    curvature = np.maximum(probability * (1 - probability), np.abs(target - probability) / 8)
    return index + (target - probability) / curvature, weight * curvature


def _ridge(gram: Floats, moment: Floats, penalty: Floats, active: Mask) -> tuple[Floats, Floats]:
    """The coefficients of the active columns, and their degrees of freedom."""
    penalised = gram * (active[:, :, None] & active[:, None, :])
    np.einsum("ijj->ij", penalised)[:] += penalty
    inverse = np.linalg.inv(penalised)
    return np.einsum("ijk,ik->ij", inverse, moment * active), (1 - penalty * np.einsum("ijj->ij", inverse)) * active


def _shrink(moments: _Moments, noise: Floats, penalty: Floats, columns: Columns) -> Floats:
    gram, moment, price = moments.gram, moments.moment, columns.thresholds() * noise
    squares = np.einsum("ijj->ij", gram)
    floor = np.maximum(1e-9 * squares.mean(axis=1), 1e-13 * moments.regressions.masses)[:, None]
    active, kept = columns.allowed & (squares > floor), np.arange(gram.shape[1])
    together = (columns.groups[:, None] == columns.groups).astype(float)
    slopes = np.zeros(moment.shape)
    for _ in range(_ITERATIONS):
        if not (alive := active.any(axis=0)).all():
            kept, together, gram = kept[alive], together[alive][:, alive], gram[:, alive][:, :, alive]
            moment, price, penalty, active = moment[:, alive], price[:, alive], penalty[:, alive], active[:, alive]
        current, freedom = _ridge(gram, moment, penalty, active)
        freedom, norm = freedom @ together, current**2 @ together
        # Moves of a fifth of a standard error are not worth another round.
        settled = ((current - slopes[:, kept]) ** 2 * squares[:, kept] <= 0.04 * price).all()
        slopes[:] = 0
        slopes[:, kept] = current
        if settled:
            break
        active &= (freedom > 0.03) & (norm > 0)
        penalty = np.maximum(price * freedom / np.where(active, norm, np.inf), floor)
    return slopes
