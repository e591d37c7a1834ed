"""What the estimators' public functions share: the help on their common arguments, and their look-up by name."""

import importlib
import inspect
from collections.abc import Callable, Mapping
from typing import Any, ParamSpec, TypeVar

from didml._docstrings import add_shared_arguments
from didml.options import suggests_arguments

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

# numpydoc entries. A function in which one of these arguments means more, or less, documents it itself.
_SHARED = """
formula : str
    ``"y ~ 1"`` or, say, ``"y ~ x1 * x2 + C(region) + log(pop)"``. R's ``factor(x)``, ``I(x^2)`` and dotted
    names work, and backticks quote any other name. A formula is code: use only those that you trust.
data : table or path
    A pandas, polars or Arrow table in long form, or a file that `didml.read` reads. It is never changed.
time : str
    The column of each row's period: numbers, dates, or text such as "2005Q3".
unit : str or list of str, optional
    The column of each row's unit, or several that make its id together. Without it, the rows are repeated
    cross-sections.
cohort, treatment : str
    Pass exactly one of these columns: the first treated period (0 or missing for never), or a 0/1 indicator that
    stays on.
eligible : str
    The binary column that marks the units to which the policy applies once their group enables it. It is constant
    within units, and `cohort` or `treatment` describes the group, so it is set for ineligible units too.
learner : str, scikit-learn estimator or dict
    "auto" is a penalised regression on linear terms, splines and pairwise products; the CATT also gets a Bayesian
    average of slopes, thresholds and interactions. Also "lasso" (linear terms), "forest" and "boosting". A dict
    sets the roles "outcome", "propensity" and "catt" separately.
folds : int
    Cross-fitting folds. They split units, or clusters where given, and are stratified by cohort.
repeats : int
    How many random splits to average over. A warning says when the split moves the overall effect much.
balancing : {"amle", "ipw"}
    Minimax weights that balance the comparison units to the treated, or the propensity odds.
pool : {"auto", True, False}
    Learn the CATT across cohorts and periods, sharing as much as held-out units support. Each cell's CATTs
    average to its own effect. False fits a model for each cell, as "auto" does if the treated lie in one or two
    clusters. Average effects do not depend on it.
link : {"identity", "log"}
    With "log", trends are parallel in the log of the mean, and effects and CATTs are log ratios of means. It needs a
    panel whose outcomes are zero or more.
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
weights : str, optional
    The column of sampling weights.
cluster : str or list of str, optional
    The column of the clusters, each of which holds whole units. Several columns make one id together: that is not
    multiway clustering. By default, errors are clustered by unit.
strata : str or list of str, optional
    A column that is constant within units, or several that make one id. Units are compared only within its values,
    which are averaged by their treated units. Treated units whose stratum has no comparison are dropped and counted.
    Many small strata, such as matched pairs, also become the clusters.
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
event_study : bool
    Replace D_it by an indicator for each event time but the last one before treatment and anticipation.
engine : {"pyfixest", "linearmodels"}
    The library that absorbs the fixed effects and, up to 100,000 rows times regressors, estimates the coefficients.
    Both give the same result.
"""
# The same arguments in the estimators that fit one fixed-effects regression.
REGRESSION_ARGUMENTS = """
formula : str
    ``"y ~ 1"`` or, say, ``"y ~ x1 + log(pop)"``, with the syntax of `att_gt`. Covariates enter in levels, each row
    with its own values. Unit effects absorb those that are constant over time; ``x:C(year)`` gives such a covariate
    a slope in each period.
sample : {"pair", "balanced", "stacked"}
    Unit effects, on every row; the same on the units seen in every period; or cohort effects in their place, as in
    cross-sections.
weights : str, optional
    The column of sampling weights. Each row has its own.
"""


def public_estimator(
    *entries: str,
) -> Callable[[Callable[_Arguments, _Result]], Callable[_Arguments, _Result]]:
    """Complete a function's help with the shared arguments, and make it answer a misspelt keyword with the nearest.

    `entries` are further numpydoc entries, which take the place of the shared ones.
    """
    return lambda function: suggests_arguments(add_shared_arguments(function, "".join([_SHARED, *entries])))


def function_named(name: str) -> Callable[..., Any]:
    """A registered estimator's public function."""
    return getattr(importlib.import_module("didml"), name)


def arguments_of(name: str) -> Mapping[str, inspect.Parameter]:
    """The arguments that it takes."""
    return inspect.signature(function_named(name)).parameters
