"""Regression and causal forests, with the local linear correction of Friedberg, Tibshirani, Athey and Wager (2020)."""

from dataclasses import dataclass, replace

import numpy as np

from ..._types import Floats, Ints, Mask
from .equations import Equations, causal_equations, mean_equations
from .solving import solve_rows
from .trees import Settings, Trees, grow

_PENALTIES = (1.0, 0.1, 0.01, 0.001, 0.0001)
_MOST_SLOPES = 5
_LEAST_IMPORTANCE = 1 / 8
_ARM_FOR_SMALLEST_LEAF = 25
_FARTHEST = 4.0
_NO_CHANGE = 1e-16


@dataclass(frozen=True)
class _Smoother:
    """Trees that split on some `columns`, and a local regression that is linear in the first few of them."""

    trees: Trees
    columns: Ints
    centre: Floats
    spread: Floats
    penalty: float = 0.0

    def slopes(self, x: Floats) -> Floats:
        """The linear covariates, standardised, and clipped because a line should not be followed to an outlier."""
        return np.clip((x[:, self.columns[: len(self.centre)]] - self.centre) / self.spread, -_FARTHEST, _FARTHEST)


@dataclass(frozen=True)
class CausalForest:
    """A fitted forest, with each row's out-of-bag effect and its standard error.

    Both are missing where a row's neighbours do not identify an effect.
    """

    effect: Floats
    std_error: Floats
    importance: Floats
    smoother: _Smoother
    equations: Equations
    slopes: Floats

    def predict(self, x: Floats, threads: int = 1) -> Floats:
        """The effect at new covariate values, from all the trees."""
        smoother, moments = self.smoother, self.equations.with_slopes(self.slopes)
        means = smoother.trees.average(moments, x[:, smoother.columns], Settings(threads=threads))
        return _solve(self.equations, means, smoother.slopes(x), smoother.penalty)[0][:, -1] * self.equations.scale


def regression_forest(
    x: Floats, y: Floats, weights: Floats | None, clusters: Ints | None, settings: Settings
) -> Floats:
    """Out-of-bag estimates of the mean of `y` given `x`."""
    centre = np.average(y, weights=weights)
    equations = mean_equations(y - centre, weights)
    total, weight = grow(x, equations, None, clusters, settings).average(equations.moments, None, settings).T
    return centre + equations.scale * total / np.where(weight > 0, weight, 1.0)


