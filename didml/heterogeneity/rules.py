"""Conditions on columns, in words and as masks: the leaves of a treatment rule, and the bins of subgroups."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from didml._types import Floats, Mask
from didml.errors import plain

# All that a float64 holds reliably, so that a printed cut point is the one in use.
_DIGITS = 15


@dataclass(frozen=True)
class Condition:
    """``low < column <= high``, where an end may be open; or with `levels`, that a factor takes one of them."""

    column: str
    low: float | None = None
    high: float | None = None
    levels: tuple[str, ...] | None = None

    def holds(self, values: pd.Series) -> Mask:
        """Never for a missing value."""
        if self.levels is not None:
            named = [plain(level) in self.levels for level in values.cat.categories.tolist()]
            return np.array([*named, False])[values.cat.codes.to_numpy()]
        low, high = -np.inf if self.low is None else self.low, np.inf if self.high is None else self.high
        return ((values > low) & (values <= high)).to_numpy()

    def within(self, outer: "Condition") -> "Condition":
        """This condition and another on the same column, as one."""
        if self.levels is not None and outer.levels is not None:
            return Condition(self.column, levels=tuple(level for level in self.levels if level in outer.levels))
        low = max((end for end in (self.low, outer.low) if end is not None), default=None)
        high = min((end for end in (self.high, outer.high) if end is not None), default=None)
        return Condition(self.column, low, high)

    def words(self, value_labels: Mapping[Any, str] | None = None) -> str:
        if self.levels is not None:
            labels = {plain(value): str(label) for value, label in (value_labels or {}).items()}
            names = [labels.get(level, level) for level in self.levels]
            return f"{self.column} = {names[0]}" if len(names) == 1 else f"{self.column} in {{{', '.join(names)}}}"
        low, high = (None if end is None else f"{end:.{_DIGITS}g}" for end in (self.low, self.high))
        if low is None:
            return f"{self.column} <= {high}"
        return f"{self.column} > {low}" if high is None else f"{low} < {self.column} <= {high}"


@dataclass(frozen=True)
class Leaf:
    """The units that meet all the conditions, and whether the rule treats them."""

    conditions: tuple[Condition, ...]
    treat: bool

    def holds(self, frame: pd.DataFrame) -> Mask:
        inside = np.ones(len(frame), dtype=bool)
        for condition in self.conditions:
            inside &= condition.holds(frame[condition.column])
        return inside

    def within(self, outer: Condition) -> "Leaf":
        """The same leaf below a further split."""
        same = [condition for condition in self.conditions if condition.column == outer.column]
        others = [condition for condition in self.conditions if condition.column != outer.column]
        return Leaf((same[0].within(outer) if same else outer, *others), self.treat)

    def words(self, value_labels: Mapping[str, Mapping[Any, str]]) -> str:
        return " and ".join(each.words(value_labels.get(each.column)) for each in self.conditions) or "All units"


def roundest(low: float, high: float) -> float:
    """The number with the fewest digits from `low` up to, but without, `high`."""
    coarsest = -math.ceil(math.log10(max(abs(low), abs(high)))) - 1
    for digits in range(coarsest, coarsest + _DIGITS + 2):
        for candidate in (round(low / 2 + high / 2, digits), round(low, digits)):
            if low <= candidate < high:
                return candidate + 0.0
    return low


def weighted_quantiles(values: Floats, weight: Floats, shares: Floats) -> Floats:
    """For each share, the smallest value that has at least so much of the weight at or below it."""
    order = np.argsort(values, kind="stable")
    reached = np.cumsum(weight[order]) / weight.sum()
    return values[order][np.minimum(np.searchsorted(reached, shares - 1e-12), len(values) - 1)]
