"""Sun and Abraham's interaction-weighted estimator."""

from dataclasses import replace

import numpy as np

from didml.cells import plan_cells
from didml.estimators.base import Estimator, Problem, Solution
from didml.estimators.regression.estimability import collinear_with
from didml.estimators.regression.solution import cell_solution
from didml.estimators.regression.sun_abraham import SunAbraham
from didml.traits import Traits


class SunAbrahamEstimator(Estimator):
    """Each cell is a coefficient of one regression that is saturated in cohorts and periods."""

    name = "sun_abraham"
    traits = Traits(
        crosscheck="saturated", further_effects=True, placebos="gaps from the reference period, against one fixed group"
    )

    def solve(self, problem: Problem) -> Solution:
        data, spec = problem.data, self.spec
        cells = tuple(cell for cell in plan_cells(data, replace(spec, control="never")) if cell.comparison)
        estimator = SunAbraham(data, spec.unit_effects, spec.anticipation, cells)
        solved = estimator.solve()
        index, owner = solved.regression.index, data.unit
        rows, cell = index.rows(index.of(cells))
        if spec.unit_effects and not data.balanced:
            # A unit's only row is taken up by its effect.
            informative = np.bincount(owner)[owner[rows]] > 1
            rows, cell = rows[informative], cell[informative]
        counts, last = index.counts, index.cohorts[-1]
        group, period, base = estimator.places()
        conditions = {
            "reference": period == base,
            "ok": ~np.isnan(solved.values),
            "no treated rows": counts[index.at(group, period)] == 0,
            "no treated rows in the base period": counts[index.at(group, base)] == 0,
            "no comparison rows": counts[index.at(last, period)] * counts[index.at(last, base)] == 0,
        }
        status = np.select(list(conditions.values()), list(conditions), "").tolist()
        absorbed = [at for at, text in enumerate(status) if not text]
        for at, names in zip(
            absorbed, solved.regression.confounders(estimator.contrasts(index)[absorbed]), strict=True
        ):
            status[at] = collinear_with(names)
        comparison = "the never treated" if np.isinf(last) else f"cohort {data.clock.text(last)}"
        words = "Sun and Abraham", f"compared with {comparison}"
        return cell_solution(problem, estimator, solved, (rows, cell), status, words, self.notes)
