"""An estimator written from the guide in docs/contributing.md, to prove that the guide is enough.

It regresses the outcome on period effects, an indicator for each cell, and the covariates, within units or cohorts.
"""

import numpy as np

from didml import DataError, Fit
from didml.api.fit import fit
from didml.api.public import REGRESSION_ARGUMENTS, public_estimator
from didml.cells import plan_cells
from didml.estimators.base import CellRows, Estimator, Solution
from didml.estimators.regression.estimability import NullSpace, collinear_with
from didml.estimators.regression.solution import note_left_out
from didml.estimators.row_weights import RowWeights
from didml.linalg import group_sums, ordered_inverse
from didml.options import Spec
from didml.traits import Traits


class Toy(Estimator):
    name = "toy"
    traits = Traits(compared="never")

    def solve(self, problem):
        data = problem.data
        cells = plan_cells(data, self.spec)
        weight, covariates = data.weights_of(slice(None)), data.covariates_of(slice(None))
        treated = np.array([(data.cohort[data.unit] == cell.cohort) & (data.period == cell.time) for cell in cells])
        reference = np.array([cell.is_reference for cell in cells])
        periods = data.period == np.arange(1, len(data.periods))[:, None]
        columns = np.vstack([treated & ~reference[:, None], periods, covariates])

        group = data.unit if self.spec.unit_effects else np.unique(data.cohort, return_inverse=True)[1][data.unit]

        def within(values):
            return values - (group_sums(group, group.max() + 1, values, weight) / np.bincount(group, weight))[:, group]

        design = within(columns)
        gram = (design * weight) @ design.T
        inverse = ordered_inverse(gram, columns**2 @ weight)
        projection = inverse @ (design * weight)
        sizes = np.where(np.ptp(columns, axis=1) > 0, np.ptp(columns, axis=1), 1)
        sizes[np.flatnonzero(reference)] = np.inf
        null_space, each = NullSpace(gram, inverse, sizes), np.eye(len(cells), len(columns))
        known = null_space.estimable(each)

        names, first = np.array(data.covariate_names, dtype=object), len(columns) - len(covariates)
        reasons = [collinear_with(names[at]) for at in null_space.confounders(each)[:, first:]]
        if not (known & ~reference).any():
            raise DataError(f"No cell has an estimate: it is {reasons[-1]}.{problem.prepared.losses}")
        note_left_out(names[np.diag(inverse)[first:] == 0].tolist(), self.notes)
        status = np.where(reference, "reference", np.where(known, "ok", reasons)).tolist()

        linear = RowWeights(data, projection[: len(cells)] * known[:, None], design.T, projection)
        # Collinear covariates have many sets of slopes. This one does not depend on their order.
        slopes = null_space.closest_solution(projection @ data.outcome, np.eye(first, len(columns)))[first:]
        residuals = within(data.outcome[None])[0] - (projection @ data.outcome) @ design
        return Solution(
            title="A saturated regression",
            rows=CellRows.of(data, cells, [np.flatnonzero(rows) for rows in treated], status),
            values=np.where(known, linear.values(), np.nan),
            influence=linear.influence(residuals),
            linearization=linear.linearization(lambda: data.outcome - slopes @ covariates),
        )


@public_estimator(REGRESSION_ARGUMENTS)
def toy(
    formula,
    data,
    *,
    time,
    unit=None,
    cohort=None,
    treatment=None,
    sample="pair",
    anticipation=0,
    weights=None,
    cluster=None,
    level=0.95,
    inference="auto",
    bootstrap=0,
    seed=0,
):
    """Group-time effects from one saturated regression.

    Returns
    -------
    Fit
    """
    return fit(Toy(Spec.of("toy", locals())), data, Fit)
