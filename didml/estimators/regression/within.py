"""The within transformation, which absorbs one factor's effects and slopes however many levels it has."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from didml._types import Floats, Ints, Mask
from didml.estimators.regression.segments import Segments
from didml.linalg import ROUNDING


class WithinTransformation:
    """The weighted projection on D: the indicators of one factor, whose levels are called units, and their slopes.

    D has a block of columns for the intercepts, and one for each slope. Within each unit a slope's variable is made
    orthogonal to the earlier blocks, so D'WD is diagonal. Everything that depends on that is here. Without a factor,
    all rows form one unit.

    Parameters
    ----------
    unit, n_units
        Each row's level, or None; and the number of levels.
    weight
        Each row's weight in the fit.
    slopes
        The variables on which each unit has a slope, such as time.

    Attributes
    ----------
    mass
        Each unit's total weight.
    size
        The number of columns of D.
    """

    def __init__(
        self, segments: Segments, unit: Ints | None, n_units: int, weight: Floats, slopes: Sequence[Floats] = ()
    ) -> None:
        self._unit, self._sorted, self._weight = unit, segments.unit_ranges is not None, weight
        self._segments, self._n_units = segments, 1 if unit is None else n_units
        self.mass = self._sums(weight)
        self._per_mass = _reciprocal(self.mass)
        self._slopes: list[Floats] = []
        self._extrapolated: Mask | None = None
        for variable in slopes:
            self._add_slope(variable)
        self.size = len(self._per_mass)

    def _add_slope(self, variable: Floats) -> None:
        """Gram-Schmidt within each unit. A unit whose fitted rows leave nothing of the variable gets no slope."""
        assert self._unit is not None
        column, rounding = variable.copy(), ROUNDING * self._sums(variable**2)
        # The second pass removes the rounding error of the first.
        for _ in range(2):
            column -= self.expand(self.solve(self.totals(column * self._weight)))
        squares = self._sums(self._weight * column**2)
        if (flat := squares <= rounding * self.mass).any():
            without = flat[self._unit]
            needs_slope = without & (column**2 > rounding[self._unit])
            self._extrapolated = needs_slope if self._extrapolated is None else needs_slope | self._extrapolated
            column[without], squares[flat] = 0, 0
        self._slopes.append(column)
        self._per_mass = np.append(self._per_mass, _reciprocal(squares))

    def determined(self, rows: slice) -> Mask:
        """In which rows of this block the fit determines the unit's effect and trend."""
        seen = self._of_units(self.mass, rows) > 0
        return seen if self._extrapolated is None else seen & ~self._extrapolated[rows]

    def blocks(self, values: Floats, rows: Ints | slice = slice(None)) -> list[Floats]:
        """The `values` of these rows times their entry in each block of D."""
        return [values, *(values * column[rows] for column in self._slopes)]

    def totals(self, values: Floats) -> Floats:
        """D' times a value for each row."""
        return np.concatenate([self._sums(part) for part in self.blocks(values)])

    def expand(self, effects: Floats) -> Floats:
        """D times the units' effects, in every row."""
        values = np.empty(len(self._weight))
        for rows in self._segments.blocks():
            values[rows] = self.at(effects, rows)
        return values

    def accumulate(self, totals: Floats, rows: slice, columns: Floats) -> None:
        """Add D'W times these rows of the variables to `totals`, which has a column for each of D's."""
        for block, part in enumerate(self.blocks(columns * self._weight[rows], rows)):
            self._add(totals[:, self._columns_of(block)], rows, part)

    def solve(self, totals: Floats) -> Floats:
        """The units' effects (D'WD)^-1 `totals`, which has a column for each of D's. Zero for those not fitted."""
        return totals * self._per_mass

    def solve_block(self, totals: Floats, block: int, units: slice) -> Floats:
        """The same for some units in one block of D."""
        return totals * self._per_mass[self._columns_of(block)][units]

    def solve_sparse(self, totals: sparse.csr_array) -> sparse.csr_array:
        """The same for sparse totals, with a row for each column of D."""
        return sparse.diags_array(self._per_mass) @ totals

    def at(self, effects: Floats, rows: slice) -> Floats:
        """D times the units' effects, in this block of rows."""
        values = self._of_units(effects[..., : self._n_units], rows)
        for block, column in enumerate(self._slopes, 1):
            values = values + self._of_units(effects[..., self._columns_of(block)], rows) * column[rows]
        return values

    def _columns_of(self, block: int) -> slice:
        return slice(block * self._n_units, (block + 1) * self._n_units)

    def _units(self, rows: slice) -> Ints | slice:
        """The unit indices of this block of rows, as a slice where that is possible."""
        if self._unit is None:
            return slice(1)
        unit = self._unit[rows]
        return slice(unit[0], unit[-1] + 1) if self._sorted and unit[-1] - unit[0] < len(unit) else unit

    def _of_units(self, values: Floats, rows: slice) -> Floats:
        units = self._units(rows)
        return values[..., units] if isinstance(units, slice) else values.take(units, axis=-1)

    def _sums(self, values: Floats) -> Floats:
        sums = np.zeros(self._n_units)
        for rows in self._segments.blocks():
            self._add(sums[None], rows, values[None, rows])
        return sums

    def _add(self, totals: Floats, rows: slice, values: Floats) -> None:
        if self._unit is None:
            totals += values.sum(axis=1, keepdims=True)
        elif self._sorted:
            totals[:, self._units(rows)] += values
        else:
            for total, variable in zip(totals, values, strict=True):
                np.add.at(total, self._unit[rows], variable)


def _reciprocal(squares: Floats) -> Floats:
    return np.divide(1, squares, out=np.zeros(len(squares)), where=squares > 0)
