"""The imputation estimator of Borusyak, Jaravel and Spiess, and of Gardner."""

import numpy as np

from didml._types import Ints
from didml.cells import plan_cells
from didml.data.dataset import Dataset
from didml.errors import DataError, Notes, count
from didml.estimators.base import Estimator, Problem, Solution
from didml.estimators.regression.estimability import name_terms
from didml.estimators.regression.imputation import Imputation, MeanResiduals
from didml.estimators.regression.solution import cell_solution
from didml.traits import Traits


class ImputationEstimator(Estimator):
    """Each cell is the mean of its rows' outcomes less their values fitted from the untreated rows."""

    name = "imputation"
    traits = Traits(
        crosscheck="saturated",
        further_effects=True,
        separate_pretrends=True,
        placebos="gaps from the mean of all earlier periods",
        no_common_base="Imputation compares with all untreated periods at once, so it has no reference period, and its "
        "residuals before adoption are shrunk towards zero. Use the event study of att_gt or sun_abraham.",
    )

    def solve(self, problem: Problem) -> Solution:
        data, spec, notes = problem.data, self.spec, self.notes
        cells = tuple(cell for cell in plan_cells(data, spec) if cell.time > cell.base)
        estimator = Imputation(data, spec.unit_effects, spec.anticipation, cells)
        solved = estimator.solve()
        _note_unimputed(estimator, solved, problem.prepared.losses, notes)
        counts = solved.regression.index.counts[solved.regression.index.of(cells)]
        status = np.select([counts == 0, np.isnan(solved.values)], ["no treated rows", "no row can be imputed"], "ok")
        words = "Imputation (Borusyak, Jaravel and Spiess; Gardner)", "fitted to untreated rows"
        members = solved.rows, solved.cell
        return cell_solution(problem, estimator, solved, members, status.tolist(), words, notes)


def _note_unimputed(estimator: Imputation, solved: MeanResiduals, losses: str, notes: Notes) -> None:
    data, regression = estimator.data, solved.regression
    rows = regression.index.rows(regression.index.of(estimator.cells))[0]
    rows = rows[~regression.predicted[rows]]
    unseen = regression.mass[data.unit[rows] * estimator.by_unit] == 0
    if unseen.any():
        if unseen.all() and not len(solved.rows):
            raise DataError(
                f"No treated row can be imputed: the treated units have no untreated row to impute from.{losses} "
                "For repeated cross-sections, leave unit out."
            )
        units = count(len(np.unique(data.unit[rows[unseen]])), "treated unit")
        notes.warn(f"Dropped {units} ({count(unseen.sum(), 'row')}) with no untreated row to impute from.")
    rows = rows[~unseen]
    if (no_trend := ~regression.absorbed_determined()[rows]).any():
        cause = "too few untreated periods for their own trend, which needs two, and one more for each further slope"
        if no_trend.all() and not len(solved.rows):
            raise DataError(
                f"No treated row can be imputed: the treated units have {cause}.{losses} Add earlier periods, or "
                "leave the units' trends out."
            )
        units = count(len(np.unique(data.unit[rows[no_trend]])), "unit")
        notes.warn(
            f"Dropped {count(no_trend.sum(), 'treated row')} of {units} (cohort {_cohorts(data, rows[no_trend])}) "
            f"with {cause}."
        )
    if not len(rows := rows[~no_trend]):
        return
    cause, remedy = "their period's or cohort's effect", "Add units that are untreated in those periods."
    if terms := name_terms(regression.confounders_of_rows(rows)):
        cause = f"what {terms} adds to them"
        remedy = (
            "A group-by-period effect needs an untreated unit in that group and period, a trend needs two untreated "
            "periods, and a covariate must vary among the untreated rows."
        )
    cause = f"the untreated rows do not determine {cause}"
    if not len(solved.rows):
        raise DataError(f"No treated row can be imputed: {cause}.{losses} {remedy}")
    listed = _cohorts(data, rows)
    notes.warn(f"Dropped {count(len(rows), 'treated row')} that cannot be imputed (cohort {listed}): {cause}. {remedy}")


def _cohorts(data: Dataset, rows: Ints) -> str:
    """The first few cohorts that these rows belong to."""
    cohorts = [data.clock.text(cohort) for cohort in np.unique(data.cohort[data.unit[rows]])]
    return ", ".join(cohorts[:5]) + ", ..." * (len(cohorts) > 5)
