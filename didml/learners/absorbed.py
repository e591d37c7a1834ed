"""Designs with sparse columns, such as a factor's thousands of levels.

The indicators of one factor have a diagonal cross-product matrix. Eliminating them leaves a system in the other
columns alone, so the cost grows as the points do and not with the levels.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import linalg, sparse

from didml._lazy import lazy
from didml._types import Floats, Ints, Mask
from didml.learners.design import Design, Products
from didml.linalg import (
    COLLINEAR,
    OUTSIDE_SPAN,
    Grouping,
    cross_products,
    independent_columns,
    indicators,
    level_codes,
    pivoted_cholesky,
)

# The starting log odds of a level that lacks one of the two groups. The estimate is infinite, and odds of exp(-22)
# are 3e-10, so Newton's method has little left to do.
_EXTREME_LOG_ODDS = 22.0


@dataclass(frozen=True, eq=False)
class SparseDesign(Design):
    """Dense columns, then the sparse `others`, then the indicators of `levels`. Each has a mean square near one.

    Attributes
    ----------
    others
        A row for each point.
    levels, heights
        Each point's level, and the value of each level's column. The last level has no column.
    """

    others: sparse.csr_array
    levels: Ints
    heights: Floats

    def __len__(self) -> int:
        return len(self.columns) + self.others.shape[1] + len(self.heights)

    def __getitem__(self, points: slice) -> "SparseDesign":
        return SparseDesign(self.columns[:, points], self.others[points], self.levels[points], self.heights)

    def pieces(self) -> Iterator[tuple[slice, Design]]:
        yield slice(0, len(self.levels)), self

    def fitted(self, coefficients: Floats) -> Floats:
        dense, other, on_levels = np.split(coefficients, [len(self.columns), len(self) - len(self.heights)], axis=-1)
        values = np.concatenate([on_levels * self.heights, 0 * dense[..., :1]], axis=-1).take(self.levels, axis=-1)
        values += dense @ self.columns
        return values + (self.others @ other.T).T if other.size else values

    def cross(self, values: Floats) -> Floats:
        by_level = np.apply_along_axis(self.by_level, -1, values)
        return np.concatenate([values @ self.columns.T, (self.others.T @ values.T).T, by_level], axis=-1)

    def by_level(self, values: Floats) -> Floats:
        return np.bincount(self.levels, values, len(self.heights) + 1)[:-1] * self.heights

    def gram(self, weight: Floats, tolerance: float = COLLINEAR) -> Products:
        return _SchurComplement(self, weight, tolerance)

    def sums(self, grouping: Grouping, weight: Floats) -> Floats:
        members = indicators(grouping.codes, grouping.size, weight).T
        sparse_sums = ((members @ part).toarray() for part in (self.others, self.level_columns))
        return np.hstack([grouping.sums(self.columns, weight), *sparse_sums])

    @lazy
    def level_columns(self) -> sparse.csr_array:
        return indicators(self.levels, len(self.heights) + 1, np.append(self.heights, 0)[self.levels])[:, :-1]

    def rough_logit(self, weight: Floats, n_first: int) -> Floats:
        """A starting value for the logit: the log odds within each level."""
        with np.errstate(divide="ignore"):
            first, rest = np.log(_masses(self.levels, len(self.heights) + 1, weight, n_first))
        odds, start = (
            np.clip(first - rest, -_EXTREME_LOG_ODDS, _EXTREME_LOG_ODDS),
            np.zeros(len(self) - len(self.heights)),
        )
        start[0] = odds[-1]
        return np.append(start, (odds[:-1] - odds[-1]) / self.heights)


class _SchurComplement:
    """The cross-products in blocks, solved by eliminating the factor's levels.

    The blocks are those of the levels (`diagonal`), of the other columns (`corner`), and `between` the two.
    """

    def __init__(self, design: SparseDesign, weight: Floats, tolerance: float) -> None:
        self.diagonal, self._tolerance = design.by_level(weight) * design.heights, tolerance
        self.reciprocal = 1 / np.where(self.diagonal > 0, self.diagonal, np.inf)
        self.corner = cross_products(design.columns, weight)
        self.between: Any = np.column_stack([design.by_level(column * weight) for column in design.columns])
        if design.others.shape[1]:
            weighted = sparse.csr_array(sparse.diags_array(weight) @ design.others)
            mixed = weighted.T @ design.columns.T
            self.corner = np.block([[self.corner, mixed.T], [mixed, (design.others.T @ weighted).toarray()]])
            self.between = sparse.hstack(
                [sparse.csr_array(self.between), design.level_columns.T @ weighted], format="csr"
            )

    @property
    def remainder(self) -> Floats:
        """The other columns' cross-products, once the levels are regressed out of them."""
        return self.corner - self.between.T @ (sparse.diags_array(self.reciprocal) @ self.between)

    @lazy
    def _factor(self) -> tuple[Ints, Floats]:
        return pivoted_cholesky(self.remainder, self.corner.diagonal(), self._tolerance)

    def times(self, vectors: Floats) -> Floats:
        other, on_levels = np.split(vectors, [len(self.corner)], axis=-1)
        parts = other @ self.corner + on_levels @ self.between, other @ self.between.T + on_levels * self.diagonal
        return np.concatenate(parts, axis=-1)

    def solve(self, vectors: Floats) -> Floats:
        other, on_levels = np.split(vectors, [len(self.corner)], axis=-1)
        (kept, lower), slopes = self._factor, np.zeros(other.shape)
        left = other - (on_levels * self.reciprocal) @ self.between
        if len(kept):
            slopes[..., kept] = linalg.cho_solve((lower, True), left[..., kept].T, check_finite=False).T
        return np.concatenate([slopes, (on_levels - slopes @ self.between.T) * self.reciprocal], axis=-1)

    def undetermined(self, points: Floats) -> Mask:
        missed = points - self.times(self.solve(points))
        return np.linalg.norm(missed, axis=-1) > OUTSIDE_SPAN * np.linalg.norm(points, axis=-1)


