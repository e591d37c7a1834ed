"""A fixed effect or trend beyond those of the units and periods, as a dataset holds it."""

from dataclasses import dataclass

import numpy as np

from didml._types import Floats, Ints

# Groups with this many rows in a period are faster to sum as a whole than row by row. It affects no result.
ROWS_PER_GROUP = 32


@dataclass(frozen=True, eq=False)
class FixedEffect:
    """A coefficient for each level of a factor: an intercept, or a slope on one variable.

    Attributes
    ----------
    name
        As in the formula, such as ``region^year`` or ``state[year]``.
    codes
        Each row's level, numbered from 0. None if the levels are the units.
    values
        Each row's value of the slope's variable. None for intercepts.
    """

    name: str
    codes: Ints | None
    values: Floats | None = None

    @property
    def label(self) -> str:
        """Its name in messages, where brackets alone would look like a factor's level."""
        return self.name if self.values is None else f"{self.name} slopes"

    @property
    def n_levels(self) -> int:
        """How many columns it adds to a regression. The units' slopes add none, as they are partialled out."""
        return 0 if self.codes is None else int(np.max(self.codes)) + 1
