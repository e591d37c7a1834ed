"""Cohorts read from a 0/1 treatment, for the commands that name no cohort."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import permutations

import numpy as np
import pandas as pd

from didml._types import Floats, Mask
from didml.compat.asymptotic import advice_for
from didml.data.prepare import prepare
from didml.errors import DataError, Notes, count
from didml.estimators.regression import bacon
from didml.linalg import codes_of
from didml.options import Spec

ALWAYS = "later vs always treated"


def first_treated(unit: np.ndarray, time: Floats, treated: Mask) -> Floats | None:
    """Each row's cohort, infinite for the never treated. None if some unit's treatment switches off."""
    cohort = pd.Series(np.where(treated, time, np.inf)).groupby(codes_of(unit)).transform("min").to_numpy()
    return cohort if np.array_equal(time >= cohort, treated) else None


def native_imputation(
    formula: str, rows: Mapping[str, np.ndarray], unit: str, time: str, cohort: Floats, given: Mapping[str, str | None]
) -> tuple[str, str]:
    """The nearest call of `didml.imputation`, and the warning on few clusters that leads to it.

    `rows` holds the unit, the time and the columns that `given` names as ``weights`` and ``cluster``. It also names
    the user's ``cohort`` or ``treatment``.
    """
    panel = codes_of(rows[unit], rows[time]).max() + 1 == len(cohort)
    roles = {"unit": unit if panel else None, "time": time, "weights": given["weights"]}
    roles["cluster"] = None if given["cluster"] == roles["unit"] else given["cluster"]
    timing = "treatment" if panel and "treatment" in given else "cohort"
    named = {**roles, timing: given.get(timing, "cohort")}
    call = f"didml.imputation({formula!r}, data, {', '.join(f'{k}={v!r}' for k, v in named.items() if v)})"
    table = {role: rows[name] for role, name in roles.items() if name}
    # A cohort of 0 would mean never treated.
    shift = max(0, 1 - rows[time].min())
    table["time"] = rows[time] + shift
    table["cohort"] = np.where(np.isfinite(cohort), np.maximum(cohort, rows[time].min()) + shift, np.nan)
    spec = Spec("imputation", "y ~ 1", inference="asymptotic", **{role: role for role in table})  # type: ignore[arg-type]
    return call, advice_for(pd.DataFrame(table).assign(y=np.arange(len(cohort), dtype=float)), spec, call)


def find_timing(effects: Mapping[str, np.ndarray], treated: Mask) -> tuple[str, str, Floats] | None:
    """The two fixed effects under which treatment is staggered, as unit and time, and each row's cohort."""
    for unit, time in permutations(effects, 2):
        if effects[time].dtype.kind in "fiu":
            cohort = first_treated(effects[unit], effects[time], treated)
            if cohort is not None:
                return unit, time, cohort
    return None


def comparisons(
    outcome: Floats, unit: np.ndarray, time: Floats, treated: Mask, controls: Mapping[str, Floats], weight: Floats
) -> pd.DataFrame:
    """Goodman-Bacon's decomposition with the always treated, whom the native estimators drop, as a comparison.

    `treated` and `comparison` are first treated periods: infinite for the never treated, and NaN within cohorts.
    """
    periods, period = np.unique(time, return_inverse=True)
    units = codes_of(unit)
    if repeated := len(time) - codes_of(units, period).max() - 1:
        raise DataError(
            f"the decomposition needs one row for each unit and period, and there are {count(repeated, 'duplicate')}. "
            "Average the rows of each unit and period, or name the column that tells them apart as the unit."
        )
    if len(time) != len(periods) * (units.max() + 1):
        raise DataError("the decomposition needs a balanced panel with no missing values. Keep the complete units.")
    # Periods are even numbers, so that the always treated pass the checks as a cohort between the first two.
    cohort = first_treated(units, 2.0 * period + 2, treated)
    if cohort is None:
        raise DataError("the treatment switches off in some units. didml.switching() takes such a treatment.")
    if not ((cohort > 2) & np.isfinite(cohort)).any() or len(np.unique(cohort)) < 2:
        raise DataError("no unit's treatment starts while another's stays as it is, so there is nothing to compare.")
    columns = {f"x{place}": values for place, values in enumerate(controls.values())}
    spec = Spec("twfe", f"y ~ {' + '.join(columns) or 1}", "unit", "time", "cohort", weights="w")
    columns |= {"y": outcome, "unit": units, "time": 2 * period + 2, "w": weight}
    table = pd.DataFrame(columns).assign(cohort=np.where(np.isfinite(cohort), np.maximum(cohort, 3), np.nan))
    data = prepare(table, spec, Notes(), needs_comparison=False).data
    if not data.weights_fixed:
        raise DataError("the decomposition needs one weight for each unit. Use each unit's first or mean weight.")
    found = pd.DataFrame(bacon.decompose(replace(data, cohort=np.where(data.cohort == 3, 2, data.cohort)), True))
    # With covariates a pair of cohorts is not split, and has the earlier one first.
    found.loc[(found["comparison"] == 2) | ((found["treated"] == 2) & (found["kind"] == bacon.BOTH)), "kind"] = ALWAYS
    dates = dict(zip(2.0 * np.arange(len(periods)) + 2, periods, strict=True)) | {np.inf: np.inf}
    return found.assign(
        treated=found["treated"].map(dates),
        comparison=found["comparison"].map(dates),
        weight=found["weight"] / found["weight"].sum(),
    )
