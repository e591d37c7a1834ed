"""Regressions on the same rows, each trained on some of the folds."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from didml._lazy import lazy
from didml._types import Floats, Ints, Mask


@dataclass(frozen=True, eq=False)
class FoldRegressions:
    """Each regression minimises ``sum(weight * f**2 - 2 * pull * f)`` over the rows of the folds that it `uses`.

    That is least squares on the target ``pull / weight``.

    Attributes
    ----------
    rows, fold, weight
        For each row, sorted by fold.
    uses
        By regression and fold.
    pull
        By regression and row; zero outside the regression's folds.
    binary
        Whether the target is an indicator, whose log odds are wanted.
    heteroskedastic
        Whether the weights say little of the rows' noise, so that shrinkage needs robust variances.
    """

    rows: Ints
    fold: Ints
    uses: Mask
    weight: Floats
    pull: Floats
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
        return self.uses @ np.bincount(self.fold, self.weight, self.uses.shape[1])

    @lazy
    def means(self) -> Floats:
        """Each regression's best constant."""
        return self.pull.sum(axis=1) / np.where(self.masses > 0, self.masses, np.inf)

    @lazy
    def centred_pull(self) -> Floats:
        return self.pull - self.weights * self.means[:, None]

    @lazy
    def target(self) -> Floats:
        """The indicator of a binary task."""
        return self.pull.any(axis=0).astype(float)

    @lazy
    def folds(self) -> list[slice]:
        return [slice(*ends) for ends in pairwise(np.searchsorted(self.fold, np.arange(self.uses.shape[1] + 1)))]

    def only(self, chosen: Mask) -> "FoldRegressions":
        return self if chosen.all() else replace(self, uses=self.uses[chosen], pull=self.pull[chosen])
