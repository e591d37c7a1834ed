"""The doubly robust loss of out-of-bag CATTs, and the tests, mixing weights and shrinkage that are based on it."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from didml._types import Floats, Mask
from didml.data.dataset import Dataset
from didml.estimators.cellwise.cell_result import Scores
from didml.learners.forest.terms import regress
from didml.linalg import centre

# A sum of squares or a weight below this share of the largest is rounding error.
TINY = 1e-12
# The conventional level, for the one-sided test that the CATTs predict the scores.
_TEST_LEVEL = 0.05
# The loadings' trend in event time is quadratic from this many event times: two for each coefficient.
_EVENTS_FOR_A_CURVE = 6
# Steps of the EM algorithm for the candidates' prior probabilities. They are cheap, so there is no stopping rule.
_EM_STEPS = 100
# Each candidate counts as the best in this many extra cells (the half of Jeffreys' prior), so that a few cells cannot
# rule any candidate out.
_PRIOR_CELLS = 0.5


class CellLoss:
    """A cell's doubly robust loss on its `used` rows, for a CATT function f that is centred among the treated.

    The loss is ``sum(weight * f**2 - 2 * weighted_residual * f)``. Up to a constant, its expectation is the weighted
    squared error of f among the treated.

    Attributes
    ----------
    share
        Each row's share of the weight of its arm (treated or comparison).
    residual
        The outcome minus its prediction without treatment, centred within each arm.
    mass
        The treated rows' total weight, or zero if there are no comparison rows.
    weight
        The sampling weight of a treated row, and zero for a comparison row.
    weighted_residual
        The residual times the sampling weight (treated), or times minus the balancing weight (comparison).
    """

    def __init__(self, data: Dataset, scores: Scores, used: Mask) -> None:
        self.rows, self.treated = scores.rows, np.arange(len(used)) < scores.edges[1]
        units, arm = data.unit[scores.rows], self.treated.astype(int)
        self.clusters = np.unique(units if data.cluster is None else data.cluster[units], return_inverse=True)[1]
        totals = np.bincount(arm, scores.signed_weight * used)
        self.mass = totals[1] if totals[0] < 0 else 0.0
        self.share = scores.signed_weight * used / np.where(totals == 0, np.inf, totals)[arm]
        self.residual = scores.residual - np.bincount(arm, self.share * scores.residual)[arm]
        self.weight = self.mass * self.share * self.treated
        self.weighted_residual = self.mass * self.share * np.where(self.treated, self.residual, -self.residual)

    def mean(self, effect: Floats) -> float:
        """The weighted mean among the treated."""
        return float((self.share * self.treated) @ effect)

    def centred(self, effect: Floats) -> Floats:
        return effect - self.mean(effect)

    def loss(self, effect: Floats) -> float:
        centred = self.centred(effect)
        return float(self.weight @ centred**2 - 2 * self.weighted_residual @ centred)

    def unexplained(self, effect: Floats) -> Floats:
        """The weighted residuals net of the centred `effect`."""
        return self.weighted_residual - self.weight * self.centred(effect)

    def noise(self, effect: Floats) -> float:
        """The variance of ``weighted_residual @ f`` around the fitted `effect`, for an f with ``weight @ f**2 == 1``.

        Centring removes each treated row's `share` of its error variance. The comparison rows' variance replaces it.
        """
        if not self.mass:
            return 0.0
        treated_shares, others = self.share[self.treated], self.share[~self.treated]
        lost = np.sum(treated_shares**3) * np.average(self.residual[~self.treated] ** 2, weights=others**2)
        return float(np.sum(self.unexplained(effect) ** 2) / self.mass + self.mass * lost)

    def level_variance(self, effect: Floats) -> float:
        """The variance of the average effect, conditional on the treated rows' covariates.

        Centring biases the treated clusters' variance downwards, to zero if there is one cluster. The comparison
        clusters' variance replaces the missing part.
        """
        treated, others = (np.bincount(self.clusters, self.share * arm) for arm in (self.treated, ~self.treated))
        sums, lost = np.bincount(self.clusters, self.unexplained(effect) / self.mass), treated @ treated
        noise = np.sum(np.bincount(self.clusters, self.share * self.residual * ~self.treated) ** 2) / (others @ others)
        return float(sums @ sums + noise * lost**2)


def predicts(data: Dataset, scores: Sequence[Scores], effects: Sequence[Floats]) -> bool:
    """Whether the cells' out-of-bag effects follow the scores, by a one-sided test at 5%."""
    cells = [CellLoss(data, cell_scores, np.ones(len(cell_scores.rows), bool)) for cell_scores in scores]
    column = np.concatenate(
        [cell.centred(centre(effect[None])[0]) for cell, effect in zip(cells, effects, strict=True)]
    )
    weighted_residual, weight = (
        np.concatenate([cell.weighted_residual for cell in cells]),
        np.concatenate([cell.weight for cell in cells]),
    )
    if not weight @ column**2 > 0:
        return False
    units = data.unit[np.concatenate([cell.rows for cell in cells])]
    slope, variance = regress(column, weighted_residual, weight, units if data.cluster is None else data.cluster[units])
    return bool(slope > special.ndtri(1 - _TEST_LEVEL) * np.sqrt(variance))


