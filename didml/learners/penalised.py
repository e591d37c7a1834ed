"""Ridge regression with a penalty for each group of columns, learned from the data.

Each group's penalty is reset to ``threshold * error variance * degrees of freedom / squared norm of its coefficients``
until it converges. For orthogonal columns this multiplies a coefficient by ``max(0, 1 - threshold / t**2)``, as the
non-negative garrotte does. Strong terms are barely shrunk, since that bias would leave confounding, and weak ones are
dropped. The folds' regressions are solved together, from cross-products that are summed once for each fold.
"""

import functools
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from didml._types import Floats, Ints, Mask
from didml.learners.fold_regressions import FoldRegressions
from didml.linalg import centred_gram

# The penalties are updated at most this often, which bounds the time. They have converged when no coefficient moves by
# more than a fifth of its selection threshold; the tolerance is the square of that.
_MAX_PENALTY_UPDATES = 8
_PENALTY_TOLERANCE = 0.04
# A group with fewer degrees of freedom is shrunk almost to zero, and is dropped to make the next solve smaller.
_MIN_DEGREES_OF_FREEDOM = 0.03
# Nonlinear terms have already passed a screening test, so their threshold allows for at most this many comparisons.
_MAX_COMPARISONS = 20
# The pilot's ridge for each unit of weight is a floor that solves collinear systems, plus this multiple of
# (columns / rows)**3, which matters only when the columns are nearly as many as the rows. In the designs of
# validation/constants.py, halving or doubling it changes the errors by under 0.1%.
_PILOT_RIDGE_FLOOR = 1e-7
_PILOT_RIDGE = 0.1
# The residual variance is divided by (1 - degrees of freedom / rows) to this power, between the unbiased estimate's 1
# and generalised cross-validation's 2. The floor on that share keeps the variance finite in a saturated fit.
_VARIANCE_CORRECTION_POWER = 1.5
_MIN_RESIDUAL_SHARE = 0.05
# A column's sum of squares is rounding error below these shares of the columns' mean and of the total weight.
_ROUNDING_OF_COLUMNS, _ROUNDING_OF_WEIGHT = 1e-9, 1e-13

# The pilot logit is only a starting point, so it takes few Newton steps. It stops earlier once a step moves the log
# odds by less than the tolerance, in mean square.
_NEWTON_STEPS = 3
_NEWTON_TOLERANCE = 0.1
# Each step that matches the mean probability to the observed share removes most of the remaining gap.
_INTERCEPT_STEPS = 3
# The logit's ridge is a standard normal prior on each slope. Beyond this many columns it tightens in proportion, so
# that the prior variance of the log odds stops growing.
_COLUMNS_AT_UNIT_PRIOR = 30
# A spline's knot terms are highly correlated and overfit easily, so their ridge starts this many times as large.
_SPLINE_RIDGE_FACTOR = 10.0
# No row's working response lies further than this from its log odds, or Newton steps overshoot when a class is rare.
_MAX_WORKING_RESIDUAL = 8.0
# Log odds are clipped at probabilities of 6 in a million, so that odds stay finite under separation.
MAX_LOG_ODDS = 12.0
# Far beyond that, a second limit only prevents overflow.
_MAX_EXPONENT = 30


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
        """For each column, the F statistic that one in m irrelevant groups exceeds, and at least 1.

        m is the number of linear groups for a linear column, and of nonlinear groups for the others.
        """
        sizes, family = np.bincount(self.groups)[self.groups].tolist(), min(self.n_nonlinear, _MAX_COMPARISONS)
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

    def weighted_residuals(self, slopes: Floats) -> Floats:
        """The weighted residuals."""
        fitted = self.fitted(slopes)
        fitted *= self.regressions.weights
        return np.subtract(self.regressions.weighted_target, fitted, out=fitted)

    def pilot_penalty(self, allowed: Mask) -> Floats:
        """The pilot fit's ridge, by regression and column."""
        crowding = allowed.sum(axis=1) / self.regressions.sizes
        ridge = self.regressions.masses * (_PILOT_RIDGE_FLOOR + _PILOT_RIDGE * crowding**3)
        return ridge[:, None] * np.ones(allowed.shape)


def pilot_residuals(design: Floats, regressions: FoldRegressions) -> Floats:
    """The weighted residuals of a pilot ridge regression, in which screening looks for omitted terms."""
    if regressions.binary:
        index = _common_logit(design, regressions, np.full(design.shape[1], _logit_ridge(regressions, design.shape[1])))
        return regressions.weighted_target - regressions.weights * special.expit(index)
    moments, allowed = _Moments(design, regressions), np.ones((len(regressions.uses), design.shape[1]), dtype=bool)
    return moments.weighted_residuals(_ridge(moments.gram, moments.moment, moments.pilot_penalty(allowed), allowed)[0])


def fit_least_squares(design: Floats, regressions: FoldRegressions, columns: Columns) -> tuple[Floats, Floats]:
    """By regression: the intercept and then the coefficients; and the weighted residuals."""
    moments = _Moments(design, regressions)
    penalty = moments.pilot_penalty(columns.allowed)
    slopes, freedom = _ridge(moments.gram, moments.moment, penalty, columns.allowed)
    squares = moments.weighted_residuals(slopes) ** 2
    free = np.maximum(1 - (freedom.sum(axis=1) + 1) / regressions.sizes, _MIN_RESIDUAL_SHARE)
    noise = (squares.sum(axis=1) / regressions.masses / free**_VARIANCE_CORRECTION_POWER)[:, None]
    if regressions.heteroskedastic:
        # Otherwise a few heavy or noisy rows on one column would pass for a strong signal.
        sandwich = squares @ (design - moments.column_means.mean(axis=0)) ** 2
        noise = np.maximum(noise, sandwich / np.maximum(np.einsum("ijj->ij", moments.gram), penalty))
    slopes = _shrink(moments, noise, penalty, columns)
    return moments.with_intercept(slopes), moments.weighted_residuals(slopes)


