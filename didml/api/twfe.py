"""Two-way and three-way fixed-effects regressions, as baselines."""

from typing import Any

from didml.api.fit import fit
from didml.api.public import REGRESSION_ARGUMENTS, public_estimator
from didml.estimators.twfe import TWFE, ThreeWayFE
from didml.options import Spec
from didml.results.regression import RegressionFit


@public_estimator(REGRESSION_ARGUMENTS)
def twfe(
    formula: str,
    data: Any,
    *,
    time: str,
    unit: str | None = None,
    cohort: str | None = None,
    treatment: str | None = None,
    event_study: bool = False,
    engine: str = "pyfixest",
    sample: str = "pair",
    anticipation: float = 0,
    weights: str | None = None,
    cluster: str | None = None,
    level: float = 0.95,
    inference: str = "auto",
    bootstrap: int = 0,
    seed: int = 0,
) -> RegressionFit:
    """The two-way fixed-effects regression Y_it = a_i + b_t + beta D_it + X_it'c + e_it.

    D_it is one from the unit's first treated period on. With staggered adoption and effects that vary, beta need
    not be an average of them: report it beside `att_gt`, not in its place. As there, units that are treated from
    the first period are dropped, and standard errors are clustered by unit with no small-sample factor.

    A coefficient that covariates absorb is missing, and its `status` names the term. If that leaves no effect, as with
    state-by-year effects when whole states adopt, the fit is refused. Further effects and trends follow a bar, as in
    ``"y ~ x | region^year + state[year]"``; didml's own solver then takes the place of the `engine`.

    Parameters
    ----------
    anticipation : int
        These periods before adoption get their own indicators, so they count as neither treated nor untreated.

    Returns
    -------
    RegressionFit

    Examples
    --------
    >>> import didml
    >>> data = didml.simulate.staggered(500, seed=1).query("cohort in (0, 3)")
    >>> fit = didml.twfe("y ~ 1", data, unit="unit", time="time", cohort="cohort", event_study=True)
    >>> fit.tidy()["status"].tolist()
    ['ok', 'reference', 'ok', 'ok']
    """
    return fit(TWFE(Spec.of("twfe", locals())), data, RegressionFit)


@public_estimator(REGRESSION_ARGUMENTS)
def three_way_fe(
    formula: str,
    data: Any,
    *,
    time: str,
    unit: str | None = None,
    cohort: str | None = None,
    treatment: str | None = None,
    eligible: str,
    event_study: bool = False,
    engine: str = "pyfixest",
    sample: str = "pair",
    anticipation: float = 0,
    weights: str | None = None,
    cluster: str | None = None,
    level: float = 0.95,
    inference: str = "auto",
    bootstrap: int = 0,
    seed: int = 0,
) -> RegressionFit:
    """The triple-difference regression Y_it = a_i + b_gt + c_pt + beta D_it + X_it'd + e_it.

    D_it is one for eligible units (p = 1) once their cohort g has enabled the policy. In cross-sections,
    cohort-by-eligibility effects replace a_i. With two periods and no covariates, beta is the estimate of `ddd`.

    Covariates enter in levels, as in the regression that Ortiz-Villavicencio and Sant'Anna examine. That rules out
    trends and effects that differ with them. In a panel, those that are constant over time are absorbed and adjust
    for nothing, so beta is biased wherever they matter. Use `ddd` then.

    Parameters
    ----------
    anticipation : int
        These periods before adoption get their own indicators, so they count as neither treated nor untreated.

    Returns
    -------
    RegressionFit

    Examples
    --------
    >>> import didml
    >>> data = didml.simulate.triple_difference(1000, seed=1)
    >>> roles = dict(unit="unit", time="time", cohort="cohort", eligible="eligible")
    >>> regression, robust = didml.three_way_fe("y ~ 1", data, **roles), didml.ddd("y ~ 1", data, **roles)
    >>> abs(regression.overall.estimate - robust.overall.estimate) < 1e-8
    True
    """
    return fit(ThreeWayFE(Spec.of("three_way_fe", locals())), data, RegressionFit)
