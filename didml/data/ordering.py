"""An order of units and rows that does not depend on the order of the user's table."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from didml._types import Floats, Ints
from didml.data.blocks import blocks, gather, index_type, scatter, sorted_places
from didml.data.columns import sort_order
from didml.data.layout import Layout
from didml.data.selection import Selection

# With this many units in the average cluster, sorting by cluster pays: cluster sums then run over contiguous ranges.
_LARGE_CLUSTER = 300
# Scaled changes in outcome are rounded before sorting, so that rescaling the outcome cannot reorder ties.
_SORT_KEY_DECIMALS = 9


@dataclass(frozen=True, eq=False)
class Order:
    """The sorted position of each unit and row of the user's table. Dropped ones get positions past the end.

    Reading the table from top to bottom and writing to these places passes over it once. Fetching rows in their
    final order would pass over it once for each cohort and period.
    """

    selection: Selection
    unit_place: Ints
    n_units: int
    n_rows: int

    def units(self, values: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """Sort values that are given for each unit, leaving out the dropped units."""
        return scatter(values, self.unit_place, np.empty(self.n_units, values.dtype) if out is None else out)

    def rows(self, values: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """Sort values that are given for each row, leaving out the dropped rows."""
        out = np.empty(self.n_rows) if out is None else out
        if not self._is_grid:
            return scatter(values, self._row_place, out)
        observed = self.selection.observed
        table, periods = values.reshape(-1, len(observed)), slice(None) if observed.all() else observed
        for block in blocks(self.n_units, len(observed)):
            out.reshape(-1, self.n_units)[:, block] = table.take(self._first_row[block] // len(observed), 0).T[periods]
        return out

    @cached_property
    def source_unit(self) -> Ints:
        """Each remaining unit's index into the table's ids."""
        units = self.selection.layout.units
        return self.units(units.code if units.single else np.arange(len(units.ids)), np.empty(self.n_units, np.int64))

    @cached_property
    def source_row(self) -> Ints:
        units = self.selection.layout.units
        narrow = index_type(len(units.code))
        if self._is_grid:
            return np.add.outer(np.flatnonzero(self.selection.observed), self._first_row, dtype=narrow).ravel()
        rows = units.code if units.single else np.arange(len(units.code), dtype=narrow)
        return self.rows(rows, np.empty(self.n_rows, narrow))

    @cached_property
    def unit(self) -> Ints:
        """Each remaining row's unit."""
        units, n_periods = self.selection.layout.units, len(self.selection.periods)
        if self.n_rows == self.n_units * n_periods:
            return np.tile(np.arange(self.n_units, dtype=index_type(self.n_rows)), n_periods)
        unit = self.unit_place if units.single else gather(self.unit_place, units.code)
        return self.rows(unit, np.empty(self.n_rows, index_type(self.n_rows)))

    @cached_property
    def _is_grid(self) -> bool:
        """Whether the table is a matrix of units by periods, of which whole rows and columns stay."""
        return self.selection.layout.is_grid and self.n_rows == self.n_units * len(self.selection.periods)

    @cached_property
    def _first_row(self) -> Ints:
        return self.units(self.selection.layout.units.some_row)

    @cached_property
    def _row_place(self) -> Ints:
        layout, keep, unit_place = self.selection.layout, self.selection.keep, self.unit_place
        if layout.units.single:
            place = sorted_places(self.units(layout.period), len(layout.clock.positions))
            place = gather(place, np.minimum(unit_place, self.n_units - 1))
        else:
            slots = self.n_units * len(self.selection.periods)
            place = np.empty(len(keep), index_type(slots + len(unit_place)))
            start = (self.selection.observed.cumsum() - 1) * self.n_units
            for block in blocks(len(keep)):
                place[block] = start.take(layout.period[block]) + unit_place.take(layout.units.code[block])
            if self.n_rows < slots:
                place[keep] = _ranks(place[keep], slots)
        if self.n_rows < len(keep):
            place[~keep] = self.n_rows
        return place


