"""``bacon`` of R's bacondecomp package."""

from typing import Any

import numpy as np
import pandas as pd

from didml.compat import staggered
from didml.compat.r import arguments, fixest
from didml.compat.r.argument_help import with_shared_arguments
from didml.compat.r.named import Fields, Frame
from didml.data.formula.terms import split_formula
from didml.errors import DataError, Notes
from didml.estimators.regression import bacon as native

_TYPES = {
    native.NEVER: "Treated vs Untreated",
    native.EARLIER: "Earlier vs Later Treated",
    native.LATER: "Later vs Earlier Treated",
    native.BOTH: "Both Treated",
    staggered.ALWAYS: "Later vs Always Treated",
}
# bacondecomp's code for the cohort of the never treated.
_NEVER = 99999


@arguments.names_checked
@with_shared_arguments
def bacon(formula: str, data: Any, id_var: str, time_var: str, quietly: bool = False) -> pd.DataFrame | Fields:
    """Goodman-Bacon's decomposition of a balanced panel, called as ``bacondecomp::bacon``.

    Unlike ``didml.twfe(...).decompose()``, it keeps the units that are always treated.

    Parameters
    ----------
    formula : str
        ``"y ~ treated"``, with any covariates after the 0/1 treatment.
    id_var, time_var : str
        The columns of the unit's id and of the period.
    quietly : bool
        Has no effect: nothing is printed.

    Returns
    -------
    pandas.DataFrame or dict
        `treated`, `untreated` (99999 for the never treated), `estimate`, `weight` and `type`. With covariates, that
        table is `two_by_twos`, beside the estimate `beta_hat_w` and the weight `Omega` of variation within cohorts.

    Examples
    --------
    >>> import didml
    >>> data = didml.simulate.staggered(500, seed=1).eval("treat = (cohort > 0) & (time >= cohort)")
    >>> round(float(didml.r.bacon("y ~ treat", data, "unit", "time")["weight"].sum()), 9)
    1.0
    """
    left, right = split_formula(formula) if isinstance(formula, str) else (None, "")
    model = fixest.Formula.of(left or "", "formula=", right)
    if not left or not model.covariates or len(model.covariates[0]) > 1 or model.effects:
        raise DataError(f"formula={formula!r} must read 'outcome ~ treatment', with any covariates after those.")
    notes, treatment = Notes(), model.covariates[0][0]
    sample = fixest.FixestSample.of(data).complete([(treatment, "The formula"), (time_var, "time_var=")], notes)
    sample, design = fixest.Formula(left, model.covariates[1:]).design(sample, None, id_var, notes)
    time, treated = sample.numbers(time_var, "time_var="), sample.indicator(treatment, "The formula")
    found = staggered.comparisons(design.outcome, design.cluster, time, treated, design.controls, design.weight)
    notes.publish()
    within = found["kind"] == native.WITHIN
    table = found[~within].replace({"comparison": {np.inf: _NEVER}}).rename(columns={"comparison": "untreated"})
    table = table.assign(weight=table["weight"] / table["weight"].sum(), type=table["kind"].map(_TYPES))
    pairs = Frame(table.drop(columns="kind"))
    if not design.controls:
        return pairs
    estimate, weight = found.loc[within, ["estimate", "weight"]].to_numpy()[0] if within.any() else (np.nan, 0.0)
    return Fields(beta_hat_w=float(estimate), Omega=float(weight), two_by_twos=pairs)
