"""The parts of an expression, and those that have to wait while ``replace`` works down the rows."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from didml.compat.stata.language.dataset import Values, is_missing
from didml.compat.stata.language.dates import DateScale

# Changes only the speed: a pass over this many rows costs about twice as much as a pass over one.
_BLOCK_ROWS = 1024


@dataclass(eq=False)
class Operand:
    """One value for all rows, or one for each. If it is `pending`, it holds only the rows of the current pass."""

    values: Values
    scale: DateScale | None = None
    pending: bool = False

    def at(self, rows: slice) -> Values:
        """The values in the rows of the current pass."""
        return self.values if self.pending or len(self.values) == 1 else self.values[rows]


@dataclass(eq=False)
class Replacing:
    """A variable that ``replace`` is changing. It works down the rows, so each sees the `new` values above it.

    `steps` computes, in order, the operands that depend on those. All others are computed once, for every row.
    """

    name: str
    new: Values
    steps: list[tuple[Operand, Callable[[slice], Values]]] = field(default_factory=list)

    def later(self, step: Callable[[slice], Values]) -> Operand:
        """An operand that `step` computes for the rows of each pass."""
        self.steps.append((operand := Operand(np.empty(0), pending=True), step))
        return operand

    def work_down(self, result: Callable[[slice], Values]) -> Values:
        """The new values, as if `result` had been stored one row at a time.

        A block of rows is computed again and again until nothing changes. A pass settles every row down to the first
        that it changes, so there are at most as many passes as rows, and far fewer if the chains are short.
        """
        for start in range(0, len(self.new), _BLOCK_ROWS):
            rows = slice(start, min(start + _BLOCK_ROWS, len(self.new)))
            while rows.start < rows.stop:
                with np.errstate(all="ignore"):
                    for operand, step in self.steps:
                        operand.values = step(rows)
                    values, before = result(rows), self.new[rows]
                changed = (values != before) & ~(is_missing(values) & is_missing(before))
                if not changed.any():
                    break
                self.new[rows] = values
                rows = slice(rows.start + int(changed.argmax()) + 1, rows.stop)
        return self.new
