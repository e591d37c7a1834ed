"""The shallow tree that maximises the sum of the scores of those whom it treats (Athey and Wager 2021).

The search is exhaustive two levels at a time, so it is exact up to depth 2 over its candidate cut points. Sums over
all pairs of cuts come from one two-way histogram for each pair of columns.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from didml._progress import progress_bar
from didml._types import Floats, Ints, Mask
from didml.errors import plain
from didml.heterogeneity.rules import Condition, Leaf, roundest, weighted_quantiles

# A column with more distinct values is cut only at this many quantiles, which misplaces under 0.4% of the units.
_MOST_CUTS = 256
# Time grows with the square of all columns' cuts together, so many columns get fewer each, down to the least.
_ALL_CUTS, _LEAST_CUTS = 4096, 32
# A factor with at most this many levels may also split any one of them from the rest.
_FEW_LEVELS = 12
# A leaf holds at least this share, and this number, of the treated: smaller ones fit noise and cannot be measured.
_LEAST_SHARE, _LEAST_TREATED = 0.02, 5


@dataclass(frozen=True, eq=False)
class _Ordering:
    """A column's rows in ordered bins, and the conditions on both sides of the cut after each bin but the last."""

    bins: Ints
    sides: list[tuple[Condition, Condition]]

    @property
    def size(self) -> int:
        return len(self.sides) + 1


def best_rule(
    frame: pd.DataFrame, score: Floats, treated: Mask, depth: int, penalty: float, progress: bool | str = False
) -> tuple[Leaf, ...]:
    """The leaves of the tree with the highest sum of `score` over the rows that it treats, less `penalty` per split.

    `frame` has complete numbers and factors, and `treated` marks the rows that count towards a leaf's size.
    """
    cuts = int(np.clip(_ALL_CUTS // max(frame.shape[1], 1), _LEAST_CUTS, _MOST_CUTS))
    orderings: list[_Ordering] = []
    for name in frame:
        if isinstance(frame[name].dtype, pd.CategoricalDtype):
            orderings += _factor_orderings(frame[name], score, treated)
        else:
            orderings.append(_numeric_ordering(name, frame[name].to_numpy(), treated, cuts))
    least = max(_LEAST_SHARE * treated.sum(), _LEAST_TREATED)
    search = _Search([each for each in orderings if each.sides], score, treated.astype(float), least, penalty)
    # Each of a tree's inner nodes tries every ordering.
    with progress_bar((2**depth - 1) * len(search.orderings), "column", progress) as bar:
        return search.grow(np.arange(len(frame)), depth, bar.update)


def _numeric_ordering(name: str, values: Floats, treated: Mask, most: int) -> _Ordering:
    steps = np.unique(values)
    if len(steps) > most:
        steps = np.unique(weighted_quantiles(values[treated], np.ones(treated.sum()), np.linspace(0, 1, most + 1)))
    cuts = [roundest(low, high) for low, high in pairwise(steps.tolist())]
    sides = [(Condition(name, high=cut), Condition(name, low=cut)) for cut in cuts]
    return _Ordering(np.searchsorted(cuts, values), sides)


def _factor_orderings(column: pd.Series, score: Floats, treated: Mask) -> list[_Ordering]:
    """Levels in the order of their mean scores, in which the best single split is a cut; and each level alone."""
    codes, levels = column.cat.codes.to_numpy(), [plain(level) for level in column.cat.categories.tolist()]
    sums, sizes = (np.bincount(codes, values, len(levels)) for values in (score, treated))
    # Counting one more unit with the average score places the levels that have no treated unit here.
    means = (sums + score.sum() / treated.sum()) / (sizes + 1)
    ranks = [np.argsort(np.argsort(means, kind="stable"))]
    if 2 < len(levels) <= _FEW_LEVELS:
        ranks += list(1 - np.eye(len(levels), dtype=np.int64))

    def among(chosen: Mask) -> Condition:
        return Condition(str(column.name), levels=tuple(levels[at] for at in np.flatnonzero(chosen)))

    return [
        _Ordering(rank[codes], [(among(rank <= cut), among(rank > cut)) for cut in range(rank.max())]) for rank in ranks
    ]


@dataclass(frozen=True, eq=False)
class _Search:
    orderings: list[_Ordering]
    score: Floats
    size: Floats
    least_size: float
    penalty: float

    def grow(self, rows: Ints, depth: int, advance: Callable[[], object]) -> tuple[Leaf, ...]:
        total = float(self.score[rows].sum())
        best, split = max(total, 0), None
        for ordering in self.orderings if depth else ():
            values = self._cut_values(ordering, rows, look_ahead=depth > 1)
            advance()
            if values.max() > best:
                best, split = values.max(), (ordering, int(values.argmax()))
        if split is None:
            return (Leaf((), total > 0),)
        ordering, cut = split
        below = ordering.bins[rows] <= cut
        halves = zip(ordering.sides[cut], (rows[below], rows[~below]), strict=True)
        return tuple(leaf.within(side) for side, half in halves for leaf in self.grow(half, depth - 1, advance))

    def _cut_values(self, ordering: _Ordering, rows: Ints, look_ahead: bool) -> Floats:
        """The value of each cut; with `look_ahead`, if each side may be split once more."""
        bins, amounts = ordering.bins[rows], (self.score[rows], self.size[rows])
        sums: Floats
        sizes: Floats
        sums, sizes = (np.bincount(bins, amount, ordering.size).cumsum() for amount in amounts)
        below, above = self._leaves(sums, sizes)
        for second in self.orderings if look_ahead else ():
            pairs, shape = bins * second.size + second.bins[rows], (ordering.size, second.size)
            sums, sizes = (
                np.bincount(pairs, amount, shape[0] * shape[1]).reshape(shape).cumsum(axis=0).cumsum(axis=1)
                for amount in amounts
            )
            below = np.maximum(below, self._best_split(sums[:-1], sizes[:-1]))
            above = np.maximum(above, self._best_split(sums[-1] - sums[:-1], sizes[-1] - sizes[:-1]))
        return below + above - self.penalty

    def _best_split(self, sums: Floats, sizes: Floats) -> Floats:
        return np.add(*self._leaves(sums, sizes)).max(axis=-1) - self.penalty

    def _leaves(self, sums: Floats, sizes: Floats) -> tuple[Floats, Floats]:
        """The values of the leaves below and above each cut, from running totals along the last axis."""
        below = np.where(sizes[..., :-1] >= self.least_size, np.maximum(sums[..., :-1], 0), -np.inf)
        large = sizes[..., -1:] - sizes[..., :-1] >= self.least_size
        return below, np.where(large, np.maximum(sums[..., -1:] - sums[..., :-1], 0), -np.inf)
