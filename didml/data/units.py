"""Which unit each row of the user's table belongs to, and what stays the same within units."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from didml._types import Ints, Mask
from didml.data.blocks import blocks, changes, gather, index_type, scatter, tally
from didml.data.columns import as_bits, sort_order, spread
from didml.errors import DataError, count, examples


@dataclass(frozen=True, eq=False)
class Units:
    """Each row's index into `ids`, with -1 for none. In cross-sections each row is a unit: they are `single`.

    In the outline of a table that is read by period, each unit stands for as many as its `copies`.
    """

    code: Ints
    ids: pd.Index
    single: bool = False
    copies: Ints | None = None

    @classmethod
    def of_rows(cls, size: int) -> "Units":
        return cls(np.arange(size, dtype=index_type(size)), pd.RangeIndex(size), single=True)

    @cached_property
    def continues(self) -> Mask | None:
        """Which rows belong to the unit of the row before, if each unit's rows lie together, as in most tables."""
        if self.single:
            return None
        first = changes(self.code)
        return ~first if np.count_nonzero(first) == len(self.ids) and self.code.min() >= 0 else None

    @cached_property
    def some_row(self) -> Ints:
        """One row of each unit: its first, if its rows lie together."""
        return self.row_among(np.flatnonzero(self.code >= 0 if self.continues is None else ~self.continues))

    def row_among(self, rows: Ints) -> Ints:
        """For each unit, one of these rows, or row 0 if it has none of them."""
        return scatter(rows, self.code.take(rows), np.zeros(len(self.ids), dtype=np.intp))

    def sizes(self) -> Ints:
        """How many rows each unit has."""
        if self.single:
            return np.ones(len(self.code), dtype=np.int8)
        return tally(self.code, len(self.ids))

    def number(self, units: Mask | Ints) -> int:
        """How many of the user's units these are."""
        return len(self.ids[units]) if self.copies is None else int(self.copies[units].sum())

    def named(self, units: Mask) -> str:
        """Text for a message that counts these units and names a few."""
        ids = self.ids[units]
        return f"{count(self.number(units), 'unit')} ({examples(ids[sort_order(ids)[:4]])})"

    def owning(self, rows: Mask | Ints) -> Mask:
        """The units that have any of these rows."""
        units = np.zeros(len(self.ids) + 1, dtype=bool)
        units[self.code[rows]] = True
        return units[:-1]

    def agree(self, column: pd.Series) -> bool:
        """A fast check that the column is constant within units. False may also mean that it cannot tell."""
        values = as_bits(column)
        return values is not None and self.continues is not None and self.collapse(values) is not None

    def collapse(self, values: np.ndarray, absent: Mask | None = None) -> np.ndarray | None:
        """Each unit's one value in the rows that are not `absent`; None if it changes within some unit."""
        if self.single:
            return values
        if absent is None and self.continues is not None:
            later, earlier, same = values[1:], values[:-1], self.continues[1:]
            differs = any(((later[block] != earlier[block]) & same[block]).any() for block in blocks(len(same)))
            return None if differs else values.take(self.some_row)
        each = self._one_value(values, absent)
        differs = any(self._differing(values, absent, each, block).any() for block in blocks(len(values)))
        return None if differs else each

    def constant(self, values: np.ndarray, absent: Mask | None, argument: str, name: object, remedy: str) -> np.ndarray:
        """Each unit's value of a column that must be constant within units, or else a `DataError`."""
        each = self.collapse(values, absent)
        if each is None:
            differs = self._differing(values, absent, self._one_value(values, absent), slice(None))
            raise DataError(f"{argument}={name!r} changes within {self.named(self.owning(differs))}. {remedy}")
        return each

    def _one_value(self, values: np.ndarray, absent: Mask | None) -> np.ndarray:
        each = values.take(self.some_row)
        if absent is not None and (lacking := absent[self.some_row]).any():
            rows = np.flatnonzero(spread(lacking, self.code, False) & ~absent)
            each[self.code[rows]] = values[rows]
        return each

    def _differing(self, values: np.ndarray, absent: Mask | None, each: np.ndarray, rows: slice) -> Mask:
        differs = (values[rows] != gather(each, self.code[rows])) & (self.code[rows] >= 0)
        return differs if absent is None else differs & ~absent[rows]
