"""Effects of a continuous dose."""

from typing import Any

from didml.api.fit import fit_prepared
from didml.api.public import public_estimator
from didml.data.prepare import prepare
from didml.estimators.dose_response import DoseResponse
from didml.options import Spec
from didml.results.dose_response import DoseFit


@public_estimator()
def dose_response(
    formula: str,
    data: Any,
    *,
    time: str,
    unit: str,
    cohort: str | None = None,
    treatment: str | None = None,
    dose: str,
    degree: int = 3,
    knots: int = 0,
    control: str = "notyet",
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
) -> DoseFit:
    """Difference-in-differences with a continuous dose (Callaway, Goodman-Bacon and Sant'Anna 2024).

    The fit's rows are ATT(g, t), the effects of any dose against none. Its `response` gives ATT(d | d), the effect of
    dose d on the units that received it. In each cell, the cohort's changes in outcome, less the change that a
    regression on the comparison units' covariates predicts, are regressed on a spline in dose.

    Parameters
    ----------
    unit : str
        The column of each row's unit. The data must be a panel.
    dose : str
        The column of each treated unit's dose, which is positive and constant from adoption on. Before adoption, and
        for the never treated, it may be zero or missing. For a dose that changes, use `switching`.
    degree : int
        The spline's degree, from 1 to 5. It is lowered in a cohort with too few units or doses.
    knots : int
        The number of knots, at evenly spaced quantiles of the treated units' doses. With 0, the curve is a polynomial.
    sample : {"pair", "balanced"}
        A cell uses the units seen in both its periods, or those seen in every period.

    Returns
    -------
    DoseFit
        A `Fit` with the method `response`.

    Examples
    --------
    >>> import didml
    >>> data = didml.simulate.staggered(2000, seed=1)
    >>> data["dose"] = 1 + data["unit"] % 40 / 10
    >>> data["y"] += data["dose"] * ((data["cohort"] > 0) & (data["time"] >= data["cohort"]))
    >>> fit = didml.dose_response("y ~ x1 + x2", data, unit="unit", time="time", cohort="cohort", dose="dose")
    >>> round(fit.response("slope").overall.estimate)
    1
    """
    estimator = DoseResponse(Spec.of("dose_response", locals()))
    return fit_prepared(estimator, prepare(data, estimator.spec, estimator.notes), DoseFit)
