"""Smoothness: the violation's slope changes by at most M from one period to the next.

An estimator ``g @ slopes`` ignores linear trends if g sums to zero. Its worst bias is then M times a weighted sum of
|G|, where G holds the partial sums of g. The target fixes G from the reference on. Trading the variance against
that bias over the earlier G is a lasso, so one piecewise linear path holds the best estimator for every M.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from didml._types import Floats
from didml.sensitivity.study import Slopes

# The precision of the place on the path, where neighbouring corners are 1 apart. The width is flat at its minimum.
_PATH_PRECISION = 1e-7
# Newton's method converges quadratically, so it meets this precision well within these steps.
_QUANTILE_PRECISION, _MAX_NEWTON_STEPS = 1e-10, 20
# The normal density underflows to zero before 40, so larger arguments need not be squared.
_DENSITY_VANISHES = 40
# On the lasso's path, a penalty below this share of the first, or a slower approach to a corner, is rounding error.
_NO_PENALTY, _NO_SPEED = 1e-12, 1e-10
# A path seldom has more than a few corners for each weight. This limit only ends a cycle among ties.
_MAX_CORNERS_PER_WEIGHT = 50


@dataclass(frozen=True, eq=False)
class Smoothness:
    """Optimal fixed-length intervals for one target."""

    slopes: Slopes
    least_step = 0.0

    @cached_property
    def _spans(self) -> Floats:
        """The periods between the middles of neighbouring slopes."""
        return (self.slopes.lengths[1:] + self.slopes.lengths[:-1]) / 2

    @cached_property
    def _second_differences(self) -> tuple[Floats, Floats, Floats]:
        """The estimated changes in slope per period, their covariance, and that under which weights are chosen."""
        slopes = self.slopes
        matrix = np.diff(np.eye(len(slopes.values)), axis=0) / self._spans[:, None]
        return matrix @ slopes.values, matrix @ slopes.covariance @ matrix.T, matrix @ slopes.guide @ matrix.T

    @cached_property
    def _path(self) -> Floats:
        """Weights on the second differences at each corner of the path, from the least bias to the least variance."""
        free, covariance = self.slopes.n_before - 1, self._second_differences[2]
        fixed = (np.cumsum(self.slopes.weights[::-1])[::-1][1:] * self._spans)[free:]
        corners = _lasso_path(covariance[:free, :free], -covariance[:free, free:] @ fixed)
        return np.hstack([corners, np.tile(fixed, (len(corners), 1))])

    @property
    def observed(self) -> float:
        """The largest estimated change in slope before the reference; NaN if there is only one slope."""
        earlier = np.abs(self._second_differences[0][: self.slopes.n_before - 1])
        return float(earlier.max()) if len(earlier) else np.nan

    @property
    def scale(self) -> float:
        """The order of magnitude of a relevant bound: that at which the smallest bias is two standard errors."""
        weights = self._path[0]
        return float(2 * np.sqrt(weights @ self._second_differences[1] @ weights) / np.abs(weights).sum())

    @property
    def estimator(self) -> Floats:
        """The weights on the slopes behind the interval at a bound of zero."""
        return -np.diff(self._path[-1] / self._spans, prepend=0, append=0)

    def interval(self, bound: float) -> tuple[float, float]:
        from scipy.optimize import minimize_scalar

        (changes, covariance, guide), path = self._second_differences, self._path
        last = len(path) - 1

        def weights_at(place: float) -> Floats:
            corner = int(place)
            return path[corner] + (place - corner) * (path[min(corner + 1, last)] - path[corner])

        def half_width(place: float, covariance: Floats = guide) -> float:
            weights = weights_at(place)
            error = np.sqrt(weights @ covariance @ weights)
            return float(error * _folded_quantile(bound * np.abs(weights).sum() / error, self.slopes.level))

        # The width is convex in the weights, so it has one minimum along the path.
        inside = minimize_scalar(half_width, bounds=(0, last), method="bounded", options={"xatol": _PATH_PRECISION}).x
        place = min((last, 0, inside), key=half_width)
        centre, half = float(weights_at(place) @ changes), half_width(place, covariance)
        return centre - half, centre + half


def _folded_quantile(mean: float, level: float) -> float:
    """The quantile of |N(mean, 1)|, by Newton's method from below."""
    excess = max(special.ndtri(level), special.ndtri(0.5 + level / 2) - mean)
    for _ in range(_MAX_NEWTON_STEPS):
        far = excess + 2 * mean
        density = (np.exp(-(excess**2) / 2) + np.exp(-(min(far, _DENSITY_VANISHES) ** 2) / 2)) / np.sqrt(2 * np.pi)
        excess += (step := (level - special.ndtr(excess) + special.ndtr(-far)) / density)
        if abs(step) < _QUANTILE_PRECISION:
            break
    return float(mean + excess)


def _lasso_path(gram: Floats, pull: Floats) -> Floats:
    """The corners of the minimiser of ``x @ gram @ x / 2 - pull @ x + penalty * |x|`` as the penalty falls to 0."""
    point, signs, penalty = np.zeros(len(pull)), np.zeros(len(pull)), np.abs(pull).max(initial=0)
    corners, tiny = [point], _NO_PENALTY * penalty
    for _ in range(_MAX_CORNERS_PER_WEIGHT * len(pull)):
        if penalty <= tiny:
            break
        active, direction = signs != 0, np.zeros(len(pull))
        direction[active] = np.linalg.solve(gram[np.ix_(active, active)], signs[active])
        gradient, turn = pull - gram @ point, gram @ direction
        # How far the penalty can fall before each entry leaves, enters upwards, or enters downwards.
        room = np.array([signs * point, penalty - gradient, penalty + gradient])
        speed = np.array([-signs * direction * np.diag(gram), (1 - turn) * ~active, (1 + turn) * ~active])
        room[0] *= np.diag(gram)
        falls = np.divide(np.maximum(room, 0), speed, out=np.full(room.shape, np.inf), where=speed > _NO_SPEED)
        change, entry = np.unravel_index(falls.argmin(), falls.shape)
        fall = min(falls[change, entry], penalty)
        point, penalty = point + fall * direction, penalty - fall
        signs[entry] = (0, 1, -1)[change]
        if fall > tiny:
            corners.append(point)
    return np.array(corners)
