"""A dataset's rows by period and cohort, in which order they are stored."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from didml._types import Floats, Ints, Mask
from didml.cells import Cell
from didml.data.dataset import Dataset
from didml.estimators.regression.segments import Segments
from didml.events import event_time
from didml.linalg import indicators


@dataclass(frozen=True, eq=False)
class CohortPeriodIndex:
    """The cohort-periods, numbered by period and then cohort. Number ``s`` has the rows ``starts[s]:starts[s + 1]``.

    Unlike cells, they include the never treated, and pairs that have no rows.
    """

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
    def segments(self) -> Segments:
        return Segments(self.starts, list(self.data.cohort_ranges.values()))

    @cached_property
    def counts(self) -> Ints:
        """The number of rows in each cohort-period."""
        return np.diff(self.starts)

    def at(self, cohort: Any, period: Any) -> Ints:
        """The numbers of these cohorts in these periods."""
        return np.asarray(period) * len(self.cohorts) + np.searchsorted(self.cohorts, cohort)

    def of(self, cells: Sequence[Cell]) -> Ints:
        """The numbers of the cells' treated cohorts, in the cells' periods."""
        return self.at([cell.cohort for cell in cells], [cell.time for cell in cells])

    def untreated(self, anticipation: float) -> Mask:
        """Which cohort-periods come before adoption and anticipation."""
        return self.event < -anticipation

    def spread(self, values: Any) -> Any:
        """For each row, the value of its cohort-period."""
        return self.segments.spread(values)

    def rows(self, chosen: Ints) -> tuple[Ints, Ints]:
        """The rows of these cohort-periods, one after another, and for each row its position in `chosen`."""
        counts = self.counts[chosen]
        rows = np.repeat(self.starts[chosen] - np.cumsum(counts) + counts, counts)
        rows += np.arange(len(rows))
        return rows, np.repeat(np.arange(len(chosen), dtype=np.int32), counts)

    def effects(self, by_unit: bool) -> sparse.csr_array:
        """Indicators of the periods, and of the cohorts unless unit effects take their place."""
        periods = indicators(self.period, len(self.data.periods))
        cohorts = indicators(np.arange(self.size) % len(self.cohorts), len(self.cohorts))
        return periods if by_unit else sparse.csr_array(sparse.hstack([periods, cohorts]))
