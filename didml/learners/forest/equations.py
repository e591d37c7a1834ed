"""What a forest estimates: each row's share of the normal equations of a regression, solved locally."""

from dataclasses import dataclass, replace

import numpy as np

from didml._types import Floats, Ints, Mask


@dataclass(frozen=True, eq=False)
class Equations:
    """Weighted normal equations by row, packed as `solving` describes. The last coefficient is the one of interest.

    The outcome is divided by `scale` and the weights average one, so that no tolerance depends on their units.
    """

    moments: Floats
    weights: Floats
    size: int
    scale: float

    def take(self, rows: Mask) -> "Equations":
        return replace(self, moments=self.moments[rows], weights=self.weights[rows])

    def without_noise(self, effect: Floats) -> "Equations":
        """The same regressors, with an outcome that is the last of them times each row's `effect`."""
        moments = self.moments.copy()
        moments[:, _offset(np.arange(self.size))] = self.moments[:, -self.size :] * effect[:, None]
        return replace(self, moments=moments)

    def parents(self, covariates: int) -> Ints:
        """The regressor that each one multiplies, once the last two have a slope in each of some covariates."""
        regressors = np.arange(self.size)
        return np.concatenate([regressors, np.tile(regressors[-2:], covariates)])

    def factors(self, x: Floats) -> Floats:
        """What each regressor multiplies its parent by, at each row of `x`."""
        return np.column_stack([np.ones((len(x), self.size)), np.repeat(x, min(self.size, 2), axis=1)])

    def with_slopes(self, x: Floats) -> Floats:
        """The moments of the regression in which the last two coefficients are linear in `x`."""
        parents, factors = self.parents(x.shape[1]), self.factors(x)
        moments = np.empty((len(x), _offset(len(parents))))
        for i, parent in enumerate(parents):
            high, low = np.maximum(parent, parents[: i + 1]), np.minimum(parent, parents[: i + 1])
            moments[:, _offset(i)] = self.moments[:, _offset(parent)] * factors[:, i]
            products = factors[:, : i + 1] * factors[:, [i]]
            moments[:, _offset(i) + 1 : _offset(i + 1)] = self.moments[:, _offset(high) + 1 + low] * products
        return moments

    def quadratic(self, vectors: Floats) -> Floats:
        """``v' A v`` for each row's own matrix A and vector v."""
        total = np.zeros(len(vectors))
        for i in range(self.size):
            row = self.moments[:, _offset(i) + 1 : _offset(i + 1)] * vectors[:, : i + 1]
            total += vectors[:, i] * (2 * row.sum(axis=1) - row[:, i])
        return total


def mean_equations(y: Floats, weights: Floats | None) -> Equations:
    """A local mean."""
    return _pack([np.ones((len(y), 1))], y[:, None], weights)


def causal_equations(y: Floats, treatment: Floats, weights: Floats | None = None) -> Equations:
    """A local regression of `y` on an intercept and `treatment`."""
    return _pack([np.ones((len(y), 1)), treatment[:, None].astype(float)], (y - y.mean())[:, None], weights)


def panel_equations(y: Floats, treated: Mask, weights: Floats | None = None, *, local: bool = True) -> Equations:
    """A regression with unit and period effects, on a treatment that starts in the last period.

    `y` has a row for each unit and is missing where the unit was not seen. Period effects are estimated with the
    treatment effect, locally; or, without `local`, removed once for the whole sample.
    """
    seen = ~np.isnan(y)
    y, seen = y[:, seen.any(axis=0)], seen[:, seen.any(axis=0)]
    if local and seen.all():
        return causal_equations(y[:, -1] - y[:, :-1].mean(axis=1), treated, weights)

    def within(values: Floats) -> Floats:
        values = np.where(seen, values, 0.0)
        return (values - values.sum(axis=1, keepdims=True) / seen.sum(axis=1, keepdims=True)) * seen

    dummies = np.eye(y.shape[1])
    periods = [within(dummy) for dummy in dummies[1:]]
    unit_weights = np.ones(len(y)) if weights is None else weights
    gram = np.diag(unit_weights @ seen) - (seen.T * (unit_weights / seen.sum(axis=1))) @ seen

    def two_way(values: Floats) -> Floats:
        values = within(values)
        return values - within(np.r_[0.0, np.linalg.lstsq(gram[1:, 1:], (unit_weights @ values)[1:], rcond=None)[0]])

    treatment = np.outer(treated, dummies[-1])
    return _pack([*periods, within(treatment)] if local else [two_way(treatment)], two_way(y), weights)


def _offset(regressor: Ints | int) -> Ints | int:
    return regressor * (regressor + 3) // 2


def _pack(regressors: list[Floats], y: Floats, weights: Floats | None) -> Equations:
    """Sum each row's products over its observations, which are the columns of `y` and of every regressor."""
    weights = np.ones(len(y)) if weights is None else weights / weights.mean()
    scale = float(np.sqrt(np.mean(y**2))) or 1.0
    terms = [y / scale, *regressors]
    moments = np.empty((len(y), _offset(len(regressors))))
    for i, regressor in enumerate(regressors):
        for j, other in enumerate(terms[: i + 2]):
            moments[:, _offset(i) + j] = weights * np.einsum("it,it->i", regressor, other)
    return Equations(moments, weights, len(regressors), scale)
