"""The help text of the arguments that several of R's functions share, written once."""

from collections.abc import Callable
from typing import Any, TypeVar

from didml._docstrings import add_shared_arguments

_Function = TypeVar("_Function", bound=Callable[..., Any])

# numpydoc entries. A function that uses one of these names in another sense documents it itself.
_SHARED = """
data : table or path
    A pandas, polars or Arrow table in long form, or the path of a data file. It is never changed.
yname : str
    The column of the outcome.
tname : str
    The column of the period.
idname : str
    The column of the unit's id. It may be left out with ``panel=False``.
gname : str
    The column of the first treated period, which is 0 for the never treated. As in R, rows in which that number is
    missing are dropped.
dname : str
    The column that is 1, in both periods, for the group that is treated in the second, and 0 for the others.
xformla : str or None
    The covariates, as text such as ``"~ x1 + x2"``. None means no covariates.
panel : bool
    Whether the data are a panel. Pass False for repeated cross-sections.
allow_unbalanced_panel : bool
    Whether to keep units that lack some periods, and use the estimators for cross-sections. If False, such units are
    dropped.
weightsname : str, optional
    The column of sampling weights.
est_method : {"dr", "ipw", "reg"}
    Doubly robust, inverse probability weighting, or outcome regression. Unlike in R, it cannot be a function.
alpha : float
    The significance level: 0.05 gives 95% confidence intervals.
boot : bool
    Whether to take the standard errors from the multiplier bootstrap. If False, they are analytic.
boot_type : {"weighted", "multiplier"}
    With ``boot=True``, pass "multiplier". R's default, the weighted bootstrap, is not supported.
nboot : int
    The number of bootstrap draws, 999 by default.
inffunc : bool
    Has no effect: the result always holds the influence function.
trim_level : float
    Comparison units with a propensity score of at least this get no weight. Only R's default, 0.995, is supported.
cores : int
    The number of workers for parallel work. It changes no estimate.
seed : int
    The seed of the random draws. It takes the place of ``set.seed``.
balance_e : int, optional
    In an event study, keep only the cohorts that are observed for this many periods after adoption, and only the event
    times up to it.
min_e : float
    The earliest event time of an event study.
max_e : float
    The latest event time to include. As in R, ``type="calendar"`` ignores it.
na_rm : bool
    Whether to leave out group-time effects that have no estimate. If False, they are an error.
betahat : array-like
    The event-study coefficients in time order, without the reference period.
sigma : array-like
    The covariance matrix of `betahat`.
numPrePeriods : int
    The number of coefficients before the reference period.
numPostPeriods : int
    The number of coefficients after the reference period.
l_vec : array-like, optional
    The weights on the coefficients after the reference period that define the target parameter. By default the target
    is the first of those coefficients. See `basisVector`.
monotonicityDirection : None
    Monotonicity restrictions are not supported: leave it out.
biasDirection : None
    Sign restrictions are not supported: leave it out.
parallel : bool
    Has no effect.
"""


def with_shared_arguments(function: _Function) -> _Function:
    """Add the shared entries that a docstring's Parameters lack, and put all entries in the signature's order."""
    return add_shared_arguments(function, _SHARED)
