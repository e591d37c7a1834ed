"""Callaway and Sant'Anna's group-time effects."""

from collections.abc import Sequence
from typing import Any

from didml.api.fit import fit
from didml.api.public import public_estimator
from didml.estimators.att_gt import AttGT
from didml.estimators.proportional.estimators import ProportionalAttGT
from didml.options import Spec
from didml.results.fit import Fit


@public_estimator()
def att_gt(
    formula: str,
    data: Any,
    *,
    time: str,
    unit: str | Sequence[str] | None = None,
    cohort: str | None = None,
    treatment: str | None = None,
    method: str = "dr",
    link: str = "identity",
    control: str = "notyet",
    base: str = "universal",
    sample: str = "pair",
    anticipation: float = 0,
    weights: str | None = None,
    cluster: str | Sequence[str] | None = None,
    strata: str | Sequence[str] | None = None,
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
    method : {"dr", "dr_imp", "ipw", "reg"}
        Doubly robust, its improved form, normalised weighting, or regression (Sant'Anna and Zhao 2020).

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
    spec = Spec.of("att_gt", locals())
    return fit(ProportionalAttGT(spec) if link == "log" else AttGT(spec), data, Fit)
