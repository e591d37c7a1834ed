"""Callaway and Sant'Anna's group-time effects."""

from typing import Any

from didml.api.fit import fit
from didml.estimators.att_gt import AttGT
from didml.options import Spec, suggests_arguments
from didml.results.fit import Fit


@suggests_arguments
def att_gt(
    formula: str,
    data: Any,
    *,
    time: str,
    unit: str | None = None,
    cohort: str | None = None,
    treatment: str | None = None,
    method: str = "dr",
    control: str = "notyet",
    base: str = "universal",
    sample: str = "pair",
    anticipation: float = 0,
    weights: str | None = None,
    cluster: str | None = None,
    level: float = 0.95,
    inference: str = "auto",
    bootstrap: int = 0,
    seed: int = 0,
    n_jobs: int = -1,
    progress: bool | str = "auto",
) -> Fit:
    """Group-time average treatment effects (Callaway and Sant'Anna 2021).

    The estimand is ATT(g, t) = E[Y_t(g) - Y_t(never) | first treated in g], under parallel trends given the
    covariates.

    Parameters
    ----------
    formula : str
        ``"y ~ 1"`` or, say, ``"y ~ x1 * x2 + C(region) + log(pop)"``. R's ``factor(x)``, ``I(x^2)`` and dotted
        names work, and backticks quote any other name. A formula is code: use only those that you trust.
    data : table or path
        A pandas, polars or Arrow table in long form, or a file that `didml.read` reads. It is never changed.
    time, unit : str
        Column names. Without `unit`, the rows are repeated cross-sections.
    cohort, treatment : str
        Exactly one: the first treated period (0 or missing for never), or a 0/1 indicator that stays on.
    method : {"dr", "dr_imp", "ipw", "reg"}
        Doubly robust, its improved form, normalised weighting, or regression (Sant'Anna and Zhao 2020).
    control : {"notyet", "never"}
        Compare with all units that are not yet treated, or only with the never treated.
    base : {"universal", "varying", "efficient"}
        "universal" measures every cell from the last untreated period. "varying" measures each cell before adoption
        from the period before it. "efficient" measures the cells from adoption on from all the untreated periods, with
        variance-minimising weights (Chen, Sant'Anna and Xie 2025). It needs a panel, and parallel trends throughout.
    sample : {"pair", "balanced", "stacked"}
        A cell uses the units seen in both its periods; those seen in every period; or every row, as
        cross-sections clustered by unit.
    anticipation : number
        How long before adoption units may already respond, in the units of event time: periods, or 1/12 for a month of
        decimal years.
    weights, cluster : str, optional
        Columns of sampling weights, and of clusters that hold whole units.
    level : float
        Coverage of the intervals and bands.
    inference : {"auto", "calibrated", "asymptotic"}
        "calibrated" holds with few clusters, down to one treated state. "asymptotic" is R's. "auto" calibrates
        if a cohort or comparison group has under 20 effective clusters, and there is no `bootstrap`.
    bootstrap : int
        Multiplier draws. At 0, standard errors are analytic and bands come from the covariance matrix.
    seed : int
        Fixes all random draws.
    n_jobs : int
        Workers, as in joblib. The result does not depend on it.
    progress : "auto" or bool
        Show a bar. With "auto", only for long work on a terminal or in a notebook.

    Returns
    -------
    Fit

    Examples
    --------
    >>> import didml
    >>> data = didml.simulate.staggered(2000, seed=1)
    >>> fit = didml.att_gt("y ~ x1 + x2", data, unit="unit", time="time", cohort="cohort")
    >>> fit.aggregate("event").tidy()["event"].tolist()
    [-3, -2, -1, 0, 1, 2]
    """
    return fit(AttGT(Spec.of("att_gt", locals())), data, Fit)
