"""The units' influence on cells, by estimating the cells again."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from didml._types import Floats
from didml.cells import Cell
from didml.data.dataset import Dataset
from didml.errors import DataError
from didml.estimators.cellwise.loop import score_cells
from didml.estimators.cellwise.parametric import Parametric
from didml.estimators.cellwise.triple import TripleDifference
from didml.inference.deferred import InfluenceSource


@dataclass(frozen=True, eq=False)
class Rescoring(InfluenceSource):
    """A row for each of `cells`."""

    data: Dataset
    cells: tuple[Cell, ...]
    estimator: Parametric | TripleDifference

    def __len__(self) -> int:
        return len(self.cells)

    def rows(self, weights: sparse.csr_array) -> Floats:
        by_cell = sparse.csr_array(weights.T)
        needed = np.flatnonzero(np.diff(by_cell.indptr)).tolist()
        row_of = {self.cells[row]: row for row in needed if not self.cells[row].is_reference}
        influence = np.zeros((weights.shape[0], self.data.n_units))
        for result in score_cells(self.data, list(row_of), self.estimator, 1, "auto"):
            entries = slice(*by_cell.indptr[row_of[result.cell] :][:2])
            for row, weight in zip(by_cell.indices[entries], by_cell.data[entries], strict=True):
                result.add_influence(influence[row], times=weight)
        return influence


@dataclass(frozen=True, eq=False)
class UnheldInfluence(InfluenceSource):
    """The place of the units' influence on `n_cells` cells, in a fit that never held all its units."""

    n_cells: int

    def __len__(self) -> int:
        return self.n_cells

    def rows(self, weights: sparse.csr_array) -> Floats:
        raise DataError(
            "Each unit's influence needs all the rows, and this fit read its table by period. It holds each cluster's "
            "sums, which give the covariance matrix and every aggregate. For the units' values, fit a table in memory."
        )