def fit_logit(design: Floats, regressions: FoldRegressions, columns: Columns) -> tuple[Floats, Floats]:
    """As `fit_least_squares`, for the log odds. Each regression takes one Newton step from a pilot on all the rows."""
    groups, ridge = columns.groups, _logit_ridge(regressions, design.shape[1])
    penalty = np.where(np.bincount(groups)[groups] > 1, _SPLINE_RIDGE_FACTOR, 1.0) * ridge
    response, weight = working_response(
        _common_logit(design, regressions, penalty), regressions.target, regressions.weight
    )
    moments = _Moments(
        design, replace(regressions, weight=weight, weighted_target=regressions.trains * (weight * response))
    )
    noise = (regressions.weights @ regressions.weight / regressions.masses)[:, None]
    slopes = _shrink(moments, noise, penalty * np.ones(columns.allowed.shape), columns)
    coefficients, odds_against = (
        moments.with_intercept(slopes),
        np.exp(-np.clip(moments.fitted(slopes), -_MAX_EXPONENT, _MAX_EXPONENT)),
    )
    # Move each intercept to where the mean probability is the observed share.
    for _ in range(_INTERCEPT_STEPS):
        expected = regressions.weights / (1 + odds_against)
        shift = special.logit(regressions.means) - special.logit(expected.sum(axis=1) / regressions.masses)
        coefficients[:, 0] += shift
        odds_against *= np.exp(-shift)[:, None]
    return coefficients, regressions.weighted_target - expected


def _logit_ridge(regressions: FoldRegressions, n_columns: int) -> float:
    return float(
        regressions.weight @ regressions.weight / regressions.weight.sum() * max(1, n_columns / _COLUMNS_AT_UNIT_PRIOR)
    )


def _common_logit(design: Floats, regressions: FoldRegressions, penalty: Floats) -> Floats:
    """The log odds from Newton steps under a ridge, on every fold."""
    index = np.full(len(design), special.logit(np.average(regressions.target, weights=regressions.weight)))
    for _ in range(_NEWTON_STEPS):
        response, weight = working_response(index, regressions.target, regressions.weight)
        centre, mean = weight @ design / weight.sum(), weight @ response / weight.sum()
        gram = centred_gram(design, centre, weight) + np.diag(penalty)
        slopes = np.linalg.solve(gram, (weight * (response - mean)) @ design)
        start, index = index, design @ slopes + (mean - centre @ slopes)
        if weight @ (index - start) ** 2 < _NEWTON_TOLERANCE * weight.sum():
            break
    return index


def working_response(index: Floats, target: Floats, weight: Floats) -> tuple[Floats, Floats]:
    """The outcome and weights of the least-squares problem that approximates a logit near `index`."""
    index = np.clip(index, -MAX_LOG_ODDS, MAX_LOG_ODDS)
    probability = special.expit(index)
    curvature = logit_curvature(probability, target)
    return index + (target - probability) / curvature, weight * curvature


def logit_curvature(probability: Floats, target: Floats) -> Floats:
    """The second derivative of the logit loss, p (1 - p), with a floor that bounds the working residuals."""
    return np.maximum(probability * (1 - probability), np.abs(target - probability) / _MAX_WORKING_RESIDUAL)


def _ridge(gram: Floats, moment: Floats, penalty: Floats, active: Mask) -> tuple[Floats, Floats]:
    """The coefficients of the active columns, and their degrees of freedom."""
    penalised = gram * (active[:, :, None] & active[:, None, :])
    np.einsum("ijj->ij", penalised)[:] += penalty
    inverse = np.linalg.inv(penalised)
    return np.einsum("ijk,ik->ij", inverse, moment * active), (1 - penalty * np.einsum("ijj->ij", inverse)) * active


def _shrink(moments: _Moments, noise: Floats, penalty: Floats, columns: Columns) -> Floats:
    """The coefficients after updating the penalties as the module describes. `noise` is the error variance."""
    gram, moment, scaled_threshold = moments.gram, moments.moment, columns.thresholds() * noise
    squares = np.einsum("ijj->ij", gram)
    floor = np.maximum(_ROUNDING_OF_COLUMNS * squares.mean(axis=1), _ROUNDING_OF_WEIGHT * moments.regressions.masses)[
        :, None
    ]
    active, kept = columns.allowed & (squares > floor), np.arange(gram.shape[1])
    together = (columns.groups[:, None] == columns.groups).astype(float)
    slopes = np.zeros(moment.shape)
    for _ in range(_MAX_PENALTY_UPDATES):
        if not (alive := active.any(axis=0)).all():
            kept, together, gram = kept[alive], together[alive][:, alive], gram[:, alive][:, :, alive]
            moment, scaled_threshold, penalty, active = (
                moment[:, alive],
                scaled_threshold[:, alive],
                penalty[:, alive],
                active[:, alive],
            )
        current, freedom = _ridge(gram, moment, penalty, active)
        freedom, norm = freedom @ together, current**2 @ together
        settled = ((current - slopes[:, kept]) ** 2 * squares[:, kept] <= _PENALTY_TOLERANCE * scaled_threshold).all()
        slopes[:] = 0
        slopes[:, kept] = current
        if settled:
            break
        active &= (freedom > _MIN_DEGREES_OF_FREEDOM) & (norm > 0)
        penalty = np.maximum(scaled_threshold * freedom / np.where(active, norm, np.inf), floor)
    return slopes
