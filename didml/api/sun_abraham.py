"""Sun and Abraham's interaction-weighted estimator."""

from dataclasses import replace
from typing import Any

import numpy as np

from didml.api.two_way import fit_contrasts
from didml.cells import plan_cells
from didml.data.prepare import prepare
from didml.errors import Notes
from didml.estimators.regression.estimability import collinear_with
from didml.estimators.regression.sun_abraham import SunAbraham
from didml.options import Spec, suggests_arguments
from didml.results.fit import Fit


@suggests_arguments
def sun_abraham(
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
) -> Fit:
    """Sun and Abraham's (2021) regression, Y_it = a_i + b_t + ATT(g, t) 1{cohort g, period t} + X_it'c + e_it.

    Each cohort's last period before adoption and anticipation is its reference. The comparison group is the never
    treated, or without any, the last cohort until it adopts. Aggregates weigh cells by their rows, and their
    standard errors allow for the error in those shares. A cell that covariates absorb is missing, and its `status`
    names the term: unit trends absorb every cell, as they can mimic any linear path of effects.

    The parameters are those of `imputation`.

    Returns
    -------
    Fit

    Examples
    --------
    >>> import didml
    >>> data = didml.simulate.staggered(2000, seed=1)
    >>> fit = didml.sun_abraham("y ~ 1", data, unit="unit", time="time", cohort="cohort")
    >>> fit.aggregate("event").tidy()["event"].tolist()
    [-3, -2, -1, 0, 1, 2]
    """
    spec, notes = Spec.of("sun_abraham", locals()), Notes()
    prepared = prepare(data, spec, notes).without_rows()
    cells = tuple(cell for cell in plan_cells(prepared.data, replace(spec, control="never")) if cell.comparison)
    estimator = SunAbraham(prepared.data, spec.unit_effects, spec.anticipation, cells)
    solved = estimator.solve()
    slots, owner = solved.regression.slots, prepared.data.unit
    rows, cell = slots.rows(slots.of(cells))
    if spec.unit_effects and not prepared.data.balanced:
        # A unit's only row is taken up by its effect.
        informative = np.bincount(owner)[owner[rows]] > 1
        rows, cell = rows[informative], cell[informative]
    counts, last = slots.counts, slots.cohorts[-1]
    group, period, base = estimator.places()
    conditions = {
        "reference": period == base,
        "ok": ~np.isnan(solved.values),
        "no treated rows": counts[slots.at(group, period)] == 0,
        "no treated rows in the base period": counts[slots.at(group, base)] == 0,
        "no comparison rows": counts[slots.at(last, period)] * counts[slots.at(last, base)] == 0,
    }
    status = np.select(list(conditions.values()), list(conditions), "").tolist()
    absorbed = [at for at, text in enumerate(status) if not text]
    for at, names in zip(absorbed, solved.regression.confounders(estimator.contrasts(slots)[absorbed]), strict=True):
        status[at] = collinear_with(names)
    comparison = "the never treated" if np.isinf(last) else f"cohort {prepared.data.clock.text(last)}"
    words = "Sun and Abraham", f"compared with {comparison}"
    return fit_contrasts(Fit, prepared, spec, estimator, solved, (rows, cell), status, words, notes)