def mixing_share(data: Dataset, scores: Sequence[Scores], first: Sequence[Floats], second: Sequence[Floats]) -> float:
    """The weight of the `first` CATTs in their mixture with the `second`, by Q-aggregation as in `pooling`.

    For two candidates it is ``1/2 + (second's loss - first's loss) / squared distance``, clipped to [0, 1].
    """
    gain = distance = 0.0
    for cell_scores, one, other in zip(scores, first, second, strict=True):
        cell = CellLoss(data, cell_scores, np.ones(len(one), bool))
        gain += cell.loss(other) - cell.loss(one)
        distance += cell.weight @ cell.centred(one - other) ** 2
    return float(np.clip(0.5 + gain / distance, 0, 1)) if distance > 0 else 1.0


def shrunk(values: Floats, precision: Floats, events: Floats) -> tuple[Floats, Floats]:
    """Posterior means and variances around a trend in event time, with DerSimonian and Laird's prior variance."""
    known = events[precision > 0]
    distinct = len(np.unique(known))
    position = (np.clip(events, known.min(), known.max()) - known.mean()) / (np.ptp(known) or 1.0)
    design = np.vander(position, 1 + (distinct > 1) + (distinct >= _EVENTS_FOR_A_CURVE))

    def trend(weight: Floats) -> tuple[Floats, Floats]:
        solved = design @ np.linalg.pinv((design.T * weight) @ design)
        return solved @ ((weight * values) @ design), np.einsum("ij,ij->i", solved, design)

    fitted, variance = trend(precision)
    excess, free = (
        precision @ (values - fitted) ** 2 - (len(known) - design.shape[1]),
        precision @ (1 - precision * variance),
    )
    prior_variance = max(excess, 0) / free if len(known) > design.shape[1] and free > 0 else 0.0
    borrowed = 1 / (1 + prior_variance * precision)
    fitted, variance = trend(precision * borrowed)
    return values + borrowed * (fitted - values), borrowed * prior_variance + borrowed**2 * variance


def posterior_shares(cells: Sequence[CellLoss], effects: Sequence[Sequence[Floats]], optimism: Floats) -> Floats:
    """By candidate and cell: the posterior probability that the candidate is the cell's best.

    The likelihood is ``exp(-(loss + optimism) / (2 * error variance))``, where `optimism` is the downward bias of the
    loss from fitting the loadings. The prior is common to all cells, and estimated by empirical Bayes.
    """
    losses = optimism + np.array([list(map(CellLoss.loss, cells, candidate)) for candidate in effects])
    noise = np.array(
        [
            cell.noise(effects[best][at])
            for at, (cell, best) in enumerate(zip(cells, losses.argmin(axis=0), strict=True))
        ]
    )
    evidence = (losses.min(axis=0) - losses) / np.where(noise > 0, 2 * noise, np.inf)
    shares = special.softmax(evidence, axis=0)
    for _ in range(_EM_STEPS):
        shares = special.softmax(evidence + np.log(shares.sum(axis=1, keepdims=True) + _PRIOR_CELLS), axis=0)
    return shares
