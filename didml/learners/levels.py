"""Factors with too many levels for a dense design, fitted as random effects on the residuals of another model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy import sparse

from didml._types import Floats, Ints
from didml.linalg import level_codes

# A factor gets effects only if their variance is significant, at the usual critical value for a t statistic.
_CRITICAL_T = 2.0
# The moment estimate of the error variance can be negative. It is kept above this share of the total variance.
_MIN_NOISE_SHARE = 1e-6


@dataclass(frozen=True, eq=False)
class Levels:
    """Sparse columns, in blocks that have one entry at each point.

    Each block's reference level gets a column too, after all the others, so that a penalty treats every level alike.

    Attributes
    ----------
    codes, values
        By block and point: the entry's column and its value.
    edges
        Where the blocks start among the given columns.
    parents
        For each block, the dense covariate that its levels split: -1 for the intercept, and None if there is none.
    """

    codes: Ints
    values: Floats
    edges: tuple[int, ...]
    parents: tuple[int | None, ...]

    @classmethod
    def of(cls, wide: sparse.csr_array, edges: Sequence[int], dense: Floats) -> "Levels":
        codes, values, parents = [], [], []
        for block, (start, stop) in enumerate(pairwise(edges)):
            code, value = level_codes(wide[:, start:stop])
            given, options = code >= 0, enumerate([np.ones(len(code)), *dense], -1)
            parent, whole = next(
                ((at, option) for at, option in options if (option[given] == value[given]).all()), (None, value)
            )
            codes.append(np.where(given, start + code, edges[-1] + block))
            values.append(whole)
            parents.append(parent)
        return cls(np.array(codes), np.array(values, dtype=float), tuple(edges), tuple(parents))

    @property
    def size(self) -> int:
        return self.edges[-1] + len(self.codes)

    def take(self, points: Ints | slice) -> "Levels":
        return replace(self, codes=self.codes[:, points], values=self.values[:, points])

    def matrix(self) -> sparse.csr_array:
        """By point and column."""
        starts = np.arange(0, self.codes.size + 1, len(self.codes))
        return sparse.csr_array((self.values.T.ravel(), self.codes.T.ravel(), starts), (len(starts) - 1, self.size))

    def fitted(self, effects: Floats) -> Floats:
        """The sum of the effects, which are on the last axis, at each point."""
        return (effects.take(self.codes, axis=-1) * self.values).sum(axis=-2)

    def coefficients(self, effects: Floats, n_dense: int) -> Floats:
        """The same function by its intercept, and its slopes on the dense and then the given sparse columns."""
        slopes = np.concatenate([np.zeros(1 + n_dense), effects[: self.edges[-1]]])
        for parent, (start, stop), reference_effect in zip(
            self.parents, pairwise(self.edges), effects[self.edges[-1] :], strict=True
        ):
            if parent is not None:
                slopes[1 + parent] += reference_effect
                slopes[1 + n_dense + start : 1 + n_dense + stop] -= reference_effect
        return slopes

    def effects(self, weighted_residual: Floats, weight: Floats, heteroskedastic: bool = False) -> Floats:
        """Each level's empirical-Bayes effect on the residuals, fitted one block after another.

        A row's error variance is taken as inversely proportional to its `weight`, unless `heteroskedastic`.
        """
        effects = np.zeros(self.size)
        for code, value in zip(self.codes, self.values, strict=True):
            block_effects = _shrunken(code, value * weighted_residual, value**2 * weight, self.size, heteroskedastic)
            effects, weighted_residual = (
                effects + block_effects,
                weighted_residual - weight * value * block_effects[code],
            )
        return effects

    def largest_t_statistic(self, points: Ints, weighted_residuals: Floats, group: Ints) -> float:
        """The largest t statistic, over blocks, for correlation of residuals that share a `group` and a level."""
        codes = (np.unique(group * self.size + code[points], return_inverse=True)[1] for code in self.codes)
        return max(
            _within_level_t(code, value[points] * weighted_residuals)
            for code, value in zip(codes, self.values, strict=True)
        )


def _pairs(code: Ints, values: Floats, size: int = 0) -> Floats:
    """For each level, the sum of the products of different points' values."""
    return np.bincount(code, values, size) ** 2 - np.bincount(code, values**2, size)


def _within_level_t(code: Ints, weighted_residual: Floats) -> float:
    """The t statistic of the products of residuals within levels, whose mean is zero if the levels have no effects."""
    variance = 2 * _pairs(code, weighted_residual**2).sum()
    return float(_pairs(code, weighted_residual).sum() / np.sqrt(variance)) if variance > 0 else 0.0


def _shrunken(code: Ints, weighted_residual: Floats, weight: Floats, size: int, heteroskedastic: bool) -> Floats:
    """Posterior mean effects, ``v m s / (v m**2 + noise)`` for a level of weight m whose weighted residuals sum to s.

    The effects' variance v is estimated from products of different residuals within levels.
    """
    sums, squares, mass = (
        np.bincount(code, values, size) for values in (weighted_residual, weighted_residual**2, weight)
    )
    if not squares.any() or _within_level_t(code, weighted_residual / np.abs(weighted_residual).max()) < _CRITICAL_T:
        return np.zeros(size)
    effect_variance = _pairs(code, weighted_residual).sum() / _pairs(code, weight).sum()
    noise = mass * max(squares.sum() - effect_variance * weight @ weight, _MIN_NOISE_SHARE * squares.sum()) / mass.sum()
    total = effect_variance * mass**2 + (np.maximum(noise, squares) if heteroskedastic else noise)
    return effect_variance * mass * sums / np.where(total > 0, total, np.inf)
