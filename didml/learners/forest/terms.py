"""Linear terms, squares and products for the local regression: selecting them, and the bias from those left out.

Both minimise ``sum(weight * f**2 - 2 * weighted_target * f)``, which is weighted least squares written so that a row
of zero weight can still contribute, as comparison rows do to a doubly robust loss.
"""

from dataclasses import dataclass, replace

import numpy as np

from didml._types import Floats, Ints
from didml.learners.basis import CLIP
from didml.linalg import centre, group_sums, independent_columns

# Products grow as the square of the covariates, so only the most important get terms. Eight give 44.
_MAX_COVARIATES = 8
# What is left of a sum of squares is rounding error below this share of it.
_ROUNDING = 1e-9
# Added to 2 log(m), about the largest squared t statistic of m irrelevant terms, so that they seldom pass.
_SELECTION_MARGIN = 2.0


@dataclass(frozen=True, eq=False)
class LocalTerms:
    """Products of two standardised covariates. In `pairs`, covariates count from 1, and 0 is the constant."""

    centre: Floats
    spread: Floats
    pairs: Ints

    @classmethod
    def quadratic(cls, x: Floats, columns: Ints) -> "LocalTerms":
        """The first few of `columns`, then their squares and products."""
        chosen = np.append(0, 1 + columns[:_MAX_COVARIATES])
        spread = x.std(axis=0)
        return cls(x.mean(axis=0), np.where(spread > 0, spread, 1), chosen[np.c_[np.triu_indices(len(chosen))]][1:])

    def only(self, pairs: Ints | list[tuple[int, int]]) -> "LocalTerms":
        return replace(self, pairs=np.array(pairs, dtype=np.int64).reshape(-1, 2))

    def at(self, x: Floats) -> Floats:
        """A column for each term. Covariates are clipped, because a curve should not be followed to an outlier."""
        factors = np.column_stack([np.ones(len(x)), np.clip((x - self.centre) / self.spread, -CLIP, CLIP)])
        return factors[:, self.pairs[:, 0]] * factors[:, self.pairs[:, 1]]


def regress(column: Floats, weighted_target: Floats, weight: Floats, clusters: Ints) -> tuple[float, float]:
    """One column's coefficient, and the larger of its jackknife and its classical variance."""
    sizes = np.bincount(clusters, weight * column**2)
    size = sizes.sum()
    slope = weighted_target @ column / size
    residual = weighted_target - weight * column * slope
    moves = np.bincount(clusters, column * residual) / np.maximum(size - sizes, _ROUNDING * size)
    return slope, max(moves @ moves, residual @ residual / weight.sum() / size)


def needed_pairs(
    terms: LocalTerms, x: Floats, weighted_target: Floats, weight: Floats, clusters: Ints, most: int
) -> list[tuple[int, int]]:
    """Forward stepwise selection of at most `most` terms. A square or product enters after its linear terms."""
    pairs = [tuple(pair) for pair in terms.pairs.tolist()]
    columns = np.column_stack([terms.at(x), np.ones(len(x))])
    chosen: list[tuple[int, int]] = []
    least, entering = _ROUNDING * (weight @ columns**2), [len(pairs)]
    while len(chosen) < most:
        for at in entering:
            column = columns[:, at].copy()
            if (size := weight @ column**2) > least[at]:
                weighted_target = weighted_target - weight * column * (weighted_target @ column / size)
                columns -= np.outer(column, (weight * column) @ columns / size)
        sizes = weight @ columns**2
        gain = (weighted_target @ columns) ** 2 / np.where(sizes > least, sizes, np.inf)
        best = int(gain.argmax())
        if not gain[best] > 0:
            break
        slope, variance = regress(columns[:, best], weighted_target, weight, clusters)
        if slope**2 <= _chance(len(pairs)) * variance:
            break
        first, second = pairs[best]
        new = [
            pair for pair in dict.fromkeys([(0, first), (0, second), (first, second)]) if pair[1] and pair not in chosen
        ]
        chosen += new
        entering = [pairs.index(pair) for pair in new]
    return chosen[:most]


class ResidualRegression:
    """The regression of a fit's residuals on terms, which are made orthogonal in order.

    Attributes
    ----------
    strength
        Each term's squared t statistic.
    """

    def __init__(self, columns: Floats, weighted_target: Floats, weight: Floats, clusters: Ints) -> None:
        columns = centre(columns.T).T
        spread = np.mean(columns**2, axis=0)
        columns -= weight @ columns / weight.sum()
        # Where one row has all the weight, centring leaves only rounding error to scale the others by.
        columns *= weight @ columns**2 > _ROUNDING * weight.sum() * spread
        self.kept, whitening = independent_columns((columns.T * weight) @ columns)
        self._columns = columns[:, self.kept] @ whitening.T
        self._coefficient = weighted_target @ self._columns
        self._variance = (group_sums(clusters, clusters.max() + 1, self._columns.T, weighted_target) ** 2).sum(axis=1)
        self.strength = self._coefficient**2 / np.maximum(self._variance, np.finfo(float).tiny)

    def expected_square(self, strength: Floats | float) -> Floats:
        """At each row, the posterior mean square of the omitted terms, if their expected squared t is `strength`."""
        signal = 1 - 1 / np.maximum(strength, 1)
        return (self._columns @ (signal * self._coefficient)) ** 2 + self._columns**2 @ (signal * self._variance)


def squared_bias(terms: LocalTerms, x: Floats, weighted_target: Floats, weight: Floats, clusters: Ints) -> Floats:
    """At each row, the posterior mean of a fit's squared bias, from the regression of its residuals on the `terms`.

    A term's prior variance follows from its t statistic or from the mean for terms of its degree, whichever is larger.
    The linear terms together get at least the sampling variance of one, because a slope can be too small to detect and
    still matter.
    """
    residual_fit = ResidualRegression(terms.at(x), weighted_target, weight, clusters)
    linear = terms.pairs[residual_fit.kept, 0] == 0
    peers = np.bincount(linear)[linear.astype(int)]
    typical = np.bincount(linear, residual_fit.strength)[linear.astype(int)] / peers
    individual = residual_fit.strength / _chance(len(linear))
    return residual_fit.expected_square(np.max([typical, individual, 1 + linear / peers], axis=0))


def _chance(n_terms: int) -> float:
    """A squared t statistic that the best of so many useless terms seldom reaches."""
    return 2 * np.log(n_terms + 1) + _SELECTION_MARGIN
