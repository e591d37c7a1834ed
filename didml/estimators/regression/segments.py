"""A regression's rows as consecutive segments, such as the rows of one cohort in one period."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from didml._types import Floats, Ints
from didml.data.blocks import index_type

# These affect speed alone: the rows whose temporary arrays fit in the processor's cache, the rows from which a segment
# is worth a pass of its own, and the most entries for each observed one at which a dense table beats a sparse one.
_BLOCK = 2**15
_LONG_SEGMENT = 2**11
_DENSE_RATIO = 16


@dataclass(frozen=True, eq=False)
class Segments:
    """Segment ``s`` holds the rows ``starts[s]:starts[s + 1]``.

    Attributes
    ----------
    unit_ranges
        For a sorted panel, each cohort's units. The segments then cycle through the cohorts, and each holds a unit at
        most once, in ascending order. That allows faster sums. It is None for rows in any order.
    """

    starts: Ints
    unit_ranges: Sequence[range] | None = None

    def __len__(self) -> int:
        return len(self.starts) - 1

    def spread(self, values: Any) -> Any:
        """For each row, the value of its segment."""
        return np.repeat(values, np.diff(self.starts))

    def blocks(self) -> list[slice]:
        """The rows, a few thousand at a time. In a sorted panel, a block holds a unit at most once."""
        return self._blocks

    @cached_property
    def _blocks(self) -> list[slice]:
        # Short segments share a block with their neighbours in the same cycle of cohorts.
        long = np.diff(self.starts) >= _LONG_SEGMENT
        begins = np.arange(len(self)) % len(self.unit_ranges or long) == 0
        edges = self.starts[np.append(begins | long | np.roll(long, 1), True)].tolist()
        return [
            slice(start, min(start + _BLOCK, stop))
            for first, stop in pairwise(edges)
            for start in range(first, stop, _BLOCK)
        ]

    def parts(self, rows: slice) -> tuple[Ints, Ints]:
        """The segments that have rows in this block, and how many each has there."""
        first, stop = self.starts.searchsorted([rows.start, rows.stop - 1], side="right")
        lengths = np.diff(self.starts[first - 1 : stop + 1].clip(rows.start, rows.stop))
        return first - 1 + np.flatnonzero(lengths), lengths[lengths > 0]

    def accumulate(self, totals: Floats, rows: slice, values: Floats) -> None:
        """Add a block's `values`, with the rows along their last axis, to each segment's row of `totals`."""
        segments, lengths = self.parts(rows)
        totals[segments] += np.add.reduceat(values, lengths.cumsum() - lengths, axis=-1).T

    def table(self, values: Floats, group: Ints, size: int) -> sparse.csr_array:
        """The rows' values by segment and group, without a copy. Products add up the entries that share a place."""
        starts = self.starts.astype(index_type(len(values), group.dtype))
        return sparse.csr_array((values, group, starts), shape=(len(self), size))

    def cohort_tables(self, values: Floats, unit: Ints, n_units: int) -> Iterator[tuple[slice, slice, Any]]:
        """Each cohort's segments, its units, and that part of `table`. It is dense unless most entries are absent."""
        table, cohorts = self.table(values, unit, n_units), self.unit_ranges or [range(n_units)]
        is_balanced = self.unit_ranges is not None and len(values) * len(cohorts) == len(self) * n_units
        for at, cohort in enumerate(cohorts):
            segments, units = slice(at, None, len(cohorts)), slice(cohort.start, cohort.stop)
            if is_balanced:
                yield segments, units, values.reshape(-1, n_units)[:, units]
                continue
            part = table[segments][:, units]
            yield segments, units, part.toarray() if np.prod(part.shape) <= _DENSE_RATIO * part.nnz else part
