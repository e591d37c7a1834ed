"""Ranks by out-of-fold predictions, and the share of the predictions' variance that is estimation noise."""

import numpy as np

from didml._types import Floats, Ints
from didml.linalg import centre

# Predictions that differ by less than this share of the largest are tied, so that rounding decides no rank.
_TIE_TOLERANCE = 1e-10


class Ranking:
    """Each row's quantile of the predicted effect among reference rows, averaged over splits into folds.

    `weight` belongs to the reference rows. `tie_breakers` holds a uniform draw for each ranked row.
    """

    def __init__(self, weight: Floats, tie_breakers: Floats) -> None:
        self._weight, self._tie_breakers = weight, tie_breakers
        self._total, self._splits, self._noise, self._spread = np.zeros(len(tie_breakers)), 0, 0.0, 0.0

    def add(self, values: Floats, fold: Ints, references: Floats) -> None:
        """One split: each row's value from its fold's model, and by fold that model's values at the reference rows."""
        # Ranks across folds would be biased: a model is steepest when its own fold is against the pattern.
        for held_out, reference in enumerate(references):
            in_fold = np.flatnonzero(fold == held_out)
            self._total[in_fold] += _quantiles(values[in_fold], reference, self._weight, self._tie_breakers[in_fold])
        centred = centre(references)
        self._splits += 1
        self._noise += (len(references) - 1) * centred.var(axis=0).mean()
        self._spread += centred.var()

    @property
    def quantiles(self) -> Floats:
        return self._total / max(self._splits, 1)

    @property
    def noise_share(self) -> float:
        """The jackknife variance of the models, over their variance between rows."""
        return min(1.0, float(self._noise / self._spread)) if self._spread > 0 else 0.0


def _quantiles(values: Floats, reference: Floats, weight: Floats, tie_breakers: Floats) -> Floats:
    order = np.argsort(reference)
    share, tie = np.append(0, np.cumsum(weight[order])) / weight.sum(), _TIE_TOLERANCE * np.abs(reference).max()
    below = share[np.searchsorted(reference[order], values - tie)]
    return below + tie_breakers * (share[np.searchsorted(reference[order], values + tie, "right")] - below)
