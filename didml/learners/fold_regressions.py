"""Regressions on the same rows, each trained on some of the folds."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from didml._lazy import lazy
from didml._types import Floats, Ints, Mask


@dataclass(frozen=True, eq=False)
class FoldRegressions:
    """Weighted regressions that share their rows and differ in the folds that they train on.

    Each minimises ``sum(weight * (target - f)**2)``, or equivalently ``sum(weight * f**2 - 2 * weighted_target * f)``,
    over the rows of the folds that it `uses`.

    Attributes
    ----------
    rows, fold, weight
        For each row, sorted by fold: its position in the sample, its fold and its weight.
    uses
        By regression and fold: whether the regression trains on that fold.
    weighted_target
        By regression and row: the weight times the target, and zero outside the regression's folds.
    binary
        Whether the target is an indicator, whose log odds are wanted.
    heteroskedastic
        Whether the weights say little about the error variances, so that shrinkage needs robust variances.
    """

    rows: Ints
    fold: Ints
    uses: Mask
    weight: Floats
    weighted_target: Floats
    binary: bool = False
    heteroskedastic: bool = False

    @classmethod
    def of(
        cls, rows: Ints, fold: Ints, uses: Mask, target: Floats, weight: Floats, binary: bool = False
    ) -> "FoldRegressions":
        """Regressions of one target, on rows in any order."""
        order = np.argsort(fold.astype(np.min_scalar_type(uses.shape[1])), kind="stable")
        fold, weight = fold[order], weight[order] / weight.mean()
        return cls(rows[order], fold, uses, weight, uses.take(fold, axis=1) * (weight * target[order]), binary)

    @classmethod
    def single(cls, rows: Ints, target: Floats, weight: Floats, binary: bool = False) -> "FoldRegressions":
        """One regression on all the `rows`."""
        return cls.of(rows, np.zeros_like(rows), np.ones((1, 1), dtype=bool), target, weight, binary)

    @lazy
    def trains(self) -> Mask:
        """By regression and row: whether the row is used."""
        return self.uses.take(self.fold, axis=1)

    @lazy
    def weights(self) -> Floats:
        """By regression and row: the weight, or zero where the row is not used."""
        return self.trains * self.weight

    @lazy
    def sizes(self) -> Ints:
        """How many rows each regression has."""
        return self.uses @ np.bincount(self.fold, minlength=self.uses.shape[1])

    @lazy
    def masses(self) -> Floats:
        """Each regression's total weight."""
        return self.uses @ np.bincount(self.fold, self.weight, self.uses.shape[1])

    @lazy
    def means(self) -> Floats:
        """Each regression's best constant."""
        return self.weighted_target.sum(axis=1) / np.where(self.masses > 0, self.masses, np.inf)

    @lazy
    def centred_weighted_target(self) -> Floats:
        """By regression and row: the weight times the target's deviation from its mean."""
        return self.weighted_target - self.weights * self.means[:, None]

    @lazy
    def target(self) -> Floats:
        """The target of a binary regression, at each row."""
        return self.weighted_target.any(axis=0).astype(float)

    @lazy
    def folds(self) -> list[slice]:
        """Each fold's range of rows."""
        return [slice(*ends) for ends in pairwise(np.searchsorted(self.fold, np.arange(self.uses.shape[1] + 1)))]

    def only(self, chosen: Mask) -> "FoldRegressions":
        """The `chosen` regressions."""
        return (
            self
            if chosen.all()
            else replace(self, uses=self.uses[chosen], weighted_target=self.weighted_target[chosen])
        )
