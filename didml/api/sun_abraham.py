"""Sun and Abraham's interaction-weighted estimator."""

from typing import Any

from didml.api.fit import fit
from didml.api.public import REGRESSION_ARGUMENTS, public_estimator
from didml.estimators.sun_abraham import SunAbrahamEstimator
from didml.options import Spec
from didml.results.fit import Fit


@public_estimator(REGRESSION_ARGUMENTS)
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
    return fit(SunAbrahamEstimator(Spec.of("sun_abraham", locals())), data, Fit)
