"""A dataset's rows by period and cohort, in which order they are stored."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from didml._types import Floats, Ints, Mask
from didml.cells import Cell
from didml.data.blocks import index_type
from didml.data.dataset import Dataset
from didml.events import event_time
from didml.linalg import indicators

_BLOCK = 2**15


@dataclass(frozen=True, eq=False)
class CohortPeriodIndex:
    """The table of periods by cohorts, flattened. Slot ``s`` holds the dataset's rows ``starts[s]:starts[s + 1]``."""

    data: Dataset

    @cached_property
    def cohorts(self) -> Floats:
        return np.array(list(self.data.cohort_ranges))

    @property
    def size(self) -> int:
        return len(self.cohorts) * len(self.data.periods)

    @property
    def period(self) -> Ints:
        return np.arange(self.size) // len(self.cohorts)

    @property
    def event(self) -> Floats:
        return event_time(self.data.periods[:, None], self.cohorts).ravel()

    @cached_property
    def starts(self) -> Ints:
        data, first = self.data, [units.start for units in self.data.cohort_ranges.values()]
        starts = [start + np.searchsorted(data.unit[start:stop], first) for start, stop in pairwise(data.starts)]
        return np.append(starts, data.n_rows)

    @cached_property
    def counts(self) -> Ints:
        return np.diff(self.starts)

    def at(self, cohort: Any, period: Any) -> Ints:
        return np.asarray(period) * len(self.cohorts) + np.searchsorted(self.cohorts, cohort)

    def of(self, cells: Sequence[Cell]) -> Ints:
        return self.at([cell.cohort for cell in cells], [cell.time for cell in cells])

    def untreated(self, anticipation: float) -> Mask:
        return self.event < -anticipation

    def spread(self, values: Any) -> Any:
        """For each row, the value of its slot."""
        return np.repeat(values, self.counts)

    def rows(self, slots: Ints) -> tuple[Ints, Ints]:
        """The rows of these slots, one slot after another, and for each row which of the slots it is in."""
        counts = self.counts[slots]
        rows = np.repeat(self.starts[slots] - np.cumsum(counts) + counts, counts)
        rows += np.arange(len(rows))
        return rows, np.repeat(np.arange(len(slots), dtype=np.int32), counts)

    def effects(self, by_unit: bool) -> sparse.csr_array:
        """Indicators of the periods, and of the cohorts unless unit effects take their place."""
        periods = indicators(self.period, len(self.data.periods))
        cohorts = indicators(np.arange(self.size) % len(self.cohorts), len(self.cohorts))
        return periods if by_unit else sparse.csr_array(sparse.hstack([periods, cohorts]))

    def blocks(self) -> Iterator[tuple[int, slice]]:
        """Each slot with its rows, a few at a time so that temporaries stay in the cache."""
        for slot, (first, stop) in enumerate(pairwise(self.starts.tolist())):
            for start in range(first, stop, _BLOCK):
                yield slot, slice(start, min(start + _BLOCK, stop))

    def table(self, values: Floats, group: Ints, size: int) -> sparse.csr_array:
        """The rows' values by slot and group, without a copy. Products add up the entries that share a place."""
        starts = self.starts.astype(index_type(self.data.n_rows, group.dtype))
        return sparse.csr_array((values, group, starts), shape=(self.size, size))

    def grids(self, values: Floats) -> Iterator[tuple[slice, slice, Any]]:
        """Each cohort's slots, its units, and their rows' values by period and unit: sparse if most are absent."""
        table = self.table(values, self.data.unit, self.data.n_units)
        for at, span in enumerate(self.data.cohort_ranges.values()):
            own, units = slice(at, None, len(self.cohorts)), slice(span.start, span.stop)
            grid = table[own][:, units]
            yield own, units, grid.toarray() if grid.shape[0] * grid.shape[1] <= 16 * grid.nnz else grid
