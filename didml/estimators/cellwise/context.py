"""What the cells of one fit share."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, TypeVar

from didml.estimators.cellwise.linear_map import Subclusters

_Value = TypeVar("_Value")


@dataclass(frozen=True, eq=False)
class CellContext:
    """Passed to every batch of cells. It belongs to one dataset, and lives only as long as the fitting.

    Attributes
    ----------
    subclusters
        Asks for calibration: with it, each estimated cell must return a `LinearMap` on these subclusters.
    by_period
        What depends on one period's rows alone, under keys that hold its position. If a table is read by period, the
        datasets of all its pairs of periods share this.
    """

    subclusters: Subclusters | None = None
    by_period: dict[Hashable, Any] = field(default_factory=dict)
    _shared: dict[Hashable, Any] = field(default_factory=dict)

    def once(self, key: Hashable, make: Callable[[], _Value]) -> _Value:
        """What `make` gives, which must depend only on the key and the data, as any cell may be the first to ask."""
        return self._shared[key] if key in self._shared else self._shared.setdefault(key, make())

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process redoes the shared work, which is cheaper than sending it."""
        return CellContext, (self.subclusters,)
