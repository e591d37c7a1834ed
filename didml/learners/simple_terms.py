"""A dictionary of the simple shapes that an effect may have: slopes, thresholds, kinks and two-way interactions."""

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from didml._types import Floats, Ints, Mask
from didml.learners.basis import CLIP, Basis

# Thresholds lie at the deciles. Kinks are harder to place, and lie at the quartiles.
_THRESHOLD_BINS = 10
_KINK_BINS = 4
# A quantile halfway between two cuts takes the lower one, whatever the rounding.
_TIE_BREAK = 1e-9
# Interactions grow as the square of the covariates, so only those that split the points most evenly get them.
_MAX_INTERACTED = 8
# The prior odds of a slope against each other family (thresholds, curves, interactions), favouring the simplest shape.
_SLOPE_PRIOR_ODDS = 2.0
_Factor = tuple[int, float, float, bool]
_ONE: _Factor = (0, -np.inf, np.inf, True)


@dataclass(frozen=True, eq=False)
class SimpleTerms:
    """Each term is the product of the two factors in its row of `pairs`.

    A factor is the standardised covariate in `column`, clipped to `low` and `high`; or, if it `indicates`, the
    indicator that the covariate lies above `low` and not above `high`.
    """

    scaling: Basis
    column: Ints
    low: Floats
    high: Floats
    indicates: Mask
    pairs: Ints

    @classmethod
    def of(cls, covariates: Floats) -> tuple["SimpleTerms", Floats]:
        """The terms for these points, and the prior probability that an effect takes the shape of each."""
        scaling = Basis.linear(covariates)
        families = list(
            zip(_families(scaling.standardise(covariates)), (_SLOPE_PRIOR_ODDS, 1.0, 1.0, 1.0), strict=True)
        )
        terms = [term for family, _ in families for term in family]
        prior = np.array([odds / len(family) for family, odds in families for _ in family])
        place = {factor: at for at, factor in enumerate(dict.fromkeys(factor for term in terms for factor in term))}
        column, low, high, indicates = map(np.array, zip(*place, strict=True))
        pairs = np.array([[place[factor] for factor in term] for term in terms])
        return cls(scaling, column, low, high, indicates, pairs), prior / prior.sum()

    @property
    def size(self) -> int:
        return len(self.pairs)

    def only(self, kept: Mask) -> "SimpleTerms":
        """Some of the terms."""
        used, pairs = np.unique(self.pairs[kept], return_inverse=True)
        factors = {name: getattr(self, name)[used] for name in ("column", "low", "high", "indicates")}
        return replace(self, **factors, pairs=pairs.reshape(-1, 2))

    def expand(self, covariates: Floats) -> Floats:
        """The terms at these points, one row for each term."""
        factors, low, high = self.scaling.standardise(covariates)[self.column], self.low[:, None], self.high[:, None]
        on, off = self.indicates, ~self.indicates
        factors[on] = (factors[on] > low[on]) & (factors[on] <= high[on])
        factors[off] = np.clip(factors[off], low[off], high[off])
        return factors[self.pairs[:, 0]] * factors[self.pairs[:, 1]]


def _families(standardised: Floats) -> list[list[tuple[_Factor, _Factor]]]:
    """The slopes, thresholds, curves and interactions."""
    slopes, thresholds, curves, interactions = families = [[], [], [], []]  # type: ignore[var-annotated]
    sides: dict[int, list[_Factor]] = {}
    evenness = {}
    for column, values in enumerate(standardised):
        slopes.append(((column, -np.inf, np.inf, False), _ONE))
        distinct, counts = np.unique(values, return_counts=True)
        if len(distinct) < 2:
            continue
        # Cuts lie between values, so that rounding cannot move a point across one.
        cuts, below = (distinct[1:] + distinct[:-1]) / 2, np.cumsum(counts[:-1]) / len(values)
        deciles, quartiles, (median,) = (
            np.unique(np.abs(below - np.arange(1, bins)[:, None] / bins - _TIE_BREAK).argmin(axis=1))
            for bins in (_THRESHOLD_BINS, _KINK_BINS, 2)
        )
        # Rounded, so that all continuous covariates tie and keep the formula's order.
        evenness[column] = np.round(0.5 - abs(below[median] - 0.5), 1)
        sides[column] = [(column, -np.inf, cuts[median], True), (column, cuts[median], np.inf, True)]
        if len(distinct) > 2:
            clipped = column, -CLIP, CLIP, False
            sides[column].append(clipped)
            thresholds += [((column, cut, np.inf, True), _ONE) for cut in cuts[deciles]]
            kinks = np.clip(cuts[quartiles], -CLIP, CLIP)
            curves += [((column, *ends, False), _ONE) for kink in kinks for ends in ((-CLIP, kink), (kink, CLIP))]
            curves.append((clipped, clipped))
    for first, second in combinations(sorted(sides, key=lambda column: -evenness[column])[:_MAX_INTERACTED], 2):
        interactions += [(one, other) for one in sides[first] for other in sides[second]]
    return families