def centred_equations(
    x: Floats, y: Floats, treated: Mask, weights: Floats | None, clusters: Ints | None, settings: Settings
) -> Equations:
    """Causal equations for the outcome and treatment less their out-of-bag regression forests (section 6.1.1)."""
    smaller = replace(settings, trees=max(50, settings.trees // 4))
    outcome, treatment = (
        values - regression_forest(x, values, weights, clusters, replace(smaller, seed=settings.seed + shift))
        for shift, values in enumerate([y, treated.astype(float)], start=1)
    )
    return causal_equations(outcome, treatment, weights)


def causal_forest(
    x: Floats, equations: Equations, treated: Mask, clusters: Ints | None, settings: Settings, *, local_linear: bool
) -> CausalForest:
    """Estimate the last coefficient of `equations` as a function of `x`.

    With `local_linear`, a second forest is grown on the important covariates and fits a ridge regression on them
    under its weights. It replaces the first forest if it predicts better out of bag.
    """
    trees = grow(x, equations, treated, clusters, settings)
    importance = trees.importance()
    smoother = _Smoother(trees, np.arange(x.shape[1]), np.empty(0), np.empty(0))
    means = trees.average(equations.moments, None, settings)
    if local_linear and importance.any():
        refined = _screened(x, importance, equations, treated, clusters, settings)
        refined_means = refined.trees.average(equations.with_slopes(refined.slopes(x)), None, settings)
        if choice := _tune(equations, means, refined_means, refined.slopes(x), trees):
            count, penalty = choice
            smoother = replace(refined, centre=refined.centre[:count], spread=refined.spread[:count], penalty=penalty)
            means = refined_means
    slopes = smoother.slopes(x)
    estimates, gradients, _ = _solve(equations, means, slopes, smoother.penalty, derivatives=True)
    variance = smoother.trees.variance(equations.with_slopes(slopes), gradients, settings)
    effect = estimates[:, -1] * equations.scale
    std_error = np.where(np.isnan(effect), np.nan, np.sqrt(variance) * equations.scale)
    return CausalForest(effect, std_error, importance, smoother, equations, slopes)


def _screened(
    x: Floats, importance: Floats, equations: Equations, treated: Mask, clusters: Ints | None, settings: Settings
) -> _Smoother:
    """A forest on the important covariates, the most important first."""
    columns = np.argsort(-importance, kind="stable")[: np.sum(importance >= _LEAST_IMPORTANCE * importance.max())]
    # Leaves of a fixed size would never get less noisy, so they grow. The rate that minimises the error has a 4
    # in the numerator, but leaves a bias as large as the standard error.
    widening = max(1.0, min(treated.sum(), (~treated).sum()) / _ARM_FOR_SMALLEST_LEAF) ** (2.5 / (4 + len(columns)))
        1.0, (min(treated.sum(), (~treated).sum()) / _ARM_FOR_SMALLEST_LEAF) ** (2.5 / (4 + len(columns)))
    )
    wider = replace(settings, min_leaf=round(settings.min_leaf * widening))
    trees, linear = grow(x[:, columns], equations, treated, clusters, wider), x[:, columns[:_MOST_SLOPES]]
    return _Smoother(trees, columns, linear.mean(axis=0), linear.std(axis=0))


def _solve(
    equations: Equations, means: Floats, slopes: Floats, penalty: float, *, derivatives: bool = False
) -> tuple[Floats, Floats, Floats]:
    """Each row's effect as regressors are added one by one, and the `derivatives` that `solve_rows` describes."""
    parents, effect = equations.parents(slopes.shape[1]), equations.size - 1
    targets = np.ascontiguousarray(equations.factors(slopes) * (parents == effect))
    n, k = len(slopes) if derivatives else 0, len(parents)
    gradients, duals = np.empty((n, k * (k + 3) // 2)), np.empty((n, k))
    return solve_rows(means, targets, parents, effect, penalty, gradients, duals), gradients, duals


def _tune(
    equations: Equations, plain_means: Floats, means: Floats, slopes: Floats, plain_trees: Trees
) -> tuple[int, float] | None:
    """The number of slopes and the penalty with the least out-of-bag R-loss, if that beats the plain forest's.

    The outcome and treatment are centred by the plain forest. Covariates screened on the same data gain a little by
    chance, so the screening and each slope are charged a multiple of the noise, as in an information criterion.
    """
    plain, gradients, duals = _solve(equations, plain_means, slopes[:, :0], 0.0, derivatives=True)
    precision = 1 / np.where(np.isnan(plain[:, -1]), np.inf, duals[:, -1])
    covariance = precision * np.einsum("im,im->i", gradients, equations.moments)
    variance = precision**2 * equations.quadratic(duals)
    charge = max(2.0, np.log(len(plain_trees.levels)))
    best, choice = 0.0, None
    for penalty in _PENALTIES:
        path = _solve(equations, means, slopes, penalty)[0]
        if (np.isnan(path[:, -1]) & ~np.isnan(plain[:, -1])).any():
            return None
        for count in range(slopes.shape[1] + 1):
            change = np.nan_to_num(path[:, len(equations.parents(count)) - 1] - plain[:, -1])
            gains, distance = np.bincount(plain_trees.clusters, change * covariance), change**2 @ variance
            if distance < _NO_CHANGE:
                continue
            loss = distance - 2 * gains.sum() + charge * (1 + count) * (gains @ gains) / distance
            # Without slopes every penalty gives the same loss, and rounding must not choose among them.
            if loss < best * (1 + 1e-9):
                best, choice = loss, (count, penalty)
    return choice
