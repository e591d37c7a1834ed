"""Factors with too many levels for a dense design. Each level adds a shrunken effect to a model of the rest."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy import sparse

from didml._types import Floats, Ints
from didml.linalg import level_codes

# The t statistic that the spread of a factor's effects needs.
_SHOWN = 2.0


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

    def effects(self, signal: Floats, weight: Floats, uneven: bool = False) -> Floats:
        """Each column's effect on weighted residuals, block by block. Their noise is as `weight`, unless `uneven`."""
        effects = np.zeros(self.size)
        for code, value in zip(self.codes, self.values, strict=True):
            block_effects = _shrunken(code, value * signal, value**2 * weight, self.size, uneven)
            effects, signal = effects + block_effects, signal - weight * value * block_effects[code]
        return effects

    def largest_t_statistic(self, points: Ints, signals: Floats, group: Ints) -> float:
        """The largest t statistic, over blocks, of the agreement between signals of one group and level."""
        codes = (np.unique(group * self.size + code[points], return_inverse=True)[1] for code in self.codes)
        return max(_agreement(code, value[points] * signals) for code, value in zip(codes, self.values, strict=True))


def _pairs(code: Ints, values: Floats, size: int = 0) -> Floats:
    """For each level, the sum of the products of different points' values."""
    return np.bincount(code, values, size) ** 2 - np.bincount(code, values**2, size)


def _agreement(code: Ints, signal: Floats) -> float:
    """The t statistic of the products of signals within levels, whose mean is zero if the levels have no effects."""
    variance = 2 * _pairs(code, signal**2).sum()
    return float(_pairs(code, signal).sum() / np.sqrt(variance)) if variance > 0 else 0.0


def _shrunken(code: Ints, signal: Floats, weight: Floats, size: int, uneven: bool) -> Floats:
    """Posterior means, under the spread of effects and the noise that the signals themselves show."""
    sums, squares, mass = (np.bincount(code, values, size) for values in (signal, signal**2, weight))
    if not squares.any() or _agreement(code, signal / np.abs(signal).max()) < _SHOWN:
        return np.zeros(size)
    spread = _pairs(code, signal).sum() / _pairs(code, weight).sum()
    noise = mass * max(squares.sum() - spread * weight @ weight, 1e-6 * squares.sum()) / mass.sum()
    total = spread * mass**2 + (np.maximum(noise, squares) if uneven else noise)
    return spread * mass * sums / np.where(total > 0, total, np.inf)
