"""The imputation estimator."""

from typing import Any

import numpy as np

from didml.api.two_way import fit_contrasts
from didml.cells import plan_cells
from didml.data.prepare import prepare
from didml.errors import DataError, Notes, count
from didml.estimators.regression.estimability import name_terms
from didml.estimators.regression.imputation import Imputation, MeanResiduals
from didml.options import Spec, suggests_arguments
from didml.results.imputation import ImputationFit


@suggests_arguments
def imputation(
    formula: str,
    data: Any,
    *,
    time: str,
    unit: str | None = None,
    cohort: str | None = None,
    treatment: str | None = None,
    sample: str = "pair",
    anticipation: float = 0,
    weights: str | None = None,
    cluster: str | None = None,
    level: float = 0.95,
    inference: str = "auto",
    bootstrap: int = 0,
    seed: int = 0,
) -> ImputationFit:
    """Imputation (Borusyak, Jaravel and Spiess 2024), which is also Gardner's (2022) two-stage estimator.

    Y_it = a_i + b_t + X_it'c is fitted to the untreated rows, and ATT(g, t) is the mean of Y_it less that value over
    cohort g's rows in period t. It assumes parallel trends in every period. Standard errors are Gardner's.

    Parameters
    ----------
    formula : str
        Covariates enter in levels, each row with its own values. Unit effects absorb those that are constant
        over time; ``x:C(year)`` gives such a covariate a slope in each period.
    sample : {"pair", "balanced", "stacked"}
        Unit effects, on every row or on the units seen in every period; or cohort effects in their place, as in
        cross-sections.
    anticipation : int
        These periods before adoption are left out of the fit, and get cells of their own.
    weights : str, optional
        Each row has its own weight, in the fit and in the means.

    The other parameters are those of `att_gt`.

    Returns
    -------
    ImputationFit
        A `Fit` with no cells before adoption. Its `pretrends` and `pretest` use the untreated rows alone.

    Examples
    --------
    >>> import didml
    >>> data = didml.simulate.staggered(2000, seed=1)
    >>> fit = didml.imputation("y ~ 1", data, unit="unit", time="time", cohort="cohort")
    >>> fit.aggregate("event").tidy()["event"].tolist()
    [0, 1, 2]
    """
    spec, notes = Spec.of("imputation", locals()), Notes()
    prepared = prepare(data, spec, notes).without_rows()
    cells = tuple(cell for cell in plan_cells(prepared.data, spec) if cell.time > cell.base)
    estimator = Imputation(prepared.data, spec.unit_effects, spec.anticipation, cells)
    solved = estimator.solve()
    _note_unimputed(estimator, solved, prepared.losses, notes)
    counts = solved.regression.slots.counts[solved.regression.slots.of(cells)]
    status = np.select([counts == 0, np.isnan(solved.values)], ["no treated rows", "no row can be imputed"], "ok")
    words = "Imputation (Borusyak, Jaravel and Spiess; Gardner)", "fitted to untreated rows"
    members = solved.rows, solved.cell
    return fit_contrasts(ImputationFit, prepared, spec, estimator, solved, members, status.tolist(), words, notes)


def _note_unimputed(estimator: Imputation, solved: MeanResiduals, losses: str, notes: Notes) -> None:
    data, regression = estimator.data, solved.regression
    rows = regression.slots.rows(regression.slots.of(estimator.cells))[0]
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
    if not len(rows := rows[~unseen]):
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
    cohorts = [data.clock.text(cohort) for cohort in np.unique(data.cohort[data.unit[rows]])]
    listed = ", ".join(cohorts[:5]) + ", ..." * (len(cohorts) > 5)
    notes.warn(f"Dropped {count(len(rows), 'treated row')} that cannot be imputed (cohort {listed}): {cause}. {remedy}")
