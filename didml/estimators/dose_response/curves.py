"""The cells' curves, averaged equally within each cohort and then over cohorts by their size."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby

import numpy as np
from scipy import sparse

from didml._types import Floats, Mask
from didml.cells import Cell, check_influence
from didml.data.dataset import Dataset
from didml.estimators.base import Problem
from didml.estimators.dose_response.basis import DoseBasis
from didml.estimators.dose_response.calibration import CurveShocks, ResponseSum, stack_sums
from didml.estimators.dose_response.cell_curve import CellCurve
from didml.inference.estimates import Estimates


@dataclass(frozen=True, eq=False)
class MeanCurve:
    """The average curve of some cells.

    Attributes
    ----------
    level
        The curve's coefficients, and last its mean over the treated units' doses.
    slope
        The same from the cohorts that determine a slope, and last the mean slope. None if no cohort does.
    common_range
        The doses that lie within the range of every cohort. It is empty if the first exceeds the second.
    """

    level: Estimates
    slope: Estimates | None
    common_range: Floats


class CohortSum:
    """The sum of one cohort's cells.

    Attributes
    ----------
    counts
        How many cells give each estimate. In a saturated basis, a cell gives none for the doses that it lacks.
    mass
        Each unit's weight in the cohort, summed over the cells.
    n_coefficients
        The fewest that any of the cells could fit.
    """

    def __init__(self, data: Dataset, cohort: float, basis: DoseBasis, model: CurveShocks | None) -> None:
        self.cohort, self._data, self._basis, self.n_coefficients = cohort, data, basis, basis.size
        self.values, self.counts = np.zeros((2, basis.size + 2))
        self.influence, self.mass = np.zeros((basis.size + 2, data.n_units)), np.zeros(data.n_units)
        self.response = None if model is None else ResponseSum(model, basis.size + 2)

    def add(self, curve: CellCurve) -> None:
        self.values += curve.values
        self.counts += np.append(curve.regressors.any(axis=0) | (not self._basis.saturated), [True, True])
        self.influence[:, curve.unit] += curve.influence
        self.mass[curve.unit[curve.treated]] += self._data.unit_weight[curve.unit[curve.treated]]
        self.n_coefficients = min(self.n_coefficients, len(curve.regressors))
        if self.response is not None:
            self.response.add(curve)

    @property
    def has_slope(self) -> bool:
        return self.n_coefficients > 1 and (self.n_coefficients == self._basis.size or not self._basis.saturated)


def mean_curve(
    problem: Problem, cells: Sequence[Cell], dose: Floats, basis: DoseBasis, model: CurveShocks | None
) -> tuple[MeanCurve | None, dict[float, int]]:
    """The average of the cells' curves, if any has one, and the number of coefficients that each cohort could fit."""
    data, size = problem.data, basis.size + 2
    check_influence(3 * size * len({cell.cohort for cell in cells}), data.n_units)
    sums = []
    for cohort, its_cells in groupby(cells, lambda cell: cell.cohort):
        total = CohortSum(data, cohort, basis, model)
        for curve in filter(None, (CellCurve.fit(data, cell, dose, basis) for cell in its_cells)):
            total.add(curve)
        if total.counts.any():
            sums.append(total)
    if not sums:
        return None, {}
    counts = np.concatenate([total.counts for total in sums])
    responses = [total.response for total in sums if total.response is not None]
    by_cohort = Estimates(
        np.concatenate([total.values for total in sums]),
        np.vstack([total.influence for total in sums]),
        problem.sampling,
        None if model is None else stack_sums(model, responses),
    ).combine(sparse.diags_array(1 / np.maximum(counts, 1)))
    members = sparse.vstack([sparse.csr_array(total.mass[None] / total.counts[-1]) for total in sums], format="csr")
    cohort, estimate = np.divmod(np.arange(len(counts)), size)

    def average(last: int, cohorts: Mask) -> Estimates:
        sets = (estimate == np.append(np.arange(basis.size), last)[:, None]) & (counts > 0) & cohorts[cohort]
        return by_cohort.weighted_means(sets, members, cohort)

    sloped, doses = np.array([total.has_slope for total in sums]), [dose[total.mass > 0] for total in sums]
    mean = MeanCurve(
        average(size - 2, np.ones(len(sums), dtype=bool)),
        average(size - 1, sloped) if sloped.any() else None,
        np.array([max(each.min() for each in doses), min(each.max() for each in doses)]),
    )
    return mean, {total.cohort: total.n_coefficients for total in sums}
