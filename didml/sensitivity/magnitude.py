"""Relative magnitudes: no slope of the violation after the reference exceeds M times the steepest before it.

The restriction is a union of polyhedra, one for each earlier slope z and each sign. A value of the target is kept if
the hybrid test of Andrews, Roth and Pakes (2023) accepts it in any of them. That test's statistic is a linear
programme, whose dual has these vertices, where a is the estimate less the tested value and W the sum of the
target's absolute weights:

    above = (a - W M z) / S+        below = (-a - W M z) / S-        -M z / c, for each later slope

S+, S- and c are sums of the inequalities' standard deviations, and only the least and the greatest c can bind. So
each test concerns two normal variables, a and z, and its critical value is an integral over one angle.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from didml._types import Floats, Mask
from didml.sensitivity.study import Slopes

# The share of the test's size that its least favourable first stage takes, as in Andrews, Roth and Pakes (2023).
_FIRST_STAGE = 0.1
# The midpoint rule for the integral over one angle, in steps of one degree.
_ANGLES = (np.arange(360) + 0.5) * np.pi / 180
# The search for an interval's end cuts its bracket into 16 parts, staying just inside the ends, where vertices tie.
# Seven rounds narrow it by 16^7, or more than eight digits.
_SHARES = np.linspace(1e-9, 1 - 1e-9, 17)
_REFINEMENTS = 7
# A slack below this is rounding error: the two vertices move together, and neither limits the other.
_NO_SLACK = 1e-12
# Newton's method for the critical value starts from a bound on it, and converges quadratically.
_NEWTON_STEPS = 5
# A floor on a direction's relative loading, to avoid dividing by zero. Its tail probability is zero either way.
_SMALLEST_LOADING = 1e-6


@dataclass(frozen=True, eq=False)
class Magnitude:
    """Robust intervals for one target."""

    slopes: Slopes
    # The smallest step between default bounds. It gives 0 to 2, the range that Rambachan and Roth (2023) plot.
    least_step = 0.5

    @property
    def observed(self) -> float:
        """The steepest estimated slope before the reference."""
        return float(np.abs(self.slopes.values[: self.slopes.n_before]).max())

    @property
    def scale(self) -> float:
        """The order of magnitude of a relevant bound, from which the search for the breakdown starts."""
        return 1.0

    @property
    def estimator(self) -> Floats:
        """The weights on the slopes behind the interval at a bound of zero."""
        return self.slopes.weights

    def interval(self, bound: float) -> tuple[float, float]:
        """From the least to the greatest accepted value. The estimate is always accepted, so it is never empty."""
        tests = _HybridTests.of(self.slopes, bound)
        return self.slopes.estimate - tests.furthest_accepted(1), self.slopes.estimate + tests.furthest_accepted(-1)


@dataclass(frozen=True, eq=False)
class _HybridTests:
    """The hybrid test in each polyhedron. Arrays have an axis of polyhedra, and then one of the four vertices.

    Attributes
    ----------
    start, rate
        A vertex's value is ``start + rate * a``.
    covariance
        Of the vertices' values.
    cap
        The least favourable critical value.
    size
        The conditional test's level.
    """

    start: Floats
    rate: Floats
    covariance: Floats
    cap: Floats
    size: float

    @classmethod
    def of(cls, slopes: Slopes, bound: float) -> "_HybridTests":
        before, covariance, weights = slopes.n_before, slopes.covariance, slopes.weights
        earlier, signed = np.tile(np.arange(before), 2), bound * np.repeat([1.0, -1.0], before)
        variance, cross = signed**2 * np.diag(covariance)[earlier], signed[:, None] * covariance[earlier]
        common = np.diag(covariance)[before:] + variance[:, None]
        upper, lower = np.sqrt(common - 2 * cross[:, before:]), np.sqrt(common + 2 * cross[:, before:])
        plus, minus, middle = np.maximum(weights[before:], 0), np.maximum(-weights[before:], 0), (upper + lower) / 2
        norms = np.column_stack(
            [upper @ plus + lower @ minus, lower @ plus + upper @ minus, middle.min(axis=1), middle.max(axis=1)]
        )
        total = np.abs(weights).sum()
        on_error, on_slope = np.array([1, -1, 0, 0]) / norms, -np.array([total, total, 1, 1]) / norms
        # Each vertex's loadings on two independent standard normals.
        error = np.sqrt(weights @ covariance @ weights)
        shared = cross @ weights / error
        apart = np.sqrt(np.maximum(variance - shared**2, 0))
        loadings = np.stack([on_error * error + on_slope * shared[:, None], on_slope * apart[:, None]], axis=2)
        alpha = 1 - slopes.level
        first = _FIRST_STAGE * alpha
        return cls(
            on_slope * (signed * slopes.values[earlier])[:, None],
            on_error,
            loadings @ loadings.transpose(0, 2, 1),
            _least_favourable(loadings, first),
            (alpha - first) / (1 - first),
        )

    def accepts(self, errors: Floats) -> Mask:
        """Whether each polyhedron accepts each value of a in its row of `errors`."""
        values = self.start[:, None] + self.rate[:, None] * errors[..., None]
        statistic, vertex = values.max(axis=2), values.argmax(axis=2)
        polyhedra = np.arange(len(values))[:, None]
        variance, cap = self.covariance[polyhedra, vertex, vertex], self.cap[:, None]
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            # The vertex stays the largest while its value lies between these limits.
            slack = 1 - self.covariance[polyhedra, vertex] / variance[..., None]
            limits = statistic[..., None] + (values - statistic[..., None]) / slack
            low = np.where(slack > _NO_SLACK, limits, -np.inf).max(axis=2)
            high = np.minimum(np.where(slack < -_NO_SLACK, limits, np.inf).min(axis=2), cap)
            at_low, at, at_high = special.log_ndtr(-np.array([low, statistic, high]) / np.sqrt(variance))
            p_value = np.exp(at - at_low) * np.expm1(at_high - at) / np.expm1(at_high - at_low)
        return (statistic <= 0) | ((statistic <= cap) & (p_value >= self.size))

    def furthest_accepted(self, side: int) -> float:
        """The greatest accepted value of ``side * a``.

        The first stage brackets it. The accepted set can have pieces, which start where the largest vertex changes,
        so each stretch between such points is searched before the last crossing is narrowed down.
        """
        start, rate = self.start[:, :2], self.rate[:, :2]
        meeting = (start[:, 1] * rate[:, 0] - start[:, 0] * rate[:, 1]) / (rate[:, 0] - rate[:, 1])
        floor = np.minimum(np.maximum(np.maximum(meeting, self.start[:, 2:].max(axis=1)), 0), self.cap)
        knots = np.sort(side * np.hstack([(height[:, None] - start) / rate for height in (floor, self.cap)]), axis=1)
        points = (knots[:, :-1, None] + np.diff(knots)[..., None] * _SHARES).reshape(len(knots), -1)
        polyhedra, best = np.arange(len(knots)), np.full(len(knots), -np.inf)
        for _ in range(_REFINEMENTS):
            accepted = self.accepts(side * points)
            last = points.shape[1] - 1 - accepted[:, ::-1].argmax(axis=1)
            low, high = points[polyhedra, last], points[polyhedra, np.minimum(last + 1, points.shape[1] - 1)]
            best = np.where(accepted.any(axis=1), low, best)
            points = low[:, None] + (high - low)[:, None] * _SHARES
        return float(best.max())


def _least_favourable(loadings: Floats, size: float) -> Floats:
    """The value that the largest vertex exceeds with probability `size` when every inequality binds.

    Along a direction in which the largest loading is g, it exceeds c with probability exp(-c^2 / 2 g^2).
    """
    largest = (loadings @ np.array([np.cos(_ANGLES), np.sin(_ANGLES)])).max(axis=1)
    widest = largest.max(axis=1, keepdims=True)
    decay = 0.5 / np.maximum(largest / widest, _SMALLEST_LOADING) ** 2
    # The probability's logarithm is convex in c^2, so Newton's method cannot stray.
    square = np.full((len(loadings), 1), -2 * np.log(size))
    for _ in range(_NEWTON_STEPS):
        tails = np.exp(-decay * square)
        tail = tails.mean(axis=1, keepdims=True)
        square = np.maximum(square + np.log(tail / size) * tail / (decay * tails).mean(axis=1, keepdims=True), 0)
    return (np.sqrt(square) * widest)[:, 0]