def order_table(
    selection: Selection, outcome: np.ndarray, numbers: Sequence[np.ndarray], levels: Sequence[Ints], by_content: bool
) -> Order:
    """Units by cohort and eligibility, and rows by period and unit.

    Random draws go to units in this order. Sorting by content (the outcome, and the covariates' `numbers` and
    `levels`) keeps them the same when ids are relabelled, and for cross-sections, whose rows have no ids.
    """
    ids, present = selection.layout.units.ids, selection.rows_per_unit > 0
    group, n_groups = selection.ranked_groups()
    if not by_content:
        group, n_groups = _split_by_cluster(group, n_groups, selection.layout.cluster)
    if not by_content and ids.dtype.kind in "iuf" and ids.is_monotonic_increasing:
        place = sorted_places(group, n_groups)
    else:
        units = sort_order(ids)
        units = units[present[units]]
        if by_content:
            units = units[_sort_by(key[units] for key in _content(selection, outcome, numbers, levels))]
        place = np.full(len(ids), len(units), index_type(len(ids)))
        scatter(sorted_places(group[units], n_groups), units, place)
    return Order(selection, place, int(np.count_nonzero(present)), int(selection.rows_per_period.sum()))


def _split_by_cluster(group: Ints, size: int, cluster: Ints | None) -> tuple[Ints, int]:
    """Refine the sorting groups by cluster if clusters are large. Returns the codes and their number."""
    if cluster is None or len(group) < _LARGE_CLUSTER * (n_clusters := int(cluster.max()) + 1):
        return group, size
    if size * n_clusters > 2**15:  # The combined codes must fit in int16.
        return group, size
    return group * np.int16(n_clusters) + np.maximum(cluster, 0), size * n_clusters


def _ranks(keys: Ints, size: int) -> Ints:
    """The ranks of distinct numbers below `size`."""
    if size > 4 * len(keys):
        return scatter(np.arange(len(keys)), np.argsort(keys), np.empty_like(keys))
    taken = scatter(np.broadcast_to(True, len(keys)), keys, np.zeros(size, dtype=bool))
    return gather(np.cumsum(taken, dtype=keys.dtype), keys) - 1


def _sort_by(keys: Iterator[np.ndarray]) -> Ints:
    """The order of the first key, with ties broken by later keys, which are computed only if needed."""
    rank = next(keys)
    for key in keys:
        if key.min() == key.max():
            continue
        if rank.min() < rank.max():
            key = np.unique(rank, return_inverse=True)[1] * len(key) + np.unique(key, return_inverse=True)[1]
        rank, order = key, np.argsort(key)
        if np.diff(rank[order]).all():
            return order
    return np.argsort(rank, kind="stable")


def _content(
    selection: Selection, outcome: np.ndarray, numbers: Sequence[np.ndarray], levels: Sequence[Ints]
) -> Iterator[np.ndarray]:
    """Sorting keys for each unit, those least likely to be recoded first."""
    layout, outcome = selection.layout, outcome.astype(float, copy=False)
    rows = np.flatnonzero(selection.keep)
    first = _rows_at_end(layout, rows, np.minimum)
    yield layout.period[first]
    yield from (values[first] for values in numbers)
    last = _rows_at_end(layout, rows, np.maximum)
    with np.errstate(invalid="ignore"):
        change: Floats = np.where(selection.rows_per_unit > 0, outcome[last] - outcome[first], 0)
    yield (change / (np.abs(change).max() or 1)).round(_SORT_KEY_DECIMALS)
    yield outcome[first]
    yield from (values[first] for values in levels)
    # Roots give each period a multiplier that is no simple sum of the others.
    rows = rows[np.argsort(layout.period[rows], kind="stable")]
    spacing = np.sqrt(layout.period[rows] + np.pi)
    for values in (outcome, np.ones(len(outcome)), *numbers, *levels):
        yield np.bincount(layout.units.code[rows], values[rows] * spacing, len(first))
    if layout.weight is not None:
        yield layout.weight[first]
    if layout.cluster is not None:
        cluster = np.maximum(layout.cluster, 0, dtype=np.intp)
        ordered = rows[np.argsort(outcome[rows], kind="stable")]
        yield np.bincount(cluster[layout.units.code[ordered]], outcome[ordered], cluster.max() + 1)[cluster]
        yield cluster


def _rows_at_end(layout: Layout, rows: Ints, extreme: np.ufunc) -> Ints:
    """Among `rows`, each unit's first or last in time."""
    kept = slice(None) if len(rows) == len(layout.period) else rows
    unit, period = layout.units.code[kept].astype(np.intp), layout.period[kept]
    end = np.zeros(len(layout.units.ids), dtype=period.dtype)
    end[unit] = period
    extreme.at(end, unit, period)
    return layout.units.row_among(rows[period == end.take(unit)])
