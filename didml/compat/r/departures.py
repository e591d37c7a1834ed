"""Where did, DRDID and triplediff read the data otherwise than the native estimators: follow them, or say so."""

from typing import Any

import numpy as np

from didml.compat.r.fixest_syntax import has_constant
from didml.data.columns import is_numeric
from didml.data.formula.terms import split_formula
from didml.data.table import match_column, open_table
from didml.errors import DataError, Notes, count
from didml.results import parts
from didml.results.fit import Fit


def with_known_cohorts(data: Any, gname: Any, notes: Notes) -> tuple[Any, str]:
    """The data without the rows whose cohort is missing, which R drops, and the code that selects them.

    R takes no dates. Among those, a missing one is the only code for never treated, and stays.
    """
    found = open_table(data, lambda names: match_column(gname, names) if isinstance(gname, str) else []).frame
    if found.shape[1] != 1 or not is_numeric(cohort := found.iloc[:, 0]) or not cohort.hasnans:
        return data, "data"
    remedy = "If they are never treated, code them as 0."
    if cohort.isna().all():
        raise DataError(f"gname={gname!r} is missing in every row, and R drops such rows. {remedy}")
    notes.warn(f"As in R, dropped {count(cohort.isna().sum(), 'row')} with a missing {gname!r}. {remedy}")
    # They explain an error that the fit may raise next, as when no comparison group is left.
    notes.publish()
    table = open_table(data, lambda names: names)
    rows = table.frame[cohort.notna()]
    rows.attrs = {name: getattr(table, name) for name in ("labels", "value_labels", "formats")}
    rows.attrs["notes"] = list(table.notes)
    return rows, f"data[data[{cohort.name!r}].notna()]"


def note_differences(fit: Fit, notes: Notes) -> None:
    """Say which of the known differences from R's packages touch this fit."""
    spec, data, method = parts.spec(fit), parts.data(fit), parts.spec(fit).settings.get("method")
    if not has_constant(split_formula(spec.formula)[1], default=True):
        notes.warn("The models keep their intercept, which xformla removes in R. R's numbers may therefore differ.")
    if data.covariate_names and not data.paired and method == "dr":
        notes.add(
            "R's standard errors differ by a few percent: without a balanced panel, one term of its doubly robust "
            "influence function has the wrong sign."
        )
    if data.covariate_names and not data.paired and method == "dr_imp":
        notes.add("R's standard errors differ: on cross-sections it leaves out the error of the fitted models.")
    if data.eligible is None:
        return
    if len(data.periods) == 2:
        notes.add("triplediff divides the variance by n - 1, and didml by n.")
    if any(len(cell.comparison) > 1 for cell in parts.cells(fit)):
        notes.add(
            "Where a cell combines several comparison cohorts, triplediff's standard errors differ, and its estimates "
            "a little. didml.crosscheck() gives the reasons for each cell."
        )
    if spec.base == "universal" and data.paired and not (data.covariates_fixed and data.weights_fixed):
        notes.add(
            "Before adoption, covariates and weights come from a cell's earlier period. triplediff takes the base "
            "period's, so those cells differ."
        )


def note_zero_weights(data: Any, weightsname: Any, notes: Notes) -> None:
    """R keeps a row of weight zero, and with it the unit's other rows in a balanced panel."""
    if isinstance(weightsname, str):
        weights = open_table(data, lambda names: match_column(weightsname, names)).frame
        if zeros := np.count_nonzero(weights.eq(0).to_numpy(bool, na_value=False)):
            notes.warn(
                f"Left out {count(zeros, 'row')} of weight zero. R keeps them: its n is larger, and its estimates "
                "differ if a unit has no weight in only some periods."
            )
