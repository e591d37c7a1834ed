"""Ridge regression with a penalty for each group of columns, learned from the data.

Each group's penalty is reset to ``threshold * noise * degrees of freedom / squared norm`` until it settles.
For orthogonal columns this multiplies a coefficient by ``1 - threshold / t^2``, or drops it: strong terms
keep their size, as bias from shrinkage would confound, and weak ones go. Designs have one row for each point.
"""

import functools

import numpy as np
from scipy import special
from scipy.linalg import lapack

from didml._types import Floats, Ints
from didml.learners.linear import centred_gram

_ITERATIONS = 12
_NEWTON_STEPS = 4
MAX_INDEX = 12.0


def group_thresholds(groups: Ints, n_linear: int) -> Floats:
    """For each group, the mean squared t statistic that one useless group of its family exceeds, on average."""
    sizes = np.bincount(groups)
    family = np.where(np.arange(len(sizes)) < n_linear, n_linear, len(sizes) - n_linear)
    return np.array([_threshold(*pair) for pair in zip(sizes.tolist(), family.tolist(), strict=True)])


@functools.cache
def _threshold(size: int, family: int) -> float:
    return max(float(special.chdtri(size, 1 / family)) / size, 1.0)


def fit_least_squares(design: Floats, target: Floats, weight: Floats, groups: Ints, thresholds: Floats) -> Floats:
    """The intercept, then the coefficients."""
    gram, moment, column_mean, target_mean = _moments(design, target, weight)
    penalty = _light_penalty(gram, weight)
    inverse = _inverse(gram, penalty)
    start = inverse @ moment
    residual = target - target_mean - (design @ start - column_mean @ start)
    free = max(1 - (np.sum(inverse * gram) + 1) / len(target), 0.05)
    noise = np.sum((weight * residual) ** 2) / weight.sum() / free**1.5
    coefficients = _shrink(gram, moment, noise, penalty, groups, thresholds)
    return np.concatenate([[target_mean - column_mean @ coefficients], coefficients])


def fit_logit(design: Floats, target: Floats, weight: Floats, groups: Ints, thresholds: Floats) -> Floats:
    """The same for the log odds: Newton steps under a ridge, the last of them under the learned penalties."""
    share = np.average(target, weights=weight)
    index = np.full(len(target), special.logit(share))
    noise = weight @ weight / weight.sum()
    ridge = np.where(np.bincount(groups)[groups] > 1, 10.0, 1.0) * noise * max(1, design.shape[1] / 30)
    for step in range(_NEWTON_STEPS):
        gram, moment, column_mean, target_mean = _moments(design, *working_response(index, target, weight))
        if step < _NEWTON_STEPS - 1:
            coefficients = _inverse(gram, ridge) @ moment
        else:
            coefficients = _shrink(gram, moment, noise, ridge, groups, thresholds)
        fitted, intercept = design @ coefficients, target_mean - column_mean @ coefficients
        index = fitted + intercept
    return np.concatenate([[_calibrate(fitted, intercept, share, weight)], coefficients])


def working_response(index: Floats, target: Floats, weight: Floats) -> tuple[Floats, Floats]:
    """The outcome and weights of the least-squares problem that approximates a logit near `index`."""
    index = np.clip(index, -MAX_INDEX, MAX_INDEX)
    probability = special.expit(index)
    # A floor on the curvature shortens steps that would overshoot when one class is rare.
    curvature = np.maximum(probability * (1 - probability), np.abs(target - probability) / 8)
    return index + (target - probability) / curvature, weight * curvature


def _calibrate(index: Floats, intercept: float, share: float, weight: Floats) -> float:
    """The intercept at which the mean probability is the observed share."""
    for _ in range(3):
        mean = np.average(special.expit(np.clip(index + intercept, -MAX_INDEX, MAX_INDEX)), weights=weight)
        intercept += special.logit(share) - special.logit(mean)
    return intercept


def _moments(design: Floats, target: Floats, weight: Floats) -> tuple[Floats, Floats, Floats, float]:
    mass = weight.sum()
    column_mean, target_mean = weight @ design / mass, weight @ target / mass
    moment = (weight * (target - target_mean)) @ design
    return centred_gram(design, column_mean, weight), moment, column_mean, target_mean


def _light_penalty(gram: Floats, weight: Floats) -> Floats:
    """Almost none while the columns are few beside the rows."""
    crowding = len(gram) / len(weight)
    return np.full(len(gram), weight.sum() * (1e-7 + 0.1 * crowding**3))


def _inverse(gram: Floats, penalty: Floats) -> Floats:
    penalised = gram.copy()
    penalised.flat[:: len(gram) + 1] += penalty
    factor, _ = lapack.dpotrf(penalised, lower=True)
    root, _ = lapack.dtrtri(factor, lower=True)
    return root.T @ root


def _shrink(gram: Floats, moment: Floats, noise: float, penalty: Floats, groups: Ints, thresholds: Floats) -> Floats:
    size, floor = len(moment), 1e-9 * np.trace(gram) / len(moment)
    active = np.flatnonzero(np.diag(gram) > floor)
    penalty, coefficients = penalty[active], np.zeros(size)
    for _ in range(_ITERATIONS):
        coefficients[:] = 0
        if not len(active):
            break
        block, owner = gram[active][:, active], groups[active]
        inverse = _inverse(block, penalty)
        coefficients[active] = inverse @ moment[active]
        freedom = np.bincount(owner, 1 - penalty * inverse.diagonal())[owner]
        norm = np.bincount(owner, coefficients[active] ** 2)[owner]
        stays = (freedom > 0.01) & (norm > 0)
        active = active[stays]
        penalty = np.maximum(thresholds[owner[stays]] * noise * freedom[stays] / norm[stays], floor)
    return coefficients
