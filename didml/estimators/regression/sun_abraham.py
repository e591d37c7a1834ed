"""Sun and Abraham's (2021) regression on indicators of each cohort in each period."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from didml._types import Floats
from didml.cells import Cell
from didml.estimators.regression.cohort_period_index import CohortPeriodIndex
from didml.estimators.regression.contrasts import Contrasts, TwoWayEstimator
from didml.estimators.regression.two_way import TwoWay
from didml.linalg import indicators


@dataclass(frozen=True, eq=False)
class SunAbraham(TwoWayEstimator):
    """The coefficients of their equation 26, against the last cohort, which is the never treated if there are any.

    That regression gives each cohort separate period effects. Written so, it splits into a small system for each
    cohort, and a cell's coefficient is a difference in differences of four effects.
    """

    cells: tuple[Cell, ...]

    def __len__(self) -> int:
        return len(self.cells)

    def places(self) -> list[Floats]:
        """The cells' cohorts, periods and base periods."""
        return [np.array([getattr(cell, name) for cell in self.cells]) for name in ("cohort", "time", "base")]

    def contrasts(self, index: CohortPeriodIndex) -> sparse.csr_array:
        """Each cell's weights on the effects of the cohorts in the periods."""
        cohort, time, base = self.places()
        treated, comparison = (
            indicators(index.at(group, time), index.size) - indicators(index.at(group, base), index.size)
            for group in (cohort, index.cohorts[-1])
        )
        return treated - comparison

    def solve(self) -> Contrasts:
        index = CohortPeriodIndex(self.data)
        terms = sparse.eye_array(index.size, format="csr")
        regression = TwoWay(index, terms, np.ones(index.size, dtype=bool), self.by_unit)
        contrasts = self.contrasts(index)
        contrasts.resize(len(self), regression.n_terms)
        regression.credit_covariates(contrasts)
        return Contrasts.of(regression, contrasts)
