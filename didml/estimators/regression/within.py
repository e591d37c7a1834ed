"""The within transformation, which absorbs one fixed effect however many levels it has."""

import numpy as np
from scipy import sparse

from didml._types import Floats, Ints
from didml.estimators.regression.segments import Segments


class WithinTransformation:
    """The weighted projection on the indicators D of one factor, whose levels are called units.

    Everything that depends on D'WD being diagonal is here. Without a factor, all rows form one unit.

    Parameters
    ----------
    unit, n_units
        Each row's level, or None; and the number of levels.
    weight
        Each row's weight in the fit.

    Attributes
    ----------
    mass
        Each unit's total weight, which is the diagonal of D'WD.
    """

    def __init__(self, segments: Segments, unit: Ints | None, n_units: int, weight: Floats) -> None:
        self._unit, self._sorted, self._weight = unit, segments.unit_ranges is not None, weight
        self.mass = np.zeros(1 if unit is None else n_units)
        for _, rows in segments.blocks():
            self._add(self.mass[None], rows, weight[None, rows])
        self._per_mass = np.divide(1, self.mass, out=np.zeros(len(self.mass)), where=self.mass > 0)

    def _units(self, rows: slice) -> Ints | slice:
        """The unit indices of these rows of one segment, as a slice where that is possible."""
        if self._unit is None:
            return slice(1)
        unit = self._unit[rows]
        return slice(unit[0], unit[-1] + 1) if self._sorted and unit[-1] - unit[0] < len(unit) else unit

    def accumulate(self, totals: Floats, rows: slice, columns: Floats) -> None:
        """Add D'W times these rows of the variables to `totals`, which has a column for each unit."""
        self._add(totals, rows, columns * self._weight[rows])

    def solve(self, totals: Floats, units: slice = slice(None)) -> Floats:
        """The units' effects (D'WD)^-1 `totals`, which has a column for each of `units`. Zero for those not fitted."""
        return totals * self._per_mass[units]

    def solve_sparse(self, totals: sparse.csr_array) -> sparse.csr_array:
        """The same for sparse totals, with a row for each unit."""
        return sparse.diags_array(self._per_mass) @ totals

    def at(self, effects: np.ndarray, rows: slice) -> np.ndarray:
        """D times the units' effects, in these rows of one segment."""
        units = self._units(rows)
        return effects[..., units] if isinstance(units, slice) else effects.take(units, axis=-1)

    def _add(self, totals: Floats, rows: slice, values: Floats) -> None:
        if self._unit is None:
            totals += values.sum(axis=1, keepdims=True)
        elif self._sorted:
            totals[:, self._units(rows)] += values
        else:
            for total, variable in zip(totals, values, strict=True):
                np.add.at(total, self._unit[rows], variable)