def _masses(levels: Ints, size: int, weight: Floats, n_first: int) -> Floats:
    """Each level's weight among the first `n_first` observations, and among the rest."""
    return np.array([np.bincount(levels[part], weight[part], size) for part in (slice(n_first), slice(n_first, None))])


def sparse_design(
    dense: Floats, wide: sparse.csr_array, edges: Sequence[int], weight: Floats, n_first: int, given: Floats
) -> tuple[SparseDesign, Ints, Ints]:
    """Join dense and sparse columns, without those that the others and the `given` ones explain.

    `edges` cut the sparse columns into blocks that have at most one entry in a row. Also returns which of the dense
    columns after the intercept are kept, and which of the sparse ones.
    """
    spans = sorted((range(*ends) for ends in pairwise(edges)), key=len, reverse=True)
    span = next((block for block in spans if (wide[:, block.start : block.stop].data == 1).all()), range(0))
    levels, heights, present = _levels(wide[:, span.start : span.stop], weight, n_first)
    squares = wide.power(2).T @ weight / weight.sum()
    rest = np.setdiff1d(np.flatnonzero(squares > 0), span)
    others = sparse.csr_array(wide[:, rest] @ sparse.diags_array(squares[rest] ** -0.5, shape=(len(rest),) * 2))
    head = np.vstack([dense[:1], given, dense[1:]])
    products = _SchurComplement(SparseDesign(head, others, levels, heights), weight, COLLINEAR)
    remainder, squares, size = products.remainder, products.corner.diagonal(), len(head)
    leading, whitening = independent_columns(remainder[:size, :size], squares[:size])
    explained = whitening @ remainder[leading, size:]
    kept = np.sort(pivoted_cholesky(remainder[size:, size:] - explained.T @ explained, squares[size:], COLLINEAR)[0])
    narrow = leading[leading > len(given)] - len(given)
    design = SparseDesign(dense[np.append(0, narrow)], others[:, kept], levels, heights)
    return design, narrow - 1, np.union1d(rest[kept], span.start + present)


def _levels(block: sparse.csr_array, weight: Floats, n_first: int) -> tuple[Ints, Floats, Ints]:
    """A `SparseDesign`'s levels and heights, and which of the factor's columns are independent.

    The level without a column is one that has both groups. Otherwise its log odds, which run off to infinity, would
    have to be taken off every other level's, and their digits would cancel.
    """
    codes = level_codes(block)[0] + 1
    masses = _masses(codes, block.shape[1] + 1, weight, n_first)
    total, base = masses.sum(axis=0), int(masses.min(axis=0).argmax())
    present = np.flatnonzero(total)
    base = base if total[base] else int(present[0])
    order = np.append(present[present != base], base)
    place = np.zeros(len(total), dtype=np.intp)
    place[order] = np.arange(len(order))
    return place[codes], np.sqrt(total.sum() / total[order[:-1]]), (present[1:] if total[0] else present[:-1]) - 1
