"""The imputation estimator."""

from typing import Any

from didml.api.fit import fit
from didml.api.public import REGRESSION_ARGUMENTS, public_estimator
from didml.estimators.imputation import ImputationEstimator
from didml.options import Spec
from didml.results.imputation import ImputationFit


@public_estimator(REGRESSION_ARGUMENTS)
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

    Further effects and trends follow a bar, as in ``"y ~ x | region^year + county[year]"``. Treated rows whose value
    the untreated rows do not determine are dropped and counted.

    Parameters
    ----------
    anticipation : int
        These periods before adoption are left out of the fit, and get cells of their own.
    weights : str, optional
        The column of sampling weights. Each row has its own, in the fit and in the means.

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
    return fit(ImputationEstimator(Spec.of("imputation", locals())), data, ImputationFit)
